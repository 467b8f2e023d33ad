"""What ten times the runs, generations, variables or particles costs; and a million runs."""

import functools
import resource
import statistics

import jax
import numpy as np

import jaxpso
from experiments.machine import describe, digits, seconds
from jaxpso._solvers.catalogue import PARTICLE_SWARMS


def _sphere(x: jax.Array) -> jaxpso.Evaluation:
    return jaxpso.Evaluation((x * x).sum(), inequality=1 - x.sum())


def _time(name: str, runs: int, generations: int, variables: int, particles: int) -> float:
    algorithm = PARTICLE_SWARMS[name](size=particles)
    problem = jaxpso.Problem(_sphere, np.full(variables, -1), 1)
    run = functools.partial(
        jaxpso.minimize, problem, algorithm, runs=runs, max_evals=generations * particles
    )
    run(time_limit=0)
    return statistics.median(seconds(run) for _ in range(3))


def tenfold() -> jaxpso.Table:
    """The factor on the time, from 128 runs of 200 generations of 10 variables."""
    rows = []
    for name, make in PARTICLE_SWARMS.items():
        if name != "hybrid":
            sizes = {"runs": 128, "generations": 200, "variables": 10, "particles": make().size}
            base = _time(name, **sizes)
            times = (_time(name, **sizes | {key: 10 * size}) for key, size in sizes.items())
            rows.append([name, *(digits(time / base, 2) for time in times)])
    return jaxpso.Table(["algorithm", *(f"10 x {key}" for key in sizes)], rows, describe())


def million() -> jaxpso.Table:
    """A million short runs of g06, and the process's peak memory (as Linux reports it)."""
    run = functools.partial(jaxpso.minimize, jaxpso.suites.get("g06"), jaxpso.pso(), max_evals=500)
    time = seconds(lambda: run(runs=10**6))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return jaxpso.Table(["runs", "s", "peak GB"], [[10**6, digits(time), digits(peak, 2)]])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(million().to_markdown(), flush=True)
    print(tenfold().to_markdown())
