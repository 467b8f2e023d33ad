"""A run: a search beside its record. Nothing here calls the user's functions.

An answer changes only a run that asked for it, so a batch may take answers in any order, and a
stopped run idles. If a search has several kinds of request, a driver answers one only when some
run of the batch has asked for it.
"""

import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.batching import is_alone, select
from jaxpso._engine.recent import Recent
from jaxpso._engine.record import (
    Record,
    empty_record,
    enter,
    gauged,
    has_reached,
    measure_equalities,
    sample,
    with_estimate,
    with_front,
)
from jaxpso._engine.requests import (
    Best,
    Computation,
    JacobianRequest,
    Request,
    SearchState,
    ValuesRequest,
    cost,
)
from jaxpso._engine.task import Task
from jaxpso._jax.cache import Cache
from jaxpso._problem.values import Values
from jaxpso._results.runs import Status

R = TypeVar("R", bound=Request)


class Run(NamedTuple):
    """The state of one run. It has its `recent` evaluations only if its task `logs`."""

    record: Record
    search: SearchState
    recent: Recent | None = None

    @property
    def running(self) -> Any:
        """Whether the run has not stopped."""
        return self.record.status == Status.RUNNING.value

    @property
    def can_evaluate(self) -> Any:
        """Whether it is running, and any buffer of `recent` evaluations has room."""
        return self.running & self.recent.has_room if self.recent else self.running

    def wants(self, request: Request) -> jax.Array:
        """Whether the run waits for this."""
        can_go_on = self.can_evaluate if isinstance(request, ValuesRequest) else self.running
        return can_go_on & request.is_wanted(self.search)


class Evaluated(NamedTuple):
    """What a driver in Python reports about a request, besides the values.

    Attributes:
        points: those at which the functions were called.
        is_moved: which of them differ from the request's; `None` if there is no precondition.
        edges: the precondition's values there, in as many rows as the problem has `edges`.
    """

    points: jax.Array
    is_moved: jax.Array | None
    edges: jax.Array


def is_running(run: Run) -> bool:
    """Whether a concrete run, or any of a batch, has not stopped. It compiles nothing."""
    return not np.asarray(run.record.status).all()


def begin(task: Task, key: Any) -> Run:
    """A run that has evaluated nothing."""
    state = task.search.start(task.problem.with_edges(), key)
    recent = Recent.empty(task) if task.logs else None
    return Run(empty_record(task, task.search.reported(state)), state, recent)


def begin_after(task: Task, key: Any, provisional: Run) -> Run:
    """The run that takes over from one of the provisional task, whose points have all failed."""
    state = task.search.start_after(task.problem.with_edges(), key, provisional.search)
    record, failures = empty_record(task, task.search.reported(state)), provisional.record
    record = record._replace(point=failures.point, evals=failures.evals, status=failures.status)
    if record.history and failures.history:
        names = "evals", "violation", *["fun"] * (record.front is None)
        so_far = {name: getattr(failures.history, name) for name in names}
        record = record._replace(history=record.history._replace(**so_far))
    return Run(record, state)


def shapes_of(task: Task) -> Run:
    """The shapes and types of a run's state."""
    task = task.replace(problem=task.problem.without_names())

    def find_shapes() -> Run:
        found = jax.eval_shape(begin, task, jax.eval_shape(jax.random.key, 0))
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), found)

    return Cache(task, is_stored=task.users_code is None).remember(("shapes",), find_shapes)


def tell(
    task: Task, request: ValuesRequest, run: Run, values: Values, evaluated: Evaluated | None = None
) -> Run:
    """The run once it has the values at a request's points, any of which may be its best."""
    count = cost(request, run.search)
    if request.count:
        is_active = jnp.arange(request.size) < count
        values = jax.tree.map(lambda rows: jnp.where(is_active, rows, jnp.nan), values)
    points = evaluated.points if evaluated else request.points(run.search)
    if task.search.is_random:
        record = measure_equalities(task, run.record, values)
        record = record._replace(evals=record.evals + count)
    else:
        own = as_it_stands(task, request, run.record)
        # All of a front's points are judged alike, so one point's tolerances will not do for it.
        takes_local = run.record.gauge and not run.record.front
        local = own.equality_tol(run.search) if takes_local and own.equality_tol else None
        record = enter(task, run.record, points, values, count, local)
    seen = _as_the_search_sees(request, run, values, evaluated)
    search = as_it_stands(task, request, record).tell(*seen, best_of(record))
    if task.search.is_random:
        record = with_estimate(task, record, task.search.estimate(search))
    recent = run.recent and run.recent.with_more(
        points, values, run.record.evals, count * run.wants(request)
    )
    return _commit(task, request, Run(record, search, recent), run)


