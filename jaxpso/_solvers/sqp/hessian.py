"""The quasi-Newton Hessian, and the scaling of the variables and constraints."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import select
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.sqp.state import Sqp, SqpSettings, is_among_kinks

# Powell's: an update keeps this share of the curvature along its step (Nocedal and Wright, 18.15).
_DAMPING = 0.2
# The rest are tuned. One update may scale the whole Hessian down to this share.
_LEAST_SELF_SCALING = 0.7
# A first step that shows a higher curvature than this has crossed a kink.
_MOST_SIZING = 3e3
# A constraint is scaled anew once its gradient has changed by this factor.
_MOST_DRIFT_OF_SCALE = 1e4
# In a search for the least violation, all are scaled anew far sooner, and none by a larger factor
# than the second number from its own scale.
_MOST_DRIFT_IF_SUMMED, _MOST_EMPHASIS = 10, 1e3
# A variable whose slope is below this share of the steepest gets a smaller first curvature.
_GENTLE_SLOPE = 0.01


def update(problem: FlatProblem, settings: SqpSettings, sqp: Sqp, jacobian: jax.Array) -> Sqp:
    """Return the state with the Jacobian at the new iterate, and the Hessian updated by it."""
    box = problem.box
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    scale = box.unit(sqp.point)
    rescaling = scale / sqp.variable_scale
    weights = one_sided.lagrangian_weights(problem, sqp.multipliers)
    gradient_change = weights @ (jacobian - sqp.jacobian)
    hessian = sqp.hessian * rescaling * rescaling[:, None]
    step, change = sqp.last_step / scale, gradient_change * scale * ~box.integer
    if settings.starts_near_a_minimum:
        hessian = _damped_bfgs(
            _size_hessian(hessian, step, change), step, change, least_self_scaling=1
        )
    else:
        # Scaling the whole Hessian down would make it forget the kinks that it has learnt.
        least_scaling = jnp.where(is_among_kinks(sqp), 1, _LEAST_SELF_SCALING)
        hessian = _damped_bfgs(hessian, step, change, least_scaling)
    return sqp._replace(
        jacobian=jacobian,
        variable_scale=scale,
        hessian=hessian,
        last_step=jnp.zeros_like(scale),
    )


def _size_hessian(hessian: jax.Array, step: jax.Array, gradient_change: jax.Array) -> jax.Array:
    """Return a Hessian that has had no update, raised to the curvature along its first step."""
    ratio = step @ gradient_change / (step @ hessian @ step)
    is_first = jnp.count_nonzero(hessian) <= len(step)
    return hessian * jnp.where(is_first & (ratio > 1), jnp.minimum(ratio, _MOST_SIZING), 1)


def _damped_bfgs(
    hessian: jax.Array, step: jax.Array, gradient_change: jax.Array, least_self_scaling: Any
) -> jax.Array:
    """Powell's update (Nocedal and Wright, procedure 18.2). A zero step changes nothing."""
    observed_curvature = step @ gradient_change

    # Self-scaling: BFGS is slow to correct an overestimated curvature, so where the step shows
    # one, the whole Hessian is scaled down.
    ratio = observed_curvature / (step @ hessian @ step)
    scaled = hessian * jnp.where(ratio > 0, jnp.clip(ratio, least_self_scaling, 1), 1)

    expected_change = scaled @ step
    curvature = step @ expected_change
    needs_damping = observed_curvature < _DAMPING * curvature
    share = (1 - _DAMPING) * curvature / (curvature - observed_curvature)
    share = jnp.where(needs_damping, share, 1)
    change = share * gradient_change + (1 - share) * expected_change

    added = change / jnp.sqrt(step @ change)
    removed = expected_change / jnp.sqrt(curvature)
    updated = scaled + jnp.outer(added, added) - jnp.outer(removed, removed)
    return jnp.where((curvature > 0) & jnp.isfinite(updated.sum()), updated, hessian)


def refresh(problem: FlatProblem, settings: SqpSettings, sqp: Sqp) -> Sqp:
    """Return the state with new scales for constraints that have drifted, and reset if
    that is due.
    """
    slopes = abs(sqp.jacobian) * sqp.variable_scale
    steepest = slopes.max(axis=1)
    scale = 1 / abs(one_sided.of(problem, steepest))
    residuals = one_sided.residuals(problem, sqp.values)
    is_summed = sqp.seeks_least_violation & (residuals > 0).any()
    emphasised = scale * jnp.where(is_summed, _emphasise(scale, residuals), 1)
    drift = jnp.nan_to_num(abs(jnp.log(emphasised / sqp.constraint_scale)), posinf=np.inf)
    has_drifted = drift > np.log(_MOST_DRIFT_OF_SCALE)
    has_drifted |= is_summed & ((residuals > 0) & (drift > np.log(_MOST_DRIFT_IF_SUMMED))).any()
    takes_scale = jnp.isfinite(scale) & (sqp.needs_reset | has_drifted)

    initial_slope = jnp.where(steepest[0] > 0, steepest[0], 1)
    # A starting point brings its own radius, but its first step must be able to reach feasibility.
    distances = jnp.nan_to_num(residuals * scale)
    first_radius = jnp.clip(2 * distances.max(initial=0), sqp.trust_radius, 1)
    reset = sqp._replace(
        hessian=jnp.diag(initial_slope * _initial_curvatures(settings, slopes, steepest)),
        initial_objective=sqp.objective,
        initial_slope=initial_slope,
        penalty_weights=jnp.zeros_like(sqp.penalty_weights),
        trust_radius=jnp.where(sqp.iterations == 0, first_radius, 1),
    )
    return select(sqp.needs_reset, reset, sqp)._replace(
        constraint_scale=jnp.where(takes_scale, emphasised, sqp.constraint_scale),
        needs_reset=jnp.asarray(False),
    )


def _emphasise(scale: jax.Array, residuals: jax.Array) -> jax.Array:
    """Return the factors that give every constraint the farthest one's scale, within limits."""
    distances = jnp.where(jnp.isfinite(scale), residuals * scale, -1)
    common = jnp.where(distances == distances.max(initial=0), scale, 0).max(initial=0)
    return jnp.where(common > 0, jnp.clip(common / scale, 1 / _MOST_EMPHASIS, _MOST_EMPHASIS), 1)


def _initial_curvatures(settings: SqpSettings, slopes: jax.Array, steepest: jax.Array) -> jax.Array:
    """Return the first Hessian's diagonal, for an objective whose steepest scaled slope is one.

    Args:
        settings: the local solver's.
        slopes: the magnitudes in the scaled Jacobian.
        steepest: the largest in each of its rows.
    """
    if settings.starts_near_a_minimum:
        return jnp.ones(slopes.shape[1])
    # A variable with a gentle slope may just be far larger than its scale: it must still move. One
    # that the objective ignores is judged by the constraints.
    shares = slopes / jnp.where(steepest > 0, steepest, 1)[:, None]
    share = jnp.where(shares[0] > 0, shares[0], shares.max(axis=0))
    return jnp.where(share > 0, jnp.clip(share / _GENTLE_SLOPE, Accuracy.epsilon, 1), 1)
