"""JAX's common primitives in NumPy, which runs at once what XLA must first compile."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def _broadcast(value: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    others = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(value, others), shape)


def _slice(value: Any, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    return value[tuple(map(slice, start_indices, limit_indices, strides or [1] * value.ndim))]


def _reshape(value: Any, new_sizes: Any, dimensions: Any, **_: Any) -> Any:
    return (value if dimensions is None else value.transpose(dimensions)).reshape(new_sizes)


def _iota(shape: Any, dimension: int, **_: Any) -> Any:
    return _broadcast(np.arange(shape[dimension]), shape, [dimension])


def _divide(top: Any, bottom: Any) -> Any:
    is_whole = top.dtype.kind in "iu"
    return (top - np.fmod(top, bottom)) // bottom if is_whole else top / bottom


def _dot(left: Any, right: Any, dimension_numbers: Any, **_: Any) -> Any:
    summed, batch = dimension_numbers
    of_left, of_right = [*range(left.ndim)], [*range(left.ndim, left.ndim + right.ndim)]
    for axes in summed, batch:
        for on_left, on_right in zip(*axes, strict=True):
            of_right[on_right] = on_left
    free = [axis for axis in of_left + of_right if (axis in of_left) != (axis in of_right)]
    return np.einsum(left, of_left, right, of_right, [*batch[0], *free])


def _cumulative(function: np.ufunc, value: Any, axis: int, reverse: bool, **_: Any) -> Any:
    flip = (axis,) if reverse else ()
    return np.flip(function.accumulate(np.flip(value, flip), axis), flip)


def _reduced(function: np.ufunc, value: Any, axes: Any, **_: Any) -> Any:
    return function.reduce(value, tuple(axes))


def _ignoring_parameters(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: function(*operands)


_NAMED_ALIKE = "abs ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh sqrt square tan tanh"
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _NAMED_ALIKE.split()},
    **{"a" + name: getattr(np, "arc" + name) for name in ("cos", "sin", "tan", "tan2")},
    **dict.fromkeys(["convert_element_type", "copy", "device_put", "stop_gradient"], np.asarray),
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": _divide, "rem": np.fmod},
    **{"neg": np.negative, "pow": np.power, "min": np.minimum, "max": np.maximum},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "is_finite": np.isfinite},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}
_REDUCTIONS: dict[str, Any] = {
    "sum": np.add,
    "prod": np.multiply,
    "min": np.minimum,
    "max": np.maximum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _ignoring_parameters(function) for name, function in _ELEMENTWISE.items()},
    **{f"reduce_{name}": functools.partial(_reduced, f) for name, f in _REDUCTIONS.items()},
    **{f"cum{name}": functools.partial(_cumulative, f) for name, f in _REDUCTIONS.items()},
    "integer_pow": lambda value, y, **_: value**y,
    "dot_general": _dot,
    "iota": _iota,
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": _reshape,
    "squeeze": lambda value, dimensions, **_: np.squeeze(value, tuple(dimensions)),
    "transpose": lambda value, permutation, **_: np.transpose(value, permutation),
    "rev": lambda value, dimensions, **_: np.flip(value, tuple(dimensions)),
    "concatenate": lambda *pieces, dimension, **_: np.concatenate(pieces, dimension),
    "stack": lambda *pieces, axis, **_: np.stack(pieces, axis),
}


def is_known(equation: Any) -> bool:
    """Whether `apply` can compute the equation."""
    types = [getattr(atom.aval, "dtype", None) for atom in (*equation.invars, *equation.outvars)]
    in_numpy = all(isinstance(each, np.dtype) and each.kind in "biuf" for each in types)
    return equation.primitive.name in _OPERATIONS and len(equation.outvars) == 1 and in_numpy


def apply(equation: Any, operands: Sequence[Any]) -> np.ndarray:
    """Return the one output of an equation, in its own type."""
    pairs = zip(operands, equation.invars, strict=True)
    arrays = [np.asarray(value).astype(atom.aval.dtype, copy=False) for value, atom in pairs]
    with np.errstate(all="ignore"):
        output = _OPERATIONS[equation.primitive.name](*arrays, **equation.params)
        return np.asarray(output).astype(equation.outvars[0].aval.dtype, copy=False)
