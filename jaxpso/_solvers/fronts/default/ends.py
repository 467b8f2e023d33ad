"""The ends of a front, by lexicographic minimisation in two stages.

The first stage minimises some of the objectives. The second holds those, and minimises the others.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.accuracy import Accuracy
from jaxpso._solvers.fronts.default.pool import GradedArchive
from jaxpso._solvers.fronts.default.subproblem import Scalarisation


def weights(objectives: int) -> np.ndarray:
    """Return a row of weights for each end: each objective alone; with more than two,
    also all but one.
    """
    alone = np.eye(objectives)
    return alone if objectives == 2 else np.vstack([alone, 1 - alone])


def find_best_indices(pool: GradedArchive, among: jax.Array) -> jax.Array:
    """For each end, the index of the best point `among` these; zero if there are none."""
    scaled = pool.scaled
    # The other objectives decide between points that rounding cannot tell apart.
    with_ties = weights(len(scaled)) + Accuracy.next_to_a_bound
    sums = (with_ties[:, :, None] * scaled).sum(axis=1)
    return jnp.argmin(jnp.where(among, sums, jnp.inf), axis=1)


def pose_first_stage(pool: GradedArchive, end: jax.Array) -> Scalarisation:
    """Return the subproblem that minimises the end's own objectives, with no limits."""
    origin, unit = pool.scales
    own = jnp.asarray(weights(len(unit)), float)[end]
    return Scalarisation(own, jnp.full_like(unit, jnp.inf), origin, unit, jnp.asarray(True))


def pose_second_stage(
    pool: GradedArchive, first: Scalarisation, reached: jax.Array
) -> Scalarisation:
    """Return the subproblem that minimises the others, with the first stage's held where
    it `reached`.
    """
    limits = jnp.where(first.weights > 0, reached, jnp.inf)
    return Scalarisation(1 - first.weights, limits, *pool.scales, jnp.asarray(False))


def holds_the_record(pool: GradedArchive, first: Scalarisation, reached: jax.Array) -> jax.Array:
    """Whether no kept point is clearly better than what a first stage has `reached`."""
    leads = (first.weights / pool.scales[1])[:, None] * (reached[:, None] - pool.archive.objectives)
    return ~(pool.archive.kept & (leads.sum(axis=0) > Accuracy.improvement)).any()
