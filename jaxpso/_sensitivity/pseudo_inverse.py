"""The pseudo-inverse of some constraints' normals, of which some may be redundant."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxpso._core.accuracy import Accuracy


def invert_normals(rows: jax.Array) -> jax.Array:
    """Return the pseudo-inverse of a tall or square matrix, whose rows have length one or zero.

    Only a CPU uses an SVD. Beyond 32 rows, CUDA would compute a batch's SVDs one at a time.
    """
    return jax.lax.platform_dependent(
        rows,
        cpu=lambda rows: jnp.linalg.pinv(rows, rtol=Accuracy.half_of_the_digits),
        default=invert_by_decomposition,
    )


def invert_by_decomposition(rows: jax.Array) -> jax.Array:
    """Return the pseudo-inverse from a complete orthogonal decomposition, `rows = U R V`."""
    right = _orthonormalise(rows, is_pivoted=True)
    coordinates = rows @ right.T
    left = _orthonormalise(coordinates.T, is_pivoted=False)
    # Beyond the rank both bases are zero, and a one on the diagonal keeps the solve finite.
    triangle = left @ coordinates + jnp.diag(~right.any(axis=1))
    return right.T @ solve_triangular(triangle, left)


def _orthonormalise(vectors: jax.Array, is_pivoted: bool) -> jax.Array:
    """Return a basis for some rows by Gram and Schmidt's method, in order or the longest first.

    It has as many rows as the rank can be, and those beyond the rank are zero.
    """
    least_length = Accuracy.half_of_the_digits if is_pivoted else 0

    def with_next(
        index: jax.Array, state: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        remainders, basis = state
        vector = remainders[jnp.argmax((remainders**2).sum(axis=1)) if is_pivoted else index]
        # A second projection removes what rounding has left of the earlier directions.
        vector -= (basis @ vector) @ basis
        length = jnp.linalg.norm(vector)
        direction = jnp.where(length > least_length, vector / length, 0)
        remainders -= jnp.outer(remainders @ direction, direction)
        return remainders, basis.at[index].set(direction)

    count = min(vectors.shape)
    basis = jnp.zeros((count, vectors.shape[1]), vectors.dtype)
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), with_next, (vectors, basis))[1]
