"""The kinds of node in a graph, and the views through which nodes read each other."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]
Type = tuple[Shape, np.dtype]
BOOLEAN, INDEX = np.dtype(bool), np.dtype(np.int32)

_numbers = itertools.count()


class Unsupported(NotImplementedError):
    """The compiler has no rule for something in a program, which XLA must then run."""


@functools.cache
def make_dense_strides(shape: Shape) -> Shape:
    """Return the strides of an array in row-major order, counted in entries."""
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def find_long_axes(shape: Sequence[int]) -> list[int]:
    """Return the axes whose length is not one."""
    return [axis for axis, length in enumerate(shape) if length != 1]


def squeeze(shape: Sequence[int]) -> Shape:
    """Return the shape without its axes of length one."""
    return tuple(length for length in shape if length != 1)


class StridedView(NamedTuple):
    """An array that is read from a node by strides, as in NumPy. Making one costs nothing.

    Attributes:
        node: whose entries it reads.
        shape, strides, offset: the last two are counted in entries.
        shifts: pairs of a scalar node and a stride, whose products are added to the offset.
    """

    node: "Node"
    shape: Shape
    strides: Shape
    offset: int = 0
    shifts: tuple[tuple["Node", int], ...] = ()

    @property
    def dtype(self) -> np.dtype:
        """The type of its entries."""
        return self.node.dtype

    @property
    def size(self) -> int:
        """The number of its entries."""
        return math.prod(self.shape)

    @property
    def number(self) -> Any:
        """The value of all its entries, if they are one constant; else `None`."""
        node = self.node
        return node.value[()] if isinstance(node, Constant) and not node.shape else None

    @property
    def is_whole(self) -> bool:
        """Whether it has all of its node's entries, in their order."""
        is_in_order = self.take_axes(find_long_axes(self.shape)) == self.node.view(
            squeeze(self.shape)
        )
        return is_in_order and self.size == math.prod(self.node.shape)

    def take_axes(self, axes: Sequence[int | None]) -> "StridedView":
        """Return the view with these axes in this order. `None` is a new axis of length one.

        Of an axis that is left out, it has the first entry.
        """
        shape = tuple(1 if axis is None else self.shape[axis] for axis in axes)
        strides = tuple(0 if axis is None else self.strides[axis] for axis in axes)
        return StridedView(self.node, shape, strides, self.offset, self.shifts)

    def put_axes(self, places: Sequence[int], rank: int) -> "StridedView":
        """Return the view with its axes at these places among `rank` axes.

        The others have length one.
        """
        return self.take_axes([places.index(at) if at in places else None for at in range(rank)])

    def broadcast(self, shape: Sequence[int]) -> "StridedView":
        """Return the view broadcast to a shape.

        Each of its axes of length one gets a stride of 0.
        """
        pairs = zip(self.shape, self.strides, strict=True)
        own = [stride if length > 1 else 0 for length, stride in pairs]
        strides = (0,) * (len(shape) - len(own)) + tuple(own)
        return StridedView(self.node, tuple(shape), strides, self.offset, self.shifts)

    def slice(
        self, starts: Sequence[int], shape: Sequence[int], steps: Sequence[int] | None = None
    ) -> "StridedView":
        """Return the part of this shape that begins at `starts`."""
        offset = sum(start * stride for start, stride in zip(starts, self.strides, strict=True))
        pairs = zip(self.strides, steps or [1] * len(shape), strict=True)
        strides = tuple(int(stride * step) for stride, step in pairs)
        return StridedView(self.node, tuple(shape), strides, self.offset + int(offset), self.shifts)


@dataclasses.dataclass(eq=False)
class Block:
    """Straight-line code: a whole program, a branch, a loop's test or body, or a combiner.

    Attributes:
        parent: the block around it. A loop's body lies inside its test.
        repeats: whether it is a loop's test, so that work which does not change can leave it.
        parameters, results: what it is given, and what it gives.
        owner: the node that runs it.
        known: the pure nodes in it by their descriptions, so that each is made only once.
    """

    parent: "Block | None" = None
    repeats: bool = False
    parameters: list[StridedView] = dataclasses.field(default_factory=list)
    results: list[StridedView] = dataclasses.field(default_factory=list)
    owner: "Node | None" = None
    known: dict[Any, "Node"] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def path(self) -> "list[Block]":
        """The blocks from the whole program down to this one."""
        return [*(self.parent.path if self.parent else []), self]


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """A dense array with no axis of length one; or with the shape `()`, a number in a register.

    Attributes:
        block: where it is computed.
        shape, dtype: its own, or for a node that only acts, those of the entries that it visits.
        operands: views in its own shape, which it reads entry for entry.
        after: other nodes that it needs.
        number: it is greater than that of every node which it needs.
    """

    block: Block
    shape: Shape
    dtype: np.dtype
    _: dataclasses.KW_ONLY
    operands: tuple[StridedView, ...] = ()
    after: "tuple[Node, ...]" = ()
    number: int = dataclasses.field(default_factory=lambda: next(_numbers))

    def view(self, shape: Sequence[int] | None = None) -> StridedView:
        """Return all its entries in order, in its own shape or in another of the same size."""
        shape = self.shape if shape is None else tuple(shape)
        return StridedView(self, shape, make_dense_strides(shape))

    def views(self) -> tuple[StridedView, ...]:
        """Return those that its loop goes through."""
        return self.operands

    def needs(self) -> "Iterator[tuple[Node, bool]]":
        """Return each node that it needs, and whether it reads that whole, entry for entry."""
        for view in self.operands:
            yield view.node, view == view.node.view()
            yield from ((scalar, False) for scalar, _ in view.shifts)
        yield from ((node, False) for node in self.after)


