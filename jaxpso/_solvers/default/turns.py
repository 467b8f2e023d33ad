"""The default solver's state, and the change from one turn to the next."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import draws
from jaxpso._core.batching import select
from jaxpso._core.draws import Draws
from jaxpso._core.part import Part, static
from jaxpso._engine.requests import Best
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.default.explorers.explorer import HEAD_START, EndOfTurn, Explorer
from jaxpso._solvers.default.scheduler import DescentOutcome, Schedule, Scheduler
from jaxpso._solvers.default.starts import Occasion, Offer, Start
from jaxpso._solvers.descent.frame import Frame
from jaxpso._solvers.local import DescentEnd, DescentStart, LocalSolver
from jaxpso._solvers.models.state import ModelState
from jaxpso._solvers.sqp.margins import move_off_bounds

# The share of the descents that use a logarithmic scale for variables that span many decades.
_SHARE_BY_LOGARITHM = 0.5
# A descent is charged for its computing time as well as its evaluations. Otherwise large descents,
# and very short ones, would take nearly all of that. After the swarm's head start, every descent
# also pays a fixed charge of so many Jacobians. Tuned.
_JACOBIANS_PER_DESCENT = 10
_BRANCH_OF_EXPLORERS = 1


class HybridState(NamedTuple):
    """The state of the default solver.

    Attributes:
        explorers: each one's state, by its name.
        memories: what each kind of start remembers, by the name of its class.
        local: the local solver's state: that of the present descent, or else of the last one.
        schedule: whose turn it is.
        models: the state of the search on models, if one comes before the turns.
    """

    explorers: dict[str, Any]
    memories: dict[str, Any]
    local: Any
    schedule: Schedule
    models: ModelState | None = None


class Team(Part):
    """The parts of the default solver that take turns.

    Whatever can have a turn is an *activity*. The explorers are numbered first, then the descents
    from their offers, and then those from the other starts.
    """

    explorers: tuple[Explorer[Any], ...]
    starts: tuple[Start, ...] = static()
    local: LocalSolver[Any] = static()
    scheduler: Scheduler = static()

    @property
    def offering(self) -> list[Explorer[Any]]:
        """The explorers that offer starts."""
        return [explorer for explorer in self.explorers if explorer.descent_share > 0]

    @property
    def activities(self) -> list[object]:
        """For each activity, a name that identifies it in a team with other members too."""
        offers = [("from", explorer.name) for explorer in self.offering]
        return [*(explorer.name for explorer in self.explorers), *offers, *self.starts]

    @property
    def has_descents(self) -> bool:
        """Whether any activity is a descent."""
        return bool(self.offering or self.starts)

    def is_descent(self, activity: jax.Array) -> jax.Array:
        """Whether an activity, given by its number, is a descent."""
        return activity >= len(self.explorers)

    def is_independent(self, activity: jax.Array) -> jax.Array:
        """Whether it is a descent whose start owes nothing to earlier turns."""
        return self._is_among(activity, [start for start in self.starts if start.is_independent])

    def _is_among(self, activity: jax.Array, names: Sequence[object]) -> jax.Array:
        numbers = [number for number, name in enumerate(self.activities) if name in names]
        return (activity == np.array(numbers, np.int32)).any()

    def start_memories(self, problem: FlatProblem) -> dict[str, Any]:
        """Return what the starts remember before any descent."""
        return {_name_memory(start): start.make_memory(problem) for start in self.starts}

    def end_turn(self, problem: FlatProblem, state: HybridState, best: Best) -> HybridState:
        """Let every explorer, every start and the scheduler know how the turn has ended."""
        schedule, end = state.schedule, self.local.summarise(problem, state.local)
        was_descent, key = (
            self.is_descent(schedule.activity),
            draws.derive_key(schedule.key, _BRANCH_OF_EXPLORERS),
        )
        explorers = {}
        for explorer in self.explorers:
            was_own = self._is_among(schedule.activity, [("from", explorer.name)])
            news = EndOfTurn(best, was_own, end.quality, key)
            explorers[explorer.name] = explorer.end_turn(
                problem, state.explorers[explorer.name], news
            )
        memories = {
            _name_memory(start): start.learn(
                problem, state.memories[_name_memory(start)], was_descent, end
            )
            for start in self.starts
        }

        shares = [
            *(
                explorer.find_share(problem, explorers[explorer.name])
                for explorer in self.explorers
            ),
            *(explorer.descent_share for explorer in self.offering),
            *(start.share for start in self.starts),
        ]
        outcome = self._judge_descent(state, end, best)
        schedule = self.scheduler.end_turn(
            schedule, best, jnp.array(shares, float), was_descent, outcome
        )
        return state._replace(explorers=explorers, memories=memories, schedule=schedule)

    def _judge_descent(self, state: HybridState, end: DescentEnd, best: Best) -> DescentOutcome:
        """Describe the state's descent to the scheduler."""
        jacobians = end.computing + _JACOBIANS_PER_DESCENT * (best.evals >= HEAD_START)
        jacobians += sum(
            start.count_computing(state.memories[_name_memory(start)]) for start in self.starts
        )
        activity = state.schedule.activity
        return DescentOutcome(
            objective=end.feasible_objective,
            extra_cost=end.jacobian_cost * jacobians,
            is_unfinished=jnp.asarray(end.is_unfinished),
            is_guided=self._is_among(activity, [start for start in self.starts if start.is_guided]),
            is_independent=self.is_independent(activity),
        )

    def begin_turn(self, problem: FlatProblem, state: HybridState, best: Best) -> HybridState:
        """Let the scheduler choose the next turn. If that is a descent, begin it."""
        random, first_descent = Draws(state.schedule.key), len(self.explorers)
        is_logarithmic = random.uniform() < _SHARE_BY_LOGARITHM if problem.box.wide else False
        frame = Frame(best.point, jnp.asarray(is_logarithmic))
        offers = [each.offer(problem, state.explorers[each.name], best) for each in self.offering]
        offers = [offer._replace(point=frame.scaled(problem.box, offer.point)) for offer in offers]

        turns, size = state.schedule.turns, self.explorers[0].search.facts.generation_size
        descents = turns[first_descent:].sum()
        is_ready = self._find_ready(problem, state, best, offers, descents)
        schedule = self.scheduler.begin_turn(state.schedule, is_ready, first_descent, size)
        if not self.has_descents:
            return state._replace(schedule=schedule)

        memories = {}
        for number, start in enumerate(self.starts, first_descent + len(offers)):
            occasion = Occasion(
                problem, frame, best, descents, turns[number], schedule.activity == number, random
            )
            offer, memories[_name_memory(start)] = start.offer(
                occasion, state.memories[_name_memory(start)]
            )
            offers.append(offer)
        place = jnp.maximum(schedule.activity - first_descent, 0)
        chosen: Offer = jax.tree.map(lambda *each: jnp.array(each)[place], *offers)
        local = select(
            self.is_descent(schedule.activity),
            self._begin_descent(problem, frame, chosen),
            state.local,
        )
        return state._replace(memories=memories, local=local, schedule=schedule)

    def _find_ready(
        self,
        problem: FlatProblem,
        state: HybridState,
        best: Best,
        offers: list[Offer],
        descents: jax.Array,
    ) -> jax.Array:
        """Return which activities can have the next turn, after so many `descents`."""
        explorers = [
            each.is_ready(problem, state.explorers[each.name], best) for each in self.explorers
        ]
        starts = [offer.is_ready for offer in offers]
        starts += [descents > 0 if start.needs_jacobians else True for start in self.starts]
        can_descend = self.local.summarise(problem, state.local).can_descend
        return jnp.concatenate([jnp.array(explorers), jnp.array(starts, bool) & can_descend])

    def _begin_descent(self, problem: FlatProblem, frame: Frame, offer: Offer) -> Any:
        """Return the local solver's state for a descent from an offer, brought into the box."""
        box = frame.scale_box(problem.box)
        point = box.snap(jnp.clip(offer.point, box.lower, box.upper)[:, None])[:, 0]
        frame = frame._replace(start=move_off_bounds(box, point))
        owes_jacobian = any(start.needs_jacobians for start in self.starts)
        new = self.local.begin(
            problem, DescentStart(frame, offer.trust_radius, offer.is_brief, owes_jacobian)
        )
        return select(jnp.asarray(offer.is_ready), new, self.local.stop(new))


def _name_memory(start: Start) -> str:
    return type(start).__name__
