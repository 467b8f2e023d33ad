"""A run's record: its best point, its counts and its history. A result is made from this alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import select
from jaxpso._core.feasibility import Quality, restore_infinity
from jaxpso._core.layout import Array, choose_array_module, format_path
from jaxpso._engine.archive import Archive
from jaxpso._engine.gauge import Gauge
from jaxpso._engine.requests import Best
from jaxpso._engine.search import View
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values

# A history's samples lie at the cubes of even steps through the budget.
_SAMPLES, _SPACING_POWER = 128, 3
# Near an objective of zero, any gain would pass a relative test. So a gain must also exceed this
# many rounding errors of a typical objective, whose size is capped at one.
_ROUNDINGS_IN_A_GAIN = 50
# The standard errors in a one-sided 95% confidence bound.
_ERRORS_FOR_CONFIDENCE = 1.645


class History(NamedTuple):
    """A fixed number of samples of a run, closer together early on. The last is the result.

    Attributes:
        evals: the evaluations used at each sample.
        fun, violation: of the best point so far. A front's `fun` has the axes of its points and
            its objectives too, and is NaN where a point is not kept.
        handler: the handler's state by name, such as `"coefficient"` or `"threshold"`.
        report: the algorithm's own figures by name, such as `"diversity"`.
    """

    evals: jax.Array
    fun: jax.Array
    violation: jax.Array
    handler: dict[str, jax.Array]
    report: dict[str, jax.Array]


class Gain(NamedTuple):
    """The last significant improvement, for `patience`: when it was, and what it reached."""

    evals: jax.Array
    violation: jax.Array
    objective: jax.Array

    def update(self, evals: jax.Array, best: Quality, typical: jax.Array) -> "Gain":
        """Return the run's present `best` if that is a significant gain, and otherwise the last.

        `typical` is an early value of the objective.
        """
        least_gain = Accuracy.real_gain_in_objective * abs(best.objective)
        least_gain += _ROUNDINGS_IN_A_GAIN * Accuracy.epsilon * jnp.minimum(abs(typical), 1)
        gains_in_violation = best.violation < (1 - Accuracy.real_gain_in_violation) * self.violation
        gains_in_objective = (best.violation == 0) & (best.objective + least_gain < self.objective)
        return select(gains_in_violation | gains_in_objective, Gain(evals, *best), self)


class Record(NamedTuple):
    """A run's best point, counts and history: all that its `Result` is made from.

    Attributes:
        point, values: the best point evaluated, and the values there.
        violation: as `mark_failures` gives it. An infinite one becomes the largest float, so
            that only a point with no usable values is at infinity.
        history, gain: kept only if the task has a use for them.
        errors: for random functions, the standard errors of the `values`, which are then means.
        front: for several objectives. The best point is then the best in the first of them.
        gauge: the equalities' tolerances, if the problem `measures_equalities`.
    """

    point: jax.Array
    values: Values
    violation: jax.Array
    evals: jax.Array
    status: jax.Array
    first_feasible_evals: jax.Array
    first_feasible_fun: jax.Array
    milestone_evals: jax.Array
    history: History | None
    gain: Gain | None
    errors: Values | None = None
    front: Archive | None = None
    gauge: Gauge | None = None

    @property
    def objective(self) -> jax.Array:
        """The best point's objective; of several, the first."""
        return self.values.objective[..., 0] if self.front else self.values.objective

    @property
    def best(self) -> Best:
        """What a search is told of its run."""
        idle_evals = self.evals - self.gain.evals if self.gain else 0
        return Best(self.point, self.objective, self.violation, self.evals, idle_evals)

    def has_reached(self, level: ArrayLike) -> jax.Array:
        """Whether it is feasible and at or below a level; if it is random, with 95% confidence."""
        margin = _ERRORS_FOR_CONFIDENCE * self.errors.objective if self.errors else 0
        return (self.violation == 0) & (self.objective + margin <= level)

    def match_best(self, points: Array, objective: Array) -> jax.Array:
        """Return which of some evaluations, whose points are columns, it holds as its best."""
        xp, best = choose_array_module((self, points, objective)), self.values.objective
        has_its_value = (objective == best) | (xp.isnan(objective) & xp.isnan(best))
        return has_its_value & (points == self.point[:, None]).all(axis=0)


def fill_with_nan(*shape: int) -> jax.Array:
    """Make an array of values that are not yet known."""
    return jnp.full(shape, jnp.nan, float)


def make_empty_record(problem: FlatProblem, counts_gains: bool) -> Record:
    """Make the record of a run that has evaluated nothing, without a history."""
    layouts, zero = problem.constraints, jnp.zeros((), int)
    return Record(
        point=fill_with_nan(problem.box.size),
        values=layouts.split(fill_with_nan(layouts.width)),
        violation=jnp.full((), jnp.inf, float),
        evals=zero,
        status=jnp.zeros((), jnp.int32),
        first_feasible_evals=zero,
        first_feasible_fun=fill_with_nan(),
        milestone_evals=zero,
        history=None,
        gain=Gain(zero, *Quality.worst()) if counts_gains else None,
        gauge=Gauge.unmeasured(problem.counts[1]) if problem.measures_equalities else None,
    )


def place_samples(max_evals: int) -> np.ndarray:
    """Return the counts of evaluations at which a history takes its samples."""
    return np.ceil(max_evals * np.linspace(0, 1, _SAMPLES + 1)[1:] ** _SPACING_POWER).astype(int)


def begin_history(record: Record, view: View) -> Record:
    """Give an empty record a history, with room for what its search shows."""
    history = jax.tree.map(lambda a: fill_with_nan(_SAMPLES, *a.shape), _take_sample(record, view))
    return record._replace(history=history._replace(evals=jnp.zeros(_SAMPLES, int)))


def update_history(record: Record, is_due: Array, view: View) -> Record:
    """Write the present values into every sample that `is_due`, which is all that were not reached.

    So each sample ends up holding the first state at or past its mark, and those after the run's
    end hold its result.
    """

    def fill(present: jax.Array, samples: jax.Array) -> jax.Array:
        return jnp.where(is_due.reshape(-1, *[1] * present.ndim), present, samples)

    return record._replace(history=jax.tree.map(fill, _take_sample(record, view), record.history))


def _take_sample(record: Record, view: View) -> History:
    """Return the present values of a run, in the form of one sample of its history."""
    fun = record.values.objective
    if record.front:
        fun = jnp.where(record.front.kept, record.front.values.objective, jnp.nan).T
    leaves = jax.tree.leaves_with_path(view.handler)
    handler = {format_path(path) or "state": leaf for path, leaf in leaves}
    violation = restore_infinity(record.violation)
    return History(record.evals, fun, violation, handler, view.report or {})
