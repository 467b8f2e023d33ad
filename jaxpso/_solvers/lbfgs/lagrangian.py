"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, and its outer iteration.

See Birgin and Martínez, "Practical Augmented Lagrangian Methods for Constrained Optimization",
algorithm 4.1. Each one-sided constraint is divided by the length of its gradient. The method nears
a constraint from either side, so it aims inside by a margin that shrinks with its error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem

# All tuned. The first penalty, as a multiple of the objective's typical slope in one variable.
_FIRST_PENALTY = 30.0
# The penalty grows by a factor unless the error has shrunk by another.
_PENALTY_GROWTH, _WANTED_CONTRACTION = 4.0, 0.5
_MOST_GROWTHS, _MOST_WIDER_MARGINS, _MOST_UPDATES = 12, 6, 200
_FIRST_MARGIN, _ERRORS_IN_A_MARGIN = 1e-4, 2.0
# A gradient's length is believed to have changed by no more than this factor.
_MOST_RESCALING = 4.0


class Lagrangian(NamedTuple):
    """The parameters of the function that an inner iteration minimises.

    Attributes:
        lengths: of the one-sided constraints' gradients.
        multipliers: of those constraints, once divided by their lengths.
        penalty: the factor on the squared errors.
        margin: how far inside the constraints it aims.
        first_error: the largest error when the inner iteration began.
        updates: how often the multipliers have been updated.
        growths: how many of those updates raised the penalty, or found it at its limit.
    """

    lengths: jax.Array
    multipliers: jax.Array
    penalty: jax.Array
    margin: jax.Array
    first_error: jax.Array
    updates: jax.Array
    growths: jax.Array

    @classmethod
    def at_start(cls, problem: FlatProblem, lengths: jax.Array) -> "Lagrangian":
        """Return the first Lagrangian, given each function's gradient length, which may be NaN."""
        lengths = jnp.where(jnp.isfinite(lengths) & (lengths > 0), lengths, 1)
        return cls(
            lengths=abs(one_sided.of(problem, lengths)),
            multipliers=jnp.zeros(one_sided.count(problem)),
            penalty=_FIRST_PENALTY * lengths[0] / problem.box.size**0.5,
            margin=jnp.full((), _FIRST_MARGIN, float),
            first_error=jnp.full((), jnp.inf, float),
            updates=jnp.int32(0),
            growths=jnp.int32(0),
        )

    def rescale(self, problem: FlatProblem, lengths: jax.Array) -> "Lagrangian":
        """Return the same multipliers, for gradients whose lengths have been measured again."""
        factors = jnp.nan_to_num(abs(one_sided.of(problem, lengths)) / self.lengths, nan=1)
        factors = jnp.clip(factors, 1 / _MOST_RESCALING, _MOST_RESCALING)
        return self._replace(lengths=self.lengths * factors, multipliers=self.multipliers * factors)

    def errors(self, problem: FlatProblem, values: jax.Array) -> jax.Array:
        """Return how far each constraint is from being met, or if it has a multiplier,
        from its margin.
        """
        # An equality's margins meet in the middle of its band.
        half_band = one_sided.limits(problem) / self.lengths
        most = jnp.where(one_sided.is_inequality(problem), jnp.inf, half_band)
        residuals = one_sided.residuals(problem, values) / self.lengths
        aimed = residuals + jnp.minimum(self.margin, most)
        return jnp.maximum(aimed, -self.multipliers / self.penalty)

    def value(self, problem: FlatProblem, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return its value, given the functions', and the size of its terms."""
        errors = self.errors(problem, values)
        terms = errors * (self.multipliers + self.penalty / 2 * errors)
        return values[0] + terms.sum(), abs(values[0]) + abs(terms).sum() + self.multipliers.sum()

    def weights(self, problem: FlatProblem, values: jax.Array) -> jax.Array:
        """Return the factor on each function's gradient in the Lagrangian's gradient."""
        multipliers = self._next_multipliers(problem, values) / self.lengths
        return one_sided.lagrangian_weights(problem, multipliers)

    def _largest_error(self, problem: FlatProblem, values: jax.Array) -> jax.Array:
        return abs(self.errors(problem, values)).max(initial=0)

    def _next_multipliers(self, problem: FlatProblem, values: jax.Array) -> jax.Array:
        return jnp.maximum(self.multipliers + self.penalty * self.errors(problem, values), 0)

    def update(self, problem: FlatProblem, values: jax.Array) -> "Lagrangian":
        """Return the next Lagrangian, once an inner iteration has ended at these values."""
        error = self._largest_error(problem, values)
        is_slow = error > _WANTED_CONTRACTION * self.first_error
        wanted = jnp.maximum(_ERRORS_IN_A_MARGIN * error, Accuracy.least_margin)
        # An error that stays as large as the margin may mean that the margins leave no room.
        lacks_room = is_slow & (error < _ERRORS_IN_A_MARGIN * self.margin)
        most = jnp.maximum(
            self.margin / jnp.where(lacks_room, _PENALTY_GROWTH, 1), Accuracy.least_margin
        )
        # With the greatest penalty, only a wider margin can still bring a feasible point.
        is_at_limit = self.growths >= _MOST_GROWTHS
        margin = jnp.where(
            is_at_limit, jnp.minimum(wanted + self.margin, _FIRST_MARGIN), jnp.minimum(wanted, most)
        )
        return self._replace(
            multipliers=self._next_multipliers(problem, values),
            penalty=self.penalty * jnp.where(is_slow & ~is_at_limit, _PENALTY_GROWTH, 1),
            margin=margin,
            first_error=error + abs(self.margin - margin),
            updates=self.updates + 1,
            growths=self.growths + (is_slow | is_at_limit),
        )

    def is_exact(self, problem: FlatProblem, values: jax.Array) -> jax.Array:
        """Whether its minimum, which has these values, cannot be improved by another update."""
        error = self._largest_error(problem, values)
        has_no_margin = (self.margin <= Accuracy.least_margin) | ~self.multipliers.any()
        return has_no_margin & (error <= Accuracy.least_margin)

    def is_last(self, problem: FlatProblem, values: jax.Array) -> jax.Array:
        """Whether it has had all the updates that it may."""
        is_feasible = (one_sided.residuals(problem, values) <= 0).all()
        most_growths = _MOST_GROWTHS + jnp.where(is_feasible, 0, _MOST_WIDER_MARGINS)
        return (self.growths >= most_growths) | (self.updates >= _MOST_UPDATES)
