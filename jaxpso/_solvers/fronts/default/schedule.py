"""How the budget is shared between exploring and refining.

They take turns, and each turn of exploring is as long as all that went before. A last round of
refinement begins while there is still enough budget for all its points. Where descents are too
expensive for that, most of the budget goes to the explorer. So it does while the explorer keeps
beating the refined points, which then lie on a local front.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

# All tuned, on MW and on the designs. Lengths are in evaluations, and shares are of the budget.
_FIRST_TURN, _MOST_SHARE_OF_THE_FIRST_TURN = 1000, 0.1
# A round of refinement is this share of the turn of exploring before it.
_REFINING_PER_EXPLORING = 0.5
# This first share of a round may go to further descents for the ends.
_RESTARTS_PER_REFINING = 0.15
# The last round is expected to need so many descents for each point. Their cost is estimated by a
# running mean over about so many.
_DESCENTS_PER_POINT, _DESCENTS_REMEMBERED = 3.0, 20
# Refining is affordable if one descent for each point would take no more than this share. It also
# is if a descent takes no more than so many iterations: even a few such points beat the explorer's.
_AFFORDABLE_SHARE, _ITERATIONS_OF_A_QUICK_DESCENT = 0.8, 20
# The most that the last round gets: if refining is affordable, and if not.
_MOST_SHARE_OF_THE_LAST_ROUND, _SHARE_IF_NOT_AFFORDABLE = 0.7, 0.2
# What the last round leaves to the explorer, to fill the front if the round could not finish.
_FILLING_PER_POINT, _MOST_SHARE_OF_FILLING = 5, 0.15
# If fewer than this share of the refined points outlast a turn of exploring, the trust in descents
# falls to its least. Otherwise it grows by a factor.
_SHARE_OUTLASTING, _LEAST_TRUST, _GROWTH_OF_TRUST = 0.3, 0.1, 3.0


class FrontSchedule(NamedTuple):
    """The state of the turns.

    Attributes:
        is_refining: whether the turn is a round of refinement, and not the explorer's.
        is_last: whether the round began as the last, which may go on until it is complete.
        start, end: the run's evaluations at the start of the turn, and at its usual end.
        descents, cost: how many descents have ended, and the mean evaluations of the latest.
        refined: how many points were refined when the last round ended.
        trust: the factor, up to one, on the rounds' lengths.
    """

    is_refining: jax.Array
    is_last: jax.Array
    start: jax.Array
    end: jax.Array
    descents: jax.Array
    cost: jax.Array
    refined: jax.Array
    trust: jax.Array

    def note_descent(self, evals: jax.Array) -> "FrontSchedule":
        """Return the schedule once a descent has taken so many evaluations."""
        descents = self.descents + 1
        cost = self.cost + (evals - self.cost) / jnp.minimum(descents, _DESCENTS_REMEMBERED)
        return self._replace(descents=descents, cost=cost)


class FrontBudget(NamedTuple):
    """A run's `max_evals`, the number of points that it is to find, and that of its variables."""

    max_evals: Any
    points: int
    variables: int

    def make_first_schedule(self) -> FrontSchedule:
        """Return the schedule before anything is evaluated."""
        end = jnp.minimum(_FIRST_TURN, _MOST_SHARE_OF_THE_FIRST_TURN * self.max_evals).astype(float)
        no, zero = jnp.asarray(False), jnp.zeros(())
        return FrontSchedule(no, no, zero, end, zero, zero, zero, zero + 1)

    @property
    def start_of_filling(self) -> jax.Array:
        """The evaluations after which nothing more is refined."""
        most = _MOST_SHARE_OF_FILLING * self.max_evals
        return self.max_evals - jnp.minimum(_FILLING_PER_POINT * self.points, most)

    def _is_affordable(self, schedule: FrontSchedule) -> jax.Array:
        is_quick = schedule.cost <= _ITERATIONS_OF_A_QUICK_DESCENT * (self.variables + 1)
        return is_quick | (self.points * schedule.cost <= _AFFORDABLE_SHARE * self.max_evals)

    def _start_of_the_last_round(self, schedule: FrontSchedule) -> jax.Array:
        is_affordable = self._is_affordable(schedule)
        share = jnp.where(is_affordable, _MOST_SHARE_OF_THE_LAST_ROUND, _SHARE_IF_NOT_AFFORDABLE)
        needed = _DESCENTS_PER_POINT * self.points * schedule.cost
        return self.start_of_filling - jnp.minimum(
            needed, jnp.minimum(share, schedule.trust) * self.max_evals
        )

    def refining(
        self, schedule: FrontSchedule, evals: jax.Array, refined: jax.Array
    ) -> FrontSchedule:
        """Return the schedule with a round, after exploring has left so many points `refined`."""
        grown = jnp.minimum(_GROWTH_OF_TRUST * schedule.trust, 1)
        grown = jnp.where(schedule.refined > 0, grown, schedule.trust)
        trust = jnp.where(refined < _SHARE_OUTLASTING * schedule.refined, _LEAST_TRUST, grown)
        schedule = schedule._replace(trust=trust)
        end = evals + trust * _REFINING_PER_EXPLORING * (evals - schedule.start)
        is_last = end >= self._start_of_the_last_round(schedule)
        return schedule._replace(
            is_refining=jnp.asarray(True), is_last=is_last, start=evals, end=end
        )

    def end_of_refining(self, schedule: FrontSchedule) -> jax.Array:
        """Return the evaluations after which the round under way begins no more descents."""
        is_last = schedule.is_last & self._is_affordable(schedule)
        is_last |= schedule.end >= self._start_of_the_last_round(schedule)
        return jnp.where(is_last, self.start_of_filling, schedule.end)

    def may_restart(self, schedule: FrontSchedule, evals: jax.Array) -> jax.Array:
        """Whether a round is still young enough for more descents from new starts."""
        length = self.end_of_refining(schedule) - schedule.start
        return evals - schedule.start < _RESTARTS_PER_REFINING * length

    def begin_exploring(
        self, schedule: FrontSchedule, evals: jax.Array, refined: jax.Array
    ) -> FrontSchedule:
        """Return the schedule with a turn of exploring, after a round of refinement."""
        last_round, halfway = self._start_of_the_last_round(schedule), (evals + self.max_evals) / 2
        end = jnp.where(evals < last_round, jnp.minimum(2 * evals, last_round), halfway)
        end = jnp.where(end < self.start_of_filling, end, self.max_evals)
        return schedule._replace(
            is_refining=jnp.asarray(False), start=evals, end=end, refined=refined
        )
