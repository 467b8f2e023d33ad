"""A block's loops over entries: those of elementwise groups, of reductions, and of scatters."""

import contextlib
import math
from collections.abc import Sequence

from jaxpso._fused import nodes
from jaxpso._fused.emit.arrays import Arrays, Position
from jaxpso._fused.emit.formulas import Formulas, round_down
from jaxpso._fused.emit.llvm_text import Value
from jaxpso._fused.gpu.threads import WARP, Threads
from jaxpso._fused.nodes import Node, StridedView
from jaxpso._fused.schedule import Timetable

# A long reduction is cut into parts of about so many terms. They are shorter if the terms are
# adjacent in memory, since adjacent threads then read adjacent entries.
_TERMS_IN_A_PART, _ADJACENT_TERMS_IN_A_PART = 64, 8


class Loops:
    """Writes the loops over entries, for the threads of a block."""

    def __init__(self, arrays: Arrays, schedule: Timetable, threads: Threads) -> None:
        self._arrays, self._writer, self._threads = arrays, arrays.writer, threads
        self._formulas = Formulas(arrays, schedule)

    def write_elementwise(self, group: list[Node], overwritten: Sequence[StridedView]) -> None:
        """The loop for some nodes of one shape. Every thread computes a group of scalars."""
        shape = group[0].shape
        if not shape and not isinstance(group[-1], nodes.Write):
            self._formulas.compute(group, Position())
            return
        with self._threads.share_out(math.prod(shape)) as flat:
            self._formulas.compute(group, self._threads.locate(flat, shape), first=overwritten)

    def write_reduction(self, group: list[Node], node: nodes.Reduce) -> None:
        """A reduction, and the group of elementwise nodes that only it reads.

        Each total belongs to a team of adjacent threads, within one warp.
        """
        writer, threads, kept = self._writer, self._threads, node.outcomes[0].shape
        team, count = min(_count_parts(node), threads.warp), math.prod(kept)
        if not kept:
            # Every team makes the total for itself, so that none waits for another.
            totals = self._reduce(group, node, Position(), threads.read_number(), team)
            for outcome, total in zip(node.outcomes, totals, strict=True):
                self._arrays.numbers[outcome] = threads.broadcast(total) if team > 1 else total
            return
        # Teams exchange numbers only in whole warps. Any that are left over repeat the last total.
        whole = threads.warp if team > 1 else 1
        with threads.share_out(math.ceil(count * team / whole) * whole) as slot:
            number = writer.let(f"udiv i32 {slot}, {team}")
            is_needed = writer.let(f"icmp ult i32 {number}, {count}")
            number = writer.let(f"select i1 {is_needed}, i32 {number}, i32 {count - 1}")
            position = threads.locate(number, kept)
            totals = self._reduce(group, node, position, slot, team)
            first_of_team = writer.let(f"mul i32 {number}, {team}")
            with writer.only_if(writer.let(f"icmp eq i32 {slot}, {first_of_team}")):
                for outcome, total in zip(node.outcomes, totals, strict=True):
                    self._arrays.write(outcome.view(), position, total)

    def _reduce(
        self, group: list[Node], node: nodes.Reduce, kept: Position, slot: str, team: int
    ) -> list[Value]:
        """Return the totals at a position of the kept axes, as the team's first thread has them.

        The second half of the parts is combined with the first, again and again. So the bits do not
        depend on how many threads there are.
        """
        writer, combine = self._writer, self._formulas.combine
        member = writer.let(f"urem i32 {slot}, {team}")
        starts = [writer.add(member, first) for first in range(0, _count_parts(node), team)]
        parts = [self._accumulate(group, node, kept, start) for start in starts]
        while half := len(parts) // 2:
            parts = [combine(node.combiner, parts[at], parts[at + half]) for at in range(half)]
        (totals,) = parts
        while team := team // 2:
            others = [self._threads.exchange(total, team) for total in totals]
            totals = combine(node.combiner, totals, others)
        return totals

    def _accumulate(
        self, group: list[Node], node: nodes.Reduce, kept: Position, start: str
    ) -> list[Value]:
        """Return the totals of one part. The parts take the terms in turn."""
        writer, parts, terms = self._writer, _count_parts(node), math.prod(node.reduced_shape)
        totals = [writer.hold(self._arrays.number(each)) for each in node.initial]
        with (
            self._formulas.add_in_parts(node, totals, terms // parts) as count_a_term,
            writer.step_from(start, terms, parts) as term,
        ):
            reduced = self._threads.locate(term, node.reduced_shape)
            position = Position(node.join_indices(kept.indices, reduced.indices))
            self._formulas.add_term(group, node, position, totals)
            count_a_term()
        return [each.load() for each in totals]

    def write_scatter(self, node: nodes.Scatter) -> None:
        """A scatter, one window after another. A thread has the same places in every window."""
        writer, arrays, threads = self._writer, self._arrays, self._threads
        updates, offsets, is_inside = node.operands
        is_in_window = [
            a and not b for a, b in zip(node.target.strides, offsets.strides, strict=True)
        ]
        window = tuple(n for n, is_so in zip(node.shape, is_in_window, strict=True) if is_so)
        with contextlib.ExitStack() as loops:
            indices = [
                None if is_so else loops.enter_context(writer.count(length))
                for length, is_so in zip(node.shape, is_in_window, strict=True)
            ]
            with threads.share_out(math.prod(window)) as flat:
                within = iter(threads.locate(flat, window).indices)
                position = Position([index or next(within) for index in indices])
                with writer.only_if(arrays.read(is_inside, position).text):
                    start, update = (
                        arrays.address(node.target, position),
                        arrays.read(updates, position),
                    )
                    address = writer.advance(start, node.dtype, arrays.read(offsets, position).text)
                    if node.combiner:
                        old = writer.load(address, node.dtype)
                        (update,) = self._formulas.combine(node.combiner, [old], [update])
                    writer.store(address, update)
            if node.may_overlap and any(indices):
                threads.wait()


def _count_parts(node: nodes.Reduce) -> int:
    """Return into how many parts each total is cut: enough to keep a warp busy."""
    terms, totals = math.prod(node.reduced_shape), math.prod(node.outcomes[0].shape)
    length = _ADJACENT_TERMS_IN_A_PART if any(node.is_reduced[-1:]) else _TERMS_IN_A_PART
    wanted = max(WARP // totals, terms // length)
    return round_down(max(min(wanted, terms // 2, WARP), 1))