def as_it_stands(task: Task, request: R, record: Record) -> R:
    """The request as the search makes it under the tolerances that the run has measured so far."""
    return gauged(task, record.gauge).request_at(request.place) if record.gauge else request


def _as_the_search_sees(
    request: ValuesRequest, run: Run, values: Values, evaluated: Evaluated | None
) -> tuple[SearchState, Values]:
    """The search's state and the values, once a precondition's moves are allowed for."""
    if evaluated is None or evaluated.is_moved is None:
        return run.search, values
    values = values._replace(inequality=jnp.concatenate([values.inequality, evaluated.edges]))
    if request.moved:
        return request.moved(run.search, evaluated.points, evaluated.is_moved), values
    is_moved = evaluated.is_moved
    return run.search, jax.tree.map(lambda rows: jnp.where(is_moved, jnp.nan, rows), values)


def tell_jacobian(task: Task, request: JacobianRequest, run: Run, jacobian: Values) -> Run:
    """The run once it has an exact Jacobian."""
    record = run.record._replace(evals=run.record.evals + request.cost)
    search = as_it_stands(task, request, record).tell(run.search, jacobian)
    told = run._replace(record=record, search=search)
    return _commit(task, request, told, run)


def compute(task: Task, request: Computation, run: Run) -> Run:
    """The run once it has made a computation."""
    search = as_it_stands(task, request, run.record).compute(run.search, best_of(run.record))
    return _commit(task, request, run._replace(search=search), run)


def compute_all(task: Task, requests: list[Computation], run: Run) -> Run:
    """An unbatched run, once it has made every computation that it waits for."""

    def wanted(run: Run) -> jax.Array:
        return jnp.array([run.wants(request) for request in requests])

    def computed(run: Run) -> Run:
        branches = [functools.partial(compute, task, request) for request in requests]
        return jax.lax.switch(jnp.argmax(wanted(run)), branches, run)

    return jax.lax.while_loop(lambda run: wanted(run).any(), computed, run) if requests else run


def best_of(record: Record) -> Best:
    """What a search is told of its run."""
    return Best(record.point, record.objective, record.violation, record.evals)


def _commit(task: Task, request: Request, new: Run, old: Run) -> Run:
    """The new state, with its history and status brought up to date, if the run asked for it."""
    new = new._replace(record=with_front(task, new.record, new.search))
    if not isinstance(request, Computation):
        reported = task.search.reported(new.search)
        new = new._replace(record=sample(task, new.record, old.record.evals, reported))
    new, has_asked = with_status(task, new), old.wants(request)
    old = old._replace(recent=new.recent)  # Which has grown only if the run asked.
    if not task.is_generational:
        # An unbatched run is answered only if it has asked, so XLA can drop its `select`.
        return select(is_alone(has_asked) | has_asked, new, old)
    if isinstance(request, ValuesRequest) and (request.count or task.logs):
        return select(has_asked, new, old)
    # Every generation costs the same here, so only the record of a stopped run is frozen. Its
    # search goes on, which saves a pass over its arrays and keeps a batch at one generation.
    return new._replace(record=select(has_asked, new.record, old.record))


def with_status(task: Task, run: Run) -> Run:
    """The run, stopped if it is at its target, wants nothing, or cannot afford what it wants."""
    record, requests = run.record, task.requests
    wanted = [request.is_wanted(run.search) for request in requests]
    costs = [cost(request, run.search) for request in requests]
    next_cost = sum(is_wanted * each for is_wanted, each in zip(wanted, costs, strict=True))
    status = jnp.where(sum(wanted) > 0, Status.RUNNING.value, Status.CONVERGED.value)
    is_spent = record.evals + next_cost > task.max_evals - task.kept_evals
    status = jnp.where(is_spent, Status.MAX_EVALS.value, status)
    if record.gain:
        is_out_of_patience = record.evals - record.gain.evals >= task.patience
        status = jnp.where(is_out_of_patience, Status.CONVERGED.value, status)
    status = jnp.where(has_reached(record, task.target), Status.TARGET.value, status)
    return run._replace(record=record._replace(status=status.astype(jnp.int32)))
