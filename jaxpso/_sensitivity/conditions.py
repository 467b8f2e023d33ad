"""The optimality (KKT) conditions at a point: its multipliers, and Newton's step from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._sensitivity.active_set import (
    ActiveSet,
    Faces,
    drop_redundant,
    find_active_set,
    find_faces,
    measure_gaps,
    release_inactive,
)
from jaxpso._sensitivity.expansion import Expansion
from jaxpso._sensitivity.finding import Finding, choose_finding


class Conditions(NamedTuple):
    """The optimality conditions at a point.

    Attributes:
        point: where they hold.
        multipliers: of the inequalities and equalities, as `Values` with an objective of 1.
        bounds: the bounds' multipliers: positive on an upper bound, negative on a lower one.
        status: a `Finding`.
        jacobian: of the functions.
        from_constraints, from_slope: the point's response to a shift of the constraints, and to a
            change in the Lagrangian's gradient.
        active: which constraints count, in the order of `active_set`.
    """

    point: jax.Array
    multipliers: Values
    bounds: jax.Array
    status: jax.Array
    jacobian: Values
    from_constraints: jax.Array
    from_slope: jax.Array
    active: jax.Array

    @classmethod
    def blank(cls, problem: FlatProblem) -> "Conditions":
        """Return zeros in the shapes of a problem's conditions."""
        variables, rows = problem.box.size, sum(problem.counts)
        return cls(
            point=jnp.zeros(variables),
            multipliers=problem.constraints.split(jnp.zeros(1 + rows).at[0].set(1)),
            bounds=jnp.zeros(variables),
            status=jnp.int32(0),
            jacobian=problem.constraints.split(jnp.zeros((1 + rows, variables))),
            from_constraints=jnp.zeros((variables, rows + variables)),
            from_slope=jnp.zeros((variables, variables)),
            active=jnp.zeros(rows + variables, bool),
        )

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
        conditions: those at the point from which it starts, judged by that point alone.
        expansion: the functions there, with zeros in the Hessian where it is not finite.
        step: the step.
        step_rounding: how far the rounding of the variables and of the gradient may move each.
        directions: as columns, conjugate directions along the active constraints.
        is_curved: along which of them the curvature is positive, and above its rounding.
    """

    conditions: Conditions
    expansion: Expansion
    step: jax.Array
    step_rounding: jax.Array
    directions: jax.Array
    is_curved: jax.Array

    @classmethod
    def blank(cls, problem: FlatProblem) -> "NewtonStep":
        """Return what comes before the first step, when there are no multipliers."""
        blank = Conditions.blank(problem)
        zeros, matrix = blank.point, blank.from_slope
        expansion = Expansion(blank.multipliers, blank.jacobian, matrix)
        return cls(blank, expansion, zeros, zeros, matrix, zeros > 0)


# The units in the last place that a computed value may be off by.
ROUNDINGS = 16
# A stationary point's objective may differ from the minimum's by this share of it. Tuned.
SHARE_OF_VALUE = 0.01
_LEAST_SHARE_OF_RANGE = 1e-3
# Units in the last place again, for a slope that is left along a direction with no curvature.
_ROUNDINGS_OF_A_SLOPE = 256
# The same, for a curvature relative to its own terms, and for an entry of a projection.
_ROUNDINGS_OF_A_CURVATURE, _ROUNDINGS_OF_A_PROJECTION = 50, 4


def measure_sizes(box: Box, point: jax.Array) -> jax.Array:
    """Return the length by which each variable's distances are judged.

    A variable in large units may happen to lie near zero, where only its range shows those units.
    """
    return jnp.maximum(
        box.sizes(point), _LEAST_SHARE_OF_RANGE * (box.upper - box.lower) * ~box.open
    )


def take_newton_step(problem: FlatProblem, point: jax.Array, expansion: Expansion) -> NewtonStep:
    """Return the conditions at a feasible point, and Newton's step from it.

    Inside, each variable is measured in its own size. Equalities stay where they are within their
    tolerances, and the step ends on the active inequalities and bounds.
    """
    box, roundings = problem.box, ROUNDINGS * Accuracy.epsilon
    unit, values = measure_sizes(box, point), expansion.values
    jacobian = jax.tree.map(lambda a: jnp.where(box.integer, 0, a), expansion.jacobian)

    # The active constraints, and their multipliers.
    faces = find_faces(point, values, jacobian, box, problem.tolerances, unit)
    distance_rounding = roundings * abs(faces.normals) @ (abs(point) / unit)
    has_derivatives = faces.is_finite & jnp.isfinite(jacobian.objective.sum())
    gradient = jnp.where(has_derivatives, jacobian.objective * unit, 0)
    blocking = find_active_set(gradient, faces)
    active_set = drop_redundant(faces, blocking)
    is_redundant = blocking.active & ~active_set.active

    is_finite = jnp.isfinite(expansion.hessian)
    hessian = jnp.where(is_finite, expansion.hessian * unit * unit[:, None], 0)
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
    gaps = measure_gaps(faces, active_set)
    # The multipliers change nothing here, but that the projection then rounds a far smaller vector.
    residual = gradient + active_set.multipliers @ faces.normals
    step = from_slope @ (residual / unit) - from_constraints @ (gaps * faces.lengths)
    lagrangian_terms = reduced.gradient_terms + abs(active_set.multipliers) @ abs(faces.normals)
    step_rounding = roundings * (abs(point) + abs(from_slope) @ (lagrangian_terms / unit))
    step_rounding += abs(from_constraints) @ (distance_rounding * abs(faces.lengths))

    # An inactive constraint may not be violated already, by more than a step's length. One that
    # this step crosses becomes active at the next.
    overrun = faces.normals @ (step / unit) - faces.slack
    overrun_allowed = abs(faces.normals) @ ((step_rounding + 2 * abs(step)) / unit)
    is_inactive = ~(active_set.active | is_redundant)
    is_violated = is_inactive & (overrun > overrun_allowed + distance_rounding)
    status = choose_finding(
        {
            Finding.NOT_FINITE: ~has_derivatives,
            Finding.UNCONVERGED: reduced.has_slope | is_violated.any(),
            Finding.NOT_A_MINIMUM: reduced.is_concave,
            Finding.NOT_ISOLATED: ~reduced.is_curved.all(),
        }
    )
    multipliers, bounds = _solve_multipliers(values, faces, active_set)
    conditions = Conditions(
        point=point,
        multipliers=multipliers,
        bounds=bounds,
        status=status,
        jacobian=jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), jacobian),
        from_constraints=from_constraints,
        from_slope=from_slope,
        active=active_set.active,
    )
    return NewtonStep(
        conditions=conditions,
        expansion=Expansion(values, conditions.jacobian, hessian / unit / unit[:, None]),
        step=jnp.where(jnp.isfinite(step) & ~box.integer, step, 0),
        step_rounding=step_rounding,
        directions=unit[:, None] * reduced.directions,
        is_curved=reduced.is_curved,
    )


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
        directions, is_curved: as in a `NewtonStep`.
        has_slope: whether a slope is left along some direction that has no positive curvature.
        is_concave: whether some direction has a negative one.
        gradient_terms: the size of the terms that add up to each entry of the gradient.
    """

    inverse: jax.Array
    directions: jax.Array
    is_curved: jax.Array
    has_slope: jax.Array
    is_concave: jax.Array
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

    is_level = slopes <= _ROUNDINGS_OF_A_SLOPE * Accuracy.epsilon * projected_terms + rounding
    largest_curvature = jnp.where(hessian.any(), abs(hessian).max(), 1)
    negligible = projected_terms + Accuracy.half_of_the_digits * largest_curvature
    return _Reduced(
        inverse=inverse,
        directions=along @ directions,
        is_curved=is_curved,
        has_slope=~(is_curved | is_level).all(),
        is_concave=(curvatures < -Accuracy.quarter_of_the_digits * negligible).any(),
        gradient_terms=gradient_terms,
    )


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
