"""A run's constants."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxpso._core.part import Part, static
from jaxpso._engine.requests import (
    Best,
    JacobianRequest,
    Loop,
    Mode,
    Request,
    ValuesRequest,
    most_cost,
)
from jaxpso._engine.search import GenerationalSearch, Search
from jaxpso._jax.costs import Costs
from jaxpso._jax.program import Trace
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.instance_boxes import Boxes


class Task(Part):
    """A run's constants: everything that it needs but the user's functions and the key.

    Attributes:
        problem, search: what is solved, and how.
        max_evals: the budget.
        sample_evals: the evaluations at which a history takes its samples; `None` for no history.
        target: the objective at which to stop; minus infinity for none.
        patience: the evaluations without a real gain after which to stop, or `None`.
        milestone: an objective value. The run notes when it reaches it, and goes on.
        users_code: what is known of the user's own parts of the search, if it has any.
        logs: whether a compiled program is to hand out every evaluation, for a log.
        has_precondition: whether the search's points may be moved before they are evaluated.
        kept_evals: how many of the budget are kept from the search, to repeat its best point.
    """

    problem: FlatProblem
    search: Search
    max_evals: Any
    sample_evals: Any = None
    target: Any = -math.inf
    patience: Any = None
    milestone: Any = -math.inf
    users_code: "UsersCode | None" = static(None)
    logs: bool = static(False)
    has_precondition: bool = static(False)
    kept_evals: int = static(0)

    def of_instance(self, own: Boxes | None) -> "Task":
        """The task with an instance's own box and starting point, if it has any."""
        if own is None:
            return self
        search = self.search if own.x0 is None else self.search.starting_from(own.x0)
        problem = self.problem.replace(box=own.in_place_of(self.problem.box))
        return self.replace(problem=problem, search=search)

    def loops(self, mode: Mode) -> list[Loop]:
        """The search's requests for a driver in this mode, in their loops."""
        loops = self.search.loops(self.problem.with_edges(), mode)
        if not self.problem.measures_equalities:
            return loops
        return [_with_places(loop, mode, number) for number, loop in enumerate(loops)]

    def request_at(self, place: tuple[Mode, int, int]) -> Any:
        """The request that has this `place`."""
        mode, loop, index = place
        return self.loops(mode)[loop].requests[index]

    @property
    def requests(self) -> list[Request]:
        """The search's requests, for a driver that has no exact Jacobians."""
        return [request for loop in self.loops(Mode()) for request in loop.requests]

    @property
    def only_request(self) -> ValuesRequest:
        """The request of a search that makes just one kind, for values."""
        (request,) = self.requests
        assert isinstance(request, ValuesRequest)
        return request

    @property
    def generation_size(self) -> int:
        """The number of points in a typical request."""
        return self.search.generation_size(self.problem)

    @property
    def largest_request(self) -> int:
        """The most points that the search asks for at once."""
        return max(map(most_cost, self.requests))

    @property
    def history(self) -> bool:
        """Whether a history is kept."""
        return self.sample_evals is not None

    @property
    def is_generational(self) -> bool:
        """Whether the search asks for nothing but generations, so that no run of it branches."""
        return isinstance(self.search, GenerationalSearch)


def _with_places(loop: Loop, mode: Mode, number: int) -> Loop:
    placed: dict[int, Request] = {}
    for index, request in enumerate(loop.requests):
        paired = (
            {"after": placed[id(request.after)]} if isinstance(request, JacobianRequest) else {}
        )
        placed[id(request)] = request._replace(place=(mode, number, index), **paired)  # type: ignore[arg-type]
    return loop._replace(requests=list(placed.values()))


@dataclasses.dataclass(frozen=True)
class UsersCode:
    """What tracing has shown of the user's own parts of a search.

    Attributes:
        fingerprint: equal for two searches only if they compute alike, so that they may share a
            compiled program.
        costs: of a start and one generation.
        outline: a digest of their operations and constants, which is the same in every process.
    """

    fingerprint: Any
    costs: Costs = dataclasses.field(compare=False)
    outline: str = dataclasses.field(compare=False)

    @classmethod
    def of(cls, problem: FlatProblem, search: Search) -> "UsersCode":
        """Trace a search's start and its generations. Any mistake in them is refused now."""
        trace = Trace(_start_and_generations, problem, search)
        return cls(trace.fingerprint(), Costs.of(trace.jaxpr), trace.digest())


def _start_and_generations(problem: FlatProblem, search: Search) -> Any:
    state = search.start(problem, jax.random.key(0))
    best = Best(jnp.zeros(problem.box.size), jnp.zeros(()), jnp.zeros(()), jnp.zeros((), int))
    loops = (loop for loop in search.loops(problem, Mode()) if not loop.is_local)
    for request in (request for loop in loops for request in loop.requests):
        if isinstance(request, ValuesRequest):
            rows = jnp.zeros((problem.constraints.width, request.size))
            state = request.tell(state, problem.constraints.split(rows), best)
    return state
