"""Sorting, and the places of extremes. As in JAX, NaN comes after every number."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._fused.rewrites.loops import count_up, row

# Up to about this length, comparing all pairs in vectors is faster than merging.
_LONGEST_BY_PAIRS = 400


def _place_of_extreme(
    extreme: Callable[..., Array], x: Array, axes: tuple[int], index_dtype: Any
) -> Array:
    """Return the first place of the extreme value, or of NaN."""
    is_extreme = (x == extreme(x, axes, keepdims=True)) | (x != x)
    places = lax.broadcasted_iota(np.int32, x.shape, axes[0])
    return jnp.where(is_extreme, places, x.shape[axes[0]]).min(axes).astype(index_dtype)


def _is_before(a: Array, b: Array) -> Array:
    return (a < b) | ((a == a) & (b != b))


def _as_integers(x: Array) -> Array:
    """Whole numbers in the order of some floats' bits, where -0 comes before 0."""
    bits = lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))
    return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _as_sort_key(x: Array) -> Array:
    """Whole numbers that sort as some numbers do, with all zeros alike, and all NaNs last."""
    if x.dtype.kind != "f":
        return x
    integers = _as_integers(jnp.where(x == 0, 0, x))
    return jnp.where(x == x, integers, np.iinfo(integers.dtype).max)


def _goes_first(ours: Sequence[Array], theirs: Sequence[Array], wins_a_tie: Any) -> Array:
    """Whether some keys come before others."""
    for a, b in zip(reversed(ours), reversed(theirs), strict=True):
        wins_a_tie = (a < b) | ((a == b) & wins_a_tie)
    return wins_a_tie


def _order_by_pairs(keys: Sequence[Array]) -> Array:
    """Return the stable order. Each entry's rank is the number of those that come before it."""
    places = lax.iota(np.int32, len(keys[0]))
    is_before = _goes_first([key[:, None] for key in keys], keys, places[:, None] < places)
    return places.at[is_before.sum(axis=0, dtype=np.int32)].set(places, mode="clip")


def _order_by_merging(keys: Sequence[Array]) -> Array:
    """Return the stable order, by merging runs of one entry, then of two, and so on."""
    size = len(keys[0])

    def merge_runs(doublings: Array, order: Array) -> Array:
        length = np.int32(1) << doublings

        def take_one(place: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            merged, left = state
            start = place & -(2 * length)
            left = jnp.where(place == start, start, left)
            right = start + length + place - left
            ours, theirs = row(order, left), row(order, right)
            wins = _goes_first([row(k, ours) for k in keys], [row(k, theirs) for k in keys], True)
            is_right_spent = right >= jnp.minimum(start + 2 * length, size)
            wins = (wins & (left < start + length)) | is_right_spent
            taken = jnp.where(wins, ours, theirs)
            return lax.dynamic_update_index_in_dim(merged, taken, place, 0), left + wins

        return count_up(size, take_one, (jnp.zeros_like(order), np.int32(0)))[0]

    return count_up((size - 1).bit_length(), merge_runs, lax.iota(np.int32, size))


def _sort_rows(key_count: int, *rows: Array) -> tuple[Array, ...]:
    find_order = _order_by_pairs if len(rows[0]) <= _LONGEST_BY_PAIRS else _order_by_merging
    order = find_order([_as_sort_key(key) for key in rows[:key_count]])
    return tuple(each.at[order].get(mode="clip") for each in rows)


def _sort(*arrays: Array, dimension: int, is_stable: bool, num_keys: int) -> list[Array]:
    rows = ",".join(["(n)"] * len(arrays))
    sort_rows = jnp.vectorize(functools.partial(_sort_rows, num_keys), signature=f"{rows}->{rows}")
    found = sort_rows(*(jnp.moveaxis(each, dimension, -1) for each in arrays))
    return [jnp.moveaxis(each, -1, dimension) for each in found]


def _top(x: Array, k: int, axis: int = -1, is_stable: bool = True) -> list[Array]:
    """Return the largest entries and their places.

    Floats go by their bits, as they do here in XLA.
    """
    keys = _as_integers(x) if x.dtype.kind == "f" else x
    axis %= x.ndim
    found = lax.sort((~keys, x, lax.broadcasted_iota(np.int32, x.shape, axis)), axis, num_keys=1)
    return [lax.slice_in_dim(each, 0, k, axis=axis) for each in found[1:]]


REWRITES: dict[str, Callable[..., Any]] = {
    "argmin": functools.partial(_place_of_extreme, jnp.min),
    "argmax": functools.partial(_place_of_extreme, jnp.max),
    "sort": _sort,
    "top_k": _top,
    # `searchsorted` uses these, after it has made all zeros alike, and all NaNs.
    "lt_to": _is_before,
    "le_to": lambda a, b: ~_is_before(b, a),
}
