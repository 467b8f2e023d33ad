"""The sample-average problem that gives a random problem its derivatives and its multipliers."""

import jax
import jax.numpy as jnp

from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.traced import Traced
from jaxpso._sensitivity.analysis import analyse
from jaxpso._sensitivity.conditions import Conditions
from jaxpso._sensitivity.large_conditions import LargeConditions

# A search keeps a safety margin from a random inequality. Slack counts as such a margin if it is
# within this many standard errors, plus the change over this share of the variables' sizes.
_ERRORS_IN_A_MARGIN, _SIZES_IN_A_MARGIN = 10, 1e-3


def without_margins(
    problem: FlatProblem, functions: Traced, point: jax.Array, errors: jax.Array
) -> FlatProblem:
    """The problem with each inequality tightened by its safety margin, so that it is active.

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


def conditions_near(
    problem: FlatProblem, functions: Traced, point: jax.Array, is_feasible: jax.Array
) -> Conditions | LargeConditions:
    """The optimality conditions near a search's answer."""
    if functions.samples:
        # The sample has played no part in the search, so its own optimum is a little way off.
        point = analyse(functions.__call__, problem, point, is_feasible).point
    return analyse(functions.__call__, problem, point, is_feasible)
