"""`minimize`, for one run or many."""

import math
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpso._core import checks, files, machine
from jaxpso._files.lock import hold_lock
from jaxpso._files.migrations import apply_saved_defaults
from jaxpso._jax import cluster, compat, dtypes
from jaxpso._jobs.job import BatchOptions, Job
from jaxpso._jobs.progress import Progress
from jaxpso._jobs.setup import RunOptions, read_key
from jaxpso._problem.mistakes import explain_misplaced_arguments
from jaxpso._problem.problem import Problem
from jaxpso._results.result import Result
from jaxpso._solvers.catalogue import AnyAlgorithm


@explain_misplaced_arguments
@machine.on_host()
@compat.leave_mesh()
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
    dtype: Any = None,
) -> Result:
    """Solve a problem, once or many times, on every core and device. Call it from plain Python.

    `time_limit` and `callback` each end it with the best found so far. An exception, or Ctrl-C,
    reaches the caller with that as its attribute `result`.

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
        max_evals: the budget of each run; by default, the algorithm's own. Without this, `patience`
            or `target`, the default solver stops a run of dear functions once it is confirmed.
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
        dtype: the precision, `"float32"` or `"float64"`. By default it is float64, whatever JAX's
            own setting, or that of the `checkpoint`.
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
    if path is not None and files.is_csv(path) and not path.exists():
        raise ValueError("checkpoint cannot be CSV: end its name in .npz, and use log for a table")
    options = RunOptions(max_evals, patience, target, milestone, x0, history)
    batch = BatchOptions(key, runs, instances, bool(log))
    with hold_lock(path):
        if path is not None:
            problem, dtype = apply_saved_defaults(path, problem, dtype)
        dtype, job = dtypes.try_precisions(dtype, lambda: Job(problem, algorithm, options, batch))
        with dtypes.use_precision(dtype):
            return job.run(path, started, started + seconds, progress, callback)
