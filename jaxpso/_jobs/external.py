"""The runner for a solver with its own loop. It keeps the run's record, and ends it on time."""

import time

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._black_box.calls import Calls
from jaxpso._black_box.entries import Entries, joined
from jaxpso._black_box.journal import Journal
from jaxpso._black_box.loop import aux_of_best, precondition_of
from jaxpso._black_box.narrowing import narrowed
from jaxpso._black_box.simulator import Request, Simulator, SuccessfulCall
from jaxpso._core import machine
from jaxpso._core.layout import precision
from jaxpso._engine.run import Run, begin, begin_after, tell
from jaxpso._engine.task import Task
from jaxpso._jax.cache import Cache
from jaxpso._jobs.batch import Plan, take
from jaxpso._jobs.runner import PYTHON_SEGMENT_SECONDS, Runner
from jaxpso._jobs.setup import Draft
from jaxpso._problem.traced import Traced
from jaxpso._problem.values import ValueLayouts, Values
from jaxpso._results.runs import Status
from jaxpso._solvers.adapters.external import ExternalSearch
from jaxpso._solvers.adapters.solver_thread import SolverThread
from jaxpso._solvers.adapters.space import point_values, space_of

# Evaluations are entered in the record this many at a time, since a call into XLA takes a while.
_BLOCK = 256


