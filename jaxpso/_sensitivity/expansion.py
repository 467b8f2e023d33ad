"""The functions to second order at a point."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.layout import precision
from jaxpso._problem.derivatives import (
    differentiate_lagrangian,
    has_reverse_mode,
    has_second_derivatives,
    place_differences,
    weigh_values,
)
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Evaluate, Values


class Expansion(NamedTuple):
    """The functions' values and Jacobian, and the Hessian of the Lagrangian."""

    values: Values
    jacobian: Values
    hessian: jax.Array


Expand = Callable[[jax.Array, Values, Any], Expansion]
"""`expand(point, multipliers, share)`. Any finite differences take that share of the usual step."""


def choose_expansion(evaluate: Evaluate, problem: FlatProblem) -> Expand:
    """Return a way to expand the functions: exactly, or by differences of their gradients."""
    if has_second_derivatives(evaluate, jax.ShapeDtypeStruct((problem.box.size,), precision())):
        return functools.partial(_expand_exactly, evaluate)
    return functools.partial(_expand_by_differences, evaluate, problem)


def _expand_exactly(evaluate: Evaluate, point: jax.Array, weights: Values, share: Any) -> Expansion:
    slope = functools.partial(differentiate_lagrangian, evaluate, weights)
    return Expansion(evaluate(point), jax.jacfwd(evaluate)(point), jax.jacfwd(slope)(point))


def _expand_by_differences(
    evaluate: Evaluate, problem: FlatProblem, point: jax.Array, weights: Values, share: Any
) -> Expansion:
    """Take every gradient in one loop, so that a simulation is compiled only once.

    First come the gradients of each function at the point, and then the Lagrangian's around it.
    """
    count, split = problem.constraints.width, problem.constraints.split
    around, divide = place_differences(problem.box, point, share)
    points = jnp.vstack([jnp.tile(point, (count, 1)), around])
    rows = jnp.vstack([jnp.eye(count), jnp.tile(jnp.hstack(weights), (len(around), 1))])
    differentiate = jax.grad if has_reverse_mode(evaluate, len(point)) else jax.jacfwd

    def weigh(point: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = evaluate(point)
        return weigh_values(split(row), values), jnp.hstack(values)

    slopes, values = jax.lax.map(
        lambda each: differentiate(weigh, has_aux=True)(*each), (points, rows)
    )
    return Expansion(split(values[0]), split(slopes[:count]), divide(slopes[count:]))
