"""Topologies, which choose each particle's leader."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpso._core.batching import select
from jaxpso._core.draws import Draws
from jaxpso._core.part import Part, whole
from jaxpso.constraints import Score
from jaxpso.swarm._flock import Prefers

# Up to this size a table over all pairs of particles is fastest. Beyond, memory stays linear.
MOST_FOR_ALL_PAIRS = 256


class Topology(Part):
    """Chooses each particle's leader. Subclass it, and define `leaders`."""

    def init(self, random: Draws, size: int) -> Any:
        """The topology's state, a pytree of arrays."""
        return None

    def leaders(
        self, state: Any, positions: jax.Array, score: Score, prefers: Prefers
    ) -> tuple[jax.Array, Any]:
        """Each particle's leader among the personal bests `positions`, and the next state."""
        raise NotImplementedError(f"{type(self).__name__} must define leaders")


def _pick(tree: Any, index: jax.Array) -> Any:
    return jax.tree.map(lambda a: jnp.take(a, index, axis=-1, mode="clip"), tree)


def winner(score: Score, prefers: Prefers) -> jax.Array:
    """The index of the best point, by a knock-out tournament.

    It needs only comparisons of pairs, so it serves handlers that have no sort key.
    """
    return _winners(score, prefers, 1)[0]


def _winners(score: Score, prefers: Prefers, blocks: int) -> jax.Array:
    """The index of the best point in each of some equal blocks. Point `i` is in `i mod blocks`."""
    field = jnp.arange(score.objective.shape[-1], dtype=jnp.int32), score
    while (rows := len(field[0]) // blocks) > 1:
        half = (rows + 1) // 2 * blocks  # In an odd field the middle row plays in both halves.
        first = jax.tree.map(lambda a, half=half: a[..., :half], field)
        second = jax.tree.map(lambda a, half=half: a[..., -half:], field)
        field = select(prefers(second[1], first[1]), second, first)
    return field[0]


class Ring(Topology):
    """Each particle follows the best of itself and its two neighbours."""

    def leaders(
        self, state: Any, positions: jax.Array, score: Score, prefers: Prefers
    ) -> tuple[jax.Array, Any]:
        # With each end copied to the other, a neighbour is a slice, which costs nothing.
        ring = jax.tree.map(
            lambda a: jnp.concatenate([a[..., -1:], a, a[..., :1]], axis=-1), (positions, score)
        )
        for side in slice(None, -2), slice(2, None):
            other = jax.tree.map(lambda a, side=side: a[..., side], ring)
            wins = prefers(other[1], score)
            positions, score = select(wins, other, (positions, score))
        return positions, state


class Blocks(Topology):
    """Fixed neighbourhoods that share nothing. A leader stays until another beats it.

    Args:
        count: how many. Their sizes differ by one at most.
    """

    count: int = whole(8)

    @property
    def least_size(self) -> int:
        """The smallest swarm with a particle in every block."""
        return self.count

    def init(self, random: Draws, size: int) -> jax.Array:
        return jnp.arange(self.count, dtype=jnp.int32)

    def leaders(
        self, state: jax.Array, positions: jax.Array, score: Score, prefers: Prefers
    ) -> tuple[jax.Array, jax.Array]:
        size = positions.shape[-1]
        rows = -(-size // self.count)

        def padded(array: jax.Array) -> jax.Array:
            shape = *array.shape[:-1], rows * self.count - size
            return jnp.concatenate([array, jnp.full(shape, jnp.inf)], -1) if shape[-1] else array

        def for_each_member(array: jax.Array) -> jax.Array:
            if self.count == 1:
                return jnp.broadcast_to(array, (*array.shape[:-1], rows))
            return jnp.concatenate([array] * rows, axis=-1)

        members = jax.tree.map(padded, score)
        incumbent = jax.tree.map(for_each_member, _pick(score, state))
        # Under a partial order, the tournament's winner may fail to beat the incumbent although
        # another member does. So only members that beat the incumbent take part.
        beats = prefers(members, incumbent)
        challengers = jax.tree.map(lambda a: jnp.where(beats, a, jnp.inf), members)
        best = _winners(challengers, prefers, self.count)
        state = jnp.where(_pick(beats, best), best, state)
        return for_each_member(_pick(positions, state))[:, :size], state


class Star(Blocks):
    """Every particle follows the best of all: the "gbest" swarm."""

    count: int = whole(1)


class RandomNeighbours(Topology):
    """Each particle follows the best of itself and some others, drawn at the start of the run.

    Args:
        count: how many others; they are distinct.
    """

    count: int = whole(2)

    @property
    def least_size(self) -> int:
        """The smallest swarm with enough others."""
        return self.count + 1

    def init(self, random: Draws, size: int) -> jax.Array:
        if size <= MOST_FOR_ALL_PAIRS:
            offsets = 1 + jnp.argsort(random.bits((size - 1, size)), axis=0)[: self.count]
        else:
            # Floyd's sampling without replacement: each draw's range is one larger than the last,
            # and a repeated value is replaced by the range's new top value.
            offsets = jnp.zeros((0, size), jnp.int32)
            for most in range(size - self.count, size):
                drawn = 1 + random.integers((size,), most)
                drawn = jnp.where((offsets == drawn).any(axis=0), most, drawn)
                offsets = jnp.concatenate([offsets, drawn[None]])
        return ((jnp.arange(size) + offsets) % size).astype(jnp.int32)

    def leaders(
        self, state: jax.Array, positions: jax.Array, score: Score, prefers: Prefers
    ) -> tuple[jax.Array, jax.Array]:
        best = jnp.arange(positions.shape[-1], dtype=jnp.int32), score
        for index in state:
            other = index, _pick(score, index)
            best = select(prefers(other[1], best[1]), other, best)
        return _pick(positions, best[0]), state
