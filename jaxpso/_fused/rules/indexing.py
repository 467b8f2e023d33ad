"""Primitives whose indices are computed. As in XLA, an index out of range is clamped or dropped."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.lax import GatherScatterMode

from jaxpso._fused import nodes
from jaxpso._fused.graph import Graph
from jaxpso._fused.nodes import BOOLEAN, INDEX, Shape, StridedView, Unsupported, make_dense_strides
from jaxpso._fused.rules.equation import Equation, Rule


def _window(
    graph: Graph, array: StridedView, starts: Sequence[StridedView], shape: Shape
) -> StridedView:
    """Return the part of an array that has this shape, and begins as near to `starts` as it can."""
    offset, shifts = array.offset, list(array.shifts)
    for axis, start in enumerate(starts):
        room, stride = array.shape[axis] - shape[axis], array.strides[axis]
        if not (room and stride):
            continue
        clamped = graph.scalar(graph.clamp(start, room)).view()
        if clamped.number is None:
            shifts.append((clamped.node, stride))
        else:
            offset += int(clamped.number) * stride
    return StridedView(array.node, shape, array.strides, offset, tuple(shifts))


def _dynamic_slice(equation: Equation) -> StridedView:
    array, *starts = equation.inputs
    return _window(equation.graph, array, starts, equation.shape)


def _dynamic_update_slice(equation: Equation) -> StridedView:
    graph, (array, update, *starts) = equation.graph, equation.inputs

    if update.shape == array.shape or not update.size:
        return update if update.size else array
    # The starts are read first, in case they are entries of the array itself.
    starts = [graph.dense(start) for start in starts]
    memory, update, copy = graph.copy_for_updating(array, update)
    write = graph.write(_window(graph, memory, starts, update.shape), update, [copy])
    return graph.write_into(memory.node, [write]).view(array.shape)


class _Windows(NamedTuple):
    """How a gather's output, or a scatter's updates, correspond to an array.

    Attributes:
        window_axes: the output's axes that run within one window.
        dropped: the array's axes on which a window has one entry, and no axis.
        indexed: the array's axis for each entry of an index.
        batched, batched_indices: pairs of axes, of the array and of the indices, that go together.
    """

    window_axes: Shape
    dropped: Shape
    indexed: Shape
    batched: Shape
    batched_indices: Shape


def _find_starts(
    graph: Graph,
    windows: _Windows,
    sizes: Sequence[int],
    array: StridedView,
    indices: StridedView,
    shape: Shape,
) -> tuple[StridedView, StridedView]:
    """For each entry of `shape`: its window's clamped offset, and whether that was in range."""
    index_axes = [axis for axis in range(len(shape)) if axis not in windows.window_axes]
    offsets, is_inside = graph.constant(0, INDEX), graph.constant(True)
    for column, axis in enumerate(windows.indexed):
        start = indices.slice([0] * len(index_axes) + [column], indices.shape)
        start = start.put_axes(index_axes, len(shape))
        clamped = graph.clamp(start, array.shape[axis] - sizes[axis])
        is_same = graph.map("eq", graph.convert(clamped, start.dtype), start, dtype=BOOLEAN)
        is_inside = graph.map("and", is_inside, is_same)
        steps = graph.map("mul", clamped, graph.constant(array.strides[axis], INDEX))
        offsets = graph.map("add", offsets, steps)
    return offsets.broadcast(shape), is_inside.broadcast(shape)


def _first_windows(windows: _Windows, array: StridedView, shape: Shape) -> StridedView:
    """Return the view of an array that has this shape, and in which every index is zero."""
    index_axes = [axis for axis in range(len(shape)) if axis not in windows.window_axes]
    within = [a for a in range(len(array.shape)) if a not in windows.dropped + windows.batched]
    own = [*windows.window_axes, *(index_axes[axis] for axis in windows.batched_indices)]
    source = dict(zip(own, [*within, *windows.batched], strict=True))
    return array.take_axes([source.get(axis) for axis in range(len(shape))])._replace(shape=shape)


def _gather(equation: Equation) -> StridedView:
    graph, (array, indices), parameters = equation.graph, equation.inputs, equation.parameters
    windows, sizes = (
        _Windows(*map(tuple, parameters["dimension_numbers"])),
        parameters["slice_sizes"],
    )
    if len(sizes) < len(array.shape):  # The two words of a random key lie within each window.
        sizes = *sizes, 2
        windows = windows._replace(window_axes=(*windows.window_axes, len(equation.shape) - 1))
        if parameters["mode"] == GatherScatterMode.FILL_OR_DROP:
            raise Unsupported("a gather from random keys that fills")
    if not array.size:
        raise Unsupported("a gather from an empty array")
    offsets, is_inside = _find_starts(graph, windows, sizes, array, indices, equation.shape)
    found = graph.look_up(_first_windows(windows, array, equation.shape), offsets)
    if parameters["mode"] != GatherScatterMode.FILL_OR_DROP:
        return found
    return graph.map(
        "select", is_inside, found, graph.constant(parameters["fill_value"], array.dtype)
    )


def _scatter(equation: Equation) -> StridedView:
    graph, (array, indices, updates) = equation.graph, equation.inputs
    parameters: Any = equation.parameters
    windows = _Windows(*map(tuple, parameters["dimension_numbers"]))
    single = windows.dropped + windows.batched
    if len(windows.window_axes) + len(single) != len(array.shape) or parameters["update_consts"]:
        raise Unsupported("a scatter into random keys, or by a function that holds constants")
    if not updates.size:
        return array
    lengths = iter(updates.shape[axis] for axis in windows.window_axes)
    sizes = [1 if axis in single else next(lengths) for axis in range(len(array.shape))]
    as_copied = array._replace(strides=make_dense_strides(array.shape))
    offsets, is_inside = _find_starts(graph, windows, sizes, as_copied, indices, updates.shape)
    if parameters["mode"] == GatherScatterMode.CLIP:
        is_inside = graph.constant(True).broadcast(updates.shape)
    jaxpr = parameters["update_jaxpr"]
    combiner = None if jaxpr is None else equation.combiner(jaxpr, [array.dtype])
    memory, updates, copy = graph.copy_for_updating(array, updates)
    axes = nodes.find_long_axes(updates.shape)
    node = nodes.Scatter(
        graph.block,
        nodes.squeeze(updates.shape),
        array.dtype,
        _first_windows(windows, memory, updates.shape).take_axes(axes),
        combiner,
        any(sizes[axis] > 1 for axis in windows.indexed),
        operands=tuple(view.take_axes(axes) for view in (updates, offsets, is_inside)),
        after=(copy, memory.node, *nodes.needs_of(combiner.results if combiner else [])),
    )
    if combiner:
        combiner.owner = node
    written = graph.write_into(memory.node, [node]).view(array.shape)
    return graph.dense(written) if array.size == 1 else written


_SCATTERS = "scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"
RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    **dict.fromkeys(_SCATTERS, _scatter),
}
