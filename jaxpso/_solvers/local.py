"""What a search needs of a local solver."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxpso._core.batching import select
from jaxpso._core.feasibility import Quality
from jaxpso._engine.requests import Loop, Mode
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.descent.frame import Frame
from jaxpso._solvers.integers.cuts import Linearisation
from jaxpso._solvers.situation import Situation

S = TypeVar("S")

# A descent that ends with less violation than this counts as having ended at a feasible point.
_NEARLY_FEASIBLE = 1e-6


class DescentStart(NamedTuple):
    """Where and how a descent is to begin.

    Attributes:
        frame: its starting point, and the scales on which that is given.
        trust_radius: the limit on its first step.
        is_brief: whether to spend little on the neighbours of its integer variables.
        owes_jacobian: whether its `DescentEnd` must have a `linearisation`.
    """

    frame: Frame
    trust_radius: ArrayLike = 1.0
    is_brief: ArrayLike = False
    owes_jacobian: bool = False

    @classmethod
    def at(cls, box: Box, point: jax.Array) -> "DescentStart":
        """Begin at a point of the problem itself."""
        frame = Frame(point, jnp.asarray(False))
        return cls(frame._replace(start=frame.scaled(box, point)))


class DescentEnd(NamedTuple):
    """What a descent has come to.

    Attributes:
        quality: that of its last iterate; the worst if it has none.
        is_unfinished: whether it ran out of iterations.
        jacobian_cost: the evaluations that one of its Jacobians counts as.
        computing: the time of its own computations, as a number of Jacobians.
        can_descend: false once it has found that the functions do not suit it at all.
        linearise: gives the functions' values and Jacobian at its last iterate, if it has those.
    """

    quality: Quality
    is_unfinished: ArrayLike = False
    jacobian_cost: int = 0
    computing: ArrayLike = 0.0
    can_descend: ArrayLike = True
    linearise: Callable[[], Linearisation] | None = None

    @property
    def rounded_quality(self) -> Quality:
        """Its quality, with a violation so slight that it counts as feasible made zero."""
        violation = self.quality.violation
        return self.quality._replace(
            violation=jnp.where(violation < _NEARLY_FEASIBLE, 0, violation)
        )

    @property
    def feasible_objective(self) -> jax.Array:
        """Its last objective; infinite if it ended far from feasible."""
        return jnp.where(self.rounded_quality.violation == 0, self.quality.objective, jnp.inf)


@dataclasses.dataclass(frozen=True)
class LocalSolver(Generic[S]):
    """A method that descends from one point. Its fields are compiled in, and its state is `S`."""

    is_matrix_free: ClassVar[bool] = False

    def use_workers(self, problem: FlatProblem, situation: Situation) -> Self:
        """Return the solver that makes the best use of a black box's workers."""
        return self

    def begin(self, problem: FlatProblem, start: DescentStart) -> S:
        """Return the state of a new descent."""
        raise NotImplementedError

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[S]]:
        """List its requests. A descent is over once it wants none of them."""
        raise NotImplementedError

    def stop(self, state: S) -> S:
        """Make a descent want nothing more."""
        raise NotImplementedError

    def summarise(self, problem: FlatProblem, state: S) -> DescentEnd:
        """Say what a descent that is over has come to."""
        raise NotImplementedError


def is_waiting(loops: Sequence[Loop[S]], state: S) -> jax.Array:
    """Whether a state wants any request of these loops."""
    tests = [each.is_wanted for loop in loops for each in loop.requests]
    tests += [each.is_wanted for loop in loops for each in loop.jacobians]
    return functools.reduce(operator.or_, (test(state) for test in tests), jnp.asarray(False))


def resume_descent(local: LocalSolver[S], problem: FlatProblem, state: S, mode: Mode) -> S:
    """Prepare a saved descent for a larger budget. One that waits for an exact Jacobian is ended.

    That Jacobian comes only together with its trial point, and the budget ended between the two.
    """
    for loop in local.loops(problem, mode):
        for jacobian in loop.jacobians:
            state = select(jacobian.is_wanted(state), local.stop(state), state)
    return state
