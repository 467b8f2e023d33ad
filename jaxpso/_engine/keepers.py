"""What a run keeps of its evaluations: the best point, a front, or an estimate of means."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import zero_from_primal
from jax.typing import ArrayLike

from jaxpso._core.batching import max_over_batch, select
from jaxpso._core.feasibility import Quality, beats
from jaxpso._core.part import Part, static
from jaxpso._engine.archive import Archive
from jaxpso._engine.gauge import Gauge
from jaxpso._engine.record import Record
from jaxpso._engine.search import View
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values

# A point is near another if each variable is within this share of its value there.
_NEAR = 0.01


class Keeper(Part):
    """Keeps the best point by the feasibility rule. Its subclasses keep other things.

    Attributes:
        milestone: an objective value. The record notes when the run first reaches it.
        is_strict: whether the search can meet narrow tolerances on its equalities.
    """

    milestone: ArrayLike = -math.inf
    is_strict: bool = static(False)

    def prepare(self, problem: FlatProblem, record: Record) -> Record:
        """Give an empty record any fields that only this kind of run has."""
        return record

    def enter(
        self,
        problem: FlatProblem,
        record: Record,
        points: jax.Array,
        values: Values,
        count: ArrayLike,
        local_tol: jax.Array | None = None,
    ) -> Record:
        """Enter `count` evaluations in the record, before the search is told of them.

        The points are columns, and any beyond the `count` have NaN for their values. They may come
        with tolerances for the equalities that a local solver has found there.
        """
        record = self._measure_equalities(problem, record, values)
        if record.gauge and local_tol is not None:
            record = change_gauge(problem, record, record.gauge.narrow(local_tol))
        gauge = record.gauge.adopt(local_tol) if record.gauge else None
        violation = apply_gauge(problem, gauge).tolerances.judge(values)
        objective = values.objective[0] if record.front else values.objective
        quality, best, first = _find_best_and_first_feasible(violation, objective)

        point, best_values = jax.tree.map(lambda rows: _take_column(rows, best), (points, values))
        found = record._replace(
            point=point, values=best_values, violation=quality.violation, gauge=gauge
        )
        found = _settle_gauge(problem, record, found, local_tol)
        is_better = _replaces_best(
            problem.box, record, point, quality, is_single=points.shape[1] == 1
        )

        is_feasible = quality.violation == 0
        entered = select(is_better, found, record)._replace(evals=record.evals + count)
        entered = _note_first_feasible(
            entered,
            is_feasible & (record.violation > 0),
            record.evals + first + 1,
            _take_column(objective, first),
        )
        entered = _note_milestone(entered, is_feasible & (quality.objective <= self.milestone))
        if entered.gain is None:
            return entered
        gain = entered.gain.update(entered.evals, entered.best.quality, entered.first_feasible_fun)
        return entered._replace(gain=gain)

    def follow(self, problem: FlatProblem, record: Record, view: View) -> Record:
        """Copy into the record whatever the search itself keeps for it, after each request."""
        return record

    def enter_unfinished(
        self,
        problem: FlatProblem,
        record: Record,
        points: jax.Array,
        values: Values,
        count: ArrayLike,
    ) -> Record:
        """Enter the evaluations of a request that was cut short, which the search never sees."""
        return self.enter(problem, record, points, values, count)

    def _measure_equalities(self, problem: FlatProblem, record: Record, values: Values) -> Record:
        """Let the record's gauge, if it has one, see these values."""
        if (gauge := record.gauge) is None:
            return record

        def measure() -> Record:
            return change_gauge(
                problem, record, gauge.measure(values.equality, record.evals, self.is_strict)
            )

        return jax.lax.cond(
            max_over_batch(gauge.is_measuring(record.evals)), measure, lambda: record
        )


