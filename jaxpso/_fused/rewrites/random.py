"""`jax.random`'s default generator: Threefry of Salmon et al. (2011), with 20 rounds."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._fused.nodes import Unsupported

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY, _GROUPS_OF_ROUNDS = np.uint32(0x1BD11BDA), 5


def _threefry(first_key: Array, second_key: Array, left: Any, right: Any) -> tuple[Array, Array]:
    keys = first_key, second_key, first_key ^ second_key ^ _PARITY
    left, right = left + keys[0], right + keys[1]
    for group in range(1, _GROUPS_OF_ROUNDS + 1):
        for distance in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = left ^ ((right << distance) | (right >> (32 - distance)))
        left, right = left + keys[group % 3], right + keys[(group + 1) % 3] + np.uint32(group)
    return left, right


def _counted(keys: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """For each key, the two words for each counter in an array of this shape."""
    if not jax.config.jax_threefry_partitionable:  # type: ignore[attr-defined]
        raise Unsupported("random numbers without jax_threefry_partitionable")
    counters = lax.iota(np.uint32, math.prod(shape))
    words = _threefry(keys[..., :1], keys[..., 1:], jnp.zeros_like(counters), counters)
    left, right = (each.reshape(keys.shape[:-1] + shape) for each in words)
    return left, right


def _bits(keys: Array, bit_width: int, shape: tuple[int, ...], num_streams: int = 1) -> list[Array]:
    left, right = _counted(keys, shape)
    if num_streams == 1 and bit_width == 64:
        return [(left.astype(np.uint64) << 32) | right.astype(np.uint64)]
    if num_streams > 2 or bit_width == 64:
        raise Unsupported("more than 64 random bits for each counter")
    streams = [left, right] if num_streams == 2 else [left ^ right]
    return [each.astype(f"uint{bit_width}") for each in streams]


def _fold_in(keys: Array, data: Array) -> Array:
    return jnp.stack(_threefry(keys[..., 0], keys[..., 1], np.uint32(0), data), axis=-1)


def _seed(seeds: Array, impl: Any) -> Array:
    high = seeds >> 32 if seeds.dtype.itemsize == 8 else jnp.zeros_like(seeds)
    return jnp.stack([high.astype(np.uint32), seeds.astype(np.uint32)], axis=-1)


REWRITES: dict[str, Callable[..., Any]] = {
    "threefry2x32": _threefry,
    "random_seed": _seed,
    "random_split": lambda keys, shape: jnp.stack(_counted(keys, shape), axis=-1),
    "random_fold_in": _fold_in,
    "random_bits": _bits,
    "raw_bits": _counted,
}
