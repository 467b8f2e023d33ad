"""What SQP does with a subproblem's step: search along it, correct it, or stop."""

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import select
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.sqp import merit
from jaxpso._solvers.sqp.state import Sqp, make_line
from jaxpso._solvers.sqp.subproblem import Options, Step, plain_options

# All tuned. Below this trust radius, steps have been failing for several iterations.
_SHRUNKEN_RADIUS = 0.02
# If the multipliers fall by this factor, the Hessian is reset: it is mostly the curvature of
# constraints that no longer matter.
_FALL_OF_MULTIPLIERS_TO_RESET = 1e4
_MOST_WEIGHT_OVER_MULTIPLIERS = 10
# A step that removes less than this share of the violation has met a local minimum of it.
_LEAST_SHARE_OF_VIOLATION = 0.01
# A search for the least violation ends once a step promises less than this share of it.
_LEAST_GAIN_IN_VIOLATION = 1e-4
# The merit function is noisy if its noise is this many times the least decrease.
_NOISY = 10
# Many steps that each gain this share of the noise still add up.
_LEAST_SHARE_OF_NOISE = 0.01
_MOST_IDLE_ITERATIONS, _MOST_IDLE_ITERATIONS_IF_NOISY = 1, 3


def begin_line_search(sqp: Sqp, step: Step) -> Sqp:
    """Return the state with the step's multipliers, and with its end as the first trial."""
    largest = (step.multipliers / sqp.constraint_scale).max(initial=0)
    # The elastic penalty of an infeasible subproblem would take dozens of iterations to fade.
    most_weights = (
        _MOST_WEIGHT_OVER_MULTIPLIERS * (largest + sqp.initial_slope) * sqp.constraint_scale
    )
    weights = merit.update_weights(jnp.minimum(sqp.penalty_weights, most_weights), step.multipliers)
    decrease = weights / sqp.constraint_scale @ step.violation_removed - step.objective_change

    # The multipliers of an infeasible subproblem are only its elastic penalty. But where steps keep
    # failing, they make the Hessian learn the constraints' curvature, which is what is missing.
    keeps_multipliers = ~step.is_infeasible | (sqp.trust_radius < _SHRUNKEN_RADIUS)
    largest_before = (sqp.multipliers / sqp.constraint_scale).max(initial=0)
    return sqp._replace(
        trial=step.trial,
        multipliers=jnp.where(keeps_multipliers, step.multipliers, 0),
        needs_reset=largest_before > _FALL_OF_MULTIPLIERS_TO_RESET * (largest + sqp.initial_slope),
        penalty_weights=weights,
        line=make_line(step.trial - sqp.point, decrease, sqp.line.linearisation_error),
    )


def has_converged(problem: FlatProblem, before: Sqp, after: Sqp, step: Step) -> jax.Array:
    """Whether a step is not worth trying. The states are those around `begin_line_search`."""
    residuals = one_sided.residuals(problem, before.values)
    predicted_decrease = after.line.expected_decrease - step.curvature

    least_decrease, noise = merit.least_decrease(problem, before), merit.noise(problem, before)
    is_noisy = noise > _NOISY * least_decrease
    least_decrease = jnp.maximum(least_decrease, _LEAST_SHARE_OF_NOISE * noise)
    # Opposing constraints cannot both keep a safety margin, so regaining one is no progress.
    lost_margins = jnp.where(residuals > -step.margins / 2, step.margins, 0)
    least_decrease += after.penalty_weights @ lost_margins * ~is_noisy
    gains_nothing = ~(predicted_decrease > least_decrease)

    is_feasible = (residuals <= 0).all()
    is_stuck = step.violation_removed.sum() < _LEAST_SHARE_OF_VIOLATION * step.violation.sum()
    penalty = after.penalty_weights / before.constraint_scale @ step.violation
    least_share = jnp.where(
        before.seeks_least_violation,
        _LEAST_GAIN_IN_VIOLATION,
        Accuracy.least_decrease_if_infeasible,
    )
    gains_little = predicted_decrease < least_share * penalty

    # BFGS needs some iterations for each variable to average noise out.
    if_noisy = _MOST_IDLE_ITERATIONS_IF_NOISY + problem.box.size // 2
    is_idle = before.idle_iterations > jnp.where(is_noisy, if_noisy, _MOST_IDLE_ITERATIONS)
    stays = (step.trial == before.point).all()
    is_optimal = is_feasible & gains_nothing
    is_locally_infeasible = is_stuck & (gains_nothing | gains_little)
    return is_optimal | is_locally_infeasible | is_idle | stays


def correction_options(problem: FlatProblem, sqp: Sqp) -> Options:
    """Return the options for a second-order correction (Nocedal and Wright, section 18.5).

    It is the same subproblem, with each constraint shifted by its error at the rejected trial.
    """
    return plain_options(problem, sqp)._replace(constraint_shift=sqp.line.linearisation_error)


def apply_correction(sqp: Sqp, corrected: Step) -> Sqp:
    """Return the state whose line search starts again along the arc to the corrected step.

    A correction larger than its step means that the step was simply too long. Then the search goes
    on backtracking along the straight line.
    """
    correction = corrected.trial - sqp.point - sqp.line.step
    size_of_correction = abs(correction / sqp.variable_scale).max()
    size_of_step = abs(sqp.line.step / sqp.variable_scale).max()
    arc = sqp.line._replace(correction=correction, length=jnp.ones(()))
    along_the_arc = sqp._replace(trial=corrected.trial, line=arc)
    return select(size_of_correction < size_of_step, along_the_arc, sqp)
