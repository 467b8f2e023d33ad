"""A search: it starts, says what it wants next, and is told the answer.

No search calls the user's functions, counts evaluations or keeps the run's best point.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import checks
from jaxpso._core.layout import Layout, label
from jaxpso._core.part import Part
from jaxpso._engine.archive import Archive
from jaxpso._engine.requests import Best, Loop, Mode, SearchState, ValuesRequest
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values


class Reported(NamedTuple):
    """What a history keeps of a search's state.

    Attributes:
        handler: the constraint handler's state.
        report: the algorithm's own figures, by name.
    """

    handler: Any = None
    report: dict[str, Any] | None = None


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


def checked_report(function: str, report: Any) -> dict[str, jax.Array]:
    """The figures that a user's `function` has reported, as floats under flat names."""
    if not isinstance(report, dict):
        raise TypeError(f"{function} must return a dict of arrays, got {type(report).__name__}")
    figures = {label(path): leaf for path, leaf in jax.tree.leaves_with_path(report)}
    for name, leaf in figures.items():
        if isinstance(leaf, str) or checks.is_key(leaf) or jnp.iscomplexobj(leaf):
            raise TypeError(f"{function} must return real numbers, but {name!r} is {leaf!r}")
    return {name: jnp.asarray(leaf, float) for name, leaf in figures.items()}


def has_same_shapes(one: Any, other: Any) -> bool:
    """Whether two states, or parts of them, can stand in for each other."""
    return Layout.of(one) == Layout.of(other)


class Search(Part):
    """A method of search. Its fields are its settings, and its methods are pure.

    A subclass defines the first four methods. A state waits for one request at a time, and has
    converged if it waits for none.
    """

    def start(self, problem: FlatProblem, key: Any) -> SearchState:
        """The state before anything has been evaluated."""
        raise NotImplementedError

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop]:
        """Every request that it may make."""
        raise NotImplementedError

    def generation_size(self, problem: FlatProblem) -> int:
        """The number of points in a typical request, by which work and memory are estimated."""
        raise NotImplementedError

    def revisions(self) -> dict[str, int]:
        """A number for each part of the state. Raise it when that part's fields change meaning."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        """The algorithm, as `Result.settings` has it."""
        return {"algorithm": type(self).__name__, "refines": False}

    def starting_points(self) -> Any:
        """The user's `x0` as columns, or `None`."""
        return None

    def starting_from(self, x0: Any) -> "Search":
        """The search with other `starting_points` of the same shape, as for another instance."""
        return self.replace(x0=x0)

    def suited_to(self, problem: FlatProblem) -> "Search":
        """The search to run on a problem of this size. It may warn, or refuse the problem."""
        return self

    @property
    def is_random(self) -> bool:
        """Whether it is for random functions. Its requests then have `keys`."""
        return False

    def estimate(self, state: SearchState) -> Estimate:
        """If it `is_random`, what the run is to report in place of its best point."""
        raise NotImplementedError

    @property
    def front_size(self) -> int:
        """If it is for several objectives, the number of points in its `front`; else zero."""
        return 0

    def front(self, state: SearchState) -> Archive:
        """The evaluated points that the run is to report, the best first."""
        raise NotImplementedError

    @property
    def is_matrix_free(self) -> bool:
        """Whether its requests for a Jacobian have `weights`, and so want a gradient alone."""
        return False

    @property
    def ends_on_equalities(self) -> bool:
        """Whether it has a local solver, which can meet an equality to nearly all its digits."""
        return False

    @property
    def follows_edges(self) -> bool:
        """Whether it is to be told a precondition's values, as further inequalities."""
        return False

    @property
    def takes_any_budget(self) -> bool:
        """Whether it can run on a budget below its `generation_size`."""
        return False

    def continued(
        self, earlier: "Search", saved: SearchState, fresh: SearchState, mode: Mode
    ) -> SearchState:
        """The state from which to resume a run that had another budget, or other workers.

        `saved` is the state of that run's search, `earlier`. `fresh` is this search's first state.
        """
        return saved if has_same_shapes(saved, fresh) else fresh

    def passed_to(
        self,
        later: "Search",
        problem: FlatProblem,
        saved: SearchState,
        fresh: SearchState,
        mode: Mode,
        best: Best,
    ) -> SearchState:
        """`later.continued`, for an earlier search to override if it has more to hand over."""
        return later.continued(self, saved, fresh, mode)

    def reported(self, state: SearchState) -> Reported:
        """What a history keeps of the state."""
        return Reported()

    def before_constraints(self) -> "Search":
        """A search with the same first points, which needs to know nothing of the constraints.

        It runs until a black box's first successful call shows how many constraints there are.
        Until then it is told only that its points have failed.
        """
        return self

    def start_after(self, problem: FlatProblem, key: Any, provisional: SearchState) -> SearchState:
        """The state that takes over from `before_constraints`, and waits for the same points."""
        return self.start(problem, key)

    def swarm_of(self, state: SearchState) -> tuple[Any, Any] | None:
        """Its `Swarm` and the `SwarmState`, if it has a swarm."""
        return None

    def idle_swarm(self, problem: FlatProblem, key: Any) -> tuple[Any, Any] | None:
        """A stand-in for `swarm_of`, for a `State` to show if the search keeps no swarm."""
        return None

    def with_swarm(self, state: SearchState, swarm: Any) -> SearchState:
        """The state with another `SwarmState`, as from a checkpoint of an earlier release."""
        raise ValueError(f"{type(self).__name__} has no swarm")


class GenerationalSearch(Search):
    """A search that asks for one generation after another, so a batch's runs stay in step."""

    def points(self, problem: FlatProblem, state: SearchState) -> jax.Array:
        """The generation's points, as columns."""
        raise NotImplementedError

    def tell(self, problem: FlatProblem, state: SearchState, values: Values) -> SearchState:
        """The state with the next generation, given this one's values."""
        raise NotImplementedError

    def moved(
        self, problem: FlatProblem, state: SearchState, points: jax.Array, is_moved: jax.Array
    ) -> SearchState:
        """The state in which some of the generation's points have been moved to these."""
        return state

    def generation(self, state: SearchState) -> jax.Array:
        """How many generations have been evaluated."""
        raise NotImplementedError

    @property
    def varies_in_size(self) -> bool:
        """Whether some generations use only their first `count` points."""
        return False

    @property
    def takes_any_budget(self) -> bool:
        return self.varies_in_size

    def count(self, state: SearchState) -> jax.Array:
        """How many leading points are to be evaluated. With none, the search has converged."""
        raise NotImplementedError

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop]:
        def is_wanted(state: SearchState) -> jax.Array:
            return self.count(state) > 0 if self.varies_in_size else jnp.asarray(True)

        def tell(state: SearchState, values: Values, best: Best) -> SearchState:
            return self.tell(problem, state, values)

        generation = ValuesRequest(
            is_wanted=is_wanted,
            size=self.generation_size(problem),
            points=lambda state: self.points(problem, state),
            tell=tell,
            count=self.count if self.varies_in_size else None,
            moved=functools.partial(self.moved, problem),
        )
        return [Loop([generation])]
