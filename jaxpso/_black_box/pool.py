"""Our own pool of processes. Unlike the usual ones, it can end and replace a single worker."""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, BinaryIO, NamedTuple, Protocol, cast

import cloudpickle
import numpy as np

from jaxpso._black_box import worker
from jaxpso._black_box.modules import pickle_with_modules
from jaxpso._jax import dtypes

Returned = tuple[list[Any] | None, float]
"""What a call's functions returned, or `None` if it timed out or crashed; and its seconds."""

# The seconds by which the system's record of when a process began may be early.
_SLACK_OF_CLOCKS = 600


class Callables(Protocol):
    """What a worker is to call: `each` of some functions, with the `arguments` after its input."""

    @property
    def each(self) -> list[Callable[..., Any]]:
        """The functions."""

    @property
    def arguments(self) -> tuple[Any, ...]:
        """What they all take."""


class _OneFunction(NamedTuple):
    each: list[Callable[..., Any]]
    arguments: tuple[Any, ...] = ()


class _Worker:
    """A process, which ends together with any programs that it starts.

    It has a session of its own, so that Ctrl-C at a terminal reaches only the caller.
    """

    def __init__(self, environment: dict[str, str]) -> None:
        self._mark = f"{int(time.time()) - _SLACK_OF_CLOCKS} {uuid.uuid4().hex}"
        process = subprocess.Popen(
            [sys.executable, "-P", worker.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment | {worker.MARK: self._mark},
            start_new_session=True,
        )
        self._process: Any = process
        self._loaded: bytes | None = None
        self._is_killed, self._killing = False, threading.Lock()
        worker.send(cast(BinaryIO, process.stdin), pickle.dumps(sys.path))
        threading.Thread(target=self._kill_once_it_ends, daemon=True).start()

    def _kill_once_it_ends(self) -> None:
        # After a crash its children would hold the pipes open, and its call would never end.
        self._process.wait()
        self.kill()

    @property
    def is_alive(self) -> bool:
        return not self._is_killed and self._process.poll() is None

    def load(self, functions: bytes) -> None:
        """Give it these pickled functions, unless it has them."""
        if functions is self._loaded:
            return
        try:
            self._ask(functions)
        except (EOFError, BrokenPipeError):
            raise RuntimeError(
                "workers: a process ended while it was loading the problem's functions"
            ) from None
        self._loaded = functions

    def call(self, inputs: list[Any], timeout: float | None) -> Returned:
        """Call the functions that it has loaded."""
        message, start = cloudpickle.dumps((True, inputs)), time.monotonic()
        timer = threading.Timer(timeout or 0, self.kill)
        if timeout is not None:
            timer.start()
        try:
            return self._ask(message)
        except (EOFError, BrokenPipeError):
            self.kill()
            return None, time.monotonic() - start
        finally:
            timer.cancel()
            if timer.is_alive():
                timer.join()

    def _ask(self, message: bytes) -> Any:
        try:
            worker.send(self._process.stdin, message)
        except OSError as error:
            raise BrokenPipeError from error
        value, failure, traceback = pickle.loads(worker.receive(self._process.stdout))
        if failure is not None:
            failure.add_note(f"It was raised in a worker:\n{traceback}")
            raise failure
        return value

    def kill(self) -> None:
        """End it, and all that it has begun."""
        with self._killing:
            was_killed, self._is_killed = self._is_killed, True
            if not was_killed:
                worker.kill_family(self._mark, self._process.pid)
                self._process.kill()

    def close(self) -> None:
        """End it, and release its pipes."""
        self.kill()
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        self._process.stdout.close()
        self._process.wait()


class Pool:
    """Worker processes, each served by a thread. One starts only when a call finds none idle."""

    def __init__(self, workers: int, timeout: float | None) -> None:
        self._timeout = timeout
        # By default the first worker to use JAX would take most of a GPU's memory.
        self._environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | dict(os.environ)
        self._environment["JAX_ENABLE_X64"] = str(dtypes.read_users_precision() == np.float64)
        self._threads = ThreadPoolExecutor(workers)
        self._lock, self._is_closed = threading.Lock(), False
        self._every: set[_Worker] = set()
        self._idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        self._pickled: dict[int, tuple[Callables, bytes]] = {}
        self._most_pickled = 2 * workers

    def submit(self, functions: Callables, inputs: list[Any]) -> Future[Returned]:
        """Begin a call, or queue it."""
        return self._threads.submit(self._call, self._as_message(functions), inputs)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Call a function on each item, as the built-in `map` would."""
        callables = _OneFunction([function])
        futures = [self.submit(callables, [(item,)]) for item in items]
        outputs = [future.result()[0] for future in futures]
        if any(each is None for each in outputs):
            raise RuntimeError("workers: a process ended in the middle of a call")
        return [each[0] for each in outputs if each]

    def _as_message(self, functions: Callables) -> bytes:
        """Return the functions and their `args`, which are pickled once for each instance."""
        if id(functions) not in self._pickled:
            try:
                message = pickle.dumps(
                    (False, pickle_with_modules(functions.each, functions.arguments))
                )
            except Exception as error:
                raise TypeError(
                    "workers: the problem's functions or args cannot be sent to a process"
                    f" ({error}). Open files and connections inside the function, or use threads:"
                    " executor=concurrent.futures.ThreadPoolExecutor(n)"
                ) from error
            if len(self._pickled) >= self._most_pickled:
                del self._pickled[next(iter(self._pickled))]
            self._pickled[id(functions)] = functions, message
        return self._pickled[id(functions)][1]

    def _call(self, functions: bytes, inputs: list[Any]) -> Returned:
        try:
            taken = self._idle.get_nowait()
        except queue.Empty:
            taken = self._start_worker()
        try:
            if not taken.is_alive:
                taken = self._replace_worker(taken)
            taken.load(functions)
            return taken.call(inputs, self._timeout)
        finally:
            self._idle.put(taken)

    def _start_worker(self) -> _Worker:
        with self._lock:
            if self._is_closed:
                raise RuntimeError("the pool is closed")
            self._every.add(new := _Worker(self._environment))
        return new

    def _replace_worker(self, ended: _Worker) -> _Worker:
        new = self._start_worker()
        with self._lock:
            self._every.remove(ended)
        ended.close()
        return new

    def close(self) -> None:
        """End every process, without waiting for its call."""
        with self._lock:
            self._is_closed = True
            for each in self._every:
                each.kill()
        self._threads.shutdown(cancel_futures=True)
        for each in self._every:
            each.close()
