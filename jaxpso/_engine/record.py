"""A run's record: its best point, its evaluations, and its history."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import batch_max, select
from jaxpso._core.layout import array_module, label
from jaxpso._engine.archive import Archive
from jaxpso._engine.gauge import Gauge
from jaxpso._engine.requests import SearchState
from jaxpso._engine.search import Estimate, Reported
from jaxpso._engine.status import has_run_away, shown_status
from jaxpso._engine.task import Task
from jaxpso._problem.tolerances import is_number
from jaxpso._problem.values import Evaluation, Values
from jaxpso._results.chosen import Chosen
from jaxpso._results.result import History, Result
from jaxpso._results.runs import Status
from jaxpso.constraints._handler import lexicographic

# A history's samples lie at the cubes of even steps through the budget.
_SAMPLES, _SPACING_POWER = 128, 3
# Near an objective of zero, any gain would pass a relative test. So a gain must also exceed this
# many rounding errors of the first feasible objective, whose size is capped at one.
_ROUNDINGS_IN_A_GAIN = 50
# A point is near another if each variable is within this share of its value there.
_NEAR = 0.01
# The standard errors in a one-sided 95% confidence bound.
_ERRORS_FOR_CONFIDENCE = 1.645


class Gain(NamedTuple):
    """The last significant improvement, for `patience`: when it was, and what it reached."""

    evals: Any
    violation: Any
    objective: Any


class Record(NamedTuple):
    """A run's best point, counts and history: all that its `Result` is made from.

    Attributes:
        point, values: the best point evaluated, and the values there.
        violation: as `ranked_violation` gives it. An infinite one becomes the largest float, so
            that only a point with no usable values is at infinity.
        history, gain: kept only if the task has a use for them.
        errors: for random functions, the standard errors of the `values`, which are then means.
        front: for several objectives. The best point is then the best in the first of them.
        gauge: the equalities' tolerances, if the problem `measures_equalities`.
    """

    point: Any
    values: Values
    violation: Any
    evals: Any
    status: Any
    first_feasible_evals: Any
    first_feasible_fun: Any
    milestone_evals: Any
    history: History | None
    gain: Gain | None
    errors: Values | None = None
    front: Archive | None = None
    gauge: Gauge | None = None

    @property
    def objective(self) -> Any:
        """The best point's objective; of several, the first."""
        return self.values.objective[..., 0] if self.front else self.values.objective


def sample_evals(max_evals: int) -> np.ndarray:
    """The evaluations at which a history takes its samples."""
    return np.ceil(max_evals * np.linspace(0, 1, _SAMPLES + 1)[1:] ** _SPACING_POWER).astype(int)


def empty_record(task: Task, reported: Reported) -> Record:
    """The record of a run that has evaluated nothing. `reported` gives a history's shapes."""

    def unknown(*shape: int) -> jax.Array:
        return jnp.full(shape, jnp.nan, float)

    history, size, layouts = None, task.search.front_size, task.problem.constraints
    if task.history:
        figures = jax.tree.map(lambda a: unknown(_SAMPLES, *a.shape), _by_name(reported))
        fun = unknown(_SAMPLES, size, layouts.objectives) if size else unknown(_SAMPLES)
        history = History(jnp.zeros(_SAMPLES, int), fun, unknown(_SAMPLES), *figures)
    has_patience = task.patience is not None
    return Record(
        point=unknown(task.problem.box.size),
        values=layouts.split(unknown(layouts.width)),
        violation=jnp.full((), jnp.inf, float),
        evals=jnp.zeros((), int),
        status=jnp.asarray(Status.RUNNING.value, jnp.int32),
        first_feasible_evals=jnp.zeros((), int),
        first_feasible_fun=unknown(),
        milestone_evals=jnp.zeros((), int),
        history=history,
        gain=Gain(jnp.zeros((), int), *jnp.full(2, jnp.inf, float)) if has_patience else None,
        errors=layouts.split(unknown(layouts.width)) if task.search.is_random else None,
        front=Archive.empty(task.problem, size) if size else None,
        gauge=Gauge.unmeasured(task.problem.counts[1])
        if task.problem.measures_equalities
        else None,
    )


