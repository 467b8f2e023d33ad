"""The things that a search may wait for: values, a Jacobian, or a computation of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax

from jaxpso._problem.values import Values

SearchState: TypeAlias = dict[str, Any]
"""The states of a search's parts, by name. A checkpoint stores them under those names."""


class Best(NamedTuple):
    """The run's best point so far, its objective and violation, and the evaluations used."""

    point: jax.Array
    objective: jax.Array
    violation: jax.Array
    evals: jax.Array


class ValuesRequest(NamedTuple):
    """A request for the functions' values at some points. Each point costs one evaluation.

    Attributes:
        is_wanted: whether a state waits for this.
        size: the number of points.
        points: the points, as columns.
        tell: the next state, given the values and the run's `Best`, which includes them.
        count: how many leading points are to be evaluated, if not all. The rest get NaN.
        is_rare: whether it is so seldom wanted that even a batch in lock step should skip it by a
            branch.
        moved: updates the state when a precondition has moved some points, given the new points and
            a mask of those that moved. If it is `None`, a moved point is reported as failed.
        keys: for random functions, each point's key, as a row of two words.
        equality_tol: if the problem `measures_equalities`, the tolerances that the search has found
            for the surroundings of these points. They are NaN where it knows of none.
        place: set by the run, in this and the other kinds of request, to find it again.
    """

    is_wanted: Callable[[SearchState], jax.Array]
    size: int
    points: Callable[[SearchState], jax.Array]
    tell: Callable[[SearchState, Values, Best], SearchState]
    count: Callable[[SearchState], jax.Array] | None = None  # type: ignore[assignment]
    is_rare: bool = False
    moved: Callable[[SearchState, jax.Array, jax.Array], SearchState] | None = None
    keys: Callable[[SearchState], jax.Array] | None = None
    equality_tol: Callable[[SearchState], jax.Array] | None = None
    place: Any = None


class JacobianRequest(NamedTuple):
    """A request for the exact Jacobian at the point that was evaluated last.

    Attributes:
        is_wanted: whether a state waits for this.
        cost: the evaluations that it counts as.
        after: the request for that point's values. One pass through the functions serves both.
        tell: the next state, given the Jacobian.
        weights: if given, only the gradient of the functions' sum with these weights is wanted.
            With several samples at one point, it is the gradient of their mean.
    """

    is_wanted: Callable[[SearchState], jax.Array]
    cost: int
    after: ValuesRequest
    tell: Callable[[SearchState, Any], SearchState]
    weights: Callable[[SearchState], Values] | None = None
    place: Any = None


class Computation(NamedTuple):
    """Work that needs no evaluation, and is too expensive to do unless a run wants it.

    Attributes:
        is_wanted: whether a state waits for this.
        compute: the next state, given the run's `Best`.
    """

    is_wanted: Callable[[SearchState], jax.Array]
    compute: Callable[[SearchState, Best], SearchState]
    place: Any = None


class HostComputation(NamedTuple):
    """A computation in NumPy. Only a search that is driven from Python may ask for one."""

    is_wanted: Callable[[SearchState], jax.Array]
    compute: Callable[[SearchState, Best], SearchState]
    place: Any = None


Request: TypeAlias = ValuesRequest | JacobianRequest | Computation | HostComputation


class Loop(NamedTuple):
    """Requests that are answered in order, round after round, while any of them is wanted.

    Attributes:
        requests: in the order in which they usually follow each other.
        is_local: whether it is a local solver's, whose rounds each solve a subproblem.
    """

    requests: list[Request]
    is_local: bool = False

    @property
    def evaluates(self) -> bool:
        """Whether it calls the functions. One that only computes is answered once, not repeated."""
        return any(most_cost(request) for request in self.requests)


class Mode(NamedTuple):
    """What a driver can do for a search, and what it needs of it.

    Attributes:
        exact_jacobians: whether it answers a `JacobianRequest`.
        lock_step: whether the runs of a batch advance together, as on an accelerator. Every round
            of a loop must then take equally long, and may leave a computation unfinished.
    """

    exact_jacobians: bool = False
    lock_step: bool = False


def most_cost(request: Request) -> int:
    """The most evaluations that a request counts as."""
    if isinstance(request, ValuesRequest):
        return request.size
    return request.cost if isinstance(request, JacobianRequest) else 0


def cost(request: Request, state: SearchState) -> Any:
    """The evaluations that a request counts as in this state."""
    if isinstance(request, ValuesRequest) and request.count:
        return request.count(state)
    return most_cost(request)
