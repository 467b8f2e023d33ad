"""Jobs to time, in public names only, so that any release can do them.

As a program it reads a job's name from each line of its input, and prints the job's seconds.
"""

import contextlib
import functools
import itertools
import json
import os
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from experiments.landscapes import landscape

ROOT = Path(__file__).parents[1]
SWARMS = "pso", "psoepc", "micro_pso", "multistage_pso", "ipso", "deps"
START = """import jax
jax.config.update("jax_enable_x64", True)
jax.jit(abs)(1.0)
"""
FIRST_ANSWER = f"{START}import jaxpso\njaxpso.minimize(jaxpso.suites.get('g07'))"
UNROLLED_STEPS = 2000
# A process that takes longer than this many seconds is ended, and counts as having taken them.
LONGEST_WAIT = 120


def _timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> Callable[[], float]:
    def seconds() -> float:
        start = time.perf_counter()
        jax.block_until_ready(work(*arguments, **options))
        return time.perf_counter() - start

    return seconds


def _python(*words: str, **environment: str) -> Callable[[], float]:
    options = {"check": True, "stdout": subprocess.DEVNULL, "timeout": LONGEST_WAIT}

    def run() -> None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            subprocess.run([sys.executable, *words], env=os.environ | environment, **options)

    return _timed(run)


def _minimize(problem: jaxpso.Problem, name: str, **options: Any) -> Callable[[], float]:
    return _timed(jaxpso.minimize, problem, getattr(jaxpso, name)(), **options)


def _under_vmap(problem: jaxpso.Problem, name: str, runs: int, evals: int) -> Callable[[], float]:
    def least(key: jax.Array) -> jax.Array:
        return jaxpso.solve(problem, getattr(jaxpso, name)(), key=key, max_evals=evals).fun

    return _timed(jax.jit(jax.vmap(least)), jax.random.split(jax.random.key(0), runs))


def unrolled() -> None:
    """Solve a problem whose function is a Python loop of Euler steps, each of a few operations."""

    def miss(x: jax.Array) -> jax.Array:
        level = x[0]
        for _ in range(UNROLLED_STEPS):
            level += x[1] * jnp.sin(level) / UNROLLED_STEPS
        return (level - 1) ** 2 + x[2] ** 2

    jaxpso.minimize(jaxpso.Problem(miss, [0, -2, -1], 2, inequality=lambda x: x[0] - x[2] - 0.5))


def _design(name: str) -> jaxpso.Problem:
    return runpy.run_path(str(ROOT / "problems" / f"{name}.py"))["problem"]


def _fit(size: int) -> jaxpso.Problem:
    """Least squares in three variables, on so many data."""
    times = np.linspace(0.1, 2, size)
    data = 2 * np.exp(-0.7 * times) + 0.01 * np.random.default_rng(0).normal(size=size)

    def misfit(x: jax.Array, args: Any) -> jax.Array:
        return ((x[0] * jnp.exp(-x[1] * args[0]) + x[2] - args[1]) ** 2).mean()

    return jaxpso.Problem(misfit, [0, 0, -1], 3, args=(times, data))


def _chain(size: int) -> jaxpso.Problem:
    """Rosenbrock's function within a ball."""

    def rosenbrock(x: jax.Array) -> jax.Array:
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    return jaxpso.Problem(rosenbrock, np.full(size, -2), 2, inequality=lambda x: x @ x - size / 2)


def _edited(name: str) -> Callable[[], float]:
    """The seconds for an answer on g07, each time with another formula."""
    g07, turn = jaxpso.suites.get("g07"), itertools.count(2)

    def seconds() -> float:
        power = next(turn)
        problem = g07.replace(objective=lambda x: g07.objective(x) + (x[0] / 100) ** power)
        return _minimize(problem, name)()

    return seconds


