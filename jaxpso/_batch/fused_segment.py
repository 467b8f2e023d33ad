"""A segment as fused code, which takes a chunk's runs one after another."""

from typing import Any

import jax
import numpy as np

from jaxpso._batch.batch import bytes_of, take
from jaxpso._batch.segment import COPIES_OF_THE_STATE, Chunk, advance_or_begin
from jaxpso._problem.traced import Traced
from jaxpso._run.execution import may_call_xla
from jaxpso._run.fused_runs import FusedRuns
from jaxpso._run.run import Run
from jaxpso._run.task import Task


class FusedSegment:
    """Like a `CompiledSegment`, for a batch of so many `runs`. It may raise `Unsupported`.

    Attributes:
        memory: the bytes that it takes for a chunk like the `example`.
        uses_xla: whether it has XLA evaluate the functions.
    """

    def __init__(self, task: Task, functions: Traced, key: Any, example: Chunk, runs: int) -> None:
        self._task, self._functions, self._key = task, functions, key
        first = take(example, 0)
        arguments = key, np.float32(1), first.seeds, first.runs, first.boxes
        own = functions.of_instance(first.data)
        varied = example.data.keys() if may_call_xla(task, own, runs) else None
        self._runs = FusedRuns(advance_or_begin, task, own, arguments, varied)
        self.uses_xla = self._runs.uses_xla
        state = COPIES_OF_THE_STATE * bytes_of(example.runs)
        self.memory = self._runs.scratch_bytes + state + bytes_of(example.data)

    def __call__(self, work: float, chunk: Chunk) -> Run:
        """The chunk's states after so much `work`."""
        size = len(chunk.seeds)
        groups = max((len(leaf) for leaf in chunk.data.values()), default=1)
        batch = groups, size // groups
        data = {place: np.expand_dims(leaf, 1) for place, leaf in chunk.data.items()}
        own = jax.tree.map(
            lambda a: a.reshape(batch + a.shape[1:]), (chunk.seeds, chunk.runs, chunk.boxes)
        )
        functions = self._functions.of_instance(data)
        runs = self._runs.call(batch, self._task, functions, self._key, np.float32(work), *own)
        return jax.tree.map(lambda a: a.reshape(size, *a.shape[2:]), runs)

    def placed(self, data: dict[int, Any]) -> dict[int, Any]:
        """A chunk's data, which fused code reads where it is."""
        return data
