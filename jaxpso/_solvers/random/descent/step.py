"""One step of the stochastic descent: Adam's move, the multipliers' update, and the average."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import draws
from jaxpso._core.accuracy import Accuracy
from jaxpso._core.kernels import in_full_precision
from jaxpso._problem import one_sided
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.random import confidence
from jaxpso._solvers.random.confidence import Moments, update_mean
from jaxpso._solvers.random.descent.state import (
    StochasticPhase,
    StochasticState,
    clip,
    measure_widths,
    multiply,
)

# The length of a step: at the start of the run, at its end, and at most.
_FIRST_STEP, _LAST_STEP, _LONGEST_STEP = 0.1, 2e-4, 0.3
# The gain of the multipliers' controllers: at the start of the run, and at its end.
_FIRST_RATE, _LAST_RATE = 0.05, 0.004
# Both fall geometrically in this power of the share of the budget that is spent.
_DECAY_POWER = 0.6
# Adam divides by the gradient's noise, which for a smoothed gradient grows with the variables. To
# make up for that, the step is multiplied by this times `sqrt(variables / samples)`, if above one.
_STEP_FACTOR_IF_SMOOTHED = 3.0
_ADAM_BETA_1, _ADAM_BETA_2 = 0.7, 0.98
_DECAY_OF_VARIANCE, _DECAY_OF_TREND = 0.98, 0.7
# The most that the logarithm of the `reach` changes in a step.
_RATE_OF_REACH = 0.05
_MOST_SMOOTHING = 0.3
# A safety margin takes no more than this share of a risk, since no point has a risk below zero.
_MOST_SHARE_OF_A_RISK = 0.85
# The average leaves out the iterates of this first share of a stage.
_SHARE_NOT_AVERAGED = 0.3


class StepBudget(NamedTuple):
    """The run's `max_evals`, and a step's `samples` at the iterate and its most `evals` in all."""

    max_evals: int
    samples: int
    evals: int


def adam() -> Any:
    """optax's Adam, without a learning rate."""
    import optax  # It is slow to import, and few jobs need it.

    return optax.scale_by_adam(_ADAM_BETA_1, _ADAM_BETA_2, eps=Accuracy.negligible)


def tell_samples(descent: StochasticState, rows: jax.Array) -> StochasticState:
    """Return the descent with the means and variances of a row of samples for each function."""
    moments, old = Moments.none(len(rows)).add_samples(rows, rows.shape[1]), descent.noise
    variance = update_mean(old.variance, moments.deviation**2, _DECAY_OF_VARIANCE)
    variance = jnp.where(jnp.isfinite(variance), variance, old.variance)
    extremes = {
        "least": jnp.fmin(old.least, moments.least),
        "most": jnp.fmax(old.most, moments.most),
    }
    noise = old._replace(variance=variance, jumps=moments.jumps(old.jumps), **extremes)
    return descent._replace(
        phase=jnp.int32(StochasticPhase.GRADIENT), means=moments.mean, noise=noise
    )


