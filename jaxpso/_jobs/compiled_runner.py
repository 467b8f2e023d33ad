"""The runner for traced functions. It fits chunks to the memory, and segments to the time."""

import math
import time
from typing import Any

import jax
import numpy as np

from jaxpso._black_box.entries import Entries
from jaxpso._black_box.journal import Journal
from jaxpso._core.layout import enable_x64, precision
from jaxpso._engine.batch import Extent
from jaxpso._engine.plan import Batching, Plan, refuse_if_asked_for
from jaxpso._engine.recent import Recent
from jaxpso._engine.run import Run, find_shapes, is_running
from jaxpso._engine.segment import Chunk, FusedSegment, XlaSegment
from jaxpso._engine.task import Task
from jaxpso._fused.nodes import Unsupported
from jaxpso._jax import cluster
from jaxpso._jobs import chunks
from jaxpso._jobs.runner import Runner
from jaxpso._problem.traced import Traced

# Long enough that Python's share is small, and short enough that Ctrl-C feels prompt.
SEGMENT_SECONDS = 0.2
# The largest factor by which a segment's work may grow from one segment to the next.
MOST_GROWTH = 8
# The most work in a segment, in units of one generation's.
_MOST_WORK = 1e6
# A compiled chunk may exceed its share of the memory by this factor before it is made smaller.
_OVERRUN_ALLOWED = 1.5
# If the functions take less than this share of a chunk's memory, fewer points at once save little.
_MINOR_SHARE = 0.25


def is_out_of_memory(error: BaseException) -> bool:
    """Whether XLA has run out of memory, in compiling or in running."""
    return "RESOURCE_EXHAUSTED" in str(error)


