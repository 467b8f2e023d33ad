"""This checkout beside release 0.3.0, taking turns: their speed, and the papers' results."""

import argparse
import contextlib
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxpso
from experiments import jobs
from experiments.machine import describe, digits

RELEASE, ROOT = "5b69cd3", Path(__file__).parents[1]


@contextlib.contextmanager
def last_release() -> Iterator[Path]:
    """A folder with the last release's package, and with today's experiments."""
    packed = subprocess.check_output(["git", "archive", RELEASE, "jaxpso", "problems"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(packed)) as tar:
        tar.extractall(folder, filter="data")
        shutil.copytree(ROOT / "experiments", Path(folder) / "experiments")
        yield Path(folder)


@contextlib.contextmanager
def _worker(folder: Path) -> Iterator[Callable[[str], Any]]:
    """A function that has the package in this folder do a job, in a process of its own."""
    environment = os.environ | {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-m", "experiments.jobs"]
    with subprocess.Popen(command, cwd=folder, env=environment, **pipes) as process:

        def do(job: str) -> Any:
            print(job, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield do


def speed(sides: list[Callable[[str], Any]], options: argparse.Namespace) -> jaxpso.Table:
    """Each job's median seconds, after a first turn in which it is compiled."""
    rows = []
    for job, (aim, _) in jobs.jobs("").items():
        if any(word in job for word in options.job or [""]):
            turns = [[do(job) for do in sides] for _ in range(1 + options.rounds)]
            old, new = np.median(turns[1:], axis=0)
            rows.append([job, digits(old), digits(new), digits(old / new), aim])
            print(*rows[-1], file=sys.stderr)
    return jaxpso.Table(["job", "0.3.0, s", "now, s", "times faster", "aim"], rows, describe())


def papers(sides: list[Callable[[str], Any]], options: argparse.Namespace) -> jaxpso.Table:
    """How far each paper's best points have moved, for the same seeds."""
    gaps = {name: np.subtract(*(do(name) for do in sides)) for name in jobs.SWARMS}
    rows = [[name, digits(abs(gap).max())] for name, gap in gaps.items()]
    return jaxpso.Table(["algorithm", "largest change in x"], rows, describe())


def main() -> None:
    """The command line."""
    tables = {"speed": speed, "papers": papers}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--job", action="append", help="only the jobs whose names hold this")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with last_release() as folder, _worker(folder) as old, _worker(ROOT) as new:
        for name in options.tables:
            print(tables[name]([old, new], options).to_markdown(), flush=True)


if __name__ == "__main__":
    main()
