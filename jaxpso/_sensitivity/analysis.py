"""Whether a point is at a smooth minimum, by Newton's method on the optimality conditions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import machine
from jaxpso._core.accuracy import Accuracy
from jaxpso._core.kernels import in_full_precision
from jaxpso._core.layout import precision
from jaxpso._problem.derivatives import has_reverse_mode, has_second_derivatives
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Evaluate, Values
from jaxpso._sensitivity import large_conditions as large
from jaxpso._sensitivity.conditions import (
    ROUNDINGS,
    SHARE_OF_VALUE,
    Conditions,
    NewtonStep,
    take_newton_step,
)
from jaxpso._solvers.sqp.limits import explain_too_large

# All tuned on kinked, flat and badly scaled problems with known derivatives.
_NEWTON_STEPS, _LONGEST_STEP = 5, 0.25
_SHORTENING_OF_DIFFERENCES = 0.7
# The variables are first moved by these numbers of roundings, repeated cyclically. They differ, so
# that the moves do not cancel in a sum or difference of two variables.
_NUDGES = 4, -3, 2
# Two more points, behind the last by these shares of its step, show whether that step is rounding.
_PROBES = 1 / 16, 1 / 4
_PROBE_ACCURACY = 0.1
# Terms that cancel inside the functions may round by this many units in the last place.
_HIDDEN_ROUNDINGS = 4 * ROUNDINGS
# Towards a minimum with no curvature, each step is a little shorter than the last.
_SLOWEST_CONTRACTION = 0.95
# The last step may change the solution's derivative by this share.
_STEADY = 0.01
# Where the minimum's objective is zero, `SHARE_OF_VALUE` allows nothing. The objective may then
# differ by as much as it rises over this share of each variable, or of its size if it is zero too.
_SHARE_OF_VARIABLE, _SHARE_OF_SIZE = 0.01, 0.001
# The analysis is dense. It takes minutes at this size, and holds about this many matrices.
_MOST_VARIABLES, _MATRICES_HELD = 2000, 40
# This much memory is taken to be there, whatever the host reports.
_LEAST_BYTES = 1e9


def is_matrix_free(evaluate: Evaluate, problem: FlatProblem) -> bool:
    """Whether to use the matrix-free analysis. It raises if the dense one cannot serve either."""
    variables, constraints = problem.box.size, sum(problem.counts)
    needed = _MATRICES_HELD * variables * (variables + constraints) * precision().itemsize
    fits = variables <= _MOST_VARIABLES and needed <= max(
        machine.measure_host_memory(), _LEAST_BYTES
    )
    if fits and not explain_too_large(problem):
        return False
    point = jax.ShapeDtypeStruct((variables,), precision())
    if has_second_derivatives(evaluate, point) and has_reverse_mode(evaluate, variables):
        return True
    if not fits:
        raise ValueError(
            f"problem is too large for the dense optimality conditions: with {variables:,}"
            f" variables and {constraints:,} constraints they would take {needed / 1e9:,.1f} GB."
            " Without matrices they need second derivatives in both of JAX's modes, which a"
            " while_loop, a custom_vjp or a callback does not have"
        )
    return False


def analyse(
    evaluate: Evaluate, problem: FlatProblem, point: jax.Array, feasible: jax.Array
) -> Conditions | large.LargeConditions:
    """Return the conditions at the optimum that `point` is close to, if it is close to one.

    A search sees only values, and so half of the point's digits. Newton's method finds the others.
    """
    method = large.analyse if is_matrix_free(evaluate, problem) else _analyse_densely
    return method(evaluate, problem, point, feasible)


class _NewtonIterate(NamedTuple):
    """The state of Newton's method.

    Attributes:
        point: where to evaluate next.
        newton: the last Newton step.
        steps: the last three steps, the latest first.
        earlier_response: `Conditions.from_slope` at the step before the last.
    """

    point: jax.Array
    newton: NewtonStep
    steps: jax.Array
    earlier_response: jax.Array


@in_full_precision
def _analyse_densely(
    evaluate: Evaluate, problem: FlatProblem, point: jax.Array, feasible: jax.Array
) -> Conditions:
    problem = problem.replace(box=problem.box.pin_simplices(point))
    box, exact = problem.box, has_second_derivatives(evaluate, point)
    eps, unit = float(jnp.finfo(point.dtype).eps), box.sizes(point)
    # One scan takes the Newton steps, evaluates the final point, and then visits the probes, so
    # that `take_newton_step` is compiled only once. The probes leave the state unchanged.
    probes = jnp.array([0.0] * _NEWTON_STEPS + [*_PROBES, 0.0])

    def newton_at(here: jax.Array, is_dropped: jax.Array, turn: Any) -> NewtonStep:
        # Differences of another length at each turn, so that a kink among them shows.
        share = None if exact else _SHORTENING_OF_DIFFERENCES ** jnp.minimum(turn, _NEWTON_STEPS)
        found = take_newton_step(evaluate, problem, here, is_dropped, share)
        step = jnp.where(jnp.isfinite(found.step) & ~box.integer, found.step, 0)
        return found._replace(step=jnp.clip(step, -_LONGEST_STEP * unit, _LONGEST_STEP * unit))

    def iterate(last: _NewtonIterate, turn: jax.Array) -> tuple[_NewtonIterate, jax.Array]:
        found = newton_at(last.point, last.newton.is_dropped, turn)
        steps = jnp.concatenate([found.step[None], last.steps[:-1]])
        latest = _NewtonIterate(last.point, found, steps, last.newton.conditions.from_slope)
        kept = jax.tree.map(lambda a, b: jnp.where(turn <= _NEWTON_STEPS, a, b), latest, last)
        length = jnp.where(turn < _NEWTON_STEPS, 1, -probes[turn])
        following = kept.newton.conditions.point + length * kept.newton.step
        following = jnp.clip(following, box.lower, box.upper)
        return kept._replace(point=following), jnp.stack([last.point, found.step])

    # Exactly on a kink, JAX may give a slope of zero. A few roundings away it cannot.
    is_free = (point > box.lower) & (point < box.upper) & ~box.integer
    nudge = eps * jnp.maximum(abs(point), eps * unit) * np.resize(_NUDGES, box.size)
    start = jnp.clip(point + is_free * nudge, box.lower, box.upper)
    none_dropped = jnp.zeros(sum(problem.counts) + box.size, bool)
    shapes = jax.eval_shape(newton_at, start, none_dropped, 0)
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    first = _NewtonIterate(start, blank, jnp.zeros((3, box.size)), blank.conditions.from_slope)
    last, visits = jax.lax.scan(iterate, first, jnp.arange(len(probes)))

    found = last.newton.conditions
    is_near = (abs(found.point - point) <= Accuracy.near_a_minimum * unit).all()
    is_contracting = _is_contracting(last.steps)
    is_settled = (is_contracting | _is_rounding(last.newton, visits[-len(_PROBES) :], unit)).all()
    gains_nothing = _gains_nothing(evaluate(point), point, last.newton, is_contracting.any(), unit)
    stationary = feasible & found.stationary & is_near & is_settled & gains_nothing
    is_steady = _is_steady(found.from_slope, last.earlier_response, unit)
    return found._replace(stationary=stationary, converged=found.converged & stationary & is_steady)


def _is_contracting(steps: jax.Array) -> jax.Array:
    """For each variable, whether its latest steps shrink. Across a kink they go to and fro."""
    return (abs(steps[:-1]) < _SLOWEST_CONTRACTION * abs(steps[1:])).all(axis=0)


def _is_rounding(last: NewtonStep, probes: jax.Array, unit: jax.Array) -> jax.Array:
    """For each variable, whether the last step is mere rounding, and not a jump across a kink.

    Terms that cancel inside the functions can hide how much they round. But beside a kink the
    gradient is smooth, so that steps from nearby points all end at one place.
    """
    eps, size = jnp.finfo(unit.dtype).eps, abs(last.step)
    moves, steps = probes[:, 0] - last.conditions.point, probes[:, 1]
    is_smooth = (abs(moves + (steps - last.step)) < _PROBE_ACCURACY * abs(moves)).all(axis=0)
    # The distance over which the objective changes by its own size.
    length = jnp.sqrt(abs(last.values.objective * jnp.diagonal(last.conditions.from_slope)))
    is_small = size <= _HIDDEN_ROUNDINGS * eps * jnp.maximum(unit, length)
    return (size <= last.step_rounding) | (is_small & ~is_smooth)


def _gains_nothing(
    before: Values, point: jax.Array, last: NewtonStep, is_flat: jax.Array, unit: jax.Array
) -> jax.Array:
    """Whether the objective at `point` is as good as at the minimum that Newton's method found."""
    eps, found, least = jnp.finfo(unit.dtype).eps, last.conditions, last.values.objective
    # An equality may have moved within its tolerance, which is no gain.
    drift = found.multipliers.equality @ (before.equality - last.values.equality)
    gain = abs(before.objective - least + drift)

    def rise(lengths: jax.Array) -> jax.Array:
        return abs(found.jacobian.objective) @ lengths + lengths @ last.hessian_magnitudes @ lengths

    rounding = ROUNDINGS * eps * rise(abs(found.point))
    is_zero = abs(least) <= rounding + jnp.where(is_flat, SHARE_OF_VALUE, eps) * gain
    is_at_zero = abs(found.point) <= abs(found.point - point)
    lengths = jnp.where(is_at_zero, _SHARE_OF_SIZE * unit, _SHARE_OF_VARIABLE * abs(found.point))
    return gain <= rounding + jnp.where(is_zero, rise(lengths), SHARE_OF_VALUE * abs(least))


def _is_steady(response: jax.Array, earlier: jax.Array, unit: jax.Array) -> jax.Array:
    """Whether the last step left the solution's sensitivity to the gradient unchanged.

    A sensitivity that still changes is dominated by rounding, or the minimum has no curvature.
    """
    size = jnp.sqrt(abs(jnp.diagonal(response)))
    size += Accuracy.quarter_of_the_digits * unit * (size / unit).max()
    return (abs(response - earlier) <= _STEADY * jnp.outer(size, size)).all()
