"""Whether a point is at a smooth minimum, by Newton's method on the optimality conditions.

A search sees only values, and so half of the point's digits. Newton's method finds the others. The
tests are then the textbook's (Nocedal and Wright, theorem 12.6), each in a form that does not
depend on the units:

- To first order, the residual is zero but for rounding. It is measured as Newton's step.
- To second order, the curvature along the active constraints is positive, and the last step has not
  changed it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import select
from jaxpso._core.kernels import in_full_precision
from jaxpso._problem.box import Box
from jaxpso._problem.derivatives import explain_callbacks
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.traced import Traced
from jaxpso._problem.values import Values
from jaxpso._sensitivity import probes
from jaxpso._sensitivity.conditions import (
    ROUNDINGS,
    SHARE_OF_VALUE,
    Conditions,
    NewtonStep,
    measure_sizes,
    take_newton_step,
)
from jaxpso._sensitivity.expansion import Expand, Expansion, choose_expansion
from jaxpso._sensitivity.finding import Finding, choose_finding, is_converged

_MOST_STEPS, _STEPS_KEPT = 7, 4
_LONGEST_STEP = 0.25  # As a share of each variable's size.
# Differences have another length at each step, so that a kink among them shows.
_SHORTENING_OF_DIFFERENCES = 0.7
# The variables are first moved by these numbers of roundings, repeated cyclically. They differ, so
# that the moves do not cancel in a sum or difference of two variables.
_NUDGES = 4, -3, 2
# Towards a minimum with no curvature, each step is a little shorter than the last.
_SLOWEST_CONTRACTION = 0.95
# A variable that converges to zero never comes within its own rounding. Its steps shrink this fast.
_FAST_CONTRACTION = 0.1
# `SHARE_OF_VALUE` allows nothing where the least value is near zero. So the objective may also
# differ by as much as it rises over a share of each variable; or if that is zero too, of its size.
_SHARE_OF_VARIABLE, _SHARE_OF_SIZE = 1e-4, 1e-3
# A variable is near the minimum within this share of its range, however small its size is there.
_NEAR_IN_RANGE = 1e-4


class _Iterate(NamedTuple):
    """The state of Newton's method, and then of the probes around its last point.

    Attributes:
        turn: how many points have been visited.
        first_values: the functions' at the search's own point.
        newton, earlier: the last Newton step, and the one before. Steps of a few roundings count
            as one, since a curvature that vanishes changes with the first, and not with the last.
        steps: the last few steps, the latest first.
        probed: what the probes have shown.
    """

    turn: jax.Array
    first_values: Values
    newton: NewtonStep
    earlier: NewtonStep
    steps: jax.Array
    probed: probes.Probed


@in_full_precision
@explain_callbacks()
def analyse_densely(
    problem: FlatProblem, functions: Traced, point: jax.Array, is_feasible: jax.Array
) -> Conditions:
    """Return the conditions at the optimum that `point` is close to, if it is close to one."""
    problem = problem.replace(box=problem.box.pin_simplices(point))
    box, unit = problem.box, measure_sizes(problem.box, point)

    # Exactly on a kink, JAX may give a slope of zero. A few roundings away it cannot.
    is_free = (point > box.lower) & (point < box.upper) & ~box.integer
    rounding = Accuracy.epsilon * jnp.maximum(abs(point), Accuracy.epsilon * unit)
    start = jnp.clip(
        point + is_free * rounding * np.resize(_NUDGES, box.size), box.lower, box.upper
    )

    def goes_on(at: _Iterate) -> jax.Array:
        is_solved = _is_rounding(at).all() & (at.turn > 2)
        is_solved &= is_converged(at.newton.conditions.status) & _is_steady(at, unit)
        return is_feasible & ~is_solved & (at.turn <= _MOST_STEPS + probes.COUNT)

    blank = NewtonStep.blank(problem)
    blank = blank._replace(conditions=blank.conditions._replace(point=start))
    steps, probed = jnp.zeros((_STEPS_KEPT, box.size)), probes.Probed.blank(box.size)
    first = _Iterate(jnp.int32(0), blank.expansion.values, blank, blank, steps, probed)
    visit = functools.partial(_visit, choose_expansion(functions.__call__, problem), problem, unit)
    last = jax.lax.while_loop(goes_on, visit, first)
    status = jnp.where(is_feasible, _judge(last, box, point), jnp.int32(Finding.INFEASIBLE))
    return last.newton.conditions._replace(status=status)


def _visit(expand: Expand, problem: FlatProblem, unit: jax.Array, at: _Iterate) -> _Iterate:
    """Expand the functions at the next iterate or probe. One call serves both, to compile once.

    The Hessian is that for the last point's multipliers. So the first visit only finds some, and
    the second is to the same point.
    """
    box, conditions, probe = problem.box, at.newton.conditions, at.turn - _MOST_STEPS - 1
    step = jnp.clip(at.newton.step, -_LONGEST_STEP * unit, _LONGEST_STEP * unit) * (at.turn > 1)
    move = jnp.where(probe < 0, step, probes.choose_move(at.newton, at.earlier, unit, probe))
    point = jnp.clip(conditions.point + move, box.lower, box.upper)
    share = _SHORTENING_OF_DIFFERENCES ** jnp.minimum(at.turn, _MOST_STEPS).astype(float)
    expansion = expand(point, conditions.multipliers, share)

    def iterate(expansion: Expansion) -> _Iterate:
        newton = take_newton_step(problem, point, expansion)
        distance = abs(point - at.earlier.conditions.point)
        has_moved = (distance > ROUNDINGS * Accuracy.epsilon * abs(point)).any()
        return at._replace(
            first_values=select(at.turn == 0, expansion.values, at.first_values),
            newton=newton,
            earlier=select(has_moved | (at.turn <= 2), at.newton, at.earlier),
            steps=jnp.vstack([newton.step, at.steps[:-1]]),
        )

    def note(expansion: Expansion) -> _Iterate:
        return at._replace(probed=probes.note(at.probed, at.newton, probe, point, expansion))

    return jax.lax.cond(probe < 0, iterate, note, expansion)._replace(turn=at.turn + 1)


def _is_rounding(at: _Iterate) -> jax.Array:
    """For each variable, whether its step is within the rounding that can be foreseen."""
    of_last_move = ROUNDINGS * Accuracy.epsilon * abs(at.steps[1])
    return abs(at.newton.step) <= at.newton.step_rounding + of_last_move


def _judge(last: _Iterate, box: Box, point: jax.Array) -> jax.Array:
    """Return the `Finding` for the search's `point`."""
    newton, status, size = last.newton, last.newton.conditions.status, abs(last.newton.step)
    unit = measure_sizes(box, point)
    # The distance over which the objective changes by its own size.
    objective = newton.expansion.values.objective
    length = jnp.sqrt(abs(objective * jnp.diagonal(newton.conditions.from_slope)))
    is_noise = (last.probed.noise > 0) & (
        size <= Accuracy.half_of_the_digits * jnp.maximum(unit, length)
    )
    ratios = last.steps[:-1] / last.steps[1:]
    is_rounding = _is_rounding(last) | is_noise | (abs(ratios) < _FAST_CONTRACTION).all(axis=0)
    shrinks = ((ratios > 0) & (ratios < _SLOWEST_CONTRACTION)).all(axis=0)
    is_settled = is_rounding | shrinks
    goes_to_and_fro = (~is_settled & (ratios < 0).any(axis=0)).any()

    noise = jnp.where(is_rounding, abs(last.steps[0]) + last.probed.noise, 0)
    has_arrived = _has_arrived(last, box, point, noise)
    is_short = ~(is_settled.all() & has_arrived) | (status == Finding.UNCONVERGED.value)
    bends_down = (status == Finding.NOT_A_MINIMUM.value) | last.probed.bends_back
    is_regular = is_converged(status) & is_rounding.all() & _is_steady(last, unit)
    return choose_finding(
        {
            Finding.NOT_FINITE: status == Finding.NOT_FINITE.value,
            Finding.KINK: goes_to_and_fro,
            Finding.UNCONVERGED: is_short,
            Finding.NOT_A_MINIMUM: bends_down,
            Finding.NOT_ISOLATED: ~is_regular,
        }
    )


