"""The program that advances a chunk of runs for a short while, and its compilation."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpso._core.batching import select
from jaxpso._engine.batch import count_bytes
from jaxpso._engine.evaluator import Evaluator, Inline
from jaxpso._engine.fused_runs import FusedRuns, launch_on_gpu
from jaxpso._engine.loop import advance_run
from jaxpso._engine.plan import Batching, Plan, may_call_xla
from jaxpso._engine.run import Run, begin
from jaxpso._engine.task import Task
from jaxpso._jax.cache import Cache
from jaxpso._problem.instance_boxes import Boxes
from jaxpso._problem.traced import Traced

# A chunk's state is held as the input, the output, and the copy that the scheduler keeps.
COPIES_OF_THE_STATE = 3


class Chunk(NamedTuple):
    """Some runs, along a leading axis.

    Attributes:
        seeds: their numbers within their instances.
        data: the instances' own leaves of `args`, with a row for each group of runs that share
            them. The groups are of equal size.
        runs: their states.
        boxes: each run's own, if the instances have such.
    """

    seeds: Any
    data: dict[int, Any]
    runs: Any
    boxes: Boxes | None = None

    @property
    def groups(self) -> int:
        """The number of groups of runs that share their data."""
        return max((len(leaf) for leaf in self.data.values()), default=1)


def advance_or_begin(
    task: Task,
    evaluator: Evaluator,
    key: Any,
    work: Any,
    seed: Any,
    saved: Run,
    boxes: Boxes | None,
) -> Run:
    """Return one run after as much work as `work` generations.

    It begins if it has evaluated nothing. Its key is then that of its `seed`, if it has one.
    """
    task = task.of_instance(boxes)

    def start() -> Run:
        return begin(task, key if seed is None else jax.random.fold_in(key, seed))

    run = jax.lax.cond(saved.record.evals == 0, start, lambda: saved)
    return advance_run(task, evaluator, Plan(Batching.IN_TURN), run, work)


def advance_chunk(
    task: Task, functions: Traced, key: Any, work: Any, chunk: Chunk, plan: Plan
) -> Any:
    """Return a chunk's states after as much work as `work` generations. New runs are started."""
    size, groups = len(chunk.seeds), chunk.groups

    def started(seed: jax.Array, boxes: Boxes | None) -> Run:
        return begin(task.of_instance(boxes), jax.random.fold_in(key, seed))

    def advanced(data: dict[int, Any], run: Run, boxes: Boxes | None) -> Run:
        own = task.of_instance(boxes)
        evaluator = Inline(own, functions.of_instance(data))
        return advance_run(own, evaluator, plan, run, work)

    def in_turn(each: tuple[Any, ...]) -> Run:
        group, *own = each
        data = jax.tree.map(lambda leaf: leaf[group], chunk.data)
        return advance_or_begin(task, Inline(task, functions.of_instance(data)), key, work, *own)

    if plan.batching == Batching.IN_BLOCKS:
        one = _pick_first(task, functions, key, work, chunk)
        batch, arguments = _spread(task, functions, key, work, chunk)
        return _flatten(launch_on_gpu(advance_or_begin, batch, one, *arguments))
    if plan.batching == Batching.IN_TURN:
        group_of_run = np.arange(size, dtype=np.int32) // (size // groups)
        return jax.lax.map(in_turn, (group_of_run, chunk.seeds, chunk.runs, chunk.boxes))

    is_new = chunk.runs.record.evals == 0
    runs = jax.lax.cond(
        is_new.any(),
        lambda: jax.vmap(select)(is_new, jax.vmap(started)(chunk.seeds, chunk.boxes), chunk.runs),
        lambda: chunk.runs,
    )
    if size == 1:
        return jax.lax.map(lambda each: advanced(*each), (chunk.data, runs, chunk.boxes))
    if groups == size or not chunk.data:
        return jax.vmap(advanced)(chunk.data, runs, chunk.boxes)
    by_group = jax.tree.map(
        lambda a: a.reshape(groups, size // groups, *a.shape[1:]), (runs, chunk.boxes)
    )
    by_group = jax.vmap(jax.vmap(advanced, (None, 0, 0)))(chunk.data, *by_group)
    return _flatten(by_group)


def _pick_first(
    task: Task, functions: Traced, key: Any, work: Any, chunk: Chunk
) -> tuple[Any, ...]:
    """Return the task, the functions and `advance_or_begin`'s others, for a chunk's first run."""
    first = jax.tree.map(lambda a: a[0], chunk)
    return task, functions.of_instance(first.data), key, work, first.seeds, first.runs, first.boxes


def _spread(
    task: Task, functions: Traced, key: Any, work: Any, chunk: Chunk
) -> tuple[tuple[int, int], tuple[Any, ...]]:
    """Return the shape of a batch that has a row for each group of runs; and the same, for it."""
    batch = chunk.groups, len(chunk.seeds) // chunk.groups
    data = {place: leaf[:, None] for place, leaf in chunk.data.items()}
    own = chunk.seeds, chunk.runs, chunk.boxes
    own = jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), own)
    return batch, (task, functions.of_instance(data), key, work, *own)


