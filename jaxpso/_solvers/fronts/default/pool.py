"""The pool: an archive that knows which of its points SQP has refined, and prefers those."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._engine.archive import Archive
from jaxpso._engine.dominance import measure_extents, rank_by_spacing
from jaxpso._problem.flat import FlatProblem


class Grade(enum.IntEnum):
    """How a point came to be in the pool. Of two that are close, the higher grade stays."""

    FOUND = 0  # By the explorer, or by a descent that did not meet its limits.
    REFINED = 1
    PLACED = 2  # Refined, and where an even spread wants a point.
    END = 3


class GradedArchive(NamedTuple):
    """An `archive`, with each point's `Grade`, and its `spacing` as in `Ranking`."""

    archive: Archive
    grade: jax.Array
    spacing: jax.Array

    @classmethod
    def empty(cls, problem: FlatProblem, size: int) -> "GradedArchive":
        """Return an empty pool for `size` points."""
        return cls(Archive.empty(problem, size), jnp.zeros(size, jnp.int32), jnp.zeros(size))

    @property
    def is_refined(self) -> jax.Array:
        """Which points are refined, and still not dominated."""
        return self.archive.kept & (self.grade > Grade.FOUND.value)

    @property
    def scales(self) -> tuple[jax.Array, jax.Array]:
        """Each objective's origin and unit: its least value on the front, and its range there.

        A front of one point takes its units from the other points, or else from its own magnitudes.
        """
        objectives, is_usable = self.archive.objectives, self.archive.violation < jnp.inf
        origin, extent = measure_extents(objectives, self.archive.kept)
        size = jnp.where(is_usable, abs(objectives), 0)[:, 0]
        has_extent = extent > Accuracy.noise_above_rounding * size
        others = jnp.maximum(measure_extents(objectives, is_usable)[1], size)
        return origin, jnp.where(has_extent, extent, jnp.where(others > 0, others, 1))

    @property
    def scaled(self) -> jax.Array:
        """The objectives on those scales. A point that has failed is at the origin."""
        origin, unit = self.scales
        scaled = (self.archive.objectives - origin[:, None]) / unit[:, None]
        return jnp.where(self.archive.violation < jnp.inf, scaled, 0)

    def merge(self, new: Archive, grade: Any = Grade.FOUND.value) -> "GradedArchive":
        """Return the best of its points and of some new ones, which have this grade."""
        both = self.archive.join(new)
        grades = jnp.concatenate([self.grade, jnp.full(new.size, grade, jnp.int32)])
        # SQP keeps a safety margin from the constraints, so the explorer may by chance beat a
        # refined point very slightly. This credit keeps such a point from being dominated.
        credit = Accuracy.improvement * self.scales[1]
        ranking = rank_by_spacing(both.objectives, both.violation, grades, credit)
        places = ranking.order[: self.archive.size]
        archive = both._replace(kept=ranking.kept).at(places)
        return GradedArchive(archive, grades[places] * archive.kept, ranking.spacing[places])
