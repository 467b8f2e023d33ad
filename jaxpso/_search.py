"""The one interface of a search: start, say what is wanted next, and be told the answer.

No search calls the user's functions, counts evaluations or keeps the run's best point. Its state
is a dict from the names of its parts to their own states, and a checkpoint stores it by those.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax

from jaxpso._base.part import Part
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values

SearchState: TypeAlias = dict[str, Any]


class Best(NamedTuple):
    """The run's best point so far, its objective and violation, and the evaluations used."""

    point: jax.Array
    objective: jax.Array
    violation: jax.Array
    evals: jax.Array


class Request(NamedTuple):
    """One thing that a search may wait for.

    Attributes:
        wanted: whether the state waits for this. It waits for one request, or has converged.
        tell: the next state, given the values at the points (or `None`) and the run's `Best`.
        size: the number of points, which is what the request costs. With none, it only computes.
        points: the points to evaluate, as columns.
        tell_jacobian: for points that are finite differences around the single point of the request
            before: the next state, given the exact Jacobian there instead.
        for_differences: whether it is never wanted where Jacobians are exact.
    """

    wanted: Callable[[SearchState], jax.Array]
    tell: Callable[[SearchState, Any, Best], SearchState]
    size: int = 0
    points: Callable[[SearchState], jax.Array] | None = None
    tell_jacobian: Callable[[SearchState, Values], SearchState] | None = None
    for_differences: bool = False


class Search(Part):
    """A method of search. Its fields are its settings, and its methods are pure.

    Attributes:
        revisions: a number for each part of the state. Raise it when that part's fields change, so
            that an older checkpoint is carried over and not taken for a damaged one.
    """

    revisions: ClassVar[dict[str, int]]

    def start(self, problem: FlatProblem, key: Any) -> SearchState:
        """The state before anything has been evaluated."""
        raise NotImplementedError

    def loops(self, problem: FlatProblem) -> list[list[Request]]:
        """Every request, in loops. A loop goes round while any of its requests is wanted."""
        raise NotImplementedError

    def stages(self, problem: FlatProblem) -> list[list[list[Request]]]:
        """The loops as a batch in lock step takes them: each divided so that no round branches.

        Every round of such a loop takes the same time, and may leave a request partly answered.
        """
        return [[loop] for loop in self.loops(problem)]

    def suited_to(self, problem: FlatProblem) -> "Search":
        """The search to run, now that the problem's constraints are known."""
        return self

    def reported(self, state: SearchState) -> Any:
        """What a history keeps of the state: a pytree of arrays."""
        return None

    def in_step(self, state: SearchState, among: jax.Array) -> SearchState:
        """The same state, compiled as one that the runs `among` a batch have reached together."""
        return state
