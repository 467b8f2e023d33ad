"""What would go wrong on an accelerator: by stand-ins, lowered programs and several CPU devices."""

import re
import types

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from support import DISC, computing_in, python, ready

import jaxpso
from jaxpso._engine import whole_runs
from jaxpso._engine.plan import Batching, Plan
from jaxpso._files import archive
from jaxpso._jobs import chunks, compiled_runner
from jaxpso._sensitivity.pseudo_inverse import invert_by_decomposition

GPU = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**34})
KEYS = jax.random.split(jax.random.key(0), 3)


def lowered(function, platform, *arguments):
    return jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()


@pytest.mark.parametrize("name", ["ipso", "hybrid"])
def test_a_tpu_never_has_to_take_a_float64_apart(name):
    def least(key):
        return jaxpso.solve(DISC, getattr(jaxpso, name)(), key=key).fun

    text = lowered(jax.vmap(least), "tpu", KEYS)
    assert "xf64>" in text and not re.search(r"(next_after|bitcast_convert).*f64>", text)


def test_solve_takes_the_schedule_of_the_platform_that_it_is_lowered_for(monkeypatch):
    seen, advance = [], whole_runs.advance_run
    monkeypatch.setattr(
        whole_runs, "advance_run", lambda *a: seen.append(a[2].batching) or advance(*a)
    )
    batch = jax.vmap(lambda key: jaxpso.solve(DISC, key=key, max_evals=300).fun)
    for platform in "cuda", "cpu":
        lowered(batch, platform, KEYS)
    assert seen == [Batching.LOCK_STEP, Batching.IN_TURN]


def test_a_derivative_takes_no_svd_on_a_gpu():
    def least(radius):
        problem = DISC.replace(args=DISC.args | {"radius": radius})
        return jaxpso.solve(problem, jaxpso.pso(), key=0).fun

    assert not re.search(r"custom_call @\w*ges[vd]d", lowered(jax.grad(least), "cuda", 1.0))


@pytest.mark.parametrize("seed", range(4))
def test_the_pseudo_inverse_without_an_svd_is_numpys(seed):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(9, 1 + seed)) @ random.normal(size=(1 + seed, 4))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    rows[seed] = 0
    found = jax.jit(invert_by_decomposition)(rows)
    np.testing.assert_allclose(found, np.linalg.pinv(rows, rcond=1e-8), atol=1e-9)


def test_functions_of_unknown_duration_get_small_chunks_and_are_watched():
    callback = jaxpso.Problem(lambda x: jax.pure_callback(np.sin, x, x), 0, 1)
    loop = jaxpso.Problem(lambda x: jax.lax.while_loop(lambda a: a < 9, jnp.exp, x), 0, 1)
    for problem, most in (callback, 1), (loop, 32):
        job = ready(problem, jaxpso.pso())
        assert chunks.choose_chunk_size(*job, 4096, [GPU], 1) == most
        assert Plan.for_xla(*job, "gpu", most).rounds_per_check == 1


def test_a_prime_number_of_generations_still_goes_in_blocks():
    job = ready(DISC, jaxpso.pso(size=70), 200_000)  # 2,857 generations.
    assert Plan.for_xla(*job, "gpu", 1024).rounds_per_check == 32


@pytest.mark.parametrize("name", ["psoepc", "deps"])
def test_an_accelerators_blocks_give_a_cpus_run(name, monkeypatch):
    options = {"runs": 3, "max_evals": 11 * getattr(jaxpso, name)().size, "milestone": 17}
    expected = jaxpso.minimize(DISC, getattr(jaxpso, name)(), **options)
    in_blocks = Plan(Batching.TOGETHER, rounds_per_check=4)
    monkeypatch.setenv("JAXPSO_COMPILER", "xla")
    monkeypatch.setattr(Plan, "for_xla", lambda *job: in_blocks)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a))
    found = jaxpso.minimize(DISC, getattr(jaxpso, name)(), **options)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-12)


