"""From the records of runs to a `Result` or a `Front`, in the user's own structures."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxpso._core.feasibility import restore_infinity
from jaxpso._core.layout import choose_array_module
from jaxpso._engine.archive import Archive
from jaxpso._engine.batch import Extent
from jaxpso._engine.record import Record
from jaxpso._engine.status import Status, explain_status, has_run_away
from jaxpso._engine.task import Task
from jaxpso._problem import objectives
from jaxpso._problem.tolerances import is_number
from jaxpso._problem.values import Evaluation
from jaxpso._results.chosen import Chosen
from jaxpso._results.front import Front
from jaxpso._results.result import Result


def arrange_front(record: Record) -> Archive:
    """Give the front of one run, or of many along leading axes, in the order that a `Front` has."""
    assert record.front is not None
    xp, front = choose_array_module(record), record.front
    best = Archive(record.point, record.values, record.violation, record.violation == 0)
    best = jax.tree.map(lambda array: xp.asarray(array)[..., None], best)
    is_first = xp.arange(front.size) == 0
    # An empty front gets the run's best point. That may be a descent's trial, which the search's
    # archive has not received.
    front = _mix(is_first & ~front.kept.any(axis=-1, keepdims=True), best, front)

    front = _sort(front)
    is_repeated = (front.objectives == xp.roll(front.objectives, 1, axis=-1)).all(axis=-2)
    front = _sort(front._replace(kept=front.kept & (is_first | ~is_repeated)))
    # Unused slots get a copy of the first point, which is marked as not kept.
    first = jax.tree.map(lambda array: array[..., :1], front)
    return _mix(front.violation < xp.inf, front, first._replace(kept=first.kept & False))


def _mix(is_taken: Any, new: Archive, old: Archive) -> Archive:
    def mix(ours: Any, theirs: Any) -> Any:
        mask = is_taken if ours.ndim == is_taken.ndim else is_taken[..., None, :]
        return choose_array_module((mask, ours)).where(mask, ours, theirs)

    return jax.tree.map(mix, new, old)


def _sort(front: Archive) -> Archive:
    """Return the kept points by their objectives, and then the others as they were."""
    xp = choose_array_module(front)
    keys = xp.moveaxis(xp.where(front.kept[..., None, :], front.objectives, xp.inf), -2, 0)
    order = xp.lexsort(keys[::-1], axis=-1)

    def reorder(array: Any) -> Any:
        places = order if array.ndim == order.ndim else order[..., None, :]
        return xp.take_along_axis(array, places, axis=-1)

    return jax.tree.map(reorder, front)


def make_front(task: Task, record: Record) -> Front:
    """Return the record of one run, or of many along leading axes, in the user's own structures."""
    box, layouts = task.problem.box, task.problem.constraints
    assert layouts.objective is not None
    if choose_array_module(record) is np:
        record = jax.device_get(record)
    front, names = arrange_front(record), objectives.find_names(layouts.objective)
    points, values = jax.tree.map(lambda rows: rows.swapaxes(-1, -2), (front.points, front.values))
    by_name = {name: values.objective[..., place] for place, name in enumerate(names or ())}
    is_far = has_run_away(box, points, values.objective.min(axis=-1))
    is_unbounded = (is_far & front.kept).any(axis=-1)
    inequality, equality = layouts.unflatten(values.inequality, values.equality)
    return Front(
        x=box.x_of(points),
        fun=by_name or values.objective,
        inequality=inequality,
        equality=equality,
        violation=restore_infinity(front.violation),
        kept=front.kept,
        evals=record.evals,
        status=explain_status(record.status, record.evals, record.violation, is_unbounded),
        history=record.history,
        _chosen=Chosen.of(box.variables, box.layout.unflatten(points)),
    )


def make_result(task: Task, record: Record) -> Result:
    """Return the record of one run, or of many along leading axes, in the user's own structures."""
    tolerances, constraints = task.problem.tolerances, task.problem.constraints
    xp = choose_array_module((record, tolerances))
    if xp is np:
        record = jax.device_get(record)
    fun = record.values.objective

    def spread_tolerance(kind: str) -> Any:
        if kind == "equality" and record.gauge:
            return constraints.equality.unflatten(record.gauge.tolerance)
        given = getattr(tolerances, kind)
        by_row = not is_number(given)
        spread = jax.tree.map(lambda a: xp.full(fun.shape + np.shape(a), a, fun.dtype), given)
        return getattr(constraints, kind).unflatten(spread) if by_row else spread

    box, errors = task.problem.box, record.errors
    is_unbounded = has_run_away(box, record.point, fun)
    standard_error = errors and Evaluation(
        errors.objective, *constraints.unflatten(errors.inequality, errors.equality)
    )
    inequality, equality = constraints.unflatten(*record.values[1:])
    return Result(
        x=box.x_of(record.point),
        fun=fun,
        inequality=inequality,
        equality=equality,
        violation=restore_infinity(record.violation),
        feasible=record.violation == 0,
        evals=record.evals,
        status=explain_status(record.status, record.evals, record.violation, is_unbounded),
        first_feasible_evals=record.first_feasible_evals,
        first_feasible_fun=record.first_feasible_fun,
        milestone_evals=record.milestone_evals,
        inequality_tol=spread_tolerance("inequality"),
        equality_tol=spread_tolerance("equality"),
        history=record.history,
        standard_error=standard_error,
        _chosen=Chosen.of(box.variables, box.layout.unflatten(record.point)),
    )


def make_batch_result(
    task: Task, extent: Extent, records: Record, stop: Status = Status.RUNNING
) -> Any:
    """Make the result or the front of a batch, in NumPy. A run that is not over gets `stop`."""
    status: Any = np.where(records.status == Status.RUNNING, np.int32(stop), records.status)
    records = jax.tree.map(
        lambda a: a.reshape((*extent.shape, *a.shape[1:])), records._replace(status=status)
    )
    if extent.boxes:  # With axes that broadcast against those of the runs and their points.
        axes = (-1, *[1] * (len(extent.shape) - 1 + bool(records.front)), task.problem.box.size)
        own = {name: array.reshape(axes) for name, array in extent.boxes.arrays.items()}
        task = task.replace(problem=task.problem.replace(box=task.problem.box.replace(**own)))
    found = make_front(task, records) if records.front else make_result(task, records)
    return dataclasses.replace(found, _by_instance=bool(extent.instances))
