"""The kernel for a GPU computes what the CPU does. With `--on-card` it runs on a real one."""

import contextlib
import os
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from emulator import BARRIER, as_a_gpu
from jax.extend.core import jaxpr_as_fun
from random_programs import assert_same, random_program
from support import DISC, SWARMS, python

import jaxpso
from jaxpso import Problem, minimize, pareto, suites
from jaxpso._core.layout import enable_x64
from jaxpso._engine import plan
from jaxpso._fused.gpu import placement
from jaxpso._fused.gpu.launch import compile_kernel
from jaxpso._fused.nodes import Unsupported
from jaxpso._jobs import compiled_runner

PROGRAMS, IN_A_TEST = int(os.environ.get("JAXPSO_TEST_PROGRAMS", 40)), 10
slow = pytest.mark.slow
# Real threads take long at each barrier, so the runs are short. The default solver's has descents.
EVALS = dict.fromkeys(SWARMS, 300) | {"lshade": 400, "cmaes": 100, "hybrid": 130}


@pytest.fixture
def gpu(request):
    """A context in which every job is a fused kernel: on the card if asked, or else emulated."""
    if request.config.getoption("on_card"):
        return lambda: mock.patch.dict("os.environ", JAXPSO_COMPILER="fused")
    return as_a_gpu


@contextlib.contextmanager
def on_the_host():
    with jax.default_device(jax.devices("cpu")[0]):
        yield


def assert_same_bits(first, second):
    for ours, theirs in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        assert np.asarray(ours).tobytes() == np.asarray(theirs).tobytes()


def run_briefly(name, problem="g07", **options):
    algorithm = getattr(jaxpso, name)()
    return minimize(suites.get(problem), algorithm, runs=2, max_evals=EVALS[name], **options)


@pytest.mark.emulated
@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])
@pytest.mark.parametrize(
    "name", [*SWARMS, "cmaes", *(pytest.param(n, marks=slow) for n in ["lshade", "hybrid"])]
)
def test_a_whole_block_of_threads_gives_the_bits_of_one(name, dtype):
    with as_a_gpu(threads=1):
        alone = run_briefly(name, dtype=dtype)
    with as_a_gpu() as launches:
        together = run_briefly(name, dtype=dtype)
    assert launches and all(each["block_x"] >= 32 for each in launches)
    assert_same_bits(alone, together)


@slow
@pytest.mark.emulated
@pytest.mark.parametrize(
    "job",
    [
        lambda: minimize(suites.get("rc18"), max_evals=200),
        lambda: pareto.minimize(suites.get("mw2"), pareto.nsga2(), max_evals=300),
        lambda: pareto.minimize(suites.get("mw2"), pareto.mopso(), max_evals=300),
    ],
    ids=["integers", "nsga2", "mopso"],
)
def test_so_it_does_for_other_kinds_of_job(job):
    with as_a_gpu(threads=1):
        alone = job()
    with as_a_gpu():
        assert_same_bits(alone, job())


@pytest.mark.parametrize("name", EVALS)
def test_an_algorithms_first_generations_are_those_of_the_host(name, gpu):
    with on_the_host():
        expected = run_briefly(name, "g05")
    with gpu():
        found = run_briefly(name, "g05")
    assert found.settings["compiler"] == "fused"
    np.testing.assert_array_equal(found.evals, expected.evals)
    # Micro-PSO's mutation, and normal numbers, are computed in float32.
    chex.assert_trees_all_close((found.x, found.fun), (expected.x, expected.fun), rtol=1e-4)


def launch_once(traced, inputs):
    kernel = compile_kernel(traced, [()] * len(inputs))
    return jax.device_get(jax.jit(lambda *inputs: kernel.launch((), inputs))(*inputs))


@pytest.mark.parametrize("first", range(0, PROGRAMS, IN_A_TEST))
def test_random_programs_give_xlas_results_and_the_bits_of_one_thread(first, gpu, monkeypatch):
    refused = 0
    for seed in range(first, first + IN_A_TEST):
        # In every other program, all but the smallest arrays lie in global memory.
        monkeypatch.setattr(placement, "MOST_SHARED_BYTES", (49152, 256)[seed % 2])
        with enable_x64(seed % 3 > 0):
            with on_the_host():
                traced, inputs, exact = random_program(seed)
                expected = jaxpr_as_fun(traced)(*inputs)
            try:
                with gpu():
                    assert_same(launch_once(traced, inputs), expected, exact, seed)
            except Unsupported as error:
                refused += 1
                assert "LAPACK" in str(error)
                continue
            if gpu is as_a_gpu:
                with as_a_gpu(threads=1):
                    alone = launch_once(traced, inputs)
                with as_a_gpu(threads=64):
                    assert_same_bits(alone, launch_once(traced, inputs))
    assert refused < IN_A_TEST / 2


def without_barrier(number):
    def edit(text):
        before, after = text.split(BARRIER)[: number + 1], text.split(BARRIER)[number + 1 :]
        return BARRIER.join(before) + BARRIER.join(after)

    return edit