def ranked_violation(task: Task, values: Values) -> jax.Array:
    """The points' violations as a record holds them: infinite only for unusable values."""
    violation = task.problem.tolerances.violation(values)
    is_usable = jnp.isfinite(values.objective) & ~jnp.isnan(violation)
    return jnp.where(is_usable, jnp.minimum(violation, jnp.finfo(violation.dtype).max), jnp.inf)


def gauged(task: Task, gauge: Gauge | None) -> Task:
    """The task with the tolerances of a run's gauge, if it has one."""
    if gauge is None:
        return task
    problem = task.problem.with_equality_tol(gauge.tolerance)
    return task.replace(problem=problem.replace(least_equality_tol=gauge.least_tolerance))


def with_gauge(task: Task, record: Record, gauge: Gauge) -> Record:
    """The record with another gauge, by which its best point is judged again."""
    if record.errors:  # The next estimate of random functions will be.
        return record._replace(gauge=gauge)
    violation = ranked_violation(
        gauged(task, gauge), record.values._replace(objective=record.objective)
    )
    violation = jnp.where(record.violation < jnp.inf, violation, jnp.inf)
    judged = record._replace(gauge=gauge, violation=violation)
    never_feasible = judged._replace(
        first_feasible_evals=jnp.zeros_like(record.evals),
        first_feasible_fun=jnp.full_like(violation, jnp.nan),
        milestone_evals=jnp.zeros_like(record.evals),
        gain=record.gain
        and record.gain._replace(violation=violation, objective=violation + jnp.inf),
    )
    is_first_feasible = (violation == 0) & (record.violation > 0)
    judged = with_events(judged, is_first_feasible, record.evals, record.objective, False)
    return select((violation > 0) & (record.violation == 0), never_feasible, judged)


def measure_equalities(task: Task, record: Record, values: Values) -> Record:
    """The record once its gauge, if it has one, has seen these values."""
    if (gauge := record.gauge) is None:
        return record

    def measured() -> Record:
        is_strict = task.search.ends_on_equalities
        return with_gauge(task, record, gauge.measure(values.equality, record.evals, is_strict))

    return jax.lax.cond(batch_max(gauge.is_measuring(record.evals)), measured, lambda: record)


def enter(
    task: Task, record: Record, points: jax.Array, values: Values, count: Any, local: Any = None
) -> Record:
    """Enter `count` evaluations, and keep the best point by the feasibility rule.

    The points are columns. Any beyond the `count` have NaN for their values. They may come with
    `local` tolerances for the equalities.
    """
    record = measure_equalities(task, record, values)
    gauge, ranked = record.gauge, values
    if gauge and local is not None:
        record = with_gauge(task, record, gauge.doubted(local))
    gauge = record.gauge.offered(local) if record.gauge else None
    task = gauged(task, gauge)
    if record.front:
        is_finite = jnp.isfinite(values.objective).all(axis=0)
        ranked = values._replace(objective=jnp.where(is_finite, values.objective[0], jnp.nan))
    least, objective, best, first = _best_and_first_feasible(task, ranked)
    best_point, best_values = jax.tree.map(lambda rows: _column(rows, best), (points, values))

    new, old = (least, objective), (record.violation, record.objective)
    is_better = (record.evals == 0) | lexicographic(new, old)
    if points.shape[1] == 1:
        # Of two equal points, prefer the one on more bounds: a descent's last step onto a bound
        # may gain less than the objective's rounding.
        is_equal = (new[0] == old[0]) & (new[1] == old[1])
        is_better |= is_equal & (_bounds_met(task, best_point) > _bounds_met(task, record.point))
    improved = record._replace(point=best_point, values=best_values, violation=least, gauge=gauge)
    if gauge and record.gauge and local is None:
        # Tolerances that were found at the last best point, with its noise, hold beside it too.
        is_near = (abs(best_point - record.point) <= _NEAR * abs(record.point)).all()
        is_local = record.gauge.is_local & is_near & (least == 0)
        improved = improved._replace(gauge=gauge._replace(is_local=is_local))
    if gauge and record.gauge and local is not None:
        # A trial that is not feasible may be far from the equality, so its tolerances show little.
        unproven = record.gauge._replace(is_local=jnp.asarray(False)).doubted(local)
        improved = select(least == 0, improved, with_gauge(task, improved, unproven))

    is_first_feasible = (least == 0) & (record.violation > 0)
    first_evals, first_fun = record.evals + first + 1, _column(ranked.objective, first)
    evals = record.evals + count
    is_past_milestone = (least == 0) & (objective <= task.milestone)
    passes_milestone = is_past_milestone & (record.milestone_evals == 0)
    record = select(is_better, improved, record)._replace(evals=evals)
    record = with_events(record, is_first_feasible, first_evals, first_fun, passes_milestone)
    return record._replace(gain=record.gain and _last_gain(record, record.gain))


