"""evosax's algorithms do as well through `from_evosax` as in evosax's own loop."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evosax import algorithms

import jaxpso

SIZE, VARIABLES, GENERATIONS, RUNS = 20, 6, 100, 15
# These remember earlier points, or use the differences between values.
NAMES = "HillClimbing", "DiffusionEvolution", "MR15_GA", "Rm_ES", "SimulatedAnnealing", "PSO"


def bowl(x):
    return ((x - 0.7) ** 2).sum(axis=-1)


def own_loop(kind, key):
    algorithm = kind(population_size=SIZE, solution=jnp.zeros(VARIABLES))
    params, keys = algorithm.default_params, jax.random.split(key, GENERATIONS)
    first = jax.random.uniform(keys[0], (SIZE, VARIABLES), float, -2, 2)
    has_population = "population" in inspect.signature(algorithm.init).parameters
    start = (first, bowl(first)) if has_population else (first[0] / 2,)

    def generation(state, key):
        points, state = algorithm.ask(key, state, params)
        state, _ = algorithm.tell(jax.random.fold_in(key, 1), points, bowl(points), state, params)
        return state, bowl(points).min()

    state, _ = generation(algorithm.init(key, *start, params), keys[0])
    return jax.lax.scan(generation, state, keys[1:])[1].min()


@pytest.mark.parametrize("is_constrained", [False, True])
@pytest.mark.parametrize(
    "name", ["GradientlessDescent", *(pytest.param(name, marks=pytest.mark.slow) for name in NAMES)]
)
def test_it_does_as_well_as_in_its_own_loop(name, is_constrained):
    kind, keys = getattr(algorithms, name), jax.random.split(jax.random.key(0), RUNS)
    theirs = jax.lax.map(lambda key: own_loop(kind, key), keys)
    never_binds = (lambda x: x[0] - 3) if is_constrained else None
    problem = jaxpso.Problem(bowl, np.full(VARIABLES, -2), 2, inequality=never_binds)
    adapted = jaxpso.from_evosax(kind, size=SIZE)
    ours = jaxpso.minimize(problem, adapted, runs=RUNS, max_evals=SIZE * GENERATIONS).fun
    assert np.median(ours) < 3 * np.quantile(theirs, 0.75)


def test_one_with_several_populations_is_refused_by_name():
    with pytest.raises(TypeError, match="cannot take SV_CMA_ES"):
        jaxpso.from_evosax(algorithms.SV_CMA_ES, num_populations=2)
