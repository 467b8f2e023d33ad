"""The swarm as an explorer, with restarts. It suits many basins, and integers.

It runs on the swarms' own engine, which is faster than the interface of an `Algorithm`.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import select
from jaxpso._core.feasibility import Quality, find_best
from jaxpso._core.part import static
from jaxpso._engine.embedding import Embedding
from jaxpso._engine.requests import Best, ValuesRequest
from jaxpso._engine.search import View, find_first_request
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.default.explorers.explorer import HEAD_START, EndOfTurn, Explorer
from jaxpso._solvers.default.starts import Offer
from jaxpso.swarm._engine import SwarmSearch, SwarmState, start_swarm

# All tuned. The generations without a gain after which a swarm restarts.
_PATIENCE_IF_GATHERED, _PATIENCE_IF_SPREAD = 100, 1000
# It has gathered if this share of its coordinates are within this share of a range from its leader.
_SHARE_GATHERED, _GATHERED_DISTANCE = 0.9, 0.03
# A gain must close this share of the gap to the run's best, or a poor basin is polished for ever.
_LEAST_SHARE_OF_GAP = 0.1
# The factor on the swarm's share of the budget if every variable is an integer.
_TIMES_MORE_IF_ALL_INTEGER = 3


class SwarmProgress(NamedTuple):
    """How far a swarm has come since it started.

    Attributes:
        best: the quality of its leader, or of the best descent from its leader.
        generation: the generation at which `best` last improved.
    """

    best: Quality
    generation: jax.Array

    @classmethod
    def at_start(cls) -> "SwarmProgress":
        """Return the progress of a new swarm."""
        return cls(Quality.worst(), jnp.zeros((), jnp.int32))

    def after(self, found: Quality, generation: jax.Array, best: Quality) -> "SwarmProgress":
        """Return the progress once the swarm has `found` a point. `best` is the run's."""
        gap = jnp.where(found.violation == 0, jnp.maximum(found.objective - best.objective, 0), 0)
        handicapped = found._replace(objective=found.objective + _LEAST_SHARE_OF_GAP * gap)
        return select(handicapped.clearly_beats(self.best), SwarmProgress(found, generation), self)


class RestartingSwarm(NamedTuple):
    """A swarm, and how far it has come since it started."""

    swarm: SwarmState
    progress: SwarmProgress


@dataclasses.dataclass(frozen=True)
class _NearBounds(Embedding[RestartingSwarm, SwarmState]):
    """Puts particles on the bounds that they are next to, after each generation."""

    def tell(
        self,
        inner: ValuesRequest[SwarmState],
        problem: FlatProblem,
        state: RestartingSwarm,
        values: Values,
        best: Best,
    ) -> RestartingSwarm:
        swarm = super().tell(inner, problem, state, values, best).swarm
        return self.write(
            state,
            swarm._replace(position=_move_onto_bounds(problem.box, swarm.position, best.point)),
        )


class SwarmExplorer(Explorer[RestartingSwarm]):
    """The swarm. It offers its leader to descents, and restarts when it has stagnated.

    Attributes:
        restarts: whether the budget is large enough for it to restart.
        max_evals: the budget, if that is small. The swarm then takes no turn that would overrun it,
            which leaves the last evaluations to the descents.
    """

    name: str = static("swarm")
    share: float = static(2.0)
    descent_share: float = static(1.0)
    waits: bool = static(False)
    restarts: bool = static(True)
    max_evals: int | None = None

    def prepare(self, problem: FlatProblem, swarm: SwarmSearch) -> Self:
        return self.replace(
            search=swarm, restarts=swarm.generations * swarm.swarm.size > HEAD_START
        )

    def start(self, problem: FlatProblem, key: jax.Array) -> RestartingSwarm:
        return RestartingSwarm(self.search.start(problem, key), SwarmProgress.at_start())

    def make_request(self, problem: FlatProblem) -> ValuesRequest[RestartingSwarm]:
        return _NearBounds("swarm").wrap_values(find_first_request(self.search, problem))

    def view(self, state: RestartingSwarm) -> View:
        return self.search.view(state.swarm)

    def is_ready(self, problem: FlatProblem, state: RestartingSwarm, best: Best) -> jax.Array:
        if self.max_evals is None:
            return jnp.asarray(True)
        return best.evals + self.search.swarm.size <= self.max_evals

    def find_share(self, problem: FlatProblem, state: RestartingSwarm) -> ArrayLike:
        integer_share = float(problem.box.integer.mean())
        return self.share * (1 + (_TIMES_MORE_IF_ALL_INTEGER - 1) * integer_share)

    def end_turn(
        self, problem: FlatProblem, state: RestartingSwarm, end: EndOfTurn
    ) -> RestartingSwarm:
        swarm, best = state.swarm, end.best.quality
        has_descended = end.was_own_descent & (end.descent.violation < jnp.inf)
        found = select(has_descended, end.descent, _find_leader(swarm)[1])
        state = state._replace(progress=state.progress.after(found, swarm.generation, best))
        if not self.restarts:
            return state
        new = RestartingSwarm(
            start_swarm(self.search.swarm, problem, end.key), SwarmProgress.at_start()
        )
        return select(is_stale(problem.box, swarm, state.progress, best), new, state)

    def offer(self, problem: FlatProblem, state: RestartingSwarm, best: Best) -> Offer:
        position = _find_leader(state.swarm)[0]
        return Offer(problem.box.points(position[:, None])[:, 0], jnp.asarray(True))


def _find_leader(swarm: SwarmState) -> tuple[jax.Array, Quality]:
    """Return the best personal best by the feasibility rule, and its quality."""
    violation, objective = swarm.best_score.total, swarm.best_score.objective
    index = find_best(violation, objective)
    return swarm.personal_best[:, index], Quality(violation[index], objective[index])


def is_stale(box: Box, swarm: SwarmState, progress: SwarmProgress, best: Quality) -> jax.Array:
    """Whether the swarm has gone so long without a gain that it should restart."""
    lower, upper = box.search_bounds()
    distances = abs(swarm.personal_best - _find_leader(swarm)[0][:, None])
    has_gathered = (distances <= _GATHERED_DISTANCE * (upper - lower)).mean() > _SHARE_GATHERED
    patience = jnp.where(has_gathered, _PATIENCE_IF_GATHERED, _PATIENCE_IF_SPREAD)
    # A swarm that holds the run's best point may idle for half as long as it took to find it.
    holds_best = ~best.clearly_beats(progress.best)
    patience = jnp.maximum(patience, holds_best * (progress.generation // 2))
    return swarm.generation - progress.generation > patience


def _move_onto_bounds(box: Box, position: jax.Array, best: jax.Array) -> jax.Array:
    """Positions that are next to a bound on which the run's best point lies, put on it.

    Otherwise a particle that wins by a rounding error would leave the answer just off that bound.
    """
    # The positions of a variable with no bound are on a scale of their own.
    reach = Accuracy.next_to_a_bound * jnp.where(box.open, 1, box.unit(best))
    is_on_a_bound = (best == box.lower) | (best == box.upper)
    bound = box.positions(best[:, None])
    is_next_to_it = is_on_a_bound[:, None] & (abs(position - bound) < reach[:, None])
    return jnp.where(is_next_to_it, bound, position)
