"""The scheduler, which decides whose turn it is.

An *activity* is an explorer, or a kind of descent. Each is charged for its turns, in evaluations
divided by its share, and the one that has been charged least goes next. Explorers and descents are
two separate queues: after each descent, the explorers get evaluations in proportion to its cost.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import draws
from jaxpso._core.batching import choose_first, select
from jaxpso._core.feasibility import Quality
from jaxpso._engine.requests import Best

# The tolerance within which a descent has found the best value again is
# `_AGREEMENT * (abs(value) + _SIZE_OF_ZERO)`.
_AGREEMENT, _SIZE_OF_ZERO = 1e-6, 1e-3


class Schedule(NamedTuple):
    """The current turn, and the accounts of earlier ones.

    Attributes:
        key: the source of the turn's random numbers.
        activity: whose turn it is. The explorers' numbers come first, and then the descents'.
        generations_left: how many the explorer still has, if the turn is an explorer's.
        evals_before, best_before: the run's count, and its best quality, when the turn began.
        charges: for each activity, the cost of its turns so far, divided by its share.
        owed_to_explorers: the evaluations that they get before the next descent.
        stagnation: grows with each descent that does not improve the run's best point.
        turns: how many each activity has ended.
    """

    key: jax.Array
    activity: jax.Array
    generations_left: jax.Array
    evals_before: jax.Array
    best_before: Quality
    charges: jax.Array
    owed_to_explorers: jax.Array
    stagnation: jax.Array
    turns: jax.Array


def make_first_schedule(key: jax.Array, activities: int) -> Schedule:
    """Return the schedule that begins with one generation of the first explorer."""
    return Schedule(
        key=key,
        activity=jnp.int32(0),
        generations_left=jnp.int32(1),
        evals_before=jnp.zeros((), int),
        best_before=Quality.worst(),
        charges=jnp.zeros(activities),
        owed_to_explorers=jnp.zeros(()),
        stagnation=jnp.zeros(()),
        turns=jnp.zeros(activities, jnp.int32),
    )


def renumber(schedule: Schedule, earlier: list[Any], later: list[Any]) -> Schedule:
    """Return the schedule for another list of activities, matched by name.

    A new activity starts with the charge of the first one.
    """
    old_numbers = np.array([earlier.index(name) if name in earlier else -1 for name in later])
    new_numbers = jnp.array([later.index(name) if name in later else 0 for name in earlier])
    is_old = old_numbers >= 0
    return schedule._replace(
        activity=new_numbers[schedule.activity].astype(jnp.int32),
        charges=jnp.where(is_old, schedule.charges[old_numbers], schedule.charges[0]),
        turns=jnp.where(is_old, schedule.turns[old_numbers], 0),
    )


class DescentOutcome(NamedTuple):
    """How a descent ended.

    Attributes:
        objective: its final objective; infinite if it was far from feasible.
        extra_cost: what it is charged for its time, beyond its evaluations.
        is_unfinished: whether it ran out of iterations.
        is_guided: whether the outer approximation chose its start.
        is_independent: whether its start owed nothing to earlier descents or explorers.
    """

    objective: jax.Array
    extra_cost: jax.Array
    is_unfinished: jax.Array
    is_guided: Any = False
    is_independent: Any = True


@dataclasses.dataclass(frozen=True)
class Scheduler:
    """The scheduler's settings, all tuned, and its two steps.

    Attributes:
        exploration: the explorers' evaluations for each of a descent's, before `stagnation` is
            added.
        exploration_if_favoured: the same after a guided descent, or after a long one. A run has
            time for only a few of those.
        long_descent: the cost above which a descent that has converged counts as long.
        surcharge: the factor on the charge of a descent that is long, or that only finds the best
            value again, unless its start was independent.
        most_generations: the limit on one turn of an explorer.
        if_repeated: the growth of `stagnation` when a descent from an independent start finds the
            best value again, which suggests that descents have little left to find.
        if_new: its growth when a descent ends at another value, which suggests that they have more.
        if_unfinished: its growth when a descent runs out of iterations, which suggests that
            derivatives are of little use.
        if_explorer_gains: its growth when an explorer improves the best point.
        relies_on_random_starts: if false, finding the best value again counts alike from any start.
    """

    exploration: float = 0.6
    exploration_if_favoured: float = 0.2
    long_descent: float = 15_000
    surcharge: float = 6.0
    most_generations: int = 20
    if_repeated: float = 0.5
    if_new: float = 0.01
    if_unfinished: float = 1.5
    if_explorer_gains: float = 0.2
    relies_on_random_starts: bool = True

    def end_turn(
        self,
        schedule: Schedule,
        best: Best,
        shares: jax.Array,
        was_descent: jax.Array,
        outcome: DescentOutcome,
    ) -> Schedule:
        """Return the accounts once the turn is over.

        The `outcome` counts only if it `was_descent`.
        """
        quality = Quality(best.violation, best.objective)
        has_improved = quality.clearly_beats(schedule.best_before)
        # A turn costs something even if a black box's memory has answered all of it.
        cost = jnp.maximum(best.evals - schedule.evals_before, ~was_descent)
        cost += jnp.where(was_descent, outcome.extra_cost, 0)

        best_value, stagnation = schedule.best_before.objective, schedule.stagnation
        difference = abs(outcome.objective - best_value)
        is_repeated = difference <= _AGREEMENT * (abs(best_value) + _SIZE_OF_ZERO)
        is_long = was_descent & (cost > self.long_descent) & ~outcome.is_unfinished
        is_favoured = outcome.is_guided | is_long
        is_dependent = jnp.logical_not(outcome.is_independent)
        is_wasted = was_descent & is_repeated & is_dependent & ~is_favoured
        is_wasted &= self.relies_on_random_starts
        is_surcharged = (is_long & is_dependent) | is_wasted
        stagnation_after_descent = choose_first(
            (outcome.is_unfinished, stagnation + self.if_unfinished),
            (has_improved, jnp.zeros_like(stagnation)),
            (is_repeated & ~is_favoured & ~is_wasted, stagnation + self.if_repeated),
            otherwise=stagnation + self.if_new,
        )
        exploration = jnp.where(is_favoured, self.exploration_if_favoured, self.exploration)
        after_descent = schedule._replace(
            owed_to_explorers=cost * (exploration + stagnation_after_descent),
            stagnation=stagnation_after_descent,
        )
        after_explorer = schedule._replace(
            owed_to_explorers=schedule.owed_to_explorers - cost,
            stagnation=stagnation + self.if_explorer_gains * has_improved,
        )
        charge = jnp.where(is_surcharged, self.surcharge * cost, cost)
        is_charged = jnp.arange(len(shares)) == schedule.activity
        return select(was_descent, after_descent, after_explorer)._replace(
            charges=schedule.charges + jnp.where(is_charged, charge / shares, 0),
            turns=schedule.turns + is_charged,
            evals_before=best.evals,
            best_before=quality,
        )

    def reward_descent(self, before: Schedule, after: Schedule, refund: float) -> Schedule:
        """Return the accounts `after` a descent that has confirmed the best value.

        Its kind gets back a multiple of its charge, and `stagnation` does not grow. So such
        descents follow each other for as long as they succeed.
        """
        cost = after.evals_before - before.evals_before
        return after._replace(
            charges=before.charges - refund * (after.charges - before.charges),
            owed_to_explorers=cost * (self.exploration_if_favoured + before.stagnation),
            stagnation=before.stagnation,
        )

    def begin_turn(
        self, schedule: Schedule, is_ready: jax.Array, explorers: int, generation_size: int
    ) -> Schedule:
        """Return the schedule with its next turn: an explorer's if they are owed evaluations."""
        is_explorer = jnp.arange(len(is_ready)) < explorers
        has_descents = (is_ready & ~is_explorer).any()
        owed = jnp.where((is_ready & is_explorer).any(), schedule.owed_to_explorers, 0)
        owed = jnp.where(has_descents, owed, jnp.inf)
        is_in_queue = is_explorer == (owed > 0)
        activity = jnp.argmin(jnp.where(is_in_queue & is_ready, schedule.charges, jnp.inf))
        generations = jnp.ceil(owed / generation_size)
        # An activity that is not ready accumulates no credit.
        levelled = jnp.maximum(schedule.charges, schedule.charges[activity])
        return schedule._replace(
            key=draws.derive_key(schedule.key),
            activity=activity.astype(jnp.int32),
            generations_left=jnp.clip(generations, 0, self.most_generations).astype(jnp.int32),
            charges=jnp.where(is_in_queue, levelled, schedule.charges),
        )
