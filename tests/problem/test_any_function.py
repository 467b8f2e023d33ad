"""Whatever runs under `jax.jit` runs here, and gives plain JAX's values."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT

import jaxpso
from jaxpso import Problem
from jaxpso._engine.evaluator import call_functions
from jaxpso._jax import interpreter
from jaxpso._jobs.setup import prepare_functions

SIZE = 4
PLACES = jnp.arange(SIZE)
SHORT = {"algorithm": jaxpso.pso(size=10), "max_evals": 20}


def root(a):
    return jax.lax.while_loop(lambda y: abs(y * y - a) > 1e-4, lambda y: (y + a / y) / 2, a)


# Each takes a vector, a function that reads a constant as it is now, and some places.
OPERATIONS = [
    lambda v, c, at: v * c() + 1,
    lambda v, c, at: jnp.sin(v) + v.astype(jnp.int32) * c(),
    lambda v, c, at: v + c() * ((PLACES < 3).astype(int) - (at[0] > PLACES).astype(int)),
    lambda v, c, at: jnp.where(at.astype(np.uint8).astype(bool), v, -v) + c(),
    lambda v, c, at: jnp.where(PLACES < SIZE - 1, v[PLACES + 1] - v, 0) + c(),
    lambda v, c, at: v[at] + c() * v[jnp.argmax(v)],
    lambda v, c, at: v.at[at].add(c()),
    lambda v, c, at: v.at[at + 2].max(0.1, mode="drop") + c(),
    lambda v, c, at: v + v.at[at + 2].get(mode="fill", fill_value=0) + c(),
    lambda v, c, at: jax.ops.segment_sum(v + c(), at, SIZE),
    lambda v, c, at: jax.lax.dynamic_update_slice(v, v[:2] * c(), (at[0] % 3,)),
    lambda v, c, at: jax.lax.fori_loop(0, 3, lambda i, u: u.at[i].add(c() * u[i + 1]), v),
    lambda v, c, at: jax.lax.scan(lambda total, u: (total + c() * u,) * 2, 0.0, v)[1],
    lambda v, c, at: jax.vmap(lambda u: root(u * u + c()))(jnp.tanh(v)),
    lambda v, c, at: jax.lax.cond(v[0] > 0, lambda: v + c(), lambda: v[::-1] - c()),
    lambda v, c, at: jax.lax.switch(at[0] % 2, [lambda u: u * c(), lambda u: u + c()], v),
    lambda v, c, at: jax.vmap(lambda u: jax.lax.cond(u > 0, lambda: u * c(), lambda: u + c()))(v),
    lambda v, c, at: jnp.piecewise(v, [v > 0], [lambda u: u + c(), lambda u: u - c()]),
    lambda v, c, at: jax.checkpoint(lambda u: jnp.cumsum(u) * c())(v),
    lambda v, c, at: jax.nn.relu(jnp.sort(v)) + c(),
]


def random_function(random, constants):
    """A chain of operations. Each is made once, so that JAX's own caches could go stale."""

    def made(index):
        operation = OPERATIONS[random.integers(len(OPERATIONS))]
        at = random.integers(SIZE, size=SIZE)

        def link(v):
            return operation(v, lambda: constants[index], at)

        return [link, jax.jit(link), jax.jit(link, inline=True)][random.integers(3)]

    links = [made(index) for index in range(len(constants))]

    def function(x):
        outputs = [x]
        for link in links:
            outputs.append(link(outputs[-1]))
        return jnp.concatenate(outputs)

    return function


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("seed", range(24))
def test_a_random_function_gives_jaxs_values_and_follows_an_edit(seed):
    random = np.random.default_rng(seed)
    constants, point = random.uniform(0.5, 1.5, 4).tolist(), random.uniform(-2, 2, SIZE)
    function = random_function(np.random.default_rng(seed), constants)
    problem = Problem(jnp.sum, [-2] * SIZE, 2, inequality=function)
    for edited in None, *random.permutation(4)[:2]:
        if edited is not None:
            constants[edited] += 0.25
        plain = jax.jit(random_function(np.random.default_rng(seed), constants))
        ours = call_functions(prepare_functions(problem), point[:, None]).inequality[:, 0]
        np.testing.assert_allclose(ours, plain(point), rtol=1e-9, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("part", ["take_apart", "_run"])
def test_the_readmes_example_needs_no_interpreter(part, monkeypatch):
    failures = []

    def fail(*arguments):
        failures.append(arguments)
        raise NotImplementedError("a primitive of some later JAX")

    monkeypatch.setattr(interpreter, part, fail)
    monkeypatch.setattr(jaxpso._jax.program, "_PROVEN", {})
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    exec(example, names := {})
    assert failures and names["result"].fun == pytest.approx(0.75, abs=1e-9)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.pure_callback(np.sum, x[0], x),
        lambda x: jax.scipy.ndimage.map_coordinates(x, [PLACES + 1], 0, mode="constant").sum(),
        lambda x: x[jnp.ones(SIZE, jnp.uint8).astype(int) - PLACES].sum(),
        lambda x: jax.lax.cond(PLACES[0] > 1, lambda: x[PLACES + 2].sum(), lambda: x.sum()),
        lambda x: jnp.take(x, PLACES + 1, fill_value=0).sum(),
    ],
    ids=["a bare callback", "map_coordinates", "widened bytes", "a branch not taken", "a fill"],
)
def test_an_unusual_function_is_accepted(function):
    found = jaxpso.minimize(Problem(function, [1] * SIZE, 4), **SHORT)
    assert found.fun == pytest.approx(function(jnp.asarray(found.x)))


@pytest.mark.parametrize(
    "write",
    [
        lambda x: jnp.zeros(2).at[2].set(x[0]),
        lambda x: jnp.zeros(2).at[jnp.array([1, 2])].add(x[:2]),
        lambda x: jnp.zeros((2, 3)).at[2, 0].max(x[0]),
        lambda x: x.at[-5].multiply(2),
    ],
)
def test_a_write_past_the_end_is_refused(write):
    with pytest.raises(IndexError, match="drop or misplace the write"):
        jaxpso.minimize(Problem(jnp.sum, [0] * SIZE, 1, inequality=write), **SHORT)


@pytest.mark.slow
def test_a_long_python_loop_is_advised_against_and_keeps_its_values_and_slopes():
    data = np.linspace(0, 1, 1100)
    problem = Problem(lambda x: sum((x - y) ** 2 for y in data.tolist()), 0, 1)
    with pytest.warns(UserWarning, match=r"trace to 3,\d+ operations.*with arrays"):
        functions = prepare_functions(problem)
    value, slope = jax.jit(jax.value_and_grad(lambda x: functions(x).objective))(np.array([0.2]))
    assert value == pytest.approx(((0.2 - data) ** 2).sum())
    assert slope[0] == pytest.approx(2 * (0.2 - data).sum())
