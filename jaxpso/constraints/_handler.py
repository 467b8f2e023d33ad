"""The base classes of handlers, and the scores that they compare."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.clock import Clock
from jaxpso._core.kernels import add_rows
from jaxpso._core.part import Part
from jaxpso.constraints._measures import Sum

Measure = Callable[[jax.Array, jax.Array], jax.Array]

# `ranks` compares all the points with this many rivals at a time, so that memory stays linear.
_RIVALS_AT_ONCE = 64


class Score(NamedTuple):
    """The objective values and violations of some points, which lie along the last axis.

    Attributes:
        objective: their objective values; infinite for a point that is not `valid`.
        violation: what the handler's `measure` gave: one number for each point, or several rows.
    """

    objective: jax.Array
    violation: jax.Array

    @property
    def valid(self) -> jax.Array:
        """Which points had finite values. Leave the others out of every statistic."""
        return self.objective < jnp.inf

    @property
    def rows(self) -> jax.Array:
        """The violation as rows, even if the measure gave just one number for each point."""
        several = self.violation.ndim > self.objective.ndim
        return self.violation if several else self.violation[None]

    @property
    def total(self) -> jax.Array:
        """The violation as one number for each point."""
        return add_rows(self.rows)

    @property
    def feasible(self) -> jax.Array:
        """Which points meet every constraint."""
        return self.valid & (self.total == 0)

    def share(self, condition: jax.Array) -> jax.Array:
        """The share of the valid points that meet a condition."""
        return (condition & self.valid).sum(dtype=float) / jnp.maximum(self.valid.sum(), 1)


def measured_by(default: Measure) -> Any:
    """The field for a handler's measure."""
    return dataclasses.field(default=default, kw_only=True)


class Handler(Part):
    """Decides which of two points is better. Subclass it, and define at least `prefers`.

    Args:
        measure: what to keep of a point's constraint values, such as `Sum()` or `Largest()`.
    """

    measure: Measure = measured_by(Sum())

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.measure, type) or not callable(self.measure):
            raise TypeError(f"measure must be such as Sum() or Largest(), got {self.measure!r}")

    def init(self, score: Score) -> Any:
        """The handler's state, a pytree of arrays, given the starting points."""
        return None

    def update(self, state: Any, new: Score, best: Score, clock: Clock) -> Any:
        """The state for comparing this generation's `new` points with their personal `best`."""
        return state

    def prefers(self, state: Any, a: Score, b: Score) -> jax.Array:
        """For each pair of points, whether `a` is strictly better than `b`."""
        raise NotImplementedError(f"{type(self).__name__} must define prefers(state, a, b)")

    def leads(self, state: Any, a: Score, b: Score) -> jax.Array:
        """Whether `a` is a better leader than `b`: by default, whether it `prefers` it."""
        return self.prefers(state, a, b)

    def ranks(self, state: Any, score: Score) -> jax.Array:
        """Each point's rank from 0, by how many others it loses to. Ties go to the earlier.

        Invalid points come last. Every pair is compared, which serves any handler.
        """
        size = score.objective.shape[-1]

        def defeats_by(rivals: Score) -> jax.Array:
            pairs = len(rivals.objective), size
            rivals = jax.tree.map(
                lambda a: jnp.broadcast_to(a[..., None], a.shape[:-1] + pairs), rivals
            )
            own = jax.tree.map(
                lambda a: jnp.broadcast_to(a[..., None, :], a.shape[:-1] + pairs), score
            )
            return (rivals.valid & self.prefers(state, rivals, own)).sum(axis=0, dtype=jnp.int32)

        def in_blocks(array: jax.Array) -> jax.Array:
            padding = [(0, 0)] * (array.ndim - 1) + [(0, -size % _RIVALS_AT_ONCE)]
            padded = jnp.pad(array, padding, constant_values=jnp.inf)
            return jnp.moveaxis(padded.reshape(*array.shape[:-1], -1, _RIVALS_AT_ONCE), -2, 0)

        defeats = jax.lax.map(defeats_by, jax.tree.map(in_blocks, score)).sum(axis=0)
        order = jnp.argsort(jnp.where(score.valid, defeats, size), stable=True)
        return jnp.zeros(size, jnp.int32).at[order].set(jnp.arange(size, dtype=jnp.int32))


class Penalty(Handler):
    """A handler that ranks points by one number. Subclass it, and define `penalised`."""

    def penalised(self, state: Any, score: Score) -> jax.Array:
        """The objective with its penalty: lower is better."""
        raise NotImplementedError(f"{type(self).__name__} must define penalised(state, score)")

    def prefers(self, state: Any, a: Score, b: Score) -> jax.Array:
        """For each pair of points, whether `a` has the lower penalised value."""
        return self.penalised(state, a) < self.penalised(state, b)
