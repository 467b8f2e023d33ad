"""Adapting a saved batch to go on with a larger budget, or with other workers."""

from typing import Any

import jax
import numpy as np

from jaxpso._core import machine
from jaxpso._core.batching import select
from jaxpso._engine.batch import Extent, Snapshot, count_bytes, make_blank, put, take
from jaxpso._engine.record import History, Record
from jaxpso._engine.requests import Mode
from jaxpso._engine.run import Run, begin, find_shapes, update_status
from jaxpso._engine.search import Earlier
from jaxpso._engine.status import Status
from jaxpso._engine.task import Task
from jaxpso._jax.cache import Cache
from jaxpso._solvers.default.stopping import SelfStopping

_MOST_BYTES_OF_SEARCHES = 2**28
# The searches are held as they were saved, fresh, converted, and in the batch.
_COPIES_OF_THE_SEARCHES = 4


def has_room_for_searches(like: Run, runs: int) -> bool:
    """Whether a checkpoint can hold the search of every run, and not only of those under way."""
    return runs * count_bytes(like.search) <= _MOST_BYTES_OF_SEARCHES


def adapt_snapshot(
    task: Task, earlier: Task, saved: Snapshot, key: Any, extent: Extent, mode: Mode
) -> Snapshot:
    """Return the snapshot for a task, from that for an `earlier` one with another budget
    or search.
    """
    records, like = saved.records, find_shapes(task)
    if records.history and like.record.history and task.sample_evals is not None:
        history = _add_missing_figures(records.history, like.record.history)
        records = records._replace(history=_resample(history, np.asarray(task.sample_evals)))
    unfinished = [Status.RUNNING, Status.MAX_EVALS]
    if isinstance(earlier.search, SelfStopping) and not isinstance(task.search, SelfStopping):
        unfinished.append(Status.CONVERGED)  # A budget that the user has now given is spent.
    goes_on = np.isin(records.status, unfinished) & (records.evals > 0)
    has_search = np.isin(np.arange(len(goes_on)), saved.indices)
    needed = _COPIES_OF_THE_SEARCHES * int(goes_on.sum()) * count_bytes(like.search)
    if needed > machine.measure_host_memory():
        raise ValueError(
            f"checkpoint: going on with all its runs at once would take {needed / 1e9:,.1f} GB,"
            " which is beyond memory. It is left as it is: give the larger budget a new file"
        )
    indices = np.flatnonzero(goes_on)
    if not len(indices):
        return Snapshot.blank(like, 0)._replace(records=records)

    searches = jax.tree.map(
        lambda one: np.zeros((len(indices), *one.shape), one.dtype), find_shapes(earlier).search
    )
    put(searches, has_search[indices], take(saved.searches, np.isin(saved.indices, indices)))
    each = (
        extent.seeds(indices).astype(np.uint32),
        extent.pick_boxes(indices),
        take(records, indices),
        searches,
        has_search[indices],
    )
    runs = jax.device_get(Cache(task, earlier, key).call(_resume_runs, *each, mode=mode))
    put(records, indices, runs.record)
    return Snapshot(records, indices, runs.search)


def _resume_runs(shared: Task, earlier: Task, key: Any, *each: Any, mode: Mode) -> Run:
    def resume_one(
        seed: jax.Array, boxes: Any, record: Record, saved: Any, has_search: jax.Array
    ) -> Run:
        task = shared.of_instance(boxes)
        # With the run's own key, a part that starts anew would ask for its first points again.
        new_key = jax.random.fold_in(jax.random.fold_in(key, seed), record.evals)
        fresh = begin(task, new_key).search
        before = Earlier(earlier.search, saved, record.best)
        if isinstance(earlier.search, SelfStopping):  # Its evidence is gathered anew.
            before = Earlier(earlier.search.inner, saved.inner, record.best)
        search = task.search.resume(task.pose_problem(), before, fresh, mode)
        return update_status(task, Run(record, select(has_search, search, fresh)))

    return jax.vmap(resume_one)(*each)


def _resample(history: History, marks: np.ndarray) -> History:
    """Return the histories at other evaluation counts.

    Each takes the next sample, or else the last.
    """
    places = [np.searchsorted(evals, marks) for evals in history.evals]
    rows, samples = np.arange(len(places))[:, None], np.minimum(places, len(marks) - 1)
    return jax.tree.map(lambda array: array[rows, samples], history)


def _add_missing_figures(history: History, like: History) -> History:
    """Give histories NaN for the figures of a swarm, if only the larger budget has a swarm."""
    blank: History = make_blank(like, len(history.evals), np.nan)
    return history._replace(
        handler=blank.handler | history.handler, report=blank.report | history.report
    )
