"""The scales on which a search moves some variables: from values to positions, and back."""

import jax
import jax.numpy as jnp

from jaxpso._core.layout import precision


def to_asinh(values: jax.Array, centre: jax.Array, spread: jax.Array) -> jax.Array:
    """Positions that are linear near the centre, and logarithmic far from it."""
    largest = jnp.finfo(precision()).max / 4
    return jnp.arcsinh(jnp.clip((values - centre) / spread, -largest, largest))


def from_asinh(positions: jax.Array, centre: jax.Array, spread: jax.Array) -> jax.Array:
    """Return the inverse of `to_asinh`."""
    return centre + spread * jnp.sinh(positions)


def find_even_knee(lower: jax.Array, upper: jax.Array) -> jax.Array:
    """Return the knee at which the logarithmic and linear parts each get about half of
    the positions.
    """
    return upper / (1 + jnp.log(upper) - jnp.log(lower))


def to_logarithm(values: jax.Array, knee: jax.Array) -> jax.Array:
    """Positions that are logarithms up to the knee, and linear beyond it."""
    below = jnp.log(jnp.clip(values, jnp.finfo(precision()).tiny, knee))
    return below + jnp.maximum(values / knee - 1, 0)


def from_logarithm(positions: jax.Array, knee: jax.Array) -> jax.Array:
    """Return the inverse of `to_logarithm`."""
    beyond = positions - jnp.log(knee)
    return jnp.where(beyond < 0, jnp.exp(positions), knee * (1 + beyond))
