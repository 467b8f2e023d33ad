"""The state of a whole batch: the ledgers of finished chunks, and the chunks in flight."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxpso._core.result import Result, Status
from jaxpso._run import outside
from jaxpso._run.ledger import Ledger, result_of
from jaxpso._run.task import Task
from jaxpso._run.transitions import Run


@dataclasses.dataclass
class Book:
    """Chunk `c` holds the runs from `c * lanes` on.

    Attributes:
        lanes: the runs in a chunk.
        ledgers: every run's, in NumPy. That of a chunk in flight may be out of date.
        finished: which chunks are.
        flying: the states of the chunks that have started and not finished.
    """

    lanes: int
    ledgers: Ledger
    finished: np.ndarray
    flying: dict[int, Run]

    @classmethod
    def open(cls, like: Ledger, runs: int, lanes: int) -> "Book":
        """A book in which nothing has started. `like` has the shapes of one run's ledger."""

        def blank(one: Any) -> np.ndarray:
            unknown = np.nan if np.issubdtype(one.dtype, np.floating) else 0
            return np.full((runs, *one.shape), unknown, one.dtype)

        ledgers = jax.tree.map(blank, like)
        ledgers.standing.fill(np.inf)
        return cls(lanes, ledgers, np.zeros(math.ceil(runs / lanes), bool), {})

    @property
    def runs(self) -> int:
        """How many runs there are."""
        return len(self.ledgers.evals)

    def indices(self, chunk: int) -> np.ndarray:
        """A chunk's runs. The last chunk repeats its last run, so that one program serves all."""
        every = np.arange(chunk * self.lanes, (chunk + 1) * self.lanes)
        return np.minimum(every, self.runs - 1).astype(np.uint32)

    def write(self, chunk: int, ledger: Ledger) -> None:
        """Copy in a chunk's ledger."""
        start = chunk * self.lanes
        for ours, theirs in zip(*map(jax.tree.leaves, (self.ledgers, ledger)), strict=True):
            ours[start : start + self.lanes] = np.asarray(theirs)[: self.runs - start]

    def note(self, chunk: int, runs: Run) -> None:
        """Take a chunk's new state. In this order, Ctrl-C at any point loses nothing."""
        self.flying[chunk] = runs
        if not outside.is_running(runs).any():
            self.write(chunk, runs.ledger)
            self.finished[chunk] = True
            del self.flying[chunk]

    def catch_up(self) -> None:
        """Bring the ledgers of the chunks in flight up to date."""
        for chunk, runs in self.flying.items():
            self.write(chunk, runs.ledger)

    def result(self, task: Task, stop: Status = Status.RUNNING) -> Result:
        """The ledgers as a result, in NumPy. Runs that have not stopped are given this status."""
        status = self.ledgers.status
        status = np.where(status == Status.RUNNING, np.int32(stop), status)
        return result_of(task, self.ledgers._replace(status=status))
