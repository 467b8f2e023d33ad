"""Evaluations per second, beside evosax, pygmo and C: g07 or a 100-variable problem, in float64.

The programs take turns, so that a busy moment hurts all alike, and each keeps its median.
"""

import argparse
import ctypes
import math
import platform
import statistics
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pygmo
from evosax.algorithms import PSO

import jaxpso
from experiments.landscapes import landscape
from experiments.machine import describe, digits, seconds
from jaxpso._solvers.catalogue import PARTICLE_SWARMS

SIZE, PENALTY = 50, 1e6
# evosax is at its fastest in chunks of runs that fit a core's cache, and with this option of XLA's.
CHUNK_BYTES, BYTES_PER_COORDINATE = 2**20, 64
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
IN_CHUNKS, IN_C = "evosax, in chunks on every core", "a loop in C"


def evosax_run(problem: jaxpso.Problem, generations: int) -> Callable[[jax.Array], jax.Array]:
    """One run of evosax's PSO under a static penalty, clipped to the bounds."""
    lower, upper = jnp.asarray(problem.lower), jnp.asarray(problem.upper)
    strategy = PSO(population_size=SIZE, solution=lower)
    settings = strategy.default_params

    @jax.vmap
    def penalised(x: jax.Array) -> jax.Array:
        return problem.objective(x) + PENALTY * jnp.maximum(problem.inequality(x), 0).sum()

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        x, state = strategy.ask(key, state, settings)
        x = jnp.clip(x, lower, upper)
        return strategy.tell(key, x, penalised(x), state, settings)[0], None

    def run(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, generations + 1)
        x = jax.random.uniform(keys[0], (SIZE, len(lower)), minval=lower, maxval=upper)
        state = strategy.init(keys[1], x, penalised(x), settings)
        return jax.lax.scan(generation, state, keys[2:])[0].best_fitness

    return run


def swarm_in_c(runs: int, evals: int, threads: int) -> Callable[[], int]:
    """`pso()` on g07 as `swarm.c` has it, which `cc` compiles for this processor."""
    options = "-O3 -march=native -mprefer-vector-width=512 -fno-trapping-math -shared -fPIC"
    words = [word for word in options.split() if "x86" in platform.machine() or "512" not in word]
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("swarm.c"), f"{folder}/swarm.so"
        subprocess.run(["cc", *words, source, "-o", library, "-lm"], check=True)
        run_many = ctypes.CDLL(library).run_many
    least, each = np.empty(runs), runs // threads

    def share(first: int) -> None:
        run_many(first, each, evals // SIZE, least[first:].ctypes.data_as(ctypes.c_void_p))

    def run_all() -> int:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(share, range(0, each * threads, each)))
        return each * threads * evals

    run_all()
    # This check is in float32, so that the timed job has yet to be compiled.
    job = {"runs": runs, "max_evals": evals, "dtype": np.float32}
    ours = jaxpso.minimize(jaxpso.suites.get("g07"), jaxpso.pso(), **job)
    assert abs(np.median(least[: each * threads]) / np.median(ours.fun) - 1) < 0.02, "another swarm"
    return run_all


def programs(problem: jaxpso.Problem, runs: int, evals: int) -> dict[str, Callable[[], int]]:
    """Each does its work, and returns the evaluations that it made."""
    batch = jax.vmap(evosax_run(problem, evals // SIZE))
    keys, devices = jax.random.split(jax.random.key(0), runs), jax.local_devices()
    size = 2 ** int(math.log2(CHUNK_BYTES / (SIZE * len(problem.lower) * BYTES_PER_COORDINATE)))
    chunks = [keys[start : start + size] for start in range(0, runs, size)]
    plain, tuned = jax.jit(batch), jax.jit(batch, compiler_options=WIDE_VECTORS)

    def evosax() -> int:
        return len(plain(keys).block_until_ready()) * evals

    def evosax_in_chunks() -> int:
        with ThreadPoolExecutor(chunks.threads(devices)) as pool:
            return sum(pool.map(lambda k: len(tuned(k).block_until_ready()), chunks)) * evals

    def pygmo_swarm() -> int:
        penalised = pygmo.unconstrain(pygmo.cec2006(7), "weighted", [PENALTY] * 8)
        swarm = pygmo.algorithm(pygmo.pso(gen=evals // SIZE - 1, seed=0))
        ends = (swarm.evolve(pygmo.population(penalised, SIZE, seed=i)) for i in range(runs // 16))
        return sum(population.problem.get_fevals() for population in ends)

    def ours(name: str) -> Callable[[], int]:
        algorithm = PARTICLE_SWARMS[name]()
        options = {"runs": runs, "max_evals": evals, "progress": False}
        return lambda: int(np.asarray(jaxpso.minimize(problem, algorithm, **options).evals).sum())

    found = {"evosax": evosax, IN_CHUNKS: evosax_in_chunks}
    if problem.name == "g07":
        found["pygmo, one core"] = pygmo_swarm
        found[IN_C] = swarm_in_c(runs, evals, chunks.threads(devices))
    return found | {name: ours(name) for name in PARTICLE_SWARMS if name != "hybrid"}


def measure(problem: jaxpso.Problem, runs: int, evals: int, rounds: int) -> jaxpso.Table:
    """The table of rates."""
    work, counts = programs(problem, runs, evals), {}

    def timed(name: str) -> float:
        return seconds(lambda: counts.update({name: work[name]()}))

    first = {name: timed(name) for name in work}
    turns = [{name: timed(name) for name in work} for _ in range(rounds)]
    warm = {name: statistics.median(turn[name] for turn in turns) for name in work}
    rate = {name: counts[name] / warm[name] for name in work}
    bases = "evosax", IN_CHUNKS, "pso"
    rows = [
        [
            name,
            digits(rate[name] / 1e6),
            *(digits(rate[name] / rate[base]) for base in bases),
            round(max(first[name] - warm[name], 0), 1),
        ]
        for name in work
    ]
    columns = ["program", "million evals/s", "x evosax", "x chunked evosax", "x pso", "compile, s"]
    title = (
        f"{problem.name}, {len(problem.lower)} variables, {runs:,} runs of {evals:,} evaluations"
    )
    return jaxpso.Table(columns, rows, f"{title}: {describe()}")


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wide", action="store_true", help="the 100-variable problem")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.wide:
        table = measure(landscape("plain absolute sum", 100), 128, 10_000, options.rounds)
    else:
        table = measure(jaxpso.suites.get("g07"), 1024, 50_000, options.rounds)
    print(table.to_markdown())


if __name__ == "__main__":
    main()
