"""An `Algorithm` as a search."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import checks, draws
from jaxpso._core.kernels import confine
from jaxpso._core.part import holds_users_code, static
from jaxpso._engine.requests import Best, Loop, Mode, ValuesRequest
from jaxpso._engine.search import Facts, Search, View, check_report
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.adapters import mistakes, states
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.adapters.space import make_point_values, make_space, update_tolerances

# Promoting the dtype of one leaf of a state may promote another in the next round, and so on.
_MOST_WIDENINGS = 4
# The branches of a generation's key that go to `Algorithm.init`, and to a new start.
_BRANCH_OF_INIT, _BRANCH_OF_REFRESH = 1, 3


class Generation(NamedTuple):
    """An algorithm that has asked for points, and waits for their values.

    Attributes:
        key: the source of this generation's random numbers, and of all later ones.
        number: how many generations have been evaluated.
        state: the algorithm's own, as `states.hold` makes it.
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


class AlgorithmSearch(Search[Generation]):
    """Drives an algorithm's `ask` and `tell`, checks what they return, and enforces the bounds.

    Attributes:
        algorithm: the user's, or one of ours on the same interface.
        max_evals: the budget; zero if the algorithm is not to know it.
        size: the number of rows that it asks for.
        reports: whether to keep the algorithm's reports.
        widens_types: whether `tell` is traced at the start, to find the types that the state needs.
    """

    algorithm: Algorithm
    max_evals: int = static()
    size: int = static(0)
    reports: bool = static(False)
    widens_types: bool = static(False)

    @classmethod
    def of(
        cls, algorithm: Algorithm, problem: FlatProblem, max_evals: int, reports: bool = False
    ) -> "AlgorithmSearch":
        """Make the search for a problem. If the algorithm declares no size, its `ask` shows one."""
        # A user's `tell` may well need the constraints, so it is not called until they are known.
        widens_types = holds_users_code(algorithm) and problem.knows_constraints
        search = cls(algorithm, max_evals, reports=reports, widens_types=widens_types)
        if algorithm.size is not None:
            return search.replace(size=checks.count("size", algorithm.size))

        def ask_first(search: AlgorithmSearch, problem: FlatProblem) -> jax.Array:
            key = jnp.zeros(2, jnp.uint32)
            return search._ask(problem, search._init(problem, key), key)[0]

        return search.replace(size=len(jax.eval_shape(ask_first, search, problem)))

    @property
    def facts(self) -> Facts:
        return Facts(self.size, is_generational=True)

    def start(self, problem: FlatProblem, key: jax.Array) -> Generation:
        return self._begin(problem, draws.from_jax_key(key), problem.x0)

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[Generation]]:
        request: ValuesRequest[Generation] = ValuesRequest(
            size=self.size,
            points=lambda problem, generation: generation.points,
            tell=self._go_on,
            move=lambda problem, generation, points, is_moved: generation._replace(points=points),
        )
        if self._varies_in_size:
            request = dataclasses.replace(
                request,
                is_wanted=lambda generation: generation.count > 0,
                count=lambda generation: generation.count,
            )
        return [Loop([request])]

    def view(self, state: Generation) -> View:
        return View(state.number, report=state.report)

    def forget_values(self, problem: FlatProblem, last: Generation, best: jax.Array) -> Generation:
        """Start again from `best` and the last points, since the functions have changed."""
        key, points = draws.derive_key(last.key, _BRANCH_OF_REFRESH), last.points.at[:, 0].set(best)
        return self._begin(problem, key, points)._replace(number=last.number, report=last.report)

    @property
    def _varies_in_size(self) -> bool:
        return type(self.algorithm).active is not Algorithm.active

    def _go_on(
        self, problem: FlatProblem, last: Generation, values: Values, best: Best
    ) -> Generation:
        """Tell the algorithm a generation's values, and ask it for the next."""
        told = states.cast_like(last.state, self._tell(problem, last, values))
        following = self._make_generation(problem, told, draws.derive_key(last.key))
        return following._replace(number=last.number + 1, report=self._report(told))

    def _begin(self, problem: FlatProblem, key: jax.Array, x0: jax.Array | None) -> Generation:
        """Make the first generation, with any points of `x0` in place of its first ones."""
        state = self._init(problem, key)
        if self.widens_types:
            state = self._widen(problem, state, key)
        first = self._make_generation(problem, state, key)
        given = 0 if x0 is None else x0.shape[1]
        return first._replace(
            points=first.points if x0 is None else first.points.at[:, :given].set(x0),
            count=jnp.clip(first.count, max(given, 1), self.max_evals or None),
            report=jax.tree.map(jnp.zeros_like, jax.eval_shape(self._report, state)),
        )

    def _widen(self, problem: FlatProblem, state: Any, key: jax.Array) -> Any:
        """Return the first state, in types that can hold whatever `ask` and `tell` make of it."""
        nothing = problem.constraints.split(jnp.zeros((problem.constraints.width, self.size)))

        def make_later_states(state: Any) -> tuple[Any, Any]:
            rows, asked = self._ask(problem, state, key)
            generation = self._make_generation(problem, state, key)._replace(
                state=asked, points=rows.T
            )
            return asked, self._tell(problem, generation, nothing)

        for _ in range(_MOST_WIDENINGS):
            narrow, state = state, states.widen(state, *jax.eval_shape(make_later_states, state))
            if jax.tree.all(jax.tree.map(lambda a, b: a.dtype == b.dtype, narrow, state)):
                break
        return state

    def _make_generation(self, problem: FlatProblem, state: Any, key: jax.Array) -> Generation:
        """Return the generation that the algorithm asks for in this state, brought into the box."""
        rows, asked = self._ask(problem, state, key)
        space = make_space(problem, self.max_evals)
        points = problem.box.points(confine(rows, space.lower, space.upper).T)
        count = self._count_active(asked) if self._varies_in_size else jnp.int32(self.size)
        asked = states.cast_like(state, asked)
        return Generation(key, jnp.zeros((), jnp.int32), asked, points, count, {})

    # The algorithm's own methods, each with a check of what it returns.

    def _name_method(self, name: str) -> str:
        return f"{type(self.algorithm).__name__}.{name}"

    def _explain(self, name: str) -> contextlib.AbstractContextManager[None]:
        is_users = holds_users_code(self.algorithm)
        return (
            mistakes.explain_errors(self._name_method(name))
            if is_users
            else contextlib.nullcontext()
        )

    def _init(self, problem: FlatProblem, key: jax.Array) -> Any:
        space = make_space(problem, self.max_evals)
        own_key = draws.to_jax_key(draws.derive_key(key, _BRANCH_OF_INIT))
        with self._explain("init"):
            state = self.algorithm.init(space, own_key)
        return states.hold(self._name_method("init"), state)

    def _ask(self, problem: FlatProblem, state: Any, key: jax.Array) -> tuple[jax.Array, Any]:
        method, variables = self._name_method("ask"), problem.box.size
        with self._explain("ask"):
            answer = self.algorithm.ask(states.release(state), draws.to_jax_key(key))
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
        return jnp.asarray(answer[0], float), states.check(method, answer[1], state)

    def _tell(self, problem: FlatProblem, generation: Generation, values: Values) -> Any:
        rows = problem.box.positions(generation.points).T
        state = states.release(generation.state)
        if problem.measures_equalities:
            state = update_tolerances(problem, state)
        with self._explain("tell"):
            told = self.algorithm.tell(state, rows, make_point_values(problem, values))
        return states.check(self._name_method("tell"), told, generation.state)

    def _count_active(self, state: Any) -> jax.Array:
        count = self.algorithm.active(states.release(state))
        if count is None:
            return jnp.int32(self.size)
        if jnp.ndim(count) or jnp.issubdtype(jnp.result_type(count), jnp.bool_):
            raise ValueError(
                f"{self._name_method('active')} must return one number, the count of leading rows;"
                f" got {jnp.result_type(count)} of shape {jnp.shape(count)}"
            )
        return jnp.clip(count, 0, self.size).astype(jnp.int32)

    def _report(self, state: Any) -> dict[str, jax.Array]:
        if not self.reports:
            return {}
        return check_report(
            self._name_method("report"), self.algorithm.report(states.release(state))
        )
