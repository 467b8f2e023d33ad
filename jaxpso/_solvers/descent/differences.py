"""Jacobians by finite differences, inside the box, of functions that may be noisy or may fail.

They are forward differences with the usual step until the noise has been measured. Then they are
central, and each variable's step is one over which the curvature stands well clear of the noise
(after Moré and Wild, "Estimating Derivatives of Noisy Simulations").

A *probe* is the point at which one variable has been moved by its step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import select
from jaxpso._problem.box import Box

# All tuned, on CEC 2006 with noise, rounding and failures added.
# A failed probe is tried again with its offset times each of these in turn.
_RETRY_FACTORS = -0.5, 0.6, -0.3, 0.2, -0.1
# A probe covers at most this share of the distance to a bound, where a function may be singular.
_SHARE_OF_ROOM = 0.75
# A forward step is proportional to the variable's size, taken as at least this.
_LEAST_SIZE = 0.1
_LEAST_ROUNDINGS_IN_A_STEP, _LEAST_ROUNDINGS_IN_A_CENTRAL_STEP = 4, 16
# The clearance is the ratio of second difference to noise at which a central step aims. It is this
# multiple of the cube root of the signal-to-noise ratio, within limits.
_CLEARANCE, _LEAST_CLEARANCE, _MOST_CLEARANCE = 3, 30, 1e4
# Limits on the change of a central step at one Jacobian, and on its share of the variable's scale.
_MOST_SHRINKING, _MOST_GROWTH, _MOST_SHARE_OF_SCALE = 1e3, 4, 0.02
# A variable is *hidden* if its probes change no function by more than this multiple of the noise.
# Its step then grows by a larger factor, up to a share of its range or a multiple of its scale.
_NOISES_TO_SHOW, _GROWTH_IF_HIDDEN = 4, 30
_MOST_SHARE_OF_RANGE_IF_HIDDEN, _MOST_SCALES_IF_HIDDEN = 0.25, 1e7
# A variable is probed again if its step has to grow, or to shrink, by more than these factors.
_GROWTH_TO_REPEAT, _SHRINKING_TO_REPEAT, _MOST_RESIZINGS = 5, 30, 8
# Its two new probes are unevenly far away, so that they do not both round to the same values.
_SECOND_OFFSET = -0.8


class Differences(NamedTuple):
    """The state of a descent's finite differences.

    Attributes:
        step: each variable's, for central differences; zero for forward ones.
        direction: 0 or 1: which of a central difference's two rounds of probes is due.
        offsets: for each round and variable, how far the probe lay from the point.
        changes: for each round, function and variable, the change in value at the probe. They are
            NaN where a probe has yet to succeed.
        retries: how often the probe now being retried has failed again.
        resizings: how often this Jacobian's steps have been changed.
    """

    step: jax.Array
    direction: jax.Array
    offsets: jax.Array
    changes: jax.Array
    retries: jax.Array
    resizings: jax.Array

    @property
    def is_central(self) -> jax.Array:
        """Whether the differences are central."""
        return self.step.any()

    @property
    def is_missing(self) -> jax.Array:
        """For each round and variable, whether the probe has yet to succeed."""
        return jnp.isnan(self.changes[:, 0])


def forward_differences(functions: int, variables: int) -> Differences:
    """Return the state before anything is known of the noise."""
    zero = jnp.zeros((), jnp.int32)
    return Differences(
        step=jnp.zeros(variables),
        direction=zero,
        offsets=jnp.zeros((2, variables)),
        changes=jnp.zeros((2, functions, variables)),
        retries=zero,
        resizings=zero,
    )


def probe_bounds(box: Box, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the limits on probes around a point, which stay clear of the bounds of real
    variables.
    """

    def short_of(bound: jax.Array) -> jax.Array:
        return jnp.where(box.integer, bound, bound + (1 - _SHARE_OF_ROOM) * (point - bound))

    return short_of(box.lower), short_of(box.upper)


