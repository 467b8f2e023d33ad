"""L-SHADE and CMA-ES."""

import cma
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ortho_group
from support import DISC

import jaxpso
from jaxpso import Problem, constraints
from jaxpso._solvers.adapters.space import Space
from jaxpso._solvers.cmaes import algorithm as cmaes
from jaxpso._solvers.cmaes import distribution

HANDLERS = [
    getattr(constraints, name)
    for name in constraints.__all__
    if issubclass(getattr(constraints, name), constraints.Handler)
    and name not in ("Handler", "Penalty")
]


def ellipsoid(variables, xp=jnp, rotated=True):
    turn = ortho_group.rvs(variables, random_state=0) if rotated else np.eye(variables)
    scales = np.geomspace(1, 1e3, variables)
    return lambda x: xp.sum((scales * ((x - 1) @ turn)) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(("make", "name"), [(jaxpso.lshade, "g07"), (jaxpso.cmaes, "g09")])
def test_the_median_run_solves_a_constrained_problem(make, name):
    problem = jaxpso.suites.get(name)
    found = jaxpso.minimize(problem, make(), runs=3, max_evals=100_000)
    assert found.feasible.all() and np.median(found.fun) < problem.optimum + 1e-2


@pytest.mark.parametrize(
    "handler",
    [
        pytest.param(kind, marks=[pytest.mark.slow] * (place % 4 > 0))
        for place, kind in enumerate(HANDLERS)
    ],
)
def test_lshade_works_under_every_handler(handler):
    found = jaxpso.minimize(DISC, jaxpso.lshade(handler=handler()), max_evals=4000)
    assert found.feasible and found.fun < 16.2


def test_lshade_shrinks_linearly_from_18_for_each_variable_to_4():
    history = jaxpso.minimize(DISC, jaxpso.lshade(), max_evals=4000, history=True).history
    np.testing.assert_allclose(history.report["size"], 36 - 32 * history.evals / 4000, atol=0.5)


@pytest.mark.slow
@given(st.integers(0, 9999), st.sampled_from([5, 70]))
def test_a_handlers_ranks_are_those_of_a_sort(seed, size):
    objective, violation = np.random.default_rng(seed).integers(0, 4, (2, size)).astype(float)
    objective[1] = violation[1] = np.inf
    ranks = constraints.FeasibilityRule().ranks(None, constraints.Score(objective, violation))
    np.testing.assert_array_equal(np.argsort(ranks), np.lexsort((objective, violation)))


def test_cmaes_has_the_weights_and_rates_of_pycma():
    theirs = cma.CMAEvolutionStrategy(np.zeros(20), 1, {"verbose": -9}).sp
    ours = distribution.parameters(20, distribution.default_size(20), 12, is_diagonal=False)
    np.testing.assert_allclose(ours.weights, theirs.weights)
    np.testing.assert_allclose([ours.rank_one_rate, ours.rank_mu_rate], [theirs.c1, theirs.cmu])


def test_cmaes_needs_about_as_many_evaluations_as_pycma():
    options = {"ftarget": 1e-8, "seed": 1, "verbose": -9}
    theirs = cma.fmin2(ellipsoid(10, np), np.zeros(10), 2.5, options)[1].countevals
    ours = jaxpso.minimize(
        Problem(ellipsoid(10), [-5] * 10, 5), jaxpso.cmaes(), runs=3, target=1e-8
    )
    assert 0.7 * theirs < np.median(ours.evals) < 1.3 * theirs


def test_cmaes_is_diagonal_in_many_variables():
    scales = np.geomspace(1, 30, 300)
    problem = Problem(lambda x: ((scales * (x - 1)) ** 2).sum(), [-5] * 300, 5)
    found = jaxpso.minimize(problem, jaxpso.cmaes(size=24), max_evals=150_000, target=1e-8)
    assert found.reason == "target"


def test_cmaes_doubles_its_population_at_each_restart():
    problem = Problem(lambda x: 1 + x @ x, [-1, -1], 1)
    report = jaxpso.minimize(problem, jaxpso.cmaes(), max_evals=8000, history=True).history.report
    assert report["restarts"][-1] > 3
    np.testing.assert_array_equal(report["size"], np.minimum(6 * 2 ** report["restarts"], 24))


def test_cmaes_reaches_a_kinked_corner_from_inside_whatever_the_units():
    # The least of sum(w |z|) with z[:3] >= 1 is w[:3].sum(). One variable is fixed, and some fail.
    turn, weights = ortho_group.rvs(5, random_state=0), np.array([1, 10, 100, 1e3, 3])
    problem = Problem(
        lambda x: jnp.where(x[0] > 4, jnp.nan, weights @ abs(x[:5] @ turn)),
        [-5] * 5 + [2],
        [5] * 5 + [2],
        inequality=lambda x: np.array([1e-6, 1, 1e6]) * (1 - (x[:5] @ turn)[:3]),
    )
    found = jaxpso.minimize(problem, jaxpso.cmaes(size=50), max_evals=20_000)
    assert found.feasible and found.fun == pytest.approx(111, abs=1e-7)


@given(st.integers(0, 9999))
def test_a_point_is_mirrored_into_the_box(seed):
    points = np.random.default_rng(seed).normal(size=(8, 1)) * 20
    triangle_wave = 1 + 2 / np.pi * np.arccos(np.cos(np.pi * (points - 1) / 2))
    space = Space(np.ones(1), np.full(1, 3.0), np.zeros(0), np.zeros(0), 100, ())
    np.testing.assert_allclose(cmaes.reflect(space, points), triangle_wave, atol=1e-6)
