"""The one loop that calls a black box: it takes a stepper's points, and tells it their values.

The number and layout of the constraints are unknown until a call succeeds. Until then a run has a
provisional task, which only chooses its points. `learn` then starts the real search with the same
key, and replays those failures to it, without calling anything again.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxpso._black_box.auxiliary import FlatAux
from jaxpso._black_box.callers import Caller, CallRequest
from jaxpso._black_box.entries import Entries
from jaxpso._black_box.functions import BlackBox
from jaxpso._black_box.linear_fit import Evaluations
from jaxpso._black_box.precondition import Precondition
from jaxpso._black_box.readings import narrow_values, refuse_losses
from jaxpso._core import checks
from jaxpso._core.layout import Array, precision
from jaxpso._engine.record import Record
from jaxpso._engine.run import Evaluated
from jaxpso._engine.stepper import Stepper
from jaxpso._engine.task import Task
from jaxpso._problem.traced import Traced
from jaxpso._problem.values import Values


class BlackBoxRun:
    """One run whose values come from Python, in any precision.

    Args:
        stepper: the run itself.
        functions: those of its instance. If they have a precondition, points are repaired by it.
        index: its place in its batch.

    Attributes:
        points: the points at which the functions are to be called next, as columns.
        request: the calls at those points, once they have been submitted.
        seen: the first and the latest evaluations, for a linear model.
        aux: the `aux` of the run's best point, if one of its calls gave that.
    """

    def __init__(self, stepper: Stepper, functions: BlackBox | Traced, index: int = 0) -> None:
        self.stepper, self.functions, self.index = stepper, functions, index
        self._precondition = make_precondition(stepper.task, functions)
        self.request: CallRequest | None = None
        self.seen = Evaluations()
        self.aux: FlatAux | None = None
        self.points: Array
        self._asked: Array  # The search's own points, before any repair.
        self._take_points()

    @property
    def is_provisional(self) -> bool:
        """Whether it has yet to `learn` its real task."""
        return not self.stepper.task.problem.knows_constraints

    def advance(
        self,
        calls: Caller,
        deadline: float = math.inf,
        should_pause: Callable[[], bool] = lambda: False,
    ) -> None:
        """Call the functions at the run's points, request after request.

        It returns when the run has stopped, when `should_pause` says so after a request, or when
        calls are still unfinished at the `deadline`. A provisional run also returns as soon as a
        call has shown the constraints.
        """
        while request := self.submit(calls):
            calls.wait([request], deadline, until_success=self.is_provisional)
            if request.left or (self.is_provisional and calls.constraints):
                return
            answers = calls.collect_answers(request)
            if self.is_provisional:
                self.tell_failures()
            else:
                values = answers.as_values(self.stepper.task.problem.constraints)
                self.tell(values)
                self.seen.add(answers.points.T, values)
            self._note_aux(answers, lambda: self.stepper.run.record)
            self.request = None
            if should_pause():
                return

    def submit(self, calls: Caller) -> CallRequest | None:
        """Begin the calls at the run's points, unless they have begun or the run has stopped."""
        if self.request is None and self.stepper.running:
            new = CallRequest(
                self.functions, self.points, self.index, self.stepper.evals, self.stepper.keys
            )
            self.request = calls.submit(new)
        return self.request

    def finish(self, calls: Caller) -> Record:
        """Return the run's record, with any calls that were made for an unfinished request.

        It is right wherever an exception or Ctrl-C has ended `advance`.
        """
        record, request = self.stepper.run.record, self.request
        if request is None or not request.finished or self.is_provisional:
            return record
        answers = calls.collect_answers(request)
        if request.evals == record.evals:  # Otherwise the run has been told of them already.
            values = narrow_values(answers.as_values(self.stepper.task.problem.constraints))
            record = self.stepper.enter_unfinished(values, answers.points.T)
        self._note_aux(answers, lambda: record)
        return record

    def tell(self, values: Values) -> None:
        """Go on with the values at the `points`."""
        if not checks.is_traced(values):
            refuse_losses(values, spread_out=self.stepper.evals == 0)
            values = narrow_values(values)
        evaluated = Evaluated(self.points)
        if self._precondition:
            edges = np.zeros((0, self.points.shape[1]))
            if self.stepper.task.problem.edges:
                edges = self._precondition.as_constraints(np.asarray(self.points))
            evaluated = Evaluated(self.points, (self.points != self._asked).any(axis=0), edges)
        self.stepper.tell(values, evaluated)
        self._take_points()

    def tell_failures(self) -> None:
        """Go on after every call at the `points` has failed, as all calls before them have."""
        task = self.stepper.task
        if task.facts.handles_early_failures:
            layouts = task.problem.constraints
            self.tell(layouts.split(np.full((layouts.width, self.points.shape[1]), np.nan)))
        else:
            self.stepper.redraw()
            self._take_points()

    def replay_failures(self, count: float) -> None:
        """Go through every request that lies within the run's first `count` calls, which failed."""
        while self.stepper.running and self.stepper.evals + self.points.shape[1] <= count:
            self.tell_failures()

    def learn(self, task: Task, failures: int | None = None) -> None:
        """Change from the provisional task to the real one, keeping the calls that are under way.

        `failures` is the number of calls so far, for a run whose own count is traced.
        """
        asked, points, was_running = self._asked, self.points, self.stepper.running
        count = self.stepper.evals if failures is None else failures
        self.stepper = self.stepper.restart(task)
        self._take_points()
        self.replay_failures(count)
        if checks.is_traced((asked, self._asked)) or not (was_running and self.stepper.running):
            return
        if asked.shape != self._asked.shape or not np.allclose(asked, self._asked):
            raise ValueError(
                "algorithm: its first points depend on the number of constraints, but a black box"
                " shows that number only when it is called. Draw them from the bounds alone"
            )
        # The old points stay, since the new ones may round differently.
        self._asked, self.points = asked, points

    def _take_points(self) -> None:
        """Take the stepper's next points, and repair them if there is a precondition."""
        self._asked = self.points = self.stepper.points
        if self._precondition and self.stepper.running:
            if checks.is_traced(self.points):
                raise TypeError("state: a precondition is called from Python, and is not traced")
            self.points = self._precondition.repair(np.asarray(self._asked))

    def _note_aux(self, answers: Entries, fetch_record: Callable[[], Record]) -> None:
        """Update `aux` if one of these calls, which the record has, is the run's best."""
        if not (answers.aux or self.aux) or (record := fetch_record()).front:
            return
        with np.errstate(over="ignore"):
            matches = record.match_best(answers.points.T, answers.values[:, 0].astype(precision()))
        if matches.any():
            place = int(matches.argmax())
            self.aux = answers.rows(slice(place, place + 1)).aux


def make_precondition(task: Task, functions: BlackBox | Traced) -> Precondition | None:
    """Make the precondition of a task's functions, if they have one."""
    if not (task.has_precondition and isinstance(functions, BlackBox)):
        return None
    return Precondition(functions, task.problem.box, task.problem.x0)
