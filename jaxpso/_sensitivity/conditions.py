"""The optimality (KKT) conditions at a point: its multipliers, and Newton's step from it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._problem.derivatives import (
    differentiate_by_any_mode,
    differentiate_lagrangian,
    take_differences,
)
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Evaluate, Values
from jaxpso._sensitivity.active_set import (
    ActiveSet,
    Faces,
    drop_redundant,
    find_active_set,
    find_faces,
    release_inactive,
)


class Conditions(NamedTuple):
    """The optimality conditions at a point.

    Attributes:
        point: where they hold.
        multipliers: of the inequalities and equalities, as `Values` with an objective of 1.
        bounds: the bounds' multipliers: positive on an upper bound, negative on a lower one.
        stationary: the point is feasible, and the objective can fall no further nearby.
        converged: moreover it is an isolated minimum, and the point is within a Newton step of it.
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

    def move(self, shift: jax.Array, tilt: jax.Array) -> jax.Array:
        """Return how the solution moves, to first order, when the problem changes.

        Args:
            shift: the change in the constraints' values, and then in the bounds'.
            tilt: the change in the Lagrangian's gradient.
        """
        return self.from_constraints @ shift + self.from_slope @ tilt

    def change_in_values(self, move: jax.Array) -> Values:
        """Return the functions' response to a move of the point."""
        return jax.tree.map(lambda slopes: slopes @ move, self.jacobian)


class NewtonStep(NamedTuple):
    """Newton's step on the optimality conditions, and what is needed to judge it.

    Attributes:
        conditions: those at the point from which it starts.
        step: the step.
        step_rounding: how far rounding alone may move each variable.
        values: the functions' values before the step.
        hessian_magnitudes: the magnitudes of the entries of the Lagrangian's Hessian.
        is_dropped: the near constraints that a step has failed to reach, and that so are inactive.
    """

    conditions: Conditions
    step: jax.Array
    step_rounding: jax.Array
    values: Values
    hessian_magnitudes: jax.Array
    is_dropped: jax.Array


# The units in the last place that a computed value may be off by.
ROUNDINGS = 16
# A stationary point's objective may differ from the minimum's by this share of it. Tuned.
SHARE_OF_VALUE = 0.01
# Units in the last place again, for a slope that is left along a direction with no curvature.
_ROUNDINGS_OF_A_SLOPE = 256
# The same, for a curvature relative to its own terms, and for an entry of a projection.
_ROUNDINGS_OF_A_CURVATURE, _ROUNDINGS_OF_A_PROJECTION = 50, 4


