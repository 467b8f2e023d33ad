from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DISC, SWARMS, so_far

import jaxpso
from jaxpso import Evaluation, Problem

BOUNDS = {"a": [-2, -2], "b": -2}, 2


def exact(x):
    """No product, so that the values have the same bits however they are computed."""
    return Evaluation(abs(x["a"][..., 0] - 1) + x["b"], {"floor": x["a"][..., 1] - x["b"]})


@pytest.mark.parametrize("name", SWARMS)
def test_ask_and_tell_give_the_same_run_as_step(name):
    algorithm = getattr(jaxpso, name)(size=8)
    stepped = jaxpso.init(Problem(exact, *BOUNDS), algorithm, key=1, max_evals=60)
    told = jaxpso.init(Problem(None, *BOUNDS), algorithm, key=1, max_evals=60)
    assert told.result.evals == 0 and not told.result.feasible
    while not stepped.done:
        x = jaxpso.ask(told)
        np.testing.assert_allclose(x["a"], stepped.position["a"], rtol=1e-9)
        stepped, told = jaxpso.step(stepped), jaxpso.tell(told, exact(x))
    assert told.done and told.result.evals == 56 and told.generation == 7
    np.testing.assert_allclose(told.result.fun, stepped.result.fun, rtol=1e-9)
    chex.assert_trees_all_equal(jaxpso.step(stepped).result, stepped.result, strict=True)
    chex.assert_trees_all_equal(jaxpso.step(stepped).position, stepped.position, strict=True)
    with pytest.raises(ValueError, match="the run has stopped"):
        jaxpso.ask(told)


def test_wrong_shapes_are_refused_and_leave_the_state_usable():
    state = jaxpso.init(Problem(None, *BOUNDS), jaxpso.pso(size=8), key=1, max_evals=60)
    state = jaxpso.tell(state, exact(jaxpso.ask(state)))
    for wrong, error, words in [
        (Evaluation(np.zeros(7)), ValueError, "objective must have a leading axis of 8"),
        (Evaluation(np.zeros((8, 2))), ValueError, "objective must give one number"),
        (Evaluation(np.zeros(8)), ValueError, "constraints changed shape"),
        (Evaluation(np.zeros(8), {"floor": np.zeros(3)}), ValueError, "inequality must have"),
        (np.zeros(8), TypeError, "evaluation must be a jaxpso.Evaluation"),
    ]:
        with pytest.raises(error, match=words):
            jaxpso.tell(state, wrong)
    state = jaxpso.tell(state, Evaluation([np.nan] * 7 + [-99], {"floor": [0] * 8}))
    assert (state.result.fun, state.result.evals) == (-99, 16)


@pytest.mark.slow
def test_stepping_the_default_solver_inside_scan_is_solve():
    state = jaxpso.init(DISC, key=0, max_evals=400)
    state, _ = jax.lax.scan(lambda state, _: (jaxpso.step(state), None), state, length=200)
    solved = jaxpso.solve(DISC, key=0, max_evals=400)
    assert state.done and state.result.first_feasible_evals == solved.first_feasible_evals
    np.testing.assert_allclose([state.result.fun, solved.fun], 16)


@pytest.mark.slow
def test_a_sweep_of_inertias_instances_and_seeds_compiles_once(compilations):
    def least(inertia, radius, key):
        problem = DISC.replace(args=DISC.args | {"radius": radius}, upper=radius + 1)
        return jaxpso.solve(
            problem, jaxpso.pso(size=20, inertia=inertia), key=key, max_evals=2000
        ).fun

    sweep = jax.vmap(jax.vmap(jax.vmap(least, (None, None, 0)), (None, 0, None)), (0, None, None))
    radii, keys = np.linspace(0.5, 2, 8), jax.random.split(jax.random.key(0), 64)
    compilations.clear()
    found = np.asarray(jax.jit(sweep)(np.linspace(0.3, 0.8, 8), radii, keys))
    assert found.shape == (8, 8, 64) and [c for c in compilations if c != "fused"] == ["jit(least)"]
    np.testing.assert_allclose(
        np.median(found, axis=2), np.tile((5 - radii) ** 2, (8, 1)), rtol=0.01
    )
    assert len(np.unique(found[:, 0, 0])) == 8


