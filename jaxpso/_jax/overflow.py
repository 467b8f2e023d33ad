"""Finding integer arithmetic that may overflow, from bounds on the sizes of a jaxpr's inputs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxpso._jax import jaxprs


class _Bound(NamedTuple):
    """The most that an integer's magnitude can be, and the inputs that it depends on."""

    size: float
    inputs: frozenset[int] = frozenset()


# For an integer that comes from the variables. This is the least nonzero magnitude, so an overflow
# that is found with it would happen with any other.
_UNKNOWN = _Bound(1.0)


def find_overflows(traced: Any, sizes: Sequence[float | None]) -> list[frozenset[int]]:
    """For each operation that may overflow JAX's default integers, the inputs that it depends on.

    An integer to a traced power always may, since JAX squares the base for every bit of the
    exponent. That includes a negative exponent, which gives nonsense.

    Args:
        traced: a jaxpr.
        sizes: for each of its inputs, the largest magnitude if that is an integer, or `None`.
    """
    found: list[frozenset[int]] = []
    inputs = [None if s is None else _Bound(s, frozenset([i])) for i, s in enumerate(sizes)]
    _propagate(traced, inputs, found)
    return found


def measure_magnitude(array: Any) -> float:
    """Return the largest absolute value in a concrete array of integers."""
    array = np.asarray(array)
    return max(-float(array.min(initial=0)), float(array.max(initial=0)))


def _propagate(traced: Any, inputs: Sequence[Any], found: list[frozenset[int]]) -> list[_Bound]:
    """Add a jaxpr's overflows to those `found`, and return the bounds on its outputs."""

    def read(constant: Any, aval: Any) -> _Bound:
        is_known = jaxprs.is_whole(aval) and not isinstance(constant, jax.core.Tracer)
        return _Bound(measure_magnitude(constant)) if is_known else _UNKNOWN

    def check(output: _Bound, aval: Any) -> _Bound:
        """Note an output that may overflow, and return its bound."""
        if not jaxprs.is_whole(aval):
            return _UNKNOWN
        # Arithmetic in any other type, such as a hash in `uint32`, wraps round on purpose.
        if aval.dtype != jax.dtypes.canonicalize_dtype(int):
            return output._replace(size=min(output.size, _UNKNOWN.size))
        if output.size >= -float(np.iinfo(aval.dtype).min):
            found.append(output.inputs)
        return output

    def apply(equation: JaxprEqn, operands: list[_Bound]) -> list[_Bound]:
        name, avals = equation.primitive.name, [each.aval for each in equation.outvars]
        calls = jaxprs.list_calls(equation, operands, in_loops=True)
        results = [_propagate(each, received, found) for each, received in calls]
        if not any(map(jaxprs.is_whole, avals)):
            return [_UNKNOWN] * len(avals)
        if jaxprs.is_call(equation) or name in ("cond", "scan", "while"):
            # The condition of a `while_loop` comes first, and gives none of the loop's outputs.
            results = results[-1:] if name == "while" else results
            outputs = [_join_bounds(each) for each in zip(*results, strict=True)]
        else:
            size = _bound_output(equation, [operand.size for operand in operands])
            outputs = [_join_bounds(operands)._replace(size=size)] * len(avals)
        return list(map(check, outputs, avals))

    return jaxprs.walk(traced, [each or _UNKNOWN for each in inputs], apply, read)


def _join_bounds(bounds: Sequence[_Bound]) -> _Bound:
    size = max((bound.size for bound in bounds), default=0.0)
    return _Bound(size, frozenset().union(*(bound.inputs for bound in bounds)))


def _raise_to(base: float, exponent: float) -> float:
    try:
        return base**exponent
    except OverflowError:
        return math.inf


def _bound_output(equation: Any, sizes: list[float]) -> float:
    """Return the largest magnitude of an equation's output, given those of its operands."""
    name, parameters = equation.primitive.name, equation.params
    shape = equation.invars[0].aval.shape if equation.invars else ()
    axes = parameters.get("axes", [parameters.get("axis", 0)])
    match name:
        case "add" | "sub":
            return sum(sizes)
        case "mul":
            return math.prod(sizes)
        case "square":
            return sizes[0] * sizes[0]
        case "integer_pow":
            return _raise_to(sizes[0], parameters["y"])
        case "shift_left":
            return sizes[0] * _raise_to(2.0, sizes[1])
        case "reduce_sum" | "cumsum":
            return sizes[0] * math.prod(shape[axis] for axis in axes)
        case "reduce_prod" | "cumprod":
            return _raise_to(sizes[0], math.prod(shape[axis] for axis in axes))
        case "dot_general":
            (summed, _), _ = parameters["dimension_numbers"]
            return math.prod(sizes) * math.prod(shape[axis] for axis in summed)
        case "scatter-add" | "scatter-sub":
            return sizes[0] + sizes[2] * equation.invars[2].aval.size
        case "iota":
            return parameters["shape"][parameters["dimension"]]
        case "argmin" | "argmax":
            return math.prod(shape)
        case "rem":
            return min(sizes)
        case "sign":
            return 1.0
        case "div" | "gather" | "dynamic_slice" | "shift_right_arithmetic" | "shift_right_logical":
            return sizes[0]
    return max(sizes, default=_UNKNOWN.size)
