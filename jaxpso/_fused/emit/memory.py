"""The scratch memory of a program. Arrays that are never needed at one time share their bytes."""

import dataclasses
from collections.abc import Iterable

ALIGNMENT = 64


@dataclasses.dataclass(eq=False)
class Buffer:
    """The memory of one array.

    Attributes:
        number: its place among the program's buffers.
        size: in bytes.
        first, last: the steps of the program at which it is first and last needed.
        start: its offset in the scratch memory, once that is known.
    """

    number: int
    size: int
    first: int
    last: int
    start: int = 0

    @property
    def end(self) -> int:
        """The first aligned offset after it."""
        return -(-(self.start + self.size) // ALIGNMENT) * ALIGNMENT


class Memory:
    """The buffers of a program, as its code is written step by step."""

    def __init__(self) -> None:
        self.buffers: list[Buffer] = []
        self.step = 0
        self._loops: list[range] = []

    def allocate(self, size: int) -> Buffer:
        """Return a buffer that is needed from the present step on."""
        self.buffers.append(Buffer(len(self.buffers), size, self.step, self.step))
        return self.buffers[-1]

    def touch(self, buffers: Iterable[Buffer]) -> None:
        """Note that these are needed at the present step."""
        for buffer in buffers:
            buffer.last = self.step

    def end_loop(self, first_step: int) -> None:
        """Note that the steps from this one to the present are repeated."""
        self._loops.append(range(first_step, self.step + 1))

    def share(self) -> int:
        """Give each buffer the lowest offset that is free while it is needed; return the bytes."""
        in_use: list[Buffer] = []
        for buffer in self.buffers:
            # What a loop needs from before it, it needs again in its next iteration.
            for loop in self._loops:
                if buffer.first < loop.start <= buffer.last:
                    buffer.last = max(buffer.last, loop[-1])
            in_use = [other for other in in_use if other.last >= buffer.first]
            for other in sorted(in_use, key=lambda other: other.start):
                if buffer.end > other.start:
                    buffer.start = max(buffer.start, other.end)
            in_use.append(buffer)
        return max((buffer.end for buffer in self.buffers), default=0)

    def keep_apart(self) -> int:
        """Give each buffer bytes of its own, with a gap on both sides; return the bytes."""
        end = ALIGNMENT
        for buffer in self.buffers:
            buffer.start = end
            end = buffer.end + ALIGNMENT
        return end
