import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.kernels import materialise


def test_a_stored_value_is_computed_once_and_keeps_every_float():
    def products(keep):
        def twice(x):
            product = keep(x * x[::-1])
            return product + 1, jnp.maximum(product, x)

        return jax.jit(twice).lower(np.ones(64)).compile().as_text().count(" multiply(")

    assert (products(materialise), products(lambda a: a)) == (1, 2)
    awkward = np.array([np.inf, -np.inf, np.nan, 0.1, -1e308])
    np.testing.assert_array_equal(materialise(awkward), awkward)
