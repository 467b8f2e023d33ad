"""Fresh calls at a black box's best point, and what a run reports if they disagree with it.

The best of many noisy calls is the luckiest, so its values are no estimate of anything.
"""

import time

import jax
import numpy as np

from jaxpso._black_box import agreement
from jaxpso._black_box.callers import CallRequest
from jaxpso._black_box.calls import Calls, Repeat
from jaxpso._black_box.entries import Entries, join_entries
from jaxpso._engine.batch import put, take
from jaxpso._engine.keepers import apply_gauge
from jaxpso._engine.record import Record
from jaxpso._engine.status import Status
from jaxpso._engine.task import Task
from jaxpso._jax import cluster
from jaxpso._problem.tolerances import Tolerances
from jaxpso._problem.values import Values


def judge_with_confidence(tolerances: Tolerances, means: Values, widths: Values) -> float:
    """Return the violation, as for random functions: see `confidence.violation`."""
    inequality = means.inequality + widths.inequality - tolerances.inequality
    equality = abs(means.equality) - widths.equality - tolerances.equality
    return float(np.maximum(inequality, 0).sum() + np.maximum(equality, 0).sum())


# A noisy run that has stopped short of its budget makes up to this many fresh calls.
_MOST_CALLS = 30


def repeat_best_points(task: Task, calls: Calls, records: Record, deadline: float) -> bool:
    """Make the calls that ended runs still owe, and count them. Returns whether there were any."""
    is_due = (records.status != Status.RUNNING) & (records.violation < np.inf)
    is_due &= records.evals < task.limits.max_evals
    for run, repeat in calls.repeats.items():
        is_due[run] &= repeat.evals != records.evals[run]
    due = np.flatnonzero(is_due).tolist()
    own = [run for run in due if run % jax.process_count() == jax.process_index()]

    first = _call(calls, records, dict.fromkeys(own, 1), 0, deadline)
    noisy = {run for run in first if _disagrees(calls, records, run, first[run].values[0])}
    room = {
        run: min(task.limits.max_evals - int(records.evals[run]), _MOST_CALLS) - 1 for run in noisy
    }
    further = _call(calls, records, {run: n for run, n in room.items() if n}, 1, deadline)

    repeats = {}
    for run, entries in first.items():
        every = join_entries([entries, *filter(None, [further.get(run)])], entries.values.shape[1])
        evals = int(records.evals[run]) + len(every.values)
        repeats[run] = Repeat(evals, every.values, run in noisy)
        if run in noisy and entries.aux:
            calls.aux[run] = entries.aux
    for share in cluster.exchange(repeats):
        calls.repeats |= share
        for run, repeat in share.items():
            if records.history:
                is_last = records.history.evals[run] == records.evals[run]
                records.history.evals[run, is_last] = repeat.evals
            records.evals[run] = repeat.evals
    return bool(due)


def _call(
    calls: Calls, records: Record, counts: dict[int, int], made: int, deadline: float
) -> dict[int, Entries]:
    """Give so many calls at the best point of each of some runs, which have `made` some already."""
    simulator, requests = calls.simulator, {}
    for run, count in counts.items():
        points = np.repeat(records.point[run, :, None], count, axis=1)
        request = CallRequest(
            calls.find_functions(run), points, run, int(records.evals[run]) + made
        )
        requests[run] = simulator.submit(request)
    for request in requests.values():
        if request.left and time.monotonic() < deadline:
            simulator.wait([request], deadline)
    return {
        run: join_entries([simulator.collect_answers(request)], simulator.layouts.width)
        for run, request in requests.items()
        if not request.left
    }


def _read_values(records: Record, run: int) -> np.ndarray:
    return np.hstack(take(records.values, run))


def _disagrees(calls: Calls, records: Record, run: int, fresh: np.ndarray) -> bool:
    """Whether a fresh call differs by more than rounding. One that has failed shows nothing."""
    saved = _read_values(records, run)
    # The terms of an active constraint cancel, so its size is taken from another point.
    sizes = np.fmax(abs(saved), np.nan_to_num(abs(calls.sample.values[:, 0]), posinf=0))
    allowed = agreement.choose_tolerance(saved.dtype) * sizes
    return bool(np.isfinite(fresh).all() and (abs(fresh - saved) > allowed).any())


def insert_fresh_values(task: Task, calls: Calls, records: Record) -> Record:
    """Give a copy of the records, in which noisy runs have their fresh calls' means and errors."""
    repeats = calls.repeats.items()
    noisy = {run: r for run, r in repeats if r.is_noisy and r.evals == records.evals[run]}
    if not noisy:
        return records
    records = jax.tree.map(np.copy, records)
    records = records._replace(errors=jax.tree.map(np.zeros_like, records.values))
    for run, repeat in noisy.items():
        estimate = repeat.estimate(_read_values(records, run))
        means, errors, widths = map(task.problem.constraints.split, estimate)
        tolerances = apply_gauge(task.problem, take(records.gauge, run)).tolerances
        violation = judge_with_confidence(tolerances, means, widths)
        put((records.values, records.errors, records.violation), run, (means, errors, violation))
        if records.history:
            is_last = records.history.evals[run] == repeat.evals
            records.history.fun[run, is_last] = means.objective
            records.history.violation[run, is_last] = violation
    return records
