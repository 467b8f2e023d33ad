"""Control flow that stays cheap under `jax.vmap`.

A predicate that differs between runs makes `lax.cond` run both branches, and `lax.while_loop` copy
its whole state at every iteration. One that is the same for the whole batch does neither.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def max_over_batch(value: jax.Array) -> jax.Array:
    """Return the largest `value` among all the runs of every enclosing `vmap`; alone,
    `value` itself.
    """
    return value


@max_over_batch.def_vmap
def _take_largest(size: int, batched: Any, value: jax.Array) -> tuple[jax.Array, bool]:
    return max_over_batch(value.max(axis=0) if batched[0] else value), False


@jax.custom_batching.custom_vmap
def count_over_batch(flags: jax.Array) -> jax.Array:
    """For each flag, the number of runs of every enclosing `vmap` in which it is true."""
    return flags.astype(jnp.int32)


@count_over_batch.def_vmap
def _add_up(size: int, batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return count_over_batch(flags.sum(axis=0, dtype=jnp.int32) if batched[0] else flags), False


@jax.custom_batching.custom_vmap
def is_alone(value: jax.Array) -> jax.Array:
    """Whether `value` belongs to a single run, and not to a batch.

    The answer is a constant to XLA, which removes the branch that is not taken.
    """
    return jnp.ones((), bool)


@is_alone.def_vmap
def _in_a_batch(size: int, batched: Any, value: jax.Array) -> tuple[jax.Array, bool]:
    return jnp.zeros((), bool), False


def select(condition: Any, new: T, old: T) -> T:
    """`new` where the condition holds and `old` elsewhere, leaf by leaf."""

    def pick(a: Any, b: Any) -> Any:
        if a is b:
            return a
        # `select_n` is traced and lowered in half the time that `where` takes.
        if np.ndim(condition) == 0 and jax.typeof(a) == jax.typeof(b):
            return jax.lax.select_n(condition, b, a)
        return jnp.where(condition, a, b)

    return jax.tree.map(pick, new, old)


def choose_first(*cases: tuple[Any, T], otherwise: T) -> T:
    """Return the tree of the first case whose condition holds, like a chain of `if` and `elif`."""
    for condition, tree in reversed(cases):
        otherwise = select(condition, tree, otherwise)
    return otherwise


def apply_if(condition: jax.Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if the condition holds, at no cost unless it holds for some run."""
    return branch_on_cpu(
        max_over_batch(condition), lambda: select(condition, change(value), value), lambda: value
    )


def select_rarely(mask: jax.Array, rare: Callable[[], jax.Array], usual: jax.Array) -> jax.Array:
    """`where(mask, rare(), usual)`. A CPU skips it unless the mask holds somewhere in the batch."""

    def mixed() -> jax.Array:
        return jnp.where(mask, rare(), usual)

    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.cond(max_over_batch(mask.any()), mixed, lambda: usual), default=mixed
    )


def branch_on_cpu(condition: jax.Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond` on a CPU. An accelerator computes both: a branch would wait for the host."""
    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.cond(condition, if_true, if_false),
        default=lambda: select(condition, if_true(), if_false()),
    )


def map_in_pieces(function: Callable[[jax.Array], T], columns: jax.Array, at_once: int | None) -> T:
    """Give the function of each column, stacked along a last axis, at most `at_once` at a time."""
    count, batched = columns.shape[-1], jax.vmap(function, in_axes=-1, out_axes=-1)
    if at_once is None or at_once >= count:
        return batched(columns)
    pieces = -(-count // at_once)
    size = -(-count // pieces)
    padded = jnp.pad(columns, ((0, 0), (0, pieces * size - count)), mode="edge")
    found = jax.lax.map(batched, padded.reshape(-1, pieces, size).swapaxes(0, 1))
    return jax.tree.map(
        lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], pieces * size)[..., :count], found
    )


def map_leading(
    function: Callable[[jax.Array], T], columns: jax.Array, count: jax.Array, at_once: int
) -> T:
    """`map_in_pieces`, for the first `count` columns. Later pieces are skipped, and are zero."""
    size = min(at_once, columns.shape[-1])
    batched = jax.vmap(function, in_axes=-1, out_axes=-1)

    def with_piece(index: jax.Array, found: T) -> T:
        # `dynamic_slice` shifts a last piece that would overrun, so that it overlaps the previous.
        piece = batched(jax.lax.dynamic_slice_in_dim(columns, index * size, size, axis=-1))
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, index * size, -1),
            found,
            piece,
        )

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(batched, columns))
    pieces = (max_over_batch(count) + size - 1) // size
    return jax.lax.fori_loop(jnp.zeros_like(pieces), pieces, with_piece, zeros)
