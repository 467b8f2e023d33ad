"""A jaxpr's operations on numbered slots, and the Python loops that tracing has unrolled in them.

Such a loop is a stretch of steps that repeats: the same operations, wired in the same way. It is
run by `lax.scan`, with any numbers that differ between its iterations as the scan's inputs. So its
body is compiled only once.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


@dataclasses.dataclass(frozen=True)
class Operation:
    """One operation on numbered slots. `bodies` are those of a loop or a branch."""

    operation: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple["Body", ...]
    equation: Any = dataclasses.field(compare=False)


class Body(NamedTuple):
    """Some steps in order, with the slots that they are given and those that they give back."""

    inputs: tuple[int, ...]
    steps: tuple[Operation, ...]
    outputs: tuple[int, ...]


def find_last_uses(steps: Sequence[Any], outputs: Sequence[int]) -> dict[int, int]:
    """For each slot, the index of the last step that reads it; for an output, one past the end."""
    last_use = {slot: index for index, step in enumerate(steps) for slot in step.inputs}
    return last_use | dict.fromkeys(outputs, len(steps))


# The scan's body has at least this many steps, so that XLA has something to fuse.
_LEAST_PERIOD, _MOST_PERIOD = 24, 600
_LEAST_STEPS, _LEAST_ITERATIONS = 200, 4
# A value may be used several iterations after it was computed. The scan's body must span them.
_MULTIPLES_OF_A_PERIOD = 1, 2, 3, 4
_SELECTIONS = "slice", "squeeze"


class RolledLoop(NamedTuple):
    """A stretch of steps that repeats. Its second iteration is the template for all.

    Attributes:
        steps: the template's steps.
        iterations: how many there are.
        carried: the scan's carry. For each slot that the template reads from the iteration before:
            the slot of its initial value, and the template's slot that holds its next value.
        stacked: the scan's inputs. For each slot that the template reads from outside the loop, and
            that differs between iterations: the corresponding slot of each iteration.
        collected: the scan's outputs. For each slot that the template fills, and that is needed
            after the loop: the corresponding slot of each iteration.
        inputs, outputs: all the slots that it reads, and those that it fills.
    """

    steps: tuple[Operation, ...]
    iterations: int
    carried: dict[int, tuple[int, int]]
    stacked: dict[int, tuple[int, ...]]
    collected: dict[int, tuple[int, ...]]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    def run(
        self,
        known: dict[int, Any],
        stack: Callable[[Sequence[int]], jax.Array],
        apply: Callable[[Operation, dict[int, Any]], None],
    ) -> None:
        """Add its outputs to the `known` values. `apply` does the same for one step."""
        wanted, following = set(self.outputs), [own for _, own in self.carried.values()]
        in_every_iteration = [
            own
            for own, slots in self.collected.items()
            if own not in following or wanted.intersection(slots[:-1])
        ]

        def iteration(carry: list[Any], stacked: list[Any]) -> tuple[list[Any], list[Any]]:
            values = known | dict(zip([*self.carried, *self.stacked], carry + stacked, strict=True))
            for step in self.steps:
                apply(step, values)
            return [values[own] for own in following], [values[own] for own in in_every_iteration]

        first = [known[slot] for slot, _ in self.carried.values()]
        inputs = [stack(slots) for slots in self.stacked.values()]
        last, by_iteration = jax.lax.scan(iteration, first, inputs, length=self.iterations)
        for own, value in zip(following, last, strict=True):
            if own in self.collected:
                known[self.collected[own][-1]] = value
        for own, values in zip(in_every_iteration, by_iteration, strict=True):
            for index, slot in enumerate(self.collected[own]):
                if slot in wanted:
                    known[slot] = jax.lax.index_in_dim(values, index, keepdims=False)


def reroll(body: Body) -> list[Operation | RolledLoop]:
    """Return a body's steps, with loops in place of the stretches that repeat."""
    steps = _put_selections_first(body)
    last_use = find_last_uses(steps, body.outputs)
    numbers: dict[Any, int] = {}
    kinds = np.array([numbers.setdefault(_classify(step), len(numbers)) for step in steps])

    def between(start: int, stop: int) -> list[Operation | RolledLoop]:
        stretch = _find_longest_repetition(kinds[start:stop])
        if stretch is None:
            return list(steps[start:stop])
        first, last, shortest = start + stretch[0], start + stretch[1], stretch[2]
        for multiple in _MULTIPLES_OF_A_PERIOD:
            # The first and last iterations are often wired differently, so they stay unrolled.
            period = shortest * math.ceil(_LEAST_PERIOD / shortest) * multiple
            begin, iterations = first + period, (last - first) // period - 2
            if loop := _make_loop(steps, begin, period, iterations, last_use):
                return [*between(start, begin), loop, *between(begin + period * iterations, stop)]
        return [*between(start, first), *steps[first:last], *between(last, stop)]

    return between(0, len(steps))


