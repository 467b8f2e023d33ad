"""The primitives that random programs leave out, and the accuracy of the elementary functions."""

import functools

import jax
import jax.ad_checkpoint
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax

from jaxpso._fused.nodes import Unsupported
from jaxpso._fused.program import Launch, Program, compile_jaxpr
from jaxpso._jax.runtime_errors import fail_instead_of_raising

pytestmark = pytest.mark.as_users_compile


def fused(function, *inputs):
    program = Program(compile_jaxpr(jax.make_jaxpr(function)(*inputs)))
    return Launch(program, (), list(map(np.shape, inputs)))(inputs)


def assert_as_under_xla(function, *inputs, tolerance=1e-12):
    expected = jax.tree.leaves(jax.jit(function)(*inputs))
    for ours, theirs in zip(fused(function, *inputs), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, tolerance, tolerance)


def sizes(low, high, signs=(1, -1)):
    """Numbers spread evenly over these decades."""
    random = np.random.default_rng(0)
    return random.choice(signs, 600) * 10 ** random.uniform(low, high, 600)


ANGLES = np.r_[sizes(-8, 2), sizes(2, 9), np.arange(1, 200) * np.pi / 2]
ELEMENTARY = {
    "exp": (mpmath.exp, sizes(-8, 1.9)),
    "expm1": (mpmath.expm1, sizes(-12, 1.9)),
    "log": (mpmath.log, np.r_[sizes(-30, 30, [1]), 1 + sizes(-6, -0.1)]),
    "log1p": (mpmath.log1p, np.r_[sizes(-20, 20, [1]), sizes(-20, -0.001, [-1])]),
    "tanh": (mpmath.tanh, sizes(-12, 2)),
    "logistic": (mpmath.sigmoid, sizes(-4, 1.9)),
    "sin": (mpmath.sin, ANGLES),
    "cos": (mpmath.cos, ANGLES),
    "tan": (mpmath.tan, ANGLES),
    "atan": (mpmath.atan, np.r_[sizes(-1, 1), sizes(-20, 20)]),
    "erf_inv": (mpmath.erfinv, np.r_[sizes(-9, -0.01), 1 - sizes(-7, -0.3, [1])]),
    "rsqrt": (lambda x: 1 / mpmath.sqrt(x), sizes(-30, 30, [1])),
}


@pytest.mark.parametrize("name", ELEMENTARY)
def test_an_elementary_function_is_within_four_units_in_the_last_place(name, precision):
    exact, points = ELEMENTARY[name]
    points = points.astype(precision)
    (found,) = fused(getattr(lax, name), points)
    with mpmath.workdps(40):
        errors = [
            float(abs(exact(mpmath.mpf(x)) - y))
            for x, y in zip(points.tolist(), found.tolist(), strict=True)
        ]
    assert (errors / np.spacing(abs(found))).max() <= 4


@pytest.mark.parametrize("name", ELEMENTARY)
def test_it_is_as_under_xla_at_the_edges(name, precision):
    info = np.finfo(precision)
    edges = [0, 1, 2, 800, info.tiny, info.max, np.inf, np.nan, np.log(info.max) - 0.01]
    points = np.array([*edges, *np.negative(edges)], precision)
    assert_as_under_xla(getattr(lax, name), points, tolerance=200 * float(info.eps))


def test_a_subnormal_number_is_zero_only_while_fused_code_runs():
    tiny = np.finfo(float).tiny
    assert fused(lambda x: x / 4, tiny)[0] == 0 < np.float64(tiny) / 4


def test_a_long_sum_in_float32_gathers_little_rounding():
    terms = np.full((60_000, 3), 0.1, np.float32)
    for total in fused(lambda x: (x.sum(axis=0), x.sum() / 3), terms):
        np.testing.assert_allclose(total, 6000, rtol=1e-5)  # One plain sum is off by 6e-4.


