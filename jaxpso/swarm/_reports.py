"""Reports, which give a swarm's own figures to its history."""

import jax
import jax.numpy as jnp

from jaxpso._core.part import Part
from jaxpso.swarm._flock import Flock


class Diversity(Part):
    """Reports `"diversity"`: the particles' mean distance from their centroid, in a unit box.

    >>> algorithm = jaxpso.pso(report=jaxpso.swarm.Diversity())
    >>> result = jaxpso.minimize(jaxpso.suites.get("g06"), algorithm, max_evals=500, history=True)
    >>> result.history.report["diversity"].shape
    (128,)
    """

    def __call__(self, flock: Flock) -> dict[str, jax.Array]:
        """The figure, for the positions that have just been evaluated."""
        width = jnp.where(flock.upper > flock.lower, flock.upper - flock.lower, 1)
        offsets = (flock.position - flock.position.mean(axis=1, keepdims=True)) / width
        return {"diversity": jnp.linalg.norm(offsets, axis=0).mean()}
