"""What a descent learns from a Jacobian: the scales of its problem, and its curvature."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._base.batching import select
from jaxpso._base.kernels import in_full_precision
from jaxpso._local.descent import Descent, Need, eps, off_the_bounds, row_weights, sides
from jaxpso._problem.flat import FlatProblem

_MOST_VARIABLES_AT_FULL_CURVATURE = 15


@in_full_precision
def learn(problem: FlatProblem, descent: Descent, jacobian: jax.Array) -> Descent:
    """Take in the Jacobian at the point just accepted, and update the Hessian by damped BFGS."""
    box, finite = problem.box, jnp.isfinite(jacobian)
    jacobian, unit = jnp.where(finite, jacobian, 0), box.unit(descent.point)
    ratio = unit / descent.unit
    change = row_weights(problem, descent.multipliers) @ (jacobian - descent.jacobian)
    hessian = _damped_bfgs(
        descent.hessian * ratio * ratio[:, None], descent.move / unit, change * unit * ~box.integer
    )
    learnt = descent.at(Need.PLAN, jacobian=jacobian, unit=unit, hessian=hessian, move=0 * unit)
    # An infinite slope on a bound spoils every column of an exact Jacobian.
    again = off_the_bounds(problem, descent)
    first = (descent.steps == 0) & (again.trial != descent.point).any()
    return select(first & ~finite.all(), again, learnt)


def _damped_bfgs(hessian: jax.Array, step: jax.Array, change: jax.Array) -> jax.Array:
    """Powell's update, which stays positive definite. A zero step changes nothing."""
    seen = step @ change
    # BFGS is slow to unlearn too high a curvature, so where it finds one, it lowers them all.
    ratio = seen / (step @ hessian @ step)
    lowered = hessian * jnp.where(ratio > 0, jnp.clip(ratio, 0.7, 1), 1)
    expected = lowered @ step
    curvature = step @ expected
    share = jnp.where(seen < 0.2 * curvature, 0.8 * curvature / (curvature - seen), 1)
    change = share * change + (1 - share) * expected
    gained, lost = change / jnp.sqrt(step @ change), expected / jnp.sqrt(curvature)
    updated = lowered + jnp.outer(gained, gained) - jnp.outer(lost, lost)
    return jnp.where((curvature > 0) & jnp.isfinite(updated.sum()), updated, hessian)


def rescaled(problem: FlatProblem, descent: Descent) -> Descent:
    """The descent with new scales where the old are far off, and a first Hessian if it is due."""
    slopes = abs(descent.jacobian) * descent.unit
    steepest = slopes.max(axis=1)
    scale = 1 / abs(sides(problem, steepest))
    drifted = abs(jnp.log(scale / descent.scale)) > np.log(1e4)
    scale = jnp.where(jnp.isfinite(scale) & (descent.renew | drifted), scale, descent.scale)

    # A variable with a gentle slope may just be far larger than its unit: it must still move.
    shares = slopes / jnp.where(steepest > 0, steepest, 1)[:, None]
    share = jnp.where(shares[0] > 0, shares[0], shares.max(axis=0))
    slope = jnp.where(steepest[0] > 0, steepest[0], 1)
    softness = jnp.where(share > 0, jnp.clip(100 * share, eps(), 1), 1)
    # Too high a curvature takes some steps to unlearn in every direction, so in many, guess low.
    softness *= min(_MOST_VARIABLES_AT_FULL_CURVATURE / problem.box.size, 1) ** 2
    first = descent._replace(
        hessian=jnp.diag(slope * softness),
        origin=jnp.stack([descent.values[0], slope]),
        weights=0 * descent.weights,
        radius=jnp.where(descent.steps == 0, descent.radius, 1),
    )
    return select(descent.renew, first, descent)._replace(scale=scale, renew=jnp.asarray(False))