class CompiledRunner(Runner):
    """A runner of compiled segments. Several threads may call `advance` at once."""

    def __init__(
        self, task: Task, functions: Traced, key: jax.Array, extent: Extent, journal: Journal
    ) -> None:
        self.task, self._plan = task, Plan.for_batch(task, functions, extent.size)
        self.devices = list(self._plan.devices)
        self._functions, self._key, self._extent, self._journal = functions, key, extent, journal
        self._x64 = precision() == np.float64
        self._size = 0

    def advance(self, indices: np.ndarray, runs: Run) -> Run:
        if not self.task.logs:
            return self._advance(indices, runs)
        with enable_x64(self._x64):
            empty = Recent.empty(self.task, np, indices.shape)
        runs = self._advance(indices, runs._replace(recent=empty))
        recent: Recent = jax.device_get(runs.recent)
        # The last chunk repeats its last run.
        counts = recent.count * (np.diff(indices.astype(int), prepend=-1) > 0)
        is_used = np.arange(recent.numbers.shape[1]) < counts[:, None]
        points, values = np.hsplit(recent.rows[is_used], [self.task.problem.box.size])
        owners = np.repeat(indices.astype(int), counts)
        if len(owners):
            numbers, seconds = np.asarray(recent.numbers)[is_used], np.zeros(len(owners))
            self._journal.add(Entries(owners, numbers, points, values, {}, seconds))
        return runs._replace(recent=None)

    def compile(self, smaller: bool = False) -> int:
        if smaller:
            self._shrink(2, "XLA has run out of memory")
        else:
            self._estimate_size()
        # The estimate is usually safe, but only the compiled program knows what it takes.
        while True:
            try:
                needed = self._compile(self._size)
            except Exception as error:
                if "size of the mesh" in str(error):
                    raise ValueError(
                        "the problem's functions close over an array with explicit sharding, which"
                        " ties them to its mesh: pass that array in args"
                    ) from error
                if not is_out_of_memory(error):
                    raise
                needed = math.inf
            needed, room = max(cluster.exchange(needed)), chunks.measure_room(self.devices)
            share = room / chunks.count_chunk_threads(self.devices)
            # Fewer points at a time save nothing if it is the search's own state that is large.
            at_once = self._functions.at_once or self.task.largest_request
            has_small_functions = at_once * self._functions.footprint < _MINOR_SHARE * needed
            is_smallest = self._size == 1 and (at_once == 1 or has_small_functions)
            if needed <= _OVERRUN_ALLOWED * share or (is_smallest and needed < math.inf):
                chunks_that_fit = int(_OVERRUN_ALLOWED * room / max(needed, 1))
                self.threads = max(min(self._count_threads(), chunks_that_fit), 1)
                return self._size
            self._shrink(
                2 if needed == math.inf else needed / share, "XLA has no room to compile it"
            )

    def _count_threads(self) -> int:
        """Return how many chunks may advance side by side."""
        # Some operations block one of XLA's threads while they wait for others. Several programs
        # of that kind at once could block them all, and hang.
        users_code, waits = self.task.users_code, self._functions.costs.waits_for_threads
        waits |= users_code is not None and users_code.costs.waits_for_threads
        return 1 if waits and self._segment.uses_xla else chunks.count_chunk_threads(self.devices)

    def _estimate_size(self) -> None:
        task, functions = self.task, self._functions
        devices, is_fused = self.devices, self._plan.is_native
        seeds = self._extent.runs or 1
        data = sum(array.nbytes for array in self._extent.data(np.zeros(1, int)).values()) // seeds
        size = chunks.choose_chunk_size(
            task, functions, self._extent.size, devices, jax.process_count(), data, is_fused
        )
        size = min(cluster.exchange(size))
        self._size = chunks.align(size, seeds, len(devices)) if data else size
        self._functions = functions.replace(
            at_once=chunks.count_points_at_once(task, functions, devices)
        )

    def _shrink(self, factor: float, cause: str) -> None:
        """Take fewer runs in a chunk, or with one left, fewer of its points at a time."""
        at_once = self._functions.at_once or self.task.largest_request
        if self._size == 1 == at_once:
            raise MemoryError(f"one point of one run of problem is too large: {cause}")
        if self._size < factor:
            at_once = max(int(at_once * self._size / factor), 1)
            self._functions = self._functions.replace(at_once=at_once)
        self._size = max(int(self._size / factor), 1)
        if self._size > len(self.devices):
            self._size -= self._size % len(self.devices)

    def _compile(self, size: int) -> float:
        """Compile for chunks of this size, and return the bytes that one takes on a device."""
        task, functions = self.task, self._functions
        self._chunk_plan = plan = self._plan.fit_chunk(task, functions, size)
        runs = jax.tree.map(lambda a: np.empty((size, *a.shape), a.dtype), find_shapes(task))
        self._runs_per_group = math.gcd(size // len(plan.devices), self._extent.runs or 1)
        self._data_of_chunks: dict[int, Any] = {}
        indices, self._work = np.zeros(size, np.uint32), 1.0
        example = Chunk(indices, self._pick_data(indices), runs, self._extent.pick_boxes(indices))
        self._segment: FusedSegment | XlaSegment
        try:
            if plan.is_native:
                self._segment = FusedSegment(task, functions, self._key, example, self._extent.size)
            else:
                self._segment = XlaSegment(task, functions, self._key, plan, example)
        except Unsupported as reason:
            refuse_if_asked_for(reason)
            self._plan = Plan.for_batch(task, functions, self._extent.size, may_fuse=False)
            self.devices = list(self._plan.devices)
            self._estimate_size()
            return self._compile(self._size)
        self.compiler = plan.compiler
        return self._segment.memory

    def _pick_data(self, indices: np.ndarray) -> dict[int, Any]:
        """Return a chunk's data, once for each group of runs that share an instance."""
        return self._functions.convert_data(self._extent.data(indices[:: self._runs_per_group]))

    def _advance(self, indices: np.ndarray, runs: Run) -> Run:
        # Runs that are taken one after another share the segment's time.
        sharing = 1
        if self._chunk_plan.batching == Batching.IN_TURN:
            sharing = max(int(np.sum(np.asarray(runs.record.status) == 0)), 1)
        work, start = max(self._work / sharing, 1), time.perf_counter()
        with enable_x64(self._x64):  # The setting is local to a thread.
            data = self._data_of_chunks.pop(indices[0], None) or self._segment.place_data(
                self._pick_data(indices)
            )
            seeds = self._extent.seeds(indices).astype(np.uint32)
            boxes = self._extent.pick_boxes(indices)
            runs = self._segment(work, Chunk(seeds, data, runs, boxes))
        if goes_on := is_running(runs):
            self._data_of_chunks[indices[0]] = data
        growth = SEGMENT_SECONDS / (time.perf_counter() - start)
        # A segment in which every run stopped early does not show how long its work would take.
        if growth < 1 or goes_on:
            self._work = min(work * min(growth, MOST_GROWTH), _MOST_WORK) * sharing
        return runs
