"""A digest of all the data in any Python object, which is the same in every process.

An object shows its data as it would to `pickle`. Pickle's own bytes would not do: they depend on
the order of sets, on which strings are shared, and on the versions of libraries.
"""

import enum
import functools
import hashlib
import io
import logging
import os
import types
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jaxpso._core import checks

_PLAIN = type(None), bool, int, float, complex, str, bytes, range, enum.Enum, os.PathLike
_CODE = type, types.FunctionType, types.BuiltinFunctionType, types.ModuleType, np.ufunc
# These are a job's tools, whose state is not the problem's data.
_TOOLS = io.IOBase, Executor, logging.Logger, np.random.Generator, np.random.RandomState
_PICKLE_PROTOCOL = 4
_DEEPEST = 40


def digest_deeply(value: Any) -> str:
    """Return the digest. Functions and classes count by their names alone."""
    whole = hashlib.sha256()
    for piece in _describe_value(value, {}, 0):
        whole.update(piece.encode(errors="replace") if isinstance(piece, str) else piece)
    return whole.hexdigest()[:16]


def _describe_value(value: Any, seen: dict[int, Any], depth: int) -> Iterator[Any]:
    """Return the texts and the bytes that describe a value. Those in `seen` are not repeated."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, _PLAIN):
        yield f"{value!r};"
    elif isinstance(value, _CODE):
        yield getattr(value, "__name__", "")
    elif isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
        yield from _describe_array(value)
    elif isinstance(value, set | frozenset):
        yield "".join(sorted(map(digest_deeply, value)))
    elif id(value) not in seen and depth < _DEEPEST and not isinstance(value, _TOOLS):
        if not isinstance(value, tuple):  # Whether equal tuples are one object is an accident.
            seen[id(value)] = value
        yield f"{type(value).__name__}("
        for part in _list_parts(value):
            yield from _describe_value(part, seen, depth + 1)
        yield ")"


def _describe_array(value: Any) -> Iterator[Any]:
    array = np.asarray(jax.random.key_data(value) if checks.is_key(value) else value)
    # JAX's setting decides the width of an integer, which is not a change to the data.
    array = array.astype("<i8", copy=False) if array.dtype.kind in "iu" else array
    yield f"{array.shape}"
    yield np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    if isinstance(value, np.ma.MaskedArray):
        yield np.ma.getmaskarray(value).tobytes()


def _list_parts(value: Any) -> Any:
    """Return what an object is made of."""
    if isinstance(value, Mapping):
        return [part for pair in sorted(value.items(), key=_order_by_key) for part in pair]
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, np.ndarray):
        return [value.shape, *value.flat]
    if hasattr(value, "to_numpy"):  # A table, whose inner layout differs between versions.
        return [*(list(axis) for axis in getattr(value, "axes", ())), value.to_numpy()]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    try:
        reduced = value.__reduce_ex__(_PICKLE_PROTOCOL)
    except Exception:
        return []  # It is a lock, a connection or the like.
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced[1:5]]


def _order_by_key(pair: tuple[Any, Any]) -> str:
    return pair[0] if isinstance(pair[0], str) else digest_deeply(pair[0])
