"""Benchmark problems, by name.

- `cec2006`, g01 to g24: Liang et al. (2006), "Problem Definitions and Evaluation Criteria for the
  CEC 2006 Special Session on Constrained Real-Parameter Optimization".
- `cec2017`, c01 to c28: Wu, Mallipeddi and Suganthan, the CEC 2017 competition on constrained
  real-parameter optimisation.
- `cec2020`, 39 of rc01 to rc50: Kumar et al., the CEC 2020 competition on real-world constrained
  optimisation. These are the problems that need no data file.
- `mw`, mw1 to mw14: Ma and Wang (2019), "Evolutionary Constrained Multiobjective Optimization: Test
  Suite Construction and Performance Comparisons". They have several objectives, for
  `jaxpso.pareto`, and each `optimum` is a sample of the true front.
- `parsopoulos`, tp1 to tp6: Parsopoulos and Vrahatis, "Particle Swarm Optimization Method for
  Constrained Optimization Problems".

Every problem is a minimisation, and carries its source's tolerances: `abs(h) <= 1e-4` for the CEC
suites, and 1e-5 on every constraint for `parsopoulos`. Notes on single problems:

- g17 follows the report's formula, whose optimum is 8853.5338748065. The organisers' code takes the
  cost of slightly different quantities, and reaches the 8853.5396748065 that the report lists.
- g20 has no known feasible point, so its `optimum` is `None`.
- g22's `optimum` is the report's record, 236.430975504, although lower feasible values exist.
- The listed bests of rc18, rc28 and rc30 belong to other versions of those problems, and rc13's is
  rounded down. Each `optimum` is the best known of the problem as it stands here.
- tp1 has no bounds in its paper. It gets the smallest box that holds its ellipse.
- tp5 has no best-known value in its paper, so its `optimum` is `None`.
"""

import functools
import os
from typing import Any

import numpy as np

from jaxpso._core.checks import known
from jaxpso._problem.problem import Problem
from jaxpso.suites import _cec2017, _cec2020, _g01_g08, _g09_g16, _g17_g24, _mw, _parsopoulos
from jaxpso.suites._benchmark import Benchmark

__all__ = ["SUITES", "best_known", "get", "names"]

# For an equality, and for the distance from the optimum at which a run has succeeded.
_CEC_TOLERANCE = 1e-4

_FIXED = {
    "cec2006": (*_g01_g08.BUILDERS, *_g09_g16.BUILDERS, *_g17_g24.BUILDERS),
    "parsopoulos": _parsopoulos.BUILDERS,
    "cec2020": _cec2020.BUILDERS,
}
_BUILDERS = {build.__name__: build for members in _FIXED.values() for build in members}
_MEMBERS = {suite: tuple(build.__name__ for build in members) for suite, members in _FIXED.items()}
_MEMBERS["cec2017"] = _cec2017.NAMES
_MEMBERS["mw"] = _mw.NAMES
_EVERY_NAME = tuple(name for members in _MEMBERS.values() for name in members)
_EVERY_SUITE = tuple(_MEMBERS)

SUITES: tuple[str, ...] = tuple(suite for suite in _MEMBERS if suite != "mw")
"""The names of the suites whose problems have one objective."""


def get(
    name: str, *, variables: int | None = None, data: str | os.PathLike[str] | None = None
) -> Problem:
    """The benchmark problem with this name, in either case, with its `name` and `optimum` set.

    >>> jaxpso.suites.get("g01").optimum
    -15.0

    Args:
        name: one of `names()`, or of `names("mw")`.
        variables: for CEC 2017 only: 10, 30 (the default), 50 or 100.
        data: for CEC 2017 only: a folder with the organisers' shift and rotation files, under their
            own names. Without it the instance is a seeded one of ours, and its name says so.
    """
    return _benchmark(name, variables, data).problem


def names(suite: str | None = None) -> tuple[str, ...]:
    """The names of the problems in one of `SUITES`, or in "mw", in its source's order.

    Without a suite, they are those of all the problems that have one objective.

    >>> jaxpso.suites.names("parsopoulos")
    ('tp1', 'tp2', 'tp3', 'tp4', 'tp5', 'tp6')
    """
    if suite is None:
        return tuple(name for name in _EVERY_NAME if name not in _mw.NAMES)
    suite = str(suite).lower()
    known("suite", suite, _EVERY_SUITE)
    return _MEMBERS[suite]


def best_known(name: str) -> np.ndarray:
    """The best-known point of a benchmark, as a new float64 array; a ValueError if it has none.

    Most of these points lie on a constraint's boundary, so rounding may leave one a hair outside.
    The point that the report lists for g20 is infeasible by more than that.

    >>> jaxpso.suites.best_known("g12")
    array([5., 5., 5.])
    """
    point = _benchmark(name).best_known
    if point is None:
        raise ValueError(f"{name} has no best-known point: its source lists no solution.")
    return np.array(point, dtype=np.float64)


def _benchmark(name: str, variables: int | None = None, data: Any = None) -> Benchmark:
    name = str(name).lower()
    if members := _MEMBERS.get(name):
        raise ValueError(
            f"{name!r} is a suite, not a problem: name one such as {members[0]!r}, or use compare"
        )
    known("problem", name, _EVERY_NAME)
    if name in _cec2017.NAMES:
        return _with_protocol(
            name, _cec2017.build(name, 30 if variables is None else variables, data)
        )
    if variables is not None or data is not None:
        raise ValueError(f"variables and data are for the problems of cec2017, not for {name}")
    return _with_protocol(name, _mw.build(name)) if name in _mw.NAMES else _build(name)


def _with_protocol(name: str, benchmark: Benchmark) -> Benchmark:
    """The benchmark, whose problem has its source's budget and tolerances."""
    problem = benchmark.problem._with(_budget=benchmark.budget)
    if problem.equality_tol is None:
        problem = problem._with(equality_tol=_CEC_TOLERANCE)
    if any(name in _MEMBERS[suite] for suite in _MEMBERS if suite.startswith("cec")):
        problem = problem._with(_success_tol=_CEC_TOLERANCE)
    return benchmark._replace(problem=problem)


@functools.cache
def _build(name: str) -> Benchmark:
    benchmark = _BUILDERS[name]()
    return _with_protocol(name, benchmark._replace(problem=benchmark.problem.replace(name=name)))
