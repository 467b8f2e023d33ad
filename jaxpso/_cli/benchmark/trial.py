"""One trial, as a program: it does every job on one platform, and prints a line for each."""

import functools
import json
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxpso._cli.benchmark import known_answers, rates
from jaxpso._core.layout import enable_x64

MARK = "outcome: "
"""What tells those lines from anything that a library prints."""

_MOST_ERROR = {"float32": 1e-3, "float64": 1e-6}
LONGEST_MESSAGE = 200


class Outcome(NamedTuple):
    """A cell of the report, and whether it shows a fault."""

    text: str
    is_wrong: bool = False


class Job(NamedTuple):
    """A row of the report, its precision, and what gives its outcome in that."""

    name: str
    precision: str
    action: Callable[[str], Outcome]


def list_jobs(usual_platform: str) -> list[Job]:
    """Return the jobs for a machine whose default device has this platform, the chief ones first.

    They compile the default solver only twice, since XLA takes a minute for that on a GPU.
    """
    # As on the command line, a TPU computes in float32.
    usual, other = ("float32", "float64") if usual_platform == "tpu" else ("float64", "float32")
    many = 1024 if usual_platform == "cpu" else 4096
    timed = [("pso", rates.RUNS_IN_THE_MANUAL, usual), ("pso", rates.RUNS_IN_THE_MANUAL, other)]
    if usual_platform != "cpu":
        timed.append(("pso", 4 * many, usual))
    timed.append(("hybrid", many, usual))
    jobs = [
        Job(
            f"{name}(), {runs:,} runs, {precision}", precision, functools.partial(_time, name, runs)
        )
        for name, runs, precision in timed
    ]
    checks = [(name, each) for each in (usual, other) for name in known_answers.OF_A_SWARM]
    checks.append(("the default solver", other))
    every = known_answers.OF_A_SWARM | {"the default solver": known_answers.check_default_solver}
    return jobs + [
        Job(f"{name}, {precision}", precision, functools.partial(_check, every[name]))
        for name, precision in checks
    ]


def _time(algorithm: str, runs: int, precision: str) -> Outcome:
    rate = rates.measure(algorithm, runs, precision)
    most = _MOST_ERROR[precision] if algorithm == "hybrid" else rates.MOST_ERROR_OF_A_SWARM
    if not rate.error <= most:
        return Outcome(f"WRONG ({rate.error:.0e})", is_wrong=True)
    return Outcome(f"{rate.evals_per_second / 1e6:,.1f} ({rate.seconds_to_compile:.1f} s)")


def _check(find_error: Callable[[], float], precision: str) -> Outcome:
    error = find_error()
    is_right = error <= _MOST_ERROR[precision]
    return Outcome(f"{'right' if is_right else 'WRONG'} ({error:.0e})", is_wrong=not is_right)


def main(platform: str) -> None:
    """Do the jobs. Even the small ones are kept on this platform's first device."""
    for job in list_jobs(jax.default_backend()):
        try:
            with (
                jax.default_device(jax.local_devices(backend=platform)[0]),
                enable_x64(job.precision == "float64"),
            ):
                outcome = job.action(job.precision)
        except Exception as error:
            message = str(error).partition("\n")[0][:LONGEST_MESSAGE]
            outcome = Outcome(f"FAILED: {type(error).__name__}: {message}", is_wrong=True)
        print(MARK + json.dumps(outcome), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
