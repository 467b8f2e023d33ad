"""A target: a place on the front at which a descent is to put a point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._engine.dominance import measure_to_nearest
from jaxpso._problem.box import Box
from jaxpso._solvers.fronts.default.pool import GradedArchive
from jaxpso._solvers.fronts.default.subproblem import Scalarisation

# The limited objectives have this weight, so that a point within its limits is not dominated.
_WEIGHT_IF_LIMITED = 1e-3
# A target counts as tried if an earlier one was within this share of its room.
_NEAR_AN_EARLIER_TARGET = 0.1


class Target(NamedTuple):
    """A subproblem, and where its descent starts.

    Attributes:
        exists: false if there is nothing left to do.
        subproblem: what to solve.
        place: the unscaled objectives at which it aims.
        parents: two points, as rows. They may be the same.
        share: how far from the first parent to the second the descent starts.
    """

    exists: Any
    subproblem: Scalarisation
    place: jax.Array
    parents: jax.Array
    share: jax.Array

    @classmethod
    def between(
        cls,
        pool: GradedArchive,
        exists: Any,
        first: Any,
        second: Any,
        share: Any,
        free: Any,
        place: Any = None,
    ) -> "Target":
        """Return the target between two of the pool's points, at which one objective is `free`.

        Unless its `place` is given, it lies on the line between them.
        """
        ours, theirs = (pool.archive.objectives[:, index] for index in (first, second))
        place = ours + share * (theirs - ours) if place is None else place
        is_free = jnp.arange(len(ours)) == free
        weights = jnp.where(is_free, 1, _WEIGHT_IF_LIMITED)
        limits = jnp.where(is_free, jnp.inf, place)
        subproblem = Scalarisation(weights.astype(float), limits, *pool.scales, jnp.asarray(False))
        parents = pool.archive.points[:, jnp.array([first, second])].T
        return cls(exists, subproblem, place, parents, jnp.asarray(share, float))

    def start(self, box: Box) -> jax.Array:
        """Return the starting point. It has the nearer parent's integers."""
        first, second = box.positions(self.parents.T).T
        between = box.points((first + self.share * (second - first))[:, None])[:, 0]
        nearer = jnp.where(self.share <= 0.5, self.parents[0], self.parents[1])
        # Copying a parent's value avoids the rounding of a change of scale and back.
        is_at_a_parent = self.share % 1 == 0
        is_held = box.integer | (first == second) | is_at_a_parent
        return jnp.clip(jnp.where(is_held, nearer, between), box.lower, box.upper)


def distance_of_designs(box: Box, one: jax.Array, other: jax.Array) -> jax.Array:
    """Return the largest difference between two points, in their variables' own scales."""
    return (abs(one - other) / box.unit(one)).max()


def are_tried(pool: GradedArchive, earlier: jax.Array, places: jax.Array, room: Any) -> jax.Array:
    """Return which scaled `places` are near an `earlier` target, in proportion to the
    `room` of each.
    """
    origin, unit = pool.scales
    scaled = (earlier - origin[:, None]) / unit[:, None]
    return measure_to_nearest(places, scaled) <= _NEAR_AN_EARLIER_TARGET * room