@in_full_precision
def take_step(
    problem: FlatProblem, budget: StepBudget, descent: StochasticState, exact: Any
) -> StochasticState:
    """Return the descent after a step, given the `exact` part of the Lagrangian's gradient."""
    box, stage = problem.box, descent.stage
    progress = (descent.evals - descent.first_evals) / (budget.max_evals - descent.first_evals)
    if_smoothed = max(_STEP_FACTOR_IF_SMOOTHED * math.sqrt(box.size / budget.samples), 1)
    factor = jnp.where(descent.is_smoothed.any(), if_smoothed, 1)
    length = jnp.minimum(factor * _decay(_FIRST_STEP, _LAST_STEP, progress), _LONGEST_STEP)
    gradient = descent.gradient + exact
    moved = _move(box, descent, jnp.where(jnp.isfinite(gradient), gradient, 0), length)
    is_lost = descent.is_lost | ~jnp.isfinite(descent.means).all()
    position = jnp.where(is_lost, (descent.position + descent.refuge) / 2, moved.position)

    start = jnp.maximum(stage.start, descent.first_evals)
    stage_evals = jnp.maximum(stage.search_end - start, budget.evals)
    samples_averaged = (1 - _SHARE_NOT_AVERAGED) * stage_evals * budget.samples / budget.evals
    residuals, risks, jumps = _judge_constraints(problem, descent, samples_averaged)
    rate = _decay(_FIRST_RATE, _LAST_RATE, progress)
    multipliers = descent.multipliers.update(
        problem, residuals, rate, risks, risks * jumps / budget.samples
    )

    is_early = descent.evals < start + _SHARE_NOT_AVERAGED * stage_evals
    averaged = jnp.where(is_early, 1, descent.averaged + 1)
    is_safe = ~is_lost & (residuals <= 0).all()
    return moved._replace(
        phase=jnp.int32(StochasticPhase.PAIRS),
        key=draws.derive_key(descent.key),
        position=position,
        average=descent.average + (descent.position - descent.average) / averaged,
        averaged=averaged,
        refuge=jnp.where(is_safe, descent.position, descent.refuge),
        smoothing=jnp.clip(descent.smoothing, length, _MOST_SMOOTHING),
        multipliers=multipliers,
    )


def _move(
    box: Box, descent: StochasticState, gradient: jax.Array, length: jax.Array
) -> StochasticState:
    """Take Adam's step along the descent's axes, and adapt its reach."""
    widths, trend = measure_widths(box), update_mean(descent.trend, gradient, _DECAY_OF_TREND)
    # A variable that presses on its bound is left out, or it would bend the others' steps.
    downhill = descent.position - jnp.sign(trend) * widths
    is_free = clip(box, downhill[:, None])[:, 0] != descent.position
    along_axes, earlier = (
        multiply(descent.axes.T, is_free * each) for each in (gradient, descent.trend)
    )
    uphill, adam_state = adam().update(along_axes, descent.adam)
    moved = descent.position - length * is_free * descent.stretch(uphill)

    # Steps grow while successive gradients agree, and shrink while they undo each other.
    squares = adam_state.nu / (1 - _ADAM_BETA_2**adam_state.count) + Accuracy.negligible
    agreement = (along_axes * earlier / squares).sum() / jnp.maximum(is_free.sum(), 1)
    growth = _RATE_OF_REACH * jnp.where(descent.is_lost, 1, jnp.clip(agreement, -1, 1))
    extents = abs(descent.axes).reshape(box.size, -1).max(axis=1) / jnp.where(widths > 0, widths, 1)
    return descent._replace(
        position=clip(box, moved[:, None])[:, 0],
        reach=jnp.minimum(descent.reach * jnp.exp(growth), 1 / extents.max()),
        trend=trend,
        adam=adam_state,
    )


def _judge_constraints(
    problem: FlatProblem, descent: StochasticState, samples_averaged: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the one-sided constraints' residuals with their margins, their risks and their jumps.

    A chance constraint jumps, and its least residual is minus its risk. Any other has no risk.
    """
    noise = descent.noise
    least = jnp.minimum(*(one_sided.residuals(problem, each) for each in (noise.least, noise.most)))
    jumps = abs(one_sided.of(problem, noise.jumps * noise.is_rough))
    risks = jnp.where((jumps > 0) & (least < 0), -least, 0)
    margins = confidence.margins(
        problem, jnp.sqrt(noise.variance), noise.jumps, samples_averaged, descent.stage.fresh
    )
    margins = one_sided.of(problem, margins)
    margins = jnp.where(risks > 0, jnp.minimum(margins, _MOST_SHARE_OF_A_RISK * risks), margins)
    return one_sided.residuals(problem, descent.means) + margins, risks, jumps


def _decay(first: float, last: float, progress: jax.Array) -> jax.Array:
    """Return a value that falls from `first` to `last` as `progress` goes from zero to one."""
    return first * (last / first) ** (progress**_DECAY_POWER)
