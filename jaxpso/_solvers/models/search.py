"""The method on models as a search: its archive of calls, and its two requests."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import draws, machine
from jaxpso._core.part import static
from jaxpso._engine.requests import Best, Computation, Loop, Mode, ValuesRequest
from jaxpso._engine.search import Earlier, Facts, Search
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.models.planner import Planner, find_equality_tol
from jaxpso._solvers.models.state import ModelStage, ModelState, Region
from jaxpso._solvers.situation import Situation

_MOST_AT_ONCE, _MOST_VARIABLES = 64, 30
# The archive's capacity. The search ends once it is full.
_ROWS = 512


class ModelSearch(Search[ModelState]):
    """Calls that are each chosen on models of all those before.

    Attributes:
        max_evals: the calls that it may make.
        at_once: how many points it asks for at a time.
        size: the most points in a request, which the first may need for `x0`.
        is_alone: whether it has the whole budget. Otherwise it ends after its first descent, or if
            it explores, at `max_evals`.
    """

    max_evals: int
    at_once: int = static()
    size: int = static()
    is_alone: bool = static(True)

    @classmethod
    def of(cls, problem: FlatProblem, situation: Situation, most_starts: int) -> Self | None:
        """Make the search for a whole budget, or return `None` if models do not suit the job."""
        has_few_variables = 0 < (situation.free_variables or 0) <= _MOST_VARIABLES
        if not (situation.is_black_box and has_few_variables):
            return None
        at_once = min(situation.workers, _MOST_AT_ONCE)
        size = max(at_once, min(problem.starting_points, most_starts))
        return cls(situation.max_evals - situation.kept_evals, at_once, size)

    @property
    def facts(self) -> Facts:
        return Facts(
            self.size,
            has_local_solver=True,
            treats_precondition_as_constraints=True,
            handles_early_failures=True,
        )

    def start(self, problem: FlatProblem, key: jax.Array) -> ModelState:
        box, functions, given = (
            problem.box,
            problem.objectives + sum(problem.counts),
            problem.starting_points,
        )
        positions = jnp.zeros((_ROWS, box.size))
        if given:
            positions = positions.at[:given].set(box.positions(problem.x0).T[:_ROWS])
        return ModelState(
            stage=jnp.int32(ModelStage.SEARCHING),
            key=draws.from_jax_key(key),
            positions=positions,
            values=jnp.full((_ROWS, functions), jnp.nan, float),
            size=jnp.int32(0),
            asked=jnp.int32(given),
            window=jnp.hstack(box.search_bounds()).T,
            bounds=box.positions(jnp.column_stack([box.lower, box.upper])).T,
            region=jax.tree.map(_as_stored, Region.at_start(functions, bool(given))),
        )

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[ModelState]]:
        def wants_a_plan(archive: ModelState) -> jax.Array:
            return (archive.stage == ModelStage.SEARCHING.value) & (archive.asked == 0)

        def plan(problem: FlatProblem, archive: ModelState, best: Best) -> ModelState:
            with machine.on_one_thread():
                return self._plan(problem, archive, best)

        calls: ValuesRequest[ModelState] = ValuesRequest(
            size=self.size,
            points=self._find_points,
            tell=self._tell,
            is_wanted=lambda archive: archive.asked > 0,
            count=lambda archive: archive.asked,
            move=self._move,
            equality_tol=find_equality_tol,
        )
        return [Loop([calls, Computation(wants_a_plan, plan, is_in_numpy=True)])]

    def resume(
        self, problem: FlatProblem, earlier: Earlier, fresh: ModelState, mode: Mode
    ) -> ModelState:
        archive: ModelState = earlier.state
        most = jnp.where(archive.size > 0, self.at_once, archive.asked)
        return archive._replace(asked=jnp.minimum(archive.asked, most))

    def _find_rows(self, archive: ModelState) -> jax.Array:
        """Return the archive's rows for the points of the present request."""
        return archive.size + jnp.arange(self.size, dtype=jnp.int32)

    def _find_points(self, problem: FlatProblem, archive: ModelState) -> jax.Array:
        positions, given = (
            archive.positions.at[self._find_rows(archive)].get(mode="clip").T,
            problem.starting_points,
        )
        asked = problem.box.points(positions)
        if not given:
            return asked
        # A starting point is evaluated as it was given, not as the search's scale rounds it.
        is_given = jnp.isclose(positions[:, :given], problem.box.positions(problem.x0)) & (
            archive.size == 0
        )
        return asked.at[:, :given].set(jnp.where(is_given, problem.x0, asked[:, :given]))

    def _move(
        self, problem: FlatProblem, archive: ModelState, points: jax.Array, is_moved: jax.Array
    ) -> ModelState:
        rows, positions = self._find_rows(archive), problem.box.positions(points).T
        return archive._replace(positions=archive.positions.at[rows].set(positions, mode="drop"))

    def _tell(
        self, problem: FlatProblem, archive: ModelState, values: Values, best: Best
    ) -> ModelState:
        return archive._replace(
            values=archive.values.at[self._find_rows(archive)].set(
                jnp.vstack(values).T, mode="drop"
            ),
            size=jnp.minimum(archive.size + archive.asked, _ROWS),
            asked=jnp.zeros_like(archive.asked),
        )

    def _plan(self, problem: FlatProblem, archive: ModelState, best: Best) -> ModelState:
        """Choose the next points, or end the search. The state is in NumPy."""
        size, left = int(archive.size), self.max_evals - int(best.evals)
        ended = archive._replace(stage=np.int32(ModelStage.ENDED))
        count = max(min(self.at_once, left), 1)
        if size + count > _ROWS or not (self.is_alone or left > 0):
            return ended

        region = jax.tree.map(lambda a: a.astype(float) if a.ndim else a.item(), archive.region)
        with np.errstate(all="ignore"):
            planner = Planner(problem, archive)
            asked, region = planner.plan(region, count, left)
            region = jax.tree.map(_store_like, region, archive.region)
        has_done_its_part = region.ended and not (self.is_alone or planner.explores)
        if has_done_its_part or not len(asked):
            return ended
        positions = archive.positions.copy()
        positions[size : size + len(asked)] = asked
        return archive._replace(positions=positions, asked=np.int32(len(asked)), region=region)


def _as_stored(value: Any) -> jax.Array:
    return jnp.asarray(value, jnp.int32 if isinstance(value, int) else float)


def _store_like(value: Any, stored: np.ndarray) -> np.ndarray:
    """Return a value in the state's own type. A scale must neither vanish nor overflow there."""
    if stored.ndim:
        limits = np.finfo(stored.dtype)
        value = np.clip(value, limits.tiny, limits.max)
    return np.asarray(value, stored.dtype)
