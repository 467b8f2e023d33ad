"""The Python driver for values as users give them: in any layout and precision, or as failures."""

from typing import Any

import jax
import numpy as np

from jaxpso._black_box import auxiliary
from jaxpso._black_box.entries import Entries
from jaxpso._black_box.failures import laid_out_as, shows_constraints
from jaxpso._black_box.functions import BlackBox
from jaxpso._black_box.linear_fit import Evaluations
from jaxpso._black_box.narrowing import narrowed, refuse_losses
from jaxpso._black_box.precondition import Precondition
from jaxpso._black_box.simulator import Request, Simulator
from jaxpso._core import checks
from jaxpso._core.layout import precision
from jaxpso._engine.archive import Archive
from jaxpso._engine.record import Record, enter, gauged, is_best, sample
from jaxpso._engine.run import Run, begin_after
from jaxpso._engine.stepper import PythonDriver
from jaxpso._engine.task import Task
from jaxpso._jobs.setup import Draft
from jaxpso._problem.values import ValueLayouts, Values


class BlackBoxDriver(PythonDriver):
    """The driver of one run of a black box.

    The number and layout of a black box's constraints are unknown until a call succeeds. So given
    a draft, the driver runs the draft's provisional task until then, and the real task afterwards.

    Args:
        task: a task, or a draft of one.
        functions: those of the run's instance. If they have a precondition, `points` are repaired
            to meet it.
        provisional: the draft's provisional task, if it has been made already.

    Attributes:
        draft: `None` once the constraints are known.
        seen: the first and the latest evaluations from `tell_calls`, for a linear model.
        aux: the `aux` of the run's best point, if `tell_calls` gave that point.
    """

    def __init__(self, task: Task | Draft, functions: Any, provisional: Task | None = None) -> None:
        self.draft = task if isinstance(task, Draft) else None
        super().__init__(
            (provisional or task.provisional_task()) if isinstance(task, Draft) else task
        )
        self.functions: BlackBox = functions
        self._precondition = precondition_of(self.task, functions)
        self.seen = Evaluations()
        self.aux: auxiliary.FlatAux | None = None

    @property
    def constraints(self) -> ValueLayouts | None:
        """The layouts of the constraints, if they are known."""
        return None if self.draft else self.task.problem.constraints

    @property
    def evals_after_next(self) -> int:
        """The run's count of evaluations once `points` have been evaluated."""
        return self._evals + self.points.shape[1]

    def start(self, key: Any) -> None:
        self._key, self._evals = key, 0
        super().start(key)

    def resume(self, run: Run, key: Any = None) -> None:
        """Take up a run, which was begun with `key`."""
        self._key, self._evals = key, 0 if checks.traced(run) else int(run.record.evals)
        super().resume(run)

    def _hold(self, waiting: Any) -> None:
        super()._hold(waiting)
        self._asked = self.points
        if self._precondition and self.running:
            if checks.traced(self.points):
                raise TypeError("state: a precondition is called from Python, and is not traced")
            self.points = self._precondition.repaired(self._asked)

    def learn(self, task: Task) -> None:
        """Switch from the provisional task to the real one, keeping the pending points."""
        provisional, points, was_running = self.run, self._asked, self.running
        self._use(task)
        self.draft = None
        run = self.cache.call(begin_after, self._key, provisional)
        if not was_running:  # Its new search would ask for points again.
            self._hold_as_it_is(run)
            return
        self.resume(run, self._key)
        if checks.traced((points, self.points)) or not self.running:
            return
        if not (points.shape == self._asked.shape and np.allclose(points, self._asked)):
            raise ValueError(
                "algorithm: its first points depend on the number of constraints, but a black box"
                " shows that number only when it is called. Draw them from the bounds alone"
            )
        # Keep the old points: their calls may be under way, and the new ones may round differently.
        self._asked = points
        self.points = self._precondition.repaired(points) if self._precondition else points

    def tell_users(self, values: Values, constraints: ValueLayouts) -> None:
        """Go on with the user's values at `points`, whose constraints have these layouts."""
        if self.draft and shows_constraints(values, constraints):
            self.learn(self.draft.task(constraints))
        if self.draft:
            self.tell_failures()
        else:
            self._tell_wide(laid_out_as(self.task.problem.constraints, values, constraints))

    def tell_failures(self) -> None:
        """Go on as if every call at `points` had failed."""
        layouts = self.task.problem.constraints
        self._tell_wide(layouts.split(np.full((layouts.width, self.points.shape[1]), np.nan)))

    def _tell_wide(self, values: Values) -> None:
        """`tell`, for values that may be in float64."""
        if not checks.traced(values):
            refuse_losses(values, spread_out=self._evals == 0)
            values = narrowed(values)
        count, is_moved, edges = self.points.shape[1], None, None
        if self._precondition:
            is_moved, edges = (self.points != self._asked).any(axis=0), np.zeros((0, count))
            if self.task.problem.edges:
                edges = self._precondition.as_constraints(self.points)
        self.tell(values, is_moved, edges)
        self._evals += count

    def request(self, index: int = 0) -> Request:
        """The request for the calls at `points`, for the run with this index."""
        return Request(self.functions, self.points, index, self._evals, self.keys)

    def tell_calls(self, simulator: Simulator, request: Request) -> None:
        """Go on with a finished request."""
        if self.draft and simulator.constraints:
            self.learn(self.draft.task(simulator.constraints))
        calls = simulator.answers(request)
        values = calls.as_values(simulator.layouts)
        self._tell_wide(values)
        if not self.draft:
            self.seen.add(calls.points.T, values)
        self.note_aux(calls)

    def note_aux(self, calls: Entries) -> None:
        """Update `aux` if one of these calls, already in the record, is the run's best."""
        if (calls.aux or self.aux) and not self.task.search.front_size:
            self.aux = aux_of_best(self.run.record, calls, self.aux)

    def step(self, simulator: Simulator) -> None:
        """Answer one request."""
        request = simulator.submit(self.request())
        simulator.wait([request])
        self.tell_calls(simulator, request)

    def record_with(self, simulator: Simulator, request: Request) -> Record:
        """The run's record with the calls of an unfinished request. The run stays as it is."""
        calls = simulator.answers(request)
        count = len(calls.points)
        if self.task.search.is_random:
            return self.run.record._replace(evals=self.run.record.evals + count)
        columns = calls.points.T, narrowed(calls.as_values(simulator.layouts))
        padded = jax.tree.map(
            lambda a: np.pad(
                a.astype(precision()),
                [*[(0, 0)] * (a.ndim - 1), (0, self.task.largest_request - count)],
                constant_values=np.nan,
            ),
            columns,
        )
        record = jax.device_get(self.cache.call(_with_calls, self.run, *padded, count))
        self.aux = None if record.front else aux_of_best(record, calls, self.aux)
        return record


def precondition_of(task: Task, functions: Any) -> Precondition | None:
    """The precondition of a task's functions, if they have one."""
    if not task.has_precondition:
        return None
    return Precondition(functions, task.problem.box, task.search.starting_points())


def aux_of_best(
    record: Record, calls: Entries, before: auxiliary.FlatAux | None
) -> auxiliary.FlatAux | None:
    """The `aux` of a record's best point if it is among these calls, and otherwise `before`."""
    with np.errstate(over="ignore"):
        matches = is_best(record, calls.points.T, calls.values[:, 0].astype(precision()))
    if not matches.any():
        return before
    place = int(matches.argmax())
    return calls.rows(slice(place, place + 1)).aux


def _with_calls(task: Task, run: Run, points: Any, values: Values, count: Any) -> Record:
    record = enter(task, run.record, points, values, count)
    if record.front:
        record = record._replace(
            front=record.front.merged(
                Archive.of(gauged(task, record.gauge).problem, points, values)
            )
        )
    return sample(task, record, run.record.evals, task.search.reported(run.search))
