"""A Python loop that tracing has written out is compiled as a loop, and computes the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpso._jax.jaxprs import list_equations
from jaxpso._jax.program import Trace

STEPS = 300
DATA = np.random.default_rng(0).uniform(size=STEPS)


def euler(x, xp):
    position, speed = x[0], x[1]
    for _ in range(STEPS):
        position, speed = position + 0.01 * speed, speed - 0.01 * x[2] * xp.sin(position)
    return position * speed


def verlet(x, xp):
    before, now = x[0], x[0] + 0.01 * x[1]
    for _ in range(STEPS):
        before, now = now, 2 * now - before - 1e-4 * x[2] * xp.sin(now)
    return now - before


def fit_to_data(x, xp):
    total = 0
    for index, datum in enumerate(DATA):
        total += (x[0] * xp.exp(-x[1] * (index / STEPS)) + x[2] - datum) ** 2
    return total


def two_loops_on_arrays(x, xp):
    state = x
    for datum in DATA:
        state = state + 0.01 * xp.cos(state[::-1] * datum)
    for _ in range(STEPS):
        state = xp.tanh(state) + 0.1 * x
    return state


def whole_path(x, xp):
    path = [x[0]]
    for _ in range(STEPS):
        path.append(path[-1] + 0.01 * xp.sin(x[1] * path[-1]))
    return xp.stack(path)


def long_delay(x, xp):
    path = [x[0] + 0.01 * step for step in range(100)]
    for _ in range(STEPS):
        path.append(path[-1] - 0.01 * xp.sin(x[1] * path[-100]))
    return path[-1]


def compiled(function):
    program, numbers = Trace(lambda x: function(x, jnp), np.zeros(3)).program()
    return lambda x: program.run(numbers, x)[0]


@pytest.mark.parametrize(
    "function",
    [
        euler,
        verlet,
        fit_to_data,
        two_loops_on_arrays,
        whole_path,
        pytest.param(long_delay, marks=pytest.mark.slow),
    ],
)
def test_values_and_slopes_are_numpys(function):
    x, ours = np.array([0.3, 0.7, 1.1]), compiled(function)
    np.testing.assert_allclose(ours(x), function(x, np), rtol=1e-10)
    # The complex step gives slopes to full precision.
    slopes = np.transpose([function(x + 1e-30j * unit, np).imag * 1e30 for unit in np.eye(3)])
    np.testing.assert_allclose(jax.jacrev(ours)(x), slopes, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("function", [euler, verlet, fit_to_data, two_loops_on_arrays])
def test_the_loop_is_in_the_program_only_a_few_times(function):
    names = [
        e.primitive.name
        for e in list_equations(*jax.make_jaxpr(compiled(function))(np.ones(3)).eqns)
    ]
    assert sum(name in ("sin", "cos", "exp", "tanh") for name in names) < STEPS / 4


@pytest.mark.parametrize("seed", range(4))
def test_a_loop_that_changes_its_wiring_is_not_mistaken_for_a_regular_one(seed):
    irregular = np.random.default_rng(seed).integers(STEPS, size=seed)

    def function(x, xp):
        first, second = x[0], x[1]
        for step in range(STEPS):
            first, second = xp.sin(first) + 0.5 * (x[2] if step in irregular else second), first
            first, second = (second, first) if step + 1 in irregular else (first, second)
            x = x if step - 1 not in irregular else x + first
        return first + x[0]

    x = np.array([0.3, 0.7, 1.1])
    assert compiled(function)(x) == pytest.approx(function(x, np), rel=1e-12)
