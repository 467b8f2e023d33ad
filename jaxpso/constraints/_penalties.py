"""Penalties whose coefficient is set in advance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.clock import Clock, Number, Setting
from jaxpso._core.part import setting
from jaxpso.constraints._handler import Measure, Penalty, Score, measured_by
from jaxpso.constraints._measures import Staged, Sum


class Coefficient(NamedTuple):
    """The penalty for a unit of violation."""

    coefficient: jax.Array


class DeathPenalty(Penalty):
    """Every infeasible point is infinitely bad, so nothing guides the swarm to a feasible one."""

    def penalised(self, state: Any, score: Score) -> jax.Array:
        return jnp.where(score.feasible, score.objective, jnp.inf)


class _Scheduled(Penalty):
    """`objective + coefficient * violation`, the coefficient depending on the clock alone."""

    def _coefficient(self, clock: Clock) -> jax.Array:
        raise NotImplementedError

    def init(self, score: Score) -> Coefficient:
        return Coefficient(self._coefficient(Clock(0, 1)))

    def update(self, state: Any, new: Score, best: Score, clock: Clock) -> Coefficient:
        return Coefficient(self._coefficient(clock))

    def penalised(self, state: Coefficient, score: Score) -> jax.Array:
        return score.objective + state.coefficient * score.total


class StaticPenalty(_Scheduled):
    """`objective + coefficient * violation`.

    Args:
        coefficient: the penalty for a unit of violation; a schedule makes it vary.
    """

    coefficient: Setting = setting(1e6, low=0)

    def _coefficient(self, clock: Clock) -> jax.Array:
        return clock.read(self.coefficient)


class DynamicPenalty(_Scheduled):
    """Joines and Houck's penalty: `(scale * k)**exponent` times the sum of squared violations.

    `k` counts iterations, the starting swarm being the first.
    """

    scale: Number = setting(0.5, low=0, varies=False)
    exponent: Number = setting(2.0, low=0, varies=False)
    measure: Measure = measured_by(Sum(power=2))

    def _coefficient(self, clock: Clock) -> jax.Array:
        return (self.scale * jnp.asarray(clock.generation + 1, float)) ** self.exponent


class MultistagePenalty(DynamicPenalty):
    """Parsopoulos and Vrahatis's non-stationary multi-stage penalty (equations 3 and 4).

    It is `h(k) = k**exponent` times the `Staged` violation. Their first problem takes an exponent
    of 0.5, and the others 1.5.
    """

    scale: Number = setting(1.0, low=0, varies=False)
    exponent: Number = setting(1.5, low=0, varies=False)
    measure: Measure = measured_by(Staged())
