"""An error that diffrax, Equinox or `checkify` raises at one point is only a failed point."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from jax.experimental import checkify

import jaxpso
from jaxpso import Problem

KEY = jax.random.key(0)


def by_equinox(x, is_bad):
    return eqx.error_if(x, is_bad, "the floor is broken")


def by_checkify(x, is_bad):
    checkify.check(~is_bad, "the floor is broken at {x}", x=x)
    return x


def in_a_scan(check):
    def checked(x, is_bad):
        return jax.lax.scan(lambda x, i: (check(x, is_bad & (i == 1)), None), x, jnp.arange(3))[0]

    return checked


def in_a_branch(check):
    return lambda x, is_bad: jax.lax.cond(x < 9, check, lambda x, _: x, x, is_bad)


def in_a_loop(check):
    """Where the point is bad, only the error ends this loop."""

    def checked(x, is_bad):
        def body(state):
            return check(state[0], state[1] > 5), state[1] + 1

        return jax.lax.while_loop(lambda state: is_bad | (state[1] < 2), body, (x, 0))[0]

    return checked


def in_a_rule(check):
    def checked(x, is_bad):
        same = jax.custom_jvp(check)
        same.defjvp(lambda primals, tangents: (same(*primals), tangents[0]))
        return same(x, is_bad)

    return checked


def as_a_whole_number(check):
    """NaN could not pass through this value."""
    return lambda x, is_bad: x + check(jnp.int32(7), is_bad) // 8


def floored(check, floor, centre=0.0):
    """The lower of two wells lies below the floor, where the check fails."""

    def objective(x):
        x = check(x, x < floor)
        return jnp.minimum((x + 2) ** 2 - 1, (x - 1 - centre) ** 2)

    return Problem(objective, -4, 4)


PLACES = [in_a_scan, in_a_branch, in_a_loop, in_a_rule, as_a_whole_number]


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("check", [by_equinox, by_checkify])
def test_only_the_points_that_raise_have_failed(check, place):
    problem = floored(place(check), 0.0)
    log = jaxpso.minimize(problem, jaxpso.pso(size=20), max_evals=200, log=True).log.to_pandas()
    is_bad = log["x"] < 0
    assert is_bad.any() and log["fun"][is_bad].isna().all()
    np.testing.assert_allclose(log["fun"][~is_bad], (log["x"][~is_bad] - 1) ** 2, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["fused", "xla"])
@pytest.mark.parametrize("check", [by_equinox, in_a_scan(by_checkify), in_a_rule(by_equinox)])
def test_solutions_and_their_derivatives_pass_by_the_errors(check, compiler, monkeypatch):
    monkeypatch.setenv("JAXPSO_COMPILER", compiler)

    def solution(centre, floor):
        return jaxpso.solve(floored(check, floor, centre), key=KEY, max_evals=300).x

    # Every point of the second run fails, which must not end the first.
    each = jax.jit(jax.vmap(jax.value_and_grad(solution), (None, 0)))
    x, slopes = each(0.5, jnp.array([0.0, 5.0]))
    np.testing.assert_allclose([x[0], *slopes], [1.5, 1, np.nan], rtol=1e-6)


@pytest.mark.parametrize("check", [by_equinox, by_checkify])
def test_if_every_point_fails_the_error_is_raised(check):
    problem, options = floored(check, 5.0), {"algorithm": jaxpso.pso(size=10), "max_evals": 20}
    with pytest.raises(Exception, match="the floor is broken") as raised:
        jaxpso.minimize(problem, runs=2, **options)
    assert raised.value.result[0].reason == "failed"
    with pytest.raises(Exception, match="the floor is broken"):
        jax.block_until_ready(jax.jit(lambda: jaxpso.solve(problem, key=KEY, **options).x)())


@pytest.mark.slow
def test_a_singular_system_of_lineax_is_a_failed_point():
    def solution(goal):
        def objective(x):
            matrix = lineax.MatrixLinearOperator(jnp.diag(jnp.array([jnp.maximum(x, 0), 1])))
            return (lineax.linear_solve(matrix, jnp.ones(2)).value[0] - goal) ** 2

        return jaxpso.solve(Problem(objective, -3, 3), key=KEY, max_evals=300).x

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(solution))(2.0), [0.5, -0.25], rtol=1e-5)


def grown(rate, **options):
    """The solution of y' = rate y^2 from 1, which is 1 / (1 - rate), or has run off to infinity."""
    options = {"solver": diffrax.Tsit5(), "max_steps": 256} | options
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, rate: rate * y**2),
        t0=0,
        t1=1,
        dt0=0.1,
        y0=1.0,
        args=rate,
        stepsize_controller=diffrax.PIDController(1e-8, 1e-8),
        **options,
    ).ys[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"adjoint": diffrax.ForwardMode()}, {"solver": diffrax.Kvaerno5()}], ids=str
)
def test_an_ode_is_fitted_though_most_of_its_box_blows_up(options):
    def rate_for(seen):
        problem = Problem(lambda rate: (grown(rate, **options) - seen) ** 2, 0, 5)
        return jaxpso.solve(problem, key=KEY, max_evals=300).x

    found = jax.jit(jax.value_and_grad(rate_for))(4.0)
    np.testing.assert_allclose(found, [3 / 4, 1 / 16], rtol=1e-4)


@pytest.mark.slow
def test_an_ode_is_compiled_once(compilations):
    problem = Problem(lambda rate: (grown(rate) - 4) ** 2, 0, 5)
    for seed in 0, 1:
        compilations.clear()
        result = jaxpso.minimize(problem, seed=seed, max_evals=300)
        assert result.x == pytest.approx(0.75, rel=1e-5) and result.settings["compiler"] == "fused"
    assert "fused" not in compilations
