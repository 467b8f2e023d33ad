"""The state of many runs: every run's record, and the searches of the chunks under way."""

from typing import Any

import jax
import numpy as np

from jaxpso._engine.batch import Snapshot, make_blank, put, take
from jaxpso._engine.record import Record
from jaxpso._engine.run import Run, is_running
from jaxpso._engine.status import Status
from jaxpso._jax import cluster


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
        self.records, self._size, self._blank = start.records, size, make_blank(like.search, size)
        self.own = np.flatnonzero(np.arange(len(self.records.evals)) // size % processes == process)
        self._active: dict[int, Run] = {}
        self._spent: dict[int, tuple[np.ndarray, Any]] = {}
        self._kept_statuses = [Status.RUNNING, *[Status.MAX_EVALS] * keeps_spent]
        self._has_search = self.records.status == Status.RUNNING
        self._has_search[start.indices] = True
        for chunk in np.unique(np.intersect1d(start.indices, self.own) // size).tolist():
            indices, searches = self.indices(chunk), make_blank(like.search, size)
            saved = np.isin(indices, start.indices)
            put(searches, saved, take(start.searches, start.indices.searchsorted(indices[saved])))
            self.update(chunk, Run(take(self.records, indices), searches))

    def list_unfinished(self) -> list[int]:
        """This process's chunks in which some run has not stopped."""
        running = self.own[self.records.status[self.own] == Status.RUNNING]
        return np.unique(running // self._size).tolist()

    def indices(self, chunk: int) -> np.ndarray:
        """Return a chunk's runs.

        The last chunk repeats its last run, so that one program serves all.
        """
        every = np.arange(chunk * self._size, (chunk + 1) * self._size)
        return np.minimum(every, len(self.records.evals) - 1).astype(np.uint32)

    def runs(self, chunk: int) -> Run:
        """Return a chunk's state."""
        return self._active.get(chunk) or Run(take(self.records, self.indices(chunk)), self._blank)

    def update(self, chunk: int, runs: Run) -> None:
        """Take a chunk's new state. In this order, Ctrl-C at any point loses nothing."""
        self._active[chunk] = runs
        if not is_running(runs):
            put(self.records, self.indices(chunk), runs.record)
            if Status.MAX_EVALS in self._kept_statuses:
                self._spent[chunk] = self._pick_searches(chunk, runs)
            del self._active[chunk]

    def refresh_records(self) -> Record:
        """Return the records, brought up to date."""
        for chunk, runs in self._active.items():
            put(self.records, self.indices(chunk), runs.record)
        return self.records

    def searches(self) -> list[tuple[np.ndarray, Any]]:
        """Return the indices and searches that a snapshot has, in pieces."""
        self.refresh_records()
        pieces = self._spent | {c: self._pick_searches(c, runs) for c, runs in self._active.items()}
        return [(np.zeros(0, int), take(self._blank, slice(0))), *pieces.values()]

    def share_records(self) -> None:
        """Bring every process's records into this batch. All must call this together."""
        if jax.process_count() > 1:
            for rows, records in cluster.exchange((self.own, take(self.records, self.own))):
                put(self.records, rows, records)

    def take_snapshot(self) -> Snapshot:
        """Gather the whole batch from every process. All must call this together."""
        pieces = [piece for share in cluster.exchange(self.searches()) for piece in share]
        self.share_records()
        indices, searches = jax.tree.map(lambda *arrays: np.concatenate(arrays), *pieces)
        return Snapshot(self.records, *take((indices, searches), np.argsort(indices)))

    def _pick_searches(self, chunk: int, runs: Run) -> tuple[np.ndarray, Any]:
        indices = np.unique(self.indices(chunk))
        is_kept = np.isin(self.records.status[indices], self._kept_statuses)
        has_started = self.records.evals[indices] > 0
        rows = np.flatnonzero(is_kept & self._has_search[indices] & has_started)
        return indices[rows], take(runs.search, rows)