def aims() -> dict[str, tuple[float, Callable[[], float]]]:
    """The jobs that fused code was built for, each with how many times faster it is meant to be."""
    g07, wide = jaxpso.suites.get("g07"), landscape("plain absolute sum", 100)
    cheap = jaxpso.Problem(
        lambda x: (x * x).sum(axis=-1), [-5] * 10, 5, inequality=lambda x: 1 - x.sum(axis=-1)
    )
    one_by_one, in_rows = (jaxpso.black_box(cheap, vectorized=each) for each in (False, True))
    many, some = {"runs": 1024, "max_evals": 20_000}, {"runs": 128, "max_evals": 20_000}
    swarms = {"pso": 2.2, "multistage_pso": 3, "ipso": 3, "deps": 3, "psoepc": 2, "micro_pso": 1.4}
    return {
        **{
            f"{name}: 1,024 runs of g07": (aim, _minimize(g07, name, **many))
            for name, aim in swarms.items()
        },
        "lshade: 128 runs of g07": (2.5, _minimize(g07, "lshade", **some)),
        "cmaes: 128 runs of g07": (2.5, _minimize(g07, "cmaes", **some)),
        "pso: 128 runs in 100 variables": (1.4, _minimize(wide, "pso", **some)),
        "hybrid: 128 runs of g07": (6, _minimize(g07, "hybrid", **some)),
        "hybrid: the same under jit(vmap(solve))": (5, _under_vmap(g07, "hybrid", 128, 20_000)),
        "hybrid: 32 runs with integers": (
            12,
            _minimize(_design("pressure_vessel"), "hybrid", runs=32, max_evals=20_000),
        ),
        "hybrid: 16 runs of a function with a scan": (
            8,
            _minimize(_design("pid_controller"), "hybrid", runs=16, max_evals=20_000),
        ),
        "hybrid: one run of g07, once compiled": (15, _minimize(g07, "hybrid")),
        "hybrid: 4 runs in 100 variables": (1, _minimize(wide, "hybrid", runs=4, max_evals=50_000)),
        "hybrid: a fit to a million data": (1, _minimize(_fit(10**6), "hybrid", max_evals=500)),
        "pso: a fit to a million data": (1, _minimize(_fit(10**6), "pso", max_evals=500)),
        "hybrid: a cheap black box": (3, _minimize(one_by_one, "hybrid", max_evals=20_000)),
        "hybrid: the same, vectorised": (3, _minimize(in_rows, "hybrid", max_evals=20_000)),
        "psoepc: a cheap black box": (3, _minimize(one_by_one, "psoepc", max_evals=20_000)),
        "psoepc: the same, vectorised": (3, _minimize(in_rows, "psoepc", max_evals=100_000)),
        "pso: an answer after an edit": (4, _edited("pso")),
        "hybrid: an answer after an edit": (4, _edited("hybrid")),
        "hybrid: the first answer in a new process": (1.1, _python("-c", FIRST_ANSWER)),
    }


