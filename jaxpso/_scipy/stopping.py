"""When `differential_evolution` stops. The numbers are tuned on `experiments/scipy_calls.py`."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxpso._engine.run import Run
from jaxpso._engine.task import Task
from jaxpso._jax.cache import Cache
from jaxpso._problem.flat import FlatProblem
from jaxpso._results.runs import Status
from jaxpso._solvers.default.search import HybridSearch
from jaxpso._solvers.default.starts import Anywhere
from jaxpso._solvers.default.turns import end_of, objective_if_feasible
from jaxpso._solvers.descent.state import Descent

# The usual patience, in SciPy's iterations without a gain.
_IDLE_ITERATIONS, _IDLE_ITERATIONS_PER_VARIABLE = 3, 2.2
# The "log fall" is log((first median objective - best) / tolerance): how much accuracy `tol` asks
# for. The patience is the usual one at the usual log fall, and grows as this power of it.
_USUAL_LOG_FALL, _MOST_LOG_FALL, _GROWTH_WITH_LOG_FALL = 4.5, 12, 1.4
_TIMES_LONGER_IF_HARD = 4
# Until two descents have ended at the best value. At a kink each ends at another value, and gains
# come far apart.
_TIMES_LONGER_UNTIL_REPEATED = 4
# So many different minima suggest that there are more.
_MINIMA_IF_RUGGED, _TIMES_LONGER_IF_RUGGED = 4, 1.6
# Two values this close belong to one optimum. The second is in units of `Functions.unit`.
_RELATIVE_AGREEMENT, _ABSOLUTE_AGREEMENT = 1e-6, 1e-10
# How many descents from independent starts must end at the best value, to confirm it.
_CONFIRMATIONS, _CONFIRMATIONS_IF_HARD, _CONFIRMATIONS_WITH_EQUALITIES = 2, 4, 8
_CONFIRMATIONS_IF_HARD_AND_ALL_AGREE = 2


class _End(NamedTuple):
    """A descent's final objective, and whether its start was independent of the run's best."""

    objective: float
    is_independent: bool


class StoppingRule:
    """A run has converged once it has had no real gain for its `patience`.

    The patience is shorter where `tol` asks for few digits. It is one iteration once the best value
    is confirmed: by descents from independent starts, or by SciPy's own test on the swarm. A
    problem `is_hard` if it has constraints, integers, or bounds of many decades. It then gets more
    patience and needs more descents, and SciPy's test does not count.

    Attributes:
        descent_start: what the descent under way started from; `None` while the run explores.
    """

    def __init__(
        self,
        per_iteration: int,
        variables: int,
        is_hard: bool,
        tol: float,
        atol: float,
        refines: bool,
    ) -> None:
        self.per_iteration = per_iteration
        self._is_hard = is_hard
        self._refines = refines
        self._has_equalities = False
        self.descent_start: Any = None
        self._tol = tol
        self._users_atol = self._atol = atol
        iterations = _IDLE_ITERATIONS + _IDLE_ITERATIONS_PER_VARIABLE * variables
        if is_hard:
            iterations *= _TIMES_LONGER_IF_HARD
        self._usual_patience = per_iteration * iterations
        self._ends: list[_End] = []
        self._best = np.inf
        self._typical = np.nan

    @property
    def patience(self) -> int:
        """The most evaluations that it ever waits for a gain."""
        return int(self._patience_for(_MOST_LOG_FALL) * _TIMES_LONGER_UNTIL_REPEATED)

    @property
    def is_refined(self) -> bool:
        """Whether some descent has ended at the best value."""
        return bool(self._ends_at_best())

    def convergence(self, run: Run) -> float:
        """SciPy's measure, which reaches 1 when the personal bests' values agree."""
        objective, violation = map(np.asarray, run.search["swarm"].best_score)
        if violation.any():
            return 0.0
        spread, allowed = objective.std(), self._atol + self._tol * abs(objective.mean())
        return float(allowed / spread) if spread else np.inf

    def has_converged(self, task: Task, run: Run, unit: float) -> bool:
        """Whether the run has converged. Call it after every request.

        The run's objective is the user's, divided by `unit`.
        """
        record: Any = run.record
        self._atol = self._users_atol / unit
        self._best = float(record.values.objective)
        self._has_equalities = task.problem.counts[1] > 0
        if isinstance(task.search, HybridSearch):
            self._follow_descents(task, task.search, run)
        values = run.search["swarm"].best_score.objective
        if np.isnan(self._typical) and np.isfinite(values).any():
            self._typical = np.median(values[np.isfinite(values)])
        if record.violation > 0 or record.status == Status.CONVERGED:
            return record.status == Status.CONVERGED
        if not self._refines:
            return self.convergence(run) >= 1
        idle = record.evals - record.gain.evals
        return idle >= (self.per_iteration if self._is_confirmed(run) else self._patience_now())

    def _follow_descents(self, task: Task, search: HybridSearch, run: Run) -> None:
        """Note how a descent has ended. Its state is kept through the explorer's turn after it."""
        is_descending, activity = search.current_activity(run.search)
        if self.descent_start is not None and not is_descending:
            objective = Cache(task.problem).call(_final_objective, run.search["descent"])
            self._ends.append(_End(float(objective), isinstance(self.descent_start, Anywhere)))
        self.descent_start = activity if is_descending else None

    def _ends_at_best(self) -> list[_End]:
        relative = min(self._tol, _RELATIVE_AGREEMENT) * abs(self._best)
        most = self._best + self._atol + relative + _ABSOLUTE_AGREEMENT
        return [end for end in self._ends if end.objective <= most]

    def _distinct_ends(self) -> int:
        """At how many different values descents have ended."""
        values = np.sort([end.objective for end in self._ends if math.isfinite(end.objective)])
        agreement = _RELATIVE_AGREEMENT * abs(values[:-1]) + _ABSOLUTE_AGREEMENT
        return 1 + int((np.diff(values) > agreement).sum())

    def _is_confirmed(self, run: Run) -> bool:
        at_best = self._ends_at_best()
        independent = sum(end.is_independent for end in at_best)
        all_agree = len(at_best) == len(self._ends)
        if self._is_hard:
            if all_agree:
                return independent >= _CONFIRMATIONS_IF_HARD_AND_ALL_AGREE
            if self._has_equalities:
                return independent >= _CONFIRMATIONS_WITH_EQUALITIES
            return independent >= _CONFIRMATIONS_IF_HARD
        swarm_agrees = bool(at_best) and self.convergence(run) >= 1
        return swarm_agrees or independent >= (1 if all_agree else _CONFIRMATIONS)

    def _patience_now(self) -> float:
        # As under SciPy's test, the more accuracy `tol` asks for, the longer the run.
        allowed = self._atol + self._tol * abs(self._best) + np.finfo(float).tiny
        log_fall = math.log(max(abs(self._typical - self._best), allowed)) - math.log(allowed)
        least = _USUAL_LOG_FALL * (1 if self._is_hard else 0.5)
        patience = self._patience_for(min(max(log_fall, least), _MOST_LOG_FALL))
        if not self._is_hard and self._distinct_ends() >= _MINIMA_IF_RUGGED:
            patience *= _TIMES_LONGER_IF_RUGGED
        is_repeated = len(self._ends_at_best()) >= 2
        return patience if is_repeated else patience * _TIMES_LONGER_UNTIL_REPEATED

    def _patience_for(self, log_fall: float) -> float:
        return self._usual_patience * (log_fall / _USUAL_LOG_FALL) ** _GROWTH_WITH_LOG_FALL


def _final_objective(problem: FlatProblem, descent: Descent) -> Any:
    return objective_if_feasible(end_of(problem, descent))
