"""The choice of the working precision, which need not be that of the user's own JAX code."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpso._core import machine
from jaxpso._core.layout import enable_x64, precision

T = TypeVar("T")

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)

_USERS_PRECISION: contextvars.ContextVar[np.dtype] = contextvars.ContextVar("precision")


def read_users_precision() -> np.dtype:
    """Return the float type that JAX computed in before any `use_precision`."""
    return _USERS_PRECISION.get(precision())


def read_global_precision() -> np.dtype:
    """Return the float type of JAX's global setting, which no context manager changes."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(precision).result()


@contextlib.contextmanager
def use_precision(dtype: Any) -> Iterator[None]:
    """A context in which JAX computes in this float type, in the current thread alone."""
    token = _USERS_PRECISION.set(read_users_precision())
    try:
        with enable_x64(dtype == FLOAT64):
            yield
    finally:
        _USERS_PRECISION.reset(token)


@contextlib.contextmanager
def use_users_precision() -> Iterator[None]:
    """A context for the user's own Python code, with their own precision and default device."""
    with enable_x64(read_users_precision() == FLOAT64), machine.on_the_users_device():
        yield


def read_dtype(dtype: Any) -> np.dtype:
    """Return the user's `dtype`: float32 or float64, by name or as a type."""
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (FLOAT32, FLOAT64):
            return np.dtype(dtype)
    raise ValueError(f'dtype must be "float32" or "float64", got {dtype!r}')


def list_default_precisions() -> list[np.dtype]:
    """Return the precisions that a job tries in turn if the user asks for none: first of
    all, float64.

    There are two exceptions, while JAX's own setting is float32. A TPU only emulates float64. And
    some functions cannot be traced in float64, because arrays that they hold were made in float32:
    `lax.scan`, for one, refuses to mix the two.
    """
    if jax.default_backend() == "tpu":
        return [read_users_precision()]
    return list(dict.fromkeys([FLOAT64, read_users_precision()]))


def try_precisions(dtype: Any, prepare: Callable[[], T]) -> tuple[np.dtype, T]:
    """Return a job's precision, given the user's `dtype` or `None`; and what `prepare`
    gives in it.
    """
    candidates = list_default_precisions() if dtype is None else [read_dtype(dtype)]
    errors = []
    for candidate in candidates:
        try:
            with use_precision(candidate):
                return candidate, prepare()
        except Exception as error:
            errors.append(error)
    raise errors[0]
