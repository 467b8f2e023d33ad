"""The penalty by which the evolution strategy and the scan rank their points.

Each side of a constraint has a weight. It is measured against how much the objective and that side
vary over a round's points, so that no function's units matter.
"""

import jax
import jax.numpy as jnp

from jaxpso._local.descent import limits, sides
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values


def read(problem: FlatProblem, values: Values) -> tuple[jax.Array, jax.Array]:
    """The objectives, and how far each side is beyond its limit. Both are NaN where any failed."""
    rows = jnp.vstack(values)
    usable = jnp.isfinite(rows[0]) & jnp.isfinite(jnp.maximum(sides(problem, rows), 0).sum(axis=0))
    rows = jnp.where(usable, rows, jnp.nan)
    return rows[0], sides(problem, rows) - limits(problem)[:, None]


def spread(rows: jax.Array) -> jax.Array:
    """The mean absolute deviation of the finite numbers along the last axis."""
    finite = jnp.isfinite(rows)
    share = finite / jnp.maximum(finite.sum(axis=-1, keepdims=True), 1)
    rows = jnp.where(finite, rows, 0)
    return (share * abs(rows - (share * rows).sum(axis=-1, keepdims=True))).sum(axis=-1)


def parity(objective_spread: jax.Array, side_spreads: jax.Array) -> jax.Array:
    """The weights under which each side varies as much as the objective. A flat one counts as 1."""
    return jnp.where(objective_spread > 0, objective_spread, 1) / jnp.where(
        side_spreads > 0, side_spreads, 1
    )


def penalised(objective: jax.Array, beyond: jax.Array, weights: jax.Array) -> jax.Array:
    """The objectives plus their weighted excesses; infinite where any function failed."""
    merit = objective + (weights[:, None] * jnp.maximum(beyond, 0)).sum(axis=0)
    return jnp.where(jnp.isnan(merit), jnp.inf, merit)
