"""The optimality (KKT) conditions at a point: its multipliers, and how it would move."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._base.kernels import in_full_precision
from jaxpso._local.active_set import faces_at, find_balance, release_idle
from jaxpso._local.derivatives import (
    by_any_mode,
    differenced,
    has_second_derivatives,
    lagrangian_slope,
)
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Evaluate, Values


class Conditions(NamedTuple):
    """The optimality conditions at a point.

    Attributes:
        point: where they hold.
        multipliers: of the inequalities and equalities, as `Values` with an objective of 1.
        bounds: the bounds' multipliers: positive on an upper bound, negative on a lower one.
        stationary: the point is feasible, and the objective can fall no further nearby.
        converged: moreover it is an isolated minimum, and the point is on it.
        jacobian: of the functions.
        from_constraints, from_slope: the point's response to a shift of the constraints, and to a
            change in the Lagrangian's gradient.
        active: which constraints count, in the order of `active_set`.
    """

    point: jax.Array
    multipliers: Values
    bounds: jax.Array
    stationary: jax.Array
    converged: jax.Array
    jacobian: Values
    from_constraints: jax.Array
    from_slope: jax.Array
    active: jax.Array


_NEWTON_STEPS = 4


@in_full_precision
def analyse(
    evaluate: Evaluate, problem: FlatProblem, point: jax.Array, feasible: jax.Array
) -> Conditions:
    """The conditions at the optimum that `point` is close to, if it is close to one.

    A search sees only values, and so half of the point's digits. Newton's method finds the others.
    """
    box, exact = problem.box, has_second_derivatives(evaluate, point)
    eps, unit = float(jnp.finfo(point.dtype).eps), box.sizes(point)

    def polish(here: jax.Array, turn: jax.Array) -> tuple[jax.Array, Conditions]:
        found, step = _conditions(evaluate, problem, here, feasible, None if exact else 0.7**turn)
        step = jnp.where(jnp.isfinite(step) & ~box.integer, jnp.clip(step, -unit / 4, unit / 4), 0)
        return jnp.clip(here + step, box.lower, box.upper), found

    turns = jax.lax.scan(polish, point, jnp.arange(_NEWTON_STEPS + 1.0))[1]
    earlier, found = (jax.tree.map(lambda a, i=i: a[i], turns) for i in (-2, -1))
    near = (abs(found.point - point) <= eps**0.15 * unit).all()
    # A response that still changes from one step to the next is rounding, or a flat minimum's.
    size = jnp.sqrt(abs(jnp.diagonal(found.from_slope)))
    size += eps**0.25 * unit * (size / unit).max()
    change = abs(found.from_slope - earlier.from_slope)
    steady = (change <= 0.01 * jnp.outer(size, size)).all()
    stationary = found.stationary & near
    return found._replace(stationary=stationary, converged=found.converged & stationary & steady)


def _conditions(
    evaluate: Evaluate, problem: FlatProblem, point: jax.Array, feasible: jax.Array, share: Any
) -> tuple[Conditions, jax.Array]:
    """The conditions at a point, and Newton's step from it.

    With a `share` of the usual step, the Hessian is taken by differences of the gradient.
    """
    box, tolerances, eps = problem.box, problem.tolerances, float(jnp.finfo(point.dtype).eps)
    unit, values = box.sizes(point), evaluate(point)
    jacobian = jax.tree.map(lambda a: jnp.where(box.integer, 0, a), by_any_mode(evaluate, point))
    faces = faces_at(point, values, jacobian, box, tolerances, unit)
    sound = feasible & faces.sound & jnp.isfinite(jacobian.objective.sum())
    gradient = jnp.where(sound, jacobian.objective * unit, 0)

    def in_users_units(weights: jax.Array) -> tuple[Values, jax.Array]:
        count = len(values.inequality)
        *general, bounds = jnp.split(weights / faces.lengths, [count, count + len(values.equality)])
        return Values(jnp.ones(()), *general), bounds

    balance = find_balance(gradient, faces)
    multipliers = in_users_units(balance.weights)[0]
    slope = functools.partial(lagrangian_slope, evaluate, multipliers)
    hessian = by_any_mode(slope, point) if share is None else differenced(slope, box, point, share)
    finite = jnp.isfinite(hessian)
    hessian = jnp.where(finite, hessian * unit * unit[:, None], 0)
    balance = release_idle(gradient, faces, balance, hessian)
    pinned = balance.active[-box.size :]
    sound &= (finite | pinned | pinned[:, None]).all()
    inner = jnp.where(pinned | pinned[:, None], 0, hessian)

    # Along the active constraints: the curvature, and the slope that is left.
    along, stiffness = balance.along, jnp.where(inner.any(), jnp.abs(inner).max(), 1)
    curvature, directions, curved = _curvatures((inner + inner.T) / 2, along, gradient * ~pinned)
    give = along @ (directions * jnp.where(curved, 1 / curvature, 0)) @ directions.T @ along
    left = jnp.abs(gradient @ along @ directions)
    # What had to cancel to leave so little: a slope elsewhere, however steep, excuses nothing.
    cancelled = jnp.abs(gradient) @ jnp.abs(along) @ jnp.abs(directions)
    rounding = 16 * eps * jnp.abs(gradient * ~pinned).max()
    close = eps**0.25
    stationary = sound & (left <= close * jnp.maximum(curvature, cancelled) + rounding).all()
    stationary &= (curvature >= -close * (cancelled + eps**0.5 * stiffness)).all()
    # Newton's step must not run into a constraint that was taken for idle.
    overrun = -faces.normals @ give @ gradient - faces.slack
    stationary &= (balance.active | (overrun <= 4 * eps**0.5)).all()
    converged = stationary & (curved & (left <= close * curvature + rounding)).all()

    multipliers, bounds = in_users_units(balance.weights)
    shift = -balance.inverse / faces.lengths
    found = Conditions(
        point=point,
        multipliers=multipliers,
        bounds=bounds,
        stationary=stationary,
        converged=converged,
        jacobian=jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), jacobian),
        from_constraints=unit[:, None] * (shift - give @ hessian @ shift),
        from_slope=-unit[:, None] * give * unit,
        active=balance.active,
    )
    slack = jnp.where(balance.active & ~faces.two_sided, faces.slack, 0)
    return found, found.from_slope @ (gradient / unit) - found.from_constraints @ (
        slack * faces.lengths
    )


def _curvatures(hessian: jax.Array, along: jax.Array, gradient: jax.Array) -> tuple[jax.Array, ...]:
    """Conjugate directions of length one, the curvature along each, and which are above rounding.

    The directions across the constraints get a curvature of their own, on which nothing depends.
    """
    eps, size = jnp.finfo(hessian.dtype).eps, len(hessian)
    reduced, across = along @ hessian @ along, jnp.eye(size) - along
    seen = abs(jnp.diagonal(reduced)) / jnp.maximum(jnp.diagonal(along), eps**0.5)
    own = jnp.maximum(abs(jnp.diagonal(hessian)), seen)
    stiffest = jnp.where(own.any(), own.max(), 1)
    matrix = reduced + (across * jnp.where(own > eps**2 * stiffest, own, stiffest)) @ across
    # With a diagonal of ones, so that variables of very different sizes keep their digits.
    factor = 1 / jnp.sqrt(jnp.maximum(abs(jnp.diagonal(matrix)), eps**2 * stiffest))
    values, vectors = jnp.linalg.eigh(matrix * factor * factor[:, None])
    lengths = jnp.linalg.norm(factor[:, None] * vectors, axis=0)
    curvature, directions = values / lengths**2, factor[:, None] * vectors / lengths
    free = abs(along @ directions) + 4 * eps * (jnp.diagonal(along) > 0)[:, None]
    terms = ((abs(hessian) @ free) * free).sum(axis=0) + abs(gradient) @ free**2
    return curvature, directions, (values > 16 * eps * size**0.5) & (curvature > 50 * eps * terms)
