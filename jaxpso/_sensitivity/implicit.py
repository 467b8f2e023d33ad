"""Derivatives of a solution from the optimality conditions, not from the iterations.

Random functions have those of their means over a sample.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.kernels import in_full_precision
from jaxpso._jax.custom_rules import find_varied, fix_others, push_forward, refuse_derivative
from jaxpso._jax.jaxprs import holds
from jaxpso._problem.derivatives import (
    differentiate_by_any_mode,
    differentiate_lagrangian,
    explain_callbacks,
    has_second_derivatives,
    place_differences,
    weigh_values,
)
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.traced import Traced
from jaxpso._problem.values import Values
from jaxpso._sensitivity.conditions import Conditions
from jaxpso._sensitivity.finding import is_converged, is_stationary
from jaxpso._sensitivity.large_conditions import LargeConditions
from jaxpso._sensitivity.near import analyse_near

_FIRST_ORDER_ONLY = "jaxpso.solve has first derivatives only"


class Solution(NamedTuple):
    """The parts of a result that have derivatives."""

    point: jax.Array
    values: Values
    violation: jax.Array


class Inputs(NamedTuple):
    """The inputs of a solution: the bounds, the tolerances, and the functions' numbers."""

    problem: FlatProblem
    functions: Traced


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach_derivatives(
    unconverged: str, solution: Solution, inputs: Inputs, settings: Any
) -> Solution:
    """Return the solution itself, but with the derivatives that it has as a minimum.

    A minimum does not depend on the `settings` of its search. An unconverged run does.
    """
    return solution


def _find_direct_changes(
    inputs: Inputs, varied: dict[int, Any], kkt: Conditions | LargeConditions
) -> tuple[Values, jax.Array, jax.Array]:
    """Return the derivatives along some inputs' tangents, with the point held fixed.

    They are those of the functions' values, of each constraint's and bound's excess over its
    limit, and of the Lagrangian's gradient.
    """
    point, box, evaluate = kkt.point, inputs.problem.box, inputs.functions.__call__

    def derivative(function: Callable[[Inputs], Any], by_matrix: bool = False) -> Any:
        if not (by_matrix and varied):
            return push_forward(function, [inputs], varied)[1]
        of_varied, primals = fix_others(function, [inputs], varied)
        slopes = differentiate_by_any_mode(of_varied, primals, (jax.jacrev, jax.jacfwd))

        def multiply(_: Any, by_input: dict[int, jax.Array]) -> Any:
            return sum(
                jnp.tensordot(by_input[at], each, jnp.ndim(each)) for at, each in varied.items()
            )

        return jax.tree.map(multiply, jax.eval_shape(function, inputs), slopes)

    def limits(inputs: Inputs) -> jax.Array:
        low = inputs.problem.box.lower
        high = inputs.problem.box.upper
        tolerances = inputs.problem.tolerances
        at_upper = jnp.where(
            box.lower == box.upper, kkt.bounds > 0, box.upper - point < point - box.lower
        )
        rows = [
            jnp.ones_like(kkt.multipliers.inequality) * tolerances.inequality,
            jnp.sign(kkt.multipliers.equality) * tolerances.equality,
            jnp.where(box.integer, 0, jnp.where(at_upper, high, low)),
        ]
        return jnp.concatenate(rows)

    # The derivative must have both of JAX's modes. If the functions lack one, it is a product with
    # their whole Jacobian.
    traced = jax.make_jaxpr(evaluate)(point)
    by_matrix = holds("custom_vjp_call", traced) or holds("while", traced)
    direct = derivative(lambda inputs: inputs.functions(point), by_matrix)
    excess = jnp.concatenate([direct.inequality, direct.equality])
    excess = jnp.pad(excess, (0, box.size)) - derivative(limits)
    if has_second_derivatives(evaluate, point):
        gradient = derivative(
            lambda inputs: differentiate_lagrangian(inputs.functions, kkt.multipliers, point),
            by_matrix,
        )
    else:

        def lagrangian(x: jax.Array) -> jax.Array:
            return derivative(
                lambda inputs: weigh_values(kkt.multipliers, inputs.functions(x)), by_matrix
            )

        around, divide = place_differences(box, point)
        gradient = divide(jax.vmap(lagrangian)(around))
    return direct, excess, gradient


@functools.partial(attach_derivatives.defjvp, symbolic_zeros=True)
@in_full_precision
@explain_callbacks()
def _differentiate_solution(
    unconverged: str, primals: Any, tangents: Any
) -> tuple[Solution, Solution]:
    """Apply the implicit function theorem to the KKT conditions of the active constraints."""
    solution, inputs = primals[0], refuse_derivative(_FIRST_ORDER_ONLY, primals[1])
    box = inputs.problem.box
    kkt = analyse_near(inputs.problem, inputs.functions, solution.point, solution.violation == 0)
    converged, stationary = is_converged(kkt.status), is_stationary(kkt.status)
    point_ok, value_ok = (jnp.where(ok, 1, jnp.nan) for ok in (converged, stationary))

    def zero_unless_converged(tangent: Any) -> Any:
        return jnp.where(converged, tangent, 0)

    # Reverse mode needs a mask on the input tangents too. Zeros keep a failed run's NaN out of the
    # sum over a batch. NaN reaches an input that only an inactive constraint depends on.
    varied = {
        place: zero_unless_converged(tangent) if unconverged == "zero" else tangent * value_ok
        for place, tangent in find_varied(tangents[1]).items()
    }
    direct, excess, gradient = _find_direct_changes(inputs, varied, kkt)
    excess = jnp.where(kkt.active, excess, 0)
    gradient = jnp.where(kkt.active[-box.size :], 0, gradient)
    move = jnp.where(box.integer, 0, kkt.move(excess, gradient))
    multipliers = jnp.concatenate(
        [kkt.multipliers.inequality, kkt.multipliers.equality, kkt.bounds]
    )
    objective = direct.objective + multipliers @ excess  # The envelope theorem.
    values = jax.tree.map(jnp.add, direct, kkt.change_in_values(move))
    change = Solution(move, values._replace(objective=objective), 0 * objective)
    if unconverged == "zero":
        return solution, jax.tree.map(zero_unless_converged, change)
    # The objective's derivative needs no isolated minimum; the point's does.
    factors = Solution(point_ok, Values(value_ok, point_ok, point_ok), value_ok)
    of_settings = sum(jnp.sum(tangent) for tangent in find_varied(tangents[2]).values())

    def mark_unknown(factor: jax.Array, tangent: jax.Array) -> jax.Array:
        return factor * (tangent + jnp.where(factor == 1, 0, of_settings))

    return solution, jax.tree.map(mark_unknown, factors, change)
