"""Problems beyond dense refinement: descents, optimality and derivatives by products alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve as solve_densely

import jaxpso
from experiments.large import FAMILIES, large_problem
from jaxpso import Problem
from jaxpso._sensitivity import krylov

SIZE = 1200
TARGET = np.random.default_rng(0).normal(size=SIZE)


def projection(radius, floor=-9.0, centre=TARGET):
    """The nearest point of a ball, which is `centre * radius / |centre|` above a low floor."""
    return Problem(
        lambda x: ((x - centre) ** 2).sum(),
        jnp.full(SIZE, floor),
        9,
        inequality=lambda x: x @ x - radius**2,
    )


@pytest.mark.parametrize("seed", range(3))
def test_minres_solves_indefinite_and_singular_systems(seed):
    random = np.random.default_rng(seed)
    matrix, right = random.normal(size=(30, 30)), random.normal(size=30)
    matrix += matrix.T
    solve = jax.jit(lambda matrix, right: krylov.minres(lambda v: matrix @ v, right))
    solution, is_solved = solve(matrix, right)
    assert is_solved
    np.testing.assert_allclose(solution, solve_densely(matrix, right), atol=1e-6)
    matrix[0] = matrix[:, 0] = 0
    assert not solve(matrix, right)[1] and solve(matrix, matrix @ right)[1]


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_known_optima_and_their_multipliers(family):
    problem, solution, multipliers = large_problem(family, SIZE, seed=1)
    result = jaxpso.minimize(problem, max_evals=4000)
    assert result.feasible and result.fun == pytest.approx(1, abs=1e-7)
    np.testing.assert_allclose(result.x, solution, atol=1e-4)
    found = jaxpso.optimality(problem, result)
    assert found.converged
    if len(multipliers):
        np.testing.assert_allclose(found.inequality, multipliers, atol=1e-4 * multipliers.max())


@pytest.mark.slow
def test_in_either_precision_from_a_swarms_result(precision):
    problem, least = projection(10.0), (np.linalg.norm(TARGET) - 10) ** 2
    rough = jaxpso.minimize(problem, jaxpso.pso(size=5), max_evals=10, runs=2)
    assert not jaxpso.optimality(problem, rough).stationary.any()
    refined = jaxpso.refine(problem, rough)
    assert refined.feasible.all() and refined.evals.max() < 2000
    np.testing.assert_allclose(refined.fun, least, rtol=1e-8 if precision == "float64" else 1e-4)


@pytest.mark.slow
def test_derivatives_match_the_closed_form_in_both_modes():
    def solved(radius, floor, centre):
        result = jaxpso.solve(projection(radius, floor, centre), key=0, max_evals=600)
        return result.fun + result.x @ np.cos(np.arange(SIZE))

    def closed(radius, floor, centre):
        # The variables below the floor stay on it, and the others share what is left of the ball.
        is_held = TARGET * scale < -0.5
        free = jnp.where(is_held, 0, centre)
        left = jnp.sqrt(radius**2 - is_held.sum() * floor**2)
        x = jnp.where(is_held, floor, free * left / jnp.linalg.norm(free))
        return ((x - centre) ** 2).sum() + x @ np.cos(np.arange(SIZE))

    scale = 0.4
    point = float(np.linalg.norm(np.maximum(scale * TARGET, -0.5))), -0.5, TARGET
    expected = jax.grad(closed, (0, 1, 2))(*point)
    for ours, theirs in zip(jax.grad(solved, (0, 1, 2))(*point), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(jax.jacfwd(solved)(*point), expected[0], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "is_stationary"),
    [(lambda x: -(x**2), False), (lambda x: abs(x), False), (lambda x: 0 * x, True)],
    ids=["saddle", "kink", "level"],
)
def test_no_derivative_is_claimed_where_there_is_none(first, is_stationary):
    problem = Problem(lambda x: 1 + first(x[0]) + (x[1:] ** 2).sum(), np.full(SIZE, -1), 1)
    at_zero = jaxpso.minimize(problem, jaxpso.pso(size=2), max_evals=2, x0=np.zeros(SIZE))
    found = jaxpso.optimality(problem, at_zero)
    assert (found.stationary, found.converged) == (is_stationary, False)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda p: p, jaxpso.black_box], ids=["traced", "black box"])
def test_without_a_useful_gradient_the_diagonal_strategy_carries_on(wrap):
    problem = Problem(lambda x: ((10 * x).round() ** 2).sum(), np.full(SIZE, -1), 1)
    result = jaxpso.minimize(wrap(problem), max_evals=10_000)
    assert result.fun < 0.8 * result.first_feasible_fun


@pytest.mark.slow
def test_a_checkpoint_resumes_and_steps_show_the_next_points(tmp_path):
    problem, options = projection(10.0), {"max_evals": 500, "runs": 2}
    jaxpso.minimize(problem, checkpoint=tmp_path / "c", callback=lambda _: True, **options)
    resumed = jaxpso.minimize(problem, checkpoint=tmp_path / "c", **options)
    np.testing.assert_array_equal(resumed.x, jaxpso.minimize(problem, **options).x)
    state = jaxpso.step(jaxpso.init(problem, key=0))
    assert state.position.shape == (8, SIZE) and state.result.evals == 8


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators_with_no_callback_and_no_square_matrix(platform):
    def least(radius, key):
        return jaxpso.solve(projection(radius), key=key, max_evals=600).x[0]

    program = jax.jit(jax.vmap(jax.grad(least), (None, 0)))
    traced = program.trace(10.0, jax.random.split(jax.random.key(0), 3))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "callback" not in text and f"{SIZE}x{SIZE}" not in text


@pytest.mark.parametrize(("curvature", "is_a_minimum"), [(-1.0, False), (0.0, True), (1.0, True)])
def test_a_saddle_is_no_minimum_however_ill_conditioned_the_rest(curvature, is_a_minimum):
    others = np.geomspace(1, 1e5, 1199)
    problem = jaxpso.Problem(
        lambda x: 1 + curvature * x[0] ** 2 + others @ x[1:] ** 2, np.full(1200, -1), 1
    )
    result = jaxpso.minimize(problem, jaxpso.pso(size=2), max_evals=2, x0=np.zeros(1200))
    assert jaxpso.optimality(problem, result).stationary == is_a_minimum
