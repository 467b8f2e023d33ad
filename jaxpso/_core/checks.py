"""Checks of single arguments. Each names the argument and the cause.

A traced value has no value to check, so it passes.
"""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by a JAX transformation."""
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def is_key(value: Any) -> bool:
    """Whether it is an array of JAX's random keys, which NumPy cannot hold."""
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def count(argument: str, value: Any, least: int = 1) -> int:
    """Return a whole number of at least `least`. A whole float, such as `2e5`, is accepted."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not is_traced(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{argument} must be a whole number (and not traced), got {value!r}")
    if not float(value).is_integer():
        raise ValueError(f"{argument} must be a whole number, got {value}")
    if value < least:
        raise ValueError(f"{argument} must be at least {least}, got {value}")
    return int(value)  # type: ignore[call-overload]


def reals(argument: str, value: Any) -> np.ndarray:
    """Real numbers of any shape, as a float64 array."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{argument} is ragged: its rows differ in length") from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{argument} must be real numbers, got {value!r}")
    return array.astype(float)


def number(argument: str, value: Any, low: float = -math.inf, high: float = math.inf) -> Any:
    """Give one finite number in `[low, high]`, as a float, so that `1` and `0.5` compile alike."""
    if is_traced(value):
        return value
    array = reals(argument, value)
    if array.ndim:
        raise ValueError(f"{argument} must be one number, got shape {array.shape}")
    if not (np.isfinite(array) and low <= array <= high):
        limits = f" in [{low:g}, {high:g}]" if high < math.inf else f" of at least {low:g}"
        raise ValueError(
            f"{argument} must be a finite number{limits if low > -math.inf else ''}, got {value}"
        )
    return float(array)


def instance(argument: str, value: Any, kind: Any, example: str) -> None:
    """Refuse a value that is not of this `kind`, which the error describes as `example`."""
    if not isinstance(value, kind):
        hint = " (call it first)" if callable(value) and hasattr(value, "__name__") else ""
        got = getattr(value, "__name__", None) or repr(value)
        if "\n" in got:  # Such as a table.
            got = f"a {type(value).__name__}"
        raise TypeError(f"{argument} must be {example}, got {got}{hint}")


def known(argument: str, name: str, choices: Iterable[str]) -> None:
    """Refuse a name that is not one of `choices`, and suggest the nearest."""
    choices = list(choices)
    if name in choices:
        return
    # Names are numbered with a leading zero that people leave out: g7 means g07.
    unpadded = {choice.replace("0", "", 1).lower(): choice for choice in reversed(choices)}
    folded = {choice.lower(): choice for choice in choices}
    typed = str(name).lower()
    close = [folded[match] for match in difflib.get_close_matches(typed, folded, n=1)]
    nearest = unpadded.get(typed) or next(iter(close), None)
    advice = f"did you mean {nearest!r}?" if nearest else f"choose from {', '.join(choices)}"
    raise ValueError(f"unknown {argument} {name!r}: {advice}")


def make_printable(text: str) -> str:
    """Text on one line, with no control character for a terminal to obey."""
    return "".join(c if c.isprintable() else " " if c.isspace() else repr(c)[1:-1] for c in text)
