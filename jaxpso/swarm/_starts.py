"""Starting positions and velocities."""

import jax
import numpy as np

from jaxpso._core.clock import Number
from jaxpso._core.draws import Draws, to_unit
from jaxpso._core.part import Part, setting
from jaxpso.swarm._flock import Flight


class Uniform(Part):
    """Independent uniform positions.

    Args:
        speed: velocities are uniform within this share of each variable's range.
    """

    speed: Number = setting(0.5, low=0, varies=False)

    def _unit_points(self, random: Draws, variables: int, size: int) -> jax.Array:
        return random.uniform((variables, size))

    def __call__(self, random: Draws, lower: jax.Array, upper: jax.Array, size: int) -> Flight:
        """The starting flight of `size` particles, between bounds given as columns."""
        position = lower + (upper - lower) * self._unit_points(random, len(lower), size)
        heading = 2 * random.uniform(position.shape) - 1
        return Flight(position, self.speed * (upper - lower) * heading)


class Sobol(Uniform):
    """Sobol points, which fill the box evenly. A random digital shift makes each run differ."""

    def _unit_points(self, random: Draws, variables: int, size: int) -> jax.Array:
        from scipy.stats import qmc  # Slow to import, and seldom needed.

        points = qmc.Sobol(variables, scramble=False).random_base2((size - 1).bit_length())
        words = (points[:size].T * 2.0**32).astype(np.uint32)
        return to_unit(random.bits((variables, 1)) ^ words)
