"""Symmetric linear systems, given only by their products with vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy

Product = Callable[[jax.Array], jax.Array]

_MOST_ITERATIONS = 10_000
# Rounding lets the true residual exceed the recurrence's, so it may be this many times larger.
_DRIFT = 100


class _Minres(NamedTuple):
    """The state of MINRES. Each pair holds the latest, and then the one before.

    Attributes:
        solution: so far.
        residual: its signed norm.
        bases: Lanczos's vectors.
        coupling: the tridiagonal matrix's entry between those two.
        cosines, sines: of the Givens rotations that make that matrix triangular.
        directions: along which the solution has moved.
    """

    solution: jax.Array
    residual: jax.Array
    bases: tuple[jax.Array, jax.Array]
    coupling: jax.Array
    cosines: tuple[jax.Array, jax.Array]
    sines: tuple[jax.Array, jax.Array]
    directions: tuple[jax.Array, jax.Array]
    iterations: jax.Array


def minres(product: Product, right: jax.Array, rounding: Any = 0) -> tuple[jax.Array, jax.Array]:
    """Return a solution by Paige and Saunders's MINRES, and whether it is one.

    The matrix may be indefinite, and singular if the system is consistent. A residual as small as
    the right-hand side's own `rounding` is enough.
    """
    size = jnp.linalg.norm(right)
    allowed = jnp.maximum(Accuracy.krylov_residual * size, rounding)

    def iterate(last: _Minres) -> _Minres:
        basis, earlier = last.bases
        following = product(basis) - last.coupling * earlier
        diagonal = basis @ following
        following -= diagonal * basis
        coupling = jnp.linalg.norm(following)

        # The new column of the tridiagonal matrix, after the last two rotations.
        (cosine, earlier_cosine), (sine, earlier_sine) = last.cosines, last.sines
        far, near = earlier_sine * last.coupling, earlier_cosine * last.coupling
        near, pivot = cosine * near + sine * diagonal, cosine * diagonal - sine * near
        length = jnp.hypot(pivot, coupling)
        direction = (basis - near * last.directions[0] - far * last.directions[1]) / length
        return _Minres(
            solution=last.solution + pivot / length * last.residual * direction,
            residual=-coupling / length * last.residual,
            bases=(following / jnp.where(coupling > 0, coupling, 1), basis),
            coupling=coupling,
            cosines=(pivot / length, cosine),
            sines=(coupling / length, sine),
            directions=(direction, last.directions[0]),
            iterations=last.iterations + 1,
        )

    def goes_on(state: _Minres) -> jax.Array:
        return (abs(state.residual) > allowed) & (state.iterations < _MOST_ITERATIONS)

    zeros, zero, one = jnp.zeros_like(right), jnp.zeros_like(size), jnp.ones_like(size)
    basis = right / jnp.where(size > 0, size, 1)
    first = _Minres(
        zeros, size, (basis, zeros), zero, (one, one), (zero, zero), (zeros, zeros), jnp.int32(0)
    )
    solution = jax.lax.while_loop(goes_on, iterate, first).solution
    return solution, jnp.linalg.norm(product(solution) - right) <= _DRIFT * allowed


def is_semidefinite(product: Product, start: jax.Array) -> jax.Array:
    """Whether conjugate gradients from this vector show that no direction curves downwards.

    They do so by converging, or by reaching a flat direction, since they find the directions of
    lowest curvature first. If they run out of iterations, they have shown nothing.
    """
    flat = Accuracy.half_of_the_digits

    def iterate(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        residual, direction, _, count = state
        image = product(direction)
        following = residual - residual @ residual / (direction @ image) * image
        conjugate = following + following @ following / (residual @ residual) * direction
        return following, conjugate, direction @ image / (direction @ direction), count + 1

    def goes_on(state: tuple[jax.Array, ...]) -> jax.Array:
        residual, _, curvature, count = state
        is_unsolved = jnp.linalg.norm(residual) > Accuracy.krylov_residual * jnp.linalg.norm(start)
        return is_unsolved & (curvature > flat) & (count < _MOST_ITERATIONS)

    first: tuple[jax.Array, ...] = start, start, jnp.ones((), start.dtype), jnp.int32(0)
    _, _, curvature, count = jax.lax.while_loop(goes_on, iterate, first)
    return ~(curvature < -flat) & (count < _MOST_ITERATIONS)
