"""The default solver for several objectives as a search: generations, descents, and turns."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import draws
from jaxpso._core.batching import apply_if, choose_first, select
from jaxpso._core.draws import Draws
from jaxpso._core.part import static
from jaxpso._core.warn import warn
from jaxpso._engine.archive import Archive
from jaxpso._engine.embedding import Embedding
from jaxpso._engine.requests import Best, Computation, Loop, Mode, ValuesRequest
from jaxpso._engine.search import Earlier, Facts, Search, View
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.fronts.default import explorer, refinement
from jaxpso._solvers.fronts.default.algorithm import FrontHybrid
from jaxpso._solvers.fronts.default.pool import GradedArchive
from jaxpso._solvers.fronts.default.refinement import Purpose, Refinement
from jaxpso._solvers.fronts.default.schedule import FrontBudget, FrontSchedule
from jaxpso._solvers.fronts.default.subproblem import (
    LOCAL_SOLVER,
    ScalarDescent,
    WarmStart,
    begin_scalar_descent,
    list_scalar_loops,
    make_scalar_problem,
)
from jaxpso._solvers.fronts.variation import Offspring
from jaxpso._solvers.local import is_waiting, resume_descent
from jaxpso._solvers.models.search import ModelSearch
from jaxpso._solvers.models.state import ModelStage, ModelState
from jaxpso._solvers.situation import Situation
from jaxpso._solvers.sqp import limits

# The pool is larger than the front, since it also holds the points that trace the curve and the
# explorer's.
_POOL_PER_POINT, _LEAST_POOL = 2.5, 50
# Generations shrink, down to this size, until the budget pays for so many.
_LEAST_GENERATIONS, _LEAST_SIZE = 20, 4
_BRANCH_OF_TURNS = 2
# Up to this budget, a black box's first calls are chosen on models.
_MOST_CALLS_WITH_MODELS = 2500


class Refining(NamedTuple):
    """The state of the rounds of refinement.

    Attributes:
        scalar: the descent under way, or else the last one.
        refinement: the round that it belongs to.
        warm_start: what earlier descents hand to the next.
        schedule: whether the turn is the explorer's or such a round, and when it ends.
    """

    scalar: ScalarDescent
    refinement: Refinement
    warm_start: WarmStart
    schedule: FrontSchedule


class FrontState(NamedTuple):
    """The state of the search.

    Attributes:
        offspring: the explorer's next generation.
        pool: the best points so far.
        scouts: the best points if the constraints are ignored.
        evals: the run's count at the last generation, or change of turn.
        refining: `None` if there are no descents.
        models: the state of the search on models, if one comes first.
    """

    offspring: Offspring
    pool: GradedArchive
    scouts: Archive
    evals: jax.Array
    refining: Refining | None
    models: ModelState | None = None


class FrontSearch(Search[FrontState]):
    """The explorer and rounds of descents, in turn.

    Attributes:
        max_evals: the budget.
        size: the most points in a generation.
        least_size: the fewest, unless the budget ends.
        front_size: the number of points wanted.
        refines: whether there are descents.
        models: for an expensive black box, a search on models that makes the first calls.
    """

    max_evals: int
    size: int = static()
    least_size: int = static()
    front_size: int = static()
    refines: bool = static()
    models: ModelSearch | None = None

    @classmethod
    def of(
        cls, algorithm: FrontHybrid, problem: FlatProblem, situation: Situation
    ) -> "FrontSearch":
        """Make the search for a problem. It warns if that is too large to be refined."""
        refines = problem.knows_constraints and not problem.box.integer.all()
        if refines and (reason := limits.explain_too_large(make_scalar_problem(problem))):
            warn(f"{reason}: the front is not refined")
            refines = False
        least_size = max(_LEAST_SIZE, problem.starting_points)
        models = None
        if situation.max_evals <= _MOST_CALLS_WITH_MODELS:
            models = ModelSearch.of(problem, situation, algorithm.size)
        return cls(
            situation.max_evals, algorithm.size, least_size, situation.front_size, refines, models
        )

    @property
    def facts(self) -> Facts:
        return Facts(
            self.size,
            has_local_solver=True,
            treats_precondition_as_constraints=True,
            handles_early_failures=True,
        )

    def start(self, problem: FlatProblem, key: jax.Array) -> FrontState:
        pool_size = max(int(_POOL_PER_POINT * self.front_size), _LEAST_POOL, self.size)
        state = FrontState(
            offspring=Offspring.first(problem.box, draws.from_jax_key(key), self.size, problem.x0),
            pool=GradedArchive.empty(problem, pool_size),
            scouts=Archive.empty(problem, self.size),
            evals=jnp.zeros((), int),
            refining=None,
            models=self.models.start(problem, key) if self.models else None,
        )
        if not self.refines:
            return state
        round_ = Refinement.new(state.pool, self.front_size)
        scalar = begin_scalar_descent(
            problem, round_.target.subproblem, problem.box.centre, 1.0
        ).stop()
        schedule = self._make_budget(state).make_first_schedule()
        return state._replace(refining=Refining(scalar, round_, WarmStart.of(scalar.sqp), schedule))

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[FrontState]]:
        def move(
            problem: FlatProblem, state: FrontState, points: jax.Array, is_moved: jax.Array
        ) -> FrontState:
            return state._replace(offspring=state.offspring._replace(points=points))

        generation: ValuesRequest[FrontState] = ValuesRequest(
            size=self.size,
            points=lambda problem, state: state.offspring.points,
            tell=self._tell,
            is_wanted=self._is_exploring,
            count=self._count,
            move=move,
        )
        first = [Loop([generation])]
        if self.models:
            first[:0] = _Pooling("models", search=self).wrap_loops(self.models.loops(problem, mode))
        if not self.refines:
            return first
        scalar = Embedding[Refining, ScalarDescent]("scalar").wrap_loops(
            list_scalar_loops(problem, mode)
        )
        descents = Embedding[FrontState, Refining]("refining").wrap_loops(scalar)

        def is_turn_over(state: FrontState) -> jax.Array:
            return ~is_waiting([*first, *descents], state) & ~_is_modelling(state)

        return [*first, *descents, Loop([Computation(is_turn_over, self._change_turn)])]

    def view(self, state: FrontState) -> View:
        return View(state.offspring.number, front=state.pool.archive.first(self.front_size))

    def resume(
        self, problem: FlatProblem, earlier: Earlier, fresh: FrontState, mode: Mode
    ) -> FrontState:
        state: FrontState = earlier.state
        if self.models and state.models:
            models = self.models.resume(
                problem, earlier._replace(state=state.models), state.models, mode
            )
            state = state._replace(models=models)
        else:  # The pool has the points of any earlier models.
            state = state._replace(models=fresh.models and fresh.models.retire())
        if state.refining is None:
            return state
        scalar = state.refining.scalar
        local = resume_descent(LOCAL_SOLVER, make_scalar_problem(problem), scalar.local, mode)
        return state._replace(refining=state.refining._replace(scalar=scalar._replace(local=local)))

    def _make_budget(self, state: FrontState) -> FrontBudget:
        return FrontBudget(
            self.max_evals, self.front_size, variables=len(state.pool.archive.points)
        )

    def _is_exploring(self, state: FrontState) -> jax.Array:
        if state.refining is None:
            return ~_is_modelling(state)
        schedule = state.refining.schedule
        has_time = (state.evals < schedule.end) | (state.scouts.usable == 0)
        is_filling = state.evals >= self._make_budget(state).start_of_filling
        return ~(schedule.is_refining | _is_modelling(state)) & (has_time | is_filling)

    def _count(self, state: FrontState) -> jax.Array:
        """Return the size of the next generation. The last one takes what is left of the budget."""
        usual = jnp.maximum(self.max_evals // _LEAST_GENERATIONS, self.least_size)
        left = jnp.minimum(usual, self.max_evals - state.evals)
        return jnp.clip(left, 1, self.size).astype(jnp.int32)

    def _tell(
        self, problem: FlatProblem, state: FrontState, values: Values, best: Best
    ) -> FrontState:
        return self.enter(problem, state, Archive.of(problem, state.offspring.points, values), best)

    def enter(
        self, problem: FlatProblem, state: FrontState, new: Archive, best: Best
    ) -> FrontState:
        """Take some evaluations into the pool and the scouts, and breed the next generation."""
        last = state.offspring
        pool, scouts = state.pool.merge(new), explorer.update_scouts(state.scouts, new)
        is_filling = best.evals >= self._make_budget(state).start_of_filling
        positions = explorer.breed(problem.box, pool, scouts, is_filling, Draws(last.key))
        offspring = last.make_next(problem.box, positions, scouts.usable > 0)
        return state._replace(offspring=offspring, pool=pool, scouts=scouts, evals=best.evals)

    def _change_turn(self, problem: FlatProblem, state: FrontState, best: Best) -> FrontState:
        """Begin the round's next descent, or else a turn of exploring."""
        assert state.refining is not None
        evals, box, budget = best.evals.astype(float), problem.box, self._make_budget(state)
        key = draws.derive_key(state.offspring.key, _BRANCH_OF_TURNS)
        follows_a_descent = state.refining.schedule.is_refining
        new_round = state.refining._replace(
            refinement=Refinement.new(state.pool, self.front_size),
            schedule=budget.refining(
                state.refining.schedule, evals, state.pool.is_refined.sum(dtype=float)
            ),
        )
        learnt = _learn_from_descent(state.pool, state.refining, evals - state.evals)
        pool, (scalar, round_, warm_start, schedule) = select(
            follows_a_descent, learnt, (state.pool, new_round)
        )

        sequel = refinement.choose_sequel(box, pool, round_, scalar.outcome)
        has_sequel = follows_a_descent & sequel.target.exists
        may_restart = budget.may_restart(schedule, evals)
        end = refinement.choose_next_end(box, pool, state.scouts, round_, may_restart, Draws(key))
        pool, target = refinement.choose_next_target(box, pool, round_, self.front_size)
        round_ = choose_first((has_sequel, sequel), (end.target.exists, end), otherwise=target)

        has_time = has_sequel | ~follows_a_descent | (evals < budget.end_of_refining(schedule))
        goes_on = round_.target.exists & has_time
        scalar = _descend_to_target(problem, round_, warm_start)
        schedule = select(
            goes_on,
            schedule,
            budget.begin_exploring(schedule, evals, pool.is_refined.sum(dtype=float)),
        )
        return state._replace(
            offspring=state.offspring._replace(key=key),
            # With no new point, a merge puts the pool in the order of its new grades.
            pool=apply_if(~goes_on, lambda pool: pool.merge(Archive.empty(problem, 1)), pool),
            evals=best.evals,
            refining=Refining(select(goes_on, scalar, scalar.stop()), round_, warm_start, schedule),
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Pooling(Embedding[FrontState, ModelState]):
    """Gives the pool every call that the models choose."""

    search: FrontSearch

    def tell(
        self,
        inner: ValuesRequest[ModelState],
        problem: FlatProblem,
        state: FrontState,
        values: Values,
        best: Best,
    ) -> FrontState:
        new = Archive.of(problem, self.points(inner, problem, state), values)
        return self.search.enter(
            problem, super().tell(inner, problem, state, values, best), new, best
        )


def _is_modelling(state: FrontState) -> jax.Array:
    return jnp.asarray(state.models.stage == ModelStage.SEARCHING.value if state.models else False)


def _learn_from_descent(
    pool: GradedArchive, refining: Refining, cost: jax.Array
) -> tuple[GradedArchive, Refining]:
    """Enter the best trial of a descent that has ended, and note its `cost` and its Hessian."""
    round_, outcome = refining.refinement, refining.scalar.outcome
    # An end's first stage gives no warm start, since its Lagrangian is unlike the others'.
    hands_over = ~round_.is_of(Purpose.END) & (outcome.violation == 0)
    warm_start = select(hands_over, WarmStart.of(refining.scalar.sqp), refining.warm_start)
    refining = refining._replace(
        warm_start=warm_start, schedule=refining.schedule.note_descent(cost)
    )
    return refinement.enter_outcome(pool, round_, outcome), refining


def _descend_to_target(
    problem: FlatProblem, round_: Refinement, warm_start: WarmStart
) -> ScalarDescent:
    """Begin a descent to the round's target."""
    start, radius = round_.target.start(problem.box), round_.trust_radius(problem.box)
    new = begin_scalar_descent(problem, round_.target.subproblem, start, radius)
    descent = new.local.descent._replace(
        sqp=warm_start.apply_to(new.sqp, ~round_.is_of(Purpose.END))
    )
    return new._replace(local=new.local._replace(descent=descent))
