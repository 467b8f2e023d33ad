"""Equalities with no `equality_tol`: the run measures their sizes, and ends on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import computing_in

import jaxpso
from jaxpso import Problem, black_box, minimize
from jaxpso.variables import Simplex

# On the parabola, the squared distance from (0, 1) is least at a height of 1/2, where it is 3/4.
PARABOLA = Problem(
    lambda x: x[0] ** 2 + (x[1] - 1) ** 2, [-1, -1], 1, equality=lambda x: x[1] - x[0] ** 2
)
AREAS = np.array([5e-11, 5e-5, 5.0, 5e3])
RADII = np.sqrt(AREAS / np.pi)


def wire(largest, area=5e-5):
    """The least radius with this cross-section, which is its only radius."""
    return Problem(lambda r, a: r, 0, largest, equality=lambda r, a: np.pi * r**2 - a, args=area)


def test_the_default_solver_ends_on_the_equality():
    result = minimize(PARABOLA, runs=3, max_evals=2000)
    assert result.feasible.all()
    np.testing.assert_allclose(result.fun, 0.75, rtol=0, atol=1e-10)
    assert (abs(result.equality) <= result.equality_tol).all()


def test_a_tolerance_that_is_given_is_used_to_the_full():
    result = minimize(PARABOLA.replace(equality_tol=1e-3), max_evals=2000)
    assert result.fun == pytest.approx(0.75 - 1e-3, abs=1e-6)
    assert result.equality_tol == 1e-3


@pytest.mark.parametrize("largest", [100, pytest.param(None, marks=pytest.mark.slow)])
def test_each_instance_is_met_by_its_own_size(largest):
    result = minimize(wire(largest), instances=AREAS, max_evals=3000)
    assert result.feasible.all()
    np.testing.assert_allclose(result.x, RADII, rtol=1e-8)


@pytest.mark.parametrize("budget", [100, pytest.param(2000, marks=pytest.mark.slow)])
def test_so_is_a_black_box(budget):
    result = minimize(black_box(wire(100)), instances=AREAS, max_evals=budget)
    assert result.feasible.all()
    np.testing.assert_allclose(result.x, RADII, rtol=1e-5)


@pytest.mark.slow
def test_so_is_solve_in_float32_and_it_has_the_derivative():
    def radius(area):
        result = jaxpso.solve(wire(100, area), key=0, max_evals=3000)
        return result.x, result.feasible

    with computing_in("float32"):
        (radii, feasible), slopes = jax.vmap(jax.value_and_grad(radius, has_aux=True))(AREAS[1:])
    assert feasible.all()
    np.testing.assert_allclose(radii, RADII[1:], rtol=1e-3)
    np.testing.assert_allclose(slopes, 1 / (2 * np.pi * RADII[1:]), rtol=1e-2)


def test_a_swarm_has_the_papers_tolerance_for_an_equality_of_ordinary_size():
    options = {"runs": 3, "max_evals": 2000}
    measured = minimize(PARABOLA, jaxpso.psoepc(), **options)
    given = minimize(PARABOLA.replace(equality_tol=1e-4), jaxpso.psoepc(), **options)
    np.testing.assert_allclose(measured.equality_tol, 1e-4)
    np.testing.assert_allclose(measured.x, given.x, rtol=1e-9)


@pytest.mark.parametrize("door", ["minimize", "solve", "black box"])
def test_a_swarm_never_calls_a_wrong_radius_feasible(door):
    for largest in 0.1, 100:
        problem, options = wire(largest), {"algorithm": jaxpso.pso(), "max_evals": 4000}
        if door == "solve":
            result = jaxpso.solve(problem, key=0, **options)
        else:
            result = minimize(black_box(problem) if door == "black box" else problem, **options)
        assert result.feasible or largest == 100
        assert not result.feasible or result.x == pytest.approx(RADII[1], rel=0.01)


@pytest.mark.slow
def test_refinement_takes_a_swarms_point_onto_the_equality():
    rough = minimize(PARABOLA, jaxpso.psoepc(), max_evals=5000)
    refined = jaxpso.refine(PARABOLA, rough)
    assert refined.feasible and refined.fun == pytest.approx(0.75, abs=1e-10)


WEIGHTS, BLEND = np.array([0.1, 0.7, 1.3, 2.9]), np.array([0.1, 0.2, 0.7])
UNUSUAL = {
    # 3 * 2.9 + 1.3 + 3 * 0.1 is the shortest sum, and it rounds.
    "whole numbers": (
        Problem(jnp.sum, [0] * 4, 20, integer=True, equality=lambda n: WEIGHTS @ n - 10.3),
        7,
    ),
    "always met": (
        Problem(
            lambda x: ((x - BLEND) ** 2).sum(), variables=Simplex(3), equality=lambda x: x.sum() - 1
        ),
        0,
    ),
    "terms that vanish": (
        Problem(lambda x: (x[0] - 1) ** 2 + x[1] ** 2, [-3, -3], 3, equality=lambda x: x[0]),
        1,
    ),
    "float32 inside": (
        PARABOLA.replace(equality=lambda x: PARABOLA.equality(x.astype("float32")) + 1e-9),
        0.75,
    ),
    "a rough simulator": (
        black_box(
            PARABOLA.replace(equality=lambda x: x[1] - x[0] ** 2 + 1e-7 * np.sin(1e12 * x[0]))
        ),
        0.75,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNUSUAL)
def test_an_equality_that_cannot_be_met_to_every_digit_is_still_met(name):
    problem, optimum = UNUSUAL[name]
    result = minimize(problem, runs=3, max_evals=5000 if name == "whole numbers" else 1000)
    assert result.feasible.all()
    np.testing.assert_allclose(result.fun, optimum, atol=1e-6)


@pytest.mark.slow
def test_an_equality_with_no_solution_is_not_met():
    problem = Problem(lambda x: x, -3, 3, equality=lambda x: x * x + 1e-6)
    assert not minimize(problem, max_evals=2000).feasible


@pytest.mark.slow
def test_a_front_lies_on_a_small_equality():
    problem = Problem(lambda x: x, [0, 0], 1, equality=lambda x: 1e-6 * (x[0] + x[1] ** 2 - 1))
    front = jaxpso.pareto.minimize(problem, points=10)
    assert front.kept.all()
    np.testing.assert_allclose(front.x[:, 0] + front.x[:, 1] ** 2, 1, rtol=1e-8)


@pytest.mark.slow
def test_the_door_of_scipy_meets_a_small_equality():
    area = {"type": "eq", "fun": lambda r: np.pi * r[0] ** 2 - 5e-9}
    found = jaxpso.differential_evolution(lambda r: r[0], [(0, 0.1)], constraints=area, rng=0)
    assert found.success and found.x[0] == pytest.approx(np.sqrt(5e-9 / np.pi), rel=1e-6)


def test_every_suite_states_its_own_tolerance():
    for name in "g11", "c06", "rc01", "mw1":
        assert jaxpso.suites.get(name).equality_tol == 1e-4
