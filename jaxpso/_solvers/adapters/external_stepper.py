"""A solver with its own loop, as a stepper.

The solver runs in a thread, so that the caller can fetch its points in turn. Only one of the two
threads works at a time, and the user's functions stay in the caller's.
"""

import math
import queue
import threading
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import machine
from jaxpso._core.layout import Array, enable_x64, precision
from jaxpso._engine.batch import take
from jaxpso._engine.keepers import apply_gauge
from jaxpso._engine.record import Record
from jaxpso._engine.run import Evaluated, Run, begin, tell
from jaxpso._engine.status import Status
from jaxpso._engine.stepper import Stepper
from jaxpso._engine.task import Task
from jaxpso._jax.cache import Cache
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.adapters.external import ExternalSearch, ExternalState
from jaxpso._solvers.adapters.space import make_point_values, make_space

# Evaluations are entered in the record this many at a time, since a compiled call takes a while.
_BLOCK = 256
# A solver that swallows `Stopped`, and goes on without evaluating, is left to itself after this.
_SECONDS_TO_STOP = 5


class Stopped(BaseException):
    """The run is over. It is not an `Exception`, so that a solver's own handlers let it pass."""


class SolverThread:
    """One run of `solver(evaluate, lower, upper, seed)`."""

    def __init__(
        self, solver: Callable[..., Any], lower: np.ndarray, upper: np.ndarray, seed: int
    ) -> None:
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._variables, self._is_stopped = len(lower), False
        x64 = precision() == np.float64

        def solve() -> None:
            try:
                with enable_x64(x64):  # The setting is local to a thread.
                    solver(self._evaluate, lower.copy(), upper.copy(), seed)
            except BaseException as error:
                self._requests.put(error)
            else:
                self._requests.put(None)

        self._one_at_a_time = threading.Lock()
        self._thread = threading.Thread(target=solve, name="jaxpso.external", daemon=True)
        self._thread.start()

    def _evaluate(self, x: Any) -> Any:
        points = np.array(x, float)
        if points.ndim not in (1, 2) or points.shape[-1] != self._variables or not points.size:
            raise ValueError(
                f"evaluate takes a flat point of shape ({self._variables},), or rows of them;"
                f" got shape {points.shape}"
            )
        with self._one_at_a_time:
            if self._is_stopped:
                raise Stopped
            self._requests.put(np.atleast_2d(points))
            values = self._answers.get()
        if values is None:
            raise Stopped
        return values if points.ndim == 2 else type(values)(*(rows[0] for rows in values))

    def fetch_points(self) -> np.ndarray | None:
        """Wait for the rows that the solver wants evaluated. Return `None` if it has returned."""
        request = self._requests.get()
        if isinstance(request, BaseException):
            raise request
        return request

    def answer(self, values: Any) -> None:
        """Give the solver the values at those rows."""
        self._answers.put(values)

    def stop(self) -> None:
        """End the solver. Whatever it then raises is its reaction to that, and is ignored."""
        self._is_stopped = True
        self._answers.put(None)
        self._thread.join(_SECONDS_TO_STOP)


