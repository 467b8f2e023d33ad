"""One step of the stochastic descent: Adam's move, the multipliers' update, and the average."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import draws
from jaxpso._core.accuracy import Accuracy
from jaxpso._core.kernels import in_full_precision
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.random import confidence
from jaxpso._solvers.random.confidence import Moments, update_mean
from jaxpso._solvers.random.descent.state import (
    StochasticPhase,
    StochasticState,
    clip,
    measure_widths,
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
_DECAY_OF_VARIANCE = 0.98
_MOST_SMOOTHING = 0.3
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
    noise = old._replace(variance=variance, jumps=moments.jumps(old.jumps))
    return descent._replace(
        phase=jnp.int32(StochasticPhase.GRADIENT), means=moments.mean, noise=noise
    )


@in_full_precision
def take_step(
    problem: FlatProblem, budget: StepBudget, descent: StochasticState, exact: Any
) -> StochasticState:
    """Return the descent after a step, given the `exact` part of the Lagrangian's gradient."""
    box, stage, progress = problem.box, descent.stage, descent.evals / budget.max_evals
    if_smoothed = max(_STEP_FACTOR_IF_SMOOTHED * math.sqrt(box.size / budget.samples), 1)
    factor = jnp.where(descent.is_smoothed.any(), if_smoothed, 1)
    length = jnp.minimum(factor * _decay(_FIRST_STEP, _LAST_STEP, progress), _LONGEST_STEP)
    gradient = descent.gradient + exact
    uphill, adam_state = adam().update(jnp.where(jnp.isfinite(gradient), gradient, 0), descent.adam)
    moved = descent.position - length / math.sqrt(box.size) * measure_widths(box) * uphill
    is_lost = descent.is_lost | ~jnp.isfinite(descent.means).all()
    moved = jnp.where(is_lost, (descent.position + descent.refuge) / 2, moved)
    position = clip(box, moved[:, None])[:, 0]

    noise, stage_evals = descent.noise, stage.search_end - stage.start
    share_at_iterates = budget.samples / budget.evals
    samples_averaged = (1 - _SHARE_NOT_AVERAGED) * stage_evals * share_at_iterates
    margins = confidence.margins(
        problem, jnp.sqrt(noise.variance), noise.jumps, samples_averaged, stage.fresh
    )
    residuals = one_sided.residuals(problem, descent.means + margins)
    rate = _decay(_FIRST_RATE, _LAST_RATE, progress)
    multipliers = descent.multipliers.update(problem, residuals, rate)

    is_early = descent.evals < stage.start + _SHARE_NOT_AVERAGED * stage_evals
    averaged = jnp.where(is_early, 1, descent.averaged + 1)
    is_safe = ~is_lost & (residuals <= 0).all()
    return descent._replace(
        phase=jnp.int32(StochasticPhase.PAIRS),
        key=draws.derive_key(descent.key),
        position=position,
        average=descent.average + (descent.position - descent.average) / averaged,
        averaged=averaged,
        refuge=jnp.where(is_safe, descent.position, descent.refuge),
        adam=adam_state,
        smoothing=jnp.clip(descent.smoothing, length, _MOST_SMOOTHING),
        multipliers=multipliers,
    )


def _decay(first: float, last: float, progress: jax.Array) -> jax.Array:
    """Return a value that falls from `first` to `last` as `progress` goes from zero to one."""
    return first * (last / first) ** (progress**_DECAY_POWER)
