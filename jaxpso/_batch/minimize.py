"""The front door."""

import dataclasses
import math
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpso._batch import cluster, hardware
from jaxpso._batch.book import Book
from jaxpso._batch.checkpoint import Checkpoint
from jaxpso._batch.driven import Driven
from jaxpso._batch.meeting import meet, refuse_tracers
from jaxpso._batch.program import Compiled
from jaxpso._batch.progress import Progress, progress_bar
from jaxpso._batch.schedule import work_through
from jaxpso._core import archive, checks, files
from jaxpso._core.box import precision
from jaxpso._core.part import description
from jaxpso._core.problem import Problem
from jaxpso._core.result import Result, Status
from jaxpso._run import outside
from jaxpso._run.ledger import Ledger
from jaxpso._run.solve import anonymous
from jaxpso._run.task import Algorithm, Task, make_task, read_key, read_level


def minimize(
    problem: Problem,
    algorithm: Algorithm | None = None,
    *,
    seed: Any = 0,
    runs: int | None = None,
    max_evals: int | None = None,
    target: float | None = None,
    x0: Any = None,
    history: bool = False,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    milestone: float | None = None,
    time_limit: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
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
        max_evals: the budget of each run; by default, the algorithm's own.
        target: a run stops once it holds a feasible point with `fun <= target`.
        x0: a point within bounds to start from, or several along a leading axis.
        history: keep samples of each run's progress.
        progress: show a bar. By default, only on a terminal or in a notebook.
        checkpoint: a file to save to as the work goes. The same call resumes from it.
        milestone: like `target`, but a run only notes its `milestone_evals`, and goes on.
        time_limit: seconds after which to stop, compilation included.
        callback: called with a `Progress` several times a second. If it returns true, all stops.
    """
    started = time.monotonic()
    task = make_task(problem, algorithm, max_evals, target, x0, history)
    task, key = task.replace(milestone=read_level("milestone", milestone)), read_key("seed", seed)
    count = 1 if runs is None else checks.count("runs", runs)
    seconds = (
        math.inf if time_limit in (None, math.inf) else checks.number("time_limit", time_limit, 0)
    )
    checks.instance("progress", progress, bool | None, "True, False or None")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, got {callback!r}")
    refuse_tracers((problem, task, key))
    path = None
    if checkpoint is not None:
        path = cluster.on_first(lambda: files.check_writable("checkpoint", checkpoint))
    settings = _settings(problem, task, key, runs)
    label = f"{problem.name or 'minimize'}, {count:,} run{'s' * (count > 1)}"

    problem = anonymous(problem)
    meeting = meet(problem, task, key)
    task = task.knowing(meeting.constraints)
    like = outside.begin.eval_shape(task, key)
    _check_memory(count, like.ledger)
    store = (
        Checkpoint(path, problem, task, settings, meeting.witness(), meeting.evaluate)
        if path
        else None
    )
    book = store.resume(like) if store else None
    stop = Status.RUNNING
    if book is None or not book.finished.all():
        with progress_bar(progress if cluster.is_first() else False, label) as show:
            engine: Compiled | Driven
            if problem._calling is None:
                engine, lanes = _compile(problem, task, key, count, book.lanes if book else None)
            else:
                engine, lanes = Driven(problem, task, key, meeting.head), 1
            book = book or Book.open(like.ledger, count, lanes)
            if store:
                store.save(book)

            def watch() -> bool:
                report = Progress(time.monotonic() - started, book, task)
                show(report)
                return callback is not None and bool(callback(report))

            stop = work_through(engine, book, watch, started + seconds, store)
    result = book.result(task, stop)
    result = jax.tree.map(lambda a: archive.place(a[0] if runs is None else a), result)
    return dataclasses.replace(result, settings=settings)


def _settings(problem: Problem, task: Task, key: jax.Array, runs: int | None) -> dict[str, Any]:
    words = np.asarray(jax.random.key_data(key)).tolist()
    on = hardware.devices()
    return {
        "problem": problem.name,
        "algorithm": description(task.algorithm),
        "refines": task.refines,
        # A key made from a whole number holds it in its two words.
        "seed": words[0] << 32 | words[1] if len(words) == 2 else words,
        "runs": runs and int(runs),
        "max_evals": task.max_evals,
        "target": float(task.target) if math.isfinite(task.target) else None,
        "milestone": float(task.milestone) if math.isfinite(task.milestone) else None,
        "history": task.history,
        "precision": str(precision()),
        "versions": archive.versions(),
        "device": on[0].device_kind,
        "devices": len(on) * jax.process_count(),
    }


def _check_memory(runs: int, like: Ledger) -> None:
    # The ledgers, the result made from them, and its copy on the device.
    needed = 3 * runs * sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(like))
    if needed > hardware.host_memory() or runs >= 2**32:
        raise ValueError(
            f"runs={runs} is beyond memory: the results would take {needed / 1e9:,.0f} GB, and this"
            f" machine has {hardware.host_memory() / 1e9:,.0f} GB"
        )


def _compile(
    problem: Problem, task: Task, key: jax.Array, runs: int, saved_lanes: int | None
) -> tuple[Compiled, int]:
    """The compiled program, and how many runs are in each of its chunks."""
    if saved_lanes:
        return Compiled(problem, task, key, saved_lanes), saved_lanes
    lanes = min(
        cluster.exchange(hardware.lanes(task, runs, hardware.devices(), jax.process_count()))
    )
    while True:
        # Only the compiled program knows how much memory the user's functions take.
        engine = Compiled(problem, task, key, lanes)
        crowding = max(cluster.exchange(engine.crowding))
        if crowding <= 1 or lanes == 1:
            return engine, lanes
        lanes = 2 ** max(0, int(math.log2(lanes / crowding)))
