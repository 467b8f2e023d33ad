"""A run: a search beside its record. Nothing here calls the user's functions.

An answer changes only a run that asked for it, so a batch may take answers in any order, and a
stopped run idles. A driver answers a search of several requests only if some run has asked.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._base.batching import is_alone, select
from jaxpso._base.compilations import Cache
from jaxpso._problem.values import Values
from jaxpso._results.result import Status
from jaxpso._run.record import Record, empty_record, enter, sample
from jaxpso._run.task import Task
from jaxpso._search import Best, Request, SearchState


class Run(NamedTuple):
    """The state of one run."""

    record: Record
    search: SearchState

    @property
    def running(self) -> Any:
        """Whether the run has not stopped."""
        return self.record.status == Status.RUNNING.value

    def wants(self, request: Request) -> jax.Array:
        """Whether the run waits for this."""
        return self.running & request.wanted(self.search)


def is_running(run: Run) -> bool:
    """Whether a concrete run, or any of a batch, has not stopped. It compiles nothing."""
    return not np.asarray(run.record.status).all()


def begin(task: Task, key: Any) -> Run:
    """A run that has evaluated nothing."""
    state = task.search.start(task.problem, key)
    return Run(empty_record(task, task.search.reported(state)), state)


def shapes_of(task: Task) -> Run:
    """The shapes and types of a run's state."""
    cache = Cache(task)
    return cache.jit(begin).eval_shape(cache.leaves, jax.eval_shape(jax.random.key, 0))


def tell(task: Task, request: Request, run: Run, values: Values | None) -> Run:
    """The run once it has the values at a request's points, any of which may be its best."""
    record = run.record
    if request.points and values:
        record = enter(task, record, request.points(run.search), values)
    best = Best(record.point, record.values.objective, record.violation, record.evals)
    return _commit(task, request, Run(record, request.tell(run.search, values, best)), run)


def tell_jacobian(task: Task, request: Request, run: Run, jacobian: Values) -> Run:
    """The run once it has an exact Jacobian, which costs what finite differences would."""
    assert request.tell_jacobian
    record = run.record._replace(evals=run.record.evals + request.size)
    return _commit(task, request, Run(record, request.tell_jacobian(run.search, jacobian)), run)


def _commit(task: Task, request: Request, new: Run, old: Run) -> Run:
    """The new state, with its history and status brought up to date, if the run asked for it."""
    if request.size:
        reported = task.search.reported(new.search)
        new = new._replace(record=sample(task, new.record, old.record.evals, reported))
    new, asked = with_status(task, new), old.wants(request)
    if not task.in_step:
        return select(is_alone(asked) | asked, new, old)
    # A search of one request goes on, unrecorded, after its run has stopped. That saves a pass
    # over all its arrays, and keeps a batch in step.
    return new._replace(record=select(asked, new.record, old.record))


def with_status(task: Task, run: Run) -> Run:
    """The run, stopped if it is at its target, wants nothing, or cannot afford what it wants."""
    record, wanted = run.record, [request.wanted(run.search) for request in task.requests]
    cost = sum(each * request.size for each, request in zip(wanted, task.requests, strict=True))
    status = jnp.where(sum(wanted) > 0, Status.RUNNING.value, Status.CONVERGED.value)
    status = jnp.where(record.evals + cost > task.max_evals, Status.MAX_EVALS.value, status)
    if record.gain:
        idle = record.evals - record.gain.evals >= task.patience
        status = jnp.where(idle, Status.CONVERGED.value, status)
    reached = (record.violation == 0) & (record.values.objective <= task.target)
    status = jnp.where(reached, Status.TARGET.value, status).astype(jnp.int32)
    return run._replace(record=record._replace(status=status))
