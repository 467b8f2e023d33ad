"""An archive: a fixed number of evaluated points, the best under several objectives first."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._engine.dominance import rank_by_spacing
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values


class Archive(NamedTuple):
    """Every array has a column for each point.

    Attributes:
        points, values: as they were evaluated.
        violation: zero for a feasible point. Infinite for one that failed, or for an empty slot.
        kept: which are feasible, and not dominated.
    """

    points: jax.Array
    values: Values
    violation: jax.Array
    kept: jax.Array

    @classmethod
    def empty(cls, problem: FlatProblem, size: int) -> "Archive":
        """Return an archive of `size` empty slots."""
        points = jnp.full((problem.box.size, size), jnp.nan, float)
        rows = jnp.full((problem.constraints.width, size), jnp.nan, float)
        return cls.of(problem, points, problem.constraints.split(rows))

    @classmethod
    def of(cls, problem: FlatProblem, points: jax.Array, values: Values) -> "Archive":
        """Return an archive of these evaluations, not yet ranked: none is `kept`."""
        violation = problem.tolerances.judge(values)
        return cls(points, values, violation, jnp.zeros(len(violation), bool))

    @property
    def size(self) -> int:
        """The number of slots."""
        return self.violation.shape[-1]

    @property
    def objectives(self) -> Any:
        """A row for each objective."""
        return self.values.objective

    @property
    def usable(self) -> jax.Array:
        """How many points have not failed. In a ranked archive they come first."""
        return (self.violation < jnp.inf).sum(dtype=jnp.int32)

    def join(self, other: "Archive") -> "Archive":
        """Return its points, and then the other's."""
        return jax.tree.map(lambda *both: jnp.concatenate(both, axis=-1), self, other)

    def at(self, places: jax.Array) -> "Archive":
        """Return the points at these indices."""
        return jax.tree.map(lambda a: a.at[..., places].get(mode="promise_in_bounds"), self)

    def first(self, size: int) -> "Archive":
        """Return the first `size` points.

        If there are fewer, copies of the last, not `kept`, pad them.
        """
        if size <= self.size:
            return jax.tree.map(lambda array: array[..., :size], self)
        longer = self.at(jnp.minimum(jnp.arange(size), self.size - 1))
        return longer._replace(kept=jnp.pad(self.kept, (0, size - self.size)))

    def merge(self, new: "Archive") -> "Archive":
        """Return the best of its points and the new ones, as `rank_by_spacing` orders them."""
        both = self.join(new)
        ranking = rank_by_spacing(both.objectives, both.violation)
        return both._replace(kept=ranking.kept).at(ranking.order[: self.size])
