"""What a loop computes at one position. A CPU's loops and a GPU's both use it."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence

from jaxpso._fused import nodes
from jaxpso._fused.emit.arrays import Arrays, Position
from jaxpso._fused.emit.llvm_text import Value, Variable
from jaxpso._fused.emit.operations import CASTS, OPERATIONS
from jaxpso._fused.nodes import Block, Node, StridedView
from jaxpso._fused.schedule import Timetable

# A sum of floats is begun anew after this many terms, since a long one gathers rounding errors.
_LONGEST_PARTIAL_SUM = 256


class Formulas:
    """Writes the bodies of loops."""

    def __init__(self, arrays: Arrays, schedule: Timetable) -> None:
        self._arrays, self._writer, self._schedule = arrays, arrays.writer, schedule

    def compute(
        self,
        group: Sequence[Node],
        position: Position,
        copies: Mapping[StridedView, StridedView] = {},
        first: Sequence[StridedView] = (),
    ) -> Callable[[StridedView], Value]:
        """Compute a group's nodes at one position, and return a function that reads views there.

        Args:
            group, position: what to compute, and where.
            copies: for some views, another with the same entries that is quicker to read.
            first: views to read before anything is written, since the group may overwrite them.
        """
        arrays = self._arrays
        known = {view: arrays.read(view, position) for view in first}

        def read(view: StridedView) -> Value:
            if view not in known:
                known[view] = arrays.read(copies.get(view, view), position)
            return known[view]

        for node in group:
            if isinstance(node, nodes.Write):
                arrays.write(node.target, position, read(node.operands[0]))
                continue
            if isinstance(node, nodes.Lookup):
                value = arrays.look_up(node.table, position, node.operands[0], read)
            else:
                value = self._apply(node, list(map(read, node.operands)))
            known[node.view()] = value
            if not node.shape:
                arrays.numbers[node] = value
            elif node in self._schedule.stored:
                arrays.write(node.view(), position, value)
        return read

    def _apply(self, node: Node, operands: list[Value]) -> Value:
        assert isinstance(node, nodes.Map)
        if node.operation in CASTS:
            return CASTS[node.operation](self._writer, operands[0], node.dtype)
        return OPERATIONS[node.operation](self._writer, *operands)

    def combine(self, combiner: str | Block, old: list[Value], new: list[Value]) -> list[Value]:
        """Return new totals. A block's nodes are scalars, each computed for all the lanes."""
        if isinstance(combiner, str):
            return [OPERATIONS[combiner](self._writer, *old, *new)]
        known = dict(zip((view.node for view in combiner.parameters), old + new, strict=True))

        def read(view: StridedView) -> Value:
            return known.get(view.node) or self._arrays.read(view, Position((), old[0].lanes))

        for group in self._schedule.groups[combiner]:
            for node in group:
                if node not in known:
                    known[node] = self._apply(node, list(map(read, node.operands)))
        return list(map(read, combiner.results))

    def add_term(
        self, group: Sequence[Node], node: nodes.Reduce, position: Position, totals: list[Variable]
    ) -> None:
        """Compute a reduction's operands at one position, and combine them with its totals."""
        read = self.compute(group, position)
        old, new = [each.load() for each in totals], list(map(read, node.operands))
        for each, value in zip(totals, self.combine(node.combiner, old, new), strict=True):
            each.store(value)

    @contextlib.contextmanager
    def add_in_parts(
        self, node: nodes.Reduce, totals: Sequence[Variable], length: int
    ) -> Iterator[Callable[[], None]]:
        """Move sums aside now and then, if they are long. Call what it gives after each term."""
        is_a_sum = node.combiner == "add" and node.dtype.kind == "f"
        if not is_a_sum or length <= 4 * _LONGEST_PARTIAL_SUM:
            yield lambda: None
            return
        writer, add = self._writer, OPERATIONS["add"]
        parts = [(part, part.load()) for part in totals]
        wholes = [writer.hold(zero) for _, zero in parts]
        terms = writer.variable("i32", "0")

        def count_a_term() -> None:
            count = writer.let(f"add i32 {writer.let(f'load i32, ptr {terms}')}, 1")
            writer.do(f"store i32 {count}, ptr {terms}")
            left = writer.let(f"urem i32 {count}, {_LONGEST_PARTIAL_SUM}")
            with writer.only_if(writer.let(f"icmp eq i32 {left}, 0")):
                for (part, zero), whole in zip(parts, wholes, strict=True):
                    whole.store(add(writer, whole.load(), part.load()))
                    part.store(zero)

        yield count_a_term
        for (part, _), whole in zip(parts, wholes, strict=True):
            part.store(add(writer, whole.load(), part.load()))


def round_down(count: int) -> int:
    """Return the largest power of two that is at most a count."""
    return 1 << (count.bit_length() - 1)
