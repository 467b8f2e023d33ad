"""The default solver for an expensive black box: surrogate models, and then the usual turns."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.batching import select
from jaxpso._core.part import static
from jaxpso._engine.requests import (
    Best,
    Computation,
    Loop,
    Mode,
    Request,
    SearchState,
    ValuesRequest,
)
from jaxpso._engine.search import Reported, Search
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.incumbent import best_index
from jaxpso._solvers.models.search import ModelSearch, ModelState, Stage


class ModelsFirst(Search):
    """One search after another. The second takes the first's points as its first generation.

    Attributes:
        models: the first.
        then: the second, which has a swarm.
        goes_on: whether the second ever runs. If not, it only has a swarm for a `State` to show.
    """

    models: ModelSearch
    then: Search
    goes_on: bool = static()

    def suited_to(self, problem: FlatProblem) -> Search:
        return self.replace(then=self.then.suited_to(problem))

    def start(self, problem: FlatProblem, key: Any) -> SearchState:
        return self.then.start(problem, key) | self.models.start(problem, key)

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop]:
        loops = self.models.loops(problem, mode)
        if not self.goes_on:
            return loops
        handing_over = Computation(
            lambda state: state["models"].stage == Stage.ENDED.value,
            functools.partial(_handed_over, self.then, problem),
        )
        later = [
            loop._replace(requests=[_after_the_models(request) for request in loop.requests])
            for loop in self.then.loops(problem, mode)
        ]
        return [*loops, Loop([handing_over]), *later]

    def generation_size(self, problem: FlatProblem) -> int:
        return self.then.generation_size(problem)

    def revisions(self) -> dict[str, int]:
        return self.then.revisions() | self.models.revisions()

    def settings(self) -> dict[str, Any]:
        return self.then.settings()

    def starting_points(self) -> Any:
        return self.models.x0

    def starting_from(self, x0: Any) -> Search:
        return self.replace(models=self.models.starting_from(x0), then=self.then.starting_from(x0))

    @property
    def ends_on_equalities(self) -> bool:
        return True

    @property
    def follows_edges(self) -> bool:
        return True

    @property
    def takes_any_budget(self) -> bool:
        return True

    def continued(
        self, earlier: Search, saved: SearchState, fresh: SearchState, mode: Mode
    ) -> SearchState:
        # The earlier search had no models, so the run goes on without them.
        state = self.then.continued(earlier, saved, _without_models(fresh), mode)
        return state | {"models": fresh["models"]._replace(**_AFTER_HANDING_OVER)}

    def passed_to(
        self,
        later: Search,
        problem: FlatProblem,
        saved: SearchState,
        fresh: SearchState,
        mode: Mode,
        best: Best,
    ) -> SearchState:
        then = later.then if isinstance(later, ModelsFirst) else later
        state = then.continued(self.then, _without_models(saved), _without_models(fresh), mode)
        if isinstance(later, ModelsFirst):
            return state | later.models.continued(self.models, saved, fresh, mode)
        handed_over = _handed_over(then, problem, state | {"models": saved["models"]}, best)
        is_due = saved["models"].stage != Stage.HANDED_OVER.value
        return select(is_due, _without_models(handed_over), state)

    def reported(self, state: SearchState) -> Reported:
        return self.then.reported(state)

    def before_constraints(self) -> Search:
        return self.replace(then=self.then.before_constraints())

    def start_after(self, problem: FlatProblem, key: Any, provisional: SearchState) -> SearchState:
        state = self.then.start_after(problem, key, provisional)
        return state | self.models.start_after(problem, key, provisional)

    def swarm_of(self, state: SearchState) -> tuple[Any, Any] | None:
        return self.then.swarm_of(state)

    def with_swarm(self, state: SearchState, swarm: Any) -> SearchState:
        return self.then.with_swarm(state, swarm)


_AFTER_HANDING_OVER: dict[str, Any] = {"stage": np.int32(Stage.HANDED_OVER), "asked": np.int32(0)}


def _without_models(state: SearchState) -> SearchState:
    return {name: part for name, part in state.items() if name != "models"}


def _after_the_models(request: Request) -> Request:
    def is_wanted(state: SearchState) -> jax.Array:
        return (state["models"].stage == Stage.HANDED_OVER.value) & request.is_wanted(state)

    return request._replace(is_wanted=is_wanted)


def _handed_over(then: Search, problem: FlatProblem, state: SearchState, best: Best) -> SearchState:
    """The state once `then` has been told points from the models' archive as its first generation.

    Those are the archive's best point, and then its earliest. Any further columns count as failed.
    """
    archive: ModelState = state["models"]
    generation = then.loops(problem, Mode())[0].requests[0]
    assert isinstance(generation, ValuesRequest)
    assert generation.moved is not None

    rows = archive.values.T
    values = Values.of_rows(rows, problem.counts[0])
    violations = jnp.where(
        jnp.isfinite(rows).all(axis=0), problem.tolerances.violation(values), jnp.inf
    )
    chosen = jnp.arange(-1, generation.size - 1).at[0].set(best_index(violations, values.objective))
    points = problem.box.points(archive.positions.at[chosen].get(mode="clip").T)
    values = jax.tree.map(lambda a: a.at[..., chosen].get(mode="fill", fill_value=jnp.nan), values)
    state = generation.tell(generation.moved(state, points, chosen < archive.size), values, best)
    return state | {"models": archive._replace(**_AFTER_HANDING_OVER)}
