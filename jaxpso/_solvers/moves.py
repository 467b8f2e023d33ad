"""The simple moves in discrete variables, which every part of the default solvers shares.

Points are rows. Everything here works on JAX's arrays and on NumPy's.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import numpy as np

from jaxpso._core.layout import Array, choose_array_module
from jaxpso._problem.box import Box
from jaxpso._problem.variables.tree import Places

UNIFORMS_PER_MOVE = 5


class _Kind(enum.IntEnum):
    """The kinds of move, each of which takes two variables. A choice just takes another option."""

    # The two exchange their values.
    SWAP = 0
    # The first takes a step of any size. In a permutation it is moved to the second's place.
    STEP = 1
    # The two take opposite steps. In a permutation the entries between them are reversed.
    TRANSFER = 2


class Move(NamedTuple):
    """A move for each point, as columns.

    Attributes:
        first, second: its variables, which are of one permutation, or both plain integers.
        kind: a `_Kind`.
        share: between 0 and 1. It chooses the length of a step, or the other option.
        goes_up: the direction of a step, if there is room for both.
    """

    first: Any
    second: Any
    kind: Any
    share: Any
    goes_up: Any


@dataclasses.dataclass(frozen=True)
class Moves:
    """The moves in some variables.

    Attributes:
        places: where the choices and the permutations lie.
        plain: the indices of the other integers that are to be moved.
    """

    places: Places = Places()  # noqa: RUF009
    plain: tuple[int, ...] = ()

    @classmethod
    def of(cls, box: Box) -> "Moves":
        """Return the moves in every variable whose positions are whole numbers."""
        others = {*box.places.unordered, *box.places.logs}
        return cls(box.places, tuple(index for index in box.integers if index not in others))

    @property
    def variables(self) -> int:
        """How many variables are moved."""
        return len(self.places.unordered) + len(self.plain)

    def draw(self, uniforms: Array) -> Move:
        """Return a random move for each row of `UNIFORMS_PER_MOVE` uniform numbers."""
        place, distance, kind, share, direction = uniforms.T[:, :, None]
        members = (place * self.variables).astype(np.int32) % self.variables
        sizes = self._look_up(members)[2]
        pair = self._pair(members, (distance * (sizes - 1)).astype(np.int32))
        return Move(*pair, (kind * len(_Kind)).astype(np.int32), share, direction < 0.5)

    def count(self, upper: Array) -> Any:
        """Return after how many numbers `enumerate` has made every move."""
        xp, choices = choose_array_module(upper), np.array(self.places.choices, int)
        longest = max((len(span) - 1 for span in self.places.permutations), default=1)
        distances = xp.maximum(longest, upper[choices].max(initial=0)).astype(np.int32)
        return self._count_kinds() * len(self.places.unordered) * distances

    def enumerate(self, numbers: Array, upper: Array) -> Move:
        """Return the moves of choices and permutations with these numbers, the nearest first."""
        xp, unordered = choose_array_module((numbers, upper)), len(self.places.unordered)
        rounds, members = xp.divmod(numbers[:, None] % self.count(upper), unordered)
        distance, kind = xp.divmod(rounds, self._count_kinds())
        first, second = self._pair(members, distance)
        others = xp.maximum(upper[first], 1)
        return Move(first, second, kind, (distance % others + 0.5) / others, kind >= 0)

    def apply(self, points: Array, move: Move, lower: Array, upper: Array) -> Any:
        """Return each point after its move. A transfer may leave the bounds."""
        xp, (first, second, kind, share, goes_up) = choose_array_module((points, move)), move
        place = np.arange(points.shape[1], dtype=np.int32)
        is_permuted = xp.asarray(np.isin(place, self.places.permuted))[first]
        is_a_choice = xp.asarray(np.isin(place, self.places.choices))[first]
        value, other = (xp.take_along_axis(points, index, axis=1) for index in (first, second))

        # The moves that rearrange values, as the index from which each variable takes its own.
        is_between = (place >= xp.minimum(first, second)) & (place <= xp.maximum(first, second))
        swapped = xp.where(place == first, second, xp.where(place == second, first, place))
        inserted = xp.where(place == second, first, place + is_between * xp.sign(second - first))
        mirrored = xp.where(is_between, first + second - place, place)
        permuted = xp.where(kind == _Kind.STEP.value, inserted, mirrored)
        swaps = (kind == _Kind.SWAP.value) & ~is_a_choice & (value != other)
        sources = xp.where(swaps, swapped, xp.where(is_permuted, permuted, place))
        rearranged = xp.take_along_axis(points, sources, axis=1)

        # The moves that change values. The length of a step is log-uniform.
        least, most = lower[first], upper[first]
        length = xp.floor((most - least + 1) ** share)
        step = xp.where((goes_up | (value <= least)) & (value < most), length, -length)
        other_option = (value + 1 + xp.floor(share * most)) % (most + 1)
        step = xp.where(is_a_choice, other_option - value, step)
        transfers = (kind == _Kind.TRANSFER.value) & ~is_a_choice & (first != second)
        stepped = points + step * (place == first) - step * (transfers & (place == second))
        return xp.where(swaps | is_permuted, rearranged, stepped)

    def _count_kinds(self) -> int:
        return len(_Kind) if self.places.permutations else 1

    def _look_up(self, members: Array) -> list[Any]:
        """Return all the moved variables, by group; and the start and size of these members'."""
        xp = choose_array_module(members)
        groups = [*self.places.permutations, *([k] for k in self.places.choices), self.plain]
        sizes = np.array([len(group) for group in groups])
        indices = np.array([index for group in groups for index in group], np.int32)
        tables = np.repeat([np.cumsum(sizes) - sizes, sizes], sizes, axis=1).astype(np.int32)
        return [xp.asarray(indices), *(xp.asarray(table)[members] for table in tables)]

    def _pair(self, members: Array, skipped: Array) -> tuple[Any, Any]:
        """Return these members' variables, and those that follow once so many are `skipped`."""
        indices, start, size = self._look_up(members)
        return indices[members], indices[start + (members - start + 1 + skipped) % size]
