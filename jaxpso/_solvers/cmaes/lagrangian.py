"""An augmented Lagrangian, by which CMA-ES ranks its points (after Atamna, Auger and Hansen).

An l1 penalty leaves a sharp ridge along each active constraint, and CMA-ES can follow that only if
it is smooth. With the right multipliers, the Lagrangian has no ridge. Each quadratic term is kept
in proportion to how much the Lagrangian varies over a generation, so no function's units matter.
"""

import jax
import jax.numpy as jnp

from jaxpso._solvers.adapters.space import PointValues, Space
from jaxpso._solvers.cmaes import penalty

# All tuned on warped bowls. The quadratic term's coefficient is `_CURVATURE` times the Lagrangian's
# spread over a generation, divided by the square of the constraint's.
_CURVATURE, _LEARNING_RATE = 0.9, 0.06
# In a multiplier's update, the constraint's mean is clipped to so many of its spreads.
_MOST_DISTANCE = 3


def merits_and_multipliers(
    space: Space, values: PointValues, multipliers: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A generation's augmented Lagrangians, and the one-sided constraints' next multipliers."""
    rows, spreads = penalty.with_margins(space, values)
    scales = jnp.where(spreads > 0, spreads, 1)
    variation = penalty.spread(values.objective + multipliers @ rows)
    curvatures = _CURVATURE * penalty.balanced_weights(variation, spreads) / scales

    # Far enough inside, a constraint adds only a constant.
    clipped = jnp.maximum(rows, (-multipliers / curvatures)[:, None])
    terms = clipped * (multipliers[:, None] + curvatures[:, None] / 2 * clipped)
    merits = values.objective + terms.sum(axis=0)

    is_valid = values.objective < jnp.inf
    means = jnp.where(is_valid, rows, 0).sum(axis=1) / jnp.maximum(is_valid.sum(), 1)
    means = jnp.clip(means, -_MOST_DISTANCE * scales, _MOST_DISTANCE * scales)
    following = jnp.maximum(multipliers + _LEARNING_RATE * curvatures * means, 0)
    return jnp.where(jnp.isnan(merits), jnp.inf, merits), following
