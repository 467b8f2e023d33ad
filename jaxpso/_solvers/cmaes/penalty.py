"""What CMA-ES ranks its points by: an l1 penalty, or an augmented Lagrangian.

In the penalty each one-sided constraint has a weight. It is measured against how much the objective
and that constraint vary over a generation, so that no function's units matter.

A penalty leaves a sharp ridge along each active constraint, which CMA-ES can follow only if it is
smooth. With the right multipliers, the Lagrangian has no ridge (Atamna, Auger and Hansen). Each of
its quadratic terms is kept in proportion to how much it varies over a generation.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.accuracy import Accuracy
from jaxpso._problem import one_sided
from jaxpso._solvers.adapters.space import PointValues, Space

# All tuned on CEC 2017 and the cornered bowls. The weights are multiples of `balance_weights`.
_FIRST_WEIGHT, _LEAST_WEIGHT, _MOST_TOTAL_WEIGHT_IF_RELAXED = 0.1, 0.01, 0.3
_LEARNING_RATE = 0.3
# The margin inside each constraint, as a share of its spread over the generation.
_MARGIN = 0.8
# All tuned on warped bowls. The quadratic term's coefficient is `_CURVATURE` times the Lagrangian's
# spread over a generation, divided by the square of the constraint's.
_CURVATURE, _MULTIPLIER_RATE = 0.9, 0.06
# In a multiplier's update, the constraint's mean is clipped to so many of its spreads.
_MOST_DISTANCE = 3


def residuals(space: Space, values: PointValues) -> jax.Array:
    """Return how far each one-sided constraint is above its limit, with a row for each constraint.

    An equality gives two: one for each edge of its tolerance. A failed point's are NaN.
    """
    limits = abs(one_sided.stack(space.inequality_tol, space.equality_tol))
    rows = one_sided.stack(values.inequality.T, values.equality.T) - limits[:, None]
    return jnp.where(values.objective < jnp.inf, rows, jnp.nan)


def make_zero_weights(space: Space) -> jax.Array:
    """Return a weight of zero for each one-sided constraint."""
    return jnp.zeros(space.inequalities + 2 * space.equalities)


def spread(rows: jax.Array) -> jax.Array:
    """Return the mean absolute deviation of the finite numbers along the last axis."""
    is_finite = jnp.isfinite(rows)
    shares = is_finite / jnp.maximum(is_finite.sum(axis=-1, keepdims=True), 1)
    # Differences from one of the numbers give a constant a spread of exactly zero.
    largest = rows.max(axis=-1, keepdims=True, where=is_finite, initial=-jnp.inf)
    rows = jnp.where(is_finite, rows - largest, 0)
    mean = (shares * rows).sum(axis=-1, keepdims=True)
    return (shares * abs(rows - mean)).sum(axis=-1)


def balance_weights(objective_spread: jax.Array, constraint_spreads: jax.Array) -> jax.Array:
    """Return the weights under which each constraint varies as much as the objective.

    A function that does not vary counts as having a spread of one.
    """
    objective_spread = jnp.where(objective_spread > 0, objective_spread, 1)
    return objective_spread / jnp.where(constraint_spreads > 0, constraint_spreads, 1)


def penalise(objective: jax.Array, residuals: jax.Array, weights: jax.Array) -> jax.Array:
    """Return the objectives plus their weighted violations; infinite for a failed point."""
    merits = objective + (weights[:, None] * jnp.maximum(residuals, 0)).sum(axis=0)
    return jnp.where(jnp.isnan(merits), jnp.inf, merits)


def add_margins(space: Space, values: PointValues) -> tuple[jax.Array, jax.Array]:
    """Return the `residuals`, each with a margin added, and their spreads.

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
    """Return a generation's penalised objectives, and the weights for the next.

    A weight rises while most points violate its constraint, and otherwise falls.

    Args:
        space: the search space.
        values: the generation's values.
        weights: the current weights; zero at a start.
        is_relaxed: whether to keep the weights so low that the objective outweighs the constraints.
    """
    if not len(weights):
        return values.objective, weights
    rows, spreads = add_margins(space, values)
    share_violating = (rows > 0).sum(axis=1) / jnp.maximum((values.objective < jnp.inf).sum(), 1)

    balanced = balance_weights(spread(values.objective), spreads)
    most_if_relaxed = _MOST_TOTAL_WEIGHT_IF_RELAXED / jnp.maximum(share_violating.sum(), 1)
    most = jnp.where(is_relaxed, most_if_relaxed, 1 / Accuracy.half_of_the_digits) * balanced
    weights = jnp.minimum(jnp.where(weights > 0, weights, _FIRST_WEIGHT * balanced), most)
    merits = penalise(values.objective, rows, weights)

    adapted = weights * jnp.exp(_LEARNING_RATE * (share_violating - 0.5))
    least = _LEAST_WEIGHT * balance_weights(spread(merits), spreads) * (spreads > 0)
    return merits, jnp.maximum(adapted, least)


def merits_and_multipliers(
    space: Space, values: PointValues, multipliers: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return a generation's augmented Lagrangians, and the one-sided constraints' next
    multipliers.
    """
    rows, spreads = add_margins(space, values)
    scales = jnp.where(spreads > 0, spreads, 1)
    variation = spread(values.objective + multipliers @ rows)
    curvatures = _CURVATURE * balance_weights(variation, spreads) / scales

    # Far enough inside, a constraint adds only a constant.
    clipped = jnp.maximum(rows, (-multipliers / curvatures)[:, None])
    terms = clipped * (multipliers[:, None] + curvatures[:, None] / 2 * clipped)
    merits = values.objective + terms.sum(axis=0)

    is_valid = values.objective < jnp.inf
    means = jnp.where(is_valid, rows, 0).sum(axis=1) / jnp.maximum(is_valid.sum(), 1)
    means = jnp.clip(means, -_MOST_DISTANCE * scales, _MOST_DISTANCE * scales)
    following = jnp.maximum(multipliers + _MULTIPLIER_RATE * curvatures * means, 0)
    return jnp.where(jnp.isnan(merits), jnp.inf, merits), following
