"""A run's constants."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxpso._core.layout import Array
from jaxpso._core.part import Part, static
from jaxpso._engine.keepers import Keeper, apply_gauge
from jaxpso._engine.record import Record
from jaxpso._engine.requests import Best, Loop, Mode, Request, ValuesRequest
from jaxpso._engine.search import Facts, Search
from jaxpso._engine.status import Limits
from jaxpso._jax.costs import Costs
from jaxpso._jax.program import Trace
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.instance_boxes import Boxes


@dataclasses.dataclass(frozen=True)
class UsersCode:
    """What tracing has shown of the user's own parts of a search, so that an edit is noticed.

    Attributes:
        fingerprint: equal for two searches only if they compute alike, so that they may share a
            compiled program.
        costs: of a start and one generation.
        outline: a digest of their operations and constants, which is the same in every process.
    """

    fingerprint: object
    costs: Costs = dataclasses.field(compare=False)
    outline: str = dataclasses.field(compare=False)


class Task(Part):
    """A run's constants: everything that it needs but the user's functions and the key.

    Until a black box has shown its constraints, a provisional task without them chooses the points
    at which it is called.

    Attributes:
        problem, search: what is solved, and how.
        limits: when the run stops.
        keeper: what it keeps of its evaluations.
        sample_evals: the evaluations at which a history takes its samples; `None` for no history.
        users_code: what is known of the user's own parts of the search, if it has any.
        logs: whether a compiled program is to hand out every evaluation, for a log.
        has_precondition: whether the search's points may be moved before they are evaluated.
        remembers_calls: whether a black box's values at known points are answered free. A search
            that asks for nothing else is given other points, and the last request is cut to fit.
    """

    problem: FlatProblem
    search: Search[Any]
    limits: Limits
    keeper: Keeper
    sample_evals: Array | None = None
    users_code: UsersCode | None = static(None)
    logs: bool = static(False)
    has_precondition: bool = static(False)
    remembers_calls: bool = static(False)

    @property
    def moves_points(self) -> bool:
        """Whether other points may be evaluated in place of the search's."""
        return self.has_precondition or self.remembers_calls

    def of_instance(self, own: Boxes | None) -> "Task":
        """Give the task an instance's own box and starting point, if it has any."""
        if own is None:
            return self
        x0 = self.problem.x0 if own.x0 is None else own.x0
        return self.replace(
            problem=self.problem.replace(box=own.insert_into(self.problem.box), x0=x0)
        )

    def pose_problem(self, record: Record | None = None) -> FlatProblem:
        """Return the problem as the search sees it, with the tolerances that a run has measured."""
        return apply_gauge(self.problem, record.gauge if record else None).add_edges()

    def loops(self, mode: Mode) -> list[Loop[Any]]:
        """List the search's requests for a driver in this mode."""
        return self.search.loops(self.pose_problem(), mode)

    @property
    def requests(self) -> list[Request[Any]]:
        """The search's requests, for a driver that has no exact Jacobians."""
        return [request for loop in self.loops(Mode()) for request in loop.requests]

    @property
    def values_requests(self) -> list[ValuesRequest[Any]]:
        """Those of its requests that call the functions."""
        return [request for request in self.requests if isinstance(request, ValuesRequest)]

    @property
    def facts(self) -> Facts:
        """The search's facts."""
        return self.search.facts

    @property
    def largest_request(self) -> int:
        """The most points that the search asks for at once."""
        return max(request.size for request in self.values_requests)

    @property
    def hears_of_failures(self) -> bool:
        """Whether the search is told of failed points.

        Otherwise others are drawn in their place.
        """
        return self.problem.knows_constraints or self.facts.handles_early_failures

    def trace_users_code(self) -> "Task":
        """Fill in `users_code`, by tracing a start and a generation. A mistake is refused now."""
        rehearse = functools.partial(_rehearse, tells=self.hears_of_failures)
        trace = Trace(rehearse, self.pose_problem(), self.search)
        return self.replace(
            users_code=UsersCode(trace.make_fingerprint(), Costs.of(trace.jaxpr), trace.digest())
        )


def _rehearse(problem: FlatProblem, search: Search[Any], tells: bool) -> object:
    """Start a search, and if it `tells`, give each request outside a local solver some values."""
    state = search.start(problem, jax.random.key(0))
    best = Best(jnp.zeros(problem.box.size), jnp.zeros(()), jnp.zeros(()), jnp.zeros((), int))
    loops = [loop for loop in search.loops(problem, Mode()) if tells and not loop.is_local]
    for request in (request for loop in loops for request in loop.values_requests):
        rows = jnp.zeros((problem.constraints.width, request.size))
        state = request.tell(problem, state, problem.constraints.split(rows), best)
    return state
