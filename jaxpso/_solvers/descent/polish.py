"""The last changes to a point at which SQP has stopped: onto its bounds, and into feasibility."""

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.sqp.margins import constraint_margins
from jaxpso._solvers.sqp.merit import Comparison
from jaxpso._solvers.sqp.state import Sqp

# All tuned.
MOST_FAILED_REPAIRS = 6
# Moving onto the bounds may raise the merit by this multiple of its least decrease plus its noise.
_LEAST_DECREASES_ALLOWED_ON_BOUNDS = 10
# A violation of up to this many safety margins can be repaired.
_MARGINS_REPAIRABLE = 10
# A repair of any other violation must leave less than this share of it.
_MOST_SHARE_LEFT = 0.9

# A change of just over half a unit in the last place rounds to the next float, on any device.
_JUST_OVER_HALF = 0.5 + 2**-10


def on_bounds(problem: FlatProblem, sqp: Sqp) -> jax.Array:
    """Return the iterate with every continuous variable that is next to a bound put on it."""
    box, point = problem.box, sqp.point
    bound = jnp.where(point - box.lower < box.upper - point, box.lower, box.upper)
    is_next_to_it = abs(point - bound) < Accuracy.next_to_a_bound * sqp.variable_scale
    return jnp.where(is_next_to_it & ~box.integer, bound, point)


def accepts_bounds(trial: Comparison) -> jax.Array:
    """Whether the point on the bounds is as good as the iterate, but for rounding and noise."""
    allowed = _LEAST_DECREASES_ALLOWED_ON_BOUNDS * (trial.least_decrease + trial.noise)
    return trial.is_finite & (trial.increase < allowed)


def repair(problem: FlatProblem, sqp: Sqp, attempt: jax.Array) -> jax.Array:
    """Return the iterate with one variable moved to meet its most violated constraint exactly.

    Opposing constraints leave no room for a safety margin, and a step in several variables would
    round. Each `attempt` moves another variable. Nothing moves unless the violation is tiny,
    or the descent seeks the least violation.
    """
    box, point = problem.box, sqp.point
    residuals = one_sided.residuals(problem, sqp.values)
    most_violations = Accuracy.repairable_violation / sqp.constraint_scale
    most_violations += _MARGINS_REPAIRABLE * constraint_margins(problem, sqp)
    # Where some constraints cannot be met, the others still can.
    sizes = jnp.where(sqp.seeks_least_violation, residuals, residuals * sqp.constraint_scale)
    worst = jnp.argmax(sizes)
    violation, gradient = residuals[worst], one_sided.of(problem, sqp.jacobian)[worst]
    is_tiny = (violation > 0) & ((violation < most_violations[worst]) | sqp.seeks_least_violation)

    can_move = (gradient != 0) & ~box.integer & (box.lower < point) & (point < box.upper)
    place_among_those = jnp.cumsum(can_move) - 1
    is_chosen = can_move & (place_among_those == attempt % jnp.maximum(can_move.sum(), 1))

    moved = point - violation / gradient
    next_float = point - jnp.sign(gradient) * abs(point) * _JUST_OVER_HALF * Accuracy.epsilon
    moved = jnp.where(moved == point, next_float, moved)
    return jnp.where(is_chosen & is_tiny, jnp.clip(moved, box.lower, box.upper), point)


def accepts_repair(problem: FlatProblem, sqp: Sqp, trial: Comparison) -> jax.Array:
    """Whether the repaired point violates the constraints less."""
    after, before = (
        jnp.maximum(one_sided.residuals(problem, each), 0).sum()
        for each in (trial.values, sqp.values)
    )
    is_less = jnp.where(
        sqp.seeks_least_violation,
        after < _MOST_SHARE_LEFT * before,
        trial.violation < trial.violation_before,
    )
    return trial.is_finite & is_less
