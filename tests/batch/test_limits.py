"""Memory, time and the choice of a device, with stand-ins for accelerators."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DISC, python, ready

import jaxpso
from jaxpso import swarm
from jaxpso._black_box.journal import Journal
from jaxpso._core import machine
from jaxpso._engine.batch import Extent
from jaxpso._engine.plan import Plan, choose_devices
from jaxpso._jobs import chunks, compiled_runner

STUDY = {"algorithm": jaxpso.psoepc(), "runs": 8, "max_evals": 600}
FULL = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
GPU = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**34})


@pytest.mark.parametrize("name", ["pso", "hybrid"])
def test_large_data_is_evaluated_in_pieces_that_fit_and_compiled_once(
    name, monkeypatch, compilations, under_xla
):
    times = np.linspace(0, 1, 20_000)
    problem = jaxpso.Problem(lambda x: ((x[0] * times + x[1] - times**2) ** 2).mean(), [-2, -2], 2)
    monkeypatch.setattr(chunks, "_CPU_BYTES", 5e6)
    sizes, original = [], compiled_runner.CompiledRunner._compile
    monkeypatch.setattr(
        compiled_runner.CompiledRunner,
        "_compile",
        lambda *a: sizes.append(original(*a)) or sizes[-1],
    )
    result = jaxpso.minimize(problem, getattr(jaxpso, name)(), runs=2, max_evals=3000)
    np.testing.assert_allclose(result.x, [[1, -1 / 6]] * 2, atol=0.02)
    assert len(sizes) == 1 and sizes[0] < 5e6 and compilations.count("jit(advance_chunk)") == 1


@pytest.mark.parametrize("stage", ["_compile", "advance"])
def test_out_of_memory_halves_the_chunk_and_loses_nothing(stage, monkeypatch, tmp_path):
    whole, sizes = jaxpso.minimize(DISC, **STUDY), []
    original = getattr(compiled_runner.CompiledRunner, stage)

    def crowded(runner, *arguments):
        sizes.append(runner._size)
        if runner._size > 2 and (stage == "_compile" or len(sizes) > 1):
            raise FULL
        return original(runner, *arguments)

    monkeypatch.setattr(chunks, "count_chunk_threads", lambda devices: 1)
    monkeypatch.setattr(compiled_runner.CompiledRunner, stage, crowded)
    result = jaxpso.minimize(DISC, checkpoint=tmp_path / "c", **STUDY)
    assert sorted(set(sizes)) == [2, 4, 8] and (result.evals == 600).all()
    np.testing.assert_allclose(result.x, whole.x, rtol=1e-9)


def test_what_cannot_fit_at_all_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="size=1000000000 is beyond memory"):
        jaxpso.minimize(DISC, jaxpso.pso(size=10**9))

    def full(*arguments):
        raise FULL

    monkeypatch.setattr(compiled_runner.CompiledRunner, "_compile", full)
    with pytest.raises(MemoryError, match="one point of one run"):
        jaxpso.minimize(DISC, **STUDY)


def test_a_large_micro_swarm_takes_linear_memory():
    mutation = swarm.Reinitialise(every=1, count=3)
    algorithm = jaxpso.micro_pso(
        size=100_000, move=lambda f: swarm.Flight(f.position, f.velocity), mutation=mutation
    )
    first = jaxpso.init(jaxpso.Problem(lambda x: x, 0, 1), algorithm, key=0, max_evals=10**6)
    moved = np.flatnonzero(jaxpso.step(first).position != first.position)
    assert set(moved) == set(np.argsort(first.position)[-3:].tolist())
    others = np.vstack([first._run.search.topology, np.arange(100_000)])
    assert (np.diff(np.sort(others, axis=0), axis=0) > 0).all()


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_containers_limit_counts(membership, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    for name, text in ("own", membership), (file, "50000000\n"), ("memory.max", "max\n"):
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "own")
    assert machine.measure_host_memory() == 5e7 > 4 * chunks.measure_room(jax.devices())


def test_a_slow_function_gets_chunks_whose_generation_is_short():
    heavy = jaxpso.Problem(lambda x: jnp.sin(x * jnp.arange(2e5)).sum(), 0, 1)
    unknown = jaxpso.Problem(lambda x: jax.pure_callback(np.sin, x, x), 0, 1)
    for problem in heavy, unknown:
        assert chunks.choose_chunk_size(*ready(problem, jaxpso.pso()), 128, jax.devices(), 1) == 1
    assert Plan.for_xla(*ready(heavy, jaxpso.pso()), "gpu", 128).rounds_per_check == 1


def test_the_more_cores_the_host_has_the_larger_the_jobs_that_stay_there(monkeypatch):
    cpu = jax.devices("cpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cpu if backend else [GPU])
    for algorithm in None, jaxpso.pso():
        task = ready(DISC, algorithm)[0]
        for cores, expected in (2, [GPU]), (64, cpu):
            monkeypatch.setattr(machine, "count_cores", lambda cores=cores: cores)
            assert choose_devices(task, 8192, work=100) == expected


def test_small_serial_jobs_stay_on_the_host_unless_a_device_was_chosen(monkeypatch):
    monkeypatch.setattr(machine, "count_cores", lambda: 1)
    cpu = jax.devices("cpu")
    monkeypatch.setattr(
        jax, "local_devices", lambda backend=None: cpu if backend == "cpu" else [GPU]
    )
    default, plain = (ready(DISC, algorithm)[0] for algorithm in (None, jaxpso.pso()))
    assert choose_devices(default, 1, work=100) == choose_devices(plain, 1, work=100) == cpu
    for job in (default, 2000, 100), (default, 1, 1e8), (plain, 1000, 100), (plain, 1, 1e6):
        assert choose_devices(*job) == [GPU]
    result = jaxpso.minimize(jaxpso.black_box(DISC), jaxpso.pso(size=8), max_evals=16)
    assert result.settings["device"] == "cpu"
    with jax.default_device("gpu"):
        assert choose_devices(default, 1, work=100) == machine.list_host_devices() == [GPU]


SOLVES = """
import jax, jax.numpy as jnp, numpy as np, jaxpso
def sag(x, load):  # Of 60 springs, each of stiffness 1 + x.
    return jnp.linalg.solve(jnp.diag(jnp.full(60, 1 + x)), jnp.full(60, load)).mean()
limits = lambda x: jnp.stack([sag(x, load) - 2 for load in range(1, 9)])
problem = jaxpso.Problem(lambda x: x, 0, 10, inequality=limits)
print(jaxpso.minimize(problem, jaxpso.pso(), runs=2, max_evals=1500).fun.max())
"""


def test_linear_solves_in_the_functions_do_not_leave_all_of_xlas_threads_waiting():
    assert float(python("-c", SOLVES, NPROC="2").stdout) == pytest.approx(3, rel=1e-2)


def test_functions_that_spread_their_own_work_get_one_thread(under_xla):
    def threads(objective):
        task, functions = ready(jaxpso.Problem(objective, [1] * 4, 2), jaxpso.pso())
        runner = compiled_runner.CompiledRunner(
            task, functions, jax.random.key(0), Extent(8, None), Journal()
        )
        runner.compile()
        return runner.threads

    assert threads(lambda x: abs(jnp.fft.fft(x)).sum()) == 1
    assert threads(lambda x: jnp.linalg.inv(x[:, None, None] * jnp.eye(5)).sum()) == 1
    assert threads(lambda x: jnp.linalg.inv(jnp.diag(x)).sum()) == chunks.count_chunk_threads(
        jax.devices()
    )
