"""The constraints in one-sided form, `c(x) <= limit`.

An equality is met within its tolerance, so it becomes two inequalities: `h <= tol` and `-h <= tol`.
The order is: the inequalities, the equalities, and the negated equalities.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.layout import Array, choose_array_module
from jaxpso._problem.flat import FlatProblem


def count(problem: FlatProblem) -> int:
    """Return the number of one-sided constraints."""
    inequalities, equalities = problem.counts
    return inequalities + 2 * equalities


def is_inequality(problem: FlatProblem) -> np.ndarray:
    """Return which of them are the problem's own inequalities."""
    return np.arange(count(problem)) < problem.counts[0]


def stack(inequality: Array, equality: Array) -> jax.Array:
    """Put the constraints' rows in one-sided order."""
    return choose_array_module((inequality, equality)).concatenate(
        [inequality, equality, -equality]
    )


def of(problem: FlatProblem, rows: jax.Array) -> jax.Array:
    """Return the one-sided constraints' rows, from all the functions' values or the Jacobian."""
    return stack(*problem.constraints.split(rows)[1:])


def limits(problem: FlatProblem) -> jax.Array:
    """Return each one's upper limit, which is its tolerance."""
    inequality = jnp.broadcast_to(problem.tolerances.inequality, (problem.counts[0],))
    equality = jnp.broadcast_to(problem.tolerances.equality, (problem.counts[1],))
    return jnp.concatenate([inequality, equality, equality]).astype(float)


def residuals(problem: FlatProblem, values: jax.Array) -> jax.Array:
    """Return how far each is above its limit at one point; negative where it is met."""
    return of(problem, values) - limits(problem)


def lagrangian_weights(problem: FlatProblem, multipliers: jax.Array) -> jax.Array:
    """Return the factor on each function in the Lagrangian, the objective's being one."""
    return _by_function(problem, multipliers, negated_sign=-1)


def absolute_weights(problem: FlatProblem, weights: jax.Array) -> jax.Array:
    """Return the factor by which each function's error may enter a weighted sum, such as
    the merit.
    """
    return _by_function(problem, weights, negated_sign=1)


def _by_function(problem: FlatProblem, weights: jax.Array, negated_sign: int) -> jax.Array:
    plain, negated = jnp.split(weights, [sum(problem.counts)])
    constraints = plain + negated_sign * jnp.pad(negated, (problem.counts[0], 0))
    return jnp.concatenate([jnp.ones(1), constraints])