class FrontKeeper(Keeper):
    """Keeps the search's front of `size` points, and the best point in the first objective."""

    size: int = static(0)

    def prepare(self, problem: FlatProblem, record: Record) -> Record:
        return record._replace(front=Archive.empty(problem, self.size))

    def enter(
        self,
        problem: FlatProblem,
        record: Record,
        points: jax.Array,
        values: Values,
        count: ArrayLike,
        local_tol: jax.Array | None = None,
    ) -> Record:
        # All of a front's points are judged alike, so one point's tolerances will not do for it.
        return super().enter(problem, record, points, values, count)

    def follow(self, problem: FlatProblem, record: Record, view: View) -> Record:
        assert view.front is not None
        # The search may have been told a precondition's values too, as further inequalities.
        values = view.front.values
        values = values._replace(inequality=values.inequality[: problem.counts[0]])
        return record._replace(front=view.front._replace(values=values))

    def enter_unfinished(
        self,
        problem: FlatProblem,
        record: Record,
        points: jax.Array,
        values: Values,
        count: ArrayLike,
    ) -> Record:
        record = self.enter(problem, record, points, values, count)
        assert record.front is not None
        new = Archive.of(apply_gauge(problem, record.gauge), points, values)
        return record._replace(front=record.front.merge(new))


class EstimateKeeper(Keeper):
    """Keeps the latest estimate of random functions, since their best sample is only lucky."""

    def prepare(self, problem: FlatProblem, record: Record) -> Record:
        return record._replace(errors=record.values)

    def enter(
        self,
        problem: FlatProblem,
        record: Record,
        points: jax.Array,
        values: Values,
        count: ArrayLike,
        local_tol: jax.Array | None = None,
    ) -> Record:
        record = self._measure_equalities(problem, record, values)
        return record._replace(evals=record.evals + count)

    def follow(self, problem: FlatProblem, record: Record, view: View) -> Record:
        estimate, layouts = view.estimate, problem.constraints
        assert estimate is not None
        new = record._replace(
            point=estimate.point,
            values=layouts.split(estimate.means),
            errors=layouts.split(estimate.errors),
            violation=estimate.violation,
        )
        is_first_feasible = (new.violation == 0) & (record.first_feasible_evals == 0)
        new = _note_first_feasible(new, is_first_feasible, record.evals, new.objective)
        return select(
            estimate.is_new, _note_milestone(new, new.has_reached(self.milestone)), record
        )


def apply_gauge(problem: FlatProblem, gauge: Gauge | None) -> FlatProblem:
    """Give a problem the tolerances of a run's gauge, if the run has one."""
    if gauge is None:
        return problem
    return problem.set_equality_tol(gauge.tolerance).replace(
        least_equality_tol=gauge.least_tolerance
    )


def change_gauge(problem: FlatProblem, record: Record, gauge: Gauge) -> Record:
    """Give a record another gauge, and judge its best point again by that."""
    if record.errors:  # Random functions are judged only when their next estimate is made.
        return record._replace(gauge=gauge)
    violation = apply_gauge(problem, gauge).tolerances.judge(record.values)
    violation = jnp.where(record.violation < jnp.inf, violation, jnp.inf)
    judged = record._replace(gauge=gauge, violation=violation)

    never_feasible = judged._replace(
        first_feasible_evals=jnp.zeros_like(record.evals),
        first_feasible_fun=jnp.full_like(violation, jnp.nan),
        milestone_evals=jnp.zeros_like(record.evals),
        gain=record.gain
        and record.gain._replace(violation=violation, objective=violation + jnp.inf),
    )
    becomes_feasible = (violation == 0) & (record.violation > 0)
    judged = _note_first_feasible(judged, becomes_feasible, record.evals, record.objective)
    return select((violation > 0) & (record.violation == 0), never_feasible, judged)