def list_nodes(views: Sequence[StridedView]) -> list[Node]:
    """Return the node that each view reads."""
    return [view.node for view in views]


def needs_of(views: Sequence[StridedView]) -> tuple[Node, ...]:
    """Return the nodes on which some views depend."""
    return tuple(node for view in views for node in (view.node, *(each for each, _ in view.shifts)))


@dataclasses.dataclass(eq=False, repr=False)
class Constant(Node):
    """Numbers that are part of the program."""

    value: np.ndarray


class Parameter(Node):
    """An input of the program or of a block. Whatever runs that says where it is."""


@dataclasses.dataclass(eq=False, repr=False)
class Output(Node):
    """One of the outputs of the node that it comes `after`.

    Attributes:
        sources: for a branch, the node that it is in each case. Only these need be computed.
    """

    sources: tuple[Node, ...] = ()


@dataclasses.dataclass(eq=False, repr=False)
class Map(Node):
    """An elementwise operation, by its name in `operations.OPERATIONS`."""

    operation: str


@dataclasses.dataclass(eq=False, repr=False)
class Lookup(Node):
    """The entries of a `table`, each read further on in its memory by its one operand."""

    table: StridedView

    def views(self) -> tuple[StridedView, ...]:
        return *self.operands, self.table


@dataclasses.dataclass(eq=False, repr=False)
class Storage(Node):
    """Memory that is yet to be written.

    Attributes:
        reused: an array whose memory and entries it takes over, if any.
        readers: the nodes that must first be done with that array.
    """

    reused: Node | None = None
    readers: tuple[Node, ...] = ()


@dataclasses.dataclass(eq=False, repr=False)
class Write(Node):
    """A copy of its operand into a view of some memory."""

    target: StridedView

    def views(self) -> tuple[StridedView, ...]:
        return *self.operands, self.target


@dataclasses.dataclass(eq=False, repr=False)
class Scatter(Node):
    """A write of one entry after another.

    Its operands are the updates; how much further on in memory each goes; and whether it is made.

    Attributes:
        target: where the updates would go with no offsets.
        combiner: makes the new entry from the old one and the update; `None` to take the update.
        may_overlap: whether two windows may have an entry in common, and yet be different.
    """

    target: StridedView
    combiner: Block | None
    may_overlap: bool


@dataclasses.dataclass(eq=False, repr=False)
class Written(Node):
    """Some memory, once the writes that it comes `after` are done."""

    memory: Node


@dataclasses.dataclass(eq=False, repr=False)
class Reduce(Node):
    """A reduction of its operands over some axes.

    Attributes:
        combiner: the name of an operation, or a block that takes the totals and then the entries.
        is_reduced: for each axis, whether it is one of those.
        initial: each total's first value.
        outcomes: the totals.
    """

    combiner: str | Block
    is_reduced: tuple[bool, ...]
    initial: tuple[Node, ...]
    outcomes: list[Node] = dataclasses.field(default_factory=list)

    @property
    def reduced_shape(self) -> Shape:
        """The lengths of the axes that are reduced."""
        return tuple(itertools.compress(self.shape, self.is_reduced))

    def join_indices(self, kept: Sequence[str], reduced: Sequence[str]) -> list[str]:
        """Return an index for each axis, from those for the kept axes and those for the others."""
        indices = iter(kept), iter(reduced)
        return [next(indices[is_so]) for is_so in self.is_reduced]


@dataclasses.dataclass(eq=False, repr=False)
class Branch(Node):
    """One of some blocks, by a scalar `index` that is in range."""

    index: Node
    cases: list[Block]
    outcomes: list[Output] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False, repr=False)
class While(Node):
    """A `while` loop. Each array that it carries has two buffers, which take turns.

    Attributes:
        first: the carried values before it begins.
        test: its parameters are the carried values, and its one result says whether to go on.
        body: its parameters are the spare buffers. Each result is the next value, or else a `Write`
            of that into its spare.
        outcomes: the carried values once it has ended.
    """

    first: list[StridedView]
    test: Block
    body: Block
    outcomes: list[Node] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False, repr=False)
class Call(Node):
    """A call on the nodes that it comes `after`.

    Attributes:
        function: a link; a `PythonFunction`; or the address of a routine in Fortran's style, which
            takes the address of each argument and may overwrite any. Its outcomes are then copies
            of all its arguments, as it has left them.
    """

    function: Any
    outcomes: list[Node] = dataclasses.field(default_factory=list)
