"""The safety margins that SQP keeps from the constraints and the bounds."""

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._problem import one_sided
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.sqp.state import Sqp

# A margin is the largest of: this many roundings, this share of the constraint's terms, and this
# share of its tolerance. Tuned, so that the answers to CEC 2006 are feasible in NumPy too.
_ROUNDINGS = 4
_SHARE_OF_TERMS = 3e-13
_SHARE_OF_TOLERANCE = 1e-5


def rounding_errors(problem: FlatProblem, sqp: Sqp) -> jax.Array:
    """Return how much each function changes if every continuous variable is off by one rounding."""
    return Accuracy.epsilon * abs(sqp.jacobian) @ (abs(sqp.point) * ~problem.box.integer)


def constraint_margins(problem: FlatProblem, sqp: Sqp) -> jax.Array:
    """Return how far inside its limit each one-sided constraint is aimed.

    Without the margin a point is feasible under `jit` and not when the user checks it in NumPy.
    """
    limits = one_sided.limits(problem)
    if problem.box.integer.all():
        return jnp.zeros_like(limits)
    roundings = max(_ROUNDINGS, _SHARE_OF_TERMS / Accuracy.epsilon)
    uncertainty = roundings * rounding_errors(problem, sqp) + sqp.noise
    margins = jnp.maximum(abs(one_sided.of(problem, uncertainty)), _SHARE_OF_TOLERANCE * limits)
    margins = jnp.maximum(margins, sqp.least_margin / sqp.constraint_scale)
    # The two margins of an equality must leave room between them.
    return jnp.where(one_sided.is_inequality(problem), margins, jnp.minimum(margins, limits / 2))


def inner_bounds(box: Box, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the bounds, moved inwards by a few roundings of the variables at `point`.

    On a bound a square root has no gradient, and a logarithm may raise an exception.
    """
    margin = _ROUNDINGS * Accuracy.epsilon * box.unit(point)
    margin = jnp.minimum(margin, (box.upper - box.lower) / 2) * ~box.integer
    return box.lower + margin, box.upper - margin


def move_off_bounds(box: Box, point: jax.Array) -> jax.Array:
    """Return the nearest point within the inner bounds."""
    return jnp.clip(point, *inner_bounds(box, point))
