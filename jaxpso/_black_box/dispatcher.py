"""Keeping workers busy: calls wait in one queue, and each is reported as soon as it finishes."""

import collections
import functools
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple


class PendingCall(NamedTuple):
    """A call: how to begin it, and what to do with its finished future."""

    begin: Callable[[], Future[Any]]
    finish: Callable[[Future[Any]], None]


class Dispatcher:
    """A thread that keeps at most `limit` jobs under way, and finishes each before the next begins.

    Attributes:
        changed: notified whenever a job has been finished.
        failure: the first exception from a job. No job begins after it.
    """

    def __init__(self, limit: float) -> None:
        self.changed = threading.Condition()
        self.failure: BaseException | None = None
        self._limit = limit
        self._waiting: collections.deque[PendingCall] = collections.deque()
        self._under_way: dict[Future[Any], PendingCall] = {}
        # What the thread is to do next; `None` ends it.
        self._events: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._is_closing = False
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def add(self, jobs: list[PendingCall]) -> None:
        """Queue some jobs."""
        self._events.put(functools.partial(self._waiting.extend, jobs))

    def _serve(self) -> None:
        while event := self._events.get():
            try:
                event()
                self._begin_jobs()
            except BaseException as error:
                self.failure = self.failure or error
            with self.changed:
                self.changed.notify_all()

    def _begin_jobs(self) -> None:
        while self._waiting and len(self._under_way) < self._limit:
            if self.failure or self._is_closing:
                return
            job = self._waiting.popleft()
            future = job.begin()
            self._under_way[future] = job
            future.add_done_callback(self._note_done)

    def _note_done(self, future: Future[Any]) -> None:
        self._events.put(lambda: self._under_way.pop(future).finish(future))

    def close(self) -> None:
        """Finish the jobs that are done, and give the others up."""
        self._is_closing = True
        self._events.put(None)
        self._thread.join()
        for future in self._under_way:
            future.cancel()
