import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._base import compilations
from jaxpso._base.kernels import stored


def test_a_stored_value_is_computed_once_and_keeps_every_float():
    def products(keep):
        def twice(x):
            product = keep(x * x[::-1])
            return product + 1, jnp.maximum(product, x)

        return jax.jit(twice).lower(np.ones(64)).compile().as_text().count(" multiply(")

    assert (products(stored), products(lambda a: a)) == (1, 2)
    awkward = np.array([np.inf, -np.inf, np.nan, 0.1, -1e308])
    np.testing.assert_array_equal(stored(awkward), awkward)


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    options = {"xla_from_the_future": 1, "xla_backend_optimization_level": 1}
    monkeypatch.setitem(compilations._CPU_OPTIONS, "new", options)
    assert compilations.cpu_options("new") == {"xla_backend_optimization_level": 1}