def _has_arrived(last: _Iterate, box: Box, point: jax.Array, noise: jax.Array) -> jax.Array:
    """Whether the search's point is as good as the minimum that Newton's method has found.

    `noise` is how far rounding moves each variable.
    """
    found, (values, jacobian, hessian) = last.newton.conditions, last.newton.expansion
    unit = measure_sizes(box, point)
    least, distance = abs(values.objective), abs(found.point - point)
    # An equality may have moved within its tolerance, which is no gain.
    drift = found.multipliers.equality @ (last.first_values.equality - values.equality)
    gain = abs(last.first_values.objective - values.objective + drift)

    def rise(lengths: jax.Array) -> jax.Array:
        return abs(jacobian.objective) @ lengths + lengths @ abs(hessian) @ lengths

    near = _NEAR_IN_RANGE * (box.upper - box.lower) * ~box.open
    size, share = abs(found.point), max(_SHARE_OF_VARIABLE, 4 * Accuracy.half_of_the_digits)
    is_zero = size <= _SHARE_OF_SIZE * distance + _SHARE_OF_SIZE**3 * unit
    lengths = jnp.where(is_zero, _SHARE_OF_SIZE * unit, share * jnp.minimum(size, unit))
    lengths += ROUNDINGS * (Accuracy.epsilon * size + noise)
    allowed = jnp.maximum(SHARE_OF_VALUE * least, rise(lengths))
    is_near = (distance <= jnp.maximum(Accuracy.near_a_minimum * unit, near)).all()
    # A large constant in the objective hides from a search how far away it still is.
    is_hidden = gain + distance @ abs(hessian) @ distance <= ROUNDINGS**2 * Accuracy.epsilon * least
    return (is_near & (gain <= allowed)) | is_hidden


def _is_steady(at: _Iterate, unit: jax.Array) -> jax.Array:
    """Whether the last step left the solution's sensitivity to the gradient unchanged.

    A sensitivity that still changes is dominated by rounding, or the minimum has no curvature.
    """
    response, earlier = at.newton.conditions.from_slope, at.earlier.conditions.from_slope
    size = jnp.sqrt(abs(jnp.diagonal(response)))
    size += Accuracy.quarter_of_the_digits * unit * (size / unit).max()
    return (abs(response - earlier) <= probes.find_steadiness() * jnp.outer(size, size)).all()
