"""Probes round the point at which Newton's method has ended without converging to the last digit.

They answer two questions that the derivatives at that one point cannot.

*Is the last step rounding, or a jump across a kink?* Terms that cancel inside the functions can
hide how much they round. But on one side of a kink the gradient follows its Hessian exactly, and
where it is rounded it does not. So the first probes go backwards along the step.

*Is a point with no curvature a minimum, or an inflection?* At an inflection the curvature changes
its sign. So the last two go to either side, along the flat directions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.accuracy import Accuracy
from jaxpso._sensitivity.conditions import ROUNDINGS, NewtonStep
from jaxpso._sensitivity.expansion import Expansion

# The lengths of the backward probes, as multiples of the step.
_BACKWARDS = 0.25, 1, 4
COUNT = len(_BACKWARDS) + 2
# A computed value is seldom off by more than this share of the `ROUNDINGS` that it is allowed.
_USUAL_SHARE_OF_ROUNDING = 1 / 8
_GOLDEN_SECTION = 0.618034


class Probed(NamedTuple):
    """What the probes have shown.

    Attributes:
        noise: for each variable, the most by which Newton's step from a probe can miss its mark;
            zero unless that is more than smooth functions explain.
        curvatures: on either side; zero unless they exceed their rounding.
    """

    noise: jax.Array
    curvatures: jax.Array

    @classmethod
    def blank(cls, variables: int) -> "Probed":
        """Return the state before any probe."""
        return cls(jnp.zeros(variables), jnp.zeros(2))

    @property
    def bends_back(self) -> jax.Array:
        """Whether the point is an inflection."""
        return jnp.sign(self.curvatures).prod() < 0


def find_steadiness() -> float:
    """Return the share by which a step may change a curvature: 0.1%, or 0.8% in float32."""
    return max(1e-3, Accuracy.epsilon**0.3)


def choose_move(
    newton: NewtonStep, earlier: NewtonStep, unit: jax.Array, probe: jax.Array
) -> jax.Array:
    """Return the move from the last iterate to the probe of this number."""
    # Each variable has a factor of its own, so that no two probes lie on one line.
    uneven = (
        1 - np.arange(1, len(unit) + 1) * np.arange(1, COUNT + 1)[:, None] * _GOLDEN_SECTION % 0.5
    )
    backwards = -np.array(_BACKWARDS)[:, None] * uneven[: len(_BACKWARDS)] * newton.step

    directions = newton.directions
    now, before = (
        ((each.expansion.hessian @ directions) * directions).sum(axis=0)
        for each in (newton, earlier)
    )
    is_flat = ~newton.is_curved | (abs(now - before) > find_steadiness() * abs(now))
    aside = Accuracy.near_a_minimum * directions @ (is_flat * uneven[-1])
    return jnp.vstack([backwards, aside, -aside])[jnp.clip(probe, 0, COUNT - 1)]


def note(
    probed: Probed, newton: NewtonStep, probe: jax.Array, point: jax.Array, there: Expansion
) -> Probed:
    """Add what the functions show at the probe of this number, which is at `point`."""
    conditions, here = newton.conditions, newton.expansion
    move, is_free = point - conditions.point, ~conditions.active[-len(point) :]
    hessian = jnp.where(jnp.isfinite(there.hessian), there.hessian, 0)

    # The errors of the linear model, in the constraints and in the Lagrangian's gradient.
    weights = jnp.hstack(conditions.multipliers)
    jacobian = jnp.vstack(here.jacobian)
    change = jnp.where(weights[:, None] != 0, jnp.vstack(there.jacobian) - jacobian, 0)
    tilt = jnp.where(is_free, weights @ change - here.hessian @ move, 0)
    shift = jnp.pad(
        (jnp.hstack(there.values) - jnp.hstack(here.values) - jacobian @ move)[1:], (0, len(point))
    )
    miss = abs(conditions.from_constraints) @ abs(jnp.where(conditions.active, shift, 0))
    miss += abs(conditions.from_slope) @ abs(tilt)

    if_smooth = abs(conditions.from_slope) @ abs(hessian - here.hessian) @ abs(move)
    if_smooth += Accuracy.quarter_of_the_digits * abs(move)
    if_smooth += _USUAL_SHARE_OF_ROUNDING * newton.step_rounding
    is_noisy = (probe < len(_BACKWARDS)) & (miss > if_smooth)

    curvature = move @ hessian @ move
    rounding = ROUNDINGS**2 * Accuracy.epsilon * abs(move) @ abs(hessian) @ abs(move)
    is_aside = (jnp.arange(len(_BACKWARDS), COUNT) == probe) & (abs(curvature) > rounding)
    return Probed(
        noise=jnp.maximum(probed.noise, jnp.where(is_noisy, miss, 0)),
        curvatures=jnp.where(is_aside, curvature, probed.curvatures),
    )
