"""Takahama and Sakai's equivalent penalty coefficient."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpso._core import checks
from jaxpso._core.clock import Clock, Setting
from jaxpso._core.feasibility import beats
from jaxpso._core.part import setting, static
from jaxpso.constraints._handler import Penalty, Score
from jaxpso.constraints._penalties import Coefficient

# Counting ranks is quadratic but vectorises; beyond this many points a sort is faster.
_MOST_TO_COUNT = 64


class EquivalentPenalty(Penalty):
    """A penalty whose coefficient is a quantile of those that would tie each trade-off.

    A new point that trades objective against violation with its personal best defines one
    equivalent coefficient (equation 28). The penalty takes the one at the priority rate
    (equations 29 to 31), or keeps its last where there is no trade-off. Leaders are chosen by the
    feasibility rule.

    Args:
        priority: the constraint priority rate `Rcp`: the share of trade-offs that the smaller
            violation wins. If `adaptive`, it is the least rate.
        adaptive: raise the rate while few personal bests are feasible (equations 32 and 33).
    """

    priority: Setting = setting(0.9, low=0)
    adaptive: bool = static(True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.adaptive and not callable(self.priority):
            checks.number("priority", self.priority, 0, 1)

    def init(self, score: Score) -> Coefficient:
        return Coefficient(jnp.ones((), score.objective.dtype))

    def update(self, state: Coefficient, new: Score, best: Score, clock: Clock) -> Coefficient:
        rate = clock.read(self.priority)
        if self.adaptive:
            feasible = best.share(best.feasible)
            rate = jnp.where(feasible == 0, rate, rate + (1 - rate) * (1 - feasible))
        ties = (new.objective - best.objective) / (best.total - new.total)
        trade_off = new.valid & best.valid & (ties > 0) & (ties < jnp.inf)
        count = trade_off.sum(dtype=float)
        place = jnp.minimum(rate, 1) * count
        below, above = _order_statistics(jnp.where(trade_off, ties, jnp.inf), place)
        coefficient = (below + (place - jnp.floor(place)) * (above - below)) * jnp.maximum(rate, 1)
        usable = (count > 0) & (coefficient < jnp.inf)
        return Coefficient(jnp.where(usable, coefficient, state.coefficient))

    def penalised(self, state: Coefficient, score: Score) -> jax.Array:
        return score.objective + state.coefficient * score.total

    def leads(self, state: Any, a: Score, b: Score) -> jax.Array:
        return beats((a.total, a.objective), (b.total, b.objective))


def _order_statistics(values: jax.Array, place: jax.Array) -> list[jax.Array]:
    """The `floor(place)`-th and `ceil(place)`-th smallest of positive values; the 0th is zero."""
    places = jnp.floor(place), jnp.ceil(place)
    if len(values) > _MOST_TO_COUNT:
        ordered = jnp.pad(jnp.sort(values), (1, 0))
        return [ordered[each.astype(int)] for each in places]
    smaller = (values[:, None] < values).sum(axis=0, dtype=jnp.int32)
    return [jnp.where(smaller < each, values, 0).max() for each in places]
