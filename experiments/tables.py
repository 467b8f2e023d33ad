"""Measure every table of the manual, and write it into its page. This takes hours.

A table stands in its page under the command that prints it, between two comments. The first comment
names the version that was measured. Tables of this version are finished, and are skipped. Stop it
at any time: the same command goes on, also from the finished jobs of an unfinished table.
"""

import argparse
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jaxpso
from experiments.processes import FINISHED_JOBS
from jaxpso._core import files

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "docs" / "results"
# How the pages spell the folder of CEC 2017's files.
DATA = "inputData"
_BLOCK = re.compile(
    r"```sh\n(?P<command>python .*)\n```\n\n"
    r"<!-- measured with (?P<version>.*) -->\n(?s:.*?)<!-- end -->\n"
)
# The C++ code behind `scipy.optimize.milp` sometimes prints such a line among ours.
_LINE_OF_HIGHS = re.compile(r"^HighsMipSolverData::.*\n", re.MULTILINE)


class Measurement(NamedTuple):
    """A table's page, its command, and the version whose figures the page has."""

    page: Path
    command: str
    version: str


def measurements(folder: Path = PAGES) -> list[Measurement]:
    """Those of every page in a folder."""
    return [
        Measurement(page, block["command"], block["version"])
        for page in sorted(folder.glob("*.md"))
        for block in _BLOCK.finditer(page.read_text("utf-8"))
    ]


def _folder_of_jobs(command: str) -> Path:
    """Where a command's finished jobs are kept. Any edit to the package gives another folder."""
    sources = b"".join(path.read_bytes() for path in sorted(ROOT.glob("jaxpso/**/*.py")))
    return ROOT / "build" / "jobs" / hashlib.sha256(command.encode() + sources).hexdigest()[:16]


def measure(table: Measurement, data: Path | None) -> bool:
    """Run a table's command and, if it succeeds, put what it prints into the page."""
    words = [str(data) if word == DATA else word for word in shlex.split(table.command)[1:]]
    jobs = _folder_of_jobs(table.command)
    jobs.mkdir(parents=True, exist_ok=True)
    environment = os.environ | {FINISHED_JOBS: str(jobs), "PYTHONIOENCODING": "utf-8"}
    done = subprocess.run(
        [sys.executable, *words], cwd=ROOT, env=environment, stdout=subprocess.PIPE
    )
    if done.returncode:
        return False
    printed = _LINE_OF_HIGHS.sub("", done.stdout.decode()).strip()
    measured = (
        f"```sh\n{table.command}\n```\n\n<!-- measured with {jaxpso.__version__} -->\n\n"
        f"{printed}\n\n<!-- end -->\n"
    )
    text = _BLOCK.sub(
        lambda block: measured if block["command"] == table.command else block[0],
        table.page.read_text("utf-8"),
    )
    with files.replace_atomically(table.page) as file:
        file.write(text.encode())
    shutil.rmtree(jobs)
    return True


def main(arguments: list[str] | None = None) -> int:
    """The command line. Its status is 1 if some table is still to be measured."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="only the tables whose commands hold one of these")
    parser.add_argument("--data", type=Path, help="the folder of CEC 2017's files")
    parser.add_argument("--again", action="store_true", help="measure finished tables too")
    parser.add_argument("--list", action="store_true", help="only print what is to be measured")
    parser.add_argument("--pages", type=Path, default=PAGES, help="the folder of the pages")
    options = parser.parse_args(arguments)
    is_finished = True
    for table in measurements(options.pages):
        is_chosen = any(words in table.command for words in options.only or [""])
        if not is_chosen or (table.version == jaxpso.__version__ and not options.again):
            continue
        print(f"{table.page.name}: {table.command}", flush=True)
        start = time.monotonic()
        if options.list:
            is_finished = False
        elif DATA in table.command and not options.data:
            print("  skipped, since it needs --data", flush=True)
            is_finished = False
        elif measure(table, options.data and options.data.resolve()):
            print(f"  done in {(time.monotonic() - start) / 60:.1f} minutes", flush=True)
        else:
            print("  failed", flush=True)
            is_finished = False
    if is_finished and not (options.only or options.list) and options.pages == PAGES:
        return subprocess.call([sys.executable, "-m", "experiments.pictures"], cwd=ROOT)
    return int(not is_finished)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command goes on from here.")
