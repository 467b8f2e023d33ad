"""Where each node is while the code runs, and the code that reads and writes views of it."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from jaxpso._fused import nodes
from jaxpso._fused.emit.llvm_text import BYTE, Value, Writer, in_memory, write_literal
from jaxpso._fused.emit.memory import ALIGNMENT, Buffer, Memory
from jaxpso._fused.nodes import Node, Shape, StridedView

_BYTES_TO_COPY_AT_ONCE = 64
_LEAST_ROWS_FOR_TWO_BODIES = 8


class Pointer(NamedTuple):
    """The address of an array.

    Attributes:
        text: its name; `None` if it is at the fixed offset of its one buffer.
        buffers: those in the scratch memory that it may be.
        offset: how many bytes beyond that name's address it is.
    """

    text: str | None
    buffers: frozenset[Buffer] = frozenset()
    offset: int = 0


class Position(NamedTuple):
    """Where a loop has come to: an index for each axis, and a number of lanes along the last.

    A loop that has flattened its axes has an index for only the last. One that counts the entries
    in row-major order gives that count as `flat` too, which serves for every dense view.
    """

    indices: Sequence[str] = ()
    lanes: int = 1
    flat: str | None = None


class Arrays:
    """The places of a program's nodes.

    Attributes:
        writer, memory: the program's.
        numbers: the register of each scalar node.
        pointers: the address of each other node that is in memory.
    """

    def __init__(self, writer: Writer, memory: Memory) -> None:
        self.writer, self.memory = writer, memory
        self.numbers: dict[Node, Value] = {}
        self.pointers: dict[Node, Pointer] = {}

    def allocate(self, node: Node) -> Pointer:
        """New memory for an array like this node."""
        buffer = self.memory.allocate(math.prod(node.shape) * node.dtype.itemsize)
        return Pointer(None, frozenset([buffer]))

    def provide(self, node: Node) -> None:
        """Give a node new memory, unless it has been promised some."""
        if node not in self.pointers:
            self.pointers[node] = self.allocate(node)

    def take(self, node: Node, address: str) -> None:
        """Let a node be what is at an address outside the shared part of the scratch memory."""
        if node.shape:
            self.pointers[node] = Pointer(address)
        else:
            self.numbers[node] = self.writer.load(address, node.dtype)

    def use(self, pointer: Pointer) -> str:
        """Return an address for the code of the present step."""
        self.memory.touch(pointer.buffers)
        if pointer.text is not None:
            return self.writer.advance(pointer.text, BYTE, pointer.offset)
        (buffer,) = pointer.buffers  # Its offset is filled in once all the buffers are known.
        return self.writer.let(f"getelementptr i8, ptr %scratch, i32 OFFSET{buffer.number}")

    def number(self, node: Node) -> Value:
        """Return the value of a scalar node."""
        if isinstance(node, nodes.Constant):
            return write_literal(node.value[()], node.dtype)
        return self.numbers[node]

    def pointer(self, node: Node) -> Pointer:
        """Return the place of a node that is an array."""
        if isinstance(node, nodes.Constant) and node not in self.pointers:
            name, data = self.writer.name("@constant"), node.value.tobytes() or b"\0"
            content = f'[{len(data)} x i8] c"\\{data.hex(chr(92))}", align {ALIGNMENT}'
            self.writer.declarations[name] = f"{name} = private constant {content}"
            self.pointers[node] = Pointer(name)
        return self.pointers[node]

    def address_of(self, node: Node) -> str:
        """Return the address of a node, for the code of the present step.

        A scalar is put in memory.
        """
        if node.shape:
            return self.use(self.pointer(node))
        address = self.use(self.allocate(node))
        self.writer.store(address, self.number(node))
        return address

    @contextlib.contextmanager
    def loop_over_tiles(self, shape: Shape, lanes: int, count: int) -> Iterator[list[Position]]:
        """Write loops over a shape, whose body handles up to `count` vectors at a time.

        Where an axis does not divide evenly, the last tile overlaps the one before. So one body
        serves, but it must be harmless to repeat.
        """
        if not shape:
            yield [Position()]
            return
        # The vectors of a tile lie in adjacent rows if there are such, or else side by side.
        axis = max(len(shape) - 1 - (lanes > 1), 0)
        sizes = [*[1] * (len(shape) - 1), lanes]
        step = sizes[axis]
        tiles = math.ceil(shape[axis] / (count * step))
        sizes[axis] = min(math.ceil(shape[axis] / (tiles * step)) * step, shape[axis])
        starts = [min(start, sizes[axis] - step) for start in range(0, sizes[axis], step)]
        with contextlib.ExitStack() as loops:
            pairs = zip(shape, sizes, strict=True)
            index = [loops.enter_context(self.writer.count(*pair)) for pair in pairs]
            places = [self.writer.add(index[axis], start) for start in starts]
            yield [Position([*index[:axis], at, *index[axis + 1 :]], lanes) for at in places]

    def cover(self, shape: Shape, lanes: int) -> Iterator[Position]:
        """Write loops over a shape. The caller writes a body for each position that this gives.

        Some entries may be visited twice, so it must be harmless to repeat that.
        """
        rest = shape[-1] % lanes if shape else 0
        # Only for many rows does it pay to have a second body, for a narrow vector at their ends.
        if 0 < rest <= lanes // 2 and math.prod(shape[:-1]) >= _LEAST_ROWS_FOR_TWO_BODIES:
            yield from self.cover_once(shape, lanes)
        else:
            with self.loop_over_tiles(shape, lanes, 1) as tile:
                yield from tile

    def cover_once(self, shape: Shape, lanes: int) -> Iterator[Position]:
        """Write loops that visit each entry just once. The caller writes a body for each position.

        There are two if the last axis is no multiple of the lanes: whole vectors, and the rest.
        """
        if not shape:
            yield Position()
            return
        with contextlib.ExitStack() as loops:
            outer = [loops.enter_context(self.writer.count(length)) for length in shape[:-1]]
            rest = shape[-1] % lanes
            if whole := shape[-1] - rest:
                with self.writer.count(whole, lanes) as inner:
                    yield Position([*outer, inner], lanes)
            if rest:
                yield Position([*outer, str(whole)], rest)

    def address(self, view: StridedView, position: Position) -> str:
        """Return the address of one of a view's entries."""
        writer, address = self.writer, self.use(self.pointer(view.node))
        terms = [(self.number(node).text, stride) for node, stride in view.shifts]
        is_flat = position.flat and view.strides == nodes.make_dense_strides(view.shape)
        index = [str(position.flat)] if is_flat else position.indices
        terms += zip(index, view.strides[len(view.strides) - len(index) :], strict=True)
        offset = view.offset + sum(int(at) * stride for at, stride in terms if at.isdigit())
        for place, stride in terms:
            if stride and not place.isdigit():
                entries = place if stride == 1 else writer.let(f"mul nsw i32 {place}, {stride}")
                address = writer.advance(address, view.dtype, entries)
        return writer.advance(address, view.dtype, offset)

    def _find_lanes(self, view: StridedView, first: str, lanes: int) -> list[str]:
        """Return the address of each lane, given that of the first."""
        stride = view.strides[-1] if lanes > 1 else 0
        return [self.writer.advance(first, view.dtype, lane * stride) for lane in range(lanes)]

    def _load(self, view: StridedView, first: str, lanes: int) -> Value:
        writer = self.writer
        if lanes == 1 or view.strides[-1] == 1:
            return writer.load(first, view.dtype, lanes)
        if view.strides[-1] == 0:
            return writer.repeat(writer.load(first, view.dtype), lanes)
        return writer.gather(self._find_lanes(view, first, lanes), view.dtype)

    def read(self, view: StridedView, position: Position) -> Value:
        """Return a view's entries at a position."""
        if not view.node.shape:
            return self.writer.repeat(self.number(view.node), position.lanes)
        return self._load(view, self.address(view, position), position.lanes)

    def look_up(
        self,
        table: StridedView,
        position: Position,
        offsets: StridedView,
        read: Callable[[StridedView], Value],
    ) -> Value:
        """Give a table's entries at a position, each moved on by its offset, which `read` gives."""
        writer, start = self.writer, self.address(table, position)
        if position.lanes > 1 and not offsets.strides[-1]:  # All the lanes have one offset.
            offset = self.read(offsets, Position(position.indices))
            return self._load(
                table, writer.advance(start, table.dtype, offset.text), position.lanes
            )
        lanes = self._find_lanes(table, start, position.lanes)
        pairs = zip(lanes, writer.split(read(offsets)), strict=True)
        return writer.gather(
            [writer.advance(a, table.dtype, by.text) for a, by in pairs], table.dtype
        )

    def write(self, view: StridedView, position: Position, value: Value) -> None:
        """Set a view's entries at a position, from a vector that lies along its last axis.

        If those entries are not adjacent, each lane is stored alone, with a byte for a boolean.
        """
        writer, first = self.writer, self.address(view, position)
        if position.lanes == 1 or view.strides[-1] == 1:
            writer.store(first, value)
            return
        numbers = writer.split(writer.widen(value))
        for pair in zip(self._find_lanes(view, first, position.lanes), numbers, strict=True):
            writer.store(*pair)

    def copy(self, node: Node, target: str) -> None:
        """Copy the whole of a node to an address."""
        writer, size, dtype = self.writer, math.prod(node.shape), in_memory(node.dtype)
        if not node.shape:
            writer.store(target, self.number(node))
        elif size:
            source = self.address_of(node)
            most = _BYTES_TO_COPY_AT_ONCE // dtype.itemsize
            for (place,), lanes, _ in self.cover((size,), size if size < 2 * most else most):
                value = writer.load(writer.advance(source, dtype, place), dtype, lanes)
                writer.store(writer.advance(target, dtype, place), value)
