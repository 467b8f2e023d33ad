"""The swarms compiled for an NVIDIA T4: a generation's kernels, and an evaluation's bytes."""

import argparse
import functools
from typing import Any

import jax
import numpy as np

import jaxpso
from experiments import t4
from jaxpso._engine.plan import Batching, Plan, can_fuse_on
from jaxpso._engine.run import find_shapes
from jaxpso._engine.segment import Chunk, advance_chunk
from jaxpso._jobs.setup import RunOptions, prepare_functions, read_setup
from jaxpso._solvers.catalogue import PARTICLE_SWARMS

RUNS = 1024


def of_minimize(device: Any, name: str) -> Any:
    """One segment of `minimize`, for an algorithm on g07."""
    problem = jaxpso.suites.get("g07")
    functions = prepare_functions(problem)
    task = read_setup(problem, functions, PARTICLE_SWARMS[name](), RunOptions()).make_task(
        functions.constraints
    )
    runs = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((RUNS, *a.shape), a.dtype), find_shapes(task)
    )
    arguments = task, functions, jax.random.key(0), np.float32(1)
    chunk = Chunk(np.zeros(RUNS, np.uint32), {}, runs)
    plan = Plan.for_xla(task, functions, "cuda", RUNS)
    if can_fuse_on("cuda"):
        plan = Plan(Batching.IN_BLOCKS, compiler="fused")
    return t4.compiled(device, functools.partial(advance_chunk, plan=plan), *arguments, chunk)


def of_solve(device: Any, name: str) -> Any:
    """The same runs under `jit(vmap(solve))`."""

    def run(key: jax.Array) -> jaxpso.Result:
        return jaxpso.solve(jaxpso.suites.get("g07"), PARTICLE_SWARMS[name](), key=key)

    return t4.compiled(device, jax.vmap(run), jax.random.split(jax.random.key(0), RUNS))


def figures(compiled: Any, name: str) -> list[Any]:
    """The kernels of a generation, and its bytes for one evaluation."""
    loops = [body for body in t4.read(compiled.as_text()).nested() if body.length]
    generation = max(loops, key=lambda body: body.length * body.bytes)
    return [generation.kernels, round(generation.bytes / (RUNS * PARTICLE_SWARMS[name]().size))]


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithms", nargs="*", default=[*PARTICLE_SWARMS][1:])
    options = parser.parse_args()
    device, rows = t4.device(), []
    jax.config.update("jax_enable_x64", True)
    for name in options.algorithms:
        ways = (way(device, name) for way in (of_minimize, of_solve))
        rows.append([name, *(figure for way in ways for figure in figures(way, name))])
    columns = ["algorithm", "kernels, minimize", "bytes", "kernels, vmap(solve)", "its bytes"]
    title = f"{RUNS:,} runs of g07 in float64, compiled for a T4 by JAX {jax.__version__}"
    print(jaxpso.Table(columns, rows, title).to_markdown())


if __name__ == "__main__":
    main()
