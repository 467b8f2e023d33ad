"""Derivatives of solutions, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DISC, computing_in, made_result

import jaxpso
from jaxpso import Problem

KEY = jax.random.key(0)
SWARM = {"algorithm": jaxpso.psoepc(), "max_evals": 40_000}


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.slow
def test_projection_onto_a_ball_in_both_modes(precision):
    def project(args):
        result = jaxpso.solve(DISC.replace(args=args), key=KEY, max_evals=500)
        return result.x, result.fun, result.inequality["rim"]

    args = {"point": jnp.array([3.0, 4.0]), "radius": 1.0}
    x, fun, rim = (jax.jacrev if precision == "float64" else jax.jacfwd)(project)(args)
    unit, atol = np.array([0.6, 0.8]), 1e-4 if precision == "float64" else 1e-2
    expected = [(np.eye(2) - np.outer(unit, unit)) / 5, unit, 8 * unit, -8, 0]
    found = [x["point"], x["radius"], fun["point"], fun["radius"], rim["radius"]]
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=atol)


@pytest.mark.slow
def test_projection_onto_a_plane_given_twice_with_closed_over_values_inside_scan():
    normal, points = np.array([1.0, 2, 2]) / 3, jnp.array([[1.0, 0, 2], [0, 1, -1]])

    def project(points, offset):
        def one(_, index):
            problem = Problem(
                lambda x: ((x - points[index]) ** 2).sum(),
                [-4] * 3,
                4,
                equality=lambda x: [x @ normal - offset, 2 * (x @ normal - offset)],
            )
            return None, jaxpso.solve(problem, key=KEY, **SWARM).x

        return jax.lax.scan(one, None, jnp.arange(2))[1]

    by_point, by_offset = jax.jacrev(jax.jit(project), (0, 1))(points, 0.5)
    close(by_point[1, :, 1], np.eye(3) - np.outer(normal, normal))
    close(by_point[1, :, 0], 0)
    close(by_offset, [normal, normal])


def test_projection_onto_a_box_with_an_integer_and_a_fixed_variable():
    def project(point, lower, upper):
        integer = [False, False, False, True, False]
        problem = Problem(lambda x: ((x - point) ** 2).sum(), lower, upper, integer=integer)
        result = jaxpso.solve(problem, key=KEY, **SWARM)
        return result.x, result.fun

    arguments = jnp.array([-3, 0.3, 2, 0.2, 5]), jnp.array([-1, -1, -1, -1, 1.0]), jnp.ones(5)
    x, fun = jax.jacfwd(project, (0, 1, 2))(*arguments)
    close(x, [np.diag(each) for each in ([0, 1, 0, 0, 0], [1, 0, 0, 0, 0], [0, 0, 1, 0, 1])])
    close(fun, [[-4, 0, 2, 0.4, 8], [4, 0, 0, 0, 0], [0, 0, -2, 0, -8]])


def test_the_derivative_follows_the_global_minimum_among_several():
    def least(tilt):
        problem = Problem(lambda x: (x**2 - 1) ** 2 + tilt * x, -2, 2)
        return jaxpso.solve(problem, key=KEY, **SWARM).x

    for tilt, slope in zip(
        [0.3, -0.5], jax.vmap(jax.grad(least))(jnp.array([0.3, -0.5])), strict=True
    ):
        x = min(np.roots([4, 0, -4, tilt]).real, key=lambda x: (x**2 - 1) ** 2 + tilt * x)
        close(slope, -1 / (12 * x**2 - 4))


@pytest.mark.slow
def test_failed_runs_give_nan_or_can_be_left_out():
    """Feasible and converged; infeasible; stopped early; and NaN everywhere."""
    floors, targets = jnp.array([1.0, 9, 1, 1]), jnp.array([-np.inf, -np.inf, 20, -np.inf])
    shifts = jnp.array([0, 0, 0, -9.0])

    def run(scale, floor, target, shift, unconverged):
        problem = Problem(
            lambda x: jnp.sqrt(scale + shift) ** 2 * x**2, -5, 5, inequality=lambda x: floor - x
        )
        result = jaxpso.solve(problem, key=KEY, target=target, unconverged=unconverged, **SWARM)
        return result.fun + result.x, jaxpso.optimality(problem, result).converged

    each = jax.vmap(jax.grad(run, has_aux=True), (None, 0, 0, 0, None))
    slopes, converged = jax.jit(each, static_argnums=4)(2.0, floors, targets, shifts, "nan")
    close(slopes, [1, np.nan, np.nan, np.nan])
    assert converged.tolist() == [True, False, False, False]

    def total(scale):
        return jax.vmap(run, (None, 0, 0, 0, None))(scale, floors, targets, shifts, "zero")[0].sum()

    close(jax.jit(jax.grad(total))(2.0), 1)


@pytest.mark.slow
def test_a_minimum_that_is_not_isolated_has_a_derivative_for_fun_alone():
    def run(a):
        result = jaxpso.solve(
            Problem(lambda x: (x[0] + x[1] - a) ** 2 + a, [0, 0], 1), key=KEY, **SWARM
        )
        return result.fun, result.x

    close(jax.grad(lambda a: run(a)[0])(0.7), 1)
    assert np.isnan(jax.jvp(run, (0.7,), (1.0,))[1][1]).all()


def test_multipliers_say_what_each_constraint_costs():
    problem = Problem(
        lambda x: (x["a"] - 3) ** 2 + (x["b"] - 3) ** 2 + (x["c"] + 2) ** 2,
        {"a": 0, "b": 0, "c": 0},
        4,
        inequality=lambda x: {"tight": 2 * x["a"] - 2, "loose": x["a"] - 2},
        equality=lambda x: 1.5 - x["b"],
        equality_tol=1e-7,
    )
    found = jaxpso.optimality(problem, jaxpso.minimize(problem, runs=2, **SWARM))
    close([found.inequality["tight"], found.inequality["loose"]], [[2, 2], [0, 0]])
    close([found.equality, found.lower["c"], found.upper["c"]], [[-3, -3], [4, 4], [0, 0]])
    assert found.converged.all()


def test_a_plain_run_pays_nothing_and_second_order_is_refused():
    def least(radius):
        return jaxpso.solve(DISC.replace(args=DISC.args | {"radius": radius}), key=KEY, **SWARM).fun

    # One deferred call is the search, and the other the analysis of its answer.
    assert str(jax.make_jaxpr(least)(1.0)).count("jaxpso_deferred") == 1
    assert str(jax.make_jaxpr(jax.grad(least))(1.0)).count("jaxpso_deferred") == 2
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(least), 1.0)


@pytest.mark.parametrize("kind", ["custom_vjp", "while_loop"])
def test_functions_with_one_mode_of_differentiation(kind):
    @jax.custom_vjp
    def square(x):
        return x**2

    square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * x * cotangent,))

    def looped(x):
        return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x), (0, 1.0))[1]

    def least(a):
        problem = Problem(lambda x: (square if kind == "custom_vjp" else looped)(x) - a * x, -3, 3)
        return jaxpso.solve(problem, key=KEY, **SWARM).x

    close((jax.grad if kind == "custom_vjp" else jax.jacfwd)(least)(1.0), 0.5)


def slopes_at(make_problem, x, parameters):
    """Forward derivatives of x and fun, by refinement from a given point."""

    def solution(parameters):
        found = jaxpso.refine(
            make_problem(parameters), made_result(0.0, x=jnp.asarray(x)), max_evals=1
        )
        return found.x, found.fun

    return jax.jacfwd(solution)(jnp.asarray(parameters))


@pytest.mark.slow
def test_constraints_that_are_merely_close_or_gentle_are_judged_rightly(precision):
    def problem(p):
        def objective(x):
            return (x[0] - p[0]) ** 2 - 1000 * x[1] - x[2] - x[3]

        upper = jnp.stack([1.0, p[1], p[2], 1 + gap])
        return Problem(objective, np.zeros(4), upper, inequality=lambda x: x[3] - p[3])

    # A free minimum just inside its bound, with rounding that points at it; a bound that pushes a
    # thousand times more gently than another; and a bound just behind an active constraint.
    eps = float(np.finfo(precision).eps)
    gap = eps ** (1 / 3) / 2
    x, fun = slopes_at(problem, [1 - gap - 4 * eps, 1, 1, 1], [1 - gap, 1, 1, 1])
    close(x, np.eye(4))
    np.testing.assert_allclose(fun, [0, -1000, -1, -1], atol=1e-3)


@pytest.mark.slow
def test_a_gentle_slope_that_is_left_is_not_excused_by_a_steep_one(precision):
    def problem(upper):
        return Problem(lambda x: -1e5 * x[0] - x[1], [0, 0], upper)

    assert np.isnan(slopes_at(problem, [1.0, 0.5], [1.0, 1.0])[1]).all()


@pytest.mark.slow
def test_refining_an_unconverged_run_has_a_gradient_but_its_multipliers_have_none():
    def polished(floor):
        problem = Problem(lambda x: x**2, -5, 5, inequality=lambda x: floor - x)
        rough = jaxpso.solve(problem, jaxpso.pso(size=10), key=KEY, max_evals=20)
        result = jaxpso.refine(problem, rough)
        return jnp.stack([result.x, result.fun]), jaxpso.optimality(problem, result).inequality

    close(jax.jacrev(lambda floor: polished(floor)[0])(1.5), [1, 3])
    assert np.isnan(jax.jvp(polished, (1.5,), (1.0,))[1][1])


@pytest.mark.slow
def test_float32_derivatives_are_right_for_variables_of_any_size_from_a_rough_point():
    sizes = np.array([2e-3, 300.0, 1.0])

    def solution(a, start):
        def objective(x):
            z = x / sizes
            return 50 + a / z[0] + z[0] + 30 * (z[1] - z[0] ** 2) ** 2 + (z[2] - z[1]) ** 2

        problem = Problem(objective, sizes / 100, 500.0)
        return jaxpso.refine(problem, made_result(0.0, x=start), max_evals=1).x

    # The optimum is z = (sqrt(a), a, a).
    starts = (
        sizes * np.array([1.2, 1.44, 1.44]) * np.random.default_rng(0).normal(1, 0.003, (16, 3))
    )
    with computing_in("float32"):
        slopes = jax.jit(jax.vmap(jax.jacfwd(solution), (None, 0)))(1.44, starts)
    np.testing.assert_allclose(slopes / sizes, [[1 / 2.4, 1, 1]] * 16, rtol=0.02)


def test_a_minimum_with_no_curvature_gives_a_slope_to_fun_alone(precision):
    def slopes(start, curvature):
        def problem(a):
            return Problem(lambda x: (x - a) ** 4 + curvature * (x - a) ** 2 + 3 * a, -3, 3)

        return slopes_at(problem, start, 1.0)

    x, fun = slopes(1.002, 0.0)
    assert np.isnan(x) and fun == pytest.approx(3, rel=0.02)
    np.testing.assert_allclose(slopes(1.002, 0.1), [1, 3], rtol=0.02)


def test_a_reverse_rule_is_not_trusted_for_second_derivatives():
    @jax.custom_vjp
    def square(x):
        return x**2

    square.defvjp(lambda x: (x**2, jax.lax.stop_gradient(x)), lambda x, dy: (2 * x * dy,))

    def problem(a):
        return Problem(lambda x: square(a * x) + x**2 - 4 * x, -3, 3)

    # The optimum is 2 / (a^2 + 1), where the objective is minus twice that.
    close(slopes_at(problem, 1.0, 1.0), [-1, 2])


def test_a_callback_needs_a_rule_and_one_derivative_is_enough():
    def call(function, x):
        return jax.pure_callback(function, x, x, vmap_method="expand_dims")

    @jax.custom_jvp
    def exp(x):
        return call(np.exp, x)

    exp.defjvp(lambda x, dx: (call(np.exp, *x), call(np.exp, *x) * dx[0]))
    close(slopes_at(lambda a: Problem(lambda x: exp(x) - a * x, -3, 3), np.log(2), 2.0)[0], 0.5)
    with pytest.raises(ValueError, match=r"no derivative.*custom_jvp"):
        slopes_at(lambda a: Problem(lambda x: call(np.exp, x) - a * x, -3, 3), np.log(2), 2.0)
