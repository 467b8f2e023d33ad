"""The line search: it accepts a trial, backtracks, or asks for a second-order correction."""

import enum

import jax
import jax.numpy as jnp

from jaxpso._core.batching import choose_first, select
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.sqp.margins import inner_bounds
from jaxpso._solvers.sqp.merit import Comparison
from jaxpso._solvers.sqp.state import Line, Sqp, SqpSettings, is_among_kinks, move_to_trial

# A trial may be worse by this many times the noise (Berahas, Byrd and Nocedal's relaxed test).
_NOISES_ALLOWED = 2
# The usual limits on the share of its length that backtracking keeps. After repeated rejections the
# lower limit is raised to a higher power, up to the third number.
_LEAST_SHARE, _MOST_SHARE, _MOST_POWER = 0.1, 0.5, 3

# The rest are tuned.
_SHARE_AFTER_A_FAILURE = 0.6
_MOST_REJECTIONS = 10
# Among kinks it backtracks slowly, so that it stops beyond a kink, which the Hessian then learns.
# It does so for at most so many trials, and for no more than a Jacobian costs.
_SHARE_AMONG_KINKS, _SLOW_REJECTIONS = 0.8, 30
# A descent that is alone is to stay in its basin. So its first step is short, and a longer one must
# gain this share of its first-order promise. An exact step on a parabola gains a half.
FIRST_RADIUS_IF_ALONE, _LEAST_SHARE_OF_PROMISE = 0.001, 0.25
_RADIUS_FACTOR = 4
# An iteration is idle if it gains less than the noise plus this many least decreases.
_LEAST_DECREASES_OF_PROGRESS = 10
# If the functions fail at a trial, each scaled inequality is assumed to have this curvature.
_GUESSED_CURVATURE = 4


class Verdict(enum.IntEnum):
    """What the line search needs next."""

    ACCEPTED = 0  # The trial is the new iterate.
    ANOTHER_TRIAL = 1
    CORRECTION = 2
    FAILED = 3  # No shorter step is worth a trial.


def judge(
    problem: FlatProblem, settings: SqpSettings, sqp: Sqp, trial: Comparison
) -> tuple[Sqp, jax.Array]:
    """Return the state once the trial's values are known, and a `Verdict`."""
    decreases = trial.increase < _NOISES_ALLOWED * trial.noise
    if settings.is_alone:
        # A long step that gains far less than it promised may have crossed into another basin.
        is_long = abs((sqp.trial - sqp.point) / sqp.variable_scale).max() > FIRST_RADIUS_IF_ALONE
        promised = sqp.line.length * sqp.line.expected_decrease
        decreases &= ~is_long | (-trial.increase > _LEAST_SHARE_OF_PROMISE * promised)
    # A step towards feasibility counts even where the merit function cannot see it.
    halves_violation = trial.violation < trial.violation_before / 2
    is_no_worse = trial.increase < trial.least_decrease
    is_acceptable = trial.is_finite & (decreases | (halves_violation & is_no_worse))

    accepted = _accept(sqp, trial), jnp.int32(Verdict.ACCEPTED)
    return select(is_acceptable, accepted, _reject(problem, sqp, trial))


def _accept(sqp: Sqp, trial: Comparison) -> Sqp:
    """Return the state at the trial. The trust radius grows after a full step, and else shrinks."""
    step = sqp.trial - sqp.point
    grown = _RADIUS_FACTOR * sqp.trust_radius
    shrunk = jnp.maximum(
        sqp.trust_radius / _RADIUS_FACTOR, 2 * abs(step / sqp.variable_scale).max()
    )
    least_progress = trial.noise + _LEAST_DECREASES_OF_PROGRESS * trial.least_decrease
    return move_to_trial(sqp, trial.values)._replace(
        last_step=step,
        kinks=jnp.maximum(
            sqp.kinks + jnp.where((sqp.line.length < 1) | is_among_kinks(sqp), 1, -1), 0
        ),
        trust_radius=jnp.minimum(jnp.where(sqp.line.length < 1, shrunk, grown), 1),
        idle_iterations=jnp.where(-trial.increase < least_progress, sqp.idle_iterations + 1, 0),
    )


def _reject(problem: FlatProblem, sqp: Sqp, trial: Comparison) -> tuple[Sqp, jax.Array]:
    """Return the state with a shorter trial, and the `Verdict`."""
    rejections = sqp.line.rejections + 1
    fast_rejections = rejections - min(_SLOW_REJECTIONS, problem.box.size) * is_among_kinks(sqp)
    least_share = _LEAST_SHARE ** jnp.clip(fast_rejections - 1, 1, _MOST_POWER)
    share = jnp.clip(_minimum_of_parabola(sqp.line, trial.increase), least_share, _MOST_SHARE)
    can_interpolate = trial.is_finite & ~jnp.isnan(share)
    share = jnp.where(can_interpolate, share, _SHARE_AFTER_A_FAILURE**rejections)
    share = jnp.where(trial.is_finite & (fast_rejections <= 0), _SHARE_AMONG_KINKS, share)
    line = sqp.line._replace(
        length=share * sqp.line.length,
        linearisation_error=_linearisation_error(problem, sqp, trial),
        rejections=rejections,
    )
    shorter = _place_trial(problem, sqp, line)

    # The Maratos effect: a good step is rejected because the constraints are curved.
    blames_constraints = ~trial.is_finite | (trial.penalty > trial.increase / 2)
    needs_correction = (rejections == 1) & blames_constraints & (one_sided.count(problem) > 0)
    is_too_short = line.length * line.expected_decrease < trial.least_decrease
    has_failed = (
        is_too_short | (shorter.trial == sqp.point).all() | (fast_rejections > _MOST_REJECTIONS)
    )
    verdict = choose_first(
        (needs_correction, jnp.int32(Verdict.CORRECTION)),
        (has_failed, jnp.int32(Verdict.FAILED)),
        otherwise=jnp.int32(Verdict.ANOTHER_TRIAL),
    )
    return shorter, verdict


def _minimum_of_parabola(line: Line, increase: jax.Array) -> jax.Array:
    """Return where the parabola through the merit's slope and the trial is least, in
    trial lengths.
    """
    expected = line.length * line.expected_decrease
    return expected / (2 * (expected + increase))


def _linearisation_error(problem: FlatProblem, sqp: Sqp, trial: Comparison) -> jax.Array:
    """Return how far each one-sided constraint is above its tangent at the trial."""
    step = sqp.trial - sqp.point
    error = one_sided.of(problem, trial.values - sqp.values - sqp.jacobian @ step)
    # Functions often fail just beyond an inequality. With no values, guess that those are convex.
    guess = _GUESSED_CURVATURE * ((step / sqp.variable_scale) ** 2).sum() / sqp.constraint_scale
    guess *= one_sided.is_inequality(problem)
    return jnp.nan_to_num(jnp.where(trial.is_finite, error, guess))


def _place_trial(problem: FlatProblem, sqp: Sqp, line: Line) -> Sqp:
    """Return the state with this line, and with the trial at its length."""
    trial = sqp.point + line.length * line.step + line.length**2 * line.correction
    return sqp._replace(trial=jnp.clip(trial, *inner_bounds(problem.box, sqp.point)), line=line)
