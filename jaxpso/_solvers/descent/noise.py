"""The noise in a problem's functions, measured along a short line.

What a polynomial of low degree cannot follow there is noise (Moré and Wild, "Estimating
Computational Noise"). A kink or a ripple is noise on a long line but not on a short one, so the
line shrinks each time that a descent stalls, for as long as the noise shrinks with it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.accuracy import Accuracy
from jaxpso._engine.requests import Best
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.descent.differences import probe_bounds
from jaxpso._solvers.sqp import merit
from jaxpso._solvers.sqp.margins import rounding_errors
from jaxpso._solvers.sqp.state import Sqp

# All tuned, on CEC 2006 with noise, rounding and failures added.
POINTS, _DEGREE = 10, 4
# Each line is this share of the one before. The first is this share of the variables' scales.
_SHORTENING, _MOST_LINES = 1e-3, 4
# A first line that shows no noise is made longer by this factor, up to so many times.
_LENGTHENING, _MOST_LENGTHENINGS = 8.0, 3
# A shorter line's noise counts only if it is smaller by this factor.
_LEAST_REDUCTION = 30
_ROUNDINGS_THAT_ARE_NOISE = 100
# A descent is near the run's best if its objective is within a share of the best one plus a share
# of its own initial slope, and its scaled violations are below a limit.
_NEAR_IN_OBJECTIVE, _NEAR_IN_SLOPE, _NEARLY_FEASIBLE = 1e-4, 1e-7, 1e-3
# Noise is suspected if a line search fails although it expected this share of the objective.
_DECREASE_THAT_SHOULD_SHOW = 1e-6

_GOLDEN_SECTION = 0.618034
# The points' places on the line. They are uneven, since even steps can be in phase with the
# rounding of a function's printed digits, and then show no noise at all.
_PLACES = [(k + 0.3 + 0.7 * (k**2 * _GOLDEN_SECTION % 1)) / POINTS for k in range(POINTS)]
# With this many repeated values, the line is too short to show a function's rounding.
_TOO_MANY_REPEATS = POINTS // 3


class Measurements(NamedTuple):
    """How far a descent has come in measuring its noise.

    Attributes:
        lines: how many ever shorter lines have been measured.
        lengthenings: how often the first line has been made longer.
        is_final: whether a shorter line would show nothing new.
    """

    lines: jax.Array
    lengthenings: jax.Array
    is_final: jax.Array


def unmeasured() -> Measurements:
    """Return the state before the first measurement."""
    zero = jnp.zeros((), jnp.int32)
    return Measurements(zero, zero, jnp.asarray(False))


def is_worth_measuring(
    problem: FlatProblem, state: Measurements, sqp: Sqp, best: Best
) -> jax.Array:
    """Whether a descent that has stalled should measure its noise.

    Central differences follow, at twice the cost. So it is done only near the run's best point,
    after an unexpected failure of the line search, where the gradient is zero, or while the run
    has no feasible point.
    """
    rounding = rounding_errors(problem, sqp) + Accuracy.epsilon * abs(sqp.values)
    may_shrink = (sqp.noise > _ROUNDINGS_THAT_ARE_NOISE * rounding).any()
    may_learn = ~state.is_final & ((state.lines == 0) | may_shrink)

    allowance = _NEAR_IN_OBJECTIVE * abs(best.objective) + _NEAR_IN_SLOPE * sqp.initial_slope
    is_nearly_feasible = (merit.scale_residuals(problem, sqp) < _NEARLY_FEASIBLE).all()
    is_near_best = (sqp.objective <= best.objective + allowance) & is_nearly_feasible

    expected_much = sqp.line.expected_decrease > _DECREASE_THAT_SHOULD_SHOW * abs(sqp.objective)
    has_failed = (sqp.line.rejections > 0) & expected_much
    sees_no_slope = (sqp.gradient == 0).all()
    return may_learn & (is_near_best | has_failed | sees_no_slope | (best.violation > 0))


def _lengths(box: Box, point: jax.Array, state: Measurements) -> jax.Array:
    """Return the line's length in each variable."""
    share = _SHORTENING ** (state.lines + 1.0) * _LENGTHENING**state.lengthenings
    return box.unit(point) * share * ~box.integer


