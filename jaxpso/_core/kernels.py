"""Array operations written so that both compilers make fast loops of them."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

P = ParamSpec("P")
T = TypeVar("T")

# Beyond this, a reduction compiles faster and runs as fast.
_MOST_ROWS_TO_UNROLL = 64


def add_rows(rows: jax.Array) -> jax.Array:
    """Return the sum over the first axis.

    Plain additions fuse with their neighbours; `sum` does not.
    """
    if not 0 < len(rows) <= _MOST_ROWS_TO_UNROLL:
        return rows.sum(axis=0)
    return functools.reduce(operator.add, (rows[index] for index in range(len(rows))))


def add_excesses(inequality: jax.Array, equality: jax.Array) -> jax.Array:
    """Return the sum of the rows of both arrays, for each column."""
    return add_rows(inequality) + add_rows(equality)


def confine(value: jax.Array, lower: Any, upper: Any) -> jax.Array:
    """Like `clip`, but NaN becomes `upper`, which takes a third of the instructions."""
    value = jnp.where(value < upper, value, upper)
    return jnp.where(value > lower, value, lower)


@jax.jit
def materialise(value: jax.Array) -> jax.Array:
    """Return the same floats, which XLA will compute once, not again in each of their consumers.

    On a CPU XLA ignores `optimization_barrier`, but it never duplicates a division. So there the
    value is divided by an expression that is always one. XLA cannot simplify that, but LLVM can,
    so the machine code has no division.
    """
    return jax.lax.platform_dependent(
        value, cpu=_divide_by_one, default=jax.lax.optimization_barrier
    )


def materialise_on_accelerator(tree: T) -> T:
    """Return a fusion barrier on an accelerator, for state whose next use is not elementwise.

    Fused with that use, a loop's arrays could not be updated in place, and would be copied.
    """
    return jax.lax.platform_dependent(
        tree, cpu=lambda same: same, default=jax.lax.optimization_barrier
    )


def _divide_by_one(value: jax.Array) -> jax.Array:
    return jax.lax.div(value, 1 + (value > jnp.inf).astype(value.dtype))


def end_kernel(values: list[jax.Array]) -> list[jax.Array]:
    """Return the same floats.

    On a CPU, nothing that makes them is fused with anything that uses them.
    """

    def through_a_branch(values: list[jax.Array]) -> list[jax.Array]:
        never = jax.lax.optimization_barrier(jnp.zeros((), jnp.int32))
        return jax.lax.switch(never, [lambda same: same, lambda same: [-a for a in same]], values)

    return jax.lax.platform_dependent(
        values, cpu=through_a_branch, default=jax.lax.optimization_barrier
    )


def rank_entries(keys: jax.Array, most_by_pairs: int) -> jax.Array:
    """Return each entry's rank along the first axis, from 0. Ties go to the earlier entry.

    Up to `most_by_pairs` entries, all pairs are compared, which is far faster than XLA's sort.
    """
    if len(keys) > most_by_pairs:
        return jnp.argsort(jnp.argsort(keys, axis=0), axis=0)
    places = jnp.arange(len(keys)).reshape(-1, *[1] * (keys.ndim - 1))
    is_less = jnp.where(places[:, None] < places, keys[:, None] <= keys, keys[:, None] < keys)
    return is_less.sum(axis=0, dtype=jnp.int32)


def rotate_columns(columns: jax.Array, offsets: Sequence[Any]) -> list[jax.Array]:
    """For each offset from 0 to the number of columns, the array rolled left by that much.

    On a CPU each is one contiguous slice, where a gather would move the numbers one by one.
    """
    size = columns.shape[-1]

    def sliced() -> list[jax.Array]:
        twice, axis = jnp.concatenate([columns, columns], axis=-1), columns.ndim - 1
        return [
            jax.lax.dynamic_slice_in_dim(twice, offset, size, axis, allow_negative_indices=False)
            for offset in offsets
        ]

    def gathered() -> list[jax.Array]:
        places = (jax.lax.broadcasted_iota(jnp.int32, columns.shape, 1) + by for by in offsets)
        wrapped = (jnp.where(place < size, place, place - size) for place in places)
        return [jnp.take_along_axis(columns, at, -1, mode="promise_in_bounds") for at in wrapped]

    return jax.lax.platform_dependent(cpu=sliced, default=gathered)


def in_full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Return the function with full-precision matrix products.

    A GPU or TPU truncates float32 ones.
    """

    @functools.wraps(function)
    def exact(*arguments: P.args, **keywords: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return exact
