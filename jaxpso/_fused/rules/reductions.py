"""Reductions, and the products of matrices, which are reductions of products."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpso._fused.graph import Graph
from jaxpso._fused.nodes import BOOLEAN, StridedView
from jaxpso._fused.rules.equation import Equation, Rule

_OPERATIONS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
    "reduce_xor": "xor",
}


def _find_neutral(operation: str, dtype: np.dtype) -> Any:
    """Return the number that an operation leaves any other unchanged by."""
    if operation == "and":
        return ~np.zeros((), dtype)
    if operation not in ("max", "min"):
        return int(operation == "mul")
    if dtype.kind == "f":
        return -np.inf if operation == "max" else np.inf
    if dtype == BOOLEAN:
        return operation == "min"
    return np.iinfo(dtype).min if operation == "max" else np.iinfo(dtype).max


def _fold(graph: Graph, operation: str, array: StridedView, axes: Sequence[int]) -> StridedView:
    initial = graph.constant(_find_neutral(operation, array.dtype), array.dtype)
    return graph.reduce(operation, [array], [initial], axes)[0]


def _reduce_by_operation(operation: str, equation: Equation) -> StridedView:
    return _fold(equation.graph, operation, equation.inputs[0], equation.parameters["axes"])


def _reduce_by_jaxpr(equation: Equation) -> list[StridedView]:
    count = len(equation.types)
    arrays, initial = equation.inputs[:count], equation.inputs[count:]
    combiner = equation.combiner(equation.parameters["jaxpr"], [each.dtype for each in arrays])
    return equation.graph.reduce(combiner, arrays, initial, equation.parameters["dimensions"])


def _product(equation: Equation) -> StridedView:
    graph = equation.graph
    left, right = (graph.convert(view, equation.dtype) for view in equation.inputs)
    summed, batched = equation.parameters["dimension_numbers"]
    own = [
        [axis for axis in range(len(view.shape)) if axis not in (*summed[side], *batched[side])]
        for side, view in enumerate([left, right])
    ]
    left = left.take_axes([*batched[0], *own[0], *[None] * len(own[1]), *summed[0]])
    right = right.take_axes([*batched[1], *[None] * len(own[0]), *own[1], *summed[1]])
    times, plus = ("and", "or") if equation.dtype == BOOLEAN else ("mul", "add")
    axes = range(len(equation.shape), len(left.shape))
    return _fold(graph, plus, graph.map(times, left, right), axes)


RULES: dict[str, Rule] = {
    **{name: functools.partial(_reduce_by_operation, each) for name, each in _OPERATIONS.items()},
    "reduce": _reduce_by_jaxpr,
    "dot_general": _product,
}