def others(cache: str) -> dict[str, Callable[[], float]]:
    """Jobs for the other features. `cache` is a folder for compiled programs."""
    g07, turn = jaxpso.suites.get("g07"), itertools.count(2)
    truss, mw1 = _design("ten_bar_truss"), jaxpso.suites.get("mw1")
    noisy = jaxpso.Problem(
        lambda x, key: ((x - 1 + jax.random.normal(key, (5,))) ** 2).sum(), [-5] * 5, 5, random=True
    )

    def another_budget() -> float:
        return _minimize(g07, "hybrid", max_evals=95_000 + 50 * next(turn))()

    def warm_command() -> float:
        kept = {"XDG_CACHE_HOME": cache, "JAX_ENABLE_COMPILATION_CACHE": "true"}
        return _python("-m", "jaxpso", "run", "g07", **kept)() - _python("-c", START)()

    def steps() -> None:
        state = jaxpso.init(g07, jaxpso.pso(), key=0, max_evals=50_000)
        while not state.done:
            state = jaxpso.step(state)

    def nearest(radius: jax.Array) -> jax.Array:
        ball = jaxpso.Problem(
            lambda x: x.sum(), [-9] * 5, 9, inequality=lambda x: x @ x - radius**2
        )
        return jaxpso.solve(ball, key=0, max_evals=2000).fun

    def study() -> None:
        names = ["pso", "psoepc", "deps", "ipso"], ["g04", "g06", "g08", "g09"]
        jaxpso.compare(*names, runs=25, max_evals=20_000, progress=False)

    rough = functools.cache(lambda: jaxpso.minimize(g07, jaxpso.pso(), runs=256, max_evals=2000))
    spectrum = jaxpso.Problem(lambda x: abs(jnp.fft.rfft(x - 0.3)).sum(), [-1] * 8, 1)
    long_function = f"{START}from experiments import jobs\njobs.unrolled()"
    front = functools.partial(_timed, jaxpso.pareto.minimize, mw1, max_evals=20_000)
    return {
        "pso: 1,024 runs under jit(vmap(solve))": _under_vmap(g07, "pso", 1024, 20_000),
        "pso: 100,000 short runs": _minimize(g07, "pso", runs=100_000, max_evals=500),
        "pso: 256 runs with a history": _minimize(
            g07, "pso", runs=256, max_evals=20_000, history=True
        ),
        "pso: 256 runs of g02": _minimize(
            jaxpso.suites.get("g02"), "pso", runs=256, max_evals=20_000
        ),
        "pso: 1,000 calls of step": _timed(steps),
        "pso: 16 runs of a fit to 1,000 data": _minimize(
            _fit(1000), "pso", runs=16, max_evals=20_000
        ),
        "pso: a fit to 30,000 data": _minimize(_fit(30_000), "pso", max_evals=10_000),
        "pso: 64 runs of a truss": _minimize(truss, "pso", runs=64, max_evals=10_000),
        "pso: 256 runs of a function that only XLA runs": _minimize(
            spectrum, "pso", runs=256, max_evals=10_000
        ),
        "hybrid: 8 runs of a function that only XLA runs": _minimize(
            spectrum, "hybrid", runs=8, max_evals=20_000
        ),
        "hybrid: 8 runs of a truss": _minimize(truss, "hybrid", runs=8, max_evals=20_000),
        "hybrid: a fit to 30,000 data": _minimize(_fit(30_000), "hybrid", max_evals=10_000),
        "hybrid: 300 variables": _minimize(_chain(300), "hybrid", max_evals=30_000),
        "hybrid: 20,000 variables": _minimize(_chain(20_000), "hybrid", max_evals=2000),
        "hybrid: 8 runs of a random function": _minimize(
            noisy, "hybrid", runs=8, max_evals=100_000
        ),
        "hybrid: 256 gradients under jit(vmap(grad))": _timed(
            jax.jit(jax.vmap(jax.grad(nearest))), np.linspace(1, 2, 256)
        ),
        "hybrid: g07 with another max_evals": another_budget,
        "hybrid: jaxpso run g07 with a warm cache, less JAX's start": warm_command,
        "hybrid: the first answer on 2,000 unrolled steps": _python(
            "-W", "ignore", "-c", long_function
        ),
        "refine: 256 runs of g07": _timed(lambda: jaxpso.refine(g07, rough())),
        "a front of mw1": front(),
        "a front of mw1: 16 runs of nsga2": front(jaxpso.pareto.nsga2(), runs=16),
        "a front of mw1: 16 runs of mopso": front(jaxpso.pareto.mopso(), runs=16),
        "a repeated study of 16 jobs": _timed(study),
    }


def jobs(cache: str) -> dict[str, tuple[float, Callable[[], float]]]:
    """Each job by its name: how many times faster it is meant to be, and what gives its seconds."""
    return aims() | {name: (1, job) for name, job in others(cache).items()}


def points(name: str) -> list[Any]:
    """A paper's best points after 20 generations, in 8 runs of g07 and of g13."""
    algorithm = getattr(jaxpso, name)()
    options = {"runs": 8, "max_evals": 20 * algorithm.size}
    found = [jaxpso.minimize(jaxpso.suites.get(p), algorithm, **options) for p in ("g07", "g13")]
    return np.hstack([result.x for result in found]).tolist()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        work = jobs(folder)
        for line in map(str.strip, sys.stdin):
            print(json.dumps(points(line) if line in SWARMS else work[line][1]()), flush=True)
