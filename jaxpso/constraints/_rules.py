"""Handlers that compare objective and violation apart, with no penalty."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import draws
from jaxpso._core.clock import Clock, Setting
from jaxpso._core.feasibility import beats
from jaxpso._core.part import setting
from jaxpso.constraints._handler import Handler, Measure, Score, measured_by
from jaxpso.constraints._measures import ByKind


class FeasibilityRule(Handler):
    """Deb's rule: the smaller violation wins, and then the smaller objective.

    Xie, Zhang and Bi call it BCH (their equation 4).
    """

    def prefers(self, state: Any, a: Score, b: Score) -> jax.Array:
        return beats((a.total, a.objective), (b.total, b.objective))


class Dominance(Handler):
    """IPSO's rule: an infeasible point wins only if it dominates in both violation sums.

    Of two feasible points the smaller objective wins. The order is partial: where neither point
    wins, the older stays (Mezura-Montes and Flores-Mendoza, equations 12 and 13).
    """

    measure: Measure = measured_by(ByKind())

    def prefers(self, state: Any, a: Score, b: Score) -> jax.Array:
        no_worse, better = jnp.asarray(True), b.feasible & (a.objective < b.objective)
        for ours, theirs in zip(a.rows, b.rows, strict=True):
            no_worse, better = no_worse & (ours <= theirs), better | (ours < theirs)
        return no_worse & better


class Coin(NamedTuple):
    """The chance of comparing by objective, and the generation that the tosses belong to."""

    probability: jax.Array
    generation: jax.Array


class StochasticRanking(Handler):
    """Runarsson and Yao's comparison: by objective at random, or if both points are feasible.

    Otherwise the smaller violation wins. A swarm compares pairs, so there is no sort. The coin is
    a hash of the pair's values and the generation, which keeps the handler a pure function.

    Args:
        probability: the chance `Pf` of ignoring the violations.
    """

    probability: Setting = setting(0.45, low=0, high=1)

    def init(self, score: Score) -> Coin:
        return self.update(None, score, score, Clock(0, 1))

    def update(self, state: Any, new: Score, best: Score, clock: Clock) -> Coin:
        return Coin(clock.read(self.probability), jnp.asarray(clock.generation, jnp.uint32))

    def prefers(self, state: Coin, a: Score, b: Score) -> jax.Array:
        def fingerprint(score: Score) -> jax.Array:
            words = jnp.stack([score.objective, score.total]).astype(jnp.float32).view(jnp.uint32)
            return draws.scramble(words, state.generation)

        # A sum, so that swapping the two points tosses the same coin.
        toss = draws.to_unit(fingerprint(a) + fingerprint(b))
        by_objective = (a.feasible & b.feasible) | (toss < state.probability)
        return jnp.where(by_objective, a.objective < b.objective, a.total < b.total)
