"""Elementwise operations that need no node, because some of their operands are constants."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxpso._fused.nodes import BOOLEAN, StridedView

# On whole numbers and booleans, NumPy gives what the machine would.
_EXACT: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "convert": np.asarray,
}


def simplify(
    constant: Callable[..., StridedView],
    operation: str,
    operands: Sequence[StridedView],
    dtype: np.dtype,
) -> StridedView | None:
    """Give the result of an operation, up to broadcasting, if it is known without computing it."""
    numbers = [view.number for view in operands]
    are_whole = all(number is not None and number.dtype.kind != "f" for number in numbers)
    if are_whole and operation in _EXACT:
        with np.errstate(over="ignore"):
            return constant(np.asarray(_EXACT[operation](*numbers)).astype(dtype))
    if operation == "select":
        _, if_true, if_false = operands
        if numbers[0] is not None or if_true == if_false:
            return if_true if numbers[0] else if_false
    if operation == "gt" and numbers[1] == np.inf:
        return constant(False)
    if operation == "div" and numbers[1] == 1:
        return operands[0]
    if operation in ("and", "or", "add", "mul"):
        return _simplify_special_number(operation, operands, dtype)
    return None


def _simplify_special_number(
    operation: str, operands: Sequence[StridedView], dtype: np.dtype
) -> StridedView | None:
    for known, other in operands, operands[::-1]:
        if known.number is None:
            continue
        if dtype == BOOLEAN:
            return known if known.number == (operation == "or") else other
        if operation == "mul" and known.number == 1:
            return other
        # Adding a float's zero may change the sign of another zero.
        if operation == "add" and known.number == 0 and (dtype.kind != "f" or other.number):
            return other
    return None
