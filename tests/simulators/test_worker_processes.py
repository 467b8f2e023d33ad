"""A worker solves the caller's problem, may die in any way, and leaves no process behind."""

import importlib
import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import distributed
import numpy as np
import psutil
import pytest

import jaxpso
from jaxpso import Evaluation, Problem, black_box, minimize

pytestmark = pytest.mark.filterwarnings("ignore:.*counted as failed points")
SWARM = {"algorithm": jaxpso.pso(size=4), "max_evals": 8}
MODEL = """
import threading
import {name}_limits as limits
LOAD, LOCK = 1.0, threading.Lock()
class Settings:
    scale = 1.0
def simulate(x):
    import {name}_late as late
    with LOCK:
        return float(x) + LOAD + 10 * Settings.scale + 100 * limits.TABLE["a"] + 1000 * late.SHIFT
"""


@pytest.fixture(scope="module")
def dask():
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def calling(request):
    if request.param == "pool":
        yield {"workers": 1}
    elif request.param == "dask":
        yield {"executor": request.getfixturevalue("dask")}
    elif request.param == "threads":
        with ThreadPoolExecutor(1) as executor:
            yield {"executor": executor}
    else:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
            yield {"executor": executor}


SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in ("dask", "processes")]


@pytest.mark.parametrize("calling", ["pool", "threads", *SLOW], indirect=True)
def test_a_worker_has_the_settings_that_the_callers_modules_have_now(
    calling, tmp_path, monkeypatch
):
    name = f"model_{tmp_path.name[-1]}_{os.getpid()}_{id(calling)}"
    (tmp_path / f"{name}.py").write_text(MODEL.format(name=name))
    (tmp_path / f"{name}_limits.py").write_text('TABLE = {"a": 1.0}')
    (tmp_path / f"{name}_late.py").write_text("SHIFT = 1.0")
    monkeypatch.syspath_prepend(tmp_path)
    model, late = importlib.import_module(name), importlib.import_module(f"{name}_late")
    for value in 2.0, 3.0:
        model.LOAD = model.Settings.scale = model.limits.TABLE["a"] = late.SHIFT = value
        result = minimize(black_box(Problem(model.simulate, 0, 1), **calling), **SWARM)
        assert result.fun == pytest.approx(result.x + 1111 * value)


@pytest.mark.parametrize("calling", ["pool", "threads"], indirect=True)
def test_a_call_that_exits_is_a_failed_point(calling):
    problem = black_box(Problem(lambda x: sys.exit(1) if x < 0.5 else float(x), 0, 1), **calling)
    result = minimize(problem, x0=0.1, log=True, **SWARM)
    assert result.evals == 8 and result.x >= 0.5 and result.log.to_pandas()["failed"].any()


@pytest.mark.slow
def test_so_is_one_that_kills_its_dask_process(dask):
    def simulate(x):
        if x == 0.1:
            time.sleep(2)  # Dask does not restart a worker that dies while it is still starting.
            os._exit(1)
        return float(x)

    problem = Problem(simulate, 0, 1)
    result = minimize(
        black_box(problem, executor=dask, workers=1), x0=0.1, log=True, time_limit=200, **SWARM
    )
    assert result.evals == 8 and result.log.to_pandas()["failed"].sum() == 1


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.parametrize("ending", ["crash", "return"])
def test_no_child_holds_a_job_up_or_outlives_it(ending, tmp_path):
    def simulate(x):
        if x == 0.1:
            program = subprocess.Popen(["sleep", "600"], start_new_session=True)
            if not (child := os.fork()):
                os.read(os.pipe()[0], 1)
            (tmp_path / "children").write_text(f"{program.pid} {child}")
            if ending == "crash":
                os._exit(139)
        return float(x)

    result = minimize(black_box(Problem(simulate, 0, 1), workers=1), x0=0.1, time_limit=60, **SWARM)
    assert result.reason == "max_evals"
    pids = set(map(int, (tmp_path / "children").read_text().split()))
    children = [each for each in psutil.process_iter() if each.pid in pids]
    _, alive = psutil.wait_procs(children, timeout=0.5)
    assert all(each.status() == psutil.STATUS_ZOMBIE for each in alive)


def test_workers_that_the_budget_cannot_use_are_not_started():
    def simulate(x):
        siblings = psutil.Process().parent().children()
        return Evaluation(float(x), aux=sum("worker.py" in str(p.cmdline()) for p in siblings))

    result = minimize(black_box(Problem(simulate, 0, 1), workers=500), log=True, **SWARM)
    assert np.max(result.log.to_pandas()["aux"]) <= 4
