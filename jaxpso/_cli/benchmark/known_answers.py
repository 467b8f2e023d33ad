"""Small jobs whose answers are known in closed form. Each gives its largest relative error."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpso._core.layout import precision
from jaxpso._jobs.minimize import minimize
from jaxpso._jobs.solve import solve
from jaxpso._problem.problem import Problem
from jaxpso._results.result import Result
from jaxpso._solvers.papers.psoepc import psoepc

_RUNS = 8
_SWARM: dict[str, Any] = {
    "algorithm": psoepc(),
    "runs": _RUNS,
    "max_evals": 20_000,
    "progress": False,
}


def _disc(radius: Any = 1.0) -> Problem:
    """Return the nearest point of a disc to (3, 4). Its squared distance is `(5 - radius) ** 2`."""
    return Problem(
        lambda x, radius: ((x - np.array([3, 4])) ** 2).sum(),
        lower=[-3, -3],
        upper=3,
        inequality=lambda x, radius: (x**2).sum() - radius**2,
        args=radius,
    )


def _minimize(**options: Any) -> Result:
    return minimize(_disc(), dtype=precision(), **options)


def _error(found: Any, expected: Any) -> float:
    return float(np.max(abs(np.asarray(found, float) / expected - 1)))


def _swarm() -> float:
    return _error(_minimize(**_SWARM).fun, 16)


def check_default_solver() -> float:
    """Return the error of a few short runs."""
    return _error(_minimize(runs=_RUNS, max_evals=500, progress=False).fun, 16)


def _derivative() -> float:
    def least(radius: Any) -> Any:
        return solve(_disc(radius), psoepc(), key=0, max_evals=_SWARM["max_evals"]).fun

    return _error(jax.grad(least)(1.0), -8)


def _instances() -> float:
    radii = np.array([0.5, 1, 2])
    return _error(_minimize(instances=radii, **_SWARM).fun, (5 - radii[:, None]) ** 2)


def _resumed_checkpoint() -> float:
    """Return the error of resumed runs, against the same runs without a stop."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "checkpoint"
        stopped = _minimize(checkpoint=path, callback=lambda progress: True, **_SWARM)
        if "callback" not in stopped.reason:
            raise RuntimeError("the runs ended before they could be stopped")
        resumed = _minimize(checkpoint=path, **_SWARM)
    return _error(resumed.x, np.asarray(_minimize(**_SWARM).x, float))


OF_A_SWARM: dict[str, Callable[[], float]] = {
    "a swarm": _swarm,
    "a derivative": _derivative,
    "instances": _instances,
    "a resumed checkpoint": _resumed_checkpoint,
}