def test_a_black_box_may_take_batches_or_use_an_executor_or_scribble_on_x():
    buffer = np.zeros(1)

    def scribbler(x):
        buffer[:] = exact(x).objective
        x["a"][:] = 99
        return buffer

    def run(problem, **calling):
        return jaxpso.minimize(
            jaxpso.black_box(problem, **calling), jaxpso.pso(size=8), runs=2, max_evals=60
        )

    plain = run(Problem(exact, *BOUNDS))
    chex.assert_trees_all_equal(run(Problem(exact, *BOUNDS), vectorized=True), plain, strict=True)
    with ThreadPoolExecutor(2) as pool:
        chex.assert_trees_all_equal(run(Problem(exact, *BOUNDS), executor=pool), plain, strict=True)
    chex.assert_trees_all_equal(
        run(Problem(scribbler, *BOUNDS, inequality=lambda x: exact(x).inequality)), plain
    )


@pytest.mark.parametrize("error", [ZeroDivisionError("mine"), StopIteration()])
@pytest.mark.parametrize("pooled", [False, True])
def test_an_exception_reaches_the_caller_as_itself(error, pooled):
    calls = []

    def fragile(x):
        calls.append(x)
        if len(calls) > 12:
            raise error
        return exact(x)

    with ThreadPoolExecutor(1) as pool, pytest.raises(type(error)) as caught:
        problem = jaxpso.black_box(Problem(fragile, *BOUNDS), executor=pool if pooled else None)
        jaxpso.minimize(problem, jaxpso.pso(size=8), max_evals=60)
    assert caught.value is error


def test_ctrl_c_inside_a_black_box_keeps_every_finished_call():
    values = []

    def slow(x):
        if len(values) == 11:
            raise KeyboardInterrupt
        values.append(-len(values))
        return Evaluation(values[-1], {"floor": jnp.zeros(())})

    result = so_far(
        jaxpso.minimize, jaxpso.black_box(Problem(slow, *BOUNDS)), jaxpso.pso(size=8), max_evals=60
    )
    assert (result.reason, result.evals, result.fun) == ("interrupted", 11, -10)


def test_a_black_box_may_return_a_bare_nan_for_a_failed_point():
    calls = []

    def flaky(x):
        calls.append(x)
        return np.nan if len(calls) <= 3 or 8 < len(calls) <= 20 else exact(x)

    result = jaxpso.minimize(
        jaxpso.black_box(Problem(flaky, *BOUNDS)), jaxpso.pso(size=8), max_evals=60
    )
    assert result.evals == len(calls) == 56
    assert result.feasible and result.fun == exact(result.x).objective


def test_a_square_list_of_arrays_is_too_ambiguous_to_tell():
    state = jaxpso.init(Problem(None, np.zeros(5), 1), jaxpso.micro_pso(), key=0)
    points = np.asarray(jaxpso.ask(state))
    with pytest.raises(ValueError, match="one for each point or one for each constraint"):
        jaxpso.tell(state, Evaluation(points.sum(axis=1), [-x for x in points]))


def test_a_vectorised_box_keeps_its_layout_and_is_refused_when_that_changes(precision):
    calls = []

    def limits(x):
        calls.append(x)
        return {"b": x[:, :, None] * [1, 2] - 9, "a": 1 - x[:, : 1 + (len(calls) > 25)]}

    problem = Problem(
        lambda x: x.sum(axis=1), [0, 0], 2, inequality=limits, equality=lambda x: 0 * x[:, 0]
    )
    problem, algorithm = jaxpso.black_box(problem, vectorized=True), jaxpso.pso(size=8)
    result = jaxpso.minimize(problem, algorithm, max_evals=160)
    np.testing.assert_allclose(result.inequality["b"], np.outer(result.x, [1, 2]) - 9, rtol=1e-6)
    np.testing.assert_allclose(result.inequality["a"], 1 - result.x[:1], atol=1e-6)
    with pytest.raises(ValueError, match="the constraints changed shape"):
        jaxpso.minimize(problem, algorithm, max_evals=160)
