"""What a descent tries once SQP has converged or its line search has failed, and when it
gives up.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import choose_first
from jaxpso._engine.requests import Best, Mode
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.descent import equalities, kinks, noise, polish
from jaxpso._solvers.descent.state import Descent, Phase, choose_phase_after_sqp
from jaxpso._solvers.sqp import merit
from jaxpso._solvers.sqp.margins import inner_bounds
from jaxpso._solvers.sqp.state import Sqp, SqpSettings

_MOST_RESETS, _DECREASES_WORTH_A_RESET = 2, 1e4  # Tuned.
_PENALTIES_ON_A_MISS = 10


def remedy(
    problem: FlatProblem, settings: SqpSettings, mode: Mode, descent: Descent, best: Best
) -> Descent:
    """Return the descent with the first remedy that applies, or else in the phase that follows SQP.

    In the phase `STALLED` any remedy may apply. In `PLAN_REPAIR` only the last is left.
    """
    sqp, has_just_stalled = descent.sqp, descent.is_in(Phase.STALLED)

    # After a decrease that dwarfs the objective, the Hessian still reflects far-off points, and may
    # hide further progress.
    decrease = abs(sqp.initial_objective - sqp.objective)
    was_long = Accuracy.remainder_of_a_long_decrease * decrease > abs(sqp.objective)
    reset = descent.to(
        Phase.PLAN_STEP, sqp=sqp._replace(needs_reset=jnp.asarray(True)), resets=descent.resets + 1
    )
    resets = was_long & (descent.resets < _MOST_RESETS)
    if settings.is_alone:  # No other descent would show that it has stopped short.
        resets |= _has_slope_left(problem, sqp)
    remedies = [(has_just_stalled & resets, reset)]

    if not mode.exact_jacobians:
        measures = has_just_stalled & noise.is_worth_measuring(problem, descent.noise, sqp, best)
        # A run may switch from `ask` to `step` in this phase. An exact Jacobian is then taken at
        # the trial, so the trial must be the iterate.
        remedies.append((measures, descent.try_point(Phase.MEASURE_NOISE, sqp.point)))

    crossing = descent._replace(null_steps=descent.null_steps + 1)
    crossing = crossing.try_point(Phase.TRY_NULL_STEP, kinks.place_null_step(problem, sqp))
    crosses = has_just_stalled & kinks.needs_null_step(problem, settings, sqp, descent.null_steps)
    remedies.append((crosses, crossing))
    widens = has_just_stalled & (descent.null_steps > 0) & kinks.needs_wider_margins(problem, sqp)
    widened = descent.to(Phase.PLAN_STEP, sqp=kinks.widen_margins(problem, sqp))
    remedies.append((widens, widened))

    descent = descent._replace(failures=jnp.where(has_just_stalled, 0, descent.failures))
    on_bounds = polish.on_bounds(problem, sqp)
    moves_to_bounds = has_just_stalled & (on_bounds != sqp.point).any()
    remedies.append((moves_to_bounds, descent.try_point(Phase.TRY_BOUNDS, on_bounds)))

    if one_sided.count(problem):
        repaired = polish.repair(problem, sqp, descent.failures)
        repairs = (repaired != sqp.point).any() & (descent.failures < polish.MOST_FAILED_REPAIRS)
        remedies.append((repairs, descent.try_point(Phase.TRY_REPAIR, repaired)))
        if settings.is_alone:
            remedies.append((kinks.needs_wider_margins(problem, sqp), widened))
    if problem.least_equality_tol is not None:
        remedies.append(_show_the_iterate(problem, descent, best))
    return choose_first(*remedies, otherwise=descent.to(choose_phase_after_sqp(problem)))


def _has_slope_left(problem: FlatProblem, sqp: Sqp) -> jax.Array:
    """Whether too large a Hessian may have stopped a descent that has gained since its reset.

    The Lagrangian's gradient then promises much under the gentlest curvature that is in sight.
    """
    box, (lower, upper) = problem.box, inner_bounds(problem.box, sqp.point)
    slope = one_sided.lagrangian_weights(problem, sqp.multipliers) @ sqp.jacobian
    is_held = jnp.where(slope > 0, sqp.point <= lower, sqp.point >= upper) | box.integer
    curvature = jnp.minimum(jnp.diagonal(sqp.hessian).min(), sqp.initial_slope)
    promised = ((slope * sqp.variable_scale * ~is_held) ** 2).sum() / curvature
    gained = abs(sqp.initial_objective - sqp.objective)
    noticeable = merit.least_decrease(problem, sqp) + merit.noise(problem, sqp)
    return jnp.minimum(promised, gained) > _DECREASES_WORTH_A_RESET * noticeable


def _show_the_iterate(problem: FlatProblem, descent: Descent, best: Best) -> tuple[Any, Descent]:
    """Whether to evaluate the final iterate again, with its own tolerances; and that descent.

    The run may have judged it by others, or before the equalities' noise was known.
    """
    sqp = equalities.count_misses_as_noise(problem, descent.sqp)
    is_feasible = (
        one_sided.residuals(equalities.pose_at_iterate(problem, sqp), sqp.values) <= 0
    ).all()
    # What it gains by missing an equality is no gain.
    misses = abs(one_sided.of(problem, sqp.values)) * ~one_sided.is_inequality(problem)
    value = sqp.objective + _PENALTIES_ON_A_MISS * sqp.penalty_weights @ misses
    is_better = is_feasible & ((best.violation > 0) | (value < best.objective))
    shown = descent._replace(
        sqp=sqp, failures=jnp.full_like(descent.failures, polish.MOST_FAILED_REPAIRS)
    )
    is_first_time = descent.failures <= polish.MOST_FAILED_REPAIRS
    return is_better & is_first_time, shown.try_point(Phase.TRY_REPAIR, sqp.point)


# All tuned.
_ITERATIONS, _ITERATIONS_PER_VARIABLE = 100, 10
_TIMES_LONGER_IF_BEST = 4
_ITERATIONS_TO_JUDGE_PACE = 3


def most_iterations(problem: FlatProblem) -> int:
    """Return how many iterations a descent may take, unless it holds the run's best point."""
    return _ITERATIONS + _ITERATIONS_PER_VARIABLE * problem.box.size


def is_out_of_iterations(problem: FlatProblem, sqp: Sqp, best: Best) -> jax.Array:
    """Whether a descent has had all its iterations. One that holds the best point gets more."""
    is_best = (best.violation == 0) & (sqp.objective <= best.objective)
    return sqp.iterations >= most_iterations(problem) * jnp.where(is_best, _TIMES_LONGER_IF_BEST, 1)


def cannot_catch_up(problem: FlatProblem, before: Sqp, after: Sqp, best: Best) -> jax.Array:
    """Whether a descent cannot reach the run's best objective within its iterations.

    Its pace is taken as the larger expected decrease of two successive line searches.
    """
    pace = jnp.maximum(abs(before.line.expected_decrease), abs(after.line.expected_decrease))
    is_too_slow = pace * most_iterations(problem) < before.objective - best.objective
    return is_too_slow & (best.violation == 0) & (before.iterations >= _ITERATIONS_TO_JUDGE_PACE)
