"""One call of a black box in the user's own executor, which may have threads or processes."""

import copy
import functools
import os
import pickle
import queue
import sys
import threading
import time
import uuid
from typing import Any

import numpy as np

from jaxpso._black_box import worker
from jaxpso._black_box.modules import pickle_with_modules
from jaxpso._black_box.pool import Returned
from jaxpso._core.layout import enable_x64
from jaxpso._jax import dtypes

_PARCELS_KEPT_BY_A_WORKER = 4
_THIS_IMPORT = uuid.uuid4().hex


def _name_this_process() -> tuple[str, int]:
    """Return a name that differs on another machine, and in a forked process."""
    return _THIS_IMPORT, os.getpid()


class Parcel:
    """An instance's functions and arguments. Pickled, it takes their modules' settings along."""

    def __init__(self, functions: list[Any], arguments: tuple[Any, ...]) -> None:
        self.functions, self.arguments = functions, arguments
        self._name = uuid.uuid4().hex  # By which a worker that serves many jobs tells them apart.

    @functools.cached_property
    def _pickled(self) -> bytes:
        return pickle_with_modules(self.functions, self.arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (self._name, self._pickled, _name_this_process(), tuple(sys.path))


@functools.lru_cache(_PARCELS_KEPT_BY_A_WORKER)
def _unpack(name: str, pickled: bytes, sender: tuple[str, int], paths: tuple[str, ...]) -> Parcel:
    if sender == _name_this_process():
        return Parcel(*pickle.loads(pickled)[:2])
    sys.path += [path for path in paths if path not in sys.path]
    return Parcel(*worker.adopt(pickled))


def call(parcel: Parcel, inputs: list[Any], timeout: float | None, dtype: np.dtype) -> Returned:
    """`worker.call`, with `None` for the values of a call that exits, or takes too long.

    An executor cannot end a call. So one with a `timeout` gets a thread, which may be left behind.
    `dtype` is JAX's precision in the caller.
    """

    def call_and_copy() -> Returned:
        start = time.monotonic()
        try:
            with enable_x64(dtype == dtypes.FLOAT64):
                # A simulator may return the same buffer every time.
                return copy.deepcopy(worker.call(parcel.functions, parcel.arguments, inputs))
        except SystemExit:
            return None, time.monotonic() - start

    if timeout is None:
        return call_and_copy()
    outcomes: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def in_a_thread() -> None:
        try:
            outcomes.put(call_and_copy())
        except BaseException as error:
            outcomes.put(error)

    threading.Thread(target=in_a_thread, daemon=True).start()
    try:
        outcome = outcomes.get(timeout=timeout)
    except queue.Empty:
        return None, timeout
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome


def has_killed_its_worker(error: BaseException | None) -> bool:
    """Whether it is Dask's error for a call that has ended every process that tried it."""
    return type(error).__name__ == "KilledWorker"
