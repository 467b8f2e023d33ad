"""`scan` as a `while` loop, and cumulative sums and their kin."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

T = TypeVar("T")


def row(array: Array, index: Array) -> Array:
    """Return one entry along the first axis, by an index that is not negative."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def count_up(steps: int, body: Callable[[Any, Any], Any], state: T) -> T:
    """`lax.fori_loop` from zero, as a `while` loop, and with a counter of 32 bits."""
    return lax.while_loop(
        lambda carried: carried[0] < steps,
        lambda carried: (carried[0] + 1, body(*carried)),
        (np.int32(0), state),
    )[1]


def is_a_key(aval: Any) -> bool:
    """Whether an abstract value is an array of random keys."""
    return jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key)


def _call_with_words(jaxpr: Any, inputs: list[Array]) -> list[Array]:
    """Return a jaxpr's outputs, where every random key, in or out, is given as its words."""
    typed = [
        jax.random.wrap_key_data(value, impl="threefry2x32") if is_a_key(aval) else value
        for value, aval in zip(inputs, jaxpr.in_avals, strict=True)
    ]
    outputs = zip(jaxpr_as_fun(jaxpr)(*typed), jaxpr.out_avals, strict=True)
    return [jax.random.key_data(value) if is_a_key(aval) else value for value, aval in outputs]


def scan(*inputs: Array, jaxpr: Any, length: int, reverse: bool, carried: int) -> list[Array]:
    """Return the outputs of a `scan`, of which the first few are `carried`.

    Its inputs are constants, the carry, and then the arrays that it slices.
    """
    pairs = zip(inputs, jaxpr.in_avals, strict=True)
    unsliced = sum(value.ndim == aval.ndim + is_a_key(aval) for value, aval in pairs)
    fixed, first = inputs[: unsliced - carried], list(inputs[unsliced - carried : unsliced])

    def outputs_at(index: Array, carry: list[Array]) -> list[Array]:
        return _call_with_words(
            jaxpr, [*fixed, *carry, *(row(a, index) for a in inputs[unsliced:])]
        )

    def step(count: Array, state: tuple[list[Array], list[Array]]) -> Any:
        index = length - 1 - count if reverse else count
        outputs = outputs_at(index, state[0])
        stacks = [
            lax.dynamic_update_index_in_dim(stack, each, index, 0, allow_negative_indices=False)
            for stack, each in zip(state[1], outputs[carried:], strict=True)
        ]
        return outputs[:carried], stacks

    stacks = [
        jnp.zeros((length, *aval.shape, 2), np.uint32)
        if is_a_key(aval)
        else jnp.zeros((length, *aval.shape), aval.dtype)
        for aval in jaxpr.out_avals[carried:]
    ]
    carry, stacks = count_up(length, step, (first, stacks)) if length else (first, stacks)
    return [*carry, *stacks]


def _accumulate(combine: Callable[..., Array], x: Array, axis: int, reverse: bool) -> Array:
    rows = jnp.moveaxis(x, axis, 0)
    first, others = (rows[-1], rows[:-1]) if reverse else (rows[0], rows[1:])
    totals = lax.scan(
        lambda total, each: (combine(total, each),) * 2, first, others, reverse=reverse
    )[1]
    pieces = [totals, first[None]] if reverse else [first[None], totals]
    return jnp.moveaxis(jnp.concatenate(pieces), 0, axis)


_CUMULATIVE = {"cumsum": lax.add, "cumprod": lax.mul, "cummax": lax.max, "cummin": lax.min}
REWRITES: dict[str, Callable[..., Any]] = {
    name: functools.partial(_accumulate, combine) for name, combine in _CUMULATIVE.items()
}