def test_an_instances_data_is_held_once_and_sent_once(monkeypatch, under_xla):
    sent, placed = [], compiled_runner.XlaSegment.place_data
    monkeypatch.setattr(
        compiled_runner.XlaSegment, "place_data", lambda *a: sent.append(a[1]) or placed(*a)
    )
    data = np.arange(4.0)[:, None] + np.linspace(-1, 1, 1000)
    problem = jaxpso.Problem(lambda x, data: ((x - data) ** 2).mean(), -5, 5)
    result = jaxpso.minimize(problem, jaxpso.pso(size=10), runs=6, instances=data, max_evals=1500)
    np.testing.assert_allclose(result.best.x, range(4), atol=1e-4)
    assert sum(chunk[0].nbytes for chunk in sent) == data.nbytes


def test_another_cards_reduced_products_are_the_same_study(tmp_path):
    options = {"max_evals": 500, "checkpoint": tmp_path / "c"}

    def saved_on(device):
        stored, settings, _ = archive.read(tmp_path / "c", "checkpoint", "")
        stored["sample"]["values"] *= np.float32(1.001)
        archive.write(tmp_path / "c", "checkpoint", stored, settings | {"device": device})

    with computing_in("float32"):
        first = jaxpso.minimize(DISC, jaxpso.pso(), **options)
        saved_on("Tesla T4")
        assert jaxpso.minimize(DISC, jaxpso.pso(), **options).fun == first.fun
        saved_on("cpu")
        with pytest.raises(ValueError, match="another study"):
            jaxpso.minimize(DISC, jaxpso.pso(), **options)


# The first of two CPU devices stands in for the GPU. Every array's device passes through `spy`.
STAYS_ON_THE_HOST = """
import jax, numpy as np, jaxpso, support
from jaxpso._core import machine
gpu, host = jax.devices()
machine.list_host_devices = lambda: [host]
def spy(*anything):
    assert not [a for a in jax.live_arrays() if a.devices() == {gpu}], anything
def simulator(x):
    spy("a call")
    assert jax.default_device.value is None
    return float(x @ x)
box = jaxpso.black_box(jaxpso.Problem(simulator, [-1, -1], 1))
kept = [jaxpso.minimize(support.DISC, jaxpso.pso(), max_evals=200, callback=spy)]
kept.append(jaxpso.minimize(box, jaxpso.pso(), max_evals=100))
kept.append(jaxpso.refine(box, kept[-1], max_evals=10))
kept.append(jaxpso.differential_evolution(simulator, [(-1, 1)] * 2, maxiter=1))
state = jaxpso.step(jaxpso.init(box, jaxpso.pso(), key=0))
kept += [state.result, state.done, state.position, jaxpso.ask(state)]
kept.append(jaxpso.tell(state, jaxpso.Evaluation(np.zeros(50))))
spy("the end")
"""

WITH_A_MESH = """
import jax, jax.numpy as jnp, numpy as np, jaxpso
from jax.sharding import AxisType, NamedSharding, PartitionSpec
for kind in AxisType.Auto, AxisType.Explicit:
    mesh = jax.make_mesh((2,), ("data",), axis_types=(kind,))
    data = jax.device_put(np.arange(8.0), NamedSharding(mesh, PartitionSpec("data")))
    problem = jaxpso.Problem(lambda x, data: ((x - data) ** 2).mean(), 0, 9, args=data)
    closed = jaxpso.Problem(lambda x: ((x - data) ** 2).mean(), 0, 9)
    options = dict(algorithm=jaxpso.pso(), max_evals=2000)
    found = [jaxpso.minimize(each, runs=4, **options).x for each in (problem, closed)]
    with jax.set_mesh(mesh):
        found.append(jaxpso.minimize(problem, runs=4, **options).x)
        found.append(jaxpso.minimize(problem, max_evals=100).x)
        found.append(jaxpso.minimize(problem, instances=jnp.stack([data] * 2), **options).x)
        found.append(jaxpso.solve(problem, key=0, **options).x)
        keys = jax.device_put(jax.random.split(jax.random.key(0), 4), data.sharding)
        plain = problem.replace(args=np.arange(8.0))
        found.append(jax.jit(jax.vmap(lambda key: jaxpso.solve(plain, key=key, **options).x))(keys))
    for x in found:
        np.testing.assert_allclose(x, 3.5, atol=0.01)
"""


@pytest.mark.slow
@pytest.mark.parametrize("program", [STAYS_ON_THE_HOST, WITH_A_MESH], ids=["host", "mesh"])
def test_with_two_devices(program):
    finished = python("-W", "error", "-c", program, JAX_NUM_CPU_DEVICES="2")
    assert finished.returncode == 0, finished.stderr
