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


def users_precision() -> np.dtype:
    """The float type that JAX computed in before any `computing_in`."""
    return _USERS_PRECISION.get(precision())


def precision_of_other_threads() -> np.dtype:
    """The float type of JAX's global setting, which no context manager changes."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(precision).result()


@contextlib.contextmanager
def computing_in(dtype: Any) -> Iterator[None]:
    """A context in which JAX computes in this float type, in the current thread alone."""
    token = _USERS_PRECISION.set(users_precision())
    try:
        with enable_x64(dtype == FLOAT64):
            yield
    finally:
        _USERS_PRECISION.reset(token)


@contextlib.contextmanager
def as_the_user_has_it() -> Iterator[None]:
    """A context for the user's own Python code, with their own precision and default device."""
    with enable_x64(users_precision() == FLOAT64), machine.on_the_users_device():
        yield


def read_dtype(dtype: Any) -> np.dtype:
    """The user's `dtype`: float32 or float64, by name or as a type."""
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (FLOAT32, FLOAT64):
            return np.dtype(dtype)
    raise ValueError(f'dtype must be "float32" or "float64", got {dtype!r}')


def default_precisions() -> list[np.dtype]:
    """The precisions that a job tries in turn if the user asks for none: first of all, float64.

    There are two exceptions, while JAX's own setting is float32. A TPU only emulates float64. And
    some functions cannot be traced in float64, because arrays that they hold were made in float32:
    `lax.scan`, for one, refuses to mix the two.
    """
    if jax.default_backend() == "tpu":
        return [users_precision()]
    return list(dict.fromkeys([FLOAT64, users_precision()]))


def in_a_suitable_precision(dtype: Any, prepare: Callable[[], T]) -> tuple[np.dtype, T]:
    """A job's precision, given the user's `dtype` or `None`; and what `prepare` gives in it."""
    candidates = default_precisions() if dtype is None else [read_dtype(dtype)]
    errors = []
    for candidate in candidates:
        try:
            with computing_in(candidate):
                return candidate, prepare()
        except Exception as error:
            errors.append(error)
    raise errors[0]