class ExternalStepper(Stepper):
    """One run of an external solver. Its state cannot be saved, so it always begins anew."""

    def __init__(self, task: Task, key: jax.Array) -> None:
        assert isinstance(task.search, ExternalSearch)
        self._use(task)
        lower, upper = self._cache.call(_find_bounds)
        self._bounds = np.array(lower, float), np.array(upper, float)
        self._failed: list[np.ndarray] = []
        self.evals, self.running = 0, True

        seed = int(jax.random.bits(key, (), jnp.uint32)) >> 1
        self._solver = SolverThread(task.search.external.solver, *self._bounds, seed)
        try:
            self._fetch_points()
        except BaseException:
            self.close()
            raise

    def _use(self, task: Task) -> None:
        """Begin a record for this task."""
        self.task, self._cache = task, Cache(task, device=machine.list_host_devices()[0])
        self._problem: FlatProblem = jax.device_get(task.problem)
        self._run: Run = jax.device_get(self._cache.call(begin, None))
        self._pending: list[tuple[Array, Values]] = []

    @property
    def run(self) -> Run:
        self._enter_pending()
        return self._run

    def tell(self, values: Values, evaluated: Evaluated) -> None:
        self._pending.append((evaluated.points, values))
        self.evals += evaluated.points.shape[1]
        if not self.task.problem.knows_constraints:
            self._failed.append(np.asarray(evaluated.points))
        record = self._run.record
        if record.gauge and record.gauge.is_measuring(record.evals):
            record = self.run.record
        with np.errstate(invalid="ignore"):
            answer = make_point_values(apply_gauge(self._problem, record.gauge), values)

        # The record is brought up to date only when it may show that the run is over.
        limits, last_gain = self.task.limits, record.gain.evals if record.gain else 0
        may_be_over = self.evals >= min(limits.max_evals, last_gain + (limits.patience or math.inf))
        may_be_over |= ((answer.violation == 0) & (answer.objective <= limits.target)).any()
        if (may_be_over or len(self._pending) >= _BLOCK) and self.run.record.status:
            self.close()
        else:
            self._solver.answer(answer)
            self._fetch_points()

    def restart(self, task: Task) -> Stepper:
        # The solver goes on as it is. Only its failures so far are entered again.
        status = int(self.run.record.status)
        self._use(task)
        layouts = task.problem.constraints
        for points in self._failed:
            failures = np.full((layouts.width, points.shape[1]), np.nan, precision())
            self._pending.append((points, layouts.split(failures)))
        self._set_status(status)
        return self

    def enter_unfinished(self, values: Values, points: np.ndarray) -> Record:
        self._pending.append((points.astype(precision()), values))
        return self.run.record

    def close(self) -> None:
        if self.running:
            self.running = False
            self._solver.stop()

    def _set_status(self, status: int) -> None:
        """Give the run this status, unless a limit has stopped it."""
        record = self.run.record
        self._run = self._run._replace(
            record=record._replace(status=cast(jax.Array, np.int32(int(record.status) or status)))
        )

    def _fetch_points(self) -> None:
        """Wait for the solver's next points, and bring them into the box and the budget."""
        rows = self._solver.fetch_points()
        if rows is None:
            self._set_status(Status.CONVERGED)
            self.close()
            return
        (lower, upper), box = self._bounds, self._problem.box
        rows = rows[: self.task.limits.max_evals - self.evals]
        positions = np.fmax(np.fmin(rows, upper), lower).astype(precision())
        if box.places.permutations or not box.is_linear:
            self.points = np.asarray(self._cache.call(_find_points, positions.T))
        else:  # Rounding in NumPy is much quicker than a compiled call.
            self.points = np.where(box.integer, np.floor(positions + 0.5), positions).T

    def _enter_pending(self) -> None:
        """Bring the run's record up to date."""
        if not self._pending:
            return
        rows = jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=-1).T, *self._pending)
        total, run = len(rows[0]), self._run
        for start in range(0, total, _BLOCK):
            block = take(rows, np.minimum(np.arange(start, start + _BLOCK), total - 1))
            run = self._cache.call(_tell_rows, run, *block, total - start)
        self._run, self._pending = jax.device_get(run), []


def _find_bounds(task: Task) -> tuple[jax.Array, jax.Array]:
    space = make_space(task.problem, task.limits.max_evals)
    return space.lower, space.upper


def _find_points(task: Task, positions: jax.Array) -> jax.Array:
    return task.problem.box.points(positions)


def _tell_rows(task: Task, run: Run, points: jax.Array, values: Values, count: jax.Array) -> Run:
    """Tell a run the first `count` of these rows, one after another."""
    (request,) = task.values_requests

    def tell_one(index: jax.Array, run: Run) -> Run:
        own = jax.tree.map(lambda rows: rows[index][..., None], values)
        return tell(task, request, run._replace(search=ExternalState(points[index])), own)

    return jax.lax.fori_loop(0, jnp.minimum(count, len(points)), tell_one, run)
