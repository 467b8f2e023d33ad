"""One call of `minimize`: from its problem, through the work, to its result."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxpso._black_box import repeats
from jaxpso._black_box.calls import Calls
from jaxpso._black_box.functions import BlackBox
from jaxpso._black_box.journal import Journal
from jaxpso._core import checks, machine
from jaxpso._core.feasibility import find_best
from jaxpso._core.layout import precision
from jaxpso._core.warn import attach_result, protect_result
from jaxpso._diagnose.answer import check_result
from jaxpso._diagnose.scales import warn_of_scales
from jaxpso._engine.batch import Extent, Snapshot, count_bytes, put, take
from jaxpso._engine.evaluator import call_functions
from jaxpso._engine.record import Record
from jaxpso._engine.run import find_shapes
from jaxpso._engine.status import Status
from jaxpso._engine.task import Task
from jaxpso._files import archive, larger_budget
from jaxpso._files.checkpoint import Checkpoint
from jaxpso._files.identity import identify_problem
from jaxpso._jax import cluster, dtypes
from jaxpso._jobs.batch import Batch
from jaxpso._jobs.checked_tolerances import check_equalities
from jaxpso._jobs.compiled_runner import CompiledRunner
from jaxpso._jobs.progress import Progress, show_progress
from jaxpso._jobs.runner import Runner
from jaxpso._jobs.schedule import Stop, work_through
from jaxpso._jobs.setup import RunOptions, Setup, prepare_functions, read_setup
from jaxpso._jobs.stepped_runner import SteppedRunner
from jaxpso._problem.instance_boxes import Boxes
from jaxpso._problem.instances import read_instances
from jaxpso._problem.prepare import shape_like
from jaxpso._problem.problem import Problem
from jaxpso._problem.traced import Traced
from jaxpso._problem.values import NearbyModel, Values
from jaxpso._results.aux_values import collect_result_aux
from jaxpso._results.from_records import make_batch_result
from jaxpso._results.log_of_runs import check_room_for_a_log, make_log
from jaxpso._results.result import Result
from jaxpso._results.runs import convert_to_numpy
from jaxpso._solvers.adapters.external import External
from jaxpso._solvers.catalogue import AnyAlgorithm

# The records, and the result that is made from them, before and after it is given its shape.
_COPIES_OF_THE_RECORDS = 3
_BYTES_WORTH_CHECKING = 1e7
_MOST_RUNS = 2**32 - 1  # Runs are numbered in 32 bits.


class BatchOptions(NamedTuple):
    """The arguments of `minimize` that make a batch of runs. `key` is made from its seed."""

    key: jax.Array
    runs: int | None
    instances: Any
    log: bool


class Job:
    """A batch of runs. It must be made and run in one precision.

    Making one reads the problem, traces its functions, and refuses any mistake in its arguments.
    """

    def __init__(
        self,
        problem: Problem,
        algorithm: AnyAlgorithm | None,
        options: RunOptions,
        batch: BatchOptions,
    ) -> None:
        problem, instances = read_instances(problem, batch.instances)
        problem = problem._with(args=jax.tree.map(machine.take_off_mesh, problem.args))
        x0 = instances.pick_first_start(options.x0) if instances else options.x0
        problem = shape_like(problem, x0)
        self._options, self._name = batch, problem.name
        self._functions = functions = prepare_functions(problem, instances)
        self._extent = extent = Extent(batch.runs, instances, Boxes.of(problem, instances, x0))
        self._setup = setup = read_setup(
            problem,
            functions,
            algorithm,
            options._replace(x0=x0),
            extent.boxes,
            makes_the_calls=True,
        )

        if checks.is_traced((functions.of_instance(extent.data(0)), setup, batch.key)):
            raise TypeError("minimize cannot run under jit, vmap or grad: use jaxpso.solve there")
        # A black box has yet to show its constraints, so its first task is a provisional one.
        self._first_task = setup.make_task(
            functions.constraints if isinstance(functions, Traced) else None
        )
        if batch.log:
            check_room_for_a_log(
                self._first_task.problem, functions, extent.size * setup.limits.max_evals
            )
        self._settings = _describe_job(problem, setup, batch.key, extent)

        # These two alone need the problem as the user stated it.
        self._identify = functools.partial(identify_problem, problem, setup.outline, extent)
        self._check_answer = functools.partial(check_result, problem, instances=instances)
        self._calls: Calls | None = None

    def run(
        self,
        path: Path | None,
        started: float,
        deadline: float,
        progress: bool | None,
        callback: Callable[[Progress], Any] | None,
    ) -> Result:
        """Do the work, from any checkpoint at `path`. The times are on the monotonic clock."""
        self._open_files(path)
        with contextlib.closing(self._journal), contextlib.ExitStack() as resources:
            called = self._open_calls(resources)
            with attach_result(self._make_result_of_failures):
                self._runner = self._make_runner(called, deadline, is_watched=callback is not None)
            resources.callback(self._runner.close)
            self._settings |= self._runner.describe()
            self._snapshot, stop = self._load_snapshot(), Stop(Status.RUNNING)

            with attach_result(lambda: self._make_plain_result(Status.INTERRUPTED)):
                if not self._snapshot.records.status.all():
                    stop = self._work(started, deadline, progress, callback)
                if not stop.status:
                    self._repeat_best_points(deadline)
                resources.close()
        return self._finish(stop)

    def _open_files(self, path: Path | None) -> None:
        """Open the checkpoint, if there is to be one, and the journal beside it."""
        situation, keeps_all = self._setup.situation, self._options.log
        self._store: Checkpoint | None = None
        if path is None:
            self._journal = Journal(keeps_all=keeps_all, keeps_aux=bool(situation.front_size))
            return
        self._store = Checkpoint(path, self._settings | self._identify())
        # An external solver's state cannot be saved, so it is given all its calls again.
        keeps_all |= isinstance(self._setup.algorithm, External) and situation.is_black_box
        self._journal = self._store.open_journal(keeps_all, keeps_aux=bool(situation.front_size))

    def _open_calls(self, resources: contextlib.ExitStack) -> Traced | Calls:
        """Start a black box's simulator. Traced functions are returned as they are."""
        if not isinstance(self._functions, BlackBox):
            return self._functions
        earlier = self._store.earlier_calls if self._store else None
        self._calls = Calls(self._functions, self._extent, self._journal, earlier)
        resources.callback(self._calls.simulator.close)
        self._calls.repeat_the_sample()
        return self._calls

    def _make_runner(self, called: Traced | Calls, deadline: float, is_watched: bool) -> Runner:
        shared = self._options.key, self._extent, self._journal
        if isinstance(called, Calls) or isinstance(self._setup.algorithm, External):
            return SteppedRunner(self._setup, called, *shared, deadline, is_watched)
        return CompiledRunner(
            self._first_task.replace(logs=self._journal.is_a_log), called, *shared
        )

    def _load_snapshot(self) -> Snapshot:
        """Return the batch as the checkpoint has it, or else before anything has been evaluated."""
        task, like = self._runner.task, find_shapes(self._runner.task)
        _check_memory(self._extent, like.record)
        if self._store is None:
            return Snapshot.blank(like, self._extent.size)

        def make_earlier_task(*effort: Any) -> Task:
            return self._setup.change_effort(*effort).make_task(task.problem.constraints)

        called = self._calls or cast(Traced, self._functions)
        saved = self._store.resume(
            self._settings, task, called, self._options.key, self._extent, make_earlier_task
        )
        if saved:
            self._settings |= cluster.on_first(self._store.recall_circumstances)
        return saved or Snapshot.blank(like, self._extent.size)

    def _work(
        self,
        started: float,
        deadline: float,
        progress: bool | None,
        callback: Callable[[Progress], Any] | None,
    ) -> Stop:
        """Advance the runs under a progress bar, until they end or something stops them."""
        size = self._extent.size
        label = f"{self._name or 'minimize'}, {size:,} run{'s' * (size > 1)}"
        with show_progress(progress if cluster.is_first() else False, label) as show:

            def watch(batch: Batch) -> bool:
                report = Progress(
                    time.monotonic() - started, batch, self._runner.task, self._extent
                )
                show(report)
                with dtypes.use_users_precision():
                    return callback is not None and bool(callback(report))

            return self._work_until_stopped(watch, deadline)

    def _work_until_stopped(self, watch: Callable[[Batch], bool], deadline: float) -> Stop:
        """Work on the snapshot's records, in smaller chunks each time that memory runs out."""
        runner, store, like = self._runner, self._store, find_shapes(self._runner.task)
        smaller, processes = False, (jax.process_index(), jax.process_count())
        keeps_spent = bool(store) and larger_budget.has_room_for_searches(like, self._extent.size)
        stop = None
        while stop is None:
            size = runner.compile(smaller)
            self._settings |= runner.describe()
            batch = Batch(self._snapshot, like, size, *processes, keeps_spent)
            if store:
                store.start(self._snapshot, size, runner.describe())
            stop = work_through(runner, batch, functools.partial(watch, batch), deadline, store)
            batch.refresh_records()
            self._settings |= runner.describe()
            if store or stop is None:
                self._snapshot, smaller = batch.take_snapshot(), True
            if store:
                store.save(self._snapshot)
        for index, record in runner.finish().items() if stop.status else ():
            put(batch.records, index, record)
        batch.share_records()
        return stop

    def _repeat_best_points(self, deadline: float) -> None:
        task, calls = self._runner.task, self._calls
        if calls and task.limits.kept_evals:
            has_called = repeats.repeat_best_points(task, calls, self._snapshot.records, deadline)
            if has_called and self._store:
                self._store.start(self._snapshot, 1, {})

    def _finish(self, stop: Stop) -> Result:
        """Complete the result, and check it. Any exception carries what there is of it."""
        result = self._make_plain_result(stop.status)
        extent, runner, called = (
            self._extent,
            self._runner,
            self._calls or cast(Traced, self._functions),
        )
        with protect_result(lambda: result):
            records = check_equalities(runner.task, called, extent, self._snapshot.records)
            if records is not self._snapshot.records:
                self._snapshot = self._snapshot._replace(records=records)
                result = self._make_plain_result(stop.status)
            aux = collect_result_aux(runner.task.problem, called, extent, self._journal, records)
            result = dataclasses.replace(result, aux=aux)
            if self._options.log or (stop.error and self._journal.recall_paid_calls()):
                log = make_log(runner.task.problem, self._functions, extent, self._journal, records)
                result = dataclasses.replace(result, log=log)
            if stop.error:
                raise stop.error
            if isinstance(self._functions, Traced):
                self._check_answer(self._functions, result)
            self._check_tolerances()
        return result

    def _make_plain_result(self, status: Status) -> Result:
        """Make the result without its `aux` and log. Runs that have not stopped get this status."""
        task, calls, records = self._runner.task, self._calls, self._snapshot.records
        records = repeats.insert_fresh_values(task, calls, records) if calls else records
        return self._make_result(task, records, status)

    def _make_result(self, task: Task, records: Record, status: Status) -> Result:
        result = convert_to_numpy(make_batch_result(task, self._extent, records, status))
        if isinstance(result, Result) and self._extent.instances:
            result = dataclasses.replace(result, _instances=(self._options.instances,))
        return dataclasses.replace(result, settings=self._settings)

    def _make_result_of_failures(self) -> Result | None:
        """Make the result of a black box whose calls have all failed. Others have none yet."""
        if not isinstance(self._functions, BlackBox):
            return None
        self._journal.recall_paid_calls()
        task = self._first_task
        records = Snapshot.blank(find_shapes(task), self._extent.size).records
        for calls in self._journal.entries:
            np.add.at(np.asarray(records.evals), calls.runs, 1)
        result = self._make_result(task, records, Status.INTERRUPTED)
        log = make_log(task.problem, self._functions, self._extent, self._journal, records)
        return dataclasses.replace(result, log=log)

    def _check_tolerances(self) -> None:
        """Warn of tolerances that do not suit the best run of the first instance."""
        first_instance = take(self._snapshot.records, slice(self._extent.runs or 1))
        best = find_best(first_instance.violation, first_instance.objective)
        if not self._setup.situation.is_random:
            warn_of_scales(
                self._runner.task.problem, take(first_instance, best), self._model_near, self._name
            )

    def _model_near(self, point: np.ndarray, values: Values) -> NearbyModel | None:
        """Model the first instance's functions near a point; `None` if that would cost calls."""
        if self._calls:
            return self._calls.fit_model(self._runner.task, 0, point, values)
        assert isinstance(self._functions, Traced)
        return (
            None
            if self._functions.costs.has_effects
            else NearbyModel(functools.partial(call_functions, self._functions), 0)
        )


