"""The first steps with a user's problem: giving its bounds a shape, and making it flat."""

from typing import Any

import jax
import numpy as np

from jaxpso._core import checks
from jaxpso._core.key_order import KeyOrder
from jaxpso._core.layout import Layout, choose_array_module
from jaxpso._problem.bounds import as_arrays
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.problem import Problem
from jaxpso._problem.tolerances import Tolerances
from jaxpso._problem.traced import Traced, trace_functions


def shape_like(problem: Problem, x0: Any) -> Problem:
    """Return the problem, with bounds that are single numbers spread over the structure of `x0`.

    If traced functions cannot take a list of numbers as one point, it is several of one variable.
    """
    checks.instance("problem", problem, Problem, "a jaxpso.Problem")
    if x0 is None or problem.variables is not None or Layout.of(problem.lower) != Layout.of(0.0):
        return problem
    order, x0 = KeyOrder.of(x0), as_arrays("x0", x0)
    if Layout.of(x0) == Layout.of(0.0):
        return problem

    def spread(value: Any) -> Any:
        tree = jax.tree.map(lambda leaf: choose_array_module(value).full(np.shape(leaf), value), x0)
        return order.restore(tree)

    integer = None if problem.integer is None else spread(problem.integer)
    lower, upper = spread(problem.lower), spread(problem.upper)
    shaped = problem.replace(lower=lower, upper=upper, integer=integer)
    is_a_list = jax.tree_util.all_leaves([x0]) and np.ndim(x0) == 1
    if is_a_list and problem._is_traced and _can_trace(problem) and not _can_trace(shaped):
        return problem
    return shaped


def _can_trace(problem: Problem) -> bool:
    try:
        trace_functions(problem)
    except Exception:
        return False
    return True


def flatten_problem(problem: Problem, functions: Traced) -> FlatProblem:
    """Return the flat form of a problem, whose traced functions show its constraints."""
    return FlatProblem.of(Box.of(problem), read_tolerances(problem), functions.constraints)


def read_tolerances(problem: Problem) -> Tolerances:
    """Return a problem's tolerances as the user gave them."""
    return Tolerances(problem.inequality_tol, problem.equality_tol)
