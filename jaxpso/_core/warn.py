"""Warnings that point at the user's own line, and that cannot lose a result."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

FLOAT64_REMEDY = 'compute in float64 (by dtype, or by jax.config.update("jax_enable_x64", True))'

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_SAID: contextvars.ContextVar[set[Any]] = contextvars.ContextVar("said")
_RESULT_AT_STAKE = contextvars.ContextVar("result_at_stake", default=False)


@contextlib.contextmanager
def warn_only_once() -> Iterator[None]:
    """Within this, each warning about each subject is given only the first time."""
    token = _SAID.set(set())
    try:
        yield
    finally:
        _SAID.reset(token)


def warn(message: str, subject: Any = None, *, result_at_stake: bool = False) -> None:
    """Warn at the user's own line.

    Args:
        message: what to say.
        subject: the key by which `warn_only_once` recognises a repeat; by default the message.
        result_at_stake: whether an exception would lose a search's work, as is always so within
            `protect_result`. If the filters turn the warning into an error, it is then shown
            instead of raised.
    """
    said = _SAID.get(set())
    if (subject or message) in said:
        return
    said.add(subject or message)
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        level, frame = level + 1, frame.f_back
    try:
        warnings.warn(message, stacklevel=level)
    except UserWarning as error:
        if not (result_at_stake or _RESULT_AT_STAKE.get()):
            raise
        warnings.showwarning(error, UserWarning, frame.f_code.co_filename, frame.f_lineno)


@contextlib.contextmanager
def attach_result(result: Callable[[], Any]) -> Iterator[None]:
    """Within this, any exception gets the `result` so far as its attribute of that name."""
    try:
        yield
    except BaseException as error:
        error.result = result()  # type: ignore[attr-defined]
        raise


@contextlib.contextmanager
def protect_result(result: Callable[[], Any]) -> Iterator[None]:
    """`attach_result`, for work whose warnings are only shown, even if the filters make
    them errors.
    """
    token = _RESULT_AT_STAKE.set(True)
    try:
        with attach_result(result):
            yield
    finally:
        _RESULT_AT_STAKE.reset(token)
