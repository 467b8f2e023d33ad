"""The default solver for several objectives as a search: generations, descents, and turns."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxpso._core import draws
from jaxpso._core.batching import first_of, select, when
from jaxpso._core.draws import Draws
from jaxpso._core.part import description, static
from jaxpso._core.warn import warn
from jaxpso._engine.archive import Archive
from jaxpso._engine.requests import Best, Computation, Loop, Mode, SearchState, ValuesRequest
from jaxpso._engine.search import Search
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.descent import search as descent_search
from jaxpso._solvers.descent.state import Phase
from jaxpso._solvers.fronts.default import explorer, refinement, subproblem
from jaxpso._solvers.fronts.default.algorithm import Hybrid
from jaxpso._solvers.fronts.default.pool import Pool
from jaxpso._solvers.fronts.default.refinement import Kind, Refinement
from jaxpso._solvers.fronts.default.schedule import Budget, Schedule
from jaxpso._solvers.fronts.default.warm_start import WarmStart
from jaxpso._solvers.fronts.variation import Offspring
from jaxpso._solvers.sqp import limits

# The pool is larger than the front, since it also holds the points that trace the curve and the
# explorer's.
_POOL_PER_POINT, _LEAST_POOL = 2.5, 50
# Generations shrink, down to this size, until the budget pays for so many.
_LEAST_GENERATIONS, _LEAST_SIZE = 20, 4
_BRANCH_OF_TURNS = 2


class HybridSearch(Search):
    """The explorer and rounds of descents, in turn.

    Attributes:
        algorithm: the settings.
        x0: starting points as columns, or `None`.
        max_evals: the budget.
        front_size: the number of points wanted.
        refines: whether there are descents.
    """

    algorithm: Hybrid
    x0: Any
    max_evals: Any
    front_size: int = static(0)
    refines: bool = static(True)

    def suited_to(self, problem: FlatProblem) -> Search:
        if not self.refines or problem.box.integer.all():
            return self.replace(refines=False)
        if reason := limits.why_too_large(subproblem.scalar_problem(problem)):
            warn(f"{reason}: the front is not refined")
        return self.replace(refines=not reason)

    def start(self, problem: FlatProblem, key: jax.Array) -> SearchState:
        size = self.algorithm.size
        pool = Pool.empty(problem, max(int(_POOL_PER_POINT * self.front_size), _LEAST_POOL, size))
        state: SearchState = {
            "offspring": Offspring.first(problem.box, draws.from_jax_key(key), size, self.x0),
            "pool": pool,
            "scouts": Archive.empty(problem, size),
            "evals": jnp.zeros((), int),
        }
        if not self.refines:
            return state
        round_ = Refinement.new(pool, self.front_size)
        state |= subproblem.started(problem, round_.target.subproblem, problem.box.centre, 1.0)
        descent, schedule = state["descent"].to(Phase.DONE), self._budget(state).first_schedule()
        state |= {"descent": descent, "warm_start": WarmStart.of(descent.sqp)}
        return state | {"refinement": round_, "schedule": schedule}

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop]:
        def is_over(state: SearchState) -> jax.Array:
            return ~self._is_exploring(state) & state["descent"].is_in(Phase.DONE)

        def moved(state: SearchState, points: jax.Array, is_moved: jax.Array) -> SearchState:
            return state | {"offspring": state["offspring"]._replace(points=points)}

        generation = ValuesRequest(
            is_wanted=self._is_exploring,
            size=self.algorithm.size,
            points=lambda state: state["offspring"].points,
            tell=functools.partial(self._tell, problem),
            count=self._count,
            moved=moved,
        )
        if not self.refines:
            return [Loop([generation])]
        next_turn = Computation(is_over, functools.partial(self._next_turn, problem))
        return [Loop([generation]), subproblem.descent_loop(problem, mode), Loop([next_turn])]

    def _budget(self, state: SearchState) -> Budget:
        variables = len(state["pool"].archive.points)
        return Budget(self.max_evals, self.front_size, variables)

    def _is_exploring(self, state: SearchState) -> jax.Array:
        if not self.refines:
            return jnp.asarray(True)
        schedule: Schedule = state["schedule"]
        has_time = (state["evals"] < schedule.end) | (state["scouts"].usable == 0)
        is_filling = state["evals"] >= self._budget(state).start_of_filling
        return ~schedule.is_refining & (has_time | is_filling)

    def _count(self, state: SearchState) -> jax.Array:
        """The size of the next generation. The last one takes what is left of the budget."""
        given = 0 if self.x0 is None else self.x0.shape[1]
        usual = jnp.maximum(self.max_evals // _LEAST_GENERATIONS, max(_LEAST_SIZE, given))
        left = jnp.minimum(usual, self.max_evals - state["evals"])
        return jnp.clip(left, 1, self.algorithm.size).astype(jnp.int32)

    def _tell(
        self, problem: FlatProblem, state: SearchState, values: Values, best: Best
    ) -> SearchState:
        last: Offspring = state["offspring"]
        new = Archive.of(problem, last.points, values)
        pool, scouts = state["pool"].merged(new), explorer.with_scouts(state["scouts"], new)
        is_filling = best.evals >= self._budget(state).start_of_filling
        positions = explorer.children(problem.box, pool, scouts, is_filling, Draws(last.key))
        offspring = last.followed_by(problem.box, positions, scouts.usable > 0)
        return state | {"offspring": offspring, "pool": pool, "scouts": scouts, "evals": best.evals}

    def _next_turn(self, problem: FlatProblem, state: SearchState, best: Best) -> SearchState:
        """The state with the round's next descent, or else with a turn of exploring."""
        evals = best.evals.astype(float)
        key = draws.successor(state["offspring"].key, _BRANCH_OF_TURNS)
        follows_a_descent = state["schedule"].is_refining
        state = state | select(
            follows_a_descent, _after_a_descent(state, evals), self._new_round(state, evals)
        )
        schedule, box, budget = state["schedule"], problem.box, self._budget(state)

        pool, round_ = state["pool"], state["refinement"]
        sequel = refinement.sequel(box, pool, round_, state["outcome"])
        has_sequel = follows_a_descent & sequel.target.exists
        may_restart = budget.may_restart(schedule, evals)
        end = refinement.next_end(box, pool, state["scouts"], round_, may_restart, Draws(key))
        pool, target = refinement.next_target(box, pool, round_, self.front_size)
        round_ = first_of((has_sequel, sequel), (end.target.exists, end), otherwise=target)

        has_time = has_sequel | ~follows_a_descent | (evals < budget.end_of_refining(schedule))
        goes_on = round_.target.exists & has_time
        changes = {
            "offspring": state["offspring"]._replace(key=key),
            # With no new point, a merge puts the pool in the order of its new grades.
            "pool": when(~goes_on, lambda pool: pool.merged(Archive.empty(problem, 1)), pool),
            "refinement": round_,
            "schedule": select(goes_on, schedule, budget.exploring(schedule, evals)),
            "evals": best.evals,
        }
        return state | changes | _descent_for(problem, round_, state["warm_start"], goes_on)

    def _new_round(self, state: SearchState, evals: jax.Array) -> SearchState:
        """The parts of the state for a new round. They are those that `_after_a_descent` gives."""
        return {
            "pool": state["pool"],
            "refinement": Refinement.new(state["pool"], self.front_size),
            "schedule": self._budget(state).refining(state["schedule"], evals),
            "warm_start": state["warm_start"],
        }

    def front(self, state: SearchState) -> Archive:
        return state["pool"].archive.first(self.front_size)

    def generation_size(self, problem: FlatProblem) -> int:
        return self.algorithm.size

    def revisions(self) -> dict[str, int]:
        parts = (
            "offspring",
            "pool",
            "scouts",
            "subproblem",
            "outcome",
            "refinement",
            "schedule",
            "frame",
            "warm_start",
        )
        return descent_search.REVISIONS | dict.fromkeys(parts, 1)

    def settings(self) -> dict[str, Any]:
        return {"algorithm": description(self.algorithm), "refines": True}

    def starting_points(self) -> Any:
        return self.x0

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
        if not self.refines:
            return saved
        return saved | {"descent": descent_search.resumed(saved["descent"], mode)}

    def before_constraints(self) -> Search:
        return self.replace(refines=False)

    def start_after(self, problem: FlatProblem, key: Any, provisional: SearchState) -> SearchState:
        return self.start(problem, key) | {
            name: provisional[name] for name in ("offspring", "evals")
        }


def _after_a_descent(state: SearchState, evals: jax.Array) -> SearchState:
    """The parts of the state that learn from a descent which has ended."""
    round_, outcome = state["refinement"], state["outcome"]
    # An end's first stage gives no warm start, since its Lagrangian is unlike the others'.
    hands_over = ~round_.is_of(Kind.END) & (outcome.violation == 0)
    return {
        "pool": refinement.with_outcome(state["pool"], round_, outcome),
        "refinement": round_,
        "schedule": state["schedule"].after_a_descent(evals - state["evals"]),
        "warm_start": select(hands_over, WarmStart.of(state["descent"].sqp), state["warm_start"]),
    }


def _descent_for(
    problem: FlatProblem, round_: Refinement, warm_start: WarmStart, is_wanted: jax.Array
) -> SearchState:
    """The parts of the state for a descent to the round's target."""
    start, radius = round_.target.start(problem.box), round_.trust_radius(problem.box)
    parts = subproblem.started(problem, round_.target.subproblem, start, radius)
    sqp = warm_start.given_to(parts["descent"].sqp, ~round_.is_of(Kind.END))
    descent = parts["descent"]._replace(sqp=sqp)
    return parts | {"descent": select(is_wanted, descent, descent.to(Phase.DONE))}
