"""Null steps, by which a descent gets past a kink.

Just short of a kink, a step that the gradient favours goes uphill, and the line search fails. A
short step is then taken all the same. The gradient beyond the kink gives the Hessian a high
curvature across it, and later steps run along it, as in a bundle method.

Such a descent converges slowly, and may stall just outside a constraint. It then widens its
safety margins.
"""

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.sqp import merit
from jaxpso._solvers.sqp.margins import move_off_bounds
from jaxpso._solvers.sqp.state import Sqp, SqpSettings, move_to_trial

# All tuned. A null step is this share of the step whose line search has failed.
_LENGTH = 0.01
# A failed line search that expected this multiple of the least noticeable decrease has met a kink,
# and not rounding or noise.
_LEAST_DECREASES_EXPECTED = 1e4
# A widened margin as a multiple of the violation, and the trust radius as a multiple of the margin.
_MARGIN_IN_VIOLATIONS, _RADIUS_IN_MARGINS = 30, 10


def needs_null_step(
    problem: FlatProblem, settings: SqpSettings, sqp: Sqp, taken: jax.Array
) -> jax.Array:
    """Whether a stalled descent should take a null step. `taken` counts its earlier ones."""
    noticeable = merit.least_decrease(problem, sqp) + merit.noise(problem, sqp)
    expected_much = sqp.line.expected_decrease > _LEAST_DECREASES_EXPECTED * noticeable
    most = settings.null_steps_per_variable * problem.box.size
    return (sqp.line.rejections > 0) & expected_much & (taken < most)


def needs_wider_margins(problem: FlatProblem, sqp: Sqp) -> jax.Array:
    """Whether a descent that has stalled misses feasibility by a little more than its margins."""
    violation = _largest_violation(problem, sqp)
    is_slight = (violation > 0) & (violation < Accuracy.near_a_constraint)
    return is_slight & (sqp.least_margin < violation)


def widen_margins(problem: FlatProblem, sqp: Sqp) -> Sqp:
    """Return the state with wider margins, and a trust radius that allows a step to them."""
    margin = _MARGIN_IN_VIOLATIONS * _largest_violation(problem, sqp)
    return sqp._replace(
        least_margin=margin,
        trust_radius=jnp.clip(_RADIUS_IN_MARGINS * margin, sqp.trust_radius, 1),
        idle_iterations=jnp.zeros_like(sqp.idle_iterations),
    )


def _largest_violation(problem: FlatProblem, sqp: Sqp) -> jax.Array:
    return merit.scale_residuals(problem, sqp).max(initial=0)


def place_null_step(problem: FlatProblem, sqp: Sqp) -> jax.Array:
    """Return where the null step ends."""
    return move_off_bounds(problem.box, sqp.point + _LENGTH * sqp.line.step)


def accept_null_step(sqp: Sqp, values: jax.Array) -> Sqp:
    """Return the state at the trial, whose values these are.

    The Hessian is to learn from the step.
    """
    return move_to_trial(sqp, values)._replace(last_step=sqp.trial - sqp.point)
