"""Advancing a chunk of runs for a short while, by one compiled program."""

import functools
import time
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpso._batch import hardware
from jaxpso._core.box import precision
from jaxpso._core.problem import Problem
from jaxpso._core.values import evaluator
from jaxpso._run import compiled, outside, transitions
from jaxpso._run.task import Task
from jaxpso._run.transitions import Run

# Long enough that Python's share is small, and short enough that Ctrl-C feels prompt.
_SEGMENT_SECONDS = 0.2
# For our own programs only: a quarter faster on a processor with AVX-512.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


def segment(
    problem: Problem,
    task: Task,
    key: jax.Array,
    fresh: jax.Array,
    steps: jax.Array,
    indices: jax.Array,
    runs: Run,
    *,
    platform: str,
) -> Run:
    """Advance the runs with these indices; if `fresh`, start them first. One program does both."""

    def one(index: jax.Array, run: Run) -> Run:
        run = jax.lax.cond(
            fresh, lambda: transitions.begin(task, jax.random.fold_in(key, index)), lambda: run
        )
        return compiled.advance(
            task, evaluator(problem), run, steps, compiled.block_for(task, platform)
        )

    # Under vmap every run waits for the longest descent, which only an accelerator can afford.
    if len(indices) == 1 or (task.refines and platform == "cpu"):
        return jax.lax.map(lambda each: one(*each), (indices, runs))
    return jax.vmap(one)(indices, runs)


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("runs",))


@functools.cache
def _program(devices: tuple[Any, ...]) -> Any:
    function: Any = functools.partial(segment, platform=devices[0].platform)
    options = _CPU_OPTIONS if devices[0].platform == "cpu" else None
    if len(devices) == 1:
        return jax.jit(function, compiler_options=options)
    # Each device loops over its own runs, and never waits for another within a segment.
    mesh, specs = _mesh(devices), (PartitionSpec(),) * 5 + (PartitionSpec("runs"),) * 2
    function = jax.shard_map(
        function, mesh=mesh, in_specs=specs, out_specs=specs[-1], check_vma=False
    )
    inputs = tuple(NamedSharding(mesh, spec) for spec in specs)
    # Left to itself, JAX would give an empty array another sharding than the next segment takes.
    return jax.jit(
        function, in_shardings=inputs, out_shardings=inputs[-1], compiler_options=options
    )


def blank_runs(task: Task, key: jax.Array, lanes: int) -> Run:
    """Zeros in the shape of a chunk's state."""
    one = outside.begin.eval_shape(task, key)
    return jax.tree.map(lambda like: np.zeros((lanes, *like.shape), like.dtype), one)


class Compiled:
    """Advances chunks of a traceable problem. Several threads may call `advance` at once."""

    def __init__(self, problem: Problem, task: Task, key: jax.Array, lanes: int) -> None:
        available = hardware.devices()
        count = max(n for n in range(1, len(available) + 1) if lanes % n == 0)
        devices = tuple(available[:count])
        self.threads = hardware.threads(available)
        self._x64 = precision() == np.float64
        self._steps = 1.0
        place = devices[0] if count == 1 else NamedSharding(_mesh(devices), PartitionSpec())
        self._constants = jax.device_put((problem, task, key), place)
        self._blank = blank_runs(task, key, lanes)
        example = self._arguments(np.zeros(lanes, np.uint32), None, 1)
        self._compiled = _program(devices).lower(*example).compile()
        usage = self._compiled.memory_analysis()
        needed = usage.temp_size_in_bytes + 3 * usage.output_size_in_bytes if usage else 0
        self.crowding = needed / hardware.room(available)

    def _arguments(self, indices: np.ndarray, runs: Run | None, steps: float) -> tuple[Any, ...]:
        state = self._blank if runs is None else runs
        return *self._constants, np.bool_(runs is None), np.float32(steps), indices, state

    def advance(self, indices: np.ndarray, runs: Run | None, deadline: float) -> Run:
        """The chunk's state a moment later. `None` starts it."""
        steps, start = self._steps, time.perf_counter()
        with jax.enable_x64(self._x64):  # The setting is local to a thread.
            runs = jax.block_until_ready(self._compiled(*self._arguments(indices, runs, steps)))
        assert runs is not None
        pace = _SEGMENT_SECONDS / (time.perf_counter() - start)
        if pace < 1 or outside.is_running(runs).any():
            self._steps = min(max(1, steps * min(pace, 8)), 1e6)
        return runs