def _put_selections_first(body: Body) -> list[Operation]:
    """Return the steps, with those that only pick entries, such as `data[i]`, moved out
    of the loops.
    """
    computed: set[int] = set()
    selections, others = [], []
    for step in body.steps:
        if step.equation.primitive.name in _SELECTIONS and computed.isdisjoint(step.inputs):
            selections.append(step)
        else:
            others.append(step)
            computed.update(step.outputs)
    return selections + others


def _classify(step: Operation) -> Any:
    """Return what two steps share if one can stand for the other."""
    if step.bodies or step.equation.effects:
        return object()
    return step.operation, *((atom.aval.shape, atom.aval.dtype) for atom in step.equation.invars)


def _find_longest_repetition(kinds: np.ndarray) -> tuple[int, int, int] | None:
    """Return the start, the end and the shortest period of the longest stretch that repeats."""
    found, most = None, _LEAST_STEPS
    for period in range(1, min(_MOST_PERIOD, len(kinds) // _LEAST_ITERATIONS) + 1):
        breaks = np.flatnonzero(np.r_[True, kinds[period:] != kinds[:-period], True])
        longest = int(np.diff(breaks).argmax())
        start, stop = int(breaks[longest]), int(breaks[longest + 1]) - 1 + period
        if stop - start > max(most, _LEAST_ITERATIONS * period):
            found, most = (start, stop, period), stop - start
    return found


def _make_loop(
    steps: list[Operation], start: int, period: int, iterations: int, last_use: dict[int, int]
) -> RolledLoop | None:
    """Return the loop that begins at the step `start`, if all its iterations are wired alike."""
    if iterations < _LEAST_ITERATIONS:
        return None
    stop = start + period * iterations
    each = [steps[first : first + period] for first in range(start, stop, period)]
    reads = [[slot for step in iteration for slot in step.inputs] for iteration in each]
    writes = [[slot for step in iteration for slot in step.outputs] for iteration in each]
    written = {
        slot: (iteration, place)
        for iteration in range(iterations)
        for place, slot in enumerate(writes[iteration])
    }

    # For each slot that the template reads, the corresponding slot of each iteration.
    columns: dict[int, tuple[int, ...]] = {}
    for slots in zip(*reads, strict=True):
        if columns.setdefault(slots[1], slots) != slots:
            return None
    carried, stacked = {}, {}
    for slot, slots in columns.items():
        sources = [written.get(each) for each in slots]
        if slot not in written:
            if any(sources):
                return None
            if len(set(slots)) > 1:
                stacked[slot] = slots
            continue
        # The delay is 0 for a value of the same iteration, and 1 for one of the previous.
        delay, place = 1 - written[slot][0], written[slot][1]
        expected = [None] * delay + [(iteration, place) for iteration in range(iterations - delay)]
        if sources != expected:
            return None
        if delay:
            carried[slot] = slots[0], writes[1][place]

    outputs = [slot for slot in written if last_use.get(slot, 0) >= stop]
    places = sorted({written[slot][1] for slot in outputs})
    collected = {
        writes[1][place]: tuple(iteration[place] for iteration in writes) for place in places
    }
    inputs = {slot for iteration in reads for slot in iteration} - written.keys()
    return RolledLoop(
        tuple(each[1]), iterations, carried, stacked, collected, tuple(inputs), tuple(outputs)
    )
