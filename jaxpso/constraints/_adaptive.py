"""Penalties that scale themselves to the population: the new points and the personal bests."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.clock import Clock
from jaxpso.constraints._handler import Measure, Penalty, Score, measured_by
from jaxpso.constraints._measures import Each


def _together(new: Score, best: Score) -> Score:
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b], axis=-1), new, best)


def _rows(score: Score) -> jax.Array:
    """The violations with the constraints last, where a vector of factors broadcasts."""
    return jnp.moveaxis(score.rows, 0, -1)


def _nonzero(divisor: jax.Array) -> jax.Array:
    return jnp.where(divisor > 0, divisor, 1)


class Ranges(NamedTuple):
    """The population's extremes, and its share of feasible points."""

    lowest: jax.Array
    spread: jax.Array
    largest_violation: jax.Array
    feasible_share: jax.Array


class TessemaYen(Penalty):
    """Tessema and Yen's penalty, on values normalised over the population.

    Equations 6 to 9 in Takahama and Sakai, with the normalised violation in `A(x)`.
    """

    measure: Measure = measured_by(Each())

    def init(self, score: Score) -> Ranges:
        lowest = jnp.where(score.valid.any(), score.objective.min(), 0)
        highest = jnp.where(score.valid, score.objective, lowest).max()
        largest = jnp.where(score.valid[:, None], _rows(score), 0).max(axis=0)
        return Ranges(lowest, highest - lowest, largest, score.share(score.feasible))

    def update(self, state: Any, new: Score, best: Score, clock: Clock) -> Ranges:
        return self.init(_together(new, best))

    def penalised(self, state: Ranges, score: Score) -> jax.Array:
        objective = (score.objective - state.lowest) / _nonzero(state.spread)
        each = _rows(score) / _nonzero(state.largest_violation)
        violation = each.sum(axis=-1) / max(each.shape[-1], 1)
        share = state.feasible_share
        mixed = jnp.hypot(objective, violation) + (1 - share) * violation + share * objective
        return jnp.where(score.feasible, objective, jnp.where(share == 0, violation, mixed))


class Means(NamedTuple):
    """The population's mean objective, and each constraint's penalty coefficient."""

    mean_objective: jax.Array
    coefficients: jax.Array


class BarbosaLemonge(Penalty):
    """Barbosa and Lemonge's penalty: the constraints that the population violates most cost most.

    Equations 10 to 12 in Takahama and Sakai.
    """

    measure: Measure = measured_by(Each())

    def init(self, score: Score) -> Means:
        count = jnp.maximum(score.valid.sum(), 1)
        objective = jnp.where(score.valid, score.objective / count, 0).sum()
        violation = jnp.where(score.valid[:, None], _rows(score) / count, 0).sum(axis=0)
        # In units of the largest, so that the squares neither overflow nor vanish.
        unit = _nonzero(violation.max(initial=0))
        relative = violation / unit
        coefficients = jnp.abs(objective) / unit * relative / _nonzero((relative**2).sum())
        return Means(objective, coefficients)

    def update(self, state: Any, new: Score, best: Score, clock: Clock) -> Means:
        return self.init(_together(new, best))

    def penalised(self, state: Means, score: Score) -> jax.Array:
        penalty = (_rows(score) * state.coefficients).sum(axis=-1)
        raised = jnp.maximum(score.objective, state.mean_objective)
        return jnp.where(score.feasible, score.objective, raised + penalty)
