"""Pools, executors and clusters: calls side by side, hung calls, and workers that die."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import chex
import numpy as np
import pytest
from support import so_far

import jaxpso
from jaxpso import Problem, black_box, minimize

SWARM = jaxpso.pso(size=8)


def is_running(pid):
    status = Path(f"/proc/{pid}/stat")
    return status.exists() and status.read_text().rpartition(")")[2].split()[0] != "Z"


def test_a_pool_takes_lambdas_and_serves_runs_and_instances():
    problem = Problem(
        lambda x, centre: jaxpso.Evaluation(np.sum((x - centre) ** 2), aux=os.getpid()),
        [-2, -2],
        2,
        args=0.0,
    )
    options = {"max_evals": 40, "runs": 2, "instances": np.array([0.5, 1.0]), "log": True}
    pooled = minimize(black_box(problem, workers=2), SWARM, **options)
    np.testing.assert_array_equal(pooled.x, minimize(black_box(problem), SWARM, **options).x)
    processes = set(pooled.log.to_pandas()["aux"])
    assert len(processes) == 2 and os.getpid() not in processes
    assert not any(map(is_running, processes))


@pytest.mark.parametrize("max_evals", [60, pytest.param(700, marks=pytest.mark.slow)])
def test_the_result_does_not_depend_on_which_call_finishes_first(max_evals):
    def run(seed):
        random, under_way, most = np.random.default_rng(seed), [], []

        def simulate(x):
            under_way.append(0)
            most.append(len(under_way))
            time.sleep(random.uniform(0, 0.004))
            under_way.pop()
            return jaxpso.Evaluation(np.sum((x - 1) ** 4), x @ x - 1)

        with ThreadPoolExecutor(8) as pool:
            problem = black_box(Problem(simulate, [-2] * 3, 2), executor=pool, workers=4)
            result = minimize(problem, runs=3, max_evals=max_evals)
        assert max(most) == 4
        return result

    first = run(0)
    chex.assert_trees_all_equal(first, run(1))
    np.testing.assert_allclose(first.fun, 3 * (1 - 3**-0.5) ** 4, rtol=1e-3)


def test_runs_share_the_workers():
    # Each run asks for one call at a time, so only three runs together can pass.
    barrier, calls = threading.Barrier(3, timeout=60), []

    def simulate(x):
        calls.append(x)
        if 1 < len(calls) <= 4:
            barrier.wait()
        return float(x @ x)

    with ThreadPoolExecutor(3) as pool:
        result = minimize(
            black_box(Problem(simulate, [-1, -1], 1), executor=pool), runs=3, max_evals=5
        )
    assert result.evals.tolist() == [5] * 3


@pytest.mark.parametrize("trouble", ["hangs", "dies"])
def test_a_worker_in_trouble_is_replaced_and_its_call_fails(trouble):
    def simulate(x):
        if x[0] > 0.5:
            time.sleep(600) if trouble == "hangs" else os._exit(1)
        return float(x @ x)

    problem = black_box(Problem(simulate, [-1, -1], 1), workers=2, timeout=0.5)
    with pytest.warns(UserWarning, match="timeout" if trouble == "hangs" else "worker's process"):
        log = minimize(problem, SWARM, max_evals=24, log=True).log.to_pandas()
    assert len(log) == 24 and log.failed.any()
    assert log.failed.tolist() == (log["x[0]"] > 0.5).tolist()


def test_a_hung_call_in_an_executor_is_a_failed_point():
    release = threading.Event()

    def simulate(x):
        return float(x @ x) if x[0] < 0.5 else release.wait(600)

    with ThreadPoolExecutor(2) as pool, pytest.warns(UserWarning, match="timeout"):
        problem = black_box(Problem(simulate, [-1, -1], 1), executor=pool, timeout=0.3)
        log = minimize(problem, SWARM, max_evals=24, log=True).log.to_pandas()
    release.set()
    assert log.failed.any() and log.failed.tolist() == (log["x[0]"] >= 0.5).tolist()


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_stop_waits_for_no_hung_call_and_ends_the_programs_that_it_began(tmp_path):
    def simulate(x):
        if x[0] < 0.5:
            return float(x @ x)
        program = subprocess.Popen(["sleep", "600"])
        (tmp_path / str(program.pid)).touch()
        return program.wait()

    def interrupt(progress):
        if list(tmp_path.iterdir()) and progress.seconds > 0:
            raise KeyboardInterrupt

    problem = black_box(Problem(simulate, [-1, -1], 1), workers=8)
    result = so_far(minimize, problem, SWARM, max_evals=800, callback=interrupt)
    assert result.reason == "interrupted" and result.evals > 0 and result.x[0] < 0.5
    time.sleep(0.2)
    assert not any(is_running(path.name) for path in tmp_path.iterdir())


def test_a_time_limit_passes_while_every_call_hangs(tmp_path):
    problem = black_box(Problem(lambda x: time.sleep(600), [-1, -1], 1), workers=2)
    result = minimize(problem, SWARM, time_limit=1, checkpoint=tmp_path / "c")
    assert (result.reason, int(result.evals), bool(result.feasible)) == ("time_limit", 0, False)


def test_an_exception_in_a_worker_reaches_the_caller_as_itself():
    with pytest.raises(ZeroDivisionError):
        minimize(black_box(Problem(lambda x: 1 / 0, [-1], 1), workers=1), SWARM)
    lock = threading.Lock()
    with pytest.raises(TypeError, match="workers: the problem's functions or args cannot be sent"):
        minimize(black_box(Problem(lambda x: lock.locked(), [-1], 1), workers=1), SWARM)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers must be"),
        ({"timeout": 0}, "timeout must be above 0"),
        ({"timeout": "long"}, "timeout must be"),
        ({"precondition": 1}, "precondition must be a function"),
        ({"workers": 2, "vectorized": True}, "vectorized or workers, not both"),
    ],
)
def test_bad_settings_are_refused_by_name(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        black_box(Problem(np.sum, [-1], 1), **options)


@pytest.mark.slow
def test_a_dask_cluster_may_lose_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    died = tmp_path / "died"

    def simulate(x):
        if x @ x < 0.01 and not died.exists():
            died.touch()
            os._exit(1)
        return float(x @ x)

    problem = Problem(simulate, [-1, -1], 1)
    settings = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = minimize(black_box(problem, executor=client, workers=2), SWARM, max_evals=160)
    assert died.exists()
    chex.assert_trees_all_equal(result, minimize(black_box(problem), SWARM, max_evals=160))
