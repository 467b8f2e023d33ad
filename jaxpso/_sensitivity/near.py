"""The optimality conditions near a search's answer, by the analysis that suits its problem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpso._core import machine
from jaxpso._core.layout import precision
from jaxpso._problem.derivatives import has_reverse_mode, has_second_derivatives
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.traced import Traced
from jaxpso._problem.values import Evaluate
from jaxpso._sensitivity import large_conditions as large
from jaxpso._sensitivity.compiled import analyse_when_lowered
from jaxpso._sensitivity.conditions import Conditions
from jaxpso._solvers.sqp.limits import explain_too_large

# The analysis is dense. It takes minutes at this size, and holds about this many matrices.
_MOST_VARIABLES, _MATRICES_HELD = 2000, 40
# This much memory is taken to be there, whatever the host reports.
_LEAST_BYTES = 1e9


def is_matrix_free(evaluate: Evaluate, problem: FlatProblem) -> bool:
    """Whether to use the matrix-free analysis. It raises if the dense one cannot serve either."""
    variables, constraints = problem.box.size, sum(problem.counts)
    needed = _MATRICES_HELD * variables * (variables + constraints) * precision().itemsize
    fits = variables <= _MOST_VARIABLES and needed <= max(
        machine.measure_host_memory(), _LEAST_BYTES
    )
    if fits and not explain_too_large(problem):
        return False
    point = jax.ShapeDtypeStruct((variables,), precision())
    if has_second_derivatives(evaluate, point) and has_reverse_mode(evaluate, variables):
        return True
    if not fits:
        raise ValueError(
            f"problem is too large for the dense optimality conditions: with {variables:,}"
            f" variables and {constraints:,} constraints they would take {needed / 1e9:,.1f} GB."
            " Without matrices they need second derivatives in both of JAX's modes, which a"
            " while_loop, a custom_vjp or a callback does not have"
        )
    return False


def analyse_near(
    problem: FlatProblem, functions: Traced, point: jax.Array, is_feasible: jax.Array
) -> Conditions | large.LargeConditions:
    """Return the conditions at the optimum that `point` is close to, if it is close to one."""
    analyse: Callable[..., Any] = functools.partial(analyse_when_lowered, problem, functions)
    if is_matrix_free(functions.__call__, problem):
        analyse = functools.partial(large.analyse, functions.__call__, problem)
    if functions.samples:
        # The sample has played no part in the search, so its own optimum is a little way off.
        point = analyse(point, is_feasible).point
    return analyse(point, is_feasible)


# A search keeps a safety margin from a random inequality. Slack counts as such a margin if it is
# within this many standard errors, plus the change over this share of the variables' sizes.
_ERRORS_IN_A_MARGIN, _SIZES_IN_A_MARGIN = 10, 1e-3


def remove_margins(
    problem: FlatProblem, functions: Traced, point: jax.Array, errors: jax.Array
) -> FlatProblem:
    """Return the problem with each inequality tightened by its safety margin, so that it is active.

    Args:
        problem, functions: the problem, and the means of its functions over a sample.
        point, errors: the search's answer, and the standard errors of the inequalities there.
    """
    limits = problem.tolerances.inequality
    box, functions, point, errors = jax.lax.stop_gradient((problem.box, functions, point, errors))
    values = functions(point).inequality
    signs = jnp.where(jnp.arange(box.size) % 2, 1, -1)
    steps = _SIZES_IN_A_MARGIN * box.sizes(point) * jnp.stack([signs, signs**2, -(signs**2)])
    neighbours = jnp.clip(point + steps, box.lower, box.upper)
    nearby = jax.lax.map(functions.__call__, neighbours).inequality
    reach = _ERRORS_IN_A_MARGIN * errors + abs(nearby - values).max(axis=0)
    margins = jax.lax.stop_gradient(jnp.where(limits - values < reach, limits - values, 0))
    return problem.replace(tolerances=problem.tolerances._replace(inequality=limits - margins))
