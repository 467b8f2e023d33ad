"""`minimize`, for one run or many."""

import contextlib
import dataclasses
import functools
import math
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpso._algorithms.catalogue import AnyAlgorithm
from jaxpso._base import checks, compat, files, machine
from jaxpso._base.warn import after_the_search
from jaxpso._batch import cluster, going_on, identity
from jaxpso._batch.batch import Batch, Plan, Snapshot, bytes_of, take
from jaxpso._batch.calls import Calls
from jaxpso._batch.checkpoint import Checkpoint, open_checkpoint
from jaxpso._batch.choice_of_runner import make_runner
from jaxpso._batch.progress import Progress, progress_bar
from jaxpso._batch.result_aux import aux_of
from jaxpso._batch.result_log import check_room_for_a_log, log_of
from jaxpso._batch.runner import Runner
from jaxpso._batch.schedule import work_through
from jaxpso._batch.settings import settings_of_devices, settings_of_job
from jaxpso._problem.black_box import BlackBox
from jaxpso._problem.calling import with_workers
from jaxpso._problem.instance_boxes import Boxes
from jaxpso._problem.instances import read_instances
from jaxpso._problem.mistakes import explains_misplaced_arguments
from jaxpso._problem.prepare import prepare, shaped_like
from jaxpso._problem.problem import Problem
from jaxpso._problem.traced import Traced
from jaxpso._results import archive
from jaxpso._results.result import Result
from jaxpso._results.runs import Status
from jaxpso._run.arguments import read_key
from jaxpso._run.draft import Draft, make_draft
from jaxpso._run.record import Record
from jaxpso._run.result_check import check_result
from jaxpso._run.run import Run, shapes_of
from jaxpso._run.scale_checks import warn_of_scales
from jaxpso._run.task import Task

# The records, the result made from them, and its copy on the device.
_COPIES_OF_THE_RECORDS = 3
_BYTES_WORTH_CHECKING = 1e7
_MOST_RUNS = 2**32 - 1  # Runs are numbered in 32 bits.


