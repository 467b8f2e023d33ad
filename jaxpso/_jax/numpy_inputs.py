"""How JAX takes in a NumPy array, mended so that two precisions can share a process.

Recent versions of JAX convert an array once, and use that copy for as long as any program holds it,
even in the other precision, and even after the array has been edited. A job in float64 would then
break the user's own float32 code on the same array, and the reverse. So importing this module
replaces that one conversion by a like one, whose copies are kept apart by precision and by trace.
"""

import contextlib
import contextvars
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax._src import dtypes as jax_dtypes

_SCOPE: contextvars.ContextVar[object] = contextvars.ContextVar("scope", default=None)
_COPIES: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()


@contextlib.contextmanager
def read_afresh(scope: object) -> Iterator[None]:
    """A context in which arrays are read as they are now, unless they were read in this `scope`."""
    token = _SCOPE.set(scope)
    try:
        yield
    finally:
        _SCOPE.reset(token)


def _replace_the_conversion() -> None:
    probe = np.zeros(1)
    first = jax_dtypes.canonicalize_value(probe)
    if jax_dtypes.canonicalize_value(probe) is not first:
        return  # This version keeps no copies.
    handlers = jax_dtypes.canonicalize_value_handlers
    # Where the conversion is written in C++ it cannot be called once it has been replaced.
    make_copy = handlers[np.ndarray] if isinstance(handlers, dict) else type(first)

    def convert(array: np.ndarray) -> Any:
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        key = id(array), dtype, _SCOPE.get()
        copy = _COPIES.get(key)
        if copy is None:
            copy = _COPIES[key] = make_copy(np.asarray(array, dtype).view())
            # The array lives as long as its copy, so that no other array can take its id.
            weakref.finalize(copy, id, array)
        return copy

    handlers[np.ndarray] = convert


_replace_the_conversion()
