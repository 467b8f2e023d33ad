"""CMA-ES's normal distribution, and its update.

The symbols and the defaults are those of Hansen, "The CMA Evolution Strategy: A Tutorial" (2016),
appendix A. The covariance is kept as a factor `A`, with `C = A A'`, and that is updated to first
order, after Beyer and Sendhoff, "Simplify Your Covariance Matrix Adaptation Evolution Strategy".
So there is no eigendecomposition, and the condition number is not squared.

A factor with one axis is a diagonal, as in Ros and Hansen's sep-CMA-ES.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Parameters(NamedTuple):
    """The tutorial's table 1, for one population size.

    Attributes:
        weights: `w` by rank: positive for the better half, negative for the worse, and then zero.
        parents: `mu_eff`, the variance-effective number of parents.
        step_path_rate, damping: `c_sigma` and `d_sigma`.
        covariance_path_rate: `c_c`.
        rank_one_rate, rank_mu_rate: `c_1` and `c_mu`.
    """

    weights: Any
    parents: Any
    step_path_rate: Any
    damping: Any
    covariance_path_rate: Any
    rank_one_rate: Any
    rank_mu_rate: Any


def default_size(variables: int) -> int:
    """Return the tutorial's population size `lambda`."""
    return 4 + int(3 * math.log(variables))


def parameters(n: int, size: int, rows: int, is_diagonal: bool) -> Parameters:
    """Return the defaults for `n` variables and `size` points, with weights for so many `rows`."""
    by_rank = np.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
    positive, negative = np.maximum(by_rank, 0), np.minimum(by_rank, 0)
    parents = positive.sum() ** 2 / (positive**2).sum()
    negative_parents = negative.sum() ** 2 / (negative**2).sum()

    # A diagonal has fewer entries to learn, and so learns faster.
    speed = (n + 2) / 3 if is_diagonal else 1
    rank_one = speed * 2 / ((n + 1.3) ** 2 + parents)
    rank_mu = speed * 2 * (parents - 1.75 + 1 / parents) / ((n + 2) ** 2 + parents)
    rank_mu = min(rank_mu, 1 - rank_one)

    negative_sum = min(
        1 + rank_one / rank_mu,  # So that the covariance does not decay.
        1 + 2 * negative_parents / (parents + 2),  # So that they do not outweigh the positive ones.
        (1 - rank_one - rank_mu) / (n * rank_mu),  # So that it stays positive definite.
    )
    weights = positive / positive.sum() - negative_sum * negative / negative.sum()
    step_path_rate = (parents + 2) / (n + parents + 5)
    return Parameters(
        weights=np.pad(weights, (0, rows - size)),
        parents=parents,
        step_path_rate=step_path_rate,
        damping=1 + 2 * max(0, math.sqrt((parents - 1) / (n + 1)) - 1) + step_path_rate,
        covariance_path_rate=(4 + parents / n) / (n + 4 + 2 * parents / n),
        rank_one_rate=rank_one,
        rank_mu_rate=rank_mu,
    )


class Distribution(NamedTuple):
    """The distribution of `mean + step_size * factor @ z`, for a standard normal `z`.

    Attributes:
        mean, step_size, factor: `m`, `sigma` and `A`.
        step_path, covariance_path: the evolution paths `p_sigma` and `p_c`, both in terms of `z`.
    """

    mean: jax.Array
    step_size: jax.Array
    factor: jax.Array
    step_path: jax.Array
    covariance_path: jax.Array

    @classmethod
    def centre_on(
        cls, mean: jax.Array, step_size: jax.Array, scales: jax.Array, is_diagonal: bool
    ) -> "Distribution":
        """Return a new distribution, whose standard deviations are `step_size * scales`."""
        factor = scales if is_diagonal else jnp.diag(scales)
        return cls(mean, step_size, factor, jnp.zeros_like(mean), jnp.zeros_like(mean))

    def shape_samples(self, z: jax.Array) -> jax.Array:
        """Return the steps `y = A z`, for one `z` or for several in rows."""
        return z * self.factor if self.factor.ndim == 1 else z @ self.factor.T


def update(
    old: Distribution,
    rates: Parameters,
    z: jax.Array,
    y: jax.Array,
    ranks: jax.Array,
    most_growth: float,
) -> Distribution:
    """Return the distribution after one generation.

    Args:
        old, rates: the distribution that was sampled, and the parameters.
        z, y: the samples, in rows: standard normal, and `shape_samples`.
        ranks: each sample's place, from 0 for the best.
        most_growth: the limit on the change in the logarithm of the step size.
    """
    n, weights = len(old.mean), rates.weights[ranks]

    # Selection and recombination.
    selected = jnp.maximum(weights, 0)
    mean = old.mean + old.step_size * (selected @ y)
    mean_z = jnp.sqrt(rates.parents) * (selected @ z)

    # Step-size control.
    step_path = _cumulate(old.step_path, mean_z, rates.step_path_rate)
    expected_length = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
    length = jnp.linalg.norm(step_path) / expected_length
    growth = rates.step_path_rate / rates.damping * (length - 1)
    step_size = old.step_size * jnp.exp(jnp.minimum(growth, most_growth))

    # Covariance matrix adaptation. The path pauses while the step size grows fast (`h_sigma`).
    is_steady = length < 1.4 + 2 / (n + 1)
    path = _cumulate(old.covariance_path, is_steady * mean_z, rates.covariance_path_rate)
    decay = rates.rank_one_rate + rates.rank_mu_rate * rates.weights.sum()
    weights = jnp.where(weights < 0, weights * n / (z**2).sum(axis=1), weights)
    if old.factor.ndim == 1:
        rank_one, rank_mu = old.shape_samples(path) * path, weights @ (y * z)
    else:
        rank_one, rank_mu = jnp.outer(old.shape_samples(path), path), (y.T * weights) @ z
    change = rates.rank_one_rate * rank_one + rates.rank_mu_rate * rank_mu - decay * old.factor
    # A factor changes by half as much as its square.
    return Distribution(mean, step_size, old.factor + change / 2, step_path, path)


def _cumulate(path: jax.Array, step: jax.Array, rate: jax.Array) -> jax.Array:
    """Return an evolution path with one more step.

    Under random selection it stays standard normal.
    """
    return (1 - rate) * path + jnp.sqrt(rate * (2 - rate)) * step