def with_events(
    record: Record, is_first_feasible: Any, first_evals: Any, first_fun: Any, passes_milestone: Any
) -> Record:
    """The record with its first feasible point and its milestone, where those have just come."""
    return record._replace(
        first_feasible_evals=jnp.where(is_first_feasible, first_evals, record.first_feasible_evals),
        first_feasible_fun=jnp.where(is_first_feasible, first_fun, record.first_feasible_fun),
        milestone_evals=jnp.where(passes_milestone, record.evals, record.milestone_evals),
    )


def with_estimate(task: Task, record: Record, estimate: Estimate) -> Record:
    """The record of random functions, which holds the latest estimate, and not the best."""

    def as_values(rows: jax.Array) -> Values:
        return Values.of_rows(rows, task.problem.counts[0])

    new = record._replace(
        point=estimate.point,
        values=as_values(estimate.means),
        errors=as_values(estimate.errors),
        violation=estimate.violation,
    )
    is_first_feasible = (new.violation == 0) & (record.first_feasible_evals == 0)
    passes_milestone = has_reached(new, task.milestone) & (record.milestone_evals == 0)
    new = with_events(new, is_first_feasible, record.evals, estimate.means[0], passes_milestone)
    return select(estimate.is_new, new, record)


def with_front(task: Task, record: Record, state: SearchState) -> Record:
    """The record with its search's front, if it is for several objectives."""
    if record.front is None:
        return record
    front = task.search.front(state)
    # The search may have been told a precondition's values too.
    values = front.values._replace(inequality=front.values.inequality[: task.problem.counts[0]])
    return record._replace(front=front._replace(values=values))


def has_reached(record: Record, level: Any) -> jax.Array:
    """Whether it is feasible and at or below a level; for random functions, with 95% confidence."""
    margin = _ERRORS_FOR_CONFIDENCE * record.errors.objective if record.errors else 0
    return (record.violation == 0) & (record.objective + margin <= level)


def is_best(record: Record, points: Any, objective: Any) -> Any:
    """Which of some evaluations, whose points are columns, a record holds as its best."""
    xp, best = array_module((record, points, objective)), record.values.objective
    has_its_value = (objective == best) | (xp.isnan(objective) & xp.isnan(best))
    return has_its_value & (points == record.point[:, None]).all(axis=0)


def _best_and_first_feasible(task: Task, values: Values) -> tuple[jax.Array, ...]:
    """The best point's violation, objective and index, and the first feasible point's index.

    They come from one reduction, which is one kernel on an accelerator.
    """
    violation, size = ranked_violation(task, values), len(values.objective)
    objective = jnp.where(violation < jnp.inf, values.objective, jnp.inf)
    if size == 1:
        return violation[0], objective[0], jnp.int32(0), jnp.int32(0)

    def better(a: Any, b: Any) -> tuple[jax.Array, ...]:
        is_a_tie = (a[0] == b[0]) & (a[1] == b[1])
        wins = lexicographic(a, b) | (is_a_tie & (a[2] < b[2]))
        return *select(wins, a[:3], b[:3]), jnp.minimum(a[3], b[3])

    index = jnp.arange(size, dtype=jnp.int32)
    columns = violation, objective, index, jnp.where(violation == 0, index, size)
    worst = (np.array(np.inf, violation.dtype),) * 2 + (np.int32(size),) * 2
    return jax.lax.reduce(columns, worst, better, (0,))


