import socket
import types

import chex
import numpy as np
import pytest
from support import DISC, python, ready

import jaxpso
from jaxpso._files import archive
from jaxpso._jobs import chunks

PROGRAM = """
import sys, jax, jaxpso, support
jax.config.update("jax_enable_x64", True)
folder, *job = sys.argv[1:]
if job:
    jax.distributed.initialize(job[0], 2, int(job[1]), coordinator_bind_address=job[0])
me = jax.process_index()
options = dict(algorithm=jaxpso.psoepc(), runs=7, max_evals=600, checkpoint=f"{folder}/c{me}")
# One process asks to stop, and all must.
early = jaxpso.minimize(support.DISC, callback=lambda progress: me == 0, **options)
assert "callback" in early.reason
jaxpso.minimize(support.DISC, **options).save(f"{folder}/result{me}")
"""


@pytest.fixture(scope="module")
def alone():
    return jaxpso.minimize(DISC, jaxpso.psoepc(), runs=7, max_evals=600)


@pytest.mark.slow
def test_runs_spread_over_several_devices(alone, tmp_path):
    finished = python("-c", PROGRAM, tmp_path, JAX_NUM_CPU_DEVICES="3", JAXPSO_COMPILER="xla")
    assert finished.returncode == 0, finished.stderr
    result = jaxpso.load(tmp_path / "result0")
    assert result.settings["devices"] == 3
    np.testing.assert_allclose(result.x, alone.x, rtol=1e-9)


@pytest.mark.slow
def test_two_processes_end_with_the_whole_result_and_one_writes(alone, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [python("-c", PROGRAM, tmp_path, address, index, wait=False) for index in (0, 1)]
    try:
        for process in processes:
            errors = process.communicate(timeout=240)[1]
            assert process.returncode == 0, errors
    finally:
        for process in processes:
            process.kill()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c0", "result0", "result1"]
    first, second = (jaxpso.load(tmp_path / f"result{index}") for index in (0, 1))
    chex.assert_trees_all_equal(first, second, strict=True)
    np.testing.assert_allclose(first.x, alone.x, rtol=1e-9)


def test_an_accelerator_takes_what_fits_its_memory_not_a_cpus_cache():
    problem = jaxpso.suites.get("g07")
    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**34})
    for algorithm in jaxpso.pso(), jaxpso.hybrid():
        task, functions = ready(problem, algorithm)
        assert chunks.choose_chunk_size(task, functions, 4096, [gpu], processes=1) == 4096
        assert chunks.choose_chunk_size(task, functions, 4095, [gpu] * 4, processes=1) == 4096
        assert (
            10_000
            < chunks.choose_chunk_size(task, functions, 10**7, [gpu], processes=1)
            < 2**34 / (3 * 500 * 8)
        )


def test_chunks_shrink_when_the_users_function_takes_much_memory(alone, monkeypatch, tmp_path):
    monkeypatch.setattr(chunks, "measure_room", lambda devices: 1)
    monkeypatch.setattr(chunks, "count_chunk_threads", lambda devices: 1)
    path = tmp_path / "checkpoint.npz"
    result = jaxpso.minimize(DISC, jaxpso.psoepc(), runs=7, max_evals=600, checkpoint=path)
    assert archive.read_settings(path, "checkpoint")["chunk_size"] == 1
    np.testing.assert_allclose(result.x, alone.x, rtol=1e-9)
