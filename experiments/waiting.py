"""How long a user waits for the default solver: to a solution, to a first answer, to compile."""

import argparse
import functools
import math
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pygmo
from scipy import optimize

import jaxpso
from experiments import rivals
from experiments.landscapes import landscape
from experiments.machine import describe, digits, seconds
from experiments.processes import in_a_new_process
from jaxpso._jobs import chunks

RUNS, THEIR_BUDGET, MOST_STARTS = 1024, 100_000, 1000


class _Solved(Exception):
    """SLSQP has evaluated a point at the target."""


def _slsqp(name: str, problem: jaxpso.Problem, target: float, seed: int) -> bool:
    """SLSQP from one uniform start after another, with no account to slow it.

    Any point that it evaluates may succeed, since its last one often lies just outside.
    """
    functions, random = pygmo.problem(pygmo.cec2006(int(name[1:]))), np.random.default_rng(seed)
    split, bounds = 1 + functions.get_nec(), optimize.Bounds(problem.lower, problem.upper)

    def slack(x: np.ndarray) -> np.ndarray:
        values = functions.fitness(x)
        equality, band = values[1:split], rivals.EQUALITY_TOL
        room = -np.concatenate([values[split:], equality - band, -equality - band])
        if values[0] <= target and room.min() >= 0:
            raise _Solved
        return room - 1e-9

    try:
        for _ in range(MOST_STARTS):
            optimize.minimize(
                lambda x: functions.fitness(x)[0],
                random.uniform(bounds.lb, bounds.ub),
                method="SLSQP",
                bounds=bounds,
                constraints={"type": "ineq", "fun": slack},
                options={"ftol": 1e-10, "maxiter": 200},
            )
    except _Solved:
        return True
    return False


def _evolved(solver: Any, name: str, problem: jaxpso.Problem, target: float, seed: int) -> bool:
    values = rivals.cec2006(name)
    in_numpy = jaxpso.Problem(lambda x: jaxpso.Evaluation(*values(x)), problem.lower, problem.upper)
    algorithm = rivals.restarted(solver, problem, THEIR_BUDGET)
    options = {"seed": seed, "max_evals": THEIR_BUDGET, "target": target}
    result = jaxpso.minimize(jaxpso.black_box(in_numpy, vectorized=True), algorithm, **options)
    return result.reason == "target"


def _timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    found = []
    return seconds(lambda: found.append(work(*arguments, **options))), found[0]


def solution() -> jaxpso.Table:
    """Seconds for one run, and for 1,024, to come within 1e-4, compilation included.

    A rival's time is scaled from a few runs, and for many is divided among the cores as ours is.
    """
    others = {
        "SLSQP": (_slsqp, 50),
        "SciPy's DE": (functools.partial(_evolved, rivals.scipy_de), 3),
        "pymoo's DE": (functools.partial(_evolved, rivals.pymoo_de), 1),
    }
    rows, cores = [], chunks.count_chunk_threads(jax.devices("cpu"))
    for name in "g06", "g07", "g10", "g13":
        problem = jaxpso.suites.get(name)
        target = problem.optimum + 1e-4
        (one, _), (compiled, result) = (
            _timed(jaxpso.minimize, problem, runs=runs, target=target) for runs in (1, RUNS)
        )
        many = one + compiled  # The first run has waited for the program that serves any number.
        solved = f"{(result.reason == 'target').sum()}/{RUNS}"
        rows.append([name, "hybrid", solved, digits(one), digits(many), digits(compiled), None])
        for label, (solver, runs) in others.items():
            times, ends = zip(
                *(_timed(solver, name, problem, target, s) for s in range(runs)), strict=True
            )
            each, cut = statistics.mean(times), "" if all(ends) else ", cut off"
            lead = each / cores - compiled / RUNS
            ahead = math.ceil((many - compiled) / lead) if lead > 0 else "never"
            solved, scaled = f"{sum(ends)}/{runs}{cut}", digits(each * RUNS / cores)
            rows.append(
                [name, label, solved, digits(each), scaled, None, 1 if one < each else ahead]
            )
    columns = ["problem", "solver", "solved", "one run, s", f"{RUNS:,} runs, s"]
    return jaxpso.Table([*columns, "once compiled, s", "ours is ahead from run"], rows, describe())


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


def _seconds_to_compile(name: str) -> float:
    """A first call less a second, for one run of g07."""
    problem, algorithm = jaxpso.suites.get("g07"), getattr(jaxpso, name)()
    run = functools.partial(jaxpso.minimize, problem, algorithm, max_evals=100)
    return seconds(run) - seconds(run)


def compilation(rounds: int = 3) -> jaxpso.Table:
    """Seconds to trace and compile. Each has a new process, since we keep compiled programs."""
    names = "psoepc", "hybrid"
    turns = [[in_a_new_process(_seconds_to_compile, name) for name in names] for _ in range(rounds)]
    times = np.median(turns, axis=0)
    rows = [
        [name, digits(time), digits(time / times[0])]
        for name, time in zip(names, times, strict=True)
    ]
    return jaxpso.Table(["algorithm", "compile, s", "x psoepc"], rows, describe())


def size(evals: int = 50_000) -> jaxpso.Table:
    """Seconds for one run of a cheap problem, by its number of variables, compilation apart."""
    rows = []
    for variables in 10, 100, 250, 500, 1000:
        run = functools.partial(
            jaxpso.minimize, landscape("plain rastrigin", variables), max_evals=evals
        )
        run()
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
