"""The runner for whatever Python evaluates. Several runs may wait for calls, but one advances."""

import math
import time

import jax
import numpy as np

from jaxpso._black_box import memory
from jaxpso._black_box.callers import Caller, TracedCaller
from jaxpso._black_box.calls import Calls
from jaxpso._black_box.functions import BlackBox
from jaxpso._black_box.journal import Journal
from jaxpso._black_box.linear_fit import Evaluations
from jaxpso._black_box.loop import BlackBoxRun
from jaxpso._black_box.simulator import SuccessfulCall
from jaxpso._core import machine
from jaxpso._engine.batch import Extent, take
from jaxpso._engine.equality_check import needs_a_check
from jaxpso._engine.record import Record
from jaxpso._engine.run import Run
from jaxpso._engine.stepper import SearchStepper
from jaxpso._engine.task import Task
from jaxpso._jobs.runner import Runner
from jaxpso._jobs.setup import Setup
from jaxpso._problem.traced import Traced
from jaxpso._solvers.adapters.external import External
from jaxpso._solvers.adapters.external_stepper import ExternalStepper

# How long it works before the scheduler may report, save or stop.
_SEGMENT_SECONDS = 0.1
# With twice as many runs under way as there are workers, a call is always waiting.
_RUNS_PER_WORKER, _WORKERS_IF_UNKNOWN = 2, 8


