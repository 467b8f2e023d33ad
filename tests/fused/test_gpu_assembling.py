"""NVIDIA's assembler accepts the kernels, and XLA compiles their launch for a T4."""

import importlib.metadata
import json
import re

import jax
import pytest
from random_programs import random_program
from support import python

from experiments.kernel import ALGORITHMS, CARDS, assemble, make_kernel
from jaxpso._core.layout import enable_x64
from jaxpso._fused.gpu import launch, ptx
from jaxpso._fused.nodes import Unsupported

pytest.importorskip("nvidia.cuda_nvcc")


@pytest.mark.parametrize("architecture", CARDS.values())
def test_a_plain_swarm_leaves_room_for_many_runs(architecture):
    kernel = make_kernel("pso")
    found = assemble(kernel.code, architecture)
    assert found.registers <= 96 and found.spilled_bytes == 0 == kernel.global_bytes
    # Its positions, velocities and personal bests alone take 12,000 bytes.
    assert 12_000 < found.shared_bytes == kernel.shared_bytes <= 24_000
    assert "shfl.sync" in kernel.code


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_algorithm_assembles_for_every_card(name, dtype):
    code = make_kernel(name, "g13", dtype).code
    for architecture in CARDS.values():
        assert 0 < assemble(code, architecture).shared_bytes <= 48 * 1024


def test_so_does_every_operation():
    for seed in range(60):
        with enable_x64(seed % 3 > 0):
            traced, inputs, _ = random_program(seed)
            code = launch.compile_kernel(traced, [()] * len(inputs)).code
        assert assemble(code, "sm_75").registers


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setattr(ptx, "_find_libdevice", lambda: None)
    with pytest.raises(Unsupported, match=r"asin.*libdevice.*CUDA_HOME"):
        launch.compile_kernel(jax.make_jaxpr(jax.numpy.arcsin)(0.5), [()])


def test_an_old_jax_is_named(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (0, 7, 2))
    with pytest.raises(Unsupported, match=r"needs 0\.10"):
        launch.compile_kernel(jax.make_jaxpr(abs)(0.5), [()]).launch((), [0.5])


FOR_A_T4 = """
import json, sys, jax
from experiments import gpu, t4
device = t4.device()
jax.config.update("jax_enable_x64", True)
print(json.dumps([way(device, sys.argv[1]).as_text() for way in (gpu.of_minimize, gpu.of_solve)]))
"""


@pytest.mark.parametrize("name", ["pso", "hybrid"])
def test_xla_compiles_the_launch_with_a_dense_buffer_for_each_parameter(name):
    if not list(importlib.metadata.distributions(name="jax-cuda12-pjrt")):
        pytest.skip("it needs JAX's plugin for CUDA, which `python dev.py cuda` installs")
    finished = python("-c", FOR_A_T4, name, JAXPSO_COMPILER="fused")
    assert finished.returncode == 0, finished.stderr
    for program in json.loads(finished.stdout):
        (call,) = (line for line in program.splitlines() if '"__gpu$xla.gpu.ptx"' in line)
        results = call.partition(" custom-call(")[0]
        operands = re.search(r"operand_layout_constraints=\{(.*?\})\}", call)[1]
        buffers = re.findall(r"\w+\[(\d+),\d+\]\{(\d,\d)\}", operands + results)
        assert len(buffers) == len(set(re.findall(r"run_param_\d+", call))) < 4096 / 8
        assert {layout for _, layout in buffers} == {"1,0"}
        assert {rows for rows, _ in buffers} == {"1", "1024"} and "grid_x = 1024 :" in call
        threads = re.search(r"block_x = (\d+)", call)[1]
        assert re.search(rf"\.maxntid {threads}\b", call)
