"""An explorer: an algorithm that takes turns in the default solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.part import Part, static
from jaxpso._engine.requests import Best, SearchState
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.adapters.search import AlgorithmSearch
from jaxpso._solvers.default.starts import Offer
from jaxpso._solvers.incumbent import Incumbent, Quality
from jaxpso.swarm._engine import SwarmSearch

# The evaluations that the swarm and the descents have to themselves, within which they solve most
# smooth problems. With no larger a budget, the other explorers are left out, which saves compiling
# them. Tuned on CEC 2006.
HEAD_START = 2500
# Beside a smaller swarm, no other explorer runs.
_LEAST_SIZE = 6


class EndOfTurn(NamedTuple):
    """What an explorer learns when any turn ends.

    Attributes:
        best: the run's best point.
        was_own_descent: whether the turn was a descent from this explorer's offer.
        descent: the quality of the last descent's end; the worst if it never began.
        key: a source of random numbers.
    """

    best: Best
    was_own_descent: jax.Array
    descent: Quality
    key: jax.Array


class Explorer(Part):
    """Any `Algorithm`, run a generation at a time. A subclass may exchange points with the run.

    Attributes:
        algorithm: what it runs.
        name: the key of its part of the search's state.
        share: its share of the explorers' budget.
        descent_share: the share of the descents' budget for starts from its `offer`; zero for none.
        waits: whether it lets the swarm have a head start.
        search: the algorithm as a search; `None` until `suited_to` has made it.
    """

    algorithm: Algorithm | None = None
    name: str = static("algorithm")
    share: float = static(1.0)
    descent_share: float = static(0.0)
    waits: bool = static(True)
    search: Any = None

    def algorithm_for(self, problem: FlatProblem, size: int) -> Algorithm | None:
        """What to run beside a swarm of this size, or `None` if it is of no use on this problem."""
        return self.algorithm

    def waits_on(self, problem: FlatProblem) -> bool:
        """Whether it `waits` on this problem."""
        return self.waits

    def suited_to(self, problem: FlatProblem, swarm: SwarmSearch) -> "Explorer | None":
        """The explorer, ready to run beside this swarm, or `None` to leave it out."""
        size = swarm.swarm.size
        max_evals = swarm.generations * size
        algorithm = self.algorithm_for(problem, size)
        waits = self.waits_on(problem)
        is_needed_at_once = waits != self.waits
        gets_a_turn = max_evals > HEAD_START or is_needed_at_once
        if algorithm is None or not gets_a_turn or size < _LEAST_SIZE:
            return None
        # The budget would be compiled in, so only an added `algorithm`, which may need it, gets it.
        known_budget = max_evals if self.algorithm else 0
        search = AlgorithmSearch(algorithm, None, known_budget, name=self.name)
        return self.replace(algorithm=None, waits=waits, search=search.suited_to(problem))

    def start(self, problem: FlatProblem, key: jax.Array) -> SearchState:
        """Its parts of the search's first state."""
        return self.search.start(problem, key)

    def tell(
        self, problem: FlatProblem, state: SearchState, values: Values, best: Best
    ) -> SearchState:
        """The state after one of its generations."""
        return self.search.tell(problem, state, values)

    def is_ready(self, state: SearchState, best: Best) -> jax.Array:
        """Whether it can take a turn."""
        return self.has_waited(best) & (self.search.count(state) > 0)

    def has_waited(self, best: Best) -> jax.Array:
        """Whether the swarm's head start is over, as far as it concerns this explorer."""
        return best.evals >= (HEAD_START if self.waits else 0)

    def current_share(self, problem: FlatProblem, state: SearchState) -> Any:
        """Its share of the explorers' budget, on this problem and now."""
        return self.share

    def end_turn(self, problem: FlatProblem, state: SearchState, end: EndOfTurn) -> SearchState:
        """The state once a turn has ended, whoever's it was."""
        return state

    def offer(self, problem: FlatProblem, state: SearchState, best: Best) -> Offer:
        """A starting point for a descent. It is asked only if it has a `descent_share`."""
        return Offer(best.point, jnp.asarray(False))

    def own_state(self, state: SearchState) -> Any:
        """Its algorithm's state."""
        return state[self.name].state

    def with_own_state(self, state: SearchState, change: Callable[[Any], Any]) -> SearchState:
        """The search's state, with its algorithm's changed."""
        generation = state[self.name]
        return state | {self.name: generation._replace(state=change(generation.state))}


class FromBestExplorer(Explorer):
    """An explorer that starts each search at the run's best point, and offers its end to a descent.

    Its algorithm's state has the fields `best`, `last_end` and `is_offered`.

    Attributes:
        trust_radius: the limit on that descent's first step.
    """

    descent_share: float = static(1.0)
    trust_radius: float = static(1.0)

    def end_turn(self, problem: FlatProblem, state: SearchState, end: EndOfTurn) -> SearchState:
        def informed(own: Any) -> Any:
            is_offered = own.is_offered & ~end.was_own_descent
            return own._replace(best=as_incumbent(problem, end.best), is_offered=is_offered)

        return self.with_own_state(state, informed)

    def offer(self, problem: FlatProblem, state: SearchState, best: Best) -> Offer:
        own = self.own_state(state)
        point = problem.box.points(own.last_end[:, None])[:, 0]
        return Offer(point, own.is_offered, self.trust_radius)


def as_incumbent(problem: FlatProblem, best: Best) -> Incumbent:
    """The run's best point, in the terms of an algorithm's space."""
    position = problem.box.positions(best.point[:, None])[:, 0]
    objective = jnp.where(best.violation < jnp.inf, best.objective, jnp.inf)
    return Incumbent(position, Quality(best.violation, objective))
