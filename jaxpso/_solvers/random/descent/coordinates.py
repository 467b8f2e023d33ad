"""The descent's positions, which are on the search's scales, and the problem's points."""

import jax
import jax.numpy as jnp

from jaxpso._problem.box import Box


def widths(box: Box) -> jax.Array:
    """The range of each coordinate of a position."""
    lower, upper = box.search_bounds()
    return (upper - lower)[:, 0]


def clipped(box: Box, positions: jax.Array) -> jax.Array:
    """Positions, as columns, clipped to the bounds."""
    lower, upper = (box.positions(jnp.asarray(bound)[:, None]) for bound in (box.lower, box.upper))
    return jnp.clip(positions, lower, upper)


def points_at(box: Box, positions: jax.Array) -> jax.Array:
    """The points to evaluate for these positions, within the bounds."""
    return box.points(clipped(box, positions))
