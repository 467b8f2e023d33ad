"""Advancing one run of a black box, from Python."""

import math
from typing import Any

import jax
import numpy as np

from jaxpso._core.problem import Evaluation, Problem
from jaxpso._run import calls, outside
from jaxpso._run.ledger import Ledger, enter, sample
from jaxpso._run.task import Task
from jaxpso._run.transitions import Run


class Cut(Exception):
    """A black box's generation was cut short. The ledger counts the points that were finished."""

    def __init__(self, ledger: Ledger, interrupted: bool) -> None:
        self.ledger, self.interrupted = ledger, interrupted


class Driven:
    """Advances one run of a black box by one request, in the caller's own thread.

    `head` holds the first run's first evaluations, which have been made already.
    """

    threads = 0

    def __init__(
        self, problem: Problem, task: Task, key: jax.Array, head: list[Evaluation]
    ) -> None:
        self._problem, self._task, self._key = problem, jax.device_put(task), key
        self._head = head

    def advance(self, indices: np.ndarray, runs: Run | None, deadline: float = math.inf) -> Run:
        """The run's state one request later. `None` starts it."""
        task, problem = self._task, self._problem
        if runs is None:
            run = outside.begin(task, jax.random.fold_in(self._key, indices[0]))
        else:
            run = jax.tree.map(lambda a: a[0], runs)
        points = np.asarray(outside.points(task, run))
        if problem._calling is not None and problem._calling.vectorized:
            values, constraints = calls.call(problem, points)
        else:
            found = list(self._head) if runs is None and indices[0] == 0 else []
            try:
                calls.call_each(problem, points[:, len(found) :], found, deadline)
            except KeyboardInterrupt:
                raise Cut(self._parting(run, points, found), interrupted=True) from None
            if len(found) < points.shape[1]:
                raise Cut(self._parting(run, points, found), interrupted=False)
            values, constraints = calls.gather(found, self._task.constraints)
        outside.check_unchanged(task, constraints)
        return _as_chunk(outside.tell(task, run, values))

    def _parting(self, run: Run, points: np.ndarray, found: list[Evaluation]) -> Ledger:
        ledger = run.ledger
        if found:
            handler = run.swarm and run.swarm.handler
            values = calls.gather(found, self._task.constraints)[0]
            ledger = _enter_some(self._task, ledger, points[:, : len(found)], values, handler)
        return _as_chunk(ledger)


@jax.jit
def _enter_some(task: Task, ledger: Ledger, points: Any, values: Any, handler: Any) -> Ledger:
    return sample(task, enter(task, ledger, points, values), ledger.evals, handler)


def _as_chunk(tree: Any) -> Any:
    return jax.tree.map(lambda a: np.asarray(a)[None], tree)
