"""Constant folding of a jaxpr's integers, in NumPy so that nothing is compiled."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxpso._jax import jaxprs, numpy_operations

_MOST_ELEMENTS = 10**7


def with_known_operands(traced: Any, inputs: Sequence[Any]) -> Iterator[tuple[Any, list[Any]]]:
    """Every equation at any depth, and its operands: an array of integers if known, or `None`."""
    found: list[tuple[Any, list[Any]]] = []
    _fold(traced, inputs, found)
    return iter(found)


def _is_small_and_whole(aval: Any) -> bool:
    return jaxprs.is_whole(aval) and aval.size <= _MOST_ELEMENTS


def _fold(traced: Any, inputs: Sequence[Any], found: list[tuple[Any, list[Any]]]) -> list[Any]:
    """Add a jaxpr's equations to those `found`, and return what is known of its outputs."""

    def read(value: Any, aval: Any) -> np.ndarray | None:
        if value is None or isinstance(value, jax.core.Tracer) or not _is_small_and_whole(aval):
            return None
        return np.asarray(value).astype(aval.dtype, copy=False)

    def apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        found.append((equation, operands))
        is_constant = all(operand is not None for operand in operands)
        is_wanted = all(_is_small_and_whole(output.aval) for output in equation.outvars)
        if is_constant and is_wanted and numpy_operations.is_known(equation):
            return [read(numpy_operations.apply(equation, operands), equation.outvars[0].aval)]
        inside = [
            _fold(inner, received, found)
            for inner, received in jaxprs.calls(equation, operands, in_loops=False)
        ]
        # People skip a write by sending its index out of range with `where`. So the outputs of a
        # call that selects are left unknown.
        chooses = any(each.primitive.name == "select_n" for each in jaxprs.nested(equation))
        return (
            inside[0]
            if jaxprs.is_call(equation) and not chooses
            else [None] * len(equation.outvars)
        )

    known = [
        read(value, variable.aval)
        for value, variable in zip(inputs, jaxprs.opened(traced).invars, strict=True)
    ]
    return jaxprs.walk(traced, known, apply, read)
