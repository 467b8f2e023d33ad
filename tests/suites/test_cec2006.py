"""The CEC 2006 problems, against pygmo's independent implementation."""

import jax
import numpy as np
import pytest

from jaxpso import suites

pygmo = pytest.importorskip("pygmo")

NAMES = suites.names("cec2006")


def reference(name):
    return pygmo.cec2006(int(name[1:]))


def fitness(problem, points):
    """The objective, equalities and inequalities at each point, laid out as pygmo does."""
    functions = [f for f in (problem.objective, problem.equality, problem.inequality) if f]
    return np.column_stack(jax.jit(jax.vmap(lambda x: [f(x) for f in functions]))(points))


@pytest.mark.parametrize("name", NAMES)
def test_bounds_and_numbers_of_constraints_agree_with_pygmo(name):
    problem, oracle = suites.get(name), pygmo.problem(reference(name))
    np.testing.assert_array_equal([problem.lower, problem.upper], oracle.get_bounds())
    x = suites.best_known(name)
    counts = [len(jax.eval_shape(f, x)) if f else 0 for f in (problem.equality, problem.inequality)]
    assert counts == [oracle.get_nec(), oracle.get_nic()]


@pytest.mark.parametrize("name", NAMES)
def test_objective_and_every_constraint_agree_with_pygmo(name):
    oracle = pygmo.problem(reference(name))
    lower, upper = oracle.get_bounds()
    random = np.random.default_rng(0).uniform(lower, upper, (100, len(lower)))
    points = np.vstack([reference(name).best_known(), random])
    expected = np.array([oracle.fitness(x) for x in points])
    if name == "g17":
        # pygmo prices x1 + h1 and x2 + h2, at the rates that x1 and x2 select.
        x1, x2 = points[:, 0], points[:, 1]
        rate1, rate2 = 30 + (x1 >= 300), 28 + (x2 >= 100) + (x2 >= 200)
        expected[:, 0] -= rate1 * expected[:, 1] + rate2 * expected[:, 2]
    # Terms cancel, so rounding goes with the size that a function reaches, not with its value.
    scale = np.abs(expected).max(axis=0)
    actual = fitness(suites.get(name), points)
    np.testing.assert_allclose(actual / scale, expected / scale, rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("name", NAMES)
def test_best_known_point_is_pygmos(name):
    moved = 1 if name == "g17" else 0  # its x1 is lowered to suit the report's formula
    expected = reference(name).best_known()
    np.testing.assert_allclose(suites.best_known(name)[moved:], expected[moved:], rtol=1e-14)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "g20"])
def test_best_known_point_is_feasible_and_attains_the_optimum(name):
    problem, x = suites.get(name), suites.best_known(name)
    assert (problem.inequality_tol, problem.equality_tol) == (0, 1e-4)
    assert np.all((np.asarray(problem.lower) <= x) & (x <= np.asarray(problem.upper)))
    assert float(problem.objective(x)) == pytest.approx(problem.optimum, rel=1e-12)
    if problem.inequality:
        assert np.max(problem.inequality(x)) <= 1e-10
    if problem.equality:
        assert np.max(np.abs(problem.equality(x))) <= 1e-4 + 1e-10


def test_g17_has_the_optimum_of_the_reports_formula():
    assert suites.get("g17").optimum == pytest.approx(8853.5396748065 - 58e-4, abs=1e-10)


def test_g20_has_no_optimum_since_its_listed_point_is_infeasible():
    problem = suites.get("g20")
    assert problem.optimum is None
    assert np.max(problem.inequality(suites.best_known("g20"))) > 0.1
