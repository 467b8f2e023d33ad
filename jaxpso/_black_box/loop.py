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
from jaxpso._black_box.memory import Memory
from jaxpso._black_box.precondition import Precondition
from jaxpso._black_box.readings import narrow_values, refuse_losses
from jaxpso._core import checks
from jaxpso._core.layout import Array, precision
from jaxpso._engine.record import Record
from jaxpso._engine.run import Evaluated
from jaxpso._engine.stepper import SearchStepper, Stepper
from jaxpso._engine.task import Task
from jaxpso._problem.traced import Traced
from jaxpso._problem.values import Values

# After so many requests for known points alone, a search is given other points. A precondition may
# move those back to known ones, and after so many tries the run then ends.
_MOST_IDLE_REQUESTS, _TRIES_AT_SUBSTITUTES = 20, 30


class BlackBoxRun:
    """One run whose values come from Python, in any precision.

    Args:
        stepper: the run itself.
        functions: those of its instance. If they have a precondition, points are repaired by it.
        index: its place in its batch.
        memory: its earlier calls, if its task `remembers_calls`.

    Attributes:
        points: the points at which the functions are to be called next, as columns.
        request: the calls at those points, once they have been submitted.
        seen: the first and the latest evaluations, for a linear model.
        aux: the `aux` of the run's best point, if one of its calls gave that.
    """

    def __init__(
        self,
        stepper: Stepper,
        functions: BlackBox | Traced,
        index: int = 0,
        memory: Memory | None = None,
    ) -> None:
        self.stepper, self.functions, self.index = stepper, functions, index
        self.memory = memory or Memory() if stepper.task.remembers_calls else None
        self._precondition = make_precondition(stepper.task, functions)
        self.request: CallRequest | None = None
        self.seen = Evaluations()
        self.aux: FlatAux | None = None
        self.points: Array
        self._asked: Array  # The search's own points.
        self._taken: Array  # Those after any repair or substitution, the known ones among them.
        self._is_new: np.ndarray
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
        self._tell_stepper(values)
        self._take_points()

    def tell_failures(self) -> None:
        """Go on after every call at the `points` has failed, as all calls before them have."""
        layouts = self.stepper.task.problem.constraints
        failures = np.full((layouts.width, self.points.shape[1]), np.nan)
        self._tell_stepper(layouts.split(failures), have_all_failed=True)
        self._take_points()

    def _tell_stepper(self, values: Values, have_all_failed: bool = False) -> None:
        """Answer the stepper's request, from the values at the `points` and from the memory."""
        stepper, task, memory = self.stepper, self.stepper.task, self.memory
        if memory and self.points.shape[1] < self._is_new.sum():
            assert isinstance(stepper, SearchStepper)
            stepper.tell_last(values, np.asarray(self.points))
        elif have_all_failed and not task.facts.handles_early_failures:
            stepper.redraw(self.points.shape[1])
        elif memory:
            rows = memory.recall(np.transpose(self._taken), self._is_new, np.vstack(values).T)
            evaluated = self._describe_points()._replace(is_new=self._is_new)
            stepper.tell(task.problem.constraints.split(rows.T), evaluated)
        else:
            stepper.tell(values, self._describe_points())
        if memory:
            memory.add(np.transpose(self.points), np.vstack(values).T)

    def _describe_points(self) -> Evaluated:
        task, points = self.stepper.task, self._taken
        if not (self._precondition or self.memory):
            return Evaluated(points)
        edges = np.zeros((0, points.shape[1]))
        if self._precondition and task.problem.edges:
            edges = self._precondition.as_constraints(np.asarray(points))
        return Evaluated(points, (points != self._asked).any(axis=0), edges)

    def replay_failures(self, count: float) -> None:
        """Go through every request that lies within the run's first `count` calls, which failed."""
        while self.stepper.running and self.stepper.evals + self.points.shape[1] <= count:
            self.tell_failures()

    def learn(self, task: Task, failures: int | None = None) -> None:
        """Change from the provisional task to the real one, keeping the calls that are under way.

        `failures` is the number of calls so far, for a run whose own count is traced.
        """
        asked, taken, points = self._asked, self._taken, self.points
        was_running, self.memory = self.stepper.running, self.memory and Memory()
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
        self._asked, self._taken, self.points = asked, taken, points

    def _take_points(self) -> None:
        """Go on to the stepper's next request that needs a call, and choose its `points`."""
        stepper, memory, task = self.stepper, self.memory, self.stepper.task
        while True:
            self._asked = stepper.points
            self.points = self._taken = self._repair(self._asked)
            if not (memory and stepper.running):
                return
            self._is_new = memory.find_new(np.transpose(self._taken))
            if not self._is_new.any() and memory.idle >= _MOST_IDLE_REQUESTS:
                self._substitute(memory)
            left = task.limits.max_evals - task.limits.kept_evals - stepper.evals
            self.points = self._taken[:, self._is_new][:, :left]
            if self.points.size or not stepper.running:
                return
            layouts = task.problem.constraints
            self._tell_stepper(layouts.split(np.zeros((layouts.width, 0))), self.is_provisional)

    def _substitute(self, memory: Memory) -> None:
        """Put new points in place of a request's known ones, or end the run if there are none."""
        assert isinstance(self.stepper, SearchStepper)
        known = np.transpose(self._taken)
        others = memory.find_substitutes(self.stepper.task.problem.box, known)
        if not len(others) or memory.idle > _MOST_IDLE_REQUESTS + _TRIES_AT_SUBSTITUTES:
            self.stepper.converge()
            return
        self._taken = self._repair(np.vstack([others, known[len(others) :]]).T.astype(precision()))
        self._is_new = memory.find_new(np.transpose(self._taken))

    def _repair(self, points: Array) -> Array:
        """Return the points, moved to where they meet the precondition, if there is one."""
        if not (self._precondition and self.stepper.running):
            return points
        if checks.is_traced(points):
            raise TypeError("state: a precondition is called from Python, and is not traced")
        return self._precondition.repair(np.asarray(points))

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
