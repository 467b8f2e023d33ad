"""The Lagrange multipliers of the stochastic descent.

A proportional-integral controller steers each one. The integral part acts on the multiplier's
logarithm, and each residual is divided by its recent root mean square, so that the functions' units
do not matter.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.random.confidence import update_mean

# The limits on a multiplier, as multiples of its first value.
_LEAST_MULTIPLIER, _MOST_MULTIPLIER = 1e-3, 1e6
# The further gain of the integral part while a residual keeps its sign.
_GAIN_ON_TREND = 3.0
# The discount factors of the running means.
_DECAY_OF_MEAN_SQUARE, _DECAY_OF_TREND = 0.98, 0.9
# This share of an inequality's root mean square residual is added to its safety margin.
_MARGIN_FOR_SCATTER = 0.01


class Multipliers(NamedTuple):
    """The controllers' state, with an entry for each one-sided constraint.

    Attributes:
        logs: the integral part: the logarithm of the multiplier divided by its scale.
        scales: the first multipliers.
        mean_square: the running mean of the squared residual.
        latest: the last residual, divided by the root of `mean_square`.
        trend: the running mean of `latest`.
    """

    logs: jax.Array
    scales: jax.Array
    mean_square: jax.Array
    latest: jax.Array
    trend: jax.Array

    @property
    def weights(self) -> jax.Array:
        """The multipliers in use: the integral part times the proportional part."""
        return self.scales * jnp.exp(self.logs) * jnp.maximum(1 + self.latest, 0)

    def lagrangian_weights(self, problem: FlatProblem) -> jax.Array:
        """Return the factor on each of the problem's functions in the Lagrangian."""
        return one_sided.lagrangian_weights(problem, self.weights)

    def update(
        self,
        problem: FlatProblem,
        residuals: jax.Array,
        rate: jax.Array,
        risks: jax.Array,
        usual_squares: jax.Array,
    ) -> "Multipliers":
        """Return the state after a step with these residuals. `rate` is the integral part's gain.

        For a chance constraint, `usual_squares` has the mean square that its `risks` imply, which
        the running mean would forget between rare failures. For any other, both are zero.
        """
        margin = _MARGIN_FOR_SCATTER * jnp.sqrt(self.mean_square) * one_sided.is_inequality(problem)
        residuals = jnp.where(jnp.isfinite(residuals), residuals + margin, 0)
        mean_square = update_mean(self.mean_square, residuals**2, _DECAY_OF_MEAN_SQUARE)
        mean_square = jnp.where(self.mean_square > 0, mean_square, residuals**2)
        scaled = residuals / jnp.sqrt(jnp.maximum(mean_square, usual_squares) + Accuracy.negligible)
        trend = update_mean(self.trend, scaled, _DECAY_OF_TREND)
        change = scaled + _GAIN_ON_TREND * jnp.clip(trend, -1, 1) ** 3
        # Far in a tail, the risk falls about in proportion as the multiplier rises.
        change = jnp.where(risks**2 < usual_squares, residuals / risks, change)
        logs = self.logs + jnp.minimum(rate * change, 1)
        logs = jnp.clip(logs, math.log(_LEAST_MULTIPLIER), math.log(_MOST_MULTIPLIER))
        return self._replace(logs=logs, mean_square=mean_square, latest=scaled, trend=trend)