def points(box: Box, point: jax.Array, state: Measurements) -> jax.Array:
    """Return the points on the line, as columns.

    It leads into the box, in an irregular direction.
    """
    irregular = np.arange(1, box.size + 1) * _GOLDEN_SECTION % 1
    direction = np.where(irregular < 0.5, -0.5 - irregular, irregular)
    line = _lengths(box, point, state) * direction
    lower, upper = probe_bounds(box, point)
    line = jnp.where((lower <= point + line) & (point + line <= upper), line, -line)
    line = jnp.clip(point + line, lower, upper) - point
    return point[:, None] + line[:, None] * np.array(_PLACES)


class NoiseEstimate(NamedTuple):
    """What one line has shown.

    Attributes:
        measurements: the next state.
        noise: each function's standard deviation.
        step: each variable's, for central differences.
        needs_longer_line: whether to measure again at once.
        is_new: with no longer line needed, whether the estimate has changed, so that SQP is
            worth resuming.
    """

    measurements: Measurements
    noise: jax.Array
    step: jax.Array
    needs_longer_line: jax.Array
    is_new: jax.Array


def estimate(
    box: Box, sqp: Sqp, state: Measurements, step: jax.Array, values: jax.Array
) -> NoiseEstimate:
    """Return the estimate from the `values` at `points`.

    `step` is the finite differences' so far.
    """
    is_valid = jnp.isfinite(values)
    degrees_of_freedom = is_valid.sum(axis=1) - _DEGREE - 1
    noise = jnp.sqrt((_residuals_of_fit(values, is_valid) ** 2).sum(axis=1) / degrees_of_freedom)
    has_repeats = (jnp.diff(values) == 0).sum(axis=1) >= _TOO_MANY_REPEATS
    is_reliable = (degrees_of_freedom > 1) & ~has_repeats & jnp.isfinite(noise)

    is_first, is_unknown = state.lines == 0, sqp.noise == 0
    stays_unknown = is_unknown & ~is_reliable & is_valid.any(axis=1)
    needs_longer_line = is_first & stays_unknown.any() & (state.lengthenings < _MOST_LENGTHENINGS)
    # After the longest line, even an unreliable estimate is better than none.
    taken_if_first = is_unknown & (is_reliable | (~needs_longer_line & jnp.isfinite(noise)))
    taken_if_later = is_reliable & (noise < sqp.noise / _LEAST_REDUCTION)
    is_taken = jnp.where(is_first, taken_if_first, taken_if_later)
    is_new = is_first | is_taken.any()

    lengths = _lengths(box, sqp.point, state)
    new_step = jnp.where(is_first, lengths / 2, jnp.where(is_new, jnp.minimum(lengths, step), step))
    return NoiseEstimate(
        measurements=Measurements(
            lines=state.lines + ~needs_longer_line,
            lengthenings=jnp.where(needs_longer_line, state.lengthenings + 1, 0),
            is_final=~is_new | (state.lines + 1 >= _MOST_LINES),
        ),
        noise=jnp.where(is_taken, noise, sqp.noise),
        step=jnp.where(needs_longer_line, step, jnp.where(box.integer, 1, new_step)),
        needs_longer_line=needs_longer_line,
        is_new=is_new,
    )


def _residuals_of_fit(values: jax.Array, is_valid: jax.Array) -> jax.Array:
    """Return each function's values less its least-squares polynomial, at the points
    where it is valid.
    """
    mean = jnp.where(is_valid, values, 0).sum(axis=1) / is_valid.sum(axis=1)
    centred = jnp.where(is_valid, values - mean[:, None], 0)
    powers = jnp.asarray(np.vander(2 * np.array(_PLACES) - 1, _DEGREE + 1, increasing=True).T)
    vectors = jnp.concatenate([powers[:, None] * is_valid, centred[None]])

    def remove(index: jax.Array, vectors: jax.Array) -> jax.Array:
        """Return one step of Gram and Schmidt's method, for every function at once."""
        axis = vectors[index] / jnp.linalg.norm(vectors[index], axis=1, keepdims=True)
        return vectors - (vectors * axis).sum(axis=2, keepdims=True) * axis

    return jax.lax.fori_loop(0, _DEGREE + 1, remove, vectors)[-1]
