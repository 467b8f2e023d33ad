"""Derivatives through `init` and `step`, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Problem, constraints, swarm
from jaxpso.variables import Integer, Log, Real

KEY = jax.random.key(0)


class Annealed(jaxpso.Algorithm):
    """Samples round a mean that moves to their softmax-weighted average."""

    size: int = swarm.static(10)
    spread: float = 0.5

    def init(self, space, key):
        return (space.lower + space.upper) / 2

    def ask(self, mean, key):
        return mean + self.spread * jax.random.normal(key, (self.size, len(mean))), mean

    def tell(self, mean, points, values):
        return jax.nn.softmax(-jnp.nan_to_num(values.objective, nan=99, posinf=99)) @ points


def with_inertia(make):
    return lambda setting: make(size=16, move=swarm.Velocity(inertia=setting))


ALGORITHMS = {
    **{
        make.__name__: with_inertia(make)
        for make in (jaxpso.pso, jaxpso.psoepc, jaxpso.multistage_pso, jaxpso.ipso)
    },
    "micro_pso": lambda setting: jaxpso.micro_pso(move=swarm.Velocity(inertia=setting)),
    "deps": lambda setting: jaxpso.deps(size=16),
    "lshade": lambda setting: jaxpso.lshade(size=16),
    "cmaes": lambda setting: jaxpso.cmaes(),
    "own": lambda setting: Annealed(spread=setting),
}


def plain(centre, reach):
    return Problem(lambda x: ((x - centre) ** 2).sum(), [-reach] * 3, reach)


def awkward(centre, reach):
    """Constraints of both kinds, and NaN in a third of the box."""
    return Problem(
        lambda x: ((x - centre) ** 2).sum() + jnp.log(x[0] + centre),
        [-reach] * 3,
        reach,
        inequality=lambda x: centre - x[1] - x[2],
        equality=lambda x: x[0] - centre * x[1],
    )


def unrolled(make_algorithm, make_problem, numbers, generations=8):
    setting, start, centre, reach = numbers
    problem, x0 = make_problem(centre, reach), start * jnp.array([1.0, 0.8, 0.5])
    state = jaxpso.init(problem, make_algorithm(setting), key=KEY, max_evals=400, x0=x0)
    state = jax.lax.scan(lambda state, _: (jaxpso.step(state), None), state, length=generations)[0]
    result = state.result
    return (state.position**2).mean() + result.fun + result.x.sum() + result.violation


def assert_both_modes_match_differences(function, numbers):
    value, steps = jax.jit(function), 1e-7 * np.eye(len(numbers))
    expected = [(value(numbers + step) - value(numbers - step)) / 2e-7 for step in steps]
    for mode in jax.grad, jax.jacfwd:
        np.testing.assert_allclose(jax.jit(mode(function))(numbers), expected, rtol=1e-4, atol=1e-6)
    assert np.count_nonzero(expected) >= 2


@pytest.mark.parametrize("make_problem", [plain, pytest.param(awkward, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name",
    [name if name == "pso" else pytest.param(name, marks=pytest.mark.slow) for name in ALGORITHMS],
)
def test_generations_have_derivatives_by_settings_start_and_problem(name, make_problem):
    assert_both_modes_match_differences(
        lambda numbers: unrolled(ALGORITHMS[name], make_problem, numbers),
        np.array([0.6, 0.9, 1.1, 3.0]),
    )


@pytest.mark.slow
def test_they_pass_through_logarithms_integers_and_open_variables():
    variables = {"rate": Log(1e-3, 10), "count": Integer(0, 9), "free": Real(-np.inf, np.inf)}

    def loss(numbers):
        problem = Problem(
            lambda x: (x["rate"] * x["count"] - numbers[1]) ** 2 + (x["free"] - 1) ** 2,
            variables=variables,
        )
        algorithm = jaxpso.pso(size=10, inertia=numbers[0])
        state = jaxpso.init(problem, algorithm, key=KEY, max_evals=200, history=True)
        state = jax.lax.scan(lambda state, _: (jaxpso.step(state), None), state, length=9)[0]
        return state.result.history.fun.mean()

    assert_both_modes_match_differences(loss, np.array([0.6, 2.0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"handler": constraints.TessemaYen(), "boundary": swarm.Periodic()},
        {"handler": constraints.BarbosaLemonge(), "move": swarm.Oscillating()},
        {
            "handler": constraints.Normalised(constraints.EpsilonConstrained()),
            "start": swarm.Sobol(),
        },
        {"mutation": (swarm.NonUniform(), swarm.Reinitialise(3)), "topology": swarm.Star()},
        {"mutation": swarm.MixedDifferential(), "topology": swarm.RandomNeighbours()},
    ],
    ids="+".join,
)
def test_a_whole_algorithm_has_a_finite_gradient_to_its_last_generation(parts):
    def loss(algorithm, numbers):
        return unrolled(lambda _: algorithm, awkward, numbers, generations=27)

    algorithm, numbers = jaxpso.pso(size=16, **parts), np.array([0.6, 0.9, 1.1, 3.0])
    slopes = jax.jit(jax.grad(loss, (0, 1), allow_int=True))(algorithm, numbers)
    floats = [each for each in jax.tree.leaves(slopes) if each.dtype != jax.dtypes.float0]
    assert np.isfinite(np.hstack(floats)).all() and np.count_nonzero(np.hstack(floats)) > 4


def test_a_step_of_the_default_solver_refuses_a_derivative():
    def loss(centre):
        return jaxpso.step(jaxpso.init(plain(centre, 3.0), key=KEY)).result.fun

    with pytest.raises(NotImplementedError, match=r"only for a swarm.*use solve"):
        jax.eval_shape(jax.grad(loss), 1.0)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_solve_has_a_zero_by_its_settings_only_where_it_has_converged(mode):
    def least(numbers, target):
        algorithm, x0 = jaxpso.pso(size=10, inertia=numbers[0]), numbers[1] * jnp.ones(3)
        options = {"max_evals": 5000, "target": target, "x0": x0}
        result = jaxpso.solve(plain(1.0, 3.0), algorithm, key=KEY, **options)
        return result.fun + result.x.sum()

    slopes = jax.jit(jax.vmap(mode(least), (None, 0)))(jnp.array([0.6, 2]), jnp.array([0.1, -1]))
    np.testing.assert_array_equal(slopes, [[np.nan, np.nan], [0, 0]])
