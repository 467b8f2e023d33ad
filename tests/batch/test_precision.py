"""`minimize` computes in float64 and returns NumPy's numbers, whatever JAX's own setting."""

import json
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DISC, python

import jaxpso
from jaxpso import Evaluation, Problem, black_box, minimize
from jaxpso._core.layout import enable_x64
from jaxpso.variables import Integer, Real

SWARM = {"algorithm": jaxpso.pso(size=20), "max_evals": 2000}


@pytest.fixture(autouse=True)
def jax_as_it_comes():
    with enable_x64(False):
        yield


def test_float64_data_keeps_its_digits_and_the_setting_is_untouched():
    times, seen = 1.7e9 + np.arange(3.0), []
    problem = Problem(lambda x, t: (x - (t[2] - t[0])) ** 2, -5, 5, args=times)
    result = minimize(problem, callback=lambda _: seen.append(jnp.zeros(()).dtype), **SWARM)
    assert result.x == pytest.approx(2, abs=1e-3) and type(result.fun) is np.float64
    assert set(seen) == {jnp.zeros(()).dtype} == {np.dtype("float32")}


def test_dtype_asks_for_float32_and_what_takes_a_result_follows_it():
    for dtype in "float32", np.float64:
        result = minimize(DISC, dtype=dtype, **SWARM)
        assert result.settings["precision"] == np.dtype(dtype).name
        multiplier = jaxpso.optimality(DISC, result).inequality["rim"]
        assert result.x.dtype == multiplier.dtype == np.dtype(dtype)
    with pytest.raises(ValueError, match=r'dtype must be "float32" or "float64", got .half'):
        minimize(DISC, dtype="half")


@pytest.mark.slow
def test_refine_follows_its_result_but_under_jit_the_program():
    rough = minimize(DISC, **SWARM)
    assert jaxpso.refine(DISC, rough).fun == pytest.approx(16, abs=1e-10)
    assert jax.jit(lambda: jaxpso.refine(DISC, rough).fun)().dtype == np.float32


def test_a_study_and_a_front_are_in_float64_too():
    study = jaxpso.compare("pso", DISC, runs=2, max_evals=200)
    front = jaxpso.pareto.minimize(Problem(lambda x: [x, 1 - x], 0, 1), jaxpso.pareto.nsga2())
    assert study.results["problem"]["pso"].fun.dtype == front.fun.dtype == np.float64
    narrow = jaxpso.compare("pso", DISC, runs=2, max_evals=200, dtype="float32")
    assert narrow.results["problem"]["pso"].fun.dtype == np.float32


def test_a_function_that_needs_float32_runs_in_it():
    start = jnp.zeros(())

    def drift(x):
        return (jax.lax.fori_loop(0, 4, lambda _, y: y + x, start) - 1) ** 2

    result = minimize(Problem(drift, -1, 1), **SWARM)
    assert result.x == pytest.approx(0.25, abs=1e-3) and result.settings["precision"] == "float32"


@pytest.mark.slow
def test_a_function_with_a_callback_runs_in_the_precision_of_jaxs_threads():
    program = """
import jax, jaxpso, numpy as np
def bowl(x):
    return jax.pure_callback(lambda x: np.sum((x - 1) ** 2), x[0], x, vmap_method="sequential")
result = jaxpso.minimize(jaxpso.Problem(bowl, [-2, -2], 2), jaxpso.pso(), runs=4, max_evals=2000)
print(result.settings["precision"], result.fun.max() < 0.01)
"""
    assert python("-c", program).stdout.split() == ["float32", "True"]


def test_a_black_box_is_called_within_bounds_that_float32_cannot_tell_apart():
    low, high, seen = 2.4e9 + 10, 2.4e9 + 100, []
    problem = black_box(Problem(lambda f: seen.append(f) or (f - low - 50) ** 2, low, high))
    assert minimize(problem, max_evals=30).x == pytest.approx(low + 50, abs=0.01)
    assert low <= min(seen) and max(seen) <= high
    with pytest.raises(ValueError, match="float32 has no number between"):
        jaxpso.init(problem, key=0)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("place", ["here", "thread", "process"])
def test_a_simulator_has_the_callers_own_precision(place, x64):
    def simulate(x):
        return Evaluation(float(x), aux=jnp.zeros(()).dtype.itemsize)

    with ThreadPoolExecutor(1) as threads, enable_x64(x64):
        how = {"here": {}, "thread": {"executor": threads}, "process": {"workers": 1}}[place]
        result = minimize(
            black_box(Problem(simulate, 0, 1), **how), jaxpso.pso(size=4), max_evals=4
        )
    assert result.aux == (8 if x64 else 4)


def test_a_black_boxs_point_is_plain_enough_for_json(tmp_path):
    variables = {"size": Real(0, 1), "count": Integer(2, 2)}
    problem = black_box(Problem(lambda x: x["size"], variables=variables))
    result = minimize(problem, jaxpso.pso(size=4), max_evals=8, runs=2)
    result.best.save(tmp_path / "r.npz")
    for each in result.best, result[0], jaxpso.load(tmp_path / "r.npz"):
        assert json.dumps(each.x) == f'{{"size": {float(each.fun)}, "count": 2}}'


def test_a_numpy_array_serves_the_users_float32_code_and_a_job_in_either_order():
    for is_users_first in True, False:
        centre = np.array([0.1, 0.2])
        distance = jax.jit(lambda x, centre=centre: ((x - centre) ** 2).sum())
        if is_users_first:
            distance(jnp.zeros(2))
        result = minimize(Problem(distance, [0, 0], 1), jaxpso.pso(size=20), max_evals=20_000)
        np.testing.assert_allclose(result.x, centre, rtol=1e-12)
        assert distance(jnp.zeros(2)) == pytest.approx(0.05)
        assert (jnp.ones(2) - centre).dtype == np.float32


def test_an_array_that_is_edited_in_place_is_read_again_in_float32():
    centre = np.array([0.1, 0.2])
    problem = Problem(lambda x: ((x - centre) ** 2).sum(), [0, 0], 1)
    for _ in range(2):
        centre += 0.3
        np.testing.assert_allclose(minimize(problem, dtype="float32", **SWARM).x, centre, atol=1e-3)
        np.testing.assert_allclose(jaxpso.solve(problem, key=0, **SWARM).x, centre, atol=1e-3)
