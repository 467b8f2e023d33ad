"""Random numbers from a counter hash, which shares a loop with the arithmetic that uses them.

JAX's Threefry generator would take half of the time of a plain swarm's step. This hash takes two
32-bit multiplications for each number, on every device and in both precisions. A key is two 32-bit
words. The hash is not cryptographic.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import checks

# The multipliers and shifts of Wellons's public-domain search for low-bias 32-bit mixers.
_FIRST, _SECOND = np.uint32(0x21F0AAAD), np.uint32(0x735A2D97)
_GOLDEN = np.uint32(0x9E3779B9)
_SALT = 0x85EBCA6B
_BRANCH_OF_DRAWS = 1000  # Reserved for `Draws`: no other caller of `derive_key` uses it.


@jax.jit
def scramble(key: jax.Array, counter: Any) -> jax.Array:
    """Random 32-bit words, one for each counter.

    The key's second word enters halfway, so that two keys never give shifted copies of one stream.
    """
    word = jnp.asarray(counter) * _GOLDEN + key[0]  # NumPy would warn of the overflow.
    word = (word ^ (word >> 16)) * _FIRST + key[1]
    word = (word ^ (word >> 15)) * _SECOND
    return word ^ (word >> 15)


@functools.partial(jax.jit, static_argnames="branch")
def derive_key(key: jax.Array, branch: int = 0) -> jax.Array:
    """Return the next key.

    Feistel rounds permute the 64 bits, so two chains of keys never merge.
    """
    left, right = key[0], key[1]
    for turn in range(2):
        salt = np.array([2 * branch + turn + 1, _SALT], np.uint32)
        left, right = right, left ^ scramble(salt, right)  # type: ignore[arg-type]
    return jnp.stack([left, right])


def sample_keys(stream: jax.Array, numbers: jax.Array) -> jax.Array:
    """Return the keys, in rows of two words, of the samples with these numbers in a stream."""
    numbers = numbers.astype(jnp.uint32)
    return jnp.stack([scramble(stream, numbers), scramble(derive_key(stream), numbers)], axis=-1)


def from_jax_key(key: jax.Array) -> jax.Array:
    """Return the two words for a JAX key of any kind."""
    # Seeds 0, 1, 2, ... differ in a bit or two until they are mixed.
    return derive_key(derive_key(_hash_words(key)))


def _hash_words(key: jax.Array) -> jax.Array:
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def to_jax_key(words: jax.Array) -> jax.Array:
    """Return two words as a JAX key."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@jax.jit
def to_unit(words: jax.Array) -> jax.Array:
    """Words as floats in the open interval (0, 1), in JAX's current precision."""
    bits = min(31, int(jnp.finfo(jnp.result_type(float)).nmant))
    # This ends in an addition. XLA would merge a final factor with any setting that multiplies the
    # result, and spend a kernel on that product.
    return (words >> (32 - bits)).astype(jnp.int32).astype(float) * 2.0**-bits + 2.0 ** -(bits + 1)


class Draws:
    """The random numbers of one generation. Each call gives fresh ones.

    They come from a counter hash, which is several times faster than `jax.random`. The count of
    numbers handed out advances while the step is traced, not while it runs.

    Args:
        key: a JAX key, or two 32-bit words.
    """

    def __init__(self, key: jax.Array) -> None:
        # Keys that a user has made from seeds differ in only a bit or two until they are mixed.
        self._key = derive_key(_hash_words(key), _BRANCH_OF_DRAWS) if checks.is_key(key) else key
        self._used = 0

    def bits(self, shape: tuple[int, ...] = ()) -> jax.Array:
        """Uniform 32-bit words."""
        # Each entry's index in row-major order. It is built from one iota for each axis, so that a
        # batch need not hold it in memory.
        counter: Any = np.uint32(self._used)
        for axis in range(len(shape)):
            stride = np.uint32(math.prod(shape[axis + 1 :]))
            counter += stride * jax.lax.broadcasted_iota(jnp.uint32, shape, axis)
        self._used += math.prod(shape)
        return scramble(self._key, counter)

    def uniform(self, shape: tuple[int, ...] = ()) -> jax.Array:
        """Uniform floats between 0 and 1, both excluded."""
        return to_unit(self.bits(shape))

    def between(self, low: Any, high: Any, shape: tuple[int, ...] = ()) -> jax.Array:
        """Uniform floats between two limits."""
        return low + (high - low) * self.uniform(shape)

    def log_uniform(self, low: Any, high: Any, shape: tuple[int, ...] = ()) -> jax.Array:
        """Positive floats between two limits, as likely in any decade as in another."""
        return high * (low / high) ** self.uniform(shape)

    def normal(self, shape: tuple[int, ...] = ()) -> jax.Array:
        """Standard normal floats, computed in float32, which takes a third of the time."""
        halves = (self.bits(shape) >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5
        return math.sqrt(2) * jax.lax.erf_inv(halves * 2.0**-22 - 1).astype(float)

    def integers(self, shape: tuple[int, ...], limit: Any) -> jax.Array:
        """Uniform integers from 0 to `limit - 1`."""
        return jnp.minimum((self.uniform(shape) * limit).astype(jnp.int32), limit - 1)
