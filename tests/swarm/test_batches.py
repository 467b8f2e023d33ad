"""Under either compiler, each run of a batch of swarms is the one that it would be alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SWARMS

import jaxpso
from jaxpso import swarm

pytestmark = [pytest.mark.as_users_compile, pytest.mark.usefixtures("compiler")]


def assert_as_alone(problem, algorithm, **options):
    options["max_evals"] = 8 * algorithm.size
    batch = jaxpso.minimize(problem, algorithm, runs=6, **options)
    alone = jaxpso.minimize(problem, algorithm, **options)
    for ours, theirs in zip(jax.tree.leaves(batch[0]), jax.tree.leaves(alone), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-10)
    assert len(set(batch.fun.tolist())) == 6


def holed(variables):
    def objective(x):
        return jnp.where(x[0] > 1, jnp.nan, ((x - 0.3) ** 2).sum())

    return jaxpso.Problem(objective, [-2] * variables, 2, inequality=lambda x: x[:2] - x[-2:])


@pytest.mark.parametrize("variables", [4, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SWARMS)
def test_a_papers_swarm(name, variables):
    assert_as_alone(holed(variables), getattr(jaxpso, name)(), milestone=1.0)


def test_a_history_and_a_target():
    assert_as_alone(holed(4), jaxpso.pso(), history=True, target=0.5)


@pytest.mark.parametrize("variables", [7, 60])
def test_a_users_part_sees_one_runs_columns(variables):
    def move(flock):
        assert flock.position.shape == flock.leader.shape == (variables, 7)
        order = jnp.argsort(flock.score.objective)
        centre = flock.personal_best.mean(axis=1, keepdims=True)
        step = (centre - flock.position[:, order]) * flock.random.uniform((variables, 1))
        return swarm.Flight(flock.position + jnp.cumsum(step, axis=0) / variables, step)

    assert_as_alone(holed(variables), jaxpso.pso(size=7, move=move))


def test_a_sweep_under_vmap_is_its_runs_one_by_one():
    def least(inertia, upper, seed):
        algorithm = jaxpso.pso(size=9, move=swarm.Velocity(inertia))
        problem = holed(4).replace(upper=upper)
        return jaxpso.solve(problem, algorithm, key=jax.random.key(seed), max_evals=90).x

    each = np.array([0.2, 0.5, 0.9]), np.array([0.1, 1, 2]), np.arange(3)
    expected = [jax.jit(least)(*one) for one in zip(*each, strict=True)]
    np.testing.assert_allclose(jax.vmap(least)(*each), expected, rtol=1e-8)
