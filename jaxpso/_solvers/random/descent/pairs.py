"""Antithetic pairs of points around the iterate. Both points of a pair get the same key.

Close pairs, with their midpoints, give second differences, which show whether a function jumps.
Wide pairs give the gradient of a smoothed version of such a function.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.draws import Draws
from jaxpso._core.kernels import in_full_precision
from jaxpso._problem import one_sided
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.random.confidence import update_mean
from jaxpso._solvers.random.descent.state import (
    StochasticPhase,
    StochasticState,
    clip,
    convert_to_points,
    multiply,
)

# The standard deviation of a close pair's offset.
_CLOSE_OFFSET = 5e-3
# The discount factors of the sums over close pairs, and of the mean over wide ones.
_DECAY_OF_ROUGHNESS, _DECAY_OF_DIFFERENCES = 0.999, 0.9
# The logarithm of the smoothing changes by this at each step, until a wide pair differs by about as
# much as two samples at one point do.
_SMOOTHING_RATE = 0.03
# It also grows until so many of a step's wide pairs show a jump, however rare that is.
_LEAST_JUMPS_IN_A_STEP = 0.2
# Where two points never share their noise, it grows until wide pairs differ more than close ones.
_LEAST_RATIO_TO_CLOSE_PAIRS = 3.0
# A constraint is clearly violated if its scaled residual, and the trend of that, are above this.
_CLEAR_VIOLATION = 0.5


class Pairs(NamedTuple):
    """The numbers of `close` and of `wide` pairs in a step.

    Their request has five blocks of columns: the close pairs' midpoints, their two ends, and the
    two ends of the wide pairs.
    """

    close: int
    wide: int

    def sample_numbers(self) -> jax.Array:
        """For each column, the number of the sample whose key it gets."""
        close, wide = jnp.arange(self.close), self.close + jnp.arange(self.wide)
        return jnp.concatenate([close, close, close, wide, wide])

    def columns_needed(self, descent: StochasticState) -> jax.Array:
        """Return how many leading columns to evaluate.

        The wide pairs serve only smoothed functions.
        """
        return (3 * self.close + 2 * self.wide * descent.is_smoothed.any()).astype(jnp.int32)

    def points(self, box: Box, descent: StochasticState) -> jax.Array:
        """Return the points to evaluate, as columns."""
        return convert_to_points(box, jnp.hstack(self._blocks(box, descent)))

    @in_full_precision
    def _blocks(self, box: Box, descent: StochasticState) -> list[jax.Array]:
        """Return the positions of each of the five blocks."""
        random, here = Draws(descent.key), descent.position[:, None]
        short = _CLOSE_OFFSET * descent.stretch(random.normal((box.size, self.close)))
        # Next to a bound a close pair moves inwards, since clipping it would look like a jump.
        upper_end = clip(box, here + abs(short))
        middle = clip(box, upper_end - 2 * abs(short)) + abs(short)
        long = descent.smoothing * descent.stretch(random.normal((box.size, self.wide)))
        blocks = middle, middle + short, middle - short, here + long, here - long
        return [clip(box, block) for block in blocks]

    @in_full_precision
    def tell(
        self, problem: FlatProblem, descent: StochasticState, rows: jax.Array
    ) -> StochasticState:
        """Give the descent with the smoothed gradient, given a row of values for each function."""
        close, wide = self
        middle, ahead, behind, above, below = jnp.split(
            rows, [close, 2 * close, 3 * close, 3 * close + wide], axis=1
        )
        first, second, differences = (
            jnp.where(jnp.isfinite(each), each, 0)
            for each in (ahead - behind, ahead + behind - 2 * middle, above - below)
        )
        gradient = self._smoothed_gradient(problem, descent, differences)

        old = descent.noise
        noise = old._replace(
            slopes=_DECAY_OF_ROUGHNESS * old.slopes + (first**2).sum(axis=1),
            kinks=_DECAY_OF_ROUGHNESS * old.kinks + (second**2).sum(axis=1),
            close=update_mean(old.close, (first**2).mean(axis=1), _DECAY_OF_DIFFERENCES),
            wide=update_mean(old.wide, (differences**2).mean(axis=1), _DECAY_OF_DIFFERENCES),
        )
        rare = _LEAST_JUMPS_IN_A_STEP / wide * noise.jumps**2
        needed = jnp.maximum(
            jnp.maximum(noise.variance, rare), _LEAST_RATIO_TO_CLOSE_PAIRS * noise.close
        )
        is_too_narrow = noise.is_rough & (noise.wide <= needed)
        matters = descent.multipliers.lagrangian_weights(problem) != 0
        growth = jnp.where((is_too_narrow & matters).any(), _SMOOTHING_RATE, -_SMOOTHING_RATE)
        return descent._replace(
            phase=jnp.int32(StochasticPhase.CENTRE),
            gradient=gradient,
            noise=noise,
            smoothing=descent.smoothing * jnp.exp(growth),
            is_lost=_is_lost(problem, descent, differences),
        )

    def _smoothed_gradient(
        self, problem: FlatProblem, descent: StochasticState, differences: jax.Array
    ) -> jax.Array:
        """Give the least-squares slope, along each axis alone, of the smoothed functions' part."""
        *_, upper_ends, lower_ends = self._blocks(problem.box, descent)
        spans = multiply(descent.inverse, upper_ends - lower_ends)
        weights = descent.multipliers.lagrangian_weights(problem) * descent.is_smoothed
        rises, squares = weights @ differences, (spans**2).sum(axis=1)
        return multiply(descent.inverse.T, spans @ rises / jnp.where(squares > 0, squares, 1))


def _is_lost(problem: FlatProblem, descent: StochasticState, differences: jax.Array) -> jax.Array:
    """Whether some smoothed constraint is clearly violated, and no wide pair shows a slope."""
    is_flat_function = descent.is_smoothed * ~differences.any(axis=1)
    is_flat = abs(one_sided.of(problem, is_flat_function * 1.0)) > 0
    is_violated = descent.multipliers.latest > _CLEAR_VIOLATION
    has_been_violated = descent.multipliers.trend > _CLEAR_VIOLATION
    return (is_flat & is_violated & has_been_violated).any()