class ExternalRunner(Runner):
    """A runner of one solver's thread at a time.

    A solver's state cannot be saved, so a checkpoint's unfinished run starts again, and a black
    box's calls then come from the journal. For a black box, making the runner begins the first
    runs, until some values show the constraints.
    """

    def __init__(
        self,
        draft: Draft,
        functions: Traced | Calls,
        key: jax.Array,
        plan: Plan,
        deadline: float,
        journal: Journal,
    ) -> None:
        self._functions, self._key, self._plan, self._deadline = functions, key, plan, deadline
        self._journal, self._index = journal, 0
        self.devices = machine.host()[:1]
        self._solver: SolverThread | None = None
        self._run: Run
        self._ended: dict[int, Run] = {}
        self._draft: Draft | None = draft
        self._use(draft.outline)
        if isinstance(functions, Traced):
            self._learn(functions.constraints)
            return
        self.calls = functions
        try:
            self._run_until_constraints_show(functions.simulator)
        except BaseException:
            self._stop_the_solver()
            raise

    def _use(self, task: Task) -> None:
        """Take up a task, with the box of the current run."""
        self.task, own = task, task.of_instance(self._plan.own_boxes(self._index))
        self._own_task, self._cache = own, Cache(own, device=self.devices[0])
        self._problem = jax.device_get(own.problem)
        lower, upper = self._cache.call(_bounds)
        self._bounds = np.array(lower, float), np.array(upper, float)

    def _learn(self, constraints: ValueLayouts) -> None:
        """Switch from the draft to the task for these constraints, keeping the runs so far."""
        assert self._draft is not None
        if self._solver:
            self._enter()
        self._use(self._draft.task(constraints))
        self._draft = None
        self._ended = {
            i: self._cache.call(begin_after, None, run) for i, run in self._ended.items()
        }
        if self._solver:
            self._run = self._cache.call(begin_after, None, self._run)

    def _run_until_constraints_show(self, simulator: Simulator) -> None:
        for index in range(self._plan.size if simulator.constraints is None else 0):
            self._begin(index)
            while self._solver and self._draft and time.monotonic() < self._deadline:
                self._serve()
            if not self._solver:
                self._ended[index] = self._run
            if not self._draft or self._solver:
                break
        if self._draft and time.monotonic() > self._deadline:
            simulator.close()
            self.can_be_saved = False
        if self._draft:
            self._learn(simulator.layouts)
        if simulator.first_success is None:
            point = self._uniform_point()[:, 0]
            simulator.first_success = SuccessfulCall(self._index, 0, point, np.full((1, 1), np.nan))

    def _begin(self, index: int) -> None:
        self._stop_the_solver()
        key = jax.random.fold_in(self._key, self._plan.seeds(index))
        seed = int(jax.random.bits(key, (), jnp.uint32)) >> 1
        self._index = index
        if self._plan.boxes:
            self._use(self.task)
        self._run = jax.device_get(self._cache.call(begin, None))
        self._evals = self._last_gain = 0
        self._pending: list[Entries] = []
        if isinstance(self._functions, Traced):
            own = self._functions.of_instance(self._plan.data(index))
            self._compiled = Cache(own.with_memory_limit(), device=self.devices[0])
        else:
            self._own_functions = self._functions.functions_of(index)
            self._precondition = precondition_of(self._own_task, self._own_functions)
        assert isinstance(self.task.search, ExternalSearch)
        self._solver = SolverThread(self.task.search.external.solver, *self._bounds, seed)

    def _serve(self) -> None:
        """Evaluate the solver's next points, and stop it if the run is then over."""
        assert self._solver is not None
        rows = self._solver.next_points()
        if rows is None:
            self._enter()
            record = self._run.record
            status = np.int32(record.status or Status.CONVERGED)
            self._run = self._run._replace(record=record._replace(status=status))
            self._stop_the_solver()
            return
        points = self._in_the_box(rows[: self.task.max_evals - self._evals])
        entries = self._called(self.calls, points) if self.calls else self._traced(points)
        count = len(entries.points)
        self._pending += [entries] if count else []
        self._evals += count
        if (gauge := self._run.record.gauge) and gauge.is_measuring(self._run.record.evals):
            self._enter()
        gauge = self._run.record.gauge
        problem = (
            self._problem.with_equality_tol(np.asarray(gauge.tolerance)) if gauge else self._problem
        )
        with np.errstate(invalid="ignore"):
            answer = point_values(problem, self._values_of(entries))

        may_be_at_target = ((answer.violation == 0) & (answer.objective <= self.task.target)).any()
        patience = self.task.patience or np.inf
        may_be_over = self._evals >= min(self.task.max_evals, self._last_gain + patience)
        if may_be_at_target or may_be_over or len(self._pending) >= _BLOCK:
            self._enter()
        if self._run.record.status or count < len(rows) or self.failure:
            self._enter()
            self._stop_the_solver()
        else:
            self._solver.answer(answer)

    def _in_the_box(self, rows: np.ndarray) -> np.ndarray:
        """The points to evaluate for the solver's rows, as columns."""
        lower, upper = self._bounds
        rows = np.fmax(np.fmin(rows, upper), lower).astype(precision())
        box = self._problem.box
        if box.places.permutations or not box.is_linear:
            return np.asarray(self._cache.call(_points, rows.T))
        return (np.where(box.integer, np.floor(rows + 0.5), rows) if box.integers else rows).T

    def _traced(self, points: np.ndarray) -> Entries:
        """The evaluations of traced functions at some columns."""
        count = points.shape[1]
        # Padded to a power of two, so that few shapes are compiled.
        padded = points[:, np.arange(1 << (count - 1).bit_length()) % count]
        values = np.asarray(self._compiled.call(_stacked_values, padded)).T[:count]
        runs, numbers = np.full(count, self._index), self._evals + 1 + np.arange(count)
        entries = Entries(runs, numbers, points.T, values, {}, np.zeros(count))
        if self._journal.is_a_log:
            self._journal.add(entries)
        return entries

    def _called(self, calls: Calls, points: np.ndarray) -> Entries:
        """A black box's evaluations. The deadline or an exception may leave some points out."""
        if self._precondition:
            points = self._precondition.repaired(points)
        simulator = calls.simulator
        request = simulator.submit(Request(self._own_functions, points, self._index, self._evals))
        try:
            simulator.wait([request], self._deadline)
        except BaseException as error:
            if self._draft:
                raise
            self.failure = error
        if request.left and simulator.is_parallel:
            simulator.close()
        if self._draft and simulator.constraints:
            self._learn(simulator.constraints)
        return simulator.answers(request) if request.finished else Entries.none(len(points))

    def _values_of(self, entries: Entries) -> Values:
        return entries.as_values(self.task.problem.constraints)

    def _enter(self) -> None:
        """Bring the run's record up to date."""
        if not self._pending:
            return
        entries, self._pending = joined(self._pending, self.task.problem.constraints.width), []
        values = jax.tree.map(np.transpose, narrowed(self._values_of(entries)))
        pending, total = (entries.points.astype(precision()), values), len(entries.points)
        for start in range(0, total, _BLOCK):
            block = take(pending, np.minimum(np.arange(start, start + _BLOCK), total - 1))
            self._run = self._cache.call(_entered, self._run, *block, total - start)
        self._run = jax.device_get(self._run)
        if self._run.record.gain:
            self._last_gain = int(self._run.record.gain.evals)
        if self.calls and (aux := aux_of_best(self._run.record, entries, None)) is not None:
            self.calls.aux[self._index] = aux

    def advance(self, indices: np.ndarray, runs: Run) -> Run:
        index = int(indices[0])
        if index in self._ended:
            return take(self._ended.pop(index), None)
        if not (self._solver and self._index == index):
            self._begin(index)
        until = min(time.monotonic() + PYTHON_SEGMENT_SECONDS, self._deadline)
        try:
            self._serve()
            while self._solver and time.monotonic() < until:
                self._serve()
        except BaseException as error:
            self.failure = error
            self._stop_the_solver()
        self._enter()
        return take(self._run, None)

    def _uniform_point(self) -> np.ndarray:
        # The middle of a box is often special, so take a point off it.
        lower, upper = self._bounds
        shares = np.random.default_rng(0).random((1, len(lower)))
        point = self._in_the_box(lower + (upper - lower) * shares)
        own = self.calls and precondition_of(self._own_task, self.calls.functions_of(self._index))
        return own.repaired(point) if own else point

    def sample_points(self) -> np.ndarray:
        return super().sample_points() if self.calls else self._uniform_point()

    def values(self, points: np.ndarray) -> Values:
        if isinstance(self._functions, Traced):
            return jax.device_get(self._functions.call(points))
        return super().values(points)

    def _stop_the_solver(self) -> None:
        if self._solver:
            self._solver.stop()
        self._solver = None

    def close(self) -> None:
        self._stop_the_solver()
        super().close()


def _bounds(task: Task) -> tuple[jax.Array, jax.Array]:
    space = space_of(task.problem, task.max_evals)
    return space.lower, space.upper


def _points(task: Task, positions: jax.Array) -> jax.Array:
    return task.problem.box.points(positions)


def _stacked_values(functions: Traced, points: jax.Array) -> jax.Array:
    return jnp.vstack(functions.at_columns(points))


def _entered(task: Task, run: Run, points: jax.Array, values: Values, count: jax.Array) -> Run:
    """The run once it has been told the first `count` of these rows, one after another."""
    request = task.only_request

    def one(index: jax.Array, run: Run) -> Run:
        own = jax.tree.map(lambda rows: rows[index][..., None], values)
        return tell(task, request, run._replace(search={"point": points[index]}), own)

    return jax.lax.fori_loop(0, jnp.minimum(count, len(points)), one, run)
