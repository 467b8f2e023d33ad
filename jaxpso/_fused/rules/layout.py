"""Primitives that only move entries. Most of them are views, and cost nothing."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from jaxpso._fused.graph import Graph
from jaxpso._fused.nodes import Shape, StridedView, find_long_axes, squeeze
from jaxpso._fused.rules.equation import Equation, Rule

_IDENTITIES = (
    *("copy", "device_put", "name", "optimization_barrier", "stop_gradient"),
    *("random_clone", "random_unwrap", "random_wrap"),
)


def _empty(equation: Equation) -> StridedView:
    return equation.graph.constant(0, equation.dtype).broadcast(equation.shape)


def _iota(equation: Equation) -> StridedView:
    axis, shape = equation.parameters["dimension"], equation.shape
    ramp = equation.graph.constant(np.arange(shape[axis]).astype(equation.dtype))
    return ramp.put_axes([axis], len(shape)).broadcast(shape)


def _broadcast(equation: Equation) -> StridedView:
    (operand,), rank = equation.inputs, len(equation.shape)
    # The words of a random key stay last.
    places = [*equation.parameters["broadcast_dimensions"], rank - 1][: len(operand.shape)]
    return operand.put_axes(places, rank).broadcast(equation.shape)


def _transpose(equation: Equation) -> StridedView:
    order = equation.parameters["permutation"]
    return equation.inputs[0].take_axes([*order, *range(len(order), len(equation.shape))])


def _reverse(equation: Equation) -> StridedView:
    (operand,), axes = equation.inputs, equation.parameters["dimensions"]
    starts = [length - 1 if axis in axes else 0 for axis, length in enumerate(operand.shape)]
    steps = [-1 if axis in axes else 1 for axis in range(len(operand.shape))]
    return operand.slice(starts, operand.shape, steps)


def reshape(graph: Graph, view: StridedView, shape: Shape) -> StridedView:
    """Return a view's entries in another shape.

    They are copied only if more than axes of one change.
    """
    if squeeze(view.shape) != squeeze(shape):
        return graph.dense(view).node.view(shape)
    axes = iter(find_long_axes(view.shape))
    return view.take_axes([None if length == 1 else next(axes) for length in shape])


def _reshape(equation: Equation) -> StridedView:
    (operand,), order = equation.inputs, equation.parameters.get("dimensions") or ()
    operand = operand.take_axes([*order, *range(len(order), len(operand.shape))])
    return reshape(equation.graph, operand, equation.shape)


def _slice(equation: Equation) -> StridedView:
    (operand,), rank = equation.inputs, len(equation.shape)
    starts = [*equation.parameters["start_indices"], 0][:rank]
    steps = [*(equation.parameters["strides"] or [1] * rank), 1][:rank]
    if set(steps) <= {1} and (piece := _within_a_piece(equation, operand, starts)):
        return piece
    return operand.slice(starts, equation.shape, steps)


def _within_a_piece(
    equation: Equation, whole: StridedView, starts: Sequence[int]
) -> StridedView | None:
    """Return a slice that lies within one piece of a concatenation, which then need not be made."""
    for corner, piece in equation.graph.pieces.get(whole, ()):
        within = np.subtract(starts, corner)
        if (within >= 0).all() and (within + equation.shape <= piece.shape).all():
            return piece.slice(within.tolist(), equation.shape)
    return None


def _corners(lengths: Sequence[int], axis: int, rank: int) -> list[list[int]]:
    """Return where each of some pieces begins, if they have these lengths along an axis."""
    starts = itertools.accumulate(lengths[:-1], initial=0)
    return [[start if each == axis else 0 for each in range(rank)] for start in starts]


def _split(equation: Equation) -> list[StridedView]:
    (operand,), axis = equation.inputs, equation.parameters["axis"]
    shapes = [shape for shape, _ in equation.types]
    corners = _corners([shape[axis] for shape in shapes], axis, len(operand.shape))
    return list(map(operand.slice, corners, shapes))


def _unstack(equation: Equation) -> list[StridedView]:
    (operand,), axis = equation.inputs, equation.parameters["axis"]
    rank = len(operand.shape)
    others = [each for each in range(rank) if each != axis]
    corners = _corners([1] * operand.shape[axis], axis, rank)
    return [operand.slice(corner, operand.shape).take_axes(others) for corner in corners]


def _join(equation: Equation, pieces: Sequence[StridedView], axis: int) -> StridedView:
    corners = _corners([piece.shape[axis] for piece in pieces], axis, len(equation.shape))
    placed = list(zip(corners, pieces, strict=True))
    whole = equation.graph.assemble(
        equation.shape,
        [
            (each, functools.partial(StridedView.slice, starts=at, shape=each.shape))
            for at, each in placed
        ],
    )
    if whole not in pieces:
        equation.graph.pieces[whole] = placed
    return whole


def _concatenate(equation: Equation) -> StridedView:
    return _join(equation, equation.inputs, equation.parameters["dimension"])


def _stack(equation: Equation) -> StridedView:
    axis, rank = equation.parameters["axis"], len(equation.shape) - 1
    axes = [*range(axis), None, *range(axis, rank)]
    return _join(equation, [view.take_axes(axes) for view in equation.inputs], axis)


def _tile(equation: Equation) -> StridedView:
    (operand,), repeats = equation.inputs, equation.parameters["reps"]
    axes = [each for axis in range(len(operand.shape)) for each in (None, axis)]
    shape = [each for pair in zip(repeats, operand.shape, strict=True) for each in pair]
    return reshape(equation.graph, operand.take_axes(axes).broadcast(shape), equation.shape)


def _pad(equation: Equation) -> StridedView:
    operand, filling = equation.inputs
    if not equation.shape:
        return operand
    before, after, gaps = np.transpose(equation.parameters["padding_config"]).tolist()
    # Negative padding is a slice of the array that has only the positive.
    cuts = np.maximum(np.negative([before, after]), 0)
    shape = tuple((equation.shape + cuts.sum(axis=0)).tolist())
    starts, steps = np.maximum(before, 0).tolist(), [gap + 1 for gap in gaps]
    pieces = [
        (filling.broadcast(shape), lambda memory: memory),
        (operand, lambda memory: memory.slice(starts, operand.shape, steps)),
    ]
    return equation.graph.assemble(shape, pieces, overlap=True).slice(cuts[0], equation.shape)


RULES: dict[str, Rule] = {
    **dict.fromkeys(_IDENTITIES, lambda equation: equation.inputs),
    **dict.fromkeys(["empty", "empty2"], _empty),
    "iota": _iota,
    "broadcast_in_dim": _broadcast,
    "transpose": _transpose,
    "rev": _reverse,
    "reshape": _reshape,
    "squeeze": lambda equation: reshape(equation.graph, equation.inputs[0], equation.shape),
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "concatenate": _concatenate,
    "stack": _stack,
    "tile": _tile,
    "pad": _pad,
}
