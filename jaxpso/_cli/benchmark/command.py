"""The command, and its report. A failure or a crash becomes a line of it, and the rest goes on."""

import json
import os
import platform
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax

import jaxpso
from jaxpso._cli.benchmark import trial
from jaxpso._cli.benchmark.trial import Outcome
from jaxpso._core import machine
from jaxpso._files.archive import list_versions
from jaxpso._results.table import Table

MOST_SECONDS = 285


class Trial(NamedTuple):
    """A column of the report: its heading, a platform as JAX names it, and a compiler."""

    heading: str
    platform: str
    compiler: str


def list_trials() -> list[Trial]:
    """Return the trials for this machine. XLA's is last, since it may need the most time."""
    device, host = machine.list_devices()[0], machine.list_host_devices()[0]
    cores = f"{machine.count_cores()} cores"
    name = cores if device.platform == "cpu" else device.device_kind
    trials = []
    if machine.name_platform(device) == "cuda":
        trials.append(Trial(f"{name}, fused", device.platform, "fused"))
    if host.platform == "cpu":
        trials.append(Trial(f"{cores}, fused", "cpu", "fused"))
    return [*trials, Trial(f"{name}, XLA", device.platform, "xla")]


def benchmark() -> tuple[str, bool]:
    """Return the report, and whether nothing went wrong."""
    deadline, trials, columns = time.monotonic() + MOST_SECONDS, list_trials(), []
    jobs = trial.list_jobs(machine.list_devices()[0].platform)
    for done, each in enumerate(trials):
        print(f"jaxpso: {each.heading}", file=sys.stderr, flush=True)
        seconds = (deadline - time.monotonic()) / (len(trials) - done)
        columns.append(_run(each, len(jobs), seconds))
    rows = [[job.name, *(column[at].text for column in columns)] for at, job in enumerate(jobs)]
    libraries = ", ".join(f"{name} {version}" for name, version in list_versions().items())
    devices = f"{machine.list_devices()[0].device_kind} (1 of {jax.local_device_count()})"
    system = f"{platform.system()} on {platform.machine()}, Python {platform.python_version()}"
    title = (
        "Millions of evaluations a second on g07, with the seconds to compile; and known answers,"
        f" with their relative errors. {devices}, {system}, {libraries}"
    )
    report = Table(["job", *(each.heading for each in trials)], rows, title).to_markdown()
    return report, not any(outcome.is_wrong for column in columns for outcome in column)


def _run(column: Trial, jobs: int, seconds: float) -> list[Outcome]:
    """Return the outcome of each job of a trial, even if its process crashes or takes too long."""
    package = str(Path(jaxpso.__file__).parent.parent)
    environment = os.environ | {
        "JAXPSO_COMPILER": column.compiler,
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # Another process may have most of the memory.
        "PYTHONPATH": os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), package])),
    }
    command = [sys.executable, "-m", trial.__name__, column.platform]
    try:
        ended = subprocess.run(command, env=environment, capture_output=True, timeout=seconds)
    except subprocess.TimeoutExpired as stopped:
        printed, last = stopped.stdout or b"", Outcome(f"stopped after {seconds:.0f} s")
    else:
        last_words = b"".join(ended.stderr.strip().splitlines()[-1:]).decode(errors="replace")
        message = f"CRASHED with status {ended.returncode}: {last_words[: trial.LONGEST_MESSAGE]}"
        printed, last = ended.stdout, Outcome(message, is_wrong=True)
    lines = (line for line in printed.splitlines() if line.startswith(trial.MARK.encode()))
    outcomes = [Outcome(*json.loads(line[len(trial.MARK) :])) for line in lines]
    return [*outcomes, last, *[Outcome("not reached")] * jobs][:jobs]