def _describe_job(problem: Problem, setup: Setup, key: jax.Array, extent: Extent) -> dict[str, Any]:
    """Return the settings that are known before anything is called or compiled."""
    words = np.asarray(jax.random.key_data(key)).tolist()
    workers = problem._calling and problem._calling.workers
    return {
        "problem": problem.name,
        **setup.describe(),
        # A key made from a whole number holds it in its two words.
        "seed": words[0] << 32 | words[1] if len(words) == 2 else words,
        "runs": extent.runs,
        "instances": extent.instances and extent.instances.size,
        **({"workers": workers} if workers else {}),
        "precision": str(precision()),
        "versions": archive.list_versions(),
    }


def _check_memory(extent: Extent, like: Record) -> None:
    """Refuse a batch whose results would not fit in memory."""
    needed = _COPIES_OF_THE_RECORDS * extent.size * count_bytes(like)
    if needed <= _BYTES_WORTH_CHECKING:
        return
    if needed > machine.measure_host_memory() or extent.size > _MOST_RUNS:
        each = f" for each of {extent.shape[0]} instances" if extent.instances else ""
        raise ValueError(
            f"runs={extent.runs or 1}{each} is beyond memory: the results would take"
            f" {needed / 1e9:,.1f} GB, and the limit is"
            f" {machine.measure_host_memory() / 1e9:,.1f} GB"
        )
