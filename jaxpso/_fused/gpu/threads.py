"""The threads of a block: how they share out a loop, pass numbers, and wait for each other."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from jaxpso._fused.emit.arrays import Position
from jaxpso._fused.emit.llvm_text import Value, Writer, name_type
from jaxpso._fused.emit.operations import convert
from jaxpso._fused.nodes import Shape

WARP = 32
"""The threads that can pass numbers to each other without memory."""

_WORD = np.dtype(np.uint32)
DECLARATIONS = """declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare void @llvm.nvvm.barrier0()
declare i32 @llvm.nvvm.shfl.sync.bfly.i32(i32, i32, i32, i32)
declare i32 @llvm.nvvm.shfl.sync.idx.i32(i32, i32, i32, i32)"""


class Threads:
    """Writes code for the threads of one block.

    Attributes:
        count: how many there are, which is a power of two.
        warp: how many of them make a warp.
    """

    def __init__(self, writer: Writer, count: int) -> None:
        self._writer, self.count, self.warp = writer, count, min(count, WARP)
        self._number = writer.let("call i32 @llvm.nvvm.read.ptx.sreg.tid.x()")

    def read_number(self) -> str:
        """Return each thread's number, in a form that hides from LLVM that it is always the same.

        Otherwise the indices of every loop would be computed once, and hold registers throughout.
        """
        return self._writer.let(f'call i32 asm sideeffect "", "=r,0"(i32 {self._number})')

    def wait(self) -> None:
        """Wait until every thread is here, and can see what the others have written."""
        self._writer.do("call void @llvm.nvvm.barrier0()")

    @contextlib.contextmanager
    def share_out(self, size: int) -> Iterator[str]:
        """Write a loop's body, given an index below `size`. The threads take these in turn."""
        own = self.read_number()
        if size > self.count:
            with self._writer.step_from(own, size, self.count) as index:
                yield index
        elif size == self.count:
            yield own
        else:
            with self._writer.only_if(self._writer.let(f"icmp ult i32 {own}, {size}")):
                yield own if size > 1 else "0"

    def locate(self, flat: str, shape: Shape) -> Position:
        """Return the position of an entry, given its place in row-major order."""
        indices, let = [], self._writer.let
        for axis, length in enumerate(shape):
            index = let(f"udiv i32 {flat}, {max(math.prod(shape[axis + 1 :]), 1)}")
            indices.append(let(f"urem i32 {index}, {max(length, 1)}") if axis else index)
        return Position(indices, flat=flat if shape else None)

    def exchange(self, value: Value, bit: int) -> Value:
        """Return the value in the thread whose number differs in one bit. A whole warp must ask."""
        return self._shuffle("bfly", value, bit)

    def broadcast(self, value: Value) -> Value:
        """Return the value in the warp's first thread. A whole warp must ask."""
        return self._shuffle("idx", value, 0)

    def _shuffle(self, mode: str, value: Value, lane: int) -> Value:
        """Pass a number as one or two words of 32 bits."""
        writer, size = self._writer, value.dtype.itemsize
        if size < _WORD.itemsize:
            word = self._shuffle(mode, convert(writer, value, _WORD), lane)
            return convert(writer, word, value.dtype)
        count = size // _WORD.itemsize
        words = Value(writer.let(f"bitcast {value} to {name_type(_WORD, count)}"), _WORD, count)
        function = f"@llvm.nvvm.shfl.sync.{mode}.i32"
        passed = [
            writer.compute(f"call i32 {function}(i32 -1, {word}, i32 {lane}, i32 31)", word)
            for word in writer.split(words)
        ]
        return writer.compute(f"bitcast {writer.join(passed)} to {value.type}", value)
