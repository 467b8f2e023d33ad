"""A run's record: its best point, its evaluations, and its history."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._base.batching import select
from jaxpso._base.layout import array_module, label
from jaxpso._problem.tolerances import is_number
from jaxpso._problem.values import Constraints, Values
from jaxpso._results.result import History, Result, Status
from jaxpso._run.task import Task
from jaxpso.constraints._handler import lexicographic

_SAMPLES = 128


class Gain(NamedTuple):
    """The last real gain: the count of evaluations then, and the best point's figures."""

    evals: Any
    violation: Any
    objective: Any


class Record(NamedTuple):
    """A run's best point, counts and history: all that its `Result` is made from.

    Attributes:
        point, values: the best point evaluated, and the values there.
        violation: made fit for ranking: an infinite one becomes the largest float, and only a
            point with no usable values is at infinity.
        history, gain: kept only if the task has a use for them.
    """

    point: Any
    values: Values
    violation: Any
    evals: Any
    status: Any
    first_feasible_evals: Any
    first_feasible_fun: Any
    milestone_evals: Any
    history: History | None
    gain: Gain | None


def empty_record(task: Task, handler: Any) -> Record:
    """The record of a run that has evaluated nothing, whose handler has this state."""

    def unknown(*shape: int) -> jax.Array:
        return jnp.full(shape, jnp.nan, float)

    history = None
    if task.history:
        states = {name: unknown(_SAMPLES, *a.shape) for name, a in _by_name(handler).items()}
        history = History(jnp.zeros(_SAMPLES, int), unknown(_SAMPLES), unknown(_SAMPLES), states)
    return Record(
        point=unknown(task.problem.box.size),
        values=Values(unknown(), *map(unknown, task.problem.counts)),
        violation=jnp.full((), jnp.inf, float),
        evals=jnp.zeros((), int),
        status=jnp.asarray(Status.RUNNING.value, jnp.int32),
        first_feasible_evals=jnp.zeros((), int),
        first_feasible_fun=unknown(),
        milestone_evals=jnp.zeros((), int),
        history=history,
        gain=None
        if task.patience is None
        else Gain(jnp.zeros((), int), *jnp.full(2, jnp.inf, float)),
    )


def enter(task: Task, record: Record, points: jax.Array, values: Values) -> Record:
    """Count evaluated points, one in each column, and keep the best by the feasibility rule."""
    violation = task.problem.tolerances.violation(values)
    usable = jnp.isfinite(values.objective) & ~jnp.isnan(violation)
    violation = jnp.where(usable, jnp.minimum(violation, jnp.finfo(points.dtype).max), jnp.inf)
    least = violation.min()
    best = jnp.argmin(jnp.where(usable & (violation == least), values.objective, jnp.inf))
    first = jnp.argmax(violation == 0)

    def column(array: jax.Array, index: jax.Array = best) -> jax.Array:
        return jax.lax.dynamic_index_in_dim(array, index, array.ndim - 1, keepdims=False)

    found = column(points), jax.tree.map(column, values), least
    better = (record.evals == 0) | lexicographic(
        (least, found[1].objective), (record.violation, record.values.objective)
    )
    if points.shape[1] == 1:
        # A last step onto a bound may gain less than the objective's rounding.
        box = task.problem.box
        same = (least == record.violation) & (found[1].objective == record.values.objective)
        new, old = (((x == box.lower) | (x == box.upper)).sum() for x in (found[0], record.point))
        better |= same & (new > old)
    kept = select(better, found, (record.point, record.values, record.violation))
    first_feasible = select(
        (least == 0) & (record.violation > 0),
        (record.evals + first + 1, column(values.objective, first)),
        (record.first_feasible_evals, record.first_feasible_fun),
    )
    evals = record.evals + points.shape[1]
    passed = (least == 0) & (found[1].objective <= task.milestone) & (record.milestone_evals == 0)
    milestone_evals = jnp.where(passed, evals, record.milestone_evals)
    record = Record(*kept, evals, record.status, *first_feasible, milestone_evals, *record[-2:])
    return record._replace(gain=record.gain and _last_gain(record, record.gain))


def _last_gain(record: Record, last: Gain) -> Gain:
    """A gain is real if it shows in the leading two thirds of the digits. Near zero all would."""
    eps = jnp.finfo(record.point.dtype).eps
    now = Gain(record.evals, record.violation, record.values.objective)
    floor = 50 * eps * jnp.minimum(abs(record.first_feasible_fun), 1)
    real = now.violation < (1 - eps**0.4) * last.violation
    real |= (now.violation == 0) & (
        now.objective + eps**0.67 * abs(now.objective) + floor < last.objective
    )
    return select(real, now, last)


def _by_name(handler: Any) -> dict[str, jax.Array]:
    return {label(path) or "state": leaf for path, leaf in jax.tree.leaves_with_path(handler)}


def _violation(violation: Any) -> Any:
    xp = array_module(violation)
    return xp.where(violation < xp.finfo(violation.dtype).max, violation, xp.inf)


def sample(task: Task, record: Record, evals_before: jax.Array, handler: Any) -> Record:
    """Bring the history up to date.

    Every sample that was still due takes the present values. So each ends up holding the first
    state at or past its mark, and those after the run's end hold its result.
    """
    if record.history is None:
        return record
    marks = np.ceil(task.max_evals * np.linspace(0, 1, _SAMPLES + 1)[1:] ** 3).astype(int)
    due = marks > evals_before
    now = History(record.evals, record.values.objective, _violation(record.violation), {})

    def fill(present: jax.Array, samples: jax.Array) -> jax.Array:
        return jnp.where(due.reshape(-1, *[1] * present.ndim), present, samples)

    history = jax.tree.map(fill, now._replace(handler=_by_name(handler)), record.history)
    return record._replace(history=history)


def result_of(task: Task, record: Record) -> Result:
    """The record of one run, or of many along leading axes, in the user's own structures."""
    tolerances, constraints = task.problem.tolerances, task.problem.constraints or Constraints()
    xp = array_module((record, tolerances))
    if xp is np:
        record = jax.device_get(record)
    fun = record.values.objective

    def for_each_run(kind: str) -> Any:
        given = getattr(tolerances, kind)
        by_row = task.problem.constraints and not is_number(given)
        spread = jax.tree.map(lambda a: xp.full(fun.shape + np.shape(a), a, fun.dtype), given)
        return getattr(constraints, kind).unflatten(spread) if by_row else spread

    return Result(
        x=task.problem.box.layout.unflatten(record.point),
        fun=fun,
        inequality=constraints.inequality.unflatten(record.values.inequality),
        equality=constraints.equality.unflatten(record.values.equality),
        violation=_violation(record.violation),
        feasible=record.violation == 0,
        evals=record.evals,
        status=record.status,
        first_feasible_evals=record.first_feasible_evals,
        first_feasible_fun=record.first_feasible_fun,
        milestone_evals=record.milestone_evals,
        inequality_tol=for_each_run("inequality"),
        equality_tol=for_each_run("equality"),
        history=record.history,
    )
