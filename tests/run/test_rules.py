import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rules import Recorder, awkward
from support import DISC, SWARMS

import jaxpso
from jaxpso import Problem

pytestmark = pytest.mark.filterwarnings("ignore:equality_tol is wide")


@pytest.mark.parametrize("name", [*SWARMS, "hybrid"])
def test_every_algorithm_keeps_the_rules_through_a_black_box(name, precision):
    recorder = Recorder()
    problem = jaxpso.black_box(awkward(np, recorder))
    result = jaxpso.minimize(problem, getattr(jaxpso, name)(size=10), max_evals=1203)
    assert result.fun.dtype == precision
    feasible, objective = recorder.check(result, max_evals=1203)
    first = feasible[0]
    assert result.first_feasible_evals == first + 1
    assert result.first_feasible_fun == pytest.approx(objective[first], rel=1e-6)


@pytest.mark.parametrize("name", ["psoepc", "hybrid"])
def test_the_compiled_loop_keeps_the_rules(name, precision):
    recorder = Recorder()
    result = jaxpso.minimize(awkward(jnp, recorder), getattr(jaxpso, name)(size=10), max_evals=1203)
    assert result.fun.dtype == precision
    recorder.check(result, max_evals=1203, jacobians=name == "hybrid")


def test_run_i_is_the_same_alone_and_in_any_batch(precision):
    options = {"algorithm": jaxpso.psoepc(), "max_evals": 300}
    many = jaxpso.minimize(DISC, runs=5, seed=3, **options)
    chex.assert_trees_all_equal(
        many, jaxpso.minimize(DISC, runs=5, seed=jax.random.PRNGKey(3), **options), strict=True
    )
    alone = jaxpso.solve(DISC, key=jax.random.fold_in(jax.random.key(3), 4), **options)
    np.testing.assert_allclose(alone.x, many[4].x, rtol=1e-4)
    assert len(np.unique(many.fun)) == 5


def test_new_settings_seeds_and_args_compile_nothing(compilations):
    def objective(x, args):
        return (x - args) ** 2

    def run(seed, inertia, args, upper, target):
        problem = Problem(objective, 0, upper, args=args, name=f"problem {seed}")
        options = {"seed": seed, "target": target, "runs": 3, "max_evals": 2000}
        return jaxpso.minimize(problem, jaxpso.pso(inertia=inertia), **options)

    run(0, 0.7, 1.0, 2, None)
    assert "fused" in compilations
    compilations.clear()
    result = run(1, 0, 3.0, 5.5, 1e-3)
    assert compilations == []
    np.testing.assert_allclose(result.x, 3, atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["psoepc", "hybrid"])
def test_a_run_that_reaches_its_target_idles_in_its_batch(name):
    options = {
        "algorithm": getattr(jaxpso, name)(),
        "runs": 6,
        "max_evals": 20_000,
        "history": True,
    }
    stopped = jaxpso.minimize(DISC, target=16.001, **options)
    whole = jaxpso.minimize(DISC, milestone=16.001, **options)
    assert (stopped.reason == "target").all() and (whole.reason == "max_evals").all()
    assert (stopped.fun <= 16.001).all() and len(np.unique(stopped.evals)) > 1
    np.testing.assert_array_equal(stopped.evals, whole.milestone_evals)
    for result in stopped, whole:
        history = result.history
        chex.assert_trees_all_equal(
            [a[:, -1] for a in history[:3]], [result.evals, result.fun, result.violation]
        )
        assert (np.diff(history.evals) >= 0).all() and (np.diff(history.violation) <= 0).all()
    assert list(whole.history.handler) == (["coefficient"] if name == "psoepc" else [])

    # Never worse than a starting point, which is on the rim to the last bit or inside it.
    start = jaxpso.minimize(DISC, x0=[[0, 0], whole.best.x], target=whole.best.fun, **options)
    assert (start.evals == 50).all() and (start.fun <= whole.best.fun).all()


def flexible(x, args):
    """One function, and so one compilation, for several ordinary but awkward problems."""
    objective = jnp.where(x < args["valid_from"], jnp.nan, (x - 0.9995) ** 2)
    inequality = [x - 2, jnp.full((2, 2), args["inequality"])]
    return jaxpso.Evaluation(objective[None], inequality, args["slopes"] * (x - args["roots"]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["psoepc", "hybrid"])
def test_ordinary_but_awkward_problems(name):
    def solve(lower=0, **changes):
        args = {
            "valid_from": 0.0,
            "inequality": -1.0,
            "slopes": 0.0,
            "roots": np.zeros(3),
        } | changes
        problem = Problem(flexible, lower, 1, args=args, equality_tol=1e-4)
        return jaxpso.minimize(problem, getattr(jaxpso, name)(), max_evals=20_000)

    plain = solve()
    assert plain.x == pytest.approx(0.9995) and plain.inequality[1].shape == (2, 2)
    assert solve(lower=1).x == 1
    assert solve(valid_from=0.999).x == pytest.approx(0.9995)
    assert solve(slopes=1.0, roots=np.full(3, 0.5)).x == pytest.approx(0.5001, abs=1e-6)

    contradictory = solve(slopes=1.0, roots=np.array([0.1, 0.2, 0.9]))
    assert not contradictory.feasible
    assert contradictory.violation == pytest.approx(0.8 - 2e-4)
    assert "equality[2] by 0.69" in str(contradictory)

    hopeless = solve(valid_from=2.0)
    assert not hopeless.feasible and 0 <= hopeless.x <= 1 and hopeless.first_feasible_evals == 0
    assert "NaN" in str(hopeless)
    endless = solve(valid_from=0.5, inequality=np.inf)
    assert endless.violation == np.inf and endless.x >= 0.5 and not endless.feasible
