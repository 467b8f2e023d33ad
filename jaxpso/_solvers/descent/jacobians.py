"""A descent's transitions once it has a Jacobian, or some of the values that make one."""

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import choose_first, select
from jaxpso._core.kernels import in_full_precision
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.descent import differences, noise
from jaxpso._solvers.descent.differences import Differences
from jaxpso._solvers.descent.state import Descent, Phase
from jaxpso._solvers.sqp import hessian
from jaxpso._solvers.sqp.margins import move_off_bounds
from jaxpso._solvers.sqp.state import SqpSettings


@in_full_precision
def tell(
    problem: FlatProblem, settings: SqpSettings, descent: Descent, jacobian: jax.Array
) -> Descent:
    """Return the descent with the Jacobian at its iterate, ready to plan a step."""
    sqp = descent.sqp
    ready = descent.to(Phase.PLAN_STEP, sqp=hessian.update(problem, settings, sqp, jacobian))
    if descent.integers:
        integers = descent.integers._replace(linearised=(sqp.point, sqp.values))
        ready = ready._replace(integers=integers)
    if problem.box.integer.all():
        return ready.to(Phase.DONE)

    # An infinite slope on a bound spoils every column of an exact Jacobian, so start next to it.
    inside = move_off_bounds(problem.box, sqp.point)
    started_on_a_bound = (sqp.iterations == 0) & (inside != sqp.point).any()
    starts_again = started_on_a_bound & ~jnp.isfinite(jacobian).all()
    return select(starts_again, descent.try_point(Phase.TRY_START, inside), ready)


def tell_probes(
    problem: FlatProblem, settings: SqpSettings, descent: Descent, probed: jax.Array
) -> Descent:
    """Return the descent with the values of one round of finite differences."""
    sqp = descent.sqp
    state = differences.tell_probes(problem.box, sqp.point, sqp.values, descent.differences, probed)
    needs_second_round = state.direction == 1
    waiting = descent._replace(differences=state)
    return select(needs_second_round, waiting, _finish_probes(problem, settings, descent, state))


def tell_retry(
    problem: FlatProblem, settings: SqpSettings, descent: Descent, probed: jax.Array
) -> Descent:
    """Return the descent with the values at a probe that was made again."""
    sqp = descent.sqp
    state = differences.tell_retry(problem.box, sqp.point, sqp.values, descent.differences, probed)
    return _finish_probes(problem, settings, descent, state)


@in_full_precision
def _finish_probes(
    problem: FlatProblem, settings: SqpSettings, descent: Descent, state: Differences
) -> Descent:
    """Return the descent with its Jacobian, unless some probe has failed or needs another step."""
    sqp = descent.sqp
    weights = one_sided.absolute_weights(problem, sqp.multipliers)
    resized = differences.resize(problem.box, sqp.point, sqp.values, sqp.noise, weights, state)
    state = select(state.is_missing.any(), state, resized)
    retrying = descent.to(Phase.RETRY_PROBE, differences=state)
    complete = tell(problem, settings, retrying, differences.jacobian(state, sqp.jacobian))
    return select(state.is_missing.any(), retrying, complete)


def tell_noise(problem: FlatProblem, descent: Descent, values: jax.Array) -> Descent:
    """Return the descent with the values along the line.

    With a new estimate of the noise, SQP resumes.
    """
    found = noise.estimate(
        problem.box, descent.sqp, descent.noise, descent.differences.step, values
    )
    measured = descent._replace(
        sqp=descent.sqp._replace(noise=found.noise),
        differences=descent.differences._replace(step=found.step),
        noise=found.measurements,
    )

    # A Hessian and multipliers built on forward differences of a noisy function are discarded.
    is_noisy = (found.noise > Accuracy.noise_above_rounding * abs(values).max(axis=1)).any()
    was_misled = is_noisy & (descent.noise.lines == 0)
    resumed = measured.sqp._replace(
        needs_reset=was_misled,
        multipliers=descent.sqp.multipliers * ~was_misled,
        trust_radius=jnp.ones_like(descent.sqp.trust_radius),
        idle_iterations=jnp.zeros_like(descent.sqp.idle_iterations),
    )
    return choose_first(
        (found.needs_longer_line, measured),
        (found.is_new, measured.to(Phase.JACOBIAN, sqp=resumed)),
        otherwise=measured.to(Phase.STALLED),
    )
