"""Simulators whose values are noisy, or that fail now and then."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxpso
from jaxpso import Evaluation, Problem

ROTATION = stats.ortho_group.rvs(6, random_state=0) * np.geomspace(1, 8, 6)


def clean(x):
    z = (x - 1.2) @ ROTATION
    return 2 + z @ z / 10 + np.exp(x[0] - x[1]), x @ x - 5


BEST = optimize.minimize(
    lambda x: clean(x)[0],
    np.zeros(6),
    constraints={"type": "ineq", "fun": lambda x: -clean(x)[1]},
    tol=1e-13,
).fun


def failing(share):
    return lambda x, luck: (np.nan, np.nan) if luck.random() < share else clean(x)


# Each simulator, and the size of its noise.
SIMULATORS = {
    "single precision": (lambda x, luck: np.float32(clean(np.float32(x))), 1e-6),
    "four digits": (lambda x, luck: [float(f"{v:.4g}") for v in clean(x)], 1e-3),
    "six decimals": (lambda x, luck: np.round(clean(x), 6), 1e-6),
    "a mesh": (lambda x, luck: clean(np.round(x, 4)), 1e-4),
    "a ripple": (lambda x, luck: clean(x) + 1e-5 * np.sin(3e4 * x).sum(), 3e-5),
    "random": (lambda x, luck: clean(x) + 1e-4 * luck.normal(size=2), 1e-4),
    "random objective": (lambda x, luck: clean(x) + luck.normal(size=2) * [1e-10, 0], 1e-10),
    "failing": (failing(0.25), 1e-10),
    "a wall": (lambda x, luck: clean(x) if x @ x < 5 + 1e-3 else (np.nan, np.nan), 1e-8),
}


@pytest.mark.parametrize("name", SIMULATORS)
def test_a_simulator_ends_within_a_small_multiple_of_its_noise(name):
    """Without noise the same takes about 200 calls."""
    simulate, noise = SIMULATORS[name]
    for seed in range(3):
        luck = np.random.default_rng(seed)
        problem = Problem(lambda x, luck=luck: Evaluation(*simulate(x, luck)), [-3] * 6, 3)
        result = jaxpso.minimize(jaxpso.black_box(problem), seed=seed, max_evals=900)
        objective, ball = clean(np.asarray(result.x))
        assert objective - BEST < 10 * noise and ball < 10 * noise
        # Where fresh calls differ, a point on a constraint is not known to be feasible.
        assert (result.standard_error is not None) == (name == "random")
        assert result.feasible or name == "random"


@pytest.mark.slow
def test_a_fit_through_an_adaptive_integrator():
    times = np.linspace(0, 5, 11)

    def path(x, rtol):
        motion = lambda t, y: [y[1], -x[0] * y[0] - x[1] * y[1]]  # noqa: E731
        return integrate.solve_ivp(motion, (0, 5), [1, 0], t_eval=times, rtol=rtol).y[0]

    data = path([2.0, 0.3], 1e-10)
    problem = Problem(lambda x: ((path(x, 1e-3) - data) ** 2).sum(), [0.5, 0], [4, 2])
    result = jaxpso.minimize(jaxpso.black_box(problem), max_evals=250)
    np.testing.assert_allclose(result.x, [2, 0.3], atol=3e-3)
