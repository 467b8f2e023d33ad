"""When the default solver's swarm starts anew."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._algorithms.hybrid.turns import improves
from jaxpso._base.batching import select
from jaxpso._problem.box import Box
from jaxpso.swarm._engine import SwarmState

# The generations without a gain after which a swarm that has gathered starts anew.
LEAST_PATIENCE = 100


class SwarmProgress(NamedTuple):
    """How far a swarm has come.

    Attributes:
        best: the violation and objective of its best, or of the best descent from its leader.
        generation: that at which it last improved.
    """

    best: jax.Array
    generation: jax.Array


def no_progress() -> SwarmProgress:
    """That of a new swarm."""
    return SwarmProgress(jnp.full(2, jnp.inf, float), jnp.zeros((), jnp.int32))


def leader(swarm: SwarmState) -> tuple[jax.Array, jax.Array]:
    """The best personal best by the feasibility rule, and its violation and objective."""
    violation, objective = swarm.best_score.total, swarm.best_score.objective
    index = jnp.argmin(jnp.where(violation == violation.min(), objective, jnp.inf))
    return swarm.personal_best[:, index], jnp.stack([violation[index], objective[index]])


def noting(
    progress: SwarmProgress, swarm: SwarmState, found: jax.Array, best: jax.Array
) -> SwarmProgress:
    """The progress, once this violation and objective have been found. `best` is the run's.

    A gain must be a tenth of the gap to that, or a swarm would polish a poor basin for ever.
    """
    gap = jnp.where(found[0] == 0, jnp.maximum(found[1] - best[1], 0), 0)
    gains = improves(found + jnp.stack([0, 0.1 * gap]), progress.best)
    return select(gains, SwarmProgress(found, swarm.generation), progress)


def is_stale(box: Box, swarm: SwarmState, progress: SwarmProgress, best: jax.Array) -> jax.Array:
    """Whether the swarm has long not improved. One that is spread out, or leads, gets longer."""
    lower, upper = box.search_bounds()
    apart = jnp.abs(swarm.personal_best - leader(swarm)[0][:, None])
    gathered = (apart <= 0.03 * (upper - lower)).mean() > 0.9
    earned = jnp.where(improves(best, progress.best), 0, progress.generation // 2)
    patience = jnp.maximum(earned, LEAST_PATIENCE * jnp.where(gathered, 1, 10))
    return swarm.generation - progress.generation > patience
