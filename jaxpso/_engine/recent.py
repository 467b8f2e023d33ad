"""A run's latest evaluations, which a compiled program holds until Python takes them for a log."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxpso._engine.task import Task
from jaxpso._problem.values import Values

# The buffer holds this many of the largest request, and has at least this many rows.
_REQUESTS, _LEAST_ROWS = 4, 1024


class Recent(NamedTuple):
    """The evaluations, in the first `count` rows.

    Attributes:
        rows: each has a point, and then the values there.
        numbers: each evaluation's number within its run, from 1.
        count: how many rows are in use.
        free_after_next: how many rows would be left after the largest request.
    """

    rows: jax.Array
    numbers: jax.Array
    count: jax.Array  # type: ignore[assignment]
    free_after_next: jax.Array

    @classmethod
    def empty(cls, task: Task, xp: Any = jnp, batch: tuple[int, ...] = ()) -> "Recent":
        """Room for a task's evaluations, for one run or for a `batch` of them."""
        length = max(_REQUESTS * task.largest_request, _LEAST_ROWS)
        width = task.problem.box.size + task.problem.constraints.width
        real, whole = map(jax.dtypes.canonicalize_dtype, (float, int))
        return cls(
            rows=xp.zeros((*batch, length, width), real),
            numbers=xp.zeros((*batch, length), whole),
            count=xp.zeros(batch, xp.int32),
            free_after_next=xp.full(batch, length - task.largest_request, xp.int32),
        )

    @property
    def has_room(self) -> jax.Array:
        """Whether any request would fit."""
        return self.free_after_next >= 0

    def append(
        self, points: jax.Array, values: Values, evals: jax.Array, count: ArrayLike
    ) -> "Recent":
        """Append the first `count` columns. The run had made `evals` evaluations before them."""
        places = self.count + jnp.arange(points.shape[1], dtype=jnp.int32)
        numbers = evals + 1 + jnp.arange(points.shape[1], dtype=self.numbers.dtype)
        count = jnp.asarray(count, jnp.int32)
        return Recent(
            rows=self.rows.at[places].set(jnp.vstack([points, *values]).T, mode="drop"),
            numbers=self.numbers.at[places].set(numbers, mode="drop"),
            count=self.count + count,
            free_after_next=self.free_after_next - count,
        )
