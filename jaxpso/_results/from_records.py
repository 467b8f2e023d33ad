"""The `Front` that a record holds."""

from typing import Any

import jax
import numpy as np

from jaxpso._core.layout import array_module
from jaxpso._engine.archive import Archive
from jaxpso._engine.record import Record, shown_violation
from jaxpso._engine.status import has_run_away, shown_status
from jaxpso._engine.task import Task
from jaxpso._problem import objectives
from jaxpso._results.chosen import Chosen
from jaxpso._results.front import Front


def arranged(record: Record) -> Archive:
    """The front of one run, or of many along leading axes, in the order that a `Front` has."""
    assert record.front is not None
    xp, front = array_module(record), record.front
    best = Archive(record.point, record.values, record.violation, record.violation == 0)
    best = jax.tree.map(lambda array: xp.asarray(array)[..., None], best)
    is_first = xp.arange(front.size) == 0
    # An empty front gets the run's best point. That may be a descent's trial, which the search's
    # archive has not received.
    front = _where(is_first & ~front.kept.any(axis=-1, keepdims=True), best, front)

    front = _sorted(front)
    is_repeated = (front.objectives == xp.roll(front.objectives, 1, axis=-1)).all(axis=-2)
    front = _sorted(front._replace(kept=front.kept & (is_first | ~is_repeated)))
    # Unused slots get a copy of the first point, which is marked as not kept.
    first = jax.tree.map(lambda array: array[..., :1], front)
    return _where(front.violation < xp.inf, front, first._replace(kept=first.kept & False))


def _where(is_taken: Any, new: Archive, old: Archive) -> Archive:
    def mixed(ours: Any, theirs: Any) -> Any:
        mask = is_taken if ours.ndim == is_taken.ndim else is_taken[..., None, :]
        return array_module((mask, ours)).where(mask, ours, theirs)

    return jax.tree.map(mixed, new, old)


def _sorted(front: Archive) -> Archive:
    """The kept points by their objectives, and then the others as they were."""
    xp = array_module(front)
    keys = xp.moveaxis(xp.where(front.kept[..., None, :], front.objectives, xp.inf), -2, 0)
    order = xp.lexsort(keys[::-1], axis=-1)

    def in_order(array: Any) -> Any:
        places = order if array.ndim == order.ndim else order[..., None, :]
        return xp.take_along_axis(array, places, axis=-1)

    return jax.tree.map(in_order, front)


def front_of(task: Task, record: Record) -> Front:
    """The record of one run, or of many along leading axes, in the user's own structures."""
    box, layouts = task.problem.box, task.problem.constraints
    assert layouts.objective is not None
    if array_module(record) is np:
        record = jax.device_get(record)
    front, names = arranged(record), objectives.names_of(layouts.objective)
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
        violation=shown_violation(front.violation),
        kept=front.kept,
        evals=record.evals,
        status=shown_status(record.status, record.evals, record.violation, is_unbounded),
        history=record.history,
        _chosen=Chosen.of(box.variables, box.layout.unflatten(points)),
    )
