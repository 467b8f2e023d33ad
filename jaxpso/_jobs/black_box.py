"""The runner for a black box. Several runs may wait for their calls, but one advances at a time."""

import dataclasses
import time

import jax
import numpy as np

from jaxpso._black_box.calls import Calls
from jaxpso._black_box.linear_fit import Evaluations
from jaxpso._black_box.loop import BlackBoxDriver
from jaxpso._black_box.simulator import Request, SuccessfulCall
from jaxpso._core import machine
from jaxpso._diagnose.scales import Model
from jaxpso._engine.equality_check import needs_a_check
from jaxpso._engine.record import Record
from jaxpso._engine.run import Run
from jaxpso._jobs.batch import Plan, take
from jaxpso._jobs.runner import PYTHON_SEGMENT_SECONDS, Runner
from jaxpso._jobs.setup import Draft
from jaxpso._problem.values import Values

# With twice as many runs under way as there are workers, a call is always waiting.
_RUNS_PER_WORKER, _WORKERS_IF_UNKNOWN = 2, 8


@dataclasses.dataclass
class _Waiting:
    """A run under way: its driver, and the request for the driver's points."""

    driver: BlackBoxDriver
    request: Request


class BlackBoxRunner(Runner):
    """A runner that calls the functions from Python.

    Making one calls them at the runs' own points, one run after another, until some values show the
    constraints. Those calls count towards their runs.

    Args:
        draft, calls, key, plan: the job's.
        deadline: the time on the monotonic clock after which no call is waited for.
        is_watched: whether a callback is to see every request.
    """

    calls: Calls

    def __init__(
        self,
        draft: Draft,
        calls: Calls,
        key: jax.Array,
        plan: Plan,
        deadline: float,
        is_watched: bool,
    ) -> None:
        self._draft, self._key, self._plan, self._deadline = draft, key, plan, deadline
        self.calls, self._simulator = calls, calls.simulator
        self._seconds = 0 if is_watched else PYTHON_SEGMENT_SECONDS
        self._provisional = draft.provisional_task()
        self._waiting: dict[int, _Waiting] = {}
        self._first_request: Request | None = None
        self._has_taken_first = False
        self._seen: dict[int, Evaluations] = {}
        if self._simulator.first_success is None:
            self._call_until_constraints_show()
        self.task = draft.task(self._simulator.layouts)
        self.devices = machine.host()[:1]
        if self._simulator.is_parallel:
            workers = calls.functions_of(0).calling.workers or _WORKERS_IF_UNKNOWN
            self.interleaved = _RUNS_PER_WORKER * workers

    def _started(self, index: int) -> BlackBoxDriver:
        """A driver of the provisional task, at the start of a run."""
        provisional = self._provisional.of_instance(self._plan.own_boxes(index))
        driver = BlackBoxDriver(self._draft, self.calls.functions_of(index), provisional)
        driver.start(jax.random.fold_in(self._key, self._plan.seeds(index)))
        return driver

    def _call_until_constraints_show(self) -> None:
        simulator = self._simulator
        for index in range(self._plan.size):
            driver = self._started(index)
            while driver.running:
                request = self._first_request = simulator.submit(driver.request(index))
                try:
                    simulator.wait([request], self._deadline, until_success=True)
                except BaseException as error:
                    if simulator.constraints is None:
                        raise
                    self.failure = error  # It is raised once the record has the successful call.
                is_late = simulator.constraints is None and time.monotonic() > self._deadline
                if is_late:
                    simulator.close()
                if simulator.constraints is not None:
                    return
                if is_late:
                    self.can_be_saved = False
                    simulator.first_success = self._failed_call(index, request.evals + 1, request)
                    return
                driver.tell_failures()
        simulator.first_success = self._failed_call(self._plan.size, 0, request)

    def _failed_call(self, run: int, number: int, request: Request) -> SuccessfulCall:
        """A placeholder for the first successful call, if all before this run and number failed."""
        values = np.full((self._simulator.layouts.width, 1), np.nan)
        return SuccessfulCall(run, number, request.points[0], values, request.keys[0])

    def _take_up(self, index: int, run: Run | None) -> BlackBoxDriver:
        """A driver for this run."""
        task = self.task.of_instance(self._plan.own_boxes(index))
        if run and run.record.evals:
            driver = BlackBoxDriver(task, self.calls.functions_of(index))
            driver.resume(run)
        else:
            # Every run begins in the same way, so its bits do not depend on which one came first.
            driver, sample = self._started(index), self.calls.sample
            # All calls before the first successful one are known to have failed.
            first_success = sample.run, sample.number
            while driver.running and (index, driver.evals_after_next) < first_success:
                driver.tell_failures()
            driver.learn(task)
        driver.aux = self.calls.aux.get(index)
        instance = index // (self._plan.runs or 1)
        # Tolerances that the user has given are checked for the first instance alone.
        if instance == 0 or needs_a_check(self.task):
            driver.seen = self._seen.setdefault(instance, Evaluations())
        return driver

    def _submitted(self, index: int, driver: BlackBoxDriver) -> Request:
        request, first = driver.request(index), self._first_request
        if first and (first.run, first.evals) == (request.run, request.evals):
            return first
        return self._simulator.submit(request)

    def model(self, point: np.ndarray, values: Values, run: int = 0) -> Model | None:
        seen = self._seen.get(run // (self._plan.runs or 1))
        box = self.task.of_instance(self._plan.own_boxes(run)).problem.box
        return seen.fit(box, point, values) if seen else None

    def next_chunk(self, chunks: list[int]) -> int:
        if not self._simulator.is_parallel:
            return chunks[0]
        if new := [index for index in chunks if index not in self._waiting]:
            return new[0]
        requests = [self._waiting[index].request for index in chunks]
        until = min(time.monotonic() + PYTHON_SEGMENT_SECONDS, self._deadline)
        self._simulator.wait(requests, until)
        # The scheduler lists the run that advanced last first.
        return next((each.run for each in reversed(requests) if not each.left), chunks[0])

    def advance(self, indices: np.ndarray, runs: Run) -> Run:
        index = int(indices[0])
        if index not in self._waiting:
            driver = self._take_up(index, take(runs, 0))
            if not driver.running:
                return take(driver.run, None)
            self._waiting[index] = _Waiting(driver, self._submitted(index, driver))
        waiting = self._waiting[index]
        self._has_taken_first |= waiting.request is self._first_request
        try:
            self._serve(index, waiting)
        except BaseException as error:
            self.failure = error
            if waiting.request.evals < waiting.driver.run.record.evals:
                # Ctrl-C came just after the run had been told.
                waiting.driver.note_aux(self._simulator.answers(waiting.request))
                del self._waiting[index]
        self._note_aux(index, waiting.driver)
        self.compiler = waiting.driver.cache.compiler
        if not waiting.driver.running:
            self._waiting.pop(index, None)
        return take(waiting.driver.run, None)

    def _serve(self, index: int, waiting: _Waiting) -> None:
        """Answer a run's requests for one segment, or until it must wait for a worker."""
        simulator, driver = self._simulator, waiting.driver
        until = min(time.monotonic() + self._seconds, self._deadline)
        while True:
            if not simulator.is_parallel:
                simulator.wait([waiting.request], self._deadline)
            if waiting.request.left:
                return
            driver.tell_calls(simulator, waiting.request)
            if not driver.running:
                return
            waiting.request = self._submitted(index, driver)
            # A request that the journal has answered costs nothing, so it need not end the segment.
            if time.monotonic() >= until and (waiting.request.left or not self._seconds):
                return

    def _note_aux(self, index: int, driver: BlackBoxDriver) -> None:
        if driver.aux is not None:
            self.calls.aux[index] = driver.aux

    def unfinished(self) -> dict[int, Record]:
        self._simulator.close()
        first, records = self._first_request, {}
        if (
            first
            and first.finished
            and not self._has_taken_first
            and first.run not in self._waiting
        ):
            # The job has ended while the search was being compiled.
            self._waiting[first.run] = _Waiting(self._take_up(first.run, None), first)
        for index, waiting in self._waiting.items():
            if waiting.request.finished:
                records[index] = waiting.driver.record_with(self._simulator, waiting.request)
                self._note_aux(index, waiting.driver)
        return records
