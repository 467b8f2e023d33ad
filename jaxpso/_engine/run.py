"""A run: a search beside its record. Nothing here calls the user's functions.

An answer changes only a run that asked for it, so a batch may take answers in any order, and a
stopped run idles. If a search has several kinds of request, a driver answers one only when some
run of the batch has asked for it.
"""

from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.batching import is_alone, select
from jaxpso._core.layout import Array
from jaxpso._engine.recent import Recent
from jaxpso._engine.record import Record, begin_history, make_empty_record, update_history
from jaxpso._engine.requests import Computation, JacobianRequest, Request, ValuesRequest
from jaxpso._engine.status import Status
from jaxpso._engine.task import Task
from jaxpso._jax.cache import Cache
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values

S = TypeVar("S")
AnyRequest: TypeAlias = Request[Any] | JacobianRequest[Any]


class Run(NamedTuple):
    """The state of one run. It has its `recent` evaluations only if its task `logs`."""

    record: Record
    search: Any
    recent: Recent | None = None

    @property
    def running(self) -> jax.Array:
        """Whether the run has not stopped."""
        return self.record.status == Status.RUNNING.value

    @property
    def can_evaluate(self) -> jax.Array:
        """Whether it is running, and any buffer of `recent` evaluations has room."""
        return self.running & self.recent.has_room if self.recent else self.running

    def wants(self, request: AnyRequest) -> jax.Array:
        """Whether the run waits for this."""
        can_go_on = self.can_evaluate if isinstance(request, ValuesRequest) else self.running
        return can_go_on & request.is_wanted(self.search)


class Evaluated(NamedTuple):
    """Where a request's values come from, if Python has evaluated them.

    Attributes:
        points: those at which the functions were called.
        is_moved: which of them differ from the request's; `None` unless the task `moves_points`.
        edges: the precondition's values there, in as many rows as the problem has `edges`.
        is_new: which of them count as evaluations; `None` unless the task `remembers_calls`.
    """

    points: Array
    is_moved: Array | None = None
    edges: Array | None = None
    is_new: Array | None = None


def is_running(run: Run) -> bool:
    """Whether a concrete run, or any of a batch, has not stopped. It compiles nothing."""
    return not np.asarray(run.record.status).all()


def begin(task: Task, key: jax.Array) -> Run:
    """Make a run that has evaluated nothing."""
    state = task.search.start(task.pose_problem(), key)
    record = make_empty_record(task.problem, counts_gains=task.limits.patience is not None)
    record = task.keeper.prepare(task.problem, record)
    if task.sample_evals is not None:
        record = begin_history(record, task.search.view(state))
    return Run(record, state, Recent.empty(task) if task.logs else None)


def find_shapes(task: Task) -> Run:
    """Return the shapes and types of a run's state."""
    task = task.replace(problem=task.problem.drop_names())

    def trace_shapes() -> Run:
        found = jax.eval_shape(begin, task, jax.eval_shape(jax.random.key, 0))
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), found)

    return make_cache(task).remember(("shapes",), trace_shapes)


def make_cache(task: Task, **options: Any) -> Cache:
    """Make the cache for a task's own programs. They go to disk unless they hold a user's code."""
    return Cache(task, is_stored=task.users_code is None, **options)


def tell(
    task: Task,
    request: ValuesRequest[Any],
    run: Run,
    values: Values,
    evaluated: Evaluated | None = None,
) -> Run:
    """Give a run the values at a request's points: first its record, and then its search."""
    problem, count = task.pose_problem(run.record), request.count_points(run.search)
    if request.count:
        is_active = jnp.arange(request.size) < count
        values = jax.tree.map(lambda rows: jnp.where(is_active, rows, jnp.nan), values)
    points = jnp.asarray(evaluated.points) if evaluated else request.points(problem, run.search)
    local_tol = None
    if run.record.gauge and request.equality_tol:
        local_tol = request.equality_tol(problem, run.search)
    entered = points, values
    if evaluated and evaluated.is_new is not None:
        # The new points come first, so that each has its number among the run's calls.
        order, count = jnp.argsort(~evaluated.is_new), evaluated.is_new.sum(dtype=jnp.int32)
        entered = jax.tree.map(lambda rows: rows[..., order], entered)
    record = task.keeper.enter(task.problem, run.record, *entered, count, local_tol)

    state, seen = _allow_for_moves(problem, request, run.search, values, evaluated)
    state = request.tell(task.pose_problem(record), state, seen, record.best)
    recent = run.recent and run.recent.append(
        points, values, run.record.evals, count * run.wants(request)
    )
    return _commit(task, request, Run(record, state, recent), run)


def _allow_for_moves(
    problem: FlatProblem,
    request: ValuesRequest[S],
    state: S,
    values: Values,
    evaluated: Evaluated | None,
) -> tuple[S, Values]:
    """Return the state and the values for a search, some of whose points have been moved."""
    if evaluated is None or evaluated.is_moved is None or evaluated.edges is None:
        return state, values
    values = values._replace(inequality=jnp.concatenate([values.inequality, evaluated.edges]))
    points, is_moved = jnp.asarray(evaluated.points), jnp.asarray(evaluated.is_moved)
    if request.move:
        return request.move(problem, state, points, is_moved), values
    return state, jax.tree.map(lambda rows: jnp.where(is_moved, jnp.nan, rows), values)


def tell_jacobian(task: Task, request: JacobianRequest[Any], run: Run, jacobian: Values) -> Run:
    """Give a run an exact Jacobian."""
    record = run.record._replace(evals=run.record.evals + request.cost)
    state = request.tell(task.pose_problem(record), run.search, jacobian)
    return _commit(task, request, run._replace(record=record, search=state), run)


def compute(task: Task, request: Computation[Any], run: Run) -> Run:
    """Make one of a run's computations."""
    state = request.compute(task.pose_problem(run.record), run.search, run.record.best)
    return _commit(task, request, run._replace(search=state), run)


def _commit(task: Task, request: AnyRequest, new: Run, old: Run) -> Run:
    """Complete a run's `new` state after a request. A run that did not ask keeps its `old` one."""
    view = task.search.view(new.search)
    record = task.keeper.follow(task.problem, new.record, view)
    if task.sample_evals is not None and not isinstance(request, Computation):
        record = update_history(record, task.sample_evals > old.record.evals, view)
    new, has_asked = update_status(task, new._replace(record=record)), old.wants(request)

    old = old._replace(recent=new.recent)  # That buffer has grown only if the run asked.
    if not task.facts.is_generational:
        # An unbatched run is answered only if it has asked, so XLA can drop its `select`.
        return select(is_alone(has_asked) | has_asked, new, old)
    if isinstance(request, ValuesRequest) and (request.count or task.logs):
        return select(has_asked, new, old)
    # Every generation costs the same here, so only the record of a stopped run is frozen. Its
    # search goes on, which saves a pass over its arrays and keeps a batch at one generation.
    return new._replace(record=select(has_asked, new.record, old.record))


def update_status(task: Task, run: Run) -> Run:
    """Stop a run if it has met a limit, wants nothing, or cannot afford what it wants."""
    wants_more, next_cost = jnp.asarray(False), jnp.int32(0)
    for request in task.requests:
        is_wanted = request.is_wanted(run.search)
        wants_more |= is_wanted
        if isinstance(request, ValuesRequest):
            next_cost += is_wanted * request.count_points(run.search)
    if task.remembers_calls:
        next_cost = jnp.minimum(next_cost, 1)
    status = task.limits.decide_status(run.record, wants_more, next_cost)
    return run._replace(record=run.record._replace(status=status))
