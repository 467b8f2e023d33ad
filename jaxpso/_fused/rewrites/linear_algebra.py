"""Factorisations of small matrices, and solves with them, as loops over whole rows."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._fused.rewrites.loops import count_up, row

# A factorisation goes by panels of rows, so that most of its work is in products of matrices. Each
# panel has code of its own, so there are only a few.
_LEAST_ROWS_IN_A_PANEL, _MOST_PANELS = 16, 16


def _eliminate(panel: Array) -> Array:
    """Return the first rows of Cholesky's upper factor, from those of a symmetric matrix."""
    rows, columns = (np.arange(length, dtype=np.int32) for length in panel.shape)

    def eliminate_one(k: Array, work: Array) -> Array:
        pivot_row = row(work, k)
        pivot = row(pivot_row, k)
        scale = 1 / jnp.sqrt(jnp.where(pivot > 0, pivot, np.nan))
        finished = jnp.where(columns >= k, pivot_row, 0) * scale
        reduced = work - jnp.where(rows > k, finished[: len(rows)], 0)[:, None] * finished
        return jnp.where((rows == k)[:, None], finished, reduced)

    return count_up(len(rows), eliminate_one, panel)


def _cholesky(matrix: Array) -> Array:
    """Return the lower factor, by left-looking elimination of one panel after another.

    Rows are adjacent in memory, so it makes the upper factor row by row, and transposes that.
    Only the matrix's lower triangle is read, as in JAX.
    """
    size, upper = len(matrix), jnp.zeros_like(matrix)
    height = max(_LEAST_ROWS_IN_A_PANEL, math.ceil(size / _MOST_PANELS))
    height = size if size <= 2 * height else height  # Two panels gain nothing over one.
    for start in range(0, size, height):
        panel, above = matrix.T[start : start + height, start:], upper[:start, start:]
        panel = _eliminate(panel - above[:, :height].T @ above if start else panel)
        upper = lax.dynamic_update_slice(upper, panel, (start, start)) if height < size else panel
    # As in JAX, a matrix that is not positive definite gives NaN throughout.
    return jnp.where(jnp.isnan(panel[-1, -1]), np.nan, upper).T


def _substitute(matrix: Array, right: Array, lower: bool, unit_diagonal: bool) -> Array:
    """Return the solution of `matrix @ x = right`, by forward or by back substitution."""
    size = len(matrix)
    places = np.arange(size, dtype=np.int32)
    reciprocals = jnp.ones(size, matrix.dtype) if unit_diagonal else 1 / matrix[places, places]

    def eliminate_one(step: Array, work: Array) -> Array:
        k = step if lower else size - 1 - step
        solved, is_later = row(work, k) * row(reciprocals, k), places > k if lower else places < k
        return jnp.where(is_later[:, None], work - row(matrix.T, k)[:, None] * solved, work)

    return count_up(size, eliminate_one, right) * reciprocals[:, None]


def _triangular_solve(
    matrix: Array,
    right: Array,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    """Solve `a @ x = b`, or `x @ a = b`. The numbers are real, so conjugation changes nothing."""
    # The second is `a.T @ x.T = b.T`. If `a` is to be transposed as well, the two cancel.
    if transpose_a == left_side:
        matrix, lower = matrix.mT, not lower
    solve = functools.partial(_substitute, lower=lower, unit_diagonal=unit_diagonal)
    found = jnp.vectorize(solve, signature="(n,n),(n,k)->(n,k)")(
        matrix, right if left_side else right.mT
    )
    return found if left_side else found.mT


def _lu(matrix: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting: both factors, the swaps, and the rows' order."""
    height, width = matrix.shape
    rows, columns = (np.arange(length, dtype=np.int32) for length in matrix.shape)

    def swapped(array: Array, first: Array, second: Array) -> Array:
        places = rows.reshape(-1, *[1] * (array.ndim - 1))
        others = jnp.where(places == second, row(array, first), array)
        return jnp.where(places == first, row(array, second), others)

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        work, swaps, order = state
        best = lax.argmax(jnp.where(rows >= k, abs(row(work.T, k)), -1), 0, np.int32)
        work, order = swapped(work, k, best), swapped(order, k, best)
        pivot_row = row(work, k)
        pivot = row(pivot_row, k)
        factors = (row(work.T, k) / jnp.where(pivot == 0, 1, pivot))[:, None]
        reduced = jnp.where(columns > k, work - factors * pivot_row, work)
        below = jnp.where(columns == k, factors, reduced)
        swaps = jnp.where(rows[: len(swaps)] == k, best, swaps)
        return jnp.where((rows > k)[:, None], below, work), swaps, order

    steps = min(height, width)
    return count_up(steps, eliminate, (matrix, jnp.zeros(steps, np.int32), jnp.asarray(rows)))


REWRITES: dict[str, Callable[..., Any]] = {
    "cholesky": jnp.vectorize(_cholesky, signature="(n,n)->(n,n)"),
    "triangular_solve": _triangular_solve,
    "lu": jnp.vectorize(_lu, signature="(m,n)->(m,n),(k),(m)"),
}
