"""What a search may wait for: the functions' values, a Jacobian, or a computation of its own.

A request is a set of pure functions of the search's state, whose type is `S`. Those that take a
problem get it anew at each call, since a run measures the tolerances of its equalities as it goes.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from jaxpso._core.feasibility import Quality
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values

S = TypeVar("S")


class Best(NamedTuple):
    """What a search is told of its run.

    Attributes:
        point, objective, violation: the best point so far, and how good it is.
        evals: the evaluations used.
        idle_evals: how many of those have passed since the last real gain. They are counted only if
            the run has a `patience`.
    """

    point: jax.Array
    objective: jax.Array
    violation: jax.Array
    evals: jax.Array
    idle_evals: jax.Array | int = 0

    @property
    def quality(self) -> Quality:
        """The best point's violation and objective."""
        return Quality(self.violation, self.objective)


def always(state: object) -> jax.Array:
    """Serve as the `is_wanted` of a request that every state waits for."""
    return jnp.asarray(True)


@dataclasses.dataclass(frozen=True)
class JacobianRequest(Generic[S]):
    """A request for the exact Jacobian at the point of a `ValuesRequest`.

    Attributes:
        is_wanted: whether a state waits for this.
        cost: the evaluations that it counts as.
        tell: gives the next state, from the Jacobian.
        weights: if given, only the gradient of the functions' sum with these weights is wanted.
            With several samples at one point, it is the gradient of their mean.
    """

    is_wanted: Callable[[S], jax.Array]
    cost: int
    tell: Callable[[FlatProblem, S, Any], S]
    weights: Callable[[FlatProblem, S], Values] | None = None


@dataclasses.dataclass(frozen=True)
class ValuesRequest(Generic[S]):
    """A request for the functions' values at some points. Each point costs one evaluation.

    Attributes:
        size: the number of points.
        points: gives the points, as columns.
        tell: gives the next state, from the values and the run's `Best`, which includes them.
        is_wanted: whether a state waits for this.
        count: how many leading points are to be evaluated, if not all. The rest get NaN.
        move: gives the state in which other points stand in for some, as when a precondition has
            moved them. It takes all the points, and a mask of those that are new. Without it, a
            moved point is reported as failed.
        keys: for random functions, gives each point's key as a row of two words.
        equality_tol: if the problem `measures_equalities`, gives the tolerances that the search has
            found for the surroundings of these points. They are NaN where it knows of none.
        jacobian: a request that may follow this one. One pass through the functions serves both.
        is_rare: whether it is so seldom wanted that even a batch in lock step should skip it by a
            branch.
    """

    size: int
    points: Callable[[FlatProblem, S], jax.Array]
    tell: Callable[[FlatProblem, S, Values, Best], S]
    is_wanted: Callable[[S], jax.Array] = always
    count: Callable[[S], jax.Array] | None = None
    move: Callable[[FlatProblem, S, jax.Array, jax.Array], S] | None = None
    keys: Callable[[S], jax.Array] | None = None
    equality_tol: Callable[[FlatProblem, S], jax.Array] | None = None
    jacobian: JacobianRequest[S] | None = None
    is_rare: bool = False

    def count_points(self, state: S) -> jax.Array | int:
        """Return how many points this state wants evaluated."""
        return self.count(state) if self.count else self.size


@dataclasses.dataclass(frozen=True)
class Computation(Generic[S]):
    """Work that needs no evaluation, and is too expensive to do unless a run wants it.

    Attributes:
        is_wanted: whether a state waits for this.
        compute: gives the next state, from the run's `Best`.
        is_in_numpy: whether it cannot be traced. Only a `Stepper` answers such a request.
    """

    is_wanted: Callable[[S], jax.Array]
    compute: Callable[[FlatProblem, S, Best], S]
    is_in_numpy: bool = False


Request: TypeAlias = ValuesRequest[S] | Computation[S]


@dataclasses.dataclass(frozen=True)
class Loop(Generic[S]):
    """Requests that are answered in order, round after round, while any of them is wanted.

    Attributes:
        requests: in the order in which they usually follow each other.
        is_local: whether it is a local solver's, whose rounds each solve a subproblem.
    """

    requests: Sequence[Request[S]]
    is_local: bool = False

    @property
    def values_requests(self) -> list[ValuesRequest[S]]:
        """Those that call the functions. A loop that has none is answered once, not repeated."""
        return [each for each in self.requests if isinstance(each, ValuesRequest)]

    @property
    def jacobians(self) -> list[JacobianRequest[S]]:
        """The requests for Jacobians that may follow those."""
        return [each.jacobian for each in self.values_requests if each.jacobian]


class Mode(NamedTuple):
    """What a driver can do for a search, and what it needs of it.

    Attributes:
        exact_jacobians: whether it answers a `JacobianRequest`.
        lock_step: whether the runs of a batch advance together, as on an accelerator. Every round
            of a loop must then take equally long, and may leave a computation unfinished.
    """

    exact_jacobians: bool = False
    lock_step: bool = False