def _move_coordinates(
    box: Box, point: jax.Array, offset: jax.Array, otherwise: jax.Array
) -> jax.Array:
    """Return each coordinate moved by `offset`, or by `otherwise` if that has more room
    in the box.
    """
    offset = jnp.where(box.integer, jnp.sign(offset), offset)
    otherwise = jnp.where(box.integer, jnp.sign(otherwise), otherwise)
    limits = probe_bounds(box, point)
    first, second = jnp.clip(point + offset, *limits), jnp.clip(point + otherwise, *limits)
    takes_first = (first == point + offset) | (abs(first - point) >= abs(second - point))
    return jnp.where(takes_first, first, second)


def _probe_coordinates(box: Box, point: jax.Array, state: Differences) -> jax.Array:
    """Return each variable's value at its own probe, in the round that is due."""
    width = box.upper - box.lower
    typical_size = jnp.where(box.open, jnp.minimum(box.spread, 1), 1)
    least_size = _LEAST_SIZE * jnp.minimum(width, typical_size)
    forward = Accuracy.forward_step * jnp.maximum(jnp.minimum(abs(point), width), least_size)
    step = jnp.where(state.is_central, state.step, forward)
    step = jnp.maximum(step, _LEAST_ROUNDINGS_IN_A_STEP * Accuracy.epsilon * abs(point))
    # The second probe lies opposite the first. If a bound is in the way, it lies halfway between
    # the point and the first.
    first = state.offsets[0]
    return _move_coordinates(
        box, point, *select(state.direction == 0, (step, -step), (-first, first / 2))
    )


def place_probes(box: Box, point: jax.Array, state: Differences) -> jax.Array:
    """Return the probes of the round that is due, as columns."""
    moved = _probe_coordinates(box, point, state)
    return jnp.where(jnp.eye(box.size, dtype=bool), moved[:, None], point[:, None])


def _measure_changes(values: jax.Array, probed: jax.Array) -> jax.Array:
    """Return the changes at some probes; NaN throughout for one at which some function failed."""
    changes = jnp.where(jnp.isfinite(values)[:, None], probed - values[:, None], 0)
    return jnp.where(jnp.isfinite(changes).all(axis=0), changes, jnp.nan)


def tell_probes(
    box: Box, point: jax.Array, values: jax.Array, state: Differences, probed: jax.Array
) -> Differences:
    """Take the values at `place_probes`. Another round is due if `direction` is then 1."""
    offsets = _probe_coordinates(box, point, state) - point
    changes = jnp.where(offsets == 0, 0, _measure_changes(values, probed))
    is_first = state.direction == 0

    def entered(new: jax.Array, by_round: jax.Array) -> jax.Array:
        return jnp.stack([jnp.where(is_first, new, by_round[0]), jnp.where(is_first, 0, new)])

    return state._replace(
        direction=(is_first & state.is_central).astype(jnp.int32),
        offsets=entered(offsets, state.offsets),
        changes=entered(changes, state.changes),
        retries=jnp.zeros_like(state.retries),
        resizings=jnp.zeros_like(state.resizings),
    )


def _choose_retry(box: Box, point: jax.Array, state: Differences) -> tuple[jax.Array, jax.Array]:
    """Return the first missing probe, as a mask over rounds and variables, and the point
    to try for it.
    """
    is_missing = state.is_missing.ravel()
    is_next = (jnp.arange(len(is_missing)) == jnp.argmax(is_missing)).reshape(state.offsets.shape)
    offset = (is_next * state.offsets).sum(axis=0) * jnp.array(_RETRY_FACTORS)[state.retries]
    return is_next, _move_coordinates(box, point, offset, -offset)


def place_retry(box: Box, point: jax.Array, state: Differences) -> jax.Array:
    """Return the point to try in place of the first probe that is missing, as a column."""
    return _choose_retry(box, point, state)[1][:, None]


def tell_retry(
    box: Box, point: jax.Array, values: jax.Array, state: Differences, probed: jax.Array
) -> Differences:
    """Take the values at `place_retry`. A probe that keeps failing is given an offset of zero."""
    is_retried, moved = _choose_retry(box, point, state)
    changes = _measure_changes(values, probed)
    has_failed = jnp.isnan(changes[0, 0])
    is_last = ~has_failed | (state.retries == len(_RETRY_FACTORS) - 1)
    is_settled = is_retried & is_last
    return state._replace(
        offsets=jnp.where(is_settled, (moved - point) * ~has_failed, state.offsets),
        changes=jnp.where(is_settled[:, None], jnp.nan_to_num(changes), state.changes),
        retries=jnp.where(is_last, 0, state.retries + 1),
    )


