"""When CMA-ES starts again, and where."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.feasibility import Quality
from jaxpso.swarm import Draws

# Step sizes, as shares of each variable's range. The wide one is about the tutorial's.
_WIDE_STEP = 0.25
# The rest are tuned, on CEC 2017 and the cornered bowls.
_LEAST_LOCAL_STEP, _MOST_LOCAL_STEP = 0.003, 0.1
# A search has converged once its points, or their merits, differ by so many rounding errors.
_ROUNDINGS_AT_CONVERGENCE = 10
# A relaxed search only has to find a basin, and a diverging one is far outside the box.
_EXTENT_AT_RELAXED_CONVERGENCE, _EXTENT_AT_DIVERGENCE = 1e-4, 100
# Merits that agree to this share of their distance from the best known value cannot reach it.
_SHARE_OF_GAP = 1e-5
# A search has stagnated after so many generations without `Stagnation`.
_IDLE_GENERATIONS, _IDLE_GENERATIONS_PER_VARIABLE = 100, 10


class Restart(enum.IntEnum):
    """The kinds of start, in the order in which the restarts cycle through them."""

    WIDE = 0  # Over the whole box.
    RELAXED = 1  # The same, but the objective outweighs the constraints, to cross infeasible gaps.
    AFTER_RELAXED = 2  # Around where that ended, with the constraints in force.
    NEAR_BEST = 3  # Around the best point known.


def is_augmented(restarts: jax.Array) -> jax.Array:
    """Whether the search after so many restarts ranks by the Lagrangian, and not by the penalty.

    Wide starts alternate between the two, and so do those near the best point. The others always
    use the penalty.
    """
    is_odd_round, start = restarts // len(Restart) % 2 == 1, restarts % len(Restart)
    return start == jnp.where(is_odd_round, Restart.NEAR_BEST.value, Restart.WIDE.value)


class Stagnation(NamedTuple):
    """What is needed to see that a search has stagnated.

    Attributes:
        merit_spread, extent: the scatter of the merits and of the points, when each last halved.
        idle: the generations since either did, or since the best point improved.
    """

    merit_spread: jax.Array
    extent: jax.Array
    idle: jax.Array

    @classmethod
    def at_start(cls) -> "Stagnation":
        """Return the progress of a new search."""
        unknown = jnp.full((), jnp.inf, float)
        return cls(unknown, unknown, jnp.zeros((), jnp.int32))

    def after(
        self, merit_spread: jax.Array, extent: jax.Array, improves: jax.Array
    ) -> "Stagnation":
        """Return the progress after a generation with this scatter."""
        merits_halved = (merit_spread > 0) & (merit_spread < self.merit_spread / 2)
        extent_halved = (extent > 0) & (extent < self.extent / 2)
        return Stagnation(
            merit_spread=jnp.where(merits_halved, merit_spread, self.merit_spread),
            extent=jnp.where(extent_halved, extent, self.extent),
            idle=jnp.where(merits_halved | extent_halved | improves, 0, self.idle + 1),
        )


def has_converged(
    start: jax.Array,
    least_merit: jax.Array,
    merit_spread: jax.Array,
    extent: jax.Array,
    best: Quality,
) -> jax.Array:
    """Whether the points or their merits no longer differ enough to matter.

    The `extent` is the longest step of a generation, as a share of its variable's range.
    """
    rounding = _ROUNDINGS_AT_CONVERGENCE * Accuracy.epsilon
    least_extent = jnp.where(
        start == Restart.RELAXED.value, _EXTENT_AT_RELAXED_CONVERGENCE, rounding
    )
    gap = jnp.where(best.violation > 0, 0, least_merit - best.objective)
    least_spread = rounding * abs(least_merit) + _SHARE_OF_GAP * gap
    return (extent <= least_extent) | ((merit_spread > 0) & (merit_spread < least_spread))


def has_failed(variables: int, extent: jax.Array, progress: Stagnation) -> jax.Array:
    """Whether the search has diverged, or has stagnated."""
    most_idle = _IDLE_GENERATIONS + _IDLE_GENERATIONS_PER_VARIABLE * variables
    return ~(extent < _EXTENT_AT_DIVERGENCE) | (progress.idle > most_idle)


def mean_and_step_size(
    start: jax.Array, lower: jax.Array, upper: jax.Array, near: jax.Array, random: Draws
) -> tuple[jax.Array, jax.Array]:
    """Return a new search's.

    A wide one starts in the middle half of the box, and any other at `near`.
    """
    is_wide = start <= Restart.RELAXED.value
    anywhere = lower + (upper - lower) * random.between(0.25, 0.75, lower.shape)
    local_step = random.log_uniform(_LEAST_LOCAL_STEP, _MOST_LOCAL_STEP)
    return jnp.where(is_wide, anywhere, near), jnp.where(is_wide, _WIDE_STEP, local_step)
