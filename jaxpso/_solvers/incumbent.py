"""The best point that an algorithm knows of, by the feasibility rule."""

from typing import NamedTuple

import jax

from jaxpso._core.batching import select
from jaxpso._core.feasibility import Quality, beats, find_best
from jaxpso._solvers.adapters.space import PointValues, Space


class Incumbent(NamedTuple):
    """The best point so far, and its quality."""

    point: jax.Array
    quality: Quality

    @classmethod
    def unknown(cls, space: Space) -> "Incumbent":
        """Return the incumbent before any point has been evaluated."""
        return cls((space.lower + space.upper) / 2, Quality.worst())

    def update(self, points: jax.Array, values: PointValues) -> "Incumbent":
        """Return the incumbent after these points, which are rows, have been evaluated."""
        index = find_best(values.violation, values.objective)
        quality = Quality(values.violation[index], values.objective[index])
        return select(beats(quality, self.quality), Incumbent(points[index], quality), self)
