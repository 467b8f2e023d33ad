"""The default solver as a search: explorers' generations, descents, and the turns between them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxpso._core import draws
from jaxpso._core.batching import select, when
from jaxpso._core.part import static
from jaxpso._core.warn import warn
from jaxpso._engine.requests import Best, Computation, Loop, Mode, SearchState, ValuesRequest
from jaxpso._engine.search import Reported, Search, has_same_shapes
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.default import master, turns
from jaxpso._solvers.default.explorers.explorer import Explorer
from jaxpso._solvers.default.large import LargeSearch
from jaxpso._solvers.default.scheduler import Scheduler, first_schedule, renumbered
from jaxpso._solvers.default.starts import Start
from jaxpso._solvers.default.turns import Activities
from jaxpso._solvers.descent import search as descent_search
from jaxpso._solvers.descent.frame import Frame
from jaxpso._solvers.descent.settings import LocalSolver
from jaxpso._solvers.descent.state import Phase
from jaxpso._solvers.sqp import limits
from jaxpso.swarm._engine import Swarm, SwarmSearch, SwarmState

# The branches of the run's key. Each explorer after the swarm takes the next number.
_BRANCH_OF_SCHEDULE, _FIRST_BRANCH_OF_EXPLORERS = 1, 2


class HybridSearch(Search):
    """Explorers and descents, in turn.

    Attributes:
        alone: the search that the swarm would be on its own.
        explorers, starts, local, scheduler: as in `Hybrid`. After `suited_to`, only the explorers
            and the starts that this problem can use.
        changes: a description of those that are not the default, or `None`.
        is_for_a_black_box: whether the functions are called from Python.
    """

    alone: SwarmSearch
    explorers: tuple[Explorer, ...]
    starts: tuple[Start, ...] = static()
    local: LocalSolver = static()
    scheduler: Scheduler = static()
    changes: str | None = static()
    is_for_a_black_box: bool = static(True)

    def suited_to(self, problem: FlatProblem) -> Search:
        if reason := limits.why_too_large(problem):
            # A black box's first points have been drawn before its constraints were known.
            if self.is_for_a_black_box:
                warn(f"{reason}: the swarm runs alone")
                return self.alone
            return LargeSearch.beside(self.alone, self.changes)
        suited = (explorer.suited_to(problem, self.alone) for explorer in self.explorers)
        explorers = tuple(explorer for explorer in suited if explorer is not None)
        if len(problem.box.places.unordered) == problem.box.size:  # A descent could move nothing.
            explorers = tuple(explorer.replace(descent_share=0.0) for explorer in explorers)
            return self.replace(explorers=explorers, starts=())
        starts = (start.suited_to(problem.box) for start in self.starts)
        return self.replace(explorers=explorers, starts=tuple(filter(None, starts)))

    def start(self, problem: FlatProblem, key: jax.Array) -> SearchState:
        words = draws.from_jax_key(key)
        # The swarm takes the run's own key, so that it starts as it would alone.
        state = self.explorers[0].start(problem, key)
        for branch, explorer in enumerate(self.explorers[1:], _FIRST_BRANCH_OF_EXPLORERS):
            state |= explorer.start(problem, draws.to_jax_key(draws.successor(words, branch)))
        activities = len(self._activities.every)
        state |= descent_search.started(problem, Frame(problem.box.centre, jnp.asarray(False)))
        if self._activities.has_a_model:
            state |= {"model": master.no_model(problem)}
        return state | {
            "descent": state["descent"].to(Phase.DONE),
            "schedule": first_schedule(draws.successor(words, _BRANCH_OF_SCHEDULE), activities),
        }

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop]:
        def is_over(state: SearchState) -> jax.Array:
            return (state["schedule"].generations_left == 0) & state["descent"].is_in(Phase.DONE)

        def next_turn(state: SearchState, best: Best) -> SearchState:
            state = turns.end_turn(problem, self._activities, self.scheduler, state, best)
            return turns.begin_turn(problem, self._activities, self.scheduler, state, best)

        # With one request for all the explorers, the program holds only one copy of the functions.
        # But in lock step a round may not branch, so there each explorer has its own loop.
        numbers = list(range(len(self.explorers)))
        groups = [[number] for number in numbers] if mode.lock_step else [numbers]
        loops = [Loop([self._generation(problem, group)]) for group in groups]
        if self._activities.has_descents:
            loops.append(descent_search.descent_loop(problem, self.local, mode))
        return [*loops, Loop([Computation(is_over, next_turn)])]

    def generation_size(self, problem: FlatProblem) -> int:
        return self.alone.swarm.size

    def revisions(self) -> dict[str, int]:
        revisions = descent_search.REVISIONS | {"schedule": 2, "frame": 1, "model": 1}
        for explorer in self.explorers:
            revisions |= explorer.search.revisions()
        return revisions

    def settings(self) -> dict[str, Any]:
        return self.alone.settings() | {"refines": True, "solver": self.changes}

    def starting_points(self) -> Any:
        return self.alone.x0

    def starting_from(self, x0: Any) -> Search:
        alone, (swarm, *others) = self.alone.replace(x0=x0), self.explorers
        swarm = swarm.replace(search=alone) if swarm.search else swarm
        return self.replace(alone=alone, explorers=(swarm, *others))

    @property
    def ends_on_equalities(self) -> bool:
        return True

    @property
    def follows_edges(self) -> bool:
        return True

    @property
    def takes_any_budget(self) -> bool:
        return self.alone.takes_any_budget

    def continued(
        self, earlier: Search, saved: SearchState, fresh: SearchState, mode: Mode
    ) -> SearchState:
        state = fresh | {
            name: part for name, part in saved.items() if has_same_shapes(part, fresh.get(name))
        }
        if not isinstance(earlier, HybridSearch):
            return state
        names = earlier._activities.names, self._activities.names
        descent = descent_search.resumed(state["descent"], mode)
        return state | {"schedule": renumbered(saved["schedule"], *names), "descent": descent}

    def reported(self, state: SearchState) -> Reported:
        return self.alone.reported(state)

    def before_constraints(self) -> Search:
        return self.alone.before_constraints()

    def start_after(self, problem: FlatProblem, key: Any, provisional: SearchState) -> SearchState:
        return self.start(problem, key) | self.alone.start_after(problem, key, provisional)

    def swarm_of(self, state: SearchState) -> tuple[Swarm, SwarmState]:
        return self.alone.swarm_of(state)

    def with_swarm(self, state: SearchState, swarm: SwarmState) -> SearchState:
        return self.alone.with_swarm(state, swarm)

    def current_activity(self, state: SearchState) -> tuple[bool, Explorer | Start]:
        """Whether a concrete state is in a descent, and whose turn, or whose start, that is."""
        number = int(state["schedule"].activity)
        return number >= len(self.explorers), self._activities.every[number]

    @property
    def _activities(self) -> Activities:
        return Activities(self.explorers, self.starts)

    def _generation(self, problem: FlatProblem, numbers: list[int]) -> ValuesRequest:
        """The request for a generation of whichever of these explorers has the turn."""
        explorers = {number: self.explorers[number] for number in numbers}
        sizes = {number: each.search.generation_size(problem) for number, each in explorers.items()}
        size, is_shared = max(sizes.values()), len(numbers) > 1

        def is_wanted(state: SearchState) -> jax.Array:
            schedule = state["schedule"]
            is_theirs = (schedule.activity >= numbers[0]) & (schedule.activity <= numbers[-1])
            return is_theirs & (schedule.generations_left > 0)

        def of_current(state: SearchState, by_explorer: list[jax.Array]) -> jax.Array:
            place = jnp.clip(state["schedule"].activity - numbers[0], 0, len(numbers) - 1)
            return jax.lax.select_n(place, *by_explorer)

        def points(state: SearchState) -> jax.Array:
            each = (explorer.search.points(problem, state) for explorer in explorers.values())
            padded = [jnp.pad(own, ((0, 0), (0, size - own.shape[1])), "edge") for own in each]
            return of_current(state, padded)

        def count(state: SearchState) -> jax.Array:
            counts = [
                explorer.search.count(state)
                if explorer.search.varies_in_size
                else jnp.int32(sizes[number])
                for number, explorer in explorers.items()
            ]
            return of_current(state, counts)

        def tell(state: SearchState, values: Values, best: Best) -> SearchState:
            schedule, changed = state["schedule"], {}
            for number, explorer in explorers.items():
                own_values = jax.tree.map(lambda rows, n=number: rows[..., : sizes[n]], values)
                told = functools.partial(_told, problem, explorer, state, own_values, best)
                own = state[explorer.name]
                has_turn = schedule.activity == number
                changed[explorer.name] = when(has_turn, told, own) if is_shared else told(own)
            schedule = schedule._replace(generations_left=schedule.generations_left - 1)
            return state | changed | {"schedule": schedule}

        def moved(state: SearchState, points: jax.Array, is_moved: jax.Array) -> SearchState:
            for number, explorer in explorers.items():
                own = points[:, : sizes[number]], is_moved[: sizes[number]]
                changed = explorer.search.moved(problem, state, *own)
                state = select(state["schedule"].activity == number, changed, state)
            return state

        differ_in_size = len(set(sizes.values())) > 1
        varies = differ_in_size or any(each.search.varies_in_size for each in explorers.values())
        return ValuesRequest(is_wanted, size, points, tell, count if varies else None, moved=moved)


def _told(
    problem: FlatProblem,
    explorer: Explorer,
    state: SearchState,
    values: Values,
    best: Best,
    own: Any,
) -> Any:
    """An explorer's `own` part of the state, after a generation."""
    return explorer.tell(problem, state | {explorer.name: own}, values, best)[explorer.name]
