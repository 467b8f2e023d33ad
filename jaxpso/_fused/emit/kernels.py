"""A CPU's loops over entries: those of elementwise groups, of reductions, and of scatters."""

import math
from collections.abc import Sequence

from jaxpso._fused import nodes
from jaxpso._fused.emit.arrays import Arrays, Position
from jaxpso._fused.emit.formulas import Formulas, round_down
from jaxpso._fused.emit.llvm_text import Value
from jaxpso._fused.nodes import Node, Shape, StridedView, make_dense_strides
from jaxpso._fused.schedule import Timetable

# The entries in a usual vector. LLVM splits one that is wider than the processor's registers.
_LANES = 8
# A reduction works on this many totals at once, so that none waits for the sum before it, and they
# share their loads. That pays for its longer code only if it has few nodes and many entries.
_TOTALS_AT_ONCE, _MOST_NODES_TO_REPEAT, _LEAST_ENTRIES_TO_REPEAT = 4, 8, 500
_LEAST_NODES_OF_A_LONG_GROUP = 100
# About so many operations of a loop's body wait, each for the one before.
_LENGTH_OF_A_CHAIN = 30
# Copying an operand costs about as much as this many nodes.
_NODES_FOR_A_COPY = 4


class Kernels:
    """Writes the loops over entries."""

    def __init__(self, arrays: Arrays, schedule: Timetable, register_bytes: int) -> None:
        self._arrays, self._writer, self._schedule = arrays, arrays.writer, schedule
        self._formulas = Formulas(arrays, schedule)
        self._most_lanes = max(register_bytes // 4, _LANES)

    def write_elementwise(self, group: list[Node]) -> None:
        """The loop for some nodes of one shape, or several if the group is long."""
        if len(group[0].shape) > 1 and len(group) >= _LEAST_NODES_OF_A_LONG_GROUP:
            group = self._write_lookups_first(group)
        for part in self._cut_long_chains(group):
            self._write_one_loop(part)

    def _cut_long_chains(self, group: list[Node]) -> list[list[Node]]:
        """Parts of a group, in order. A processor overlaps iterations only if they are short."""
        if math.prod(group[0].shape) <= self._most_lanes:
            return [group]
        heights = dict.fromkeys(group, 0)
        edges = [(v.node, user) for user in group for v in user.operands if v.node in heights]
        for operand, user in reversed(edges):
            heights[operand] = max(heights[operand], heights[user] + 1)
        longest = max(heights.values()) + 1
        count = max(round(longest / _LENGTH_OF_A_CHAIN), 1)
        parts = {node: height * count // longest for node, height in heights.items()}
        self._schedule.stored.update(node for node, user in edges if parts[node] != parts[user])
        return [[node for node in group if parts[node] == part] for part in reversed(range(count))]

    def _write_one_loop(self, group: list[Node]) -> None:
        arrays, shape = self._arrays, group[0].shape
        for node in group:
            if shape and node in self._schedule.stored and not isinstance(node, nodes.Write):
                arrays.provide(node)
        # If every view is dense or one number, a single loop serves, and wastes fewer lanes.
        views = {view: None for node in group for view in node.views()}
        strided = [v for v in views if v.strides != make_dense_strides(shape) and any(v.strides)]
        copies = {}
        if strided and self._pays_to_copy(group, strided):
            copies, strided = {view: self._copy_densely(view) for view in strided}, []
        if shape and not strided:
            shape = (math.prod(shape),)
        for position in arrays.cover(shape, self._choose_lanes(group, shape)):
            self._formulas.compute(group, position, copies)

    def _write_lookups_first(self, group: list[Node]) -> list[Node]:
        """Give lookups loops of their own, so that the rest's can be flat. Returns that rest."""
        lookups = [n for n in group if isinstance(n, nodes.Lookup)]
        lookups = [node for node in lookups if node.operands[0].node not in group]
        for node in lookups:
            self._schedule.stored.add(node)
            self._write_one_loop([node])
        return [node for node in group if node not in lookups]

    def _pays_to_copy(self, group: list[Node], strided: list[StridedView]) -> bool:
        """Whether a group wastes more in its short rows than it would take to make views dense."""
        shape, lanes = group[0].shape, self._most_lanes
        in_rows = math.prod(shape[:-1]) * math.ceil(shape[-1] / lanes)
        saved = len(group) * (in_rows - math.ceil(math.prod(shape) / lanes))
        are_read = all(any(view in node.operands for node in group) for view in strided)
        are_read &= not any(isinstance(node, nodes.Lookup) for node in group)
        return are_read and saved > _NODES_FOR_A_COPY * in_rows * len(strided)

    def _copy_densely(self, view: StridedView) -> StridedView:
        arrays, copy = self._arrays, nodes.Storage(view.node.block, view.shape, view.dtype)
        arrays.pointers[copy] = arrays.allocate(copy)
        for position in arrays.cover(view.shape, min(view.shape[-1], self._most_lanes)):
            arrays.write(copy.view(), position, arrays.read(view, position))
        return copy.view()

    def _choose_lanes(self, group: Sequence[Node], shape: Shape) -> int:
        """Return the lanes for a loop along the last axis.

        Narrow numbers fill a register with more.
        """
        length = shape[-1] if shape else 1
        is_narrow = any(node.dtype.itemsize == 4 for node in group)
        return min(length, self._most_lanes if is_narrow else _LANES)

    def write_reduction(self, group: list[Node], node: nodes.Reduce) -> None:
        """A reduction, and the group of elementwise nodes that only it reads.

        Vectors lie along its last axis, whether that is kept or reduced. Their widths are powers of
        two, since LLVM keeps others from one iteration to the next lane by lane.
        """
        arrays, kept = self._arrays, node.outcomes[0].shape
        for outcome in node.outcomes if kept else ():
            arrays.pointers[outcome] = arrays.allocate(outcome)
        is_across_lanes = not node.shape or node.is_reduced[-1]
        lanes = 1 if is_across_lanes else round_down(self._choose_lanes([*group, node], kept))
        is_worth_repeating = len(group) <= _MOST_NODES_TO_REPEAT and isinstance(node.combiner, str)
        is_worth_repeating &= math.prod(node.shape) >= _LEAST_ENTRIES_TO_REPEAT
        with arrays.loop_over_tiles(
            kept, lanes, _TOTALS_AT_ONCE if is_worth_repeating else 1
        ) as tile:
            partial_totals = self._accumulate(group, node, tile, is_across_lanes)
            for position, by_width in zip(tile, partial_totals, strict=True):
                totals = self._fold_lanes(node, by_width) if is_across_lanes else by_width[0]
                for outcome, total in zip(node.outcomes, totals, strict=True):
                    if kept:
                        arrays.write(outcome.view(), position, total)
                    else:
                        arrays.numbers[outcome] = total

    def _accumulate(
        self, group: list[Node], node: nodes.Reduce, tile: list[Position], is_across_lanes: bool
    ) -> list[list[list[Value]]]:
        """Give the totals at each position of a tile of the kept axes, for each width of vector."""
        writer, arrays = self._writer, self._arrays
        reduced = node.reduced_shape
        lanes = round_down(min(_LANES, reduced[-1])) if reduced and is_across_lanes else 1
        widths = sorted({lanes, reduced[-1] % lanes} - {0}) if lanes > 1 else [tile[0].lanes]
        first = {w: [writer.repeat(arrays.number(n), w) for n in node.initial] for w in widths}
        totals = {
            (place, width): [writer.hold(value) for value in first[width]]
            for place in range(len(tile))
            for width in widths
        }
        variables = [each for held in totals.values() for each in held]
        terms = math.ceil(math.prod(reduced) / lanes)
        with self._formulas.add_in_parts(node, variables, terms) as count_a_term:
            for inner in arrays.cover_once(reduced, lanes):
                for place, outer in enumerate(tile):
                    index = node.join_indices(outer.indices, inner.indices)
                    position = Position(index, max(inner.lanes, outer.lanes))
                    self._formulas.add_term(group, node, position, totals[place, position.lanes])
                count_a_term()
        return [
            [[each.load() for each in totals[place, width]] for width in widths]
            for place in range(len(tile))
        ]

    def _fold_lanes(self, node: nodes.Reduce, by_width: list[list[Value]]) -> list[Value]:
        """Return one number for each total, from vectors of them."""
        writer = self._writer
        by_lane: list[list[Value]] = []
        for vectors in by_width:
            while (lanes := vectors[0].lanes) > 2 and lanes % 2 == 0:
                halves = range(lanes // 2), range(lanes // 2, lanes)
                low, high = ([writer.pick(each, half) for each in vectors] for half in halves)
                vectors = self._formulas.combine(node.combiner, low, high)
            by_lane += map(list, zip(*map(writer.split, vectors), strict=True))
        while len(by_lane) > 1:
            by_lane = [*by_lane[2:], self._formulas.combine(node.combiner, *by_lane[:2])]
        return by_lane[0]

    def write_scatter(self, node: nodes.Scatter) -> None:
        """A scatter. It moves whole vectors if its windows lie along the last axis."""
        writer, arrays = self._writer, self._arrays
        updates, offsets, is_inside = node.operands
        is_by_rows = node.shape and node.target.strides[-1] == 1 and not offsets.strides[-1]
        is_by_rows = is_by_rows and not is_inside.strides[-1]
        nowhere = writer.variable(f"[{_LANES} x i64]")  # What is dropped goes here, with no branch.
        for position in arrays.cover_once(node.shape, _LANES if is_by_rows else 1):
            update, first = arrays.read(updates, position), Position(position.indices)
            start = arrays.address(node.target, position)
            address = writer.advance(start, node.dtype, arrays.read(offsets, first).text)
            address = writer.let(
                f"select {arrays.read(is_inside, first)}, ptr {address}, ptr {nowhere}"
            )
            if node.combiner:
                old = writer.load(address, node.dtype, position.lanes)
                (update,) = self._formulas.combine(node.combiner, [old], [update])
            writer.store(address, update)
