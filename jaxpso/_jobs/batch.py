"""The state of many runs: every run's record, and the searches of the chunks under way."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._engine.record import Record, result_of
from jaxpso._engine.requests import SearchState
from jaxpso._engine.run import Run, is_running
from jaxpso._engine.task import Task
from jaxpso._problem.instance_boxes import Boxes
from jaxpso._problem.instances import InstanceData
from jaxpso._results.from_records import front_of
from jaxpso._results.runs import Status


class Snapshot(NamedTuple):
    """A batch in NumPy, in a form that does not depend on the size of its chunks.

    Attributes:
        records: every run's. One that is running with no evaluations has yet to start.
        indices, searches: the runs that are under way, and their searches' states. For a
            checkpoint, those that have spent their budgets are among them, so that they can go on.
    """

    records: Record
    indices: np.ndarray
    searches: SearchState

    @classmethod
    def blank(cls, like: Run, runs: int) -> "Snapshot":
        """A batch in which nothing has started. `like` has the shapes of one run."""
        records = _blank(like.record, runs, np.nan)
        records.violation.fill(np.inf)
        return cls(records, np.zeros(0, int), _blank(like.search, 0))


def _blank(like: Any, runs: int, unknown: float = 0) -> Any:
    def array(one: Any) -> np.ndarray:
        return np.full((runs, *one.shape), unknown if one.dtype.kind == "f" else 0, one.dtype)

    return jax.tree.map(array, like)


def take(tree: Any, rows: Any) -> Any:
    """Some rows of every array, in NumPy."""
    return jax.tree.map(lambda a: np.asarray(a)[rows], tree)


def bytes_of(like: Any) -> int:
    """The bytes in a tree of arrays, or of their shapes and types."""
    return sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(like))


def put(tree: Any, rows: Any, values: Any) -> None:
    """Write some rows of every array."""
    for ours, theirs in zip(*map(jax.tree.leaves, (tree, values)), strict=True):
        ours[rows] = theirs


class Batch:
    """Runs in chunks of one `size`. Chunk `c` holds those from `c * size` on.

    With `keeps_spent`, a run that has spent its budget keeps its search, so that a checkpoint can
    go on with a larger budget.

    Attributes:
        records: every run's, in NumPy. Those of an active chunk may be out of date.
        own: the runs that this `process` advances. The `processes` take the chunks in turn.
    """

    def __init__(
        self,
        start: Snapshot,
        like: Run,
        size: int,
        process: int,
        processes: int,
        keeps_spent: bool = False,
    ) -> None:
        self.records, self._size, self._blank = start.records, size, _blank(like.search, size)
        self.own = np.flatnonzero(np.arange(len(self.records.evals)) // size % processes == process)
        self._active: dict[int, Run] = {}
        self._spent: dict[int, tuple[np.ndarray, SearchState]] = {}
        self._kept_statuses = [Status.RUNNING, *[Status.MAX_EVALS] * keeps_spent]
        self._has_search = self.records.status == Status.RUNNING
        self._has_search[start.indices] = True
        for chunk in np.unique(np.intersect1d(start.indices, self.own) // size).tolist():
            indices, searches = self.indices(chunk), _blank(like.search, size)
            saved = np.isin(indices, start.indices)
            put(searches, saved, take(start.searches, start.indices.searchsorted(indices[saved])))
            self.update(chunk, Run(take(self.records, indices), searches))

    def unfinished(self) -> list[int]:
        """This process's chunks in which some run has not stopped."""
        running = self.own[self.records.status[self.own] == Status.RUNNING]
        return np.unique(running // self._size).tolist()

    def indices(self, chunk: int) -> np.ndarray:
        """A chunk's runs. The last chunk repeats its last run, so that one program serves all."""
        every = np.arange(chunk * self._size, (chunk + 1) * self._size)
        return np.minimum(every, len(self.records.evals) - 1).astype(np.uint32)

    def runs(self, chunk: int) -> Run:
        """A chunk's state."""
        return self._active.get(chunk) or Run(take(self.records, self.indices(chunk)), self._blank)

    def update(self, chunk: int, runs: Run) -> None:
        """Take a chunk's new state. In this order, Ctrl-C at any point loses nothing."""
        self._active[chunk] = runs
        if not is_running(runs):
            put(self.records, self.indices(chunk), runs.record)
            if Status.MAX_EVALS in self._kept_statuses:
                self._spent[chunk] = self._searches(chunk, runs)
            del self._active[chunk]

    def current(self) -> Record:
        """The records, brought up to date."""
        for chunk, runs in self._active.items():
            put(self.records, self.indices(chunk), runs.record)
        return self.records

    def searches(self) -> list[tuple[np.ndarray, SearchState]]:
        """The indices and searches that a snapshot has, in pieces."""
        self.current()
        pieces = self._spent | {c: self._searches(c, runs) for c, runs in self._active.items()}
        return [(np.zeros(0, int), take(self._blank, slice(0))), *pieces.values()]

    def _searches(self, chunk: int, runs: Run) -> tuple[np.ndarray, SearchState]:
        indices = np.unique(self.indices(chunk))
        is_kept = np.isin(self.records.status[indices], self._kept_statuses)
        has_started = self.records.evals[indices] > 0
        rows = np.flatnonzero(is_kept & self._has_search[indices] & has_started)
        return indices[rows], take(runs.search, rows)


class Plan(NamedTuple):
    """A batch's extent: a number of `runs` for each of its `instances`. Either may be `None`.

    It has `boxes` if the instances have their own bounds or starting points.
    """

    runs: int | None
    instances: InstanceData | None
    boxes: Boxes | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of its result."""
        return tuple(n for n in (self.instances and self.instances.size, self.runs) if n)

    @property
    def size(self) -> int:
        """The number of runs in all."""
        return math.prod(self.shape)

    def seeds(self, indices: Any) -> Any:
        """These runs' numbers within their instances, from which their keys come."""
        return indices % (self.runs or 1)

    def data(self, indices: Any) -> dict[int, Any]:
        """These runs' own leaves of `args`."""
        return self.instances.rows(indices // (self.runs or 1)) if self.instances else {}

    def own_boxes(self, indices: Any) -> Boxes | None:
        """These runs' own boxes and starting points."""
        return self.boxes and self.boxes.rows(indices // (self.runs or 1))

    def result(self, task: Task, records: Record, stop: Status = Status.RUNNING) -> Any:
        """The records as a result or a front, in NumPy. A run that has not stopped gets `stop`."""
        status = np.where(records.status == Status.RUNNING, np.int32(stop), records.status)
        records = jax.tree.map(
            lambda a: a.reshape((*self.shape, *a.shape[1:])), records._replace(status=status)
        )
        if self.boxes:  # With axes that broadcast against those of the runs and their points.
            axes = (-1, *[1] * (len(self.shape) - 1 + bool(records.front)), task.problem.box.size)
            own = {name: array.reshape(axes) for name, array in self.boxes.arrays.items()}
            task = task.replace(problem=task.problem.replace(box=task.problem.box.replace(**own)))
        found = front_of(task, records) if records.front else result_of(task, records)
        return dataclasses.replace(found, _by_instance=bool(self.instances))
