"""Elementwise primitives."""

import functools

import jax
import numpy as np

from jaxpso._core.layout import enable_x64
from jaxpso._fused.emit.operations import COMPARISONS, LIBRARY_FUNCTIONS
from jaxpso._fused.nodes import BOOLEAN, StridedView, Unsupported
from jaxpso._fused.rewrites import elementary
from jaxpso._fused.rules.equation import Equation, Rule

# These have an operation of the same name, on operands of the output's type.
_DIRECT = (
    *("add", "sub", "mul", "div", "rem", "neg", "abs", "sqrt", "floor", "ceil"),
    *("and", "or", "xor", "not", "population_count"),
    *("shift_left", "shift_right_logical", "shift_right_arithmetic"),
    *LIBRARY_FUNCTIONS,
)


def _direct(operation: str, equation: Equation) -> StridedView:
    operands = (equation.graph.convert(view, equation.dtype) for view in equation.inputs)
    return equation.graph.map(operation, *operands)


def _compare(operation: str, equation: Equation) -> StridedView:
    if len(equation.inputs[0].shape) > len(equation.shape):
        raise Unsupported("a comparison of random keys")
    return equation.graph.map(operation, *equation.inputs, dtype=BOOLEAN)


def _extreme(operation: str, equation: Equation) -> StridedView:
    # Only the first operand is tested for NaN, and for a constant that test costs nothing.
    operands = sorted(equation.inputs, key=lambda view: view.number is None)
    return equation.graph.map(operation, *operands)


def _round(equation: Equation) -> StridedView:
    is_to_even = equation.parameters["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN
    return equation.graph.map("nearbyint" if is_to_even else "round", *equation.inputs)


def _bitcast(equation: Equation) -> StridedView:
    (operand,) = equation.inputs
    if operand.dtype.itemsize != equation.dtype.itemsize:
        raise Unsupported("a bitcast to a type of another width")
    return equation.graph.map("bitcast", operand, dtype=equation.dtype)


def _select(equation: Equation) -> StridedView:
    graph, (which, found, *others) = equation.graph, equation.inputs
    # The choice among random keys holds for both of their words.
    which = which.put_axes(range(len(which.shape)), len(equation.shape))
    for number, case in enumerate(others, 1):
        is_reached = which
        if which.dtype != BOOLEAN:
            is_reached = graph.map("ge", which, graph.constant(number, which.dtype), dtype=BOOLEAN)
        found = graph.map("select", is_reached, case, found)
    return found


def _power(equation: Equation) -> StridedView:
    """Return a power. The usual constant exponents need no call of the C library."""
    graph, (base, exponent) = equation.graph, equation.inputs
    base = base.broadcast(equation.shape)
    if exponent.number in (-2, -1, 0, 1, 2, 3, 4):
        return equation.call_function(elementary.integer_power, base, y=int(exponent.number))[0]
    if exponent.number == 0.5:
        return equation.call_function(elementary.half_power, base)[0]
    return graph.map("pow", base, graph.convert(exponent, equation.dtype))


def _trigonometric(name: str, equation: Equation) -> StridedView:
    """Return a polynomial in vectors, but for the rare large angles, which go to the C library."""
    graph = equation.graph
    angle = graph.convert(equation.inputs[0], np.float64)
    with enable_x64(True):
        is_large, usual = equation.call_function(elementary.trigonometric, angle, name=name)
    return graph.convert(graph.map(f"{name}_where", is_large, usual, angle), equation.dtype)


RULES: dict[str, Rule] = {
    **{name: functools.partial(_direct, name) for name in _DIRECT},
    **{name: functools.partial(_compare, name) for name in COMPARISONS},
    **{name: functools.partial(_extreme, name) for name in ("max", "min")},
    **{name: functools.partial(_trigonometric, name) for name in ("sin", "cos", "tan")},
    "add_any": functools.partial(_direct, "add"),
    "pow": _power,
    "round": _round,
    "bitcast_convert_type": _bitcast,
    "convert_element_type": lambda equation: equation.graph.convert(
        equation.inputs[0], equation.dtype
    ),
    "select_n": _select,
}
