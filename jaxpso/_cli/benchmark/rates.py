"""The rate of an algorithm on g07, measured as the manual's rates are."""

import statistics
import time
from typing import Any, NamedTuple

import numpy as np

from jaxpso import suites
from jaxpso._jobs.minimize import minimize
from jaxpso._results.result import Result
from jaxpso._solvers.catalogue import PARTICLE_SWARMS

RUNS_IN_THE_MANUAL = 1024
MOST_ERROR_OF_A_SWARM = 0.1
"""On this budget the median run of `pso()` ends about 5% above the optimum."""

_EVALS, _ROUNDS = 50_000, 3
# No further round begins after so long.
_MOST_SECONDS_OF_ROUNDS = 4


class Rate(NamedTuple):
    """The speed of whole calls of `minimize`, and the median run's relative error."""

    evals_per_second: float
    seconds_to_compile: float
    error: float


def measure(algorithm: str, runs: int, precision: str) -> Rate:
    """Return the median rate of a few calls on the default device, after one that compiles."""
    problem = suites.get("g07")
    job: dict[str, Any] = {"runs": runs, "max_evals": _EVALS, "dtype": precision, "progress": False}

    def run(**limits: Any) -> tuple[float, Result]:
        start = time.perf_counter()
        result = minimize(problem, PARTICLE_SWARMS[algorithm](), **job, **limits)
        return time.perf_counter() - start, result

    seconds_to_compile, result = run(time_limit=0)
    times: list[float] = []
    while len(times) < _ROUNDS and sum(times) < _MOST_SECONDS_OF_ROUNDS:
        seconds, result = run()
        times.append(seconds)
    values = np.where(result.feasible, result.fun, np.inf)
    error = abs(float(np.median(values) / np.asarray(problem.optimum)) - 1)
    return Rate(int(np.sum(result.evals)) / statistics.median(times), seconds_to_compile, error)
