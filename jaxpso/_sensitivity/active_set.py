"""The active constraints at a point, and their multipliers.

The constraints are one vector: the inequalities, the equalities, and for each variable the bound
that it is nearer to. Variables are measured in a `unit` each, and normals have length one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._problem.box import Box
from jaxpso._problem.tolerances import Tolerances
from jaxpso._problem.values import Values
from jaxpso._sensitivity.pseudo_inverse import invert_normals
from jaxpso._solvers.sqp import qp

# All tuned. One round of the search for the active set misses multipliers far below the largest, so
# there are several.
_ROUNDS = 3
# A slope, or a multiplier, counts as zero below this multiple of its numerical error.
_ROUNDINGS_OF_A_SLOPE, _ROUNDINGS_OF_A_MULTIPLIER = 16, 4
# In each round's quadratic program, the near constraints lie within `_NEAR` of the point. All the
# others are put at `_OUT_OF_REACH`, beyond the limit on the step.
_NEAR, _STEP_LIMIT, _OUT_OF_REACH = 1 / 16, 2, 4.0


class Faces(NamedTuple):
    """The constraints, linearised at a point.

    Attributes:
        normals: pointing out of the feasible side.
        lengths: each gradient is its normal times this length; negative for a lower bound.
        slack: the distance to each constraint; negative if it is violated.
        near: which are close enough to be active.
        two_sided: equalities, and variables that are integer or fixed: these are always active.
        is_finite: whether every near constraint has a finite gradient.
    """

    normals: jax.Array
    lengths: jax.Array
    slack: jax.Array
    near: jax.Array
    two_sided: jax.Array
    is_finite: jax.Array


class ActiveSet(NamedTuple):
    """A set of active constraints, and their least-squares multipliers.

    Attributes:
        active: which constraints are in the set.
        multipliers: the factors on the normals that best cancel the objective's gradient.
        inverse: the pseudo-inverse of the active normals, which copes with redundant ones.
        projection: onto their null space: the directions that they leave free.
    """

    active: jax.Array
    multipliers: jax.Array
    inverse: jax.Array
    projection: jax.Array


def find_faces(
    point: jax.Array,
    values: Values,
    jacobian: Values,
    box: Box,
    tolerances: Tolerances,
    unit: jax.Array,
) -> Faces:
    """Return the linearised constraints at a point.

    An equality is met anywhere in its tolerance band.
    """
    below, above = point - box.lower, box.upper - point
    outward = jnp.where(above < below, 1, -1)
    gradients = jnp.concatenate([jacobian.inequality, jacobian.equality, jnp.diag(outward)]) * unit
    room = [
        tolerances.inequality - values.inequality,
        0 * values.equality,
        jnp.minimum(below, above),
    ]
    two_sided = jnp.concatenate(
        [
            jnp.arange(len(gradients) - box.size) >= len(values.inequality),
            box.integer | (box.lower == box.upper),
        ]
    )
    gaps = jnp.where(two_sided, 0, jnp.concatenate(room))
    lengths = jnp.linalg.norm(gradients, axis=1)
    usable = jnp.isfinite(lengths) & (lengths > 0)
    is_finite = (jnp.isfinite(lengths) | (gaps > 0)).all()
    lengths = jnp.where(usable, lengths, 1)
    slack = jnp.where(usable, gaps / lengths, jnp.inf)
    return Faces(
        normals=jnp.where(usable[:, None], gradients / lengths[:, None], 0),
        lengths=lengths.at[-box.size :].multiply(outward),
        slack=slack,
        near=slack <= Accuracy.near_a_constraint,
        two_sided=two_sided & usable,
        is_finite=is_finite,
    )


def _fit_multipliers(
    gradient: jax.Array, faces: Faces, active: jax.Array, guess: jax.Array
) -> ActiveSet:
    """Give the set of these constraints, with the least-squares multipliers nearest to a guess."""
    rows, guess = jnp.where(active[:, None], faces.normals, 0), jnp.where(active, guess, 0)
    inverse = invert_normals(rows)
    multipliers = jnp.where(active, guess - (gradient + guess @ rows) @ inverse, 0)
    # Exact zeros for a variable on its bound, where rounding would let a steep slope leak through.
    free = ~active[-len(gradient) :]
    projection = (jnp.eye(len(gradient)) - inverse @ rows) * free * free[:, None]
    # The trace counts the free directions. At a vertex there is only rounding.
    return ActiveSet(active, multipliers, inverse, projection * (jnp.trace(projection) > 0.5))


def find_active_set(gradient: jax.Array, faces: Faces) -> ActiveSet:
    """Return the constraints that block the steepest descent from the point.

    An interior-point method finds them. Its multipliers are never negative, and are spread over
    redundant constraints.
    """
    variables = len(gradient)
    # The near constraints' distances are rescaled, so that a unit step reaches them all, in order.
    offsets = jnp.where(
        faces.near, -_NEAR * faces.slack / Accuracy.near_a_constraint, -_OUT_OF_REACH
    )
    limit = jnp.full_like(gradient, _STEP_LIMIT)

    def extend(_: int, active_set: ActiveSet) -> ActiveSet:
        slope, free = active_set.projection @ gradient, ~active_set.active
        size = jnp.linalg.norm(slope)
        steepest = jnp.abs(gradient * free[-variables:]).max()
        has_slope = size > _ROUNDINGS_OF_A_SLOPE * Accuracy.epsilon * steepest
        rows = faces.normals @ active_set.projection * free[:, None]
        direction = jnp.where(has_slope, slope / size, 0)
        reached = jnp.where(free, offsets, -_OUT_OF_REACH)
        found = qp.solve(
            qp.QuadraticProgram(jnp.eye(variables), direction, rows, reached, -limit, limit)
        )
        least_multiplier = _ROUNDINGS_OF_A_MULTIPLIER * Accuracy.half_of_the_digits
        blocks = has_slope & free & faces.near & (found.multipliers > least_multiplier)
        multipliers = jnp.where(blocks, size * found.multipliers, active_set.multipliers)
        return _fit_multipliers(gradient, faces, active_set.active | blocks, multipliers)

    # Each round adds the constraints that block the projected gradient left by the round before.
    start = _fit_multipliers(gradient, faces, faces.two_sided, jnp.zeros_like(offsets))
    return jax.lax.fori_loop(0, _ROUNDS, extend, start)


def measure_gaps(faces: Faces, active_set: ActiveSet) -> jax.Array:
    """Return the distance to each active inequality and bound."""
    return jnp.where(active_set.active & ~faces.two_sided, faces.slack, 0)


def drop_redundant(faces: Faces, active_set: ActiveSet) -> ActiveSet:
    """Give the active set, less inequalities and bounds until none is a combination of the others.

    Where redundant constraints do not move together, a least-squares compromise among them is the
    derivative of no nearby problem. An independent set with non-negative multipliers gives that of
    one. As in the proof of Carathéodory's theorem, the multipliers move along a linear dependence
    until one of them is zero, and that constraint goes. They move towards the constraints that are
    nearer, as in the simplex method, so that of two parallel ones the farther goes.
    """
    least_share = Accuracy.quarter_of_the_digits

    def redundancies(of: ActiveSet) -> jax.Array:
        """Return one minus each normal's leverage, which is zero for an independent one."""
        leverages = (faces.normals * of.inverse.T).sum(axis=1)
        return jnp.where(of.active & ~faces.two_sided, 1 - leverages, 0)

    def has_redundancy(of: ActiveSet) -> jax.Array:
        return redundancies(of).max() > least_share

    def with_one_fewer(of: ActiveSet) -> ActiveSet:
        def dependence_of(index: jax.Array) -> jax.Array:
            """Weights for which the active normals sum to zero."""
            return (-faces.normals[index] @ of.inverse).at[index].add(1)

        def can_leave(weights: jax.Array) -> jax.Array:
            return (weights > Accuracy.half_of_the_digits) & (redundancies(of) > least_share**2)

        weights = dependence_of(redundancies(of).argmax())
        is_backwards = (weights @ measure_gaps(faces, of) < 0) & can_leave(-weights).any()
        weights = jnp.where(is_backwards, -weights, weights)
        distances = jnp.where(can_leave(weights), of.multipliers / weights, jnp.inf)
        leaving = distances.argmin()
        active = of.active.at[leaving].set(False)
        # Greville's update of the pseudo-inverse, for a row that is removed.
        own = dependence_of(leaving)
        inverse = of.inverse - jnp.outer(of.inverse[:, leaving], own / own[leaving])
        multipliers = of.multipliers - distances[leaving] * weights
        return ActiveSet(active, multipliers * active, inverse * active, of.projection)

    return jax.lax.while_loop(has_redundancy, with_one_fewer, active_set)


def release_inactive(
    gradient: jax.Array, faces: Faces, active_set: ActiveSet, hessian: jax.Array
) -> ActiveSet:
    """Give the active set without the constraints whose removal would not move the point onto them.

    At a free minimum close to a constraint the gradient is mere noise, and may point at it. So a
    constraint stays only if its multiplier, divided by the curvature along its normal, exceeds its
    slack.
    """
    curvature = jnp.maximum(((faces.normals @ hessian) * faces.normals).sum(axis=1), 0)
    holds = faces.two_sided | (active_set.multipliers > curvature * jnp.minimum(faces.slack, 1))
    return _fit_multipliers(gradient, faces, active_set.active & holds, active_set.multipliers)
