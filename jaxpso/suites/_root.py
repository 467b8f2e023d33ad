"""A square root for formulas whose gradients must stay finite."""

import jax.numpy as jnp
from jax import Array


def root(square: Array) -> Array:
    """The square root, with a slope of zero, not NaN, where its argument is zero."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))
