"""An explorer: an algorithm that takes turns in the default solver."""

from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxpso._core.feasibility import Quality
from jaxpso._core.part import Part, static
from jaxpso._engine.requests import Best, ValuesRequest
from jaxpso._engine.search import View, find_first_request
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.adapters.search import AlgorithmSearch, Generation
from jaxpso._solvers.default.starts import Offer
from jaxpso._solvers.incumbent import Incumbent
from jaxpso.swarm._engine import SwarmSearch

# The evaluations that the swarm and the descents have to themselves, within which they solve most
# smooth problems. With no larger a budget, the other explorers are left out, which saves compiling
# them. Tuned on CEC 2006.
HEAD_START = 2500
# Beside a smaller swarm, no other explorer runs.
_LEAST_SIZE = 6
# Their generations shrink, down to that size, until the budget pays for so many.
_LEAST_GENERATIONS = 50

S = TypeVar("S")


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


class Explorer(Part, Generic[S]):
    """Any `Algorithm`, run a generation at a time. A subclass may exchange points with the run.

    Attributes:
        algorithm: what it runs.
        name: the key of its state, `S`, among those of all the explorers.
        share: its share of the explorers' budget.
        descent_share: the share of the descents' budget for starts from its `offer`; zero for none.
        waits: whether it lets the swarm have a head start.
        search: the algorithm as a search; `None` until `prepare` has made it.
    """

    algorithm: Algorithm | None = None
    name: str = static("algorithm")
    share: float = static(1.0)
    descent_share: float = static(0.0)
    waits: bool = static(True)
    search: Any = None

    def choose_algorithm(self, problem: FlatProblem, size: int) -> Algorithm | None:
        """Return what to run beside a swarm of this size; `None` if it is of no use here."""
        return self.algorithm

    def waits_on(self, problem: FlatProblem) -> bool:
        """Whether it `waits` on this problem."""
        return self.waits

    def prepare(self, problem: FlatProblem, swarm: SwarmSearch) -> Self | None:
        """Make the explorer ready to run beside this swarm, or return `None` to leave it out."""
        size = swarm.swarm.size
        max_evals = swarm.generations * size
        algorithm = self.choose_algorithm(
            problem, min(size, max(max_evals // _LEAST_GENERATIONS, _LEAST_SIZE))
        )
        waits = self.waits_on(problem)
        is_needed_at_once = waits != self.waits
        gets_a_turn = max_evals > HEAD_START or is_needed_at_once
        if algorithm is None or not gets_a_turn or size < _LEAST_SIZE:
            return None

        # The budget would be compiled in, so only an added `algorithm`, which may need it, gets it.
        known_budget = max_evals if self.algorithm else 0
        search = AlgorithmSearch.of(algorithm, problem, known_budget)
        return self.replace(algorithm=None, waits=waits, search=search)

    def start(self, problem: FlatProblem, key: jax.Array) -> S:
        """Return its first state."""
        return self.search.start(problem, key)

    def make_request(self, problem: FlatProblem) -> ValuesRequest[S]:
        """Return the request for one of its generations."""
        return find_first_request(self.search, problem)

    def view(self, state: S) -> View:
        """Show its state. The run shows that of its first explorer."""
        return self.search.view(state)

    def is_ready(self, problem: FlatProblem, state: S, best: Best) -> jax.Array:
        """Whether it can take a turn."""
        has_waited = best.evals >= (HEAD_START if self.waits else 0)
        return has_waited & self.make_request(problem).is_wanted(state)

    def find_share(self, problem: FlatProblem, state: S) -> ArrayLike:
        """Return its share of the explorers' budget, on this problem and now."""
        return self.share

    def end_turn(self, problem: FlatProblem, state: S, end: EndOfTurn) -> S:
        """Learn from a turn that has ended, whoever's it was."""
        return state

    def offer(self, problem: FlatProblem, state: S, best: Best) -> Offer:
        """Offer a starting point for a descent. It is asked only if it has a `descent_share`."""
        return Offer(best.point, jnp.asarray(False))


class FromBestExplorer(Explorer[Generation]):
    """An explorer that starts each search at the run's best point, and offers its end to a descent.

    Its algorithm's state has the fields `best`, `last_end` and `is_offered`.

    Attributes:
        trust_radius: the limit on that descent's first step.
    """

    descent_share: float = static(1.0)
    trust_radius: float = static(1.0)

    def end_turn(self, problem: FlatProblem, state: Generation, end: EndOfTurn) -> Generation:
        is_offered = state.state.is_offered & ~end.was_own_descent
        own = state.state._replace(best=make_incumbent(problem, end.best), is_offered=is_offered)
        return state._replace(state=own)

    def offer(self, problem: FlatProblem, state: Generation, best: Best) -> Offer:
        point = problem.box.points(state.state.last_end[:, None])[:, 0]
        return Offer(point, state.state.is_offered, self.trust_radius)


def make_incumbent(problem: FlatProblem, best: Best) -> Incumbent:
    """Return the run's best point, in the terms of an algorithm's space."""
    position = problem.box.positions(best.point[:, None])[:, 0]
    objective = jnp.where(best.violation < jnp.inf, best.objective, jnp.inf)
    return Incumbent(position, Quality(best.violation, objective))
