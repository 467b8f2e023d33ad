import gc
import os
import re
import subprocess
import sys
import time

import guards
import jax
import pytest
from hypothesis import settings
from support import computing_in

from jaxpso._fused import machine


def _if_known(flags):
    """These flags, or none: one that this version of XLA does not know would end the process."""
    start = [sys.executable, "-c", "import jax; jax.devices('cpu')"]
    tried = subprocess.run(
        start, env=os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}, capture_output=True
    )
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
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # The workers share a card too.

# On a card, no test begins after this time, so that the command ends within eight minutes.
_LAST_START_ON_A_CARD = time.monotonic() + 400


def pytest_addoption(parser):
    parser.addoption("--on-card", action="store_true", help="run even small jobs on the GPU")


def pytest_configure(config):
    if config.getoption("on_card"):
        if jax.default_backend() == "cpu":
            raise pytest.UsageError("JAX sees no card: install it with CUDA, as `dev.py` does")
        jax.config.update("jax_default_device", jax.devices()[0])
    else:
        jax.config.update("jax_platforms", "cpu")
        os.environ["JAX_PLATFORMS"] = "cpu"


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """Skip a module that compares with a peer which is not installed. Some have few wheels."""
    report, peers = (yield), "cma|distributed|evosax|nlopt|pygmo|pymoo"
    if missing := report.failed and re.search(f"No module named '({peers})'", str(report.longrepr)):
        report.outcome, report.longrepr = "skipped", (str(collector.path), 0, missing[0])
    return report


def pytest_runtest_setup(item):
    if item.config.getoption("on_card") and time.monotonic() > _LAST_START_ON_A_CARD:
        pytest.skip("the time for the card is up")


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