def _settle_gauge(
    problem: FlatProblem, old: Record, new: Record, local_tol: jax.Array | None
) -> Record:
    """Decide which tolerances a new best point keeps, and whether they count as measured there."""
    if old.gauge is None or new.gauge is None:
        return new
    is_feasible = new.violation == 0
    if local_tol is None:
        # Tolerances that were found at the last best point, with its noise, hold beside it too.
        is_near = (abs(new.point - old.point) <= _NEAR * abs(old.point)).all()
        return new._replace(
            gauge=new.gauge._replace(is_local=old.gauge.is_local & is_near & is_feasible)
        )
    # A trial that is not feasible may be far from the equality, so its tolerances show little.
    unproven = old.gauge._replace(is_local=jnp.asarray(False)).narrow(local_tol)
    return select(is_feasible, new, change_gauge(problem, new, unproven))


def _replaces_best(
    box: Box, record: Record, point: jax.Array, quality: Quality, is_single: bool
) -> jax.Array:
    """Whether a point of this quality is to become the record's best."""
    held = record.best.quality
    is_better = (record.evals == 0) | beats(quality, held)
    if not is_single:
        return is_better

    def count_bounds(point: jax.Array) -> jax.Array:
        return ((point == box.lower) | (point == box.upper)).sum()

    # Of two equal points, prefer the one on more bounds: a descent's last step onto a bound may
    # gain less than the objective's rounding.
    is_equal = (quality.violation == held.violation) & (quality.objective == held.objective)
    return is_better | (is_equal & (count_bounds(point) > count_bounds(record.point)))


def _note_first_feasible(
    record: Record, is_now: jax.Array, evals: jax.Array, fun: jax.Array
) -> Record:
    """Write down when the first feasible point came, and its objective, if that `is_now`."""
    return record._replace(
        first_feasible_evals=jnp.where(is_now, evals, record.first_feasible_evals),
        first_feasible_fun=jnp.where(is_now, fun, record.first_feasible_fun),
    )


def _note_milestone(record: Record, is_reached: jax.Array) -> Record:
    """Write down the present count, if the milestone `is_reached` for the first time."""
    is_now = is_reached & (record.milestone_evals == 0)
    return record._replace(milestone_evals=jnp.where(is_now, record.evals, record.milestone_evals))


@jax.custom_jvp
def _find_best_and_first_feasible(
    violation: jax.Array, objective: jax.Array
) -> tuple[Quality, jax.Array, jax.Array]:
    """Return the best point's quality, its index, and the index of the first feasible point.

    They come from one reduction, which is one kernel on an accelerator.
    """
    size, objective = len(violation), jnp.where(violation < jnp.inf, objective, jnp.inf)
    if size == 1:
        return Quality(violation[0], objective[0]), jnp.int32(0), jnp.int32(0)

    def combine(a: Sequence[jax.Array], b: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
        is_a_tie = (a[0] == b[0]) & (a[1] == b[1])
        wins = beats(a, b) | (is_a_tie & (a[2] < b[2]))
        return *select(wins, a[:3], b[:3]), jnp.minimum(a[3], b[3])

    index = jnp.arange(size, dtype=jnp.int32)
    columns = violation, objective, index, jnp.where(violation == 0, index, size)
    worst = (np.array(np.inf, violation.dtype),) * 2 + (np.int32(size),) * 2
    least_violation, least_objective, best, first = jax.lax.reduce(columns, worst, combine, (0,))
    return Quality(least_violation, least_objective), best, first


@_find_best_and_first_feasible.defjvp
def _follow_the_best(primals: Any, tangents: Any) -> Any:
    """Give the best point's quality the derivative that it has at that point."""
    found = _, best, first = _find_best_and_first_feasible(*primals)
    changes = Quality(*(_take_column(each, best) for each in tangents))
    return found, (changes, zero_from_primal(best), zero_from_primal(first))


def _take_column(rows: jax.Array, index: jax.Array) -> jax.Array:
    if not rows.size:  # Under a mesh, JAX could not tell how to shard the gather.
        return rows[..., 0]
    return jax.lax.dynamic_index_in_dim(rows, index, rows.ndim - 1, keepdims=False)
