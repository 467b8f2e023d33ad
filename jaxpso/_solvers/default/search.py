"""The default solver as a search: explorers' generations, descents, and the turns between them."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxpso._core import draws
from jaxpso._core.batching import apply_if, select
from jaxpso._core.feasibility import find_best
from jaxpso._engine.embedding import Embedding
from jaxpso._engine.requests import Best, Computation, Loop, Mode, ValuesRequest
from jaxpso._engine.search import Earlier, Facts, Search, View, keep_if_it_fits
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.default.scheduler import make_first_schedule, renumber
from jaxpso._solvers.default.turns import HybridState, Team
from jaxpso._solvers.descent.frame import Frame
from jaxpso._solvers.local import DescentStart, is_waiting, resume_descent
from jaxpso._solvers.models.search import ModelSearch
from jaxpso._solvers.models.state import ModelStage, ModelState

S = TypeVar("S")

# The branches of the run's key. Each explorer after the first takes the next number.
_BRANCH_OF_SCHEDULE, _FIRST_BRANCH_OF_EXPLORERS = 1, 2


class HybridSearch(Search[HybridState]):
    """Explorers and descents, in turn.

    Attributes:
        team: the parts that this problem can use. The first explorer evaluates the starting points.
        models: for an expensive black box, a search on models that comes before the turns. Its
            points then become the first explorer's first generation.
    """

    team: Team
    models: ModelSearch | None = None

    @property
    def facts(self) -> Facts:
        is_matrix_free = self.team.local.is_matrix_free
        return Facts(
            generation_size=self.team.explorers[0].search.facts.generation_size,
            is_matrix_free=is_matrix_free,
            has_local_solver=True,
            treats_precondition_as_constraints=not is_matrix_free,
        )

    def start(self, problem: FlatProblem, key: jax.Array) -> HybridState:
        team, words = self.team, draws.from_jax_key(key)
        # The first explorer takes the run's own key, so that it starts as it would alone.
        first, *others = team.explorers
        explorers = {first.name: first.start(problem, key)}
        for branch, explorer in enumerate(others, _FIRST_BRANCH_OF_EXPLORERS):
            own_key = draws.to_jax_key(draws.derive_key(words, branch))
            explorers[explorer.name] = explorer.start(problem.replace(x0=None), own_key)

        anywhere = DescentStart(Frame(problem.box.centre, jnp.asarray(False)))
        return HybridState(
            explorers=explorers,
            memories=team.start_memories(problem),
            local=team.local.stop(team.local.begin(problem, anywhere)),
            schedule=make_first_schedule(
                draws.derive_key(words, _BRANCH_OF_SCHEDULE), len(team.activities)
            ),
            models=self.models.start(problem, key) if self.models else None,
        )

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[HybridState]]:
        team, descents = self.team, []
        if team.has_descents:
            descents = Embedding[HybridState, Any]("local").wrap_loops(
                team.local.loops(problem, mode)
            )

        def is_turn_over(state: HybridState) -> jax.Array:
            return (state.schedule.generations_left == 0) & ~is_waiting(descents, state)

        def change_turn(problem: FlatProblem, state: HybridState, best: Best) -> HybridState:
            return team.begin_turn(problem, team.end_turn(problem, state, best), best)

        # With one request for all the explorers, the program holds only one copy of the functions.
        # But in lock step a round may not branch, so there each explorer has its own loop.
        numbers = list(range(len(team.explorers)))
        groups = [[number] for number in numbers] if mode.lock_step else [numbers]
        generations = [Loop([self._merge_requests(problem, group)]) for group in groups]
        turns = Loop([Computation(is_turn_over, change_turn)])
        return [*self._list_model_loops(problem, mode), *generations, *descents, turns]

    def view(self, state: HybridState) -> View:
        first = self.team.explorers[0]
        return first.view(state.explorers[first.name])

    def resume(
        self, problem: FlatProblem, earlier: Earlier, fresh: HybridState, mode: Mode
    ) -> HybridState:
        state, models = fresh, earlier.state
        if isinstance(earlier.search, HybridSearch):
            state, models = (
                self._resume_turns(problem, earlier.search.team, earlier.state, fresh, mode),
                earlier.state.models,
            )
        if not isinstance(models, ModelState):  # The run has had no models, and goes on without.
            return state._replace(models=fresh.models and fresh.models.retire())
        if self.models:
            return state._replace(
                models=self.models.resume(problem, earlier._replace(state=models), models, mode)
            )
        handed_over = self._hand_over(problem, state._replace(models=models), earlier.best)
        return select(
            models.stage != ModelStage.HANDED_OVER.value, handed_over._replace(models=None), state
        )

    def _resume_turns(
        self,
        problem: FlatProblem,
        earlier: Team,
        saved: HybridState,
        fresh: HybridState,
        mode: Mode,
    ) -> HybridState:
        """Carry a saved state over to this team, which a larger budget may have given
        more parts.
        """
        explorers = {
            name: keep_if_it_fits(saved.explorers.get(name), new)
            for name, new in fresh.explorers.items()
        }
        return fresh._replace(
            explorers=explorers,
            memories=saved.memories,
            local=resume_descent(self.team.local, problem, saved.local, mode),
            schedule=renumber(saved.schedule, earlier.activities, self.team.activities),
        )

    def _merge_requests(
        self, problem: FlatProblem, numbers: list[int]
    ) -> ValuesRequest[HybridState]:
        """Make one request for a generation of whichever of these explorers has the turn."""
        names = {number: self.team.explorers[number].name for number in numbers}
        requests = {number: self.team.explorers[number].make_request(problem) for number in numbers}
        size = max(request.size for request in requests.values())

        def is_wanted(state: HybridState) -> jax.Array:
            schedule = state.schedule
            is_theirs = (schedule.activity >= numbers[0]) & (schedule.activity <= numbers[-1])
            has_begun = state.models.stage == ModelStage.HANDED_OVER.value if state.models else True
            return is_theirs & (schedule.generations_left > 0) & has_begun

        def pick_current(state: HybridState, by_explorer: list[jax.Array]) -> jax.Array:
            place = jnp.clip(state.schedule.activity - numbers[0], 0, len(numbers) - 1)
            return jax.lax.select_n(place, *by_explorer)

        def find_points(problem: FlatProblem, state: HybridState) -> jax.Array:
            each = (
                request.points(problem, state.explorers[names[n]])
                for n, request in requests.items()
            )
            return pick_current(
                state, [jnp.pad(own, ((0, 0), (0, size - own.shape[1])), "edge") for own in each]
            )

        def count(state: HybridState) -> jax.Array:
            each = (
                request.count_points(state.explorers[names[n]]) for n, request in requests.items()
            )
            return pick_current(state, [jnp.asarray(own, jnp.int32) for own in each])

        def tell(
            problem: FlatProblem, state: HybridState, values: Values, best: Best
        ) -> HybridState:
            schedule, explorers = state.schedule, dict(state.explorers)
            for number, request in requests.items():
                tell_one, name = (
                    functools.partial(_tell_explorer, request, problem, values, best),
                    names[number],
                )
                if len(numbers) == 1:
                    explorers[name] = tell_one(explorers[name])
                else:
                    explorers[name] = apply_if(
                        schedule.activity == number, tell_one, explorers[name]
                    )
            schedule = schedule._replace(generations_left=schedule.generations_left - 1)
            return state._replace(explorers=explorers, schedule=schedule)

        def move(
            problem: FlatProblem, state: HybridState, points: jax.Array, is_moved: jax.Array
        ) -> HybridState:
            explorers = dict(state.explorers)
            for number, request in requests.items():
                assert request.move is not None
                own = explorers[names[number]]
                moved = request.move(
                    problem, own, points[:, : request.size], is_moved[: request.size]
                )
                explorers[names[number]] = select(state.schedule.activity == number, moved, own)
            return state._replace(explorers=explorers)

        varies = any(request.count or request.size < size for request in requests.values())
        return ValuesRequest(size, find_points, tell, is_wanted, count if varies else None, move)

    def _list_model_loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[HybridState]]:
        """List the requests of the search on models, if there is one, and of its handing over."""
        if self.models is None:
            return []

        def has_ended(state: HybridState) -> jax.Array:
            assert state.models is not None
            return state.models.stage == ModelStage.ENDED.value

        loops = Embedding[HybridState, ModelState]("models").wrap_loops(
            self.models.loops(problem, mode)
        )
        return [*loops, Loop([Computation(has_ended, self._hand_over)])]

    def _hand_over(self, problem: FlatProblem, state: HybridState, best: Best) -> HybridState:
        """Tell the first explorer some points from the models' archive as its first generation.

        Those are the archive's best point, and then its earliest. Further columns count as failed.
        """
        archive, generation = state.models, self._merge_requests(problem, [0])
        assert archive is not None
        assert generation.move is not None
        values = problem.constraints.split(archive.values.T)
        index_of_best = find_best(problem.tolerances.judge(values), values.objective)
        chosen = jnp.arange(-1, generation.size - 1).at[0].set(index_of_best)
        points = problem.box.points(archive.positions.at[chosen].get(mode="clip").T)
        values = jax.tree.map(
            lambda a: a.at[..., chosen].get(mode="fill", fill_value=jnp.nan), values
        )

        state = generation.move(problem, state, points, chosen < archive.size)
        return generation.tell(problem, state, values, best)._replace(models=archive.retire())


def _tell_explorer(
    request: ValuesRequest[S], problem: FlatProblem, values: Values, best: Best, state: S
) -> S:
    """Tell an explorer the values at its own points, which are the first columns."""
    return request.tell(
        problem, state, jax.tree.map(lambda rows: rows[..., : request.size], values), best
    )
