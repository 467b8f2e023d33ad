"""Means of samples, and what they show of the constraints with 95% confidence."""

import statistics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem

# The probability that any of the confidence bounds is wrong.
_RISK = 0.05
# A search keeps so many more standard errors inside each inequality than the validation asks for,
# so that the validation nearly always confirms its point.
_SPARE_ERRORS = 2.0


class Moments(NamedTuple):
    """Running statistics of some samples. The functions lie along the first axis.

    Attributes:
        count: how many there are.
        mean, squares: their mean, and the sum of their squared deviations from it.
        least, most: their extremes.
    """

    count: jax.Array  # type: ignore[assignment]
    mean: jax.Array
    squares: jax.Array
    least: jax.Array
    most: jax.Array

    @classmethod
    def none(cls, *shape: int) -> "Moments":
        """Return the statistics of no samples."""
        zeros = jnp.zeros(shape)
        return cls(jnp.zeros((), int), zeros, zeros, zeros + jnp.inf, zeros - jnp.inf)

    def add_samples(self, samples: jax.Array, count: Any) -> "Moments":
        """Add the first `count` samples along the last axis (Chan, Golub and LeVeque's update)."""
        is_used, total = jnp.arange(samples.shape[-1]) < count, self.count + count
        # Summing differences from the first sample gives a constant a variance of exactly zero.
        mean = samples[..., 0] + (samples - samples[..., :1]).sum(axis=-1, where=is_used) / count
        squares = ((samples - mean[..., None]) ** 2).sum(axis=-1, where=is_used)
        shift, share = mean - self.mean, count / total
        return Moments(
            count=total,
            mean=self.mean + share * shift,
            squares=self.squares + squares + shift * (shift * share * self.count),
            least=jnp.minimum(self.least, samples.min(axis=-1, where=is_used, initial=jnp.inf)),
            most=jnp.maximum(self.most, samples.max(axis=-1, where=is_used, initial=-jnp.inf)),
        )

    @property
    def deviation(self) -> jax.Array:
        """The standard deviation of one sample."""
        return jnp.sqrt(self.squares / jnp.maximum(self.count - 1, 1))

    def jumps(self, earlier: jax.Array) -> jax.Array:
        """Return the range of the samples, or the `earlier` one if they are all equal or
        not finite.
        """
        has_a_range = (self.most > self.least) & jnp.isfinite(self.squares)
        return jnp.where(has_a_range, self.most - self.least, earlier)


def quantile(problem: FlatProblem) -> float:
    """Give the normal quantile at which all the constraints' bounds hold together (Bonferroni)."""
    return statistics.NormalDist().inv_cdf(1 - _RISK / max(one_sided.count(problem), 1))


def half_widths(problem: FlatProblem, deviations: Any, jumps: Any, count: Any) -> jax.Array:
    """Return the half-width of the confidence interval for each function's mean, from
    `count` samples.

    As in Wilson's interval, a second term allows for a rare jump that the samples have missed.
    """
    errors = quantile(problem)
    return errors * deviations / jnp.sqrt(count) + errors**2 * jumps / count


def violation(problem: FlatProblem, means: jax.Array, widths: jax.Array) -> jax.Array:
    """Return the total violation, given each function's mean and its interval's half-width.

    An inequality is met if the upper end of its interval is. An equality is met if any part of its
    interval is within the tolerance.
    """
    signs = np.where(one_sided.is_inequality(problem), 1, -1)
    shifts = abs(one_sided.of(problem, widths)) * signs
    total = jnp.maximum(one_sided.residuals(problem, means) + shifts, 0).sum()
    return jnp.where(jnp.isfinite(means[0]) & jnp.isfinite(total), total, jnp.inf)


def margins(
    problem: FlatProblem, deviations: Any, jumps: Any, searched: Any, fresh: Any
) -> jax.Array:
    """Return the safety margin that a search adds to each function. Only inequalities have one.

    `searched` and `fresh` are the sizes of the search's sample and of the validation's. The
    functions lie along the last axis.
    """
    spare = _SPARE_ERRORS * deviations * jnp.sqrt(1 / searched + 1 / fresh) + jumps / searched
    rows = np.arange(1 + sum(problem.counts))
    is_inequality = (rows > 0) & (rows <= problem.counts[0])
    return jnp.where(is_inequality, half_widths(problem, deviations, jumps, fresh) + spare, 0)


def update_mean(mean: jax.Array, new: jax.Array, decay: float) -> jax.Array:
    """Return an exponential moving average with one more value."""
    return decay * mean + (1 - decay) * new
