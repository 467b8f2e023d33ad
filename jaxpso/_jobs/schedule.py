"""The scheduler: it keeps every thread busy, and between segments reports, saves and stops."""

import collections
import itertools
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax

from jaxpso._engine.run import Run, is_running
from jaxpso._engine.status import Status
from jaxpso._files.checkpoint import Checkpoint
from jaxpso._jax import cluster
from jaxpso._jobs.batch import Batch
from jaxpso._jobs.compiled_runner import is_out_of_memory
from jaxpso._jobs.runner import Runner

# Processes agree this often on stopping and saving. Each time idles them a little.
_SYNC_SECONDS = 2.0


class _ChunkQueue:
    """The queue of this process's unfinished chunks, the started ones first."""

    def __init__(self, runner: Runner, batch: Batch) -> None:
        self._runner, self._batch = runner, batch
        self._waiting = collections.deque(batch.list_unfinished())
        self._working: dict[Future[Run], int] = {}
        self.is_out_of_memory = False
        self._pool = ThreadPoolExecutor(runner.threads) if runner.threads else None

    @property
    def busy(self) -> bool:
        return bool(self._waiting or self._working)

    def _update(self, chunk: int, runs: Run) -> None:
        self._batch.update(chunk, runs)
        if is_running(runs):
            self._waiting.appendleft(chunk)

    def work(self) -> None:
        """Return when some chunk has advanced by a segment."""
        # One more than there are threads, so that none waits for this one to hand it work.
        while self._waiting and len(self._working) <= self._runner.threads:
            first = list(itertools.islice(self._waiting, self._runner.interleaved))
            chunk = self._runner.choose_chunk(first)
            self._waiting.remove(chunk)
            arguments = self._batch.indices(chunk), self._batch.runs(chunk)
            if self._pool is None:
                self._update(chunk, self._runner.advance(*arguments))
                if failure := self._runner.failure:
                    raise failure
                return
            self._working[self._pool.submit(self._runner.advance, *arguments)] = chunk
        for future in wait(self._working, return_when=FIRST_COMPLETED).done:
            if (error := future.exception()) and is_out_of_memory(error):
                self.is_out_of_memory = True
            else:
                self._update(self._working.pop(future), future.result())

    def close(self) -> None:
        """Wait for the segments under way, and keep what they did."""
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        for future, chunk in self._working.items():
            if not future.cancelled() and future.exception() is None:
                self._batch.update(chunk, future.result())


class Stop(NamedTuple):
    """Why work on a batch has ended.

    Attributes:
        status: for the runs that did not end by themselves.
        error: the exception that ended it, which is to reach the caller with the result so far.
    """

    status: Status
    error: BaseException | None = None


def work_through(
    runner: Runner,
    batch: Batch,
    watch: Callable[[], bool],
    deadline: float,
    checkpoint: Checkpoint | None,
) -> Stop | None:
    """Advance the batch until it ends, or until `watch`, the deadline or an exception stops it.

    Returns `None` if XLA ran out of memory: nothing is lost then, and smaller chunks may go on.
    """
    queue, status = _ChunkQueue(runner, batch), Status.RUNNING
    error: BaseException | None = None
    out_of_memory: Any = ()
    alone, next_sync = jax.process_count() == 1, time.monotonic()
    while True:
        try:
            if queue.busy and not status:
                queue.work()
                if not queue.is_out_of_memory and watch():
                    status = Status.CALLBACK
                elif time.monotonic() > deadline:
                    status = Status.TIME_LIMIT
            can_go_on = queue.busy and not status and not queue.is_out_of_memory
            if can_go_on and not alone and time.monotonic() <= next_sync:
                continue
            due = checkpoint is not None and checkpoint.is_due()
            own = status, queue.busy, due, queue.is_out_of_memory
            statuses, busy, dues, out_of_memory = zip(*cluster.exchange(own), strict=True)
            status, next_sync = max(statuses), time.monotonic() + _SYNC_SECONDS
            if status or not any(busy) or any(out_of_memory):
                break
            if checkpoint is not None and dues[0]:
                checkpoint.save(batch.take_snapshot())
        except BaseException as caught:
            if error is not None and not isinstance(caught, KeyboardInterrupt):
                raise  # The processes can no longer agree to stop.
            status, error = Status.INTERRUPTED, error or caught
    queue.close()
    if status == Status.INTERRUPTED and error is None:
        error = KeyboardInterrupt("another process was interrupted, or has failed")
    return None if any(out_of_memory) and not status else Stop(status, error)
