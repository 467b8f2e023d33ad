"""The race at the end of a stage: the search's point against `x0` and the answer so far.

All the entrants get the same keys. The search's point has had the most work, so it wins unless the
samples clearly show another to be better.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.feasibility import find_best
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.random import confidence
from jaxpso._solvers.random.confidence import Moments

# A lead in the objective is clear at so many standard errors.
_CLEAR_LEAD = 2.0


class Race(NamedTuple):
    """The samples so far. The entrants lie along the last axis, the search's point first.

    Attributes:
        moments: of each function.
        leads: those of the amount by which an entrant's objective is below the first one's.
        winner: that of the last race.
    """

    moments: Moments
    leads: Moments
    winner: jax.Array

    @classmethod
    def after(cls, problem: FlatProblem, winner: jax.Array) -> "Race":
        """Return a race that has no samples yet."""
        entrants = count_entrants(problem)
        return cls(Moments.none(1 + sum(problem.counts), entrants), Moments.none(entrants), winner)

    def list_entrants(self, problem: FlatProblem, point: jax.Array) -> jax.Array:
        """Return the points as columns: the search's, the last winner, and any of `x0`."""
        given = [] if problem.x0 is None else [problem.x0]
        return jnp.column_stack([point, self.winner, *given])

    def add_samples(self, samples: jax.Array, count: jax.Array) -> "Race":
        """Add the first `count` of some samples, whose axes are: function, entrant, key."""
        leads = self.leads.add_samples(samples[0, 0] - samples[0], count)
        return self._replace(moments=self.moments.add_samples(samples, count), leads=leads)

    def find_winner(self, problem: FlatProblem, jumps: jax.Array) -> jax.Array:
        """Return the winner's number. `jumps` are the ranges that the samples may have."""
        moments, leads = self.moments, self.leads
        widths = confidence.half_widths(problem, moments.deviation, jumps, moments.count)

        def judge(means: jax.Array, widths: jax.Array) -> jax.Array:
            return jax.vmap(functools.partial(confidence.violation, problem), 1)(means, widths)

        # Each entrant's violation: at most, most likely, and at least.
        is_inequality = jnp.arange(len(jumps))[:, None] <= problem.counts[0]
        most, likely = judge(moments.mean, widths), judge(moments.mean, 0 * widths)
        least = judge(moments.mean - is_inequality * widths, ~is_inequality * widths)
        is_ahead = leads.mean > _CLEAR_LEAD * leads.deviation / jnp.sqrt(leads.count)
        is_better = is_ahead & (most == 0) & (likely <= likely[0])
        is_better |= (least[0] > 0) & (most < least[0])
        best = find_best(jnp.where(is_better, most, jnp.inf), moments.mean[0])
        return jnp.where(is_better.any(), best, 0)


def count_entrants(problem: FlatProblem) -> int:
    """Return how many points take part in a race."""
    return 2 + problem.starting_points
