"""The loop that keeps every worker busy, and between their segments looks up from the work."""

import collections
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import jax

from jaxpso._batch import cluster
from jaxpso._batch.book import Book
from jaxpso._batch.checkpoint import Checkpoint
from jaxpso._batch.driven import Cut, Driven
from jaxpso._batch.program import Compiled
from jaxpso._core.result import Status
from jaxpso._run.ledger import Ledger
from jaxpso._run.transitions import Run

# Processes meet this often to agree on stopping and saving. Each meeting idles them a little.
_MEETING_SECONDS = 2.0


class Crew:
    """Advances this process's unfinished chunks, a segment at a time, the started ones first."""

    def __init__(self, engine: Compiled | Driven, book: Book, deadline: float) -> None:
        self._engine, self._book, self._deadline = engine, book, deadline
        self._waiting = collections.deque(
            c for c in cluster.own_chunks(book) if not book.finished[c]
        )
        self._working: dict[Future[Run], int] = {}
        self._pool = ThreadPoolExecutor(engine.threads) if engine.threads else None
        self.parting: dict[int, Ledger] = {}

    @property
    def busy(self) -> bool:
        """Whether any chunk is unfinished."""
        return bool(self._waiting or self._working)

    def _task(self, chunk: int) -> tuple[object, ...]:
        return self._book.indices(chunk), self._book.flying.get(chunk), self._deadline

    def _note(self, chunk: int, runs: Run) -> None:
        self._book.note(chunk, runs)
        if not self._book.finished[chunk]:
            self._waiting.appendleft(chunk)

    def work(self) -> None:
        """Return when some chunk has advanced by a segment."""
        advance: Callable[..., Run] = self._engine.advance
        if self._pool is None:
            chunk = self._waiting.popleft()
            try:
                self._note(chunk, advance(*self._task(chunk)))
            except Cut as cut:
                self.parting[chunk] = cut.ledger
                self._waiting.appendleft(chunk)
                if cut.interrupted:
                    raise KeyboardInterrupt from None
            return
        # One more than there are threads, so that none waits for this one to hand it work.
        while self._waiting and len(self._working) <= self._engine.threads:
            chunk = self._waiting.popleft()
            self._working[self._pool.submit(advance, *self._task(chunk))] = chunk
        for future in wait(self._working, return_when=FIRST_COMPLETED).done:
            self._note(self._working.pop(future), future.result())

    def dismiss(self) -> None:
        """Wait for the segments under way, and keep what they did."""
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        for future, chunk in self._working.items():
            if not future.cancelled() and future.exception() is None:
                self._book.note(chunk, future.result())


def work_through(
    engine: Compiled | Driven,
    book: Book,
    watch: Callable[[], bool],
    deadline: float,
    checkpoint: Checkpoint | None,
) -> Status:
    """Advance the batch until it ends, or until `watch`, the deadline or Ctrl-C stops it.

    Returns the status for the runs that did not end by themselves.
    """
    crew, stop = Crew(engine, book, deadline), Status.RUNNING
    alone, meeting = jax.process_count() == 1, time.monotonic()
    try:
        while True:
            try:
                if crew.busy and not stop:
                    crew.work()
                    if watch():
                        stop = Status.CALLBACK
                    elif time.monotonic() > deadline:
                        stop = Status.TIME_LIMIT
                if not (alone or stop or time.monotonic() > meeting) and crew.busy:
                    continue
                due = checkpoint is not None and checkpoint.is_due()
                stops, busy, dues = zip(*cluster.exchange((stop, crew.busy, due)), strict=True)
                stop, meeting = max(stops), time.monotonic() + _MEETING_SECONDS
                if stop or not any(busy):
                    break
                if checkpoint is not None and dues[0]:
                    cluster.pool(book)
                    checkpoint.save(book)
            except KeyboardInterrupt:
                stop = Status.INTERRUPTED
    except Exception:
        # The user's function or callback failed: what was done before it is worth keeping.
        crew.dismiss()
        if checkpoint is not None:
            checkpoint.save(book)
        raise
    crew.dismiss()
    book.catch_up()
    for chunk, ledger in crew.parting.items():
        book.write(chunk, ledger)
    cluster.pool(book)
    if checkpoint is not None:
        checkpoint.save(book)
    return stop