def _column(rows: jax.Array, index: jax.Array) -> jax.Array:
    if not rows.size:  # Under a mesh, JAX could not tell how to shard the gather.
        return rows[..., 0]
    return jax.lax.dynamic_index_in_dim(rows, index, rows.ndim - 1, keepdims=False)


def _bounds_met(task: Task, point: jax.Array) -> jax.Array:
    box = task.problem.box
    return ((point == box.lower) | (point == box.upper)).sum()


def _last_gain(record: Record, last: Gain) -> Gain:
    """The present state if it improves significantly on the `last` gain, and otherwise that."""
    now = Gain(record.evals, record.violation, record.values.objective)
    least_gain = Accuracy.real_gain_in_objective * abs(now.objective)
    size = jnp.minimum(abs(record.first_feasible_fun), 1)
    least_gain += _ROUNDINGS_IN_A_GAIN * Accuracy.epsilon * size
    gains_in_violation = now.violation < (1 - Accuracy.real_gain_in_violation) * last.violation
    gains_in_objective = (now.violation == 0) & (now.objective + least_gain < last.objective)
    return select(gains_in_violation | gains_in_objective, now, last)


def _by_name(reported: Reported) -> tuple[dict[str, jax.Array], dict[str, jax.Array]]:
    """The handler's state and the report, each as a flat dict."""
    leaves = jax.tree.leaves_with_path(reported.handler)
    return {label(path) or "state": leaf for path, leaf in leaves}, reported.report or {}


def shown_violation(violation: Any) -> Any:
    """A violation as a user sees it: infinite again, if `ranked_violation` capped it."""
    xp = array_module(violation)
    return xp.where(violation < xp.finfo(violation.dtype).max, violation, xp.inf)


def sample(task: Task, record: Record, evals_before: jax.Array, reported: Reported) -> Record:
    """Bring the history up to date.

    Every sample that was still due takes the present values. So each ends up holding the first
    state at or past its mark, and those after the run's end hold its result.
    """
    if record.history is None:
        return record
    due = task.sample_evals > evals_before
    fun = record.values.objective
    if record.front:
        fun = jnp.where(record.front.kept, record.front.values.objective, jnp.nan).T
    now = History(record.evals, fun, shown_violation(record.violation), *_by_name(reported))

    def fill(present: jax.Array, samples: jax.Array) -> jax.Array:
        return jnp.where(due.reshape(-1, *[1] * present.ndim), present, samples)

    history = jax.tree.map(fill, now, record.history)
    return record._replace(history=history)


def result_of(task: Task, record: Record) -> Result:
    """The record of one run, or of many along leading axes, in the user's own structures."""
    tolerances, constraints = task.problem.tolerances, task.problem.constraints
    xp = array_module((record, tolerances))
    if xp is np:
        record = jax.device_get(record)
    fun = record.values.objective

    def for_each_run(kind: str) -> Any:
        if kind == "equality" and record.gauge:
            return constraints.equality.unflatten(record.gauge.tolerance)
        given = getattr(tolerances, kind)
        by_row = not is_number(given)
        spread = jax.tree.map(lambda a: xp.full(fun.shape + np.shape(a), a, fun.dtype), given)
        return getattr(constraints, kind).unflatten(spread) if by_row else spread

    box, errors = task.problem.box, record.errors
    is_unbounded = has_run_away(box, record.point, fun)
    standard_error = errors and Evaluation(
        errors.objective, *constraints.unflatten(errors.inequality, errors.equality)
    )
    inequality, equality = constraints.unflatten(*record.values[1:])
    return Result(
        x=box.x_of(record.point),
        fun=fun,
        inequality=inequality,
        equality=equality,
        violation=shown_violation(record.violation),
        feasible=record.violation == 0,
        evals=record.evals,
        status=shown_status(record.status, record.evals, record.violation, is_unbounded),
        first_feasible_evals=record.first_feasible_evals,
        first_feasible_fun=record.first_feasible_fun,
        milestone_evals=record.milestone_evals,
        inequality_tol=for_each_run("inequality"),
        equality_tol=for_each_run("equality"),
        history=record.history,
        standard_error=standard_error,
        _chosen=Chosen.of(box.variables, box.layout.unflatten(record.point)),
    )