class SteppedRunner(Runner):
    """The runner for a black box, and for an external solver on any functions.

    Making one calls a black box at the runs' own points, one run after another, until some values
    show the constraints. Those calls count towards their runs.

    Args:
        setup, key, extent, journal: the job's.
        functions: traced functions, or a black box's calls.
        deadline: the time on the monotonic clock after which no call is waited for.
        is_watched: whether a callback is to see every request.
    """

    def __init__(
        self,
        setup: Setup,
        functions: Traced | Calls,
        key: jax.Array,
        extent: Extent,
        journal: Journal,
        deadline: float,
        is_watched: bool,
    ) -> None:
        self._functions, self._key, self._extent, self._deadline = functions, key, extent, deadline
        self._is_external = isinstance(setup.algorithm, External)
        self._seconds = 0 if is_watched and not self._is_external else _SEGMENT_SECONDS
        self._under_way: dict[int, BlackBoxRun] = {}
        self.devices = machine.list_host_devices()[:1]
        self._caller: Caller
        if isinstance(functions, Traced):
            self._caller = TracedCaller(functions.constraints, journal)
            self.task = setup.make_task(functions.constraints)
            return

        self._caller = simulator = functions.simulator
        try:
            if simulator.first_success is None:
                self._call_until_constraints_show(setup.make_task(None), functions)
            self.task = setup.make_task(simulator.layouts)
        except BaseException:
            self.close()
            raise
        if simulator.is_parallel and not self._is_external:
            workers = functions.find_functions(0).calling.workers or _WORKERS_IF_UNKNOWN
            self.interleaved = _RUNS_PER_WORKER * workers

    def _call_until_constraints_show(self, provisional: Task, calls: Calls) -> None:
        """Advance one provisional run after another. The last of them stays under way."""
        simulator = calls.simulator
        for index in range(self._extent.size):
            run = self._open(provisional, index, None)
            self._under_way, first_point = {index: run}, np.array(run.points[:, 0], float)
            try:
                run.advance(simulator, self._deadline, lambda: time.monotonic() > self._deadline)
            except BaseException as error:
                if simulator.constraints is None:
                    raise
                self.failure = error  # It is raised once the record has the successful call.
            if simulator.constraints is None and run.stepper.running:  # The time is up.
                simulator.close()
                calls.can_be_saved = simulator.constraints is not None
            if simulator.constraints is not None:
                return
            if run.stepper.running:
                break

        # No call has succeeded, so the one that would have come next stands in for the first
        # success.
        values = np.full((simulator.layouts.width, 1), np.nan)
        simulator.first_success = SuccessfulCall(index, run.stepper.evals + 1, first_point, values)

    def _open(self, task: Task, index: int, saved: Run | None) -> BlackBoxRun:
        """Begin the run with this index, or take up its `saved` state."""
        task, key = (
            task.of_instance(self._extent.pick_boxes(index)),
            self._extent.make_key(self._key, index),
        )
        functions: Traced | BlackBox
        if isinstance(self._functions, Calls):
            functions = self._functions.find_functions(index)
        else:
            functions = self._functions.of_instance(self._extent.data(index))
        # An external solver's state cannot be saved. It starts again, and the journal answers it.
        stepper = (
            ExternalStepper(task, key) if self._is_external else SearchStepper(task, key, saved)
        )
        memories = self._functions.memories if isinstance(self._functions, Calls) else {}
        return BlackBoxRun(stepper, functions, index, memories.get(index) if saved else None)

    def _take_up(self, index: int, saved: Run | None) -> BlackBoxRun:
        """Return the run with this index, on the real task."""
        run = self._under_way.get(index)
        if run and not run.is_provisional:
            return run
        if run:
            run.learn(self.task.of_instance(self._extent.pick_boxes(index)))
        else:
            run = self._open(self.task, index, saved if saved and saved.record.evals else None)
            self._under_way[index] = run
        if isinstance(calls := self._functions, Calls):
            # All calls before the first successful one are known to have failed.
            first = calls.sample
            if index <= first.run and not run.stepper.evals:
                run.replay_failures(first.number - 1 if index == first.run else math.inf)
            run.aux = calls.aux.get(index)
            if run.memory:
                calls.memories[index] = run.memory
            # Tolerances that the user has given are checked for the first instance alone.
            instance = index // (self._extent.runs or 1)
            if instance == 0 or needs_a_check(self.task):
                run.seen = calls.seen.setdefault(instance, Evaluations())
        return run

    def choose_chunk(self, chunks: list[int]) -> int:
        if self.interleaved == 1:
            return chunks[0]
        runs = [self._under_way.get(index) for index in chunks]
        requests = [run.request for run in runs if run and run.request and not run.is_provisional]
        if idle := [index for index in chunks if index not in {each.run for each in requests}]:
            return idle[0]
        self._caller.wait(requests, min(time.monotonic() + _SEGMENT_SECONDS, self._deadline))
        # The scheduler lists the run that advanced last first.
        return next((each.run for each in reversed(requests) if not each.left), chunks[0])

    def advance(self, indices: np.ndarray, runs: Run) -> Run:
        index = int(indices[0])
        run = self._take_up(index, take(runs, 0))
        until = min(time.monotonic() + self._seconds, self._deadline)

        def should_pause() -> bool:
            following = run.submit(self._caller)
            # A request that the journal has answered costs nothing, so it need not end the segment.
            is_free = following is not None and not following.left and self._seconds > 0
            return time.monotonic() >= until and not is_free

        try:
            # With workers, `choose_chunk` does the waiting, for whichever run is answered first.
            run.advance(
                self._caller, -math.inf if self.interleaved > 1 else self._deadline, should_pause
            )
        except BaseException as error:
            self.failure = error
        self.compiler = run.stepper.compiler
        self._keep_aux(run)
        if not (run.stepper.running or self.failure):
            del self._under_way[index]
            if run.memory:  # It is kept for a larger budget, but the whole batch's must fit.
                run.memory.shrink(memory.MOST_BYTES // self._extent.size)
        return take(run.stepper.run, None)

    def finish(self) -> dict[int, Record]:
        self._caller.close()
        records = {}
        for index, run in list(self._under_way.items()):
            if run.request and run.request.finished:
                records[index] = self._take_up(index, None).finish(self._caller)
                self._keep_aux(run)
        return records

    def close(self) -> None:
        for run in self._under_way.values():
            run.stepper.close()
        self._caller.close()

    def _keep_aux(self, run: BlackBoxRun) -> None:
        if isinstance(self._functions, Calls) and run.aux is not None:
            self._functions.aux[run.index] = run.aux
