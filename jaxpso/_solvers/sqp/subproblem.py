"""The quadratic subproblem of one iteration (Nocedal and Wright, 18.11), in scaled variables."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.sqp import qp
from jaxpso._solvers.sqp.margins import constraint_margins, inner_bounds
from jaxpso._solvers.sqp.state import Sqp

# The share of its margin by which a constraint may yield for a unit change in its multiplier.
_COMPLIANCE = 0.1  # Tuned.


class Options(NamedTuple):
    """What may differ between subproblems at one iterate.

    Attributes:
        is_free: which variables the step may change.
        trust_radius: the limit on each scaled variable's step.
        fixed_step: a step that is taken first, whatever the model says.
        constraint_shift: added to the linearised one-sided constraints.
    """

    is_free: Any
    trust_radius: Any
    fixed_step: Any
    constraint_shift: Any


def plain_options(problem: FlatProblem, sqp: Sqp) -> Options:
    """Return the options of an ordinary iteration, which moves the continuous variables."""
    box = problem.box
    return Options(
        is_free=(box.upper > box.lower) & ~box.integer,
        trust_radius=jnp.full(box.size, sqp.trust_radius),
        fixed_step=jnp.zeros(box.size),
        constraint_shift=jnp.zeros(one_sided.count(problem)),
    )


class Subproblem(NamedTuple):
    """A quadratic program, and what is needed to read its solution.

    Attributes:
        program: its objective is the model of the Lagrangian, divided by `objective_scale`.
        objective_scale: the size of the gradients that its constraints have to balance.
        options: those it was built with.
        margins: the constraints' safety margins, which its offsets include.
    """

    program: qp.QuadraticProgram
    objective_scale: jax.Array
    options: Options
    margins: jax.Array


def build(problem: FlatProblem, sqp: Sqp, options: Options) -> Subproblem:
    """Return the quadratic model of the Lagrangian, under the linearised constraints and
    a trust box.
    """
    free_scale = sqp.variable_scale * options.is_free
    gradient = sqp.gradient * free_scale
    hessian = sqp.hessian

    normals = one_sided.of(problem, sqp.jacobian)
    margins = constraint_margins(problem, sqp)
    residuals = one_sided.residuals(problem, sqp.values) + margins
    residuals += normals @ options.fixed_step + options.constraint_shift
    offsets = sqp.constraint_scale * residuals

    # A step that restores feasibility works against the Hessian, even where the gradient is zero.
    step_to_feasibility = jnp.clip(offsets.max(initial=0), Accuracy.epsilon, 1)
    slope_after_it = jnp.diagonal(hessian).max() * step_to_feasibility
    scale = jnp.maximum(abs(gradient).max(), jnp.minimum(slope_after_it, sqp.initial_slope))

    # A variable that is not free has no gradient and no column, so any limits will hold it.
    room_below, room_above = _room(problem, sqp)
    radius = options.trust_radius
    program = qp.QuadraticProgram(
        hessian=hessian / scale,
        gradient=gradient / scale,
        rows=sqp.constraint_scale[:, None] * normals * free_scale,
        offsets=offsets,
        lower=jnp.where(options.is_free, jnp.clip(room_below, -radius, radius), -1),
        upper=jnp.where(options.is_free, jnp.clip(room_above, -radius, radius), 1),
        expected_multipliers=sqp.multipliers / (sqp.constraint_scale * scale),
        compliance=jnp.maximum(_COMPLIANCE * sqp.constraint_scale * margins, Accuracy.epsilon),
    )
    return Subproblem(program, scale, options, margins)


def _room(problem: FlatProblem, sqp: Sqp) -> list[jax.Array]:
    """Return the scaled steps to the inner lower bounds, and to the upper ones."""
    bounds = inner_bounds(problem.box, sqp.point)
    return [(bound - sqp.point) / sqp.variable_scale for bound in bounds]


class Step(NamedTuple):
    """A subproblem's solution, in the user's units.

    Attributes:
        trial: the point at which it ends.
        multipliers: of the one-sided constraints.
        is_infeasible: whether no step meets the linearised constraints.
        objective_change: the objective's, to first order.
        curvature: the quadratic term of the model, `step @ hessian @ step / 2`.
        violation: each one-sided constraint's before the step, scaled, with its margin.
        violation_removed: how much of that the linear model expects the step to remove.
        margins: the constraints' safety margins.
    """

    trial: jax.Array
    multipliers: jax.Array
    is_infeasible: jax.Array
    objective_change: jax.Array
    curvature: jax.Array
    violation: jax.Array
    violation_removed: jax.Array
    margins: jax.Array


def read(problem: FlatProblem, sqp: Sqp, subproblem: Subproblem, solution: qp.QpSolution) -> Step:
    """Return the step that solves a subproblem."""
    program, scale, options, margins = subproblem
    step = solution.step * options.is_free
    trial = sqp.point + options.fixed_step + step * sqp.variable_scale

    # An interior-point method only nears an active bound, so go the rest of the way.
    bounds = inner_bounds(problem.box, sqp.point)
    bound_multipliers = solution.lower_multipliers, solution.upper_multipliers
    rooms = _room(problem, sqp)
    for bound, room, multipliers in zip(bounds, rooms, bound_multipliers, strict=True):
        gap = abs(step - room)
        is_active = multipliers > gap * jnp.diagonal(program.hessian)
        ends_on_it = options.is_free & is_active & (gap < Accuracy.step_to_a_bound)
        trial = jnp.where(ends_on_it, bound, trial)

    violation = jnp.maximum(program.offsets, 0)
    return Step(
        trial=jnp.clip(trial, *bounds),
        multipliers=solution.multipliers * sqp.constraint_scale * scale,
        is_infeasible=~(solution.multipliers.max(initial=0) < qp.elastic_penalty() / 2),
        objective_change=scale * (program.gradient @ step),
        curvature=scale * (step @ program.hessian @ step) / 2,
        violation=violation,
        violation_removed=violation - jnp.maximum(program.offsets + program.rows @ step, 0),
        margins=margins,
    )
