"""A fixed place for every array: in the block's shared memory, or else in global memory.

This is register allocation, for arrays. Two arrays *conflict* if one is written while the other is
still needed. The two ends of a copy are merged unless they conflict, and then the copy vanishes.
Each merged group takes the lowest bytes that no group which conflicts with it has.

A set of arrays is held as the bits of an integer.
"""

import collections
import dataclasses
import math
from collections.abc import Iterable, Sequence

from jaxpso._fused.gpu.steps import Choose, Copy, Itinerary, Repeat, Step, walk
from jaxpso._fused.nodes import Node

MOST_SHARED_BYTES = 48 * 1024
"""What every card lets a block declare."""

_ALIGNMENT = 8
# For weighing the uses of an array, each loop is taken to go round this many times.
_USUAL_ITERATIONS = 8


@dataclasses.dataclass(eq=False)
class Place:
    """The memory of some arrays that have been merged.

    Attributes:
        size: in bytes.
        members: those arrays.
        conflicts: arrays that they may not be merged with.
        neighbours: arrays whose memory may not overlap theirs, unless they are merged.
        uses: roughly how often they are used.
        is_shared, start: in which memory it is, and at what offset.
    """

    size: int
    members: int
    conflicts: int = 0
    neighbours: int = 0
    uses: float = 0
    is_shared: bool = True
    start: int = 0

    @property
    def end(self) -> int:
        """The offset of the first byte after it."""
        return self.start + self.size

    def overlaps(self, other: "Place") -> bool:
        """Whether the two have a byte in common."""
        are_together = self.is_shared == other.is_shared
        return are_together and self.start < other.end and other.start < self.end


class Placement:
    """The places of all the arrays of an itinerary.

    Attributes:
        places: for each node that is in the block's own memory.
        shared_bytes, global_bytes: how much of each memory one block needs.
    """

    def __init__(self, itinerary: Itinerary) -> None:
        self._owners = itinerary.owners
        owners = dict.fromkeys(self._owners.values())
        self._bits = {owner: 1 << number for number, owner in enumerate(owners)}
        self._own = {
            owner: Place(math.prod(owner.shape) * owner.dtype.itemsize, bit)
            for owner, bit in self._bits.items()
        }
        self._find_live(itinerary.steps, 0)
        steps = sorted(walk(itinerary.steps), key=lambda pair: -pair[1])
        for step, depth in steps:
            for owner, _ in (*step.reads, *step.writes):
                self._own[owner].uses += _USUAL_ITERATIONS**depth
        self._merge(pair for step, _ in steps for pair in self._list_copies(step))
        self.places = {node: self._own[owner] for node, owner in self._owners.items()}
        places = list(dict.fromkeys(self.places.values()))
        # The largest first packs best. If that leaves some out, those used most often come first.
        _pack(sorted(places, key=lambda place: -place.size))
        if not all(place.is_shared for place in places):
            _pack(sorted(places, key=lambda place: -place.uses / math.sqrt(place.size + 1)))
        self.shared_bytes = max(_measure(each for each in places if each.is_shared), _ALIGNMENT)
        self.global_bytes = _measure(place for place in places if not place.is_shared)

    def _join(self, owners: Iterable[Node]) -> int:
        return sum(self._bits[owner] for owner in set(owners))

    def _list_copies(self, step: Step) -> list[tuple[Node, Node]]:
        """Return the owners of both ends of each copy that lies within the block's memory."""
        owners = self._owners
        return [(owners[a], owners[b]) for a, b in step.copies if a in owners and b in owners]

    def _find_live(self, steps: Sequence[Step], live: int) -> int:
        """Return what is needed before some steps, from what is after, and note the conflicts."""
        for step in reversed(steps):
            if isinstance(step, Choose):
                after, live = live, 0
                for case in step.cases:
                    live |= self._find_live(case, after)
            elif isinstance(step, Repeat):
                after, live = live, 0
                for _ in range(2):  # The second pass knows what the next iteration needs.
                    live = self._find_live(step.test, after | self._find_live(step.body, live))
            self._note_conflicts(step, live)
            replaced = self._join(step.replaced)
            live = (live | self._join(owner for owner, _ in step.writes)) & ~replaced
            live |= self._join(owner for owner, _ in step.reads)
        return live

    def _note_conflicts(self, step: Step, live: int) -> None:
        written = self._join(owner for owner, _ in step.writes)
        read = self._join(owner for owner, _ in step.reads)
        # A thread may overwrite an entry that only it reads, if that is not needed afterwards.
        unaligned = self._join(owner for owner, is_aligned in step.reads if not is_aligned)
        overwritable = read & ~(unaligned | live | written)
        # The two ends of a copy hold the same entries, until one of them is written again.
        sources = dict(self._list_copies(step)) if isinstance(step, Copy) else {}
        for owner, is_aligned in step.writes:
            place, others = self._own[owner], (live | written | read) & ~self._bits[owner]
            harmless = overwritable if is_aligned else 0
            if isinstance(step, Copy):
                harmless = self._bits[sources[owner]] if owner in sources else 0
            place.neighbours |= others
            place.conflicts |= others & ~harmless

    def _merge(self, copies: Iterable[tuple[Node, Node]]) -> None:
        members = collections.defaultdict(list)
        for owner, place in self._own.items():
            members[place].append(owner)
        for target, source in copies:
            kept, other = self._own[target], self._own[source]
            if kept is other or kept.conflicts & other.members or other.conflicts & kept.members:
                continue
            kept.members |= other.members
            kept.conflicts |= other.conflicts
            kept.neighbours |= other.neighbours
            kept.uses += other.uses
            self._own.update(dict.fromkeys(members[other], kept))
            members[kept] += members.pop(other)


def _pack(places: Sequence[Place]) -> None:
    """Give each place in turn the lowest bytes that are free: in shared memory, if it fits."""
    for count, place in enumerate(places):
        neighbours = [
            other
            for other in places[:count]
            if place.neighbours & other.members or other.neighbours & place.members
        ]
        neighbours.sort(key=lambda other: other.start)
        for place.is_shared in True, False:
            place.start = 0
            for other in neighbours:
                if place.overlaps(other):
                    place.start = _measure([other])
            if place.end <= MOST_SHARED_BYTES:
                break


def _measure(places: Iterable[Place]) -> int:
    """Return the first aligned offset after all of some places."""
    return math.ceil(max((place.end for place in places), default=0) / _ALIGNMENT) * _ALIGNMENT
