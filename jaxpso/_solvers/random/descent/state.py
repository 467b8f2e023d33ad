"""The state of the stochastic descent, and the points for which its positions stand."""

import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._problem.box import Box
from jaxpso._solvers.cmaes.distribution import Distribution
from jaxpso._solvers.random.descent.multipliers import Multipliers
from jaxpso._solvers.random.validated import Stage

# A function counts as rough if the sum of its squared second differences is at least this share of
# that of its first differences.
_ROUGHNESS = 0.1


class StochasticPhase(enum.IntEnum):
    """What the descent waits for."""

    CANDIDATES = 0  # Samples at the candidates for the starting point.
    PAIRS = enum.auto()  # Samples at pairs of points around the iterate.
    CENTRE = enum.auto()  # Samples at the iterate.
    GRADIENT = enum.auto()  # The gradient there, of the functions that do not jump.
    SCOUTING = enum.auto()  # Samples at the scout's generation, which comes before any pairs.


class Noise(NamedTuple):
    """What is known of each function's randomness. Means and sums discount earlier steps.

    Attributes:
        variance: the variance of its samples at one point.
        jumps: the last nonzero range of those samples.
        slopes, kinks: the sums of its squared first and second differences over close pairs.
        close, wide: its mean squared differences over close pairs, and over wide ones.
        least, most: its extremes at the iterates.
    """

    variance: jax.Array
    jumps: jax.Array
    slopes: jax.Array
    kinks: jax.Array
    close: jax.Array
    wide: jax.Array
    least: jax.Array
    most: jax.Array

    @property
    def is_rough(self) -> jax.Array:
        """Which functions jump, or have not been seen to change."""
        return self.kinks >= _ROUGHNESS * self.slopes


class Scouting(NamedTuple):
    """The scout's state.

    Attributes:
        distribution, z: the normal distribution, and this generation's standard normal samples.
        weights: the penalty's.
        spreads: the running mean of how much each function varies over a generation.
        requests, made: how many requests this generation is to have, and has had.
        sums: those of each function's mean in a request, at each point.
        squares: for each function, the summed variances of those means: without the noise that
            the points share, and with it.
        refuge: the last mean around which most points were feasible.
        best, has_best: the best position at which a search has converged, if any has.
        is_behind: whether that position beat the whole of the last generation.
    """

    distribution: Distribution
    z: jax.Array
    weights: jax.Array
    spreads: jax.Array
    requests: jax.Array
    made: jax.Array
    sums: jax.Array
    squares: jax.Array
    refuge: jax.Array
    best: jax.Array
    has_best: jax.Array
    is_behind: jax.Array

    @property
    def position(self) -> jax.Array:
        """The position that it would answer with now."""
        return jnp.where(self.is_behind, self.best, self.distribution.mean)


class StochasticState(NamedTuple):
    """The state. Positions are on the search's scales.

    Attributes:
        phase: a `StochasticPhase`.
        key: the source of the step's random numbers.
        scouting: the scout's state, if there is one.
        position: the iterate.
        axes, inverse: the matrix whose columns are the descent's coordinates, and its inverse.
            Without a scout both are diagonals.
        reach: the factor on those, which adapts as the descent goes.
        trend: the running mean of the Lagrangian's gradient.
        average, averaged: the mean of the stage's last iterates, and how many are in that mean.
        refuge: the last iterate at which no constraint seemed violated.
        adam: the state of optax's Adam.
        smoothing: the standard deviation of the wide pairs' offsets.
        gradient: the smoothed functions' part of the Lagrangian's gradient.
        means: each function's sample mean at the iterate.
        noise: what the samples have shown of each function's randomness.
        multipliers: the Lagrange multipliers.
        has_gradients: false once the driver has shown that it gives no exact gradients.
        is_lost: whether a constraint is violated, and is constant over all the wide pairs. The next
            step then goes back towards the `refuge`.
        stage: the current stage.
        evals, first_evals: the run's count of evaluations: now, and when the scout ended.
    """

    phase: jax.Array
    key: jax.Array
    scouting: Scouting | None
    position: jax.Array
    axes: jax.Array
    inverse: jax.Array
    reach: jax.Array
    trend: jax.Array
    average: jax.Array
    averaged: jax.Array
    refuge: jax.Array
    adam: Any
    smoothing: jax.Array
    gradient: jax.Array
    means: jax.Array
    noise: Noise
    multipliers: Multipliers
    has_gradients: jax.Array
    is_lost: jax.Array
    stage: Stage
    evals: jax.Array
    first_evals: jax.Array

    @property
    def is_smoothed(self) -> jax.Array:
        """Which functions take their gradients from the wide pairs."""
        return self.noise.is_rough | ~self.has_gradients

    def stretch(self, steps: jax.Array) -> jax.Array:
        """Return the changes in position for some steps along the `axes`, as columns."""
        return self.reach / math.sqrt(len(self.axes)) * multiply(self.axes, steps)


def multiply(matrix: jax.Array, columns: jax.Array) -> jax.Array:
    """Return a matrix times a vector, or times some columns. With one axis it is a diagonal."""
    return (matrix * columns.T).T if matrix.ndim == 1 else matrix @ columns


def measure_widths(box: Box) -> jax.Array:
    """Return the range of each coordinate of a position."""
    lower, upper = box.search_bounds()
    return (upper - lower)[:, 0]


def clip(box: Box, positions: jax.Array) -> jax.Array:
    """Positions, as columns, clipped to the bounds."""
    lower, upper = (box.positions(jnp.asarray(bound)[:, None]) for bound in (box.lower, box.upper))
    return jnp.clip(positions, lower, upper)


def convert_to_points(box: Box, positions: jax.Array) -> jax.Array:
    """Return the points to evaluate for these positions, within the bounds."""
    return box.points(clip(box, positions))
