"""The l1 merit function: the objective plus each constraint's weighted violation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.sqp.margins import constraint_margins, rounding_errors
from jaxpso._solvers.sqp.state import Sqp

# At weights equal to the multipliers, a step back to feasibility would not decrease the merit.
_WEIGHT_OVER_MULTIPLIER = 1.1
_ROUNDINGS_OF_THE_OBJECTIVE = 4


class Comparison(NamedTuple):
    """A trial point, compared with the current iterate.

    Attributes:
        values: the functions' values at the trial.
        is_finite: whether they are usable.
        increase: of the merit function; negative if the trial is better.
        penalty: the merit function's penalty term at the trial.
        violation, violation_before: the sum of the scaled violations at the trial and the iterate.
        least_decrease, noise: what `least_decrease` and `noise` give at the iterate.
    """

    values: jax.Array
    is_finite: jax.Array
    increase: jax.Array
    penalty: jax.Array
    violation: jax.Array
    violation_before: jax.Array
    least_decrease: jax.Array
    noise: jax.Array


def compare(problem: FlatProblem, sqp: Sqp, values: jax.Array, weights: jax.Array) -> Comparison:
    """Compare the trial, whose `values` these are, under these penalty `weights`."""
    residuals = one_sided.residuals(problem, values)
    residuals_before = one_sided.residuals(problem, sqp.values)
    margins = constraint_margins(problem, sqp)
    excess = jnp.maximum(residuals + margins, 0)
    excess_before = jnp.maximum(residuals_before + margins, 0)
    violation = sqp.constraint_scale @ jnp.maximum(residuals, 0)
    return Comparison(
        values=values,
        is_finite=jnp.isfinite(values[0] + violation),
        increase=values[0] - sqp.objective + weights @ (excess - excess_before),
        penalty=weights @ excess,
        violation=violation,
        violation_before=sqp.constraint_scale @ jnp.maximum(residuals_before, 0),
        least_decrease=least_decrease(problem, sqp),
        noise=noise(problem, sqp),
    )


def scale_residuals(problem: FlatProblem, sqp: Sqp) -> jax.Array:
    """Return each one-sided constraint's residual at the iterate, scaled; negative where
    it is met.
    """
    return one_sided.residuals(problem, sqp.values) * sqp.constraint_scale


def update_weights(weights: jax.Array, multipliers: jax.Array) -> jax.Array:
    """Powell's (1978) rule: a weight rises to its multiplier at once, and falls halfway to it."""
    needed = _WEIGHT_OVER_MULTIPLIER * multipliers
    return jnp.maximum(needed, (weights + needed) / 2)


def least_decrease(problem: FlatProblem, sqp: Sqp) -> jax.Array:
    """Give the least decrease of the merit function that exceeds rounding, and is worth a step."""
    size = abs(sqp.objective)
    weights = one_sided.absolute_weights(problem, sqp.penalty_weights)
    rounding = weights @ rounding_errors(problem, sqp)
    rounding += _ROUNDINGS_OF_THE_OBJECTIVE * Accuracy.epsilon * size
    rounding += Accuracy.negligible * sqp.initial_slope
    return jnp.maximum(rounding, Accuracy.least_decrease * jnp.minimum(size, sqp.initial_slope))


def noise(problem: FlatProblem, sqp: Sqp) -> jax.Array:
    """Return the noise in the merit function, where that of the functions has been measured."""
    return one_sided.absolute_weights(problem, sqp.penalty_weights) @ sqp.noise
