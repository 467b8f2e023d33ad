"""A batch's log: the table of all its evaluations."""

from typing import Any

import jax
import numpy as np

from jaxpso._black_box import auxiliary
from jaxpso._black_box.entries import Entries, judge_entries
from jaxpso._black_box.journal import Journal
from jaxpso._core import machine
from jaxpso._core.feasibility import restore_infinity
from jaxpso._core.layout import Layout, precision
from jaxpso._core.warn import warn
from jaxpso._engine.batch import Extent
from jaxpso._engine.record import Record
from jaxpso._engine.status import Status
from jaxpso._problem import objectives
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.traced import Traced
from jaxpso._results import columns
from jaxpso._results.aux_values import compute_traced_aux, gather_entries
from jaxpso._results.chosen import Chosen
from jaxpso._results.log import INCOMPLETE, EvaluationLog

# A log is held as it was gathered, joined, sorted, and cut into columns.
_COPIES_OF_A_LOG = 4
# Each row also has its run, its number, its violation, its seconds, and two flags.
_OTHER_COLUMNS = 6
_BYTES_OF_A_CALL_IN_PYTHON = 1200
_BYTES_PER_NUMBER = 8


def check_room_for_a_log(problem: FlatProblem, functions: Any, rows: int) -> None:
    """Refuse a log of this many rows if it would not fit in memory."""
    width = problem.box.size + problem.constraints.width + _OTHER_COLUMNS
    if isinstance(functions, Traced):
        point = np.zeros(problem.box.size, precision())
        width += Layout.of(jax.eval_shape(Traced.compute_aux, functions, point)).size
    row = _COPIES_OF_A_LOG * _BYTES_PER_NUMBER * width
    if not (isinstance(functions, Traced) or functions.calling.vectorized):
        row += _BYTES_OF_A_CALL_IN_PYTHON
    if rows * row > machine.measure_host_memory():
        raise ValueError(
            f"log=True is beyond memory: {rows:,} evaluations would take"
            f" {rows * row / 1e9:,.1f} GB, and the limit is"
            f" {machine.measure_host_memory() / 1e9:,.1f} GB."
            " Lower max_evals or runs, or keep a history instead"
        )


def make_log(
    problem: FlatProblem, functions: Any, extent: Extent, journal: Journal, records: Record
) -> EvaluationLog:
    """Return the log of a batch that has ended with these records."""
    is_traced, layouts = isinstance(functions, Traced), problem.constraints
    entries = gather_entries(problem, journal)
    entries = entries.rows(np.lexsort((entries.numbers, entries.runs)))
    entries = entries.rows(_is_counted(entries, records, keeps_unfinished=not is_traced))
    if is_traced:
        aux = compute_traced_aux(
            functions, extent, entries.runs, entries.points.astype(precision())
        )
        entries = entries._replace(aux=auxiliary.flatten(aux, len(entries.runs)))
    counts = np.bincount(entries.runs, minlength=extent.size)
    has_first_row = np.isin(np.arange(extent.size), entries.runs[entries.numbers == 1])
    # A Jacobian counts as several evaluations, and has no rows.
    lacks_rows = (records.evals > 0) & ~has_first_row if is_traced else counts < records.evals
    is_whole = not (lacks_rows.any() or journal.is_damaged)
    if not is_whole:
        warn(f"log {INCOMPLETE}: they were made without a log, or their journal is damaged")
    values, seeds = layouts.split(entries.values.T), extent.runs or 1
    violation = judge_entries(problem, records, entries)
    fun, has_failed = entries.values.T[: layouts.objectives], violation == np.inf
    violation = restore_infinity(violation)
    labels = ["fun"]
    if layouts.objective:
        labels = objectives.make_labels(objectives.find_names(layouts.objective), len(fun))
    before = [("instance", entries.runs // seeds)] if extent.instances else []
    before += [("run", entries.runs % seeds), ("evals", entries.numbers)]
    constraints = layouts.unflatten(values.inequality.T, values.equality.T)
    after = [*zip(labels, fun, strict=True), *columns.of_constraints(*constraints)]
    after += [("violation", violation), ("feasible", violation == 0), *columns.of_aux(entries.aux)]
    after += [] if is_traced else [("seconds", entries.seconds), ("failed", has_failed)]
    box = problem.box
    x = box.x_of(entries.points)
    chosen = Chosen.of(box.variables, box.layout.unflatten(entries.points))
    named = columns.name_columns(before, chosen.insert_names(x) if chosen else x, after)
    return EvaluationLog.of(named, counts.reshape(extent.shape), is_whole)


def _is_counted(entries: Entries, records: Record, keeps_unfinished: bool) -> np.ndarray:
    """Return which sorted rows the records count.

    Those after a checkpoint may have been made twice.

    With `keeps_unfinished`, a run that is under way has all its calls: workers finish in any order.
    """
    is_last = np.ones(len(entries.runs), bool)
    is_last[:-1] = (np.diff(entries.runs) != 0) | (np.diff(entries.numbers) != 0)
    is_under_way = records.status[entries.runs] == Status.RUNNING
    is_reached = entries.numbers <= records.evals[entries.runs]
    return is_last & (is_reached | (keeps_unfinished & is_under_way))
