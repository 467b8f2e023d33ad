"""Measures of violation.

A measure takes the amounts by which the inequalities and the equalities exceed their tolerances,
one row for each constraint and one column for each point. It gives zero for a feasible point.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpso._core import checks
from jaxpso._core.clock import Number
from jaxpso._core.kernels import add_excesses, add_rows
from jaxpso._core.part import Part, setting


class Sum(Part):
    """The sum of the violations.

    Args:
        power: raise each violation to this power first.
        weights: one positive factor for each constraint, the inequalities first.
    """

    power: Number | None = setting(None, low=1e-3, varies=False)
    weights: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is not None and not checks.is_traced(self.weights):
            weights = checks.reals("weights", self.weights)
            if weights.ndim != 1 or not ((weights > 0) & (weights < float("inf"))).all():
                raise ValueError(f"weights must be a list of positive numbers, got {self.weights}")
            vars(self)["weights"] = weights

    def __call__(self, inequality: jax.Array, equality: jax.Array) -> jax.Array:
        """One number for each point."""
        if self.power is not None:
            inequality, equality = inequality**self.power, equality**self.power
        if self.weights is None:
            return add_excesses(inequality, equality)
        each, weights = jnp.concatenate([inequality, equality]), jnp.asarray(self.weights)
        if len(weights) != len(each):
            raise ValueError(f"weights has {len(weights)} entries for {len(each)} constraints")
        return (each.T * weights).sum(axis=-1)


class Largest(Part):
    """The largest violation."""

    def __call__(self, inequality: jax.Array, equality: jax.Array) -> jax.Array:
        """One number for each point."""
        return jnp.concatenate([inequality, equality]).max(axis=0, initial=0)


class Staged(Part):
    """Parsopoulos and Vrahatis's `H` (equation 4): larger violations get larger factors.

    A violation `q` costs `10 q` below 0.001, `20 q` up to 0.1, `100 q` up to 1, then `300 q**2`.
    """

    def __call__(self, inequality: jax.Array, equality: jax.Array) -> jax.Array:
        """One number for each point."""

        def cost(q: jax.Array) -> jax.Array:
            factor = jnp.where(q < 0.001, 10, jnp.where(q <= 0.1, 20, 100))
            return add_rows(q * jnp.where(q <= 1, factor, 300 * q))

        return cost(inequality) + cost(equality)


class ByKind(Part):
    """Two sums: the inequalities' violations, and the equalities'."""

    def __call__(self, inequality: jax.Array, equality: jax.Array) -> jax.Array:
        """Two rows."""
        return jnp.stack([add_rows(inequality), add_rows(equality)])


class Each(Part):
    """Every violation, kept apart."""

    def __call__(self, inequality: jax.Array, equality: jax.Array) -> jax.Array:
        """One row for each constraint."""
        return jnp.concatenate([inequality, equality])
