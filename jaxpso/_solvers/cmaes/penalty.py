"""An l1 penalty whose weights adapt, by which CMA-ES ranks its points.

Each one-sided constraint has a weight. It is measured against how much the objective and that
constraint vary over a generation, so that no function's units matter.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.accuracy import Accuracy
from jaxpso._problem import one_sided
from jaxpso._solvers.adapters.space import PointValues, Space

# All tuned on CEC 2017 and the cornered bowls. The weights are multiples of `balanced_weights`.
_FIRST_WEIGHT, _LEAST_WEIGHT, _MOST_TOTAL_WEIGHT_IF_RELAXED = 0.1, 0.01, 0.3
_LEARNING_RATE = 0.3
# The margin inside each constraint, as a share of its spread over the generation.
_MARGIN = 0.8


def residuals(space: Space, values: PointValues) -> jax.Array:
    """How far each one-sided constraint is above its limit, with a row for each constraint.

    An equality gives two: one for each edge of its tolerance. A failed point's are NaN.
    """
    limits = abs(one_sided.stack(space.inequality_tol, space.equality_tol))
    rows = one_sided.stack(values.inequality.T, values.equality.T) - limits[:, None]
    return jnp.where(values.objective < jnp.inf, rows, jnp.nan)


def zero_weights(space: Space) -> jax.Array:
    """A weight of zero for each one-sided constraint."""
    return jnp.zeros(space.inequalities + 2 * space.equalities)


def spread(rows: jax.Array) -> jax.Array:
    """The mean absolute deviation of the finite numbers along the last axis."""
    is_finite = jnp.isfinite(rows)
    shares = is_finite / jnp.maximum(is_finite.sum(axis=-1, keepdims=True), 1)
    rows = jnp.where(is_finite, rows, 0)
    mean = (shares * rows).sum(axis=-1, keepdims=True)
    return (shares * abs(rows - mean)).sum(axis=-1)


def balanced_weights(objective_spread: jax.Array, constraint_spreads: jax.Array) -> jax.Array:
    """The weights under which each constraint varies as much as the objective.

    A function that does not vary counts as having a spread of one.
    """
    objective_spread = jnp.where(objective_spread > 0, objective_spread, 1)
    return objective_spread / jnp.where(constraint_spreads > 0, constraint_spreads, 1)


def penalised(objective: jax.Array, residuals: jax.Array, weights: jax.Array) -> jax.Array:
    """The objectives plus their weighted violations; infinite for a failed point."""
    merits = objective + (weights[:, None] * jnp.maximum(residuals, 0)).sum(axis=0)
    return jnp.where(jnp.isnan(merits), jnp.inf, merits)


def with_margins(space: Space, values: PointValues) -> tuple[jax.Array, jax.Array]:
    """The `residuals`, each with a margin added, and their spreads.

    Without a margin, no point would be feasible in a corner of many constraints. An equality's
    margin is at most its tolerance, so that the margins of its two sides do not cross.
    """
    rows = residuals(space, values)
    spreads = spread(rows)
    unlimited = np.full(space.inequalities, np.inf, spreads.dtype)
    most_margin = jnp.concatenate([unlimited, space.equality_tol, space.equality_tol])
    return rows + jnp.minimum(_MARGIN * spreads, most_margin)[:, None], spreads


def merits_and_weights(
    space: Space, values: PointValues, weights: jax.Array, is_relaxed: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A generation's penalised objectives, and the weights for the next.

    A weight rises while most points violate its constraint, and otherwise falls.

    Args:
        space: the search space.
        values: the generation's values.
        weights: the current weights; zero at a start.
        is_relaxed: whether to keep the weights so low that the objective outweighs the constraints.
    """
    if not len(weights):
        return values.objective, weights
    rows, spreads = with_margins(space, values)
    share_violating = (rows > 0).sum(axis=1) / jnp.maximum((values.objective < jnp.inf).sum(), 1)

    balanced = balanced_weights(spread(values.objective), spreads)
    most_if_relaxed = _MOST_TOTAL_WEIGHT_IF_RELAXED / jnp.maximum(share_violating.sum(), 1)
    most = jnp.where(is_relaxed, most_if_relaxed, 1 / Accuracy.half_of_the_digits) * balanced
    weights = jnp.minimum(jnp.where(weights > 0, weights, _FIRST_WEIGHT * balanced), most)
    merits = penalised(values.objective, rows, weights)

    adapted = weights * jnp.exp(_LEARNING_RATE * (share_violating - 0.5))
    least = _LEAST_WEIGHT * balanced_weights(spread(merits), spreads) * (spreads > 0)
    return merits, jnp.maximum(adapted, least)
