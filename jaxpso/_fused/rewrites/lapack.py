"""Eigenvalues, singular values and QR, by the routines that XLA calls, so that signs agree."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive

from jaxpso._fused.nodes import Unsupported

# It gives the routine a copy of each of its inputs, and its outputs are those copies afterwards.
_LAPACK = Primitive("fused_lapack")
_LAPACK.multiple_results = True
_LAPACK.def_abstract_eval(lambda *inputs, routine: inputs)
# The routines work on blocks of columns if they have room for this many.
_BLOCK = 64


def _call(name: str, dtype: Any, *arguments: Any) -> tuple[list[Array], Array]:
    """Return a routine's arrays after a call, and whether that succeeded.

    Matrices are by columns.
    """

    def as_array(each: Any) -> Any:
        if isinstance(each, str):
            return np.uint8(ord(each))
        return np.int32(each) if isinstance(each, int) else each

    routine = ("d" if dtype == np.float64 else "s") + name
    *after, info = _LAPACK.bind(*map(as_array, (*arguments, 0)), routine=routine)
    pairs = zip(after, arguments, strict=True)
    return [array for array, given in pairs if not isinstance(given, str | int)], info == 0


def _fill_failures(has_succeeded: Array, *arrays: Array) -> list[Array]:
    return [jnp.where(has_succeeded, each, np.nan) for each in arrays]


def _eigh(a: Array, lower: bool, subset_by_index: Any, **others: Any) -> list[Array]:
    n, zeros = len(a), functools.partial(jnp.zeros, dtype=a.dtype)
    if subset_by_index not in (None, (0, n)):
        raise Unsupported("a subset of the eigenvalues")
    room, whole_room = 1 + 6 * n + 2 * n * n, 3 + 5 * n
    work = zeros(room), room, jnp.zeros(whole_room, np.int32), whole_room
    arrays, ok = _call("syevd", a.dtype, "V", "L" if lower else "U", n, a.T, n, zeros(n), *work)
    return _fill_failures(ok, arrays[0].T, arrays[1])


def _svd(
    a: Array, full_matrices: bool, compute_uv: bool, subset_by_index: Any, **others: Any
) -> list[Array]:
    (m, n), k, zeros = a.shape, min(a.shape), functools.partial(jnp.zeros, dtype=a.dtype)
    if subset_by_index not in (None, (0, k)):
        raise Unsupported("a subset of the singular values")
    job = "N" if not compute_uv else "A" if full_matrices else "S"
    columns, rows = (m, n) if job == "A" else (k, k)
    room = 4 * k * k + 7 * k + (m + n) * _BLOCK
    outputs = zeros(k), zeros((columns, m)), m, zeros((n, rows)), rows
    work = zeros(room), room, jnp.zeros(8 * k, np.int32)
    # LAPACK may loop for ever on numbers that are not finite.
    is_finite = jnp.isfinite(a).all()
    arrays, ok = _call(
        "gesdd", a.dtype, job, m, n, jnp.where(is_finite, a, 0).T, m, *outputs, *work
    )
    found = _fill_failures(ok & is_finite, arrays[1], arrays[2].T, arrays[3].T)
    return found if compute_uv else found[:1]


def _qr(a: Array, pivoting: bool, full_matrices: bool, **others: Any) -> list[Array]:
    (m, n), k, zeros = a.shape, min(a.shape), functools.partial(jnp.zeros, dtype=a.dtype)
    if pivoting:
        raise Unsupported("QR with pivoting")
    width, room = m if full_matrices else k, max(m, n) * _BLOCK
    (packed, scales, _), _ = _call("geqrf", a.dtype, m, n, a.T, m, zeros(k), zeros(room), room)
    reflectors = jnp.pad(packed[:k], ((0, width - k), (0, 0)))
    (q, _, _), _ = _call("orgqr", a.dtype, m, width, k, reflectors, m, scales, zeros(room), room)
    return [q.T, jnp.triu(packed.T[:width])]


def _map_matrices(function: Callable[..., Any], a: Array, **parameters: Any) -> list[Array]:
    if not a.size:
        raise Unsupported("a factorisation of an empty matrix")
    batch = a.shape[:-2]
    matrices = a.reshape(math.prod(batch), *a.shape[-2:])
    found = lax.map(functools.partial(function, **parameters), matrices)
    return jax.tree.map(lambda each: each.reshape(batch + each.shape[1:]), found)


REWRITES: dict[str, Callable[..., Any]] = {
    "eigh": functools.partial(_map_matrices, _eigh),
    "svd": functools.partial(_map_matrices, _svd),
    "qr": functools.partial(_map_matrices, _qr),
}
