"""The one way to run a search inside another: its state becomes a field of the other's."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax

from jaxpso._engine.requests import (
    Best,
    Computation,
    JacobianRequest,
    Loop,
    Request,
    ValuesRequest,
    always,
)
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values

Outer = TypeVar("Outer")
Inner = TypeVar("Inner")
T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Embedding(Generic[Outer, Inner]):
    """Turns requests on an inner state into requests on the outer state that holds it.

    As it is, it passes everything through. A subclass overrides the methods for whatever differs
    between the two, such as the coordinates of the points.

    Attributes:
        field: the name of the inner state in the outer one, which is a named tuple.
        is_active: whether an outer state lets the inner search go on.
    """

    field: str
    is_active: Callable[[Outer], jax.Array] = always

    def read(self, state: Outer) -> Inner:
        """Return the inner state."""
        return getattr(state, self.field)

    def write(self, state: Outer, inner: Inner) -> Outer:
        """Return the outer state with a new inner one."""
        return state._replace(**{self.field: inner})  # type: ignore[attr-defined]

    def convert_problem(self, problem: FlatProblem, state: Outer) -> FlatProblem:
        """Return the problem that the inner search sees."""
        return problem

    def points(self, inner: ValuesRequest[Inner], problem: FlatProblem, state: Outer) -> jax.Array:
        """Return the inner request's points."""
        return inner.points(self.convert_problem(problem, state), self.read(state))

    def tell(
        self,
        inner: ValuesRequest[Inner],
        problem: FlatProblem,
        state: Outer,
        values: Values,
        best: Best,
    ) -> Outer:
        """Hand the values at those points to the inner search."""
        own_problem = self.convert_problem(problem, state)
        return self.write(state, inner.tell(own_problem, self.read(state), values, best))

    def move(
        self,
        inner: ValuesRequest[Inner],
        problem: FlatProblem,
        state: Outer,
        points: jax.Array,
        is_moved: jax.Array,
    ) -> Outer:
        """Tell the inner search that other points stand in for some of its own."""
        assert inner.move is not None
        own_problem = self.convert_problem(problem, state)
        return self.write(state, inner.move(own_problem, self.read(state), points, is_moved))

    def tell_jacobian(
        self, inner: JacobianRequest[Inner], problem: FlatProblem, state: Outer, jacobian: Any
    ) -> Outer:
        """Hand a Jacobian to the inner search."""
        own_problem = self.convert_problem(problem, state)
        return self.write(state, inner.tell(own_problem, self.read(state), jacobian))

    def compute(
        self, inner: Computation[Inner], problem: FlatProblem, state: Outer, best: Best
    ) -> Outer:
        """Make the inner search's computation."""
        own_problem = self.convert_problem(problem, state)
        return self.write(state, inner.compute(own_problem, self.read(state), best))

    def wrap_loops(self, loops: Sequence[Loop[Inner]]) -> list[Loop[Outer]]:
        """Return the inner search's loops as the outer search's."""
        return [Loop(list(map(self._wrap, loop.requests)), loop.is_local) for loop in loops]

    def wrap_values(self, inner: ValuesRequest[Inner]) -> ValuesRequest[Outer]:
        """Return one request for values as the outer search's."""
        count, keys = inner.count, inner.keys
        return ValuesRequest(
            size=inner.size,
            points=functools.partial(self.points, inner),
            tell=functools.partial(self.tell, inner),
            is_wanted=self._gate(inner.is_wanted),
            count=(lambda state: count(self.read(state))) if count else None,
            move=functools.partial(self.move, inner) if inner.move else None,
            keys=(lambda state: keys(self.read(state))) if keys else None,
            equality_tol=self._forward(inner.equality_tol) if inner.equality_tol else None,
            jacobian=self._wrap_jacobian(inner.jacobian) if inner.jacobian else None,
            is_rare=inner.is_rare,
        )

    def _wrap(self, inner: Request[Inner]) -> Request[Outer]:
        if isinstance(inner, ValuesRequest):
            return self.wrap_values(inner)
        compute = functools.partial(self.compute, inner)
        return Computation(self._gate(inner.is_wanted), compute, inner.is_in_numpy)

    def _wrap_jacobian(self, inner: JacobianRequest[Inner]) -> JacobianRequest[Outer]:
        tell = functools.partial(self.tell_jacobian, inner)
        weights = self._forward(inner.weights) if inner.weights else None
        return JacobianRequest(self._gate(inner.is_wanted), inner.cost, tell, weights)

    def _gate(self, is_wanted: Callable[[Inner], jax.Array]) -> Callable[[Outer], jax.Array]:
        """Make a test of the outer state, which passes only while the inner search is active."""
        if self.is_active is always:
            return lambda state: is_wanted(self.read(state))
        return lambda state: self.is_active(state) & is_wanted(self.read(state))

    def _forward(
        self, function: Callable[[FlatProblem, Inner], T]
    ) -> Callable[[FlatProblem, Outer], T]:
        """Make a function of the inner problem and state take the outer ones."""
        return lambda problem, state: function(
            self.convert_problem(problem, state), self.read(state)
        )
