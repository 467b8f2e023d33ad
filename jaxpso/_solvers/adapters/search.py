"""An `Algorithm` as a search."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import checks, draws
from jaxpso._core.kernels import confine
from jaxpso._core.part import description, holds_users_code, static
from jaxpso._engine.requests import SearchState
from jaxpso._engine.search import GenerationalSearch, Reported, Search, checked_report
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.adapters import mistakes, states
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.adapters.space import point_values, space_of, with_tolerances_of
from jaxpso.constraints import FeasibilityRule, Handler

# Promoting the dtype of one leaf of a state may promote another in the next round, and so on.
_MOST_WIDENINGS = 4
# The branches of a generation's key that go to `Algorithm.init`, and to a new start.
_BRANCH_OF_INIT, _BRANCH_OF_REFRESH = 1, 3


class Generation(NamedTuple):
    """An algorithm that has asked for points, and waits for their values.

    Attributes:
        key: the source of this generation's random numbers, and of all later ones.
        number: how many generations have been evaluated.
        state: the algorithm's own, as `states.held` makes it.
        points: the points to evaluate, as columns.
        count: how many of them are active.
        report: what the algorithm reported after its last `tell`.
    """

    key: jax.Array
    number: jax.Array
    state: Any
    points: jax.Array
    count: jax.Array  # type: ignore[assignment]
    report: dict[str, Any]


class AlgorithmSearch(GenerationalSearch):
    """Drives an algorithm's `ask` and `tell`, checks what they return, and enforces the bounds.

    Attributes:
        algorithm: the user's, or one of ours on the same interface.
        x0: starting points as columns, or `None`.
        max_evals: the budget; zero if the algorithm is not to know it.
        reports: whether to keep the algorithm's reports.
        name: the key of its part of the search's state.
        size: the number of rows that it asks for; zero until `suited_to` has found that.
        is_provisional: whether the constraints are unknown, so that it cannot be told anything.
    """

    algorithm: Algorithm
    x0: Any
    max_evals: int = static()
    reports: bool = static(False)
    name: str = static("algorithm")
    size: int = static(0)
    is_provisional: bool = static(False)

    def suited_to(self, problem: FlatProblem) -> "AlgorithmSearch":
        if self.algorithm.size is not None:
            return self.replace(size=checks.count("size", self.algorithm.size))

        def first_points(search: AlgorithmSearch, problem: FlatProblem) -> jax.Array:
            key = jnp.zeros(2, jnp.uint32)
            return search._ask(problem, search._init(problem, key), key)[0]

        return self.replace(size=len(jax.eval_shape(first_points, self, problem)))

    def start(self, problem: FlatProblem, key: jax.Array) -> SearchState:
        return self._started(problem, draws.from_jax_key(key), self.x0)

    def points(self, problem: FlatProblem, state: SearchState) -> jax.Array:
        return state[self.name].points

    def tell(self, problem: FlatProblem, state: SearchState, values: Values) -> SearchState:
        last: Generation = state[self.name]
        key = draws.successor(last.key)
        if self.is_provisional:
            following = self._started(problem, key, None)[self.name]
        else:
            told = states.in_types_of(last.state, self._tell(problem, last, values))
            following = self._asking(problem, told, key)._replace(report=self._report(told))
        return state | {self.name: following._replace(number=last.number + 1)}

    def moved(
        self, problem: FlatProblem, state: SearchState, points: jax.Array, is_moved: jax.Array
    ) -> SearchState:
        return state | {self.name: state[self.name]._replace(points=points)}

    def refreshed(self, problem: FlatProblem, state: SearchState, best: jax.Array) -> SearchState:
        """A restart from `best` and the last points, for when the functions have changed."""
        last: Generation = state[self.name]
        key, points = draws.successor(last.key, _BRANCH_OF_REFRESH), last.points.at[:, 0].set(best)
        new = self._started(problem, key, points)[self.name]
        return state | {self.name: new._replace(number=last.number, report=last.report)}

    def generation(self, state: SearchState) -> jax.Array:
        return state[self.name].number

    @property
    def varies_in_size(self) -> bool:
        return type(self.algorithm).active is not Algorithm.active

    def count(self, state: SearchState) -> jax.Array:
        return state[self.name].count

    def generation_size(self, problem: FlatProblem) -> int:
        return self.size

    def revisions(self) -> dict[str, int]:
        return {self.name: getattr(self.algorithm, "_revision", 1)}

    def settings(self) -> dict[str, Any]:
        return {"algorithm": description(self.algorithm), "refines": False}

    def starting_points(self) -> Any:
        return self.x0

    def reported(self, state: SearchState) -> Reported:
        return Reported(report=state[self.name].report)

    def before_constraints(self) -> Search:
        algorithm = self.algorithm
        # A handler's measure may have a weight for each constraint.
        if isinstance(vars(algorithm).get("handler"), Handler):
            algorithm = algorithm.replace(handler=FeasibilityRule())
        return self.replace(algorithm=algorithm, reports=False, is_provisional=True)

    def start_after(self, problem: FlatProblem, key: Any, provisional: SearchState) -> SearchState:
        last: Generation = provisional[self.name]
        started = self._started(problem, last.key, self.x0)[self.name]
        if self.x0 is None:
            return {self.name: started}
        # Only the first generation has the starting points.
        without_x0 = self._started(problem, last.key, None)[self.name]
        return {self.name: jax.lax.cond(last.number == 0, lambda: started, lambda: without_x0)}

    def _started(self, problem: FlatProblem, key: jax.Array, x0: Any) -> SearchState:
        """The state that waits for the first generation."""
        state = self._init(problem, key)
        if holds_users_code(self.algorithm) and not self.is_provisional:
            state = self._widened(problem, state, key)
        first = self._asking(problem, state, key)
        report = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._report, state))
        given = 0 if x0 is None else x0.shape[1]
        first = first._replace(
            points=first.points.at[:, :given].set(x0) if given else first.points,
            count=jnp.clip(first.count, max(given, 1), self.max_evals or None),
            report=report,
        )
        return {self.name: first}

    def _widened(self, problem: FlatProblem, state: Any, key: jax.Array) -> Any:
        """The first state, in types that can hold whatever `ask` and `tell` make of it."""
        nothing = problem.constraints.split(jnp.zeros((problem.constraints.width, self.size)))

        def later_states(state: Any) -> tuple[Any, Any]:
            rows, asked = self._ask(problem, state, key)
            generation = self._asking(problem, state, key)._replace(state=asked, points=rows.T)
            return asked, self._tell(problem, generation, nothing)

        for _ in range(_MOST_WIDENINGS):
            narrow, state = state, states.widened(state, *jax.eval_shape(later_states, state))
            if jax.tree.all(jax.tree.map(lambda a, b: a.dtype == b.dtype, narrow, state)):
                break
        return state

    def _asking(self, problem: FlatProblem, state: Any, key: jax.Array) -> Generation:
        """The generation that the algorithm asks for in this state, brought into the box."""
        rows, asked = self._ask(problem, state, key)
        space = space_of(problem, self.max_evals)
        points = problem.box.points(confine(rows, space.lower, space.upper).T)
        count = self._active(asked) if self.varies_in_size else jnp.int32(self.size)
        asked = states.in_types_of(state, asked)
        return Generation(key, jnp.zeros((), jnp.int32), asked, points, count, {})

    # The algorithm's own methods, each with a check of what it returns.

    def _method(self, name: str) -> str:
        return f"{type(self.algorithm).__name__}.{name}"

    def _explained(self, name: str) -> contextlib.AbstractContextManager[None]:
        is_users = holds_users_code(self.algorithm)
        return mistakes.explained(self._method(name)) if is_users else contextlib.nullcontext()

    def _init(self, problem: FlatProblem, key: jax.Array) -> Any:
        space = space_of(problem, self.max_evals)
        own_key = draws.to_jax_key(draws.successor(key, _BRANCH_OF_INIT))
        with self._explained("init"):
            state = self.algorithm.init(space, own_key)
        return states.held(self._method("init"), state)

    def _ask(self, problem: FlatProblem, state: Any, key: jax.Array) -> tuple[jax.Array, Any]:
        method, variables = self._method("ask"), problem.box.size
        with self._explained("ask"):
            answer = self.algorithm.ask(states.as_given(state), draws.to_jax_key(key))
        if type(answer) not in (tuple, list) or len(answer) != 2:
            raise TypeError(f"{method} must return (points, state), got {type(answer).__name__}")
        shape = getattr(answer[0], "shape", None)
        size = self.size or (shape and shape[0]) or "size"
        if shape != (size, variables):
            got = type(answer[0]).__name__ if shape is None else f"shape {shape}"
            raise ValueError(
                f"{method} must return points of shape (size, variables), which is"
                f" ({size}, {variables}), and then the state; got points of {got}"
            )
        return jnp.asarray(answer[0], float), states.checked(method, answer[1], state)

    def _tell(self, problem: FlatProblem, generation: Generation, values: Values) -> Any:
        rows = problem.box.positions(generation.points).T
        state = states.as_given(generation.state)
        if problem.measures_equalities:
            state = with_tolerances_of(problem, state)
        with self._explained("tell"):
            told = self.algorithm.tell(state, rows, point_values(problem, values))
        return states.checked(self._method("tell"), told, generation.state)

    def _active(self, state: Any) -> jax.Array:
        count = self.algorithm.active(states.as_given(state))
        if count is None:
            return jnp.int32(self.size)
        if jnp.ndim(count) or jnp.issubdtype(jnp.result_type(count), jnp.bool_):
            raise ValueError(
                f"{self._method('active')} must return one number, the count of leading rows;"
                f" got {jnp.result_type(count)} of shape {jnp.shape(count)}"
            )
        return jnp.clip(count, 0, self.size).astype(jnp.int32)

    def _report(self, state: Any) -> dict[str, jax.Array]:
        if not self.reports:
            return {}
        return checked_report(self._method("report"), self.algorithm.report(states.as_given(state)))
