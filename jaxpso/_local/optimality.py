"""The optimality (KKT) conditions at a point: its multipliers, and how it moves with the problem.

The constraints are taken as one vector: the inequalities, the equalities, and for each variable
the bound that it is nearer to. An equality counts as active anywhere in its tolerance band.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.box import Box
from jaxpso._core.values import Evaluate, Tolerances, Values
from jaxpso._local.qp import solve_qp


class Conditions(NamedTuple):
    """What holds at a point.

    Attributes:
        multipliers: of the inequalities and equalities, as `Values` with an objective of 1.
        bounds: the bounds' multipliers: positive on an upper bound, negative on a lower one.
        stationary: the point is feasible, and the objective can fall no further nearby.
        converged: moreover it is an isolated minimum, and the point is on it.
        jacobian: of the functions.
        from_constraints, from_slope: the point's response to a shift of the constraints, and to a
            change in the Lagrangian's gradient.
        active: which constraints count.
    """

    multipliers: Values
    bounds: jax.Array
    stationary: jax.Array
    converged: jax.Array
    jacobian: Values
    from_constraints: jax.Array
    from_slope: jax.Array
    active: jax.Array


def _derivative(function: Callable[[jax.Array], Any], point: jax.Array, modes: Any) -> Any:
    """By the first mode that works: `while_loop` has no reverse mode, `custom_vjp` no forward."""
    try:
        jax.eval_shape(modes[0](function), point)
    except (TypeError, ValueError, NotImplementedError):
        return modes[1](function)(point)
    return modes[0](function)(point)


def _jacobian(function: Callable[[jax.Array], Any], point: jax.Array) -> Any:
    return _derivative(function, point, (jax.jacfwd, jax.jacrev))


def _weighted(multipliers: Values, values: Values) -> jax.Array:
    terms = jax.tree.map(lambda w, v: jnp.where(w != 0, w * v, 0).sum(), multipliers, values)
    return sum(terms, start=jnp.zeros(()))


def lagrangian_slope(evaluate: Evaluate, multipliers: Values, point: jax.Array) -> jax.Array:
    """The gradient of the objective plus the weighted constraints."""
    return _derivative(lambda x: _weighted(multipliers, evaluate(x)), point, (jax.grad, jax.jacfwd))


def analyse(
    evaluate: Evaluate, box: Box, tolerances: Tolerances, point: jax.Array, feasible: jax.Array
) -> Conditions:
    """The conditions at `point`."""
    eps = float(jnp.finfo(point.dtype).eps)
    touching, close = eps ** (1 / 3), eps ** (1 / 4)
    # Distances are relative to each variable's size, so that wide bounds loosen nothing.
    width = box.upper - box.lower
    unit = jnp.where(width > 0, jnp.minimum(width, jnp.maximum(jnp.abs(point), 1)), 1)
    at_lower = box.integer | (point - box.lower <= touching * unit)
    at_upper = box.integer | (box.upper - point <= touching * unit)

    values = evaluate(point)
    jacobian = jax.tree.map(lambda a: jnp.where(box.integer, 0, a), _jacobian(evaluate, point))
    count = len(values.inequality)
    gradient = jacobian.objective * unit
    normals = jnp.concatenate([jacobian.inequality, jacobian.equality]) * unit
    lengths = jnp.linalg.norm(normals, axis=1)
    slack = jnp.concatenate([tolerances.inequality - values.inequality, 0 * values.equality])
    near = (slack <= touching * lengths) | (slack <= 0)
    sound = feasible & jnp.isfinite(gradient.sum() + jnp.where(near, lengths, 0).sum())
    near &= sound & (lengths > 0)
    lengths = jnp.where(near, lengths, 1)
    normals = jnp.where(near[:, None], normals / lengths[:, None], 0)
    gradient = jnp.where(sound, gradient, 0)

    weights, active = _signed_multipliers(gradient, normals, near, count, at_lower, at_upper)
    rows = jnp.where(active[:, None], jnp.concatenate([normals, jnp.eye(box.size)]), 0)
    inverse = jnp.linalg.pinv(rows, rtol=eps**0.5)
    weights -= (gradient + weights @ rows) @ inverse
    general, bounds = jnp.split(jnp.where(active, weights, 0), [len(near)])
    multipliers = Values(jnp.ones(()), *jnp.split(general / lengths, [count]))

    hessian = _jacobian(lambda x: lagrangian_slope(evaluate, multipliers, x), point)
    pinned = active[len(near) :]
    inner = jnp.where(pinned | pinned[:, None], 0, hessian * unit * unit[:, None])
    sound &= jnp.isfinite(inner.sum())
    hessian = jnp.where(jnp.isfinite(hessian), hessian * unit * unit[:, None], 0)
    inner = jnp.where(sound, inner, 0)

    # Along the active constraints: the curvature, and the slope that is left. The directions
    # across them are given a curvature of their own, which nothing below depends on.
    across = inverse @ rows
    along = jnp.eye(box.size) - across
    steepness, stiffness = jnp.abs(gradient).max(), jnp.abs(inner).max()
    padding = jnp.where(stiffness > 0, stiffness, 1) * across
    curvature, directions = jnp.linalg.eigh(along @ inner @ along + padding)
    left = jnp.abs((along @ gradient) @ directions)
    noise = 16 * eps * box.size**0.5 * jnp.where(stiffness > 0, stiffness, 1)
    stationary = sound & (left <= close * jnp.maximum(curvature, steepness)).all()
    stationary &= curvature.min() >= -noise - close * steepness
    converged = stationary & (curvature > noise).all()
    converged &= (left <= close * curvature + 16 * eps * steepness).all()

    give = along @ (directions / jnp.where(curvature > noise, curvature, 1)) @ directions.T @ along
    shift = -inverse / jnp.concatenate([lengths, unit])
    return Conditions(
        multipliers=multipliers,
        bounds=bounds / unit,
        stationary=stationary,
        converged=converged,
        jacobian=jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), jacobian),
        from_constraints=unit[:, None] * (shift - give @ hessian @ shift),
        from_slope=-unit[:, None] * give * unit,
        active=active,
    )


def _signed_multipliers(
    gradient: jax.Array,
    normals: jax.Array,
    near: jax.Array,
    inequalities: int,
    at_lower: jax.Array,
    at_upper: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The multipliers of the right signs that best cancel the gradient, and which are active.

    They belong to the steepest feasible direction. An interior-point method shares the load among
    redundant constraints, where a plain solve would be singular.
    """
    size = jnp.linalg.norm(gradient)
    rows = jnp.concatenate([normals, -normals[inequalities:]])
    offsets = jnp.where(jnp.concatenate([near, near[inequalities:]]), 0.0, -1.0)
    limits = jnp.where(at_lower, 0.0, -2.0), jnp.where(at_upper, 0.0, 2.0)
    direction = gradient / jnp.where(size > 0, size, 1)
    solution = solve_qp(jnp.eye(len(gradient)), direction, rows, offsets, *limits)
    general, opposed = jnp.split(solution.multipliers, [len(near)])
    weights = jnp.concatenate(
        [general.at[inequalities:].add(-opposed), solution.at_upper - solution.at_lower]
    )
    always = jnp.concatenate([jnp.arange(len(near)) >= inequalities, at_lower & at_upper])
    pressing = (jnp.abs(weights) > 4 * jnp.finfo(size.dtype).eps ** 0.5) & (size > 0)
    active = jnp.concatenate([near, at_lower | at_upper]) & (always | pressing)
    return jnp.where(active, size * weights, 0), active
