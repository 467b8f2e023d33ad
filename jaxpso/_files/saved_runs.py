"""A batch's runs as a checkpoint stores them: by name and by index, in every format."""

from typing import Any

import jax
import numpy as np

from jaxpso._core.layout import label
from jaxpso._engine.run import Run, begin, shapes_of, with_status
from jaxpso._engine.task import Task
from jaxpso._jax.cache import Cache
from jaxpso._jobs.batch import Snapshot, put, take
from jaxpso._results.runs import Status


def _names(tree: Any) -> list[str]:
    """A name for each leaf. A user's keys may make two paths look alike, such as `1` and `"1"`."""
    names: list[str] = []
    for path, _ in jax.tree.leaves_with_path(tree):
        name = label(path)
        names.append(f"{name} {len(names)}" if name in names else name)
    return names


def encode(snapshot: Snapshot) -> dict[str, Any]:
    """The arrays of a snapshot, by name."""
    records, searches = (
        dict(zip(_names(tree), jax.tree.leaves(tree), strict=True))
        for tree in (snapshot.records, snapshot.searches)
    )
    return {"records": records, "indices": snapshot.indices, "searches": searches}


def from_format_1(stored: dict[str, Any], settings: dict[str, Any]) -> None:
    """Bring a checkpoint of format 1, which stored whole chunks, to format 2 in place."""
    records = {name: np.array(array) for name, array in stored["ledgers"].items()}
    size, runs = int(stored["lanes"]), len(records["evals"])
    indices, searches = [np.zeros(0, int)], {}  # type: ignore[var-annotated]
    for chunk, named in sorted(stored["flying"].items()):
        rows = np.flatnonzero(named["ledger.status"][: runs - chunk * size] == Status.RUNNING)
        indices.append(chunk * size + rows)
        for name, array in records.items():
            piece = fitting(named, f"ledger.{name}", (size, *array.shape[1:]), array.dtype)
            array[chunk * size : (chunk + 1) * size] = piece[: runs - chunk * size]
        for name in filter(lambda name: name.startswith("swarm."), named):
            searches.setdefault(name, []).append(named[name][rows])
    stored["indices"] = np.concatenate(indices)
    stored["searches"] = {name: np.concatenate(pieces) for name, pieces in searches.items()}
    # A black box's first generation that was cut short has no state, and is made again.
    records["evals"][(records["status"] == 0) & ~np.isin(np.arange(runs), stored["indices"])] = 0
    records["violation"] = records.pop("standing")
    stored.update(records=records, sample=stored["witness"], numbers=None)
    settings.update(revisions={"swarm": 1}, program=None, patience=None, chunk_size=size)


def fitting(named: dict[str, np.ndarray], name: str, shape: tuple[int, ...], dtype: Any) -> Any:
    """A copy of the array with this name, which must have this shape and type."""
    array = named[name]
    if array.shape != shape or array.dtype != dtype:
        raise ValueError(f"{name} is {array.dtype} {array.shape}, not {dtype} {shape}")
    return np.array(array)


def decode(
    stored: dict[str, Any], revisions: dict[str, int], task: Task, key: Any, runs: int, seeds: int
) -> Snapshot:
    """The snapshot in a file. Of a search that has changed since, the particles carry over."""
    like, indices = shapes_of(task), stored["indices"]

    def read(named: dict[str, np.ndarray], count: int, tree: Any) -> Any:
        def array(name: str, one: Any) -> np.ndarray:
            return fitting(named, name, (count, *one.shape), one.dtype)

        arrays = map(array, _names(tree), jax.tree.leaves(tree))
        return jax.tree.unflatten(jax.tree.structure(tree), arrays)

    records = read(stored["records"], runs, like.record)
    has_search = (records.status == Status.RUNNING) & (records.evals > 0)
    has_search |= (records.status == Status.MAX_EVALS) & np.isin(np.arange(runs), indices)
    under_way = np.flatnonzero(has_search)
    if not np.array_equal(indices, under_way) or not np.isin(records.status, list(Status)).all():
        raise ValueError("its searches are not those of its runs under way")
    if not len(indices):
        return Snapshot.blank(like, 0)._replace(records=records)
    searches, count = stored["searches"], len(indices)
    if revisions == task.search.revisions():
        return Snapshot(records, under_way, read(searches, count, like.search))

    swarm = task.search.swarm_of(like.search)
    swarms = read(searches, count, {"swarm": swarm and swarm[1]})["swarm"]
    cache, resumed = Cache(task), []
    for row, index in enumerate(under_way):
        own_key = jax.random.fold_in(key, index % seeds)
        resumed.append(cache.call(_with_swarm, own_key, take(records, index), take(swarms, row)))
    stacked = jax.tree.map(lambda *each: np.stack(each), *resumed)
    put(records, under_way, stacked.record)
    return Snapshot(records, under_way, stacked.search)


def _with_swarm(task: Task, key: Any, record: Any, swarm: Any) -> Run:
    """A run with a saved record and swarm, the rest of whose search starts anew."""
    search = begin(task, key).search
    return with_status(
        task, Run(record, task.search.with_swarm(search, swarm) if swarm else search)
    )