@explains_misplaced_arguments
@machine.on_host()
@compat.without_mesh()
def minimize(
    problem: Problem,
    algorithm: AnyAlgorithm | None = None,
    *,
    seed: Any = 0,
    runs: int | None = None,
    instances: Any = None,
    max_evals: int | None = None,
    patience: int | None = None,
    target: float | None = None,
    x0: Any = None,
    history: bool = False,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    milestone: float | None = None,
    time_limit: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    log: bool = False,
) -> Result:
    """Solve a problem, once or many times, on every core and device. Call it from plain Python.

    Ctrl-C, `time_limit` and `callback` each end it with the best found so far, and the result's
    `reason` says which did.

    >>> result = jaxpso.minimize(jaxpso.suites.get("g06"), jaxpso.psoepc(), runs=8)
    >>> round(result.summary().median, 3)
    -6961.814

    Args:
        problem: what to minimise.
        algorithm: `hybrid()` unless given.
        seed: a whole number or a JAX key. Run `i` uses `jax.random.fold_in(key, i)`.
        runs: how many independent runs. If given, every field of the result has a leading axis.
        instances: a tree like `args` with one more leading axis, and `None` for any leaf that they
            share; or `Instances`, for bounds and starting points too. Each is solved with the same
            seeds, and the result gains a first axis over them.
        max_evals: the budget of each run; by default, the algorithm's own.
        patience: a run stops, as `converged`, once so many evaluations have brought no real gain.
        target: a run stops once it holds a feasible point with `fun <= target`.
        x0: a point within bounds to start from, or several along a leading axis.
        history: keep samples of each run's progress.
        progress: show a bar. By default, only on a terminal or in a notebook.
        checkpoint: a file to save to as the work goes. The same call resumes from it, and so does
            one with a larger `max_evals`.
        milestone: like `target`, but a run only notes its `milestone_evals`, and goes on.
        time_limit: seconds after which to stop, compilation included.
        callback: called with a `Progress` several times a second. If it returns true, all stops.
        log: keep every evaluation, as the table `result.log`.
    """
    started = time.monotonic()
    key = read_key("seed", seed)
    runs = None if runs is None else checks.count("runs", runs)
    is_unlimited = time_limit in (None, math.inf)
    seconds = math.inf if is_unlimited else checks.number("time_limit", time_limit, 0)
    checks.instance("progress", progress, bool | None, "True, False or None")
    checks.instance("log", log, bool | np.bool_, "True or False")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, got {callback!r}")
    path = None
    if checkpoint is not None:
        path = cluster.on_first(lambda: files.check_writable("checkpoint", checkpoint))
    problem, cases = read_instances(problem, instances)
    problem = problem._with(args=jax.tree.map(machine.off_any_mesh, problem.args))
    x0 = cases.first_start(x0) if cases else x0
    problem = shaped_like(problem, x0)
    flat, functions = prepare(problem, cases)
    plan = Plan(runs, cases, Boxes.of(problem, cases, x0))

    def draft_for(max_evals: int | None, workers: int | None) -> Draft:
        own = with_workers(problem, workers)
        return make_draft(
            own, algorithm, max_evals, target, x0, history, patience, milestone, plan.boxes
        )

    draft = draft_for(max_evals, problem._calling and problem._calling.workers)
    if checks.traced((functions.of_instance(plan.data(0)), draft, key)):
        raise TypeError("minimize cannot run under jit, vmap or grad: use jaxpso.solve there")
    if log:
        check_room_for_a_log(flat, functions, plan.size * draft.outline.max_evals)

    deadline = started + seconds
    settings = settings_of_job(problem, draft.outline, key, plan)
    store, journal = open_checkpoint(path, settings, problem, draft.outline, plan, log)
    with contextlib.closing(journal), contextlib.ExitStack() as resources:
        called: Traced | Calls
        if isinstance(functions, BlackBox):
            called = Calls(functions, plan, journal, store.earlier_calls if store else None)
            resources.callback(called.simulator.close)
            called.repeat_the_sample()
        else:
            called = functions
        runner = make_runner(draft, called, key, plan, journal, deadline, callback is not None)
        resources.callback(runner.close)
        task, like = runner.task, shapes_of(runner.task)
        settings |= settings_of_devices(runner.devices)
        _check_memory(plan, like.record)

        def task_for(max_evals: int, workers: int | None) -> Task:
            return draft_for(max_evals, workers).task(task.problem.constraints)

        more = settings | (identity.identity_of_task(task) if store else {})
        snapshot = store and store.resume(more, functions, runner, journal, key, plan, task_for)
        snapshot, stop = snapshot or Snapshot.blank(like, plan.size), Status.RUNNING
        if not snapshot.records.status.all():
            label = f"{problem.name or 'minimize'}, {plan.size:,} run{'s' * (plan.size > 1)}"
            with progress_bar(progress if cluster.is_first() else False, label) as show:

                def watch(batch: Batch) -> bool:
                    report = Progress(time.monotonic() - started, batch, task, plan)
                    show(report)
                    with machine.as_the_user_has_it():
                        return callback is not None and bool(callback(report))

                stop = _work_until_stopped(runner, snapshot, like, watch, deadline, store)

    records = snapshot.records
    result = plan.result(task, records, stop)
    if isinstance(functions, Traced):
        check_result(problem, flat, functions, result, cases)
    with after_the_search("the check of its tolerances"):
        _check_tolerances(problem, runner, plan, records)
    with after_the_search("its aux"):
        aux = aux_of(functions, runner, plan, journal, records)
        result = dataclasses.replace(result, aux=aux)
    with after_the_search("its copy to the device"), jax.default_device(runner.devices[0]):
        result = jax.tree.map(archive.to_device, result)
    with after_the_search("its log"):
        table = log_of(task.problem, functions, plan, journal, records) if log else None
        result = dataclasses.replace(result, log=table)
    if isinstance(result, Result):
        result = dataclasses.replace(result, _instances=(instances,) * bool(cases))
    return dataclasses.replace(result, settings=settings)


def _work_until_stopped(
    runner: Runner,
    snapshot: Snapshot,
    like: Run,
    watch: Callable[[Batch], bool],
    deadline: float,
    store: Checkpoint | None,
) -> Status:
    """Work on the snapshot's records in place, in smaller chunks each time that memory runs out."""
    smaller, processes = False, (jax.process_index(), jax.process_count())
    keeps_spent = bool(store) and going_on.has_room_for_searches(like, len(snapshot.records.evals))
    while True:
        size = runner.compile(smaller)
        batch = Batch(snapshot, like, size, *processes, keeps_spent)
        if store:
            store.start(snapshot, size)
        stop = work_through(runner, batch, functools.partial(watch, batch), deadline, store)
        if stop is not None:
            return stop
        snapshot, smaller = cluster.snapshot(batch), True


def _check_tolerances(problem: Problem, runner: Runner, plan: Plan, records: Record) -> None:
    """Warn of tolerances and bounds that do not suit the best run of the first instance."""
    first_instance = take(records, slice(plan.runs or 1))
    best = np.lexsort((first_instance.objective, first_instance.violation))[0]
    model = (lambda point, values: None) if problem.random else runner.model
    warn_of_scales(runner.task.problem, take(first_instance, best), model, problem.name)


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