def _flatten(runs: Run) -> Run:
    """Return runs along one axis, from a row of them for each group."""
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), runs)


class XlaSegment:
    """`advance_chunk` as a program of XLA's, for chunks like an `example`, on a plan's devices.

    On a GPU, that program may be little more than the launch of one fused kernel.

    Attributes:
        memory: the bytes that it takes on one device.
    """

    uses_xla = True

    def __init__(
        self,
        task: Task,
        functions: Traced,
        key: Any,
        plan: Plan,
        example: Chunk,
    ) -> None:
        devices = plan.devices
        self._mesh = Mesh(np.array(devices), ("runs",))
        cache = Cache(task, functions, key, variant=(len(example.seeds), plan))
        everywhere = devices[0] if len(devices) == 1 else NamedSharding(self._mesh, PartitionSpec())
        self._by_run = (
            devices[0] if len(devices) == 1 else NamedSharding(self._mesh, PartitionSpec("runs"))
        )
        self._constants = jax.device_put(cache.leaves, everywhere)
        jit = jax.jit if len(devices) == 1 else self._jit_on_every_device
        program = cache.jit(advance_chunk, jit, plan=plan)
        self._compiled = program.lower(self._constants, np.float32(1), example).compile()
        if cache.programs.memory is None:
            usage = self._compiled.memory_analysis()
            cache.programs.memory = usage and (
                usage.temp_size_in_bytes + COPIES_OF_THE_STATE * usage.output_size_in_bytes
            )
        data = sum(array.nbytes for array in example.data.values())
        self.memory = (cache.programs.memory or 0) + data / len(devices)

    def __call__(self, work: float, chunk: Chunk) -> Run:
        """Return the chunk's states after so much `work`."""
        return self._compiled(self._constants, np.float32(work), chunk)

    def place_data(self, data: dict[int, Any]) -> dict[int, Any]:
        """Return a chunk's data on its devices, where it can stay from one segment to the next."""
        return jax.device_put(data, self._by_run)

    def _jit_on_every_device(self, function: Any) -> Any:
        # Each device loops over its own runs, and never waits for another within a segment.
        shared, by_run = PartitionSpec(), PartitionSpec("runs")
        inputs = shared, shared, by_run
        function = jax.shard_map(
            function, mesh=self._mesh, in_specs=inputs, out_specs=by_run, check_vma=False
        )
        # Unless told, JAX would give an empty array a sharding that the next segment refuses.
        return jax.jit(
            function,
            in_shardings=tuple(NamedSharding(self._mesh, spec) for spec in inputs),
            out_shardings=NamedSharding(self._mesh, by_run),
        )


class FusedSegment:
    """Like a `XlaSegment`, on a CPU, for a batch of so many `runs`. It may raise `Unsupported`.

    Attributes:
        memory: the bytes that it takes for a chunk like the `example`.
        uses_xla: whether it has XLA evaluate the functions.
    """

    def __init__(self, task: Task, functions: Traced, key: Any, example: Chunk, runs: int) -> None:
        self._task, self._functions, self._key = task, functions, key
        _, own, *arguments = _pick_first(task, functions, key, np.float32(1), example)
        calls_xla = may_call_xla(task, own, runs)
        self._runs = FusedRuns(
            advance_or_begin, task, own, tuple(arguments), calls_xla, example.data.keys()
        )
        self.uses_xla = self._runs.uses_xla
        state = COPIES_OF_THE_STATE * count_bytes(example.runs)
        self.memory = self._runs.scratch_bytes + state + count_bytes(example.data)

    def __call__(self, work: float, chunk: Chunk) -> Run:
        """Return the chunk's states after so much `work`."""
        batch, arguments = _spread(self._task, self._functions, self._key, np.float32(work), chunk)
        return _flatten(self._runs.call(batch, *arguments))

    def place_data(self, data: dict[int, Any]) -> dict[int, Any]:
        """Return a chunk's data, which fused code reads where it is."""
        return data
