import gc
import os
import subprocess
import sys

import guards
import jax
import pytest
from hypothesis import settings
from support import computing_in

from jaxpso._fused import machine


def _if_known(flags):
    """These flags, or none: one that this version of XLA does not know would end the process."""
    start = [sys.executable, "-c", "import jax; jax.devices('cpu')"]
    tried = subprocess.run(start, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True)
    return "" if tried.returncode else flags


jax.config.update("jax_enable_x64", True)
if not os.environ.get("JAXPSO_TEST_OPTIMISED"):  # Nearly all of the tests' time is compilation.
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # So that other processes round alike.
    if "XLA_FLAGS" not in os.environ:  # The older emitters, on one thread, save a quarter.
        os.environ["XLA_FLAGS"] = _if_known(
            "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        )
guards.install(keeps_buffers_apart=not os.environ.get("JAXPSO_TEST_OPTIMISED"))
gc.set_threshold(200_000, 50, 50)  # Tracing makes millions of objects, and little garbage.
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # For the workers, which share the cores.
os.environ["MPLBACKEND"] = "agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=["float64", "float32"])
def precision(request):
    with computing_in(request.param):
        yield request.param


_COMPILED = []


def _listen(event, seconds, **details):
    if event.endswith("backend_compile_duration"):
        _COMPILED.append(details.get("fun_name"))


jax.monitoring.register_event_duration_secs_listener(_listen)


@pytest.fixture(params=["fused", "xla"])
def compiler(request, monkeypatch):
    monkeypatch.setenv("JAXPSO_COMPILER", request.param)
    return request.param


@pytest.fixture
def under_xla(monkeypatch):
    monkeypatch.setenv("JAXPSO_COMPILER", "xla")


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows by one for each program that is compiled: by its name, or as "fused"."""
    make = machine.make_object
    monkeypatch.setattr(machine, "make_object", lambda t: _COMPILED.append("fused") or make(t))
    _COMPILED.clear()
    return _COMPILED
