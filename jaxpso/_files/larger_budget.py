"""Adapting a saved batch to go on with a larger budget, or with other workers."""

from typing import Any

import jax
import numpy as np

from jaxpso._core import machine
from jaxpso._core.batching import select
from jaxpso._engine.record import Record
from jaxpso._engine.requests import Mode
from jaxpso._engine.run import Run, begin, best_of, shapes_of, with_status
from jaxpso._engine.task import Task
from jaxpso._jax.cache import Cache
from jaxpso._jobs.batch import Plan, Snapshot, bytes_of, put, take
from jaxpso._results.result import History
from jaxpso._results.runs import Status

_MOST_BYTES_OF_SEARCHES = 2**28
# The searches are held as they were saved, fresh, converted, and in the batch.
_COPIES_OF_THE_SEARCHES = 4


def has_room_for_searches(like: Run, runs: int) -> bool:
    """Whether a checkpoint can hold the search of every run, and not only of those under way."""
    return runs * bytes_of(like.search) <= _MOST_BYTES_OF_SEARCHES


def adapted(
    task: Task, earlier: Task, saved: Snapshot, key: Any, plan: Plan, mode: Mode
) -> Snapshot:
    """The snapshot for a task, from that for an `earlier` one with another budget or search."""
    records, like = saved.records, shapes_of(task)
    if records.history:
        records = records._replace(history=_resampled(records.history, task.sample_evals))
    goes_on = np.isin(records.status, [Status.RUNNING, Status.MAX_EVALS]) & (records.evals > 0)
    has_search = np.isin(np.arange(len(goes_on)), saved.indices)
    needed = _COPIES_OF_THE_SEARCHES * int(goes_on.sum()) * bytes_of(like.search)
    if needed > machine.host_memory():
        raise ValueError(
            f"checkpoint: going on with all its runs at once would take {needed / 1e9:,.1f} GB,"
            " which is beyond memory. It is left as it is: give the larger budget a new file"
        )
    indices = np.flatnonzero(goes_on)
    if not len(indices):
        return Snapshot.blank(like, 0)._replace(records=records)

    searches = jax.tree.map(
        lambda one: np.zeros((len(indices), *one.shape), one.dtype), shapes_of(earlier).search
    )
    put(searches, has_search[indices], take(saved.searches, np.isin(saved.indices, indices)))
    each = (
        plan.seeds(indices).astype(np.uint32),
        plan.own_boxes(indices),
        take(records, indices),
        searches,
        has_search[indices],
    )
    runs = jax.device_get(Cache(task, earlier, key).call(_continued, *each, mode=mode))
    put(records, indices, runs.record)
    return Snapshot(records, indices, runs.search)


def _continued(shared: Task, earlier: Task, key: Any, *each: Any, mode: Mode) -> Run:
    def one(seed: jax.Array, boxes: Any, record: Record, saved: Any, has_search: jax.Array) -> Run:
        task = shared.of_instance(boxes)
        # With the run's own key, a part that starts anew would ask for its first points again.
        new_key = jax.random.fold_in(jax.random.fold_in(key, seed), record.evals)
        fresh = begin(task, new_key).search
        problem, best = task.problem.with_edges(), best_of(record)
        search = earlier.search.passed_to(task.search, problem, saved, fresh, mode, best)
        return with_status(task, Run(record, select(has_search, search, fresh)))

    return jax.vmap(one)(*each)


def _resampled(history: History, marks: np.ndarray) -> History:
    """The histories at other evaluation counts. Each takes the next sample, or else the last."""
    places = [np.searchsorted(evals, marks) for evals in history.evals]
    rows, samples = np.arange(len(places))[:, None], np.minimum(places, len(marks) - 1)
    return jax.tree.map(lambda array: array[rows, samples], history)