def jacobian(state: Differences, last: jax.Array) -> jax.Array:
    """Return the slopes of the parabolas through the probes.

    With no probe, a slope is the `last` one.
    """
    first, second = state.offsets
    first_slope, second_slope = _secants(state)
    through_first = first_slope - _curvatures(state) * first / 2
    return jnp.where(first != 0, through_first, jnp.where(second != 0, second_slope, last))


def _secants(state: Differences) -> jax.Array:
    """For each round, function and variable, the slope from the point to the probe."""
    return state.changes / jnp.where(state.offsets == 0, 1, state.offsets)[:, None]


def _curvatures(state: Differences) -> jax.Array:
    """Give each function's second derivative in each variable; zero unless that has two probes."""
    first, second = state.offsets
    first_slope, second_slope = _secants(state)
    has_two = (first != 0) & (second != 0) & (first != second)
    distance = jnp.where(has_two, first - second, 1)
    return jnp.where(has_two, 2 * (first_slope - second_slope) / distance, 0)


def resize(
    box: Box,
    point: jax.Array,
    values: jax.Array,
    noise: jax.Array,
    weights: jax.Array,
    state: Differences,
) -> Differences:
    """Central differences with better steps. Where a step was far off, its probes are repeated.

    Args:
        box, point, values: the bounds, the iterate, and the functions' values there.
        noise: each function's standard deviation.
        weights: how much each function counts: the sizes of the multipliers.
        state: with every probe answered.
    """
    scale = box.unit(point)
    errors = noise + Accuracy.epsilon * abs(jnp.where(jnp.isfinite(values), values, 0))
    error, curvature = weights @ errors, weights @ abs(_curvatures(state))
    clearance = _CLEARANCE * jnp.cbrt(abs(values[0]) / error)
    clearance = jnp.clip(clearance, _LEAST_CLEARANCE, _MOST_CLEARANCE)
    ideal = jnp.nan_to_num(jnp.sqrt(clearance * error / curvature), nan=jnp.inf)

    def grown(factor: float, most: jax.Array) -> jax.Array:
        return jnp.maximum(jnp.minimum(factor * state.step, most), state.step)

    longest = grown(_MOST_GROWTH, _MOST_SHARE_OF_SCALE * scale)
    step = jnp.clip(ideal, state.step / _MOST_SHRINKING, longest)
    is_hidden = (abs(state.changes) <= _NOISES_TO_SHOW * errors[:, None]).all(axis=(0, 1))
    longest_if_hidden = jnp.minimum(
        _MOST_SHARE_OF_RANGE_IF_HIDDEN * (box.upper - box.lower), _MOST_SCALES_IF_HIDDEN * scale
    )
    step = jnp.where(is_hidden, grown(_GROWTH_IF_HIDDEN, longest_if_hidden), step)
    shortest = _LEAST_ROUNDINGS_IN_A_CENTRAL_STEP * Accuracy.epsilon * abs(point)
    step = jnp.maximum(step, shortest + Accuracy.negligible * scale)

    adapts = state.is_central & ~box.integer & (state.offsets != 0).any(axis=0)
    was_too_short = step > _GROWTH_TO_REPEAT * state.step
    was_too_long = step < state.step / _SHRINKING_TO_REPEAT
    repeats = adapts & (was_too_short | was_too_long) & (state.resizings < _MOST_RESIZINGS)
    # The new probes go through the retry path, which multiplies offsets by the first retry factor.
    new_offsets = jnp.stack([step, _SECOND_OFFSET * step]) / _RETRY_FACTORS[0]
    return state._replace(
        step=jnp.where(adapts, step, state.step),
        offsets=jnp.where(repeats, new_offsets, state.offsets),
        changes=jnp.where(repeats, jnp.nan, state.changes),
        resizings=state.resizings + 1,
    )
