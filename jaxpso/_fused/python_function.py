"""Python functions that native code can call."""

import ctypes
import functools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxpso._fused.nodes import Type

_TABLE = ctypes.POINTER(ctypes.c_void_p)
_RUN = ctypes.CFUNCTYPE(None, _TABLE, ctypes.c_void_p, _TABLE)


class _Failure(threading.local):
    """The exception that a thread's launch is to raise. It cannot pass through native code."""

    error: BaseException | None = None


_FAILURE = _Failure()


def raise_any_error() -> None:
    """Raise what a Python function has raised during the launch that this thread has just made."""
    error, _FAILURE.error = _FAILURE.error, None
    if error is not None:
        raise error


class PythonFunction:
    """A Python function that is called as a program's `run` is, by a launch on one thread.

    Once one has raised an exception, they all give NaN at once, until the launch is over.

    Args:
        function: takes a dict of shared arrays, and then the inputs; and returns the outputs. The
            arrays that it is given are valid only until it returns.
        inputs, outputs: their types.
        shared: the types of the shared arrays that it wants, by their places.

    Attributes:
        cell, scratch_bytes, calls_python: as for a `Program`.
    """

    scratch_bytes, calls_python = 0, True

    def __init__(
        self,
        function: Callable[..., Sequence[Any]],
        inputs: Sequence[Type],
        outputs: Sequence[Type],
        shared: Mapping[int, Type],
    ) -> None:
        types = [*inputs, *outputs]

        def run(arguments: Any, scratch: int, shared_table: Any) -> None:
            arrays = [_view(arguments[place], *each) for place, each in enumerate(types)]
            try:
                if _FAILURE.error is None:
                    wanted = {at: _view(shared_table[at], *each) for at, each in shared.items()}
                    found = function(wanted, *arrays[: len(inputs)])
                    for array, value in zip(arrays[len(inputs) :], found, strict=True):
                        array[...] = value if array.size else 0
                    return
            except BaseException as error:
                _FAILURE.error = error
            for array in arrays[len(inputs) :]:
                array.fill(np.nan if array.dtype.kind == "f" else 0)

        self._run = _RUN(run)
        self.cell = np.array([ctypes.cast(self._run, ctypes.c_void_p).value], np.uint64)


@functools.lru_cache  # A launch calls with the same few addresses again and again.
def _view(address: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    memory = (ctypes.c_char * (math.prod(shape) * dtype.itemsize)).from_address(address)
    return np.ndarray(shape, dtype, memoryview(memory))
