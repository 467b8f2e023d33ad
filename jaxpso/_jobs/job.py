"""One call of `minimize`: from its problem, through the work, to its result."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._black_box import repeats
from jaxpso._black_box.calls import Calls
from jaxpso._black_box.functions import BlackBox, with_workers
from jaxpso._core import checks, machine
from jaxpso._core.part import holds_users_code
from jaxpso._core.warn import after_the_search, carrying
from jaxpso._diagnose.answer import check_result
from jaxpso._diagnose.scales import warn_of_scales
from jaxpso._engine.record import Record
from jaxpso._engine.run import shapes_of
from jaxpso._engine.task import Task
from jaxpso._files import identity, larger_budget
from jaxpso._files.checkpoint import open_checkpoint
from jaxpso._jax import dtypes
from jaxpso._jobs import cluster
from jaxpso._jobs.batch import Batch, Plan, Snapshot, bytes_of, put, take
from jaxpso._jobs.checked_tolerances import checked_records
from jaxpso._jobs.choice_of_runner import make_runner
from jaxpso._jobs.progress import Progress, progress_bar
from jaxpso._jobs.schedule import Stop, work_through
from jaxpso._jobs.settings import settings_of_job, settings_of_runner
from jaxpso._jobs.setup import Draft, make_draft
from jaxpso._problem.instance_boxes import Boxes
from jaxpso._problem.instances import read_instances
from jaxpso._problem.prepare import prepare, shaped_like
from jaxpso._problem.problem import Problem
from jaxpso._problem.traced import Traced
from jaxpso._results.aux_values import aux_of
from jaxpso._results.log_of_runs import check_room_for_a_log, log_of
from jaxpso._results.result import Result
from jaxpso._results.runs import Status, in_numpy
from jaxpso._solvers.catalogue import AnyAlgorithm

# The records, and the result that is made from them, before and after it is given its shape.
_COPIES_OF_THE_RECORDS = 3
_BYTES_WORTH_CHECKING = 1e7
_MOST_RUNS = 2**32 - 1  # Runs are numbered in 32 bits.


class Options(NamedTuple):
    """The arguments of `minimize` that say what is to be computed. `key` is made from its seed."""

    key: jax.Array
    runs: int | None
    instances: Any
    max_evals: int | None
    patience: int | None
    target: float | None
    milestone: float | None
    x0: Any
    history: bool
    log: bool


class Job:
    """A batch of runs. Making one traces its functions, and refuses any mistake in its arguments.

    It must be made and run in one precision.
    """

    def __init__(self, problem: Problem, algorithm: AnyAlgorithm | None, options: Options) -> None:
        problem, self._cases = read_instances(problem, options.instances)
        problem = problem._with(args=jax.tree.map(machine.off_any_mesh, problem.args))
        x0 = self._cases.first_start(options.x0) if self._cases else options.x0
        self._problem, self._algorithm = shaped_like(problem, x0), algorithm
        self._options = options._replace(x0=x0)
        self._flat, self._functions = prepare(self._problem, self._cases)
        self._plan = Plan(options.runs, self._cases, Boxes.of(self._problem, self._cases, x0))
        workers = problem._calling and problem._calling.workers
        self._draft = self._draft_for(options.max_evals, workers)
        first = self._functions.of_instance(self._plan.data(0))
        if checks.traced((first, self._draft, options.key)):
            raise TypeError("minimize cannot run under jit, vmap or grad: use jaxpso.solve there")
        if options.log:
            rows = self._plan.size * self._draft.outline.max_evals
            check_room_for_a_log(self._flat, self._functions, rows)
        if isinstance(self._functions, Traced) and holds_users_code(algorithm):
            self._draft.task(self._functions.constraints)  # It may not trace in this precision.
        self._settings = settings_of_job(
            self._problem, self._draft.outline, options.key, self._plan
        )

    def _draft_for(self, max_evals: int | None, workers: int | None) -> Draft:
        options = self._options
        return make_draft(
            with_workers(self._problem, workers),
            self._algorithm,
            max_evals,
            options.target,
            options.x0,
            options.history,
            options.patience,
            options.milestone,
            self._plan.boxes,
            repeats_best=True,
        )

    def run(
        self,
        path: Path | None,
        started: float,
        deadline: float,
        progress: bool | None,
        callback: Callable[[Progress], Any] | None,
    ) -> Result:
        """Do the work, from any checkpoint at `path`. The times are on the monotonic clock."""
        plan, key = self._plan, self._options.key
        self._store, self._journal = open_checkpoint(
            path, self._settings, self._problem, self._draft.outline, plan, self._options.log
        )
        with contextlib.closing(self._journal), contextlib.ExitStack() as resources:
            called = self._called(resources)
            with carrying(self._result_before_any_success):
                self._runner = make_runner(
                    self._draft, called, key, plan, self._journal, deadline, callback is not None
                )
            resources.callback(self._runner.close)
            self._settings |= settings_of_runner(self._runner)
            self._snapshot, stop = self._first_snapshot(), Stop(Status.RUNNING)
            with carrying(lambda: self._plain_result(Status.INTERRUPTED)):
                if not self._snapshot.records.status.all():
                    stop = self._work(started, deadline, progress, callback)
                if not stop.status:
                    self._repeat_best_points(deadline)
                resources.close()
        return self._finish(stop)

    def _called(self, resources: contextlib.ExitStack) -> Traced | Calls:
        """The functions as a runner takes them."""
        if not isinstance(self._functions, BlackBox):
            return self._functions
        earlier = self._store.earlier_calls if self._store else None
        calls = Calls(self._functions, self._plan, self._journal, earlier)
        resources.callback(calls.simulator.close)
        calls.repeat_the_sample()
        return calls

    def _first_snapshot(self) -> Snapshot:
        """The batch as the checkpoint has it, or else before anything has been evaluated."""
        task, like = self._runner.task, shapes_of(self._runner.task)
        _check_memory(self._plan, like.record)

        def task_for(max_evals: int, workers: int | None) -> Task:
            return self._draft_for(max_evals, workers).task(task.problem.constraints)

        saved = self._store and self._store.resume(
            self._settings | identity.identity_of_task(task),
            self._functions,
            self._runner,
            self._journal,
            self._options.key,
            self._plan,
            task_for,
        )
        if saved and self._store:
            self._settings |= cluster.on_first(self._store.how_it_was_run)
        return saved or Snapshot.blank(like, self._plan.size)

    def _work(
        self,
        started: float,
        deadline: float,
        progress: bool | None,
        callback: Callable[[Progress], Any] | None,
    ) -> Stop:
        """Advance the runs under a progress bar, until they end or something stops them."""
        size = self._plan.size
        label = f"{self._problem.name or 'minimize'}, {size:,} run{'s' * (size > 1)}"
        with progress_bar(progress if cluster.is_first() else False, label) as show:

            def watch(batch: Batch) -> bool:
                report = Progress(time.monotonic() - started, batch, self._runner.task, self._plan)
                show(report)
                with dtypes.as_the_user_has_it():
                    return callback is not None and bool(callback(report))

            return self._work_until_stopped(watch, deadline)

    def _work_until_stopped(self, watch: Callable[[Batch], bool], deadline: float) -> Stop:
        """Work on the snapshot's records, in smaller chunks each time that memory runs out."""
        runner, store, like = self._runner, self._store, shapes_of(self._runner.task)
        smaller, processes = False, (jax.process_index(), jax.process_count())
        keeps_spent = bool(store) and larger_budget.has_room_for_searches(like, self._plan.size)
        stop = None
        while stop is None:
            size = runner.compile(smaller)
            self._settings |= settings_of_runner(runner)
            batch = Batch(self._snapshot, like, size, *processes, keeps_spent)
            if store:
                store.start(self._snapshot, size, settings_of_runner(runner))
            stop = work_through(runner, batch, functools.partial(watch, batch), deadline, store)
            batch.current()
            self._settings |= settings_of_runner(runner)
            if store or stop is None:
                self._snapshot, smaller = cluster.snapshot(batch), True
            if store:
                store.save(self._snapshot)
        for index, record in runner.unfinished().items() if stop.status else ():
            put(batch.records, index, record)
        cluster.share_records(batch)
        return stop

    def _repeat_best_points(self, deadline: float) -> None:
        task, calls = self._runner.task, self._runner.calls
        if calls and task.kept_evals:
            has_called = repeats.repeat_best_points(task, calls, self._snapshot.records, deadline)
            if has_called and self._store:
                self._store.start(self._snapshot, 1, {})

    def _finish(self, stop: Stop) -> Result:
        """The whole result, once it has been checked. Any exception carries what there is of it."""
        result = self._plain_result(stop.status)
        plan, runner = self._plan, self._runner
        with after_the_search(lambda: result):
            records = checked_records(self._functions, runner, plan, self._snapshot.records)
            if records is not self._snapshot.records:
                self._snapshot = self._snapshot._replace(records=records)
                result = self._plain_result(stop.status)
            aux = aux_of(self._functions, runner, plan, self._journal, records)
            result = dataclasses.replace(result, aux=aux)
            if self._options.log or (stop.error and self._journal.recall_paid_calls()):
                log = log_of(runner.task.problem, self._functions, plan, self._journal, records)
                result = dataclasses.replace(result, log=log)
            if stop.error:
                raise stop.error
            if isinstance(self._functions, Traced):
                check_result(self._problem, self._flat, self._functions, result, self._cases)
            self._check_tolerances()
        return result

    def _plain_result(self, status: Status) -> Result:
        """The result without its `aux` and its log. Runs that have not stopped get this status."""
        task, calls, records = self._runner.task, self._runner.calls, self._snapshot.records
        records = repeats.with_fresh_values(task, calls, records) if calls else records
        return self._result_of(task, records, status)

    def _result_of(self, task: Task, records: Record, status: Status) -> Result:
        result = in_numpy(self._plan.result(task, records, status))
        if isinstance(result, Result) and self._cases:
            result = dataclasses.replace(result, _instances=(self._options.instances,))
        return dataclasses.replace(result, settings=self._settings)

    def _result_before_any_success(self) -> Result | None:
        """The result of a black box whose calls have all failed so far. Others have none yet."""
        if not isinstance(self._functions, BlackBox):
            return None
        self._journal.recall_paid_calls()
        task = self._draft.provisional_task()
        records = Snapshot.blank(shapes_of(task), self._plan.size).records
        for calls in self._journal.entries:
            np.add.at(records.evals, calls.runs, 1)
        result = self._result_of(task, records, Status.INTERRUPTED)
        log = log_of(task.problem, self._functions, self._plan, self._journal, records)
        return dataclasses.replace(result, log=log)

    def _check_tolerances(self) -> None:
        """Warn of tolerances that do not suit the best run of the first instance."""
        first_instance = take(self._snapshot.records, slice(self._plan.runs or 1))
        best = np.lexsort((first_instance.objective, first_instance.violation))[0]
        if not self._problem.random:
            problem, name = self._runner.task.problem, self._problem.name
            warn_of_scales(problem, take(first_instance, best), self._runner.model, name)


def _check_memory(plan: Plan, like: Record) -> None:
    """Refuse a batch whose results would not fit in memory."""
    needed = _COPIES_OF_THE_RECORDS * plan.size * bytes_of(like)
    if needed <= _BYTES_WORTH_CHECKING:
        return
    if needed > machine.host_memory() or plan.size > _MOST_RUNS:
        each = f" for each of {plan.shape[0]} instances" if plan.instances else ""
        raise ValueError(
            f"runs={plan.runs or 1}{each} is beyond memory: the results would take"
            f" {needed / 1e9:,.1f} GB, and the limit is {machine.host_memory() / 1e9:,.1f} GB"
        )