def test_derivatives_and_calls_of_every_kind():
    @jax.custom_vjp
    def doubled(x):
        return 2 * x

    doubled.defvjp(lambda x: (2 * x, None), lambda _, slope: (2 * slope,))

    def function(x):
        chosen = lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos)
        named = jax.ad_checkpoint.checkpoint_name(jax.device_put(chosen), "chosen")
        key = jax.random.clone(jax.random.wrap_key_data(np.array([1, 2], np.uint32)))
        mapped = jax.custom_batching.sequential_vmap(jnp.tanh)(lax.stop_gradient(x))
        terms = jax.checkpoint(doubled)(named) * x + jnp.polyval(x, x) + mapped
        return (terms + jax.random.uniform(key, x.shape)).sum()

    for each in function, jax.grad(function):
        assert_as_under_xla(each, np.linspace(0.1, 0.9, 5))


@pytest.mark.parametrize("size", [33, 130])
def test_larger_matrices(size):
    square = np.random.default_rng(size).normal(size=(size, size))

    def function(a):
        factor = jnp.linalg.cholesky(a @ a.T + size * np.eye(size))
        solved = jax.scipy.linalg.cho_solve((factor, True), a[0])
        return factor, solved, jnp.linalg.slogdet(a), a.T @ a[:, :7], jnp.linalg.eigh(a)

    assert_as_under_xla(function, square, tolerance=1e-9)


def test_an_array_is_updated_in_place_only_if_its_old_entries_are_not_needed():
    def shifted(x):
        return lax.fori_loop(1, len(x), lambda i, a: a.at[i].set(a[i - 1] + a[i]), x)

    def swapped(x):
        def swap(i, a):
            first, second = a[i], a[i + 1]
            return a.at[i].set(second).at[i + 1].set(first)

        return lax.fori_loop(0, len(x) - 1, swap, x)

    x = np.arange(200_000.0)  # With a copy at each step, this would take minutes.
    np.testing.assert_array_equal(fused(shifted, x)[0], np.cumsum(x))
    np.testing.assert_array_equal(fused(swapped, x[:50])[0], np.roll(x[:50], -1))


@pytest.mark.parametrize(
    "name", ["bernoulli", "cauchy", "exponential", "gumbel", "laplace", "logistic", "normal"]
)
def test_jaxs_distributions(name, precision):
    def draw(seed):
        key = jax.random.key(seed)
        whole = jax.random.randint(key, (9,), 0, 1000), jax.random.choice(key, 9, (4,), False)
        return getattr(jax.random, name)(key, shape=(9,)), *whole

    assert_as_under_xla(draw, 7, tolerance=1e-4)


def test_what_has_no_rule_is_refused_by_name():
    with pytest.raises(Unsupported, match="primitive digamma"):
        fused(lax.digamma, 1.0)
    with pytest.raises(Unsupported, match="complex128"):
        fused(jnp.fft.fft, np.ones(4))
    with pytest.raises(Unsupported, match="side effects"):
        fused(lambda x: jax.debug.print("{}", x), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["Tsit5", "Bosh3"])
def test_diffrax_and_its_derivatives(solver):
    diffrax = pytest.importorskip("diffrax")

    def decay(rate):
        term, control = (
            diffrax.ODETerm(lambda t, y, _: -rate * y),
            diffrax.PIDController(1e-7, 1e-9),
        )
        options = {"stepsize_controller": control, "saveat": diffrax.SaveAt(ts=[0.5, 1.0])}
        return diffrax.diffeqsolve(term, getattr(diffrax, solver)(), 0, 1, 0.1, 1.0, **options).ys[
            1
        ]

    rates, safe = np.array([0.5, 1.0, 2.0, 1e9]), functools.partial(fail_instead_of_raising, decay)
    values, slopes = fused(jax.vmap(jax.value_and_grad(safe)), rates)
    np.testing.assert_allclose([values[:3], -slopes[:3]], [np.exp(-rates[:3])] * 2, rtol=1e-4)
    assert np.isnan(values[3])
