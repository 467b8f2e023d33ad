"""Handlers that overlook violations below a shrinking threshold."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.clock import Clock, Number
from jaxpso._core.feasibility import beats
from jaxpso._core.part import setting, static
from jaxpso.constraints._handler import Handler, Score


class Threshold(NamedTuple):
    """The violation that now counts as none, and its starting value."""

    threshold: jax.Array
    initial: jax.Array


class _Relaxed(Handler):
    """The feasibility rule, with all violations below the state's threshold counted as equal."""

    def prefers(self, state: Threshold, a: Score, b: Score) -> jax.Array:
        return beats(
            (jnp.maximum(a.total, state.threshold), a.objective),
            (jnp.maximum(b.total, state.threshold), b.objective),
        )


class EpsilonConstrained(_Relaxed):
    """Takahama and Sakai's epsilon-constrained method.

    The threshold falls as `(1 - progress / until)**exponent`, and is zero afterwards.

    Args:
        quantile: the threshold starts at this quantile of the starting points' violations.
        until: the share of the run after which the threshold is zero.
        exponent: how steeply it falls.
    """

    quantile: Number = setting(0.2, low=0, high=1, varies=False)
    until: Number = setting(0.5, low=1e-9, high=1, varies=False)
    exponent: Number = setting(5.0, low=1e-9, varies=False)

    def init(self, score: Score) -> Threshold:
        ordered = jnp.sort(jnp.where(score.valid, score.total, jnp.inf))
        place = jnp.maximum(jnp.round(self.quantile * score.valid.sum()).astype(int) - 1, 0)
        initial = jnp.where(score.valid.any(), ordered[place], 0)
        return Threshold(initial, initial)

    def update(self, state: Threshold, new: Score, best: Score, clock: Clock) -> Threshold:
        left = jnp.maximum(1 - clock.progress / self.until, 0)
        return state._replace(threshold=state.initial * left**self.exponent)


class AdaptiveRelaxation(_Relaxed):
    """Xie, Zhang and Bi's adaptive constraints relaxing rule, ACR (equations 5 to 7).

    The threshold starts at the largest violation, and moves to keep the share of personal bests
    inside it between two limits.

    Args:
        forcing: late in the run, shrink the threshold in every generation. With it the rule is
            ACR#2, and without it ACR#1.
        fewest, most: the limits `r_l` and `r_u` on the share inside.
        shrink, grow: the factors `beta_l` (also `beta_f`) and `beta_u`.
        forcing_from: the share of the run at which forcing starts.
    """

    forcing: bool = static(True)
    fewest: Number = setting(0.25, low=0, high=1, varies=False)
    most: Number = setting(0.75, low=0, high=1, varies=False)
    shrink: Number = setting(0.618, low=0, high=1, varies=False)
    grow: Number = setting(1.382, low=1, varies=False)
    forcing_from: Number = setting(0.5, low=0, high=1, varies=False)

    def init(self, score: Score) -> Threshold:
        initial = jnp.where(score.valid, score.total, 0).max()
        return Threshold(initial, initial)

    def update(self, state: Threshold, new: Score, best: Score, clock: Clock) -> Threshold:
        inside = best.share(best.total <= state.threshold)
        factor = jnp.where(inside <= self.fewest, self.grow, 1)
        factor = jnp.where(inside >= self.most, self.shrink, factor)
        if self.forcing:
            factor *= jnp.where(clock.progress >= self.forcing_from, self.shrink, 1)
        return state._replace(threshold=factor * state.threshold)
