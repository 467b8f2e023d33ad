"""`sqp()`: one descent, which stays in its basin and stops when it has converged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxpso
from experiments.pipelines import drive
from jaxpso import Instances, Problem


def ripples(x):
    """Forty wells along each variable, at the whole numbers but for a slight tilt."""
    return (1 - jnp.cos(2 * np.pi * x) + x**2 / 200).sum()


def test_it_ends_in_the_basin_in_which_it_starts():
    random = np.random.default_rng(0)
    wells = random.integers(-18, 19, (200, 3))
    starts = wells + random.uniform(-0.4, 0.4, wells.shape)
    problem = Problem(ripples, [-20] * 3, 20)
    result = jaxpso.minimize(problem, jaxpso.sqp(), instances=Instances(x0=starts))
    assert set(result.reason) == {"converged"} and result.evals.max() < 400
    np.testing.assert_allclose(result.x, wells, atol=0.01)


@pytest.mark.parametrize("name", ["g04", "g07", "g09", "g10"])
def test_random_starts_reach_the_only_minimum(name):
    problem = jaxpso.suites.get(name)
    result = jaxpso.minimize(problem, jaxpso.sqp(), runs=50)
    assert result.feasible.all() and set(result.reason) == {"converged"}
    np.testing.assert_allclose(result.fun, problem.optimum, rtol=1e-7)


def test_a_small_budget_ends_it_and_a_checkpoint_goes_on(tmp_path):
    problem = jaxpso.black_box(Problem(optimize.rosen, [-2] * 2, 2))
    options = {"x0": [-1.2, 1], "checkpoint": tmp_path / "c.npz"}
    assert jaxpso.minimize(problem, jaxpso.sqp(), max_evals=20, **options).reason == "max_evals"
    result = jaxpso.minimize(problem, jaxpso.sqp(), **options)
    assert result.reason == "converged" and result.evals < 400
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize("wrap", [lambda problem: problem, jaxpso.black_box], ids=["traced", "box"])
def test_a_random_start_that_fails_is_drawn_again(wrap):
    problem = Problem(lambda x: x - jnp.log(x - 8), 0, 10)
    np.testing.assert_allclose(jaxpso.minimize(wrap(problem), jaxpso.sqp(), runs=5).x, 9, rtol=1e-5)


def test_it_is_compared_by_its_name():
    study = jaxpso.compare(["sqp", "pso"], ["g06"], runs=3, max_evals=500)
    np.testing.assert_allclose(study.results["g06"]["sqp"].fun, -6961.81387558, rtol=1e-8)


@pytest.mark.slow
def test_a_closed_loop_has_the_gradient_of_its_differences():
    loss = jax.jit(jax.value_and_grad(lambda effort: drive(effort)[0]))
    for effort in 0.3, 1.0:
        differences = (loss(effort + 1e-3)[0] - loss(effort - 1e-3)[0]) / 2e-3
        assert float(loss(effort)[1]) == pytest.approx(float(differences), rel=0.01)