def take_newton_step(
    evaluate: Evaluate, problem: FlatProblem, point: jax.Array, is_dropped: jax.Array, share: Any
) -> NewtonStep:
    """Return the conditions at a feasible point, and Newton's step from it.

    Inside, each variable is measured in its own size. Equalities stay where they are within their
    tolerances, and the step ends on the active inequalities and bounds.

    Args:
        evaluate, problem, point: the functions, the problem, and where.
        is_dropped: the constraints that earlier steps did not reach. They count only if violated.
        share: if given, the Hessian is taken by differences, with this share of the usual step.
    """
    box, roundings = problem.box, ROUNDINGS * Accuracy.epsilon
    unit, values = box.sizes(point), evaluate(point)
    jacobian = jax.tree.map(
        lambda a: jnp.where(box.integer, 0, a), differentiate_by_any_mode(evaluate, point)
    )

    # The active constraints, and their multipliers.
    faces = find_faces(point, values, jacobian, box, problem.tolerances, unit)
    distance_rounding = roundings * abs(faces.normals) @ (abs(point) / unit)
    is_dropped &= faces.slack >= -distance_rounding
    faces = faces._replace(near=faces.near & ~is_dropped)
    has_derivatives = faces.is_finite & jnp.isfinite(jacobian.objective.sum())
    gradient = jnp.where(has_derivatives, jacobian.objective * unit, 0)
    blocking = find_active_set(gradient, faces)
    can_all_hold = ~_find_unreached(faces, blocking, distance_rounding).any()
    active_set = drop_redundant(faces, blocking, can_all_hold)
    is_redundant = blocking.active & ~active_set.active

    # The Lagrangian's Hessian. It needs no update after the release, which only removes
    # constraints with negligible multipliers.
    slope = functools.partial(
        differentiate_lagrangian, evaluate, _solve_multipliers(values, faces, active_set)[0]
    )
    hessian = (
        differentiate_by_any_mode(slope, point)
        if share is None
        else take_differences(slope, box, point, share)
    )
    is_finite = jnp.isfinite(hessian)
    hessian = jnp.where(is_finite, hessian * unit * unit[:, None], 0)
    active_set = release_inactive(gradient, faces, active_set, hessian)
    is_on_bound = active_set.active[-box.size :]
    has_derivatives &= (is_finite | is_on_bound | is_on_bound[:, None]).all()
    reduced = _restrict_to_constraints(gradient, hessian, active_set, abs(point) / unit)

    # The step: onto the active constraints, and to the minimum along them.
    onto_constraints = -active_set.inverse / faces.lengths
    from_constraints = unit[:, None] * (
        onto_constraints - reduced.inverse @ hessian @ onto_constraints
    )
    from_slope = -unit[:, None] * reduced.inverse * unit
    gaps = _measure_gaps(faces, active_set)
    step = from_slope @ (gradient / unit) - from_constraints @ (gaps * faces.lengths)
    lagrangian_terms = reduced.gradient_terms + abs(active_set.multipliers) @ abs(faces.normals)
    step_rounding = roundings * (abs(point) + abs(from_slope) @ (lagrangian_terms / unit))
    step_rounding += abs(from_constraints) @ (distance_rounding * abs(faces.lengths))

    is_unreached = _find_unreached(faces, active_set, distance_rounding)
    # An inactive constraint may not be violated already, by more than a step's length. One that
    # this step crosses becomes active at the next.
    overrun = faces.normals @ (step / unit) - faces.slack
    overrun_allowed = abs(faces.normals) @ ((step_rounding + 2 * abs(step)) / unit)
    is_inactive = ~(active_set.active | is_redundant)
    is_violated = is_inactive & (overrun > overrun_allowed + distance_rounding)
    stationary = has_derivatives & reduced.is_stationary & ~(is_unreached | is_violated).any()

    multipliers, bounds = _solve_multipliers(values, faces, active_set)
    conditions = Conditions(
        point=point,
        multipliers=multipliers,
        bounds=bounds,
        stationary=stationary,
        converged=stationary & reduced.is_isolated,
        jacobian=jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), jacobian),
        from_constraints=from_constraints,
        from_slope=from_slope,
        active=active_set.active,
    )
    magnitudes = abs(hessian) / unit / unit[:, None]
    return NewtonStep(
        conditions, step, step_rounding, values, magnitudes, is_dropped | is_unreached
    )


def _measure_gaps(faces: Faces, active_set: ActiveSet) -> jax.Array:
    """Return the distance to each active inequality and bound."""
    return jnp.where(active_set.active & ~faces.two_sided, faces.slack, 0)


def _find_unreached(faces: Faces, active_set: ActiveSet, rounding: jax.Array) -> jax.Array:
    """Return the active inequalities and bounds that a step onto all of them falls short of.

    Of two nearly parallel constraints that both seem active, it can reach only one.
    """
    gaps = _measure_gaps(faces, active_set)
    gaps_left = gaps - faces.normals @ (active_set.inverse @ gaps)
    allowed = rounding + Accuracy.half_of_the_digits * abs(gaps).max()
    return active_set.active & ~faces.two_sided & (gaps_left > allowed)


def _solve_multipliers(
    values: Values, faces: Faces, active_set: ActiveSet
) -> tuple[Values, jax.Array]:
    """Return the multipliers in the user's units: the constraints', and the bounds'."""
    ends = len(values.inequality), len(values.inequality) + len(values.equality)
    inequality, equality, bounds = jnp.split(active_set.multipliers / faces.lengths, ends)
    return Values(jnp.ones(()), inequality, equality), bounds


