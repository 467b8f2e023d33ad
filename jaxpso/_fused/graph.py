"""Building a graph. Repeated work is shared, and work that a loop does not change leaves it."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxpso._fused import nodes
from jaxpso._fused.nodes import INDEX, Block, Node, Shape, StridedView, find_long_axes, squeeze
from jaxpso._fused.simplify import simplify

_LEAST_READS_TO_COPY = 3

Piece = tuple[StridedView, Callable[[StridedView], StridedView]]
"""Some entries, and a function that gives their place in a view of a larger array."""


class Graph:
    """The nodes of one program, as they are being made.

    Args:
        saves_memory: whether arrays of whole numbers are made again in each iteration of a loop,
            even if it does not change them. They are mostly counters, which cost little to make.

    Attributes:
        root: the block of the whole program.
        block: that in which new nodes are made.
        copies: the writes that copy a whole array, only so that it can then be updated.
        links, foreign: the functions that it calls, as in `emit.function.Code`.
        pieces: for each concatenation, its pieces and where they begin.
    """

    def __init__(self, saves_memory: bool = False) -> None:
        self._saves_memory = saves_memory
        self.root = self.block = Block()
        self.copies: list[nodes.Write] = []
        self.links: dict[Any, None] = {}
        self.foreign: list[Any] = []
        self.pieces: dict[StridedView, list[tuple[list[int], StridedView]]] = {}
        self._constants: dict[Any, Node] = {}

    @contextlib.contextmanager
    def inside(self, block: Block) -> Iterator[Block]:
        """Make nodes in another block for a while."""
        outer, self.block = self.block, block
        yield block
        self.block = outer

    def constant(self, value: Any, dtype: Any = None) -> StridedView:
        """Return an array that is part of the program."""
        array = np.asarray(value, dtype)
        shape = squeeze(array.shape)
        key = array.tobytes(), array.dtype, shape
        if key not in self._constants:
            self._constants[key] = nodes.Constant(
                self.root, shape, array.dtype, array.reshape(shape)
            )
        return self._constants[key].view(array.shape)

    def parameter(self, shape: Shape, dtype: np.dtype) -> StridedView:
        """Return a new input of the present block."""
        view = nodes.Parameter(self.block, squeeze(shape), dtype).view(shape)
        self.block.parameters.append(view)
        return view

    def map(
        self, operation: str, *operands: StridedView, dtype: np.dtype | None = None
    ) -> StridedView:
        """Return an elementwise operation.

        Unless a `dtype` is given, it has that of its last operand.

        It is computed only along the axes on which some operand varies, and in the order of their
        memory. So the result may be a transposed or a broadcast view.
        """
        dtype = operands[-1].dtype if dtype is None else dtype
        shape = np.broadcast_shapes(*(view.shape for view in operands))
        if not math.prod(shape):
            return self.constant(np.zeros(shape, dtype))
        if simpler := simplify(self.constant, operation, operands, dtype):
            return simpler.broadcast(shape)
        views = [view.broadcast(shape) for view in operands]
        weights = [sum(abs(view.strides[axis]) for view in views) for axis in range(len(shape))]
        axes = sorted(np.flatnonzero(weights).tolist(), key=lambda axis: -weights[axis])
        node = self._map_along(operation, views, axes, dtype)
        return node.view().put_axes(axes, len(shape)).broadcast(shape)

    def _map_along(
        self, operation: str, views: Sequence[StridedView], axes: list[int], dtype: np.dtype
    ) -> Node:
        operands = [view.take_axes(axes) for view in views]
        if operation != "copy":
            home = self._find_home(nodes.needs_of(operands))
            operands = [self._prepare(view, home) for view in operands]
        key = operation, tuple(operands), dtype
        stays = self._saves_memory and bool(axes) and dtype.kind != "f"
        return self._share(
            key,
            nodes.needs_of(operands),
            lambda block: nodes.Map(block, operands[0].shape, dtype, operation, operands=key[1]),
            stays,
        )

    def _prepare(self, view: StridedView, home: Block) -> StridedView:
        """Return an operand of a node in this block, in the form that is quickest to read."""
        if not view.shape:
            return view
        if not any(view.strides):  # It is read once, and not in every iteration.
            return self.scalar(view).view().broadcast(view.shape)
        if view.strides[-1] in (0, 1):
            return view
        # Entries that lie apart are gathered one by one. So if they are read again and again, along
        # a broadcast axis or in a loop, they are first put side by side.
        own = view.slice([0] * len(view.shape), np.where(view.strides, view.shape, 1).tolist())
        is_outside_a_loop = self._find_home(nodes.needs_of([view])) is not home
        if is_outside_a_loop or view.size >= _LEAST_READS_TO_COPY * own.size:
            return self.dense(own).broadcast(view.shape)
        return view

    def _find_home(self, needs: Sequence[Node]) -> Block:
        """Return the block for a pure node: outside every loop that it does not depend on."""
        depth = max(len(node.block.path) for node in needs)
        loops = (block for block in self.block.path[depth:] if block.repeats)
        return next((loop.parent for loop in loops if loop.parent), self.block)

    def _share(
        self, key: Any, needs: Sequence[Node], make: Callable[[Block], Node], stays: bool = False
    ) -> Node:
        """Return the pure node with this description, which is made unless it is there already.

        One that `stays` does not leave any loop.
        """
        for block in self.block.path:
            if key in block.known:
                return block.known[key]
        home = self.block if stays else self._find_home(needs)
        home.known[key] = make(home)
        return home.known[key]

    def scalar(self, view: StridedView) -> Node:
        """Return a view's first entry, in a register."""
        if not view.node.shape:
            return view.node
        if isinstance(view.node, nodes.Constant) and not view.shifts:
            return self.constant(view.node.value.flat[view.offset]).node
        return self._map_along("copy", [view], [], view.dtype)

    def dense(self, view: StridedView) -> StridedView:
        """Return the same entries as the whole of one node, in row-major order."""
        if not view.size:
            return self.constant(np.zeros(view.shape, view.dtype))
        if view.size == 1:
            return self.scalar(view).view(view.shape)
        if view.is_whole:
            return view.node.view(view.shape)
        return self._map_along("copy", [view], find_long_axes(view.shape), view.dtype).view(
            view.shape
        )

    def convert(self, view: StridedView, dtype: Any) -> StridedView:
        """Return the entries in another type."""
        return view if view.dtype == dtype else self.map("convert", view, dtype=np.dtype(dtype))

    def clamp(self, view: StridedView, most: int) -> StridedView:
        """Whole numbers, brought within 0 to `most`, as indices."""
        limit = self.constant(min(most, np.iinfo(view.dtype).max), view.dtype)
        above_zero = self.map("max", self.constant(0, view.dtype), view)
        return self.convert(self.map("min", limit, above_zero), INDEX)

    def look_up(self, table: StridedView, offsets: StridedView) -> StridedView:
        """Return a table's entries, each read further on in its memory by its offset, and
        within it.
        """
        shape = table.shape
        table, offsets = table.broadcast(shape), offsets.broadcast(shape)
        if not table.node.shape:
            return table
        if not any(offsets.strides):
            return table._replace(shifts=(*table.shifts, (self.scalar(offsets), 1)))
        axes = [axis for axis in range(len(shape)) if table.strides[axis] or offsets.strides[axis]]
        table, offsets = table.take_axes(axes), offsets.take_axes(axes)
        after = nodes.needs_of([table])
        found = self._share(
            ("look up", table, offsets),
            (*after, *nodes.needs_of([offsets])),
            lambda block: nodes.Lookup(
                block, table.shape, table.dtype, table, operands=(offsets,), after=after
            ),
        )
        return found.view().put_axes(axes, len(shape)).broadcast(shape)

    def write(
        self, target: StridedView, source: StridedView, after: Sequence[Node] = ()
    ) -> nodes.Write:
        """Return a copy of some entries into a view of memory of the same shape."""
        axes = sorted(find_long_axes(source.shape), key=lambda axis: -abs(target.strides[axis]))
        source, target = source.take_axes(axes), target.take_axes(axes)
        after = (*after, *nodes.needs_of([target]))
        return nodes.Write(
            self.block, source.shape, source.dtype, target, operands=(source,), after=after
        )

    def write_into(self, memory: Node, writes: Sequence[Node]) -> Node:
        """Return some memory, once these writes are done."""
        return nodes.Written(
            self.block, memory.shape, memory.dtype, memory, after=(memory, *writes)
        )

    def copy_for_updating(
        self, array: StridedView, updates: StridedView
    ) -> tuple[StridedView, StridedView, Node]:
        """Memory like an array, the updates that are to go there, and a write that fills it first.

        If the array is not needed afterwards, the write is later dropped: see `in_place.py`.
        """
        if updates.node is array.node:
            axes = find_long_axes(updates.shape)
            updates = self._map_along("copy", [updates], axes, updates.dtype).view(updates.shape)
        is_whole = array.size > 1 and array.is_whole
        shape = array.node.shape if is_whole else (array.size,)
        memory = nodes.Storage(self.block, shape, array.dtype).view(array.shape)
        if not is_whole:
            return memory, updates, self.write(memory, array)
        self.copies.append(self.write(memory.node.view(), array.node.view()))
        return memory, updates, self.copies[-1]

    def assemble(self, shape: Shape, pieces: Sequence[Piece], overlap: bool = False) -> StridedView:
        """Return an array that some pieces fill.

        If they may `overlap`, each is written after the last.
        """
        pieces = [piece for piece in pieces if piece[0].size]
        last = pieces[-1][0]
        if last.shape == shape:
            return last
        memory = nodes.Storage(self.block, squeeze(shape), last.dtype)
        writes: list[Node] = []
        for source, place in pieces:
            writes.append(self.write(place(memory.view(shape)), source, writes[-1:] * overlap))
        return self.write_into(memory, writes).view(shape)

    def reduce(
        self,
        combiner: str | Block,
        operands: Sequence[StridedView],
        initial: Sequence[StridedView],
        axes: Sequence[int],
    ) -> list[StridedView]:
        """Return the totals of some arrays of one shape over these axes."""
        shape = operands[0].shape
        others = [axis for axis in range(len(shape)) if axis not in axes]
        if not math.prod(shape):
            return [value.broadcast([shape[axis] for axis in others]) for value in initial]
        if isinstance(combiner, str) and all(shape[axis] == 1 for axis in axes):
            return [operands[0].take_axes(others)]
        # The innermost loop goes along memory. An axis that is only broadcast is the outermost.
        strides = operands[0].strides
        order = sorted(find_long_axes(shape), key=lambda axis: -(abs(strides[axis]) or math.inf))
        kept = [axis for axis in order if axis not in axes]
        starts = tuple(map(self.scalar, initial))
        inner = () if isinstance(combiner, str) else nodes.needs_of(combiner.results)
        node = nodes.Reduce(
            self.block,
            tuple(shape[axis] for axis in order),
            operands[0].dtype,
            combiner,
            tuple(axis in axes for axis in order),
            starts,
            operands=tuple(view.take_axes(order) for view in operands),
            after=(*starts, *inner),
        )
        if isinstance(combiner, Block):
            combiner.owner = node
        own_shape = tuple(shape[axis] for axis in kept)
        for view in operands:
            node.outcomes.append(nodes.Output(self.block, own_shape, view.dtype, after=(node,)))
        places = [others.index(axis) for axis in kept]
        return [outcome.view().put_axes(places, len(others)) for outcome in node.outcomes]