@pytest.mark.emulated
@pytest.mark.parametrize("barrier", range(2))
def test_the_bits_differ_without_a_barrier(barrier):
    def normalise(x):
        """Each of its three loops reads what other threads have written in the one before."""
        squares = x * x
        return squares / (squares @ squares).sum(axis=0)[::-1]

    inputs = [np.random.default_rng(0).normal(size=(40, 40))]
    traced = jax.make_jaxpr(normalise)(*inputs)
    with as_a_gpu(threads=64):
        np.testing.assert_allclose(launch_once(traced, inputs)[0], normalise(*inputs))
    with as_a_gpu(threads=64, edit=without_barrier(barrier)):
        assert not np.allclose(launch_once(traced, inputs)[0], normalise(*inputs))


SWARM_WITHOUT_A_BARRIER = """
import sys, emulator, fused.test_gpu_kernel as tests
with emulator.as_a_gpu(threads=1):
    alone = tests.run_briefly("pso")
print("began", flush=True)
with emulator.as_a_gpu(edit=tests.without_barrier(int(sys.argv[1]))):
    tests.assert_same_bits(alone, tests.run_briefly("pso"))
"""


@slow
@pytest.mark.emulated
@pytest.mark.parametrize("barrier, is_there", [(5, True), (999, False)])
def test_and_so_do_those_of_a_swarm(barrier, is_there):
    # A race may crash, so this has a process of its own.
    finished = python("-c", SWARM_WITHOUT_A_BARRIER, barrier, JAX_ENABLE_X64="1")
    assert "began" in finished.stdout and bool(finished.returncode) == is_there


def least_distance(radius, key):
    """The squared distance from (3, 4) to a disc is `(5 - radius) ** 2`."""
    problem = DISC.replace(args=DISC.args | {"radius": radius})
    return jaxpso.solve(problem, jaxpso.deps(size=20), key=key, max_evals=3000).fun


def test_solve_under_nested_vmaps_and_grad_takes_several_short_launches(gpu, monkeypatch):
    monkeypatch.setattr(plan, "ACCELERATOR_WORK", 5e7)
    radii, keys = np.array([1.0, 2.0]), jax.random.split(jax.random.key(0), 3)
    grid = jax.vmap(jax.vmap(jax.value_and_grad(least_distance), (None, 0)), (0, None))
    with gpu() as launches:
        values, slopes = jax.device_get(jax.jit(grid)(radii, keys))
    np.testing.assert_allclose(values, np.tile((5 - radii[:, None]) ** 2, 3), rtol=1e-7)
    np.testing.assert_allclose(slopes, np.tile(-2 * (5 - radii[:, None]), 3), rtol=1e-3)
    if gpu is as_a_gpu:
        assert len(launches) > 1 and {each["grid_x"] for each in launches} == {6}


def test_each_run_reads_its_own_instances_data(gpu):
    data = np.arange(3.0)[:, None] + np.linspace(-1, 1, 100)
    problem = Problem(lambda x, data: ((x - data) ** 2).mean(), -5, 5)
    job = {"runs": 2, "instances": data, "max_evals": 400, "history": True}
    with on_the_host():
        expected = minimize(problem, jaxpso.pso(size=10), **job)
    with gpu():
        found = minimize(problem, jaxpso.pso(size=10), **job)
    np.testing.assert_allclose(found.x, np.tile(np.arange(3)[:, None], 2), atol=0.05)
    np.testing.assert_allclose(found.history.fun, expected.history.fun, rtol=1e-9)


def test_a_time_limit_stops_it_and_its_checkpoint_goes_on_to_the_same_bits(
    gpu, tmp_path, monkeypatch
):
    monkeypatch.setattr(compiled_runner, "SEGMENT_SECONDS", 0)
    job = {"algorithm": jaxpso.psoepc(), "runs": 2, "max_evals": 600}
    with gpu():
        early = minimize(DISC, checkpoint=tmp_path / "c", time_limit=0, **job)
        resumed, whole = minimize(DISC, checkpoint=tmp_path / "c", **job), minimize(DISC, **job)
    assert set(early.reason) == {"time_limit"} and 0 < early.evals.max() < 600
    assert_same_bits(resumed, whole)


def test_a_function_that_needs_lapack_is_refused(gpu):
    problem = Problem(lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x))[-1], [0, 0], 1)
    with gpu(), pytest.raises(NotImplementedError, match=r"JAXPSO_COMPILER=fused.*LAPACK"):
        minimize(problem, jaxpso.pso(), max_evals=100)


ON_TWO_CARDS = """
import numpy as np, emulator, jaxpso, support
job = dict(algorithm=jaxpso.pso(), runs=4, max_evals=300)
expected = jaxpso.minimize(support.DISC, **job)
with emulator.as_a_gpu() as launches:
    found = jaxpso.minimize(support.DISC, **job)
assert found.settings["devices"] == 2 and {each["grid_x"] for each in launches} == {2}
np.testing.assert_allclose(found.x, expected.x, rtol=1e-9)
"""


@slow
@pytest.mark.emulated
def test_two_cards_share_a_batch():
    finished = python("-c", ON_TWO_CARDS, JAX_NUM_CPU_DEVICES="2", JAX_ENABLE_X64="1")
    assert finished.returncode == 0, finished.stderr