class _Reduced(NamedTuple):
    """The Lagrangian in the directions that the active constraints leave free.

    Attributes:
        inverse: of its Hessian, in those of the directions that have a curvature.
        is_stationary: whether the point is near a minimum, or the slope is zero, along every
            direction, and none is concave.
        is_isolated: whether it is near a minimum with positive curvature along every direction.
        gradient_terms: the size of the terms that add up to each entry of the gradient.
    """

    inverse: jax.Array
    is_stationary: jax.Array
    is_isolated: jax.Array
    gradient_terms: jax.Array


def _restrict_to_constraints(
    gradient: jax.Array, hessian: jax.Array, active_set: ActiveSet, sizes: jax.Array
) -> _Reduced:
    """Return the curvature along the active constraints, and the slope that is left there.

    `sizes` are the magnitudes of the variables.
    """
    along, is_free = active_set.projection, ~active_set.active[-len(gradient) :]
    hessian = jnp.where(is_free & is_free[:, None], hessian, 0)
    curvatures, directions, is_curved = _measure_curvatures(
        (hessian + hessian.T) / 2, along, gradient * is_free
    )
    inverse_curvatures = jnp.where(is_curved, 1 / curvatures, 0)
    inverse = along @ (directions * inverse_curvatures) @ directions.T @ along
    slopes = abs(gradient @ along @ directions)

    # Each direction's slope is compared with the terms that cancelled to give it, and not with the
    # whole gradient: a steep slope in another direction must not loosen the test.
    gradient_terms = abs(gradient) + abs(hessian) @ sizes
    projected_terms = abs(gradient) @ abs(along) @ abs(directions)
    all_terms = abs(gradient * is_free).max() + gradient_terms @ abs(along @ directions)
    rounding = ROUNDINGS * Accuracy.epsilon * all_terms

    near = Accuracy.quarter_of_the_digits
    is_near_a_minimum = is_curved & (slopes <= near * curvatures + rounding)
    is_level = slopes <= _ROUNDINGS_OF_A_SLOPE * Accuracy.epsilon * projected_terms + rounding
    largest_curvature = jnp.where(hessian.any(), abs(hessian).max(), 1)
    negligible = near * (projected_terms + Accuracy.half_of_the_digits * largest_curvature)
    is_stationary = (curvatures >= -negligible) & (is_near_a_minimum | is_level)
    return _Reduced(inverse, is_stationary.all(), is_near_a_minimum.all(), gradient_terms)


def _measure_curvatures(
    hessian: jax.Array, along: jax.Array, gradient: jax.Array
) -> tuple[jax.Array, ...]:
    """Conjugate directions of length one, the curvature along each, and which are above rounding.

    The directions normal to the constraints are given an arbitrary positive curvature, which keeps
    the matrix regular and does not affect the result.
    """
    eps, size = jnp.finfo(hessian.dtype).eps, len(hessian)
    reduced, across = along @ hessian @ along, jnp.eye(size) - along
    free_share = jnp.maximum(jnp.diagonal(along), Accuracy.half_of_the_digits)
    by_variable = jnp.maximum(abs(jnp.diagonal(hessian)), abs(jnp.diagonal(reduced)) / free_share)
    largest = jnp.where(by_variable.any(), by_variable.max(), 1)
    negligible = Accuracy.negligible * largest
    matrix = reduced + (across * jnp.where(by_variable > negligible, by_variable, largest)) @ across

    # Scaled to a diagonal of ones, so that variables of very different sizes keep their digits.
    factor = 1 / jnp.sqrt(jnp.maximum(abs(jnp.diagonal(matrix)), negligible))
    values, vectors = jnp.linalg.eigh(matrix * factor * factor[:, None])
    lengths = jnp.linalg.norm(factor[:, None] * vectors, axis=0)
    curvature, directions = values / lengths**2, factor[:, None] * vectors / lengths

    # A curvature must exceed both the eigenvalues' rounding and that of its own terms.
    projection_rounding = _ROUNDINGS_OF_A_PROJECTION * eps * (jnp.diagonal(along) > 0)[:, None]
    free = abs(along @ directions) + projection_rounding
    terms = ((abs(hessian) @ free) * free).sum(axis=0) + abs(gradient) @ free**2
    is_regular = values > ROUNDINGS * eps * size**0.5
    exceeds_its_terms = curvature > _ROUNDINGS_OF_A_CURVATURE * eps * terms
    return curvature, directions, is_regular & exceeds_its_terms
