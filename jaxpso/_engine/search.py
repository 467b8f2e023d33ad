"""The interface between a method of search and whatever drives it.

A search starts, says what it wants next, and is told the answer. It never calls the user's
functions, counts evaluations or keeps the run's best point: the engine does those for all alike.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp

from jaxpso._core import checks
from jaxpso._core.layout import Layout, format_path
from jaxpso._core.part import Part
from jaxpso._engine.archive import Archive
from jaxpso._engine.requests import Best, Loop, Mode, ValuesRequest
from jaxpso._problem.flat import FlatProblem

S = TypeVar("S")


class Facts(NamedTuple):
    """What the engine must know of a search before it runs.

    Attributes:
        generation_size: the points in a typical request, by which work and memory are estimated.
        is_generational: whether it asks for nothing but one generation after another. The runs of a
            batch then stay in step, and none of them branches.
        is_light: whether its own work is so slight that it should be compiled together with the
            functions, to share their loops.
        is_matrix_free: whether its requests for a Jacobian have `weights`, and so want a gradient.
        has_local_solver: whether it can meet an equality to nearly all its digits.
        treats_precondition_as_constraints: whether it is to be told a precondition's values, as
            further inequalities.
        handles_early_failures: whether it can be told of failed points before the constraints are
            known, and then asks for the same points whatever those turn out to be.
    """

    generation_size: int
    is_generational: bool = False
    is_light: bool = False
    is_matrix_free: bool = False
    has_local_solver: bool = False
    treats_precondition_as_constraints: bool = False
    handles_early_failures: bool = False


class Particles(NamedTuple):
    """A swarm's particles, as users may see them. Arrays have a column for each.

    Attributes:
        position, velocity, personal_best: on the search's scales.
        best_objective, best_violation: the values at the personal bests.
        find_leader: gives the index of the personal best that the handler prefers to all others.
    """

    position: jax.Array
    velocity: jax.Array
    personal_best: jax.Array
    best_objective: jax.Array
    best_violation: jax.Array
    find_leader: Callable[[], jax.Array]


class Estimate(NamedTuple):
    """An estimate of random functions' means at a point, from fresh samples.

    Attributes:
        point: where the samples were taken.
        means, errors: each function's sample mean, and its standard error.
        violation: by how much the samples fall short of showing that the constraints are met.
        is_new: whether the last request has completed it.
    """

    point: jax.Array
    means: jax.Array
    errors: jax.Array
    violation: jax.Array
    is_new: jax.Array


def check_report(function: str, report: Any) -> dict[str, jax.Array]:
    """Check the figures that a user's `function` has reported, and give them flat names."""
    if not isinstance(report, dict):
        raise TypeError(f"{function} must return a dict of arrays, got {type(report).__name__}")
    figures = {format_path(path): leaf for path, leaf in jax.tree.leaves_with_path(report)}
    for name, leaf in figures.items():
        if isinstance(leaf, str) or checks.is_key(leaf) or jnp.iscomplexobj(leaf):
            raise TypeError(f"{function} must return real numbers, but {name!r} is {leaf!r}")
    return {name: jnp.asarray(leaf, float) for name, leaf in figures.items()}


class View(NamedTuple):
    """What a search shows of its state. Each search fills in the fields that it has.

    Attributes:
        generation: how many generations have been evaluated.
        handler, report: the constraint handler's state, and the algorithm's own figures by name. A
            history keeps both.
        particles: those of its swarm.
        front: for several objectives, the points that the run is to report, the best first.
        estimate: for random functions, what the run is to report in place of its best point.
    """

    generation: jax.Array | int = 0
    handler: Any = None
    report: dict[str, jax.Array] | None = None
    particles: Particles | None = None
    front: Archive | None = None
    estimate: Estimate | None = None


class Earlier(NamedTuple):
    """A saved run that had a smaller budget or other workers, and so perhaps another search."""

    search: "Search[Any]"
    state: Any
    best: Best


class Search(Part, Generic[S]):
    """A method of search, made for one problem. Its fields are its settings, and its state is `S`.

    A subclass defines `facts`, `start` and `loops`. All its methods are pure. A state waits for one
    request at a time, and has converged if it waits for none.
    """

    @property
    def facts(self) -> Facts:
        """What the engine must know of it."""
        raise NotImplementedError

    def start(self, problem: FlatProblem, key: jax.Array) -> S:
        """Return the state before anything has been evaluated."""
        raise NotImplementedError

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[S]]:
        """List every request that it may make. A run's first points come from the first of them."""
        raise NotImplementedError

    def view(self, state: S) -> View:
        """Show what histories, results and users need of a state."""
        return View()

    def resume(self, problem: FlatProblem, earlier: Earlier, fresh: S, mode: Mode) -> S:
        """Convert a saved state to this search's budget. `fresh` is this search's first state."""
        return keep_if_it_fits(earlier.state, fresh)


def keep_if_it_fits(saved: object, fresh: S) -> S:
    """Return a saved state if it has the shapes of a fresh one, and otherwise the fresh one."""
    return cast(S, saved) if Layout.of(saved) == Layout.of(fresh) else fresh


def find_first_request(search: Search[S], problem: FlatProblem) -> ValuesRequest[S]:
    """Return the request for a search's first points. A generational search has no other."""
    return search.loops(problem, Mode())[0].values_requests[0]
