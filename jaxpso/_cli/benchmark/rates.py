"""The rate of a plain swarm. As a program it prints one rate, for a trial in its own process."""

import os
import subprocess
import sys
from typing import Any

import jax

from jaxpso import suites
from jaxpso._jobs.minimize import minimize
from jaxpso._jobs.progress import Progress
from jaxpso._solvers.papers.pso import pso

RUNS_WITH_GRAPHS = 4096
GRAPHS_FLAG = "--xla_gpu_enable_command_buffer=+WHILE"
# A measurement begins once the segments have grown to their usual length.
_SECONDS_TO_SETTLE, _SECONDS_TO_MEASURE = 0.7, 1.5
_MOST_SECONDS_OF_A_TRIAL = 60
_ENDLESS = 10**9


def evals_per_second(runs: int) -> float:
    """Return the rate of `runs` runs of `pso()` on g07, on the default device, after compiling."""
    # Seconds and evaluations: at the first report, and at each one after the time to settle.
    marks: list[tuple[float, int]] = []

    def has_measured(progress: Progress) -> bool:
        if not marks or progress.seconds >= marks[0][0] + _SECONDS_TO_SETTLE:
            marks.append((progress.seconds, progress.evals))
        return len(marks) > 2 and marks[-1][0] >= marks[1][0] + _SECONDS_TO_MEASURE

    options: dict[str, Any] = {
        "runs": runs,
        "max_evals": _ENDLESS,
        "callback": has_measured,
        "progress": False,
    }
    result = minimize(suites.get("g07"), pso(), **options)
    if "interrupted" in result.reason:
        raise KeyboardInterrupt
    (start, evals_before), (end, evals) = marks[1], marks[-1]
    return (evals - evals_before) / (end - start)


def with_graphs_for_loops() -> float | str:
    """Return the rate with XLA's CUDA graphs for loops, or else what went wrong. They may crash."""
    environment = os.environ | {
        "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {GRAPHS_FLAG}",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # This process has most of the memory.
        "JAX_ENABLE_X64": str(int(jax.config.values["jax_enable_x64"])),
    }
    try:
        trial = subprocess.run(
            [sys.executable, "-m", __name__],
            env=environment,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_MOST_SECONDS_OF_A_TRIAL,
        )
    except subprocess.TimeoutExpired:
        return f"hung for {_MOST_SECONDS_OF_A_TRIAL} s"
    if trial.returncode:
        last_words = "".join(trial.stderr.strip().splitlines()[-1:])
        return f"crashed with status {trial.returncode}: {last_words[:200]}"
    return float(trial.stdout.split()[-1])


if __name__ == "__main__":
    print(evals_per_second(RUNS_WITH_GRAPHS))
