import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxpso._core import draws


@pytest.fixture
def numbers(precision):
    """By run, generation, draw, variable and particle, from consecutive run indices."""

    def run(index):
        def generation(key, _):
            random = draws.Draws(key)
            return draws.derive_key(key), jnp.stack([random.uniform((8, 32)) for _ in range(2)])

        key = draws.from_jax_key(jax.random.fold_in(jax.random.key(0), index))
        return jax.lax.scan(generation, key, length=32)[1]

    found = jax.jit(jax.vmap(run))(jnp.arange(64))
    assert found.dtype == precision
    return np.asarray(found, float)


def test_draws_are_uniform_and_independent_along_every_axis(numbers):
    assert 0 < numbers.min() < numbers.max() < 1
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 1e-3
    for axis, length in enumerate(numbers.shape):
        for lag in {1, length // 2}:
            starts = np.arange(length)[np.arange(length) % (2 * lag) < lag]
            first, second = (np.take(numbers, starts + by, axis).ravel() for by in (0, lag))
            assert abs(np.corrcoef(first, second)[0, 1]) < 4 / np.sqrt(len(first))
            cells = np.histogram2d(first, second, 16, [(0, 1)] * 2)[0]
            assert stats.chisquare(cells.ravel()).pvalue > 1e-4


def test_the_extreme_words_stay_inside_the_open_interval(precision):
    low, high = draws.to_unit(jnp.array([0, 2**32 - 1], jnp.uint32))
    assert 0 < low < high < 1


def test_neighbouring_seeds_give_unrelated_streams():
    def first(seed):
        return draws.Draws(draws.from_jax_key(jax.random.key(seed))).uniform()

    values = np.asarray(jax.vmap(first)(jnp.arange(20_000)))
    assert stats.kstest(values, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < 4 / np.sqrt(len(values))
