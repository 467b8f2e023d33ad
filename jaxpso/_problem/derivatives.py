"""Exact derivatives, in whichever mode the functions allow."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import map_in_pieces
from jaxpso._core.layout import precision
from jaxpso._jax.jaxprs import has_custom_vjp
from jaxpso._problem.box import Box
from jaxpso._problem.values import Evaluate, Values

_NO_DERIVATIVE = TypeError, ValueError, NotImplementedError
# A central step is proportional to the variable's size, taken as at least this share of its scale.
# Tuned.
_LEAST_SHARE_OF_SCALE = 1 / 300

Linearise = Callable[[jax.Array], tuple[Values, Callable[[], Values]]]
"""Gives the values at a point, and a function that then gives the Jacobian there."""


def choose_linearisation(
    evaluate: Evaluate, size: int, at_once: int | None = None
) -> Linearise | None:
    """Return a way to get exact Jacobians, with the variables along a last axis; `None`
    if there is none.

    It is forward mode if the functions allow that. Otherwise, as with a `custom_vjp`, it is
    reverse.

    Args:
        evaluate: the functions, which are known to trace.
        size: the number of variables.
        at_once: how many directions forward mode takes together, to save memory; by default, all.
    """

    def forward(point: jax.Array) -> tuple[Values, Callable[[], Values]]:
        values, tangent = jax.linearize(evaluate, point)
        return values, lambda: map_in_pieces(tangent, jnp.eye(size), at_once)

    def reverse(point: jax.Array) -> tuple[Values, Callable[[], Values]]:
        return evaluate(point), lambda: jax.jacrev(evaluate)(point)

    example = jax.ShapeDtypeStruct((size,), precision())
    for mode in forward, reverse:
        try:
            jax.eval_shape(lambda point, mode=mode: mode(point)[1](), example)
        except Exception:
            # JAX has many ways to say that it has no derivative. Finite differences then serve.
            continue
        return mode
    return None


def has_reverse_mode(evaluate: Evaluate, size: int) -> bool:
    """Whether JAX can give the gradient of a weighted sum of the functions."""

    def gradient(point: jax.Array) -> Any:
        values, pull_back = jax.vjp(evaluate, point)
        return pull_back(values)

    try:
        jax.eval_shape(gradient, jax.ShapeDtypeStruct((size,), precision()))
    except Exception:
        return False
    return True


def differentiate_by_any_mode(function: Callable[[Any], Any], point: Any, modes: Any = None) -> Any:
    """Return the Jacobian, by the first of two modes that works: forward and reverse, unless given.

    `while_loop` has no reverse mode, and `custom_vjp` no forward one.
    """
    first, second = modes or (jax.jacfwd, jax.jacrev)
    try:
        jax.eval_shape(first(function), point)
    except _NO_DERIVATIVE:
        return second(function)(point)
    return first(function)(point)


def weigh_values(multipliers: Values, values: Values) -> jax.Array:
    """Return the Lagrangian: the sum of the values, each times its multiplier."""
    terms = jax.tree.map(lambda w, v: jnp.where(w != 0, w * v, 0).sum(), multipliers, values)
    return sum(terms, start=jnp.zeros(()))


def differentiate_lagrangian(
    evaluate: Evaluate, multipliers: Values, point: jax.Array
) -> jax.Array:
    """Return the gradient of the Lagrangian."""
    return differentiate_by_any_mode(
        lambda x: weigh_values(multipliers, evaluate(x)), point, (jax.grad, jax.jacfwd)
    )


def has_second_derivatives(evaluate: Evaluate, point: Any) -> bool:
    """Whether JAX has them. Those through a `custom_vjp` are not promised to be right."""
    if has_custom_vjp(evaluate, point):
        return False
    try:
        jax.eval_shape(jax.jacfwd(jax.jacfwd(evaluate)), point)
    except _NO_DERIVATIVE:
        return False
    return True


def place_differences(
    box: Box, point: jax.Array, share: Any = 1
) -> tuple[jax.Array, Callable[[jax.Array], jax.Array]]:
    """Return the rows for central differences inside the box, with this share of the usual step.

    The function that comes with them makes the Jacobian, from a value for each of those rows.
    """
    size = jnp.clip(abs(point), _LEAST_SHARE_OF_SCALE * box.unit(point), box.unit(point))
    step = jnp.diag(share * Accuracy.central_step * size * ~box.integer)
    ends = jnp.clip(point + jnp.concatenate([step, -step]), box.lower, box.upper)
    width = jnp.diagonal(ends[: box.size] - ends[box.size :])

    def divide(values: jax.Array) -> jax.Array:
        above, below = jnp.split(values, 2)
        return (above - below).T / jnp.where(width > 0, width, 1)

    return ends, divide


@contextlib.contextmanager
def explain_callbacks() -> Iterator[None]:
    """Turn JAX's refusal to differentiate a callback into an error that shows the remedy."""
    try:
        yield
    except _NO_DERIVATIVE as error:
        if "callback" not in str(error).lower():
            raise
        raise ValueError(
            "the problem's functions have no derivative, since they go through a callback such as"
            " jax.pure_callback, so jaxpso cannot differentiate their solution or find its"
            " multipliers. Give the callback a derivative with jax.custom_jvp or jax.custom_vjp"
        ) from error
