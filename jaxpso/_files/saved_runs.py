"""A batch's runs as a checkpoint stores them: by name and by index."""

from typing import Any, TypeVar

import jax
import numpy as np

from jaxpso._engine.batch import Extent, Snapshot, put, take
from jaxpso._engine.record import Record
from jaxpso._engine.run import Run, begin, find_shapes, update_status
from jaxpso._engine.status import Status
from jaxpso._engine.task import Task
from jaxpso._files import archive, migrations
from jaxpso._files.archive import name_leaves, read_array
from jaxpso._jax.cache import Cache
from jaxpso._problem.instance_boxes import Boxes

T = TypeVar("T")


def encode_runs(snapshot: Snapshot) -> dict[str, Any]:
    """Return the arrays of a snapshot, by name."""
    return {
        "records": _name_arrays(snapshot.records),
        "indices": snapshot.indices,
        "searches": _name_arrays(snapshot.searches),
    }


def decode_runs(
    stored: dict[str, Any], version: int, task: Task, key: jax.Array, extent: Extent
) -> tuple[Snapshot, bool]:
    """Return the snapshot in a file, and whether parts of its searches have had to start anew."""
    like, indices = find_shapes(task), stored["indices"]
    records = _read_tree(stored["records"], extent.size, like.record)
    has_search = (records.status == Status.RUNNING) & (records.evals > 0)
    has_search |= (records.status == Status.MAX_EVALS) & np.isin(np.arange(extent.size), indices)
    if (
        not np.array_equal(indices, np.flatnonzero(has_search))
        or not np.isin(records.status, list(Status)).all()
    ):
        raise ValueError("its searches are not those of its runs under way")
    if not len(indices):
        return Snapshot.blank(like, 0)._replace(records=records), False

    searches = migrations.upgrade_searches(stored["searches"], version, like.search, len(indices))
    if version == archive.FORMAT or searches.keys() == _name_arrays(like.search).keys():
        return Snapshot(records, indices, _read_tree(searches, len(indices), like.search)), False
    cache, runs = Cache(task), []
    for row, index in enumerate(indices):
        own = (
            extent.pick_boxes(index),
            extent.make_key(key, index),
            take(records, index),
            take(searches, row),
        )
        runs.append(cache.call(_complete_run, *own))
    stacked = jax.tree.map(lambda *each: np.stack(each), *runs)
    put(records, indices, stacked.record)
    return Snapshot(records, indices, stacked.search), True


def _name_arrays(tree: object) -> dict[str, Any]:
    return dict(zip(name_leaves(tree), jax.tree.leaves(tree), strict=True))


def _read_tree(named: dict[str, np.ndarray], count: int, like: T) -> T:
    """Read the arrays of `count` runs, each of which must be `like` this."""
    arrays = (
        read_array(named, name, (count, *one.shape), one.dtype)
        for name, one in _name_arrays(like).items()
    )
    return jax.tree.unflatten(jax.tree.structure(like), arrays)


def _complete_run(
    task: Task, boxes: Boxes | None, key: jax.Array, record: Record, saved: dict[str, jax.Array]
) -> Run:
    """Make a run from its record and some arrays of its search, the rest of which starts anew."""
    task = task.of_instance(boxes)
    fresh = begin(task, key).search
    state = jax.tree.unflatten(jax.tree.structure(fresh), (_name_arrays(fresh) | saved).values())
    return update_status(task, Run(record, state))
