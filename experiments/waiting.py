"""How long a user waits for the default solver: to a solution, to a first answer, to compile."""

import argparse
import functools
import os
import statistics
import subprocess
import sys
import tempfile

import jax
import numpy as np

import jaxpso
from experiments import rivals
from experiments.landscapes import landscape
from experiments.machine import describe, digits, seconds

RUNS = 1024


def solution(their_runs: int = 2, their_budget: int = 100_000) -> jaxpso.Table:
    """Seconds for 1,024 runs to come within 1e-4, compilation included.

    The others' time is scaled from a few runs, and divided among the cores as ours is. Their runs
    are cut short at a budget, so where they fail their true time is longer.
    """
    rows, ratios = [], {}
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for name in "g06", "g07", "g10", "g13":
        problem, found = jaxpso.suites.get(name), []
        target = problem.optimum + 1e-4
        run = functools.partial(jaxpso.minimize, problem, runs=RUNS, target=target)
        ours = seconds(lambda: found.append(run()))  # noqa: B023
        row = [name, digits(ours), f"{(found[0].reason == 'target').sum()}/{RUNS}"]
        for solver in rivals.scipy_de, rivals.pymoo_de:
            fresh = [
                rivals.Counted(rivals.cec2006(name), problem, their_budget, target)
                for _ in range(their_runs)
            ]
            each = [
                seconds(functools.partial(one.run, solver, seed)) for seed, one in enumerate(fresh)
            ]
            theirs = statistics.mean(each) * RUNS / cores
            row += [digits(theirs), f"{sum(one.best <= target for one in fresh)}/{their_runs}"]
            ratios.setdefault(solver, []).append(theirs / ours)
        rows.append(row)
    scipy, pymoo = (digits(statistics.geometric_mean(each)) for each in ratios.values())
    rows.append(["times longer, geometric mean", 1, None, scipy, None, pymoo, None])
    columns = [
        "problem",
        "hybrid, s",
        "solved",
        "SciPy's DE, s",
        "solved",
        "pymoo's DE, s",
        "solved",
    ]
    return jaxpso.Table(columns, rows, describe())


def start_up(rounds: int = 3) -> jaxpso.Table:
    """Seconds from starting `jaxpso run g07` to its answer, beside starting JAX at all."""
    with tempfile.TemporaryDirectory() as cache:

        def timed(*words: str) -> float:
            options = {"env": os.environ | {"XDG_CACHE_HOME": cache}, "stdout": subprocess.DEVNULL}
            return seconds(lambda: subprocess.run([sys.executable, *words], check=True, **options))

        commands = ("-c", "import jax.numpy as j; j.ones(1) + 1"), ("-m", "jaxpso", "run", "g07")
        cold = timed(*commands[1])
        turns = [[timed(*command) for command in commands] for _ in range(rounds)]
    base, warm = np.median(turns, axis=0)
    times = {"JAX alone": base, "jaxpso run g07, warm cache": warm, "the same, cold": cold}
    rows = [[name, digits(time), digits(time / base)] for name, time in times.items()]
    return jaxpso.Table(["command", "s", "x JAX alone"], rows, describe())


def compilation(rounds: int = 3) -> jaxpso.Table:
    """Seconds to trace and compile one run of g07: a first call less a second."""
    times = {"psoepc": [], "hybrid": []}
    for _ in range(rounds):
        for name, found in times.items():
            jax.clear_caches()
            algorithm = getattr(jaxpso, name)()
            run = functools.partial(
                jaxpso.minimize, jaxpso.suites.get("g07"), algorithm, max_evals=100
            )
            found.append(seconds(run) - seconds(run))
    base = statistics.median(times["psoepc"])
    rows = [
        [name, digits(t := statistics.median(each)), digits(t / base)]
        for name, each in times.items()
    ]
    return jaxpso.Table(["algorithm", "compile, s", "x psoepc"], rows, describe())


def size(evals: int = 50_000) -> jaxpso.Table:
    """Seconds for one run of a cheap problem, by its number of variables, compilation apart."""
    rows = []
    for variables in 10, 100, 250, 500, 1000:
        run = functools.partial(
            jaxpso.minimize, landscape("plain rastrigin", variables), max_evals=evals
        )
        run(time_limit=0)
        rows.append([variables, digits(seconds(run), 2)])
    return jaxpso.Table(["variables", f"s for {evals:,} evaluations"], rows, describe())


if __name__ == "__main__":
    measures = {each.__name__: each for each in (solution, start_up, compilation, size)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=measures)
    chosen = parser.parse_args().tables
    jax.config.update("jax_enable_x64", True)
    for table in chosen:
        print(measures[table]().to_markdown(), flush=True)
