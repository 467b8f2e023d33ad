"""The rule by which `differential_evolution` stops."""

from typing import Any

import numpy as np

from jaxpso._results.result import Status
from jaxpso._run.run import Run
from jaxpso._run.task import Task


class StoppingRule:
    """A run has converged once it has had no real gain for its `patience`.

    It needs less where `tol` asks for few digits, and little once its best value is confirmed: by
    descents from unrelated starts, or by SciPy's own test on the swarm. Constraints and integer
    variables make both harder to come by.
    """

    def __init__(
        self, per_iteration: int, variables: int, constrained: bool, tol: float, atol: float
    ) -> None:
        self._per_iteration = per_iteration
        self._constrained = constrained
        self._tol = tol
        self._atol = atol
        self._least = per_iteration * (3 + 2.2 * variables) * (1 + 3 * constrained)
        self.patience, self._typical = int(self._least * (12 / 4.5) ** 1.4), np.nan
        self._ends: list[tuple[bool, float]] = []
        self._best = np.inf

    @property
    def is_refined(self) -> bool:
        """Whether some descent has ended at the best value."""
        return any(self._agrees(value) for _, value in self._ends)

    def _agrees(self, value: float) -> bool:
        # A least value of zero has no size of its own to be relative to.
        return value - self._best <= self._atol + min(self._tol, 1e-6) * abs(self._best) + 1e-9

    def convergence(self, run: Run) -> float:
        """SciPy's measure, which reaches 1 when the personal bests' values agree."""
        objective, violation = map(np.asarray, run.search["swarm"].best_score)
        if violation.any():
            return 0.0
        spread, allowed = objective.std(), self._atol + self._tol * abs(objective.mean())
        return float(allowed / spread) if spread else np.inf

    def has_converged(self, task: Task, run: Run) -> bool:
        """Whether the run, which must be shown after every request, has converged."""
        record: Any = run.record
        descents, unrelated, value = task.search.last_descent(run.search)
        if descents is not None and descents > len(self._ends):
            self._ends.append((bool(unrelated), float(value)))
        self._best = float(record.values.objective)
        if np.isnan(self._typical):
            values = run.search["swarm"].best_score.objective
            self._typical = (
                np.median(values[np.isfinite(values)]) if np.isfinite(values).any() else np.nan
            )
        if record.violation > 0 or record.status == Status.CONVERGED:
            return record.status == Status.CONVERGED
        if descents is None:
            return self.convergence(run) >= 1
        agree = [(unrelated, self._agrees(value)) for unrelated, value in self._ends]
        hits = sum(unrelated and agrees for unrelated, agrees in agree)
        needed = (
            (1 + self._constrained)
            if all(agrees for _, agrees in agree)
            else 2 + 6 * self._constrained
        )
        confirmed = hits >= needed or (
            not self._constrained and self.is_refined and self.convergence(run) >= 1
        )
        # As under SciPy's test, the more digits of the fall `tol` asks for, the longer it takes.
        allowed = self._atol + self._tol * abs(self._best) + 1e-300
        digits = np.log(max(abs(self._typical - self._best), allowed)) - np.log(allowed)
        patience = self._least * max(digits / 4.5, 1 if self._constrained else 0.5) ** 1.4
        idle = record.evals - record.gain.evals
        return idle >= self._per_iteration if confirmed else idle >= patience
