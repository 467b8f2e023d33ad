"""A derivative is right or NaN, however slight a kink and however small the variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import made_result

import jaxpso
from jaxpso import Problem


def solution(problem, start):
    found = jaxpso.refine(problem, made_result(0.0, x=start), max_evals=1)
    return jnp.append(found.x, found.fun)


def assert_right_or_nan(found, expected, scale=1.0):
    wrong = abs(found - expected) > 0.02 * np.maximum(abs(expected), scale)
    assert not wrong.any(), found[wrong]


@pytest.mark.slow
def test_a_lasso_has_no_slope_at_a_kink_and_the_right_one_off_it(precision):
    def slopes(weight, size, share, start):
        def third(b):
            centre = size * jnp.array([1.0, -0.5, 0.0]).at[2].set(b)

            def objective(x):
                return 0.5 * (((x - centre) / size) ** 2).sum() + weight * abs(x / size).sum()

            near = size * jnp.array([1 - weight, weight - 0.5, 0]).at[2].set(start * weight)
            return solution(Problem(objective, [-2] * 3, 2), near)[2] / size

        return jax.jacfwd(third)(share * weight)

    grid = np.meshgrid([1e-2, 1e-4, 1e-6, 1e-8], [1.0, 1e-3, 1e-6], indexing="ij")
    weights, sizes = (each.ravel() for each in grid)
    for_each = jax.jit(jax.vmap(slopes, (0, 0, None, None)))
    # Soft thresholding holds the coefficient at zero while its centre is within the weight.
    for share in 0.0, 0.5, -0.9:
        for start in 0.0, 1e-3:
            assert_right_or_nan(for_each(weights, sizes, share, start), 0)
    np.testing.assert_allclose(for_each(weights, sizes, 3.0, 2.0), 1, rtol=0.02)


@pytest.mark.slow
def test_a_constraint_just_behind_the_active_one_is_not_taken_for_active(precision):
    def slopes(size, gap):
        def solved(limit):
            problem = Problem(
                lambda x: ((x / size - jnp.array([2, 1])) ** 2).sum(),
                [-1, -1],
                1,
                inequality=lambda x: x.sum() / size - jnp.array([limit, 1 + gap]),
            )
            found = solution(problem, size * jnp.array([0.99999, 0]))
            return found / jnp.array([size, size, 1])

        return jax.jacfwd(solved)(1.0)

    sizes, gaps = (each.ravel() for each in np.meshgrid([0.5, 1e-3, 1e-6], [0.1, 0.01, 1e-4]))
    found = jax.jit(jax.vmap(slopes))(sizes, gaps)
    np.testing.assert_allclose(found, [[0.5, 0.5, -2]] * 9, rtol=0.02)


@pytest.mark.slow
def test_rounding_inside_the_functions_is_not_taken_for_a_kink(precision):
    times = np.linspace(-1, 1, 41)

    def slopes(noise):
        def solved(tilt):
            # The data are even, so the line's slope is zero: far below the terms that cancel in it.
            seen = 5 + noise + noise[::-1] + tilt * times

            def misfit(x):
                return ((x[0] + x[1] * times - seen) ** 2).sum() + jnp.exp(x[2]) - x[2] - 1

            start = jnp.array([seen.mean(), 1e-5, 1e-5])
            return solution(Problem(misfit, [-9] * 3, 9), jax.lax.stop_gradient(start))[:3]

        return jax.jacfwd(solved)(0.0)

    found = jax.jit(jax.vmap(slopes))(np.random.default_rng(0).normal(size=(200, 41)))
    np.testing.assert_allclose(found, [[0, 1, 0]] * 200, atol=0.02)


def test_a_face_that_is_nearly_level_is_not_stationary(precision):
    def stationary(tilt):
        problem = Problem(
            lambda x: -x[0] - (1 + tilt) * x[1], [0, 0], 1, inequality=lambda x: x.sum() - 1
        )
        return jaxpso.optimality(problem, made_result(0.0, x=np.array([0.5, 0.5]))).stationary

    assert stationary(0.0) and not stationary(1e-3)


@pytest.mark.parametrize("size", [1e-3, 1e-6])
def test_stationary_means_that_next_to_nothing_can_be_gained(size, precision):
    centre = size * np.array([2.0, 3.0])
    problem = Problem(lambda x: 1 + (((x - centre) / size) ** 2).sum(), [0, 0], 1)
    gains = np.array([0, 1e-4, 0.05, 1, 1e4])
    points = centre + size * np.sqrt(gains / 2)[:, None]
    found = jaxpso.optimality(problem, made_result(1 + gains, x=points))
    assert found.stationary.tolist() == [True, True, False, False, False]


def test_a_least_value_of_zero_is_judged_by_the_variables(precision):
    problem = Problem(lambda x: x[0] ** 2 + (x[1] - 2) ** 2, [-5, -5], 5)
    points = np.array([[0, 2], [1e-4, 2.001], [0.05, 2], [0, 2.1]])
    found = jaxpso.optimality(problem, made_result(np.zeros(4), x=points))
    assert found.stationary.tolist() == [True, True, False, False]


def test_conditions_that_are_too_large_are_refused_before_they_are_compiled(compilations):
    def without_reverse_mode(x):
        return jax.lax.while_loop(lambda value: value > 1, jnp.sqrt, x @ x)

    problem = Problem(without_reverse_mode, [-1] * 20_000, 1)
    with pytest.raises(ValueError, match=r"too large.*20,000 variables"):
        jaxpso.optimality(problem, made_result(0.0, x=np.zeros(20_000)))
    assert compilations == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["g04", "g24"])
def test_a_vertex_has_converged(name):
    problem = jaxpso.suites.get(name)
    found = jaxpso.minimize(problem, runs=4, max_evals=1000)
    assert jaxpso.optimality(problem, found).converged.all()


def test_a_corner_with_one_constraint_too_many_has_a_one_sided_derivative():
    def corner(limit):
        problem = Problem(
            lambda u: (u[0] - 5) ** 2 + (u[1] - 3) ** 2,
            [-1, -1],
            1,
            inequality=lambda u: u.sum() - limit,
        )
        return solution(problem, jnp.ones(2))

    # Below a limit of 2 the second variable gives way, at a price of 4. Above it nothing moves.
    slopes = jax.jit(jax.jacrev(corner))(2.0)
    assert np.allclose(slopes, [0, 1, -4], atol=1e-9) or np.allclose(slopes, 0, atol=1e-9)


@pytest.mark.slow
def test_redundant_constraints_give_the_derivative_of_a_nearby_problem(precision):
    variables, constraints = 4, 7

    def slopes(rows, target):
        def projection(limits):
            problem = Problem(
                lambda x: ((x - target) ** 2).sum(),
                [-9] * variables,
                9,
                inequality=lambda x: rows @ x - limits,
            )
            return solution(problem, jnp.zeros(variables))

        return jax.jacfwd(projection)(jnp.zeros(constraints))

    # Seven normals in three directions. The target lies in their cone, so its projection is zero.
    random = np.random.default_rng(0)
    rows = random.normal(size=(20, constraints, variables)) * [1, 1, 1, 0] + [2, 0, 0, 0]
    targets = np.einsum("pc,pcv->pv", random.uniform(size=(20, constraints)), rows) / constraints
    every = np.asarray(jax.jit(jax.vmap(slopes))(jnp.asarray(rows), jnp.asarray(targets)))
    for normals, target, found in zip(rows, targets, every, strict=True):
        moves, multipliers = found[:-1], -found[-1]
        holds = multipliers > 0
        assert holds.sum() == 3 and (multipliers >= 0).all()
        np.testing.assert_allclose(multipliers @ normals, 2 * target, atol=1e-3)
        np.testing.assert_allclose(normals[holds] @ moves, np.eye(constraints)[holds], atol=1e-2)


def test_a_failed_run_has_nan_in_reverse_mode_by_a_limit_that_is_not_active():
    def at_a_kink(limit):
        problem = Problem(lambda x: abs(x - 1) + x**2 / 9, -5, 5, inequality=lambda x: x - limit)
        return solution(problem, jnp.ones(()))

    assert np.isnan(jax.jit(jax.jacrev(at_a_kink))(3.0)).all()


@pytest.mark.parametrize("start", [0.0, 1e-4])
def test_an_inflection_is_no_minimum_but_a_flat_bottom_is(start, precision):
    def reason(power):
        problem = Problem(lambda x: 1 + (x[0] - 0.5) ** power + x[1] ** 2, [-1, -1], 1)
        return jaxpso.optimality(problem, made_result(1.0, x=np.array([0.5 + start, 0]))).reason

    assert [reason(3), reason(4)] == ["not_a_minimum", "not_isolated"]


@pytest.mark.slow
def test_a_scan_tells_which_solve_has_no_derivative_and_why():
    cases = {
        "converged": (1, 0, -9, -np.inf),
        "kink": (1, 3, -9, -np.inf),
        "infeasible": (1, 0, 9, -np.inf),
        "unconverged": (1, 0, -9, 99),
        "not_isolated": (0, 0, -9, -np.inf),
        "not_a_minimum": (-1, 0, -9, 99),
    }

    def step(_, case):
        (curvature, weight, floor, target), x0 = case
        problem = Problem(
            lambda x: curvature * (x - 1) ** 2 + weight * abs(x),
            -5,
            5,
            inequality=lambda x: floor - x,
        )
        result = jaxpso.solve(problem, jaxpso.sqp(), key=0, x0=x0, target=target)
        return None, jaxpso.optimality(problem, result)

    every = jnp.array(list(cases.values())), jnp.array([2.0, 2, 2, 2, 2, 1])
    assert jax.lax.scan(step, None, every)[1].reason.tolist() == list(cases)


@pytest.mark.slow
def test_a_far_origin_inside_the_functions_costs_no_derivative(precision):
    def first_push(gap, goal):
        def cost(pushes):
            positions = goal - gap + jax.lax.scan(lambda at, by: (at + by / 5,) * 2, 0.0, pushes)[1]
            return ((positions - goal) ** 2).sum() + pushes @ pushes / 2

        return jaxpso.solve(Problem(cost, [-1] * 15, 1), jaxpso.sqp(), key=0, x0=np.zeros(15)).x[0]

    moves = np.tril(np.ones((15, 15))) / 5
    expected = np.linalg.solve(moves.T @ moves + np.eye(15) / 2, moves.sum(axis=0))[0]
    slopes = jax.jit(jax.vmap(jax.grad(first_push), (0, None)))
    is_double = precision == "float64"
    for goal in [0.0, 6.0, 300.0, 1e6] if is_double else [0.0, 6.0, 300.0]:
        gaps = jnp.geomspace(1e-12 if is_double else 1e-5, 0.5, 300)
        np.testing.assert_allclose(slopes(gaps, goal), expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [10, 300, 10_000])
def test_many_kinks_are_not_taken_for_rounding(size):
    def slopes(data):
        def centre(pull):
            problem = Problem(lambda x: abs(x - data).mean() + (x - pull) ** 2, -9, 9)
            return jaxpso.solve(problem, key=0, max_evals=600).x

        x, slope = jax.value_and_grad(centre)(0.4)
        return slope, abs(x - data).min()

    found, gaps = jax.jit(jax.vmap(slopes))(np.random.default_rng(0).normal(size=(60, size)))
    is_on_a_kink = gaps < 1e-4 / size
    assert 5 < is_on_a_kink.sum() < 55 and np.isnan(found[is_on_a_kink]).all()
    assert_right_or_nan(found, 1)
    assert np.isfinite(found[~is_on_a_kink]).mean() > 0.95
