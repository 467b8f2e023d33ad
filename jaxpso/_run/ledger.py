"""A run's account: its best point, its evaluations, and its history."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.batching import select
from jaxpso._core.kernels import add_rows
from jaxpso._core.layout import array_module, label
from jaxpso._core.result import History, Result, Status
from jaxpso._core.values import Constraints, Values
from jaxpso._run.task import Task
from jaxpso.constraints._handler import lexicographic

_SAMPLES = 128


class Ledger(NamedTuple):
    """All that a `Result` is made from.

    Attributes:
        point, values: the best point evaluated, and the values there.
        standing: its violation, made fit for ranking: an infinite violation becomes the largest
            float, and only a point with no usable values stands at infinity.
    """

    point: Any
    values: Values
    standing: Any
    evals: Any
    status: Any
    first_feasible_evals: Any
    first_feasible_fun: Any
    milestone_evals: Any
    history: History | None


def open_ledger(task: Task, handler: Any) -> Ledger:
    """The ledger of a run that has evaluated nothing, whose handler has this state."""

    def unknown(*shape: int) -> jax.Array:
        return jnp.full(shape, jnp.nan, float)

    history = None
    if task.history:
        states = {name: unknown(_SAMPLES, *a.shape) for name, a in _by_name(handler).items()}
        history = History(jnp.zeros(_SAMPLES, int), unknown(_SAMPLES), unknown(_SAMPLES), states)
    return Ledger(
        point=unknown(task.box.size),
        values=Values(unknown(), *map(unknown, task.counts)),
        standing=jnp.full((), jnp.inf, float),
        evals=jnp.zeros((), int),
        status=jnp.asarray(Status.RUNNING.value, jnp.int32),
        first_feasible_evals=jnp.zeros((), int),
        first_feasible_fun=unknown(),
        milestone_evals=jnp.zeros((), int),
        history=history,
    )


def enter(task: Task, ledger: Ledger, points: jax.Array, values: Values) -> Ledger:
    """Count evaluated points, one in each column, and keep the best by the feasibility rule."""
    violation = sum(map(add_rows, task.tolerances.excess(values)))
    usable = jnp.isfinite(values.objective) & ~jnp.isnan(violation)
    standing = jnp.where(usable, jnp.minimum(violation, jnp.finfo(points.dtype).max), jnp.inf)
    least = standing.min()
    best = jnp.argmin(jnp.where(usable & (standing == least), values.objective, jnp.inf))
    first = jnp.argmax(standing == 0)

    def column(array: jax.Array, index: jax.Array = best) -> jax.Array:
        return jax.lax.dynamic_index_in_dim(array, index, array.ndim - 1, keepdims=False)

    found = column(points), jax.tree.map(column, values), least
    better = (ledger.evals == 0) | lexicographic(
        (least, found[1].objective), (ledger.standing, ledger.values.objective)
    )
    kept = select(better, found, (ledger.point, ledger.values, ledger.standing))
    first_feasible = select(
        (least == 0) & (ledger.standing > 0),
        (ledger.evals + first + 1, column(values.objective, first)),
        (ledger.first_feasible_evals, ledger.first_feasible_fun),
    )
    evals = ledger.evals + points.shape[1]
    passed = (least == 0) & (found[1].objective <= task.milestone) & (ledger.milestone_evals == 0)
    milestone_evals = jnp.where(passed, evals, ledger.milestone_evals)
    return Ledger(*kept, evals, ledger.status, *first_feasible, milestone_evals, ledger.history)


def _by_name(handler: Any) -> dict[str, jax.Array]:
    return {label(path) or "state": leaf for path, leaf in jax.tree.leaves_with_path(handler)}


def _violation(standing: Any) -> Any:
    xp = array_module(standing)
    return xp.where(standing < xp.finfo(standing.dtype).max, standing, xp.inf)


def sample(task: Task, ledger: Ledger, evals_before: jax.Array, handler: Any) -> Ledger:
    """Bring the history up to date.

    Every sample that was still due takes the present values. So each ends up holding the first
    state at or past its mark, and those after the run's end hold its result.
    """
    if ledger.history is None:
        return ledger
    marks = np.ceil(task.max_evals * np.linspace(0, 1, _SAMPLES + 1)[1:] ** 3).astype(int)
    due = marks > evals_before
    now = History(ledger.evals, ledger.values.objective, _violation(ledger.standing), {})

    def fill(present: jax.Array, samples: jax.Array) -> jax.Array:
        return jnp.where(due.reshape(-1, *[1] * present.ndim), present, samples)

    history = jax.tree.map(fill, now._replace(handler=_by_name(handler)), ledger.history)
    return ledger._replace(history=history)


def result_of(task: Task, ledger: Ledger) -> Result:
    """The ledger of one run, or of many along leading axes, in the user's own structures."""
    xp, constraints = array_module((ledger, task.tolerances)), task.constraints or Constraints()
    if xp is np:
        ledger = jax.device_get(ledger)
    fun = ledger.values.objective
    return Result(
        x=task.box.layout.unflatten(ledger.point),
        fun=fun,
        inequality=constraints.inequality.unflatten(ledger.values.inequality),
        equality=constraints.equality.unflatten(ledger.values.equality),
        violation=_violation(ledger.standing),
        feasible=ledger.standing == 0,
        evals=ledger.evals,
        status=ledger.status,
        first_feasible_evals=ledger.first_feasible_evals,
        first_feasible_fun=ledger.first_feasible_fun,
        milestone_evals=ledger.milestone_evals,
        inequality_tol=xp.full(fun.shape, task.tolerances.inequality, fun.dtype),
        equality_tol=xp.full(fun.shape, task.tolerances.equality, fun.dtype),
        history=ledger.history,
    )
