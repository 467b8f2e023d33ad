"""The best point that an algorithm knows of, by the feasibility rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import select
from jaxpso._solvers.adapters.space import PointValues, Space
from jaxpso.constraints._handler import lexicographic


class Quality(NamedTuple):
    """A point's total violation, and its objective."""

    violation: jax.Array
    objective: jax.Array

    @classmethod
    def worst(cls) -> "Quality":
        """The quality that every evaluated point beats."""
        return cls(jnp.full((), jnp.inf, float), jnp.full((), jnp.inf, float))

    def clearly_beats(self, other: "Quality") -> jax.Array:
        """Whether it is better by more than two descents to one minimum would differ."""
        violation, objective = (value + Accuracy.improvement * abs(value) for value in self)
        is_no_less_feasible = self.violation <= other.violation
        return (violation < other.violation) | (is_no_less_feasible & (objective < other.objective))


def best_index(violation: jax.Array, objective: jax.Array) -> jax.Array:
    """The index of the point with the least violation, and among those the least objective."""
    return jnp.argmin(jnp.where(violation == violation.min(), objective, jnp.inf))


class Incumbent(NamedTuple):
    """The best point so far, and its quality."""

    point: jax.Array
    quality: Quality

    @classmethod
    def unknown(cls, space: Space) -> "Incumbent":
        """The incumbent before any point has been evaluated."""
        return cls((space.lower + space.upper) / 2, Quality.worst())

    def updated(self, points: jax.Array, values: PointValues) -> "Incumbent":
        """The incumbent after these points, which are rows, have been evaluated."""
        index = best_index(values.violation, values.objective)
        quality = Quality(values.violation[index], values.objective[index])
        return select(lexicographic(quality, self.quality), Incumbent(points[index], quality), self)
