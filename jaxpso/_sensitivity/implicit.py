"""Derivatives of a solution from the optimality conditions, not from the iterations.

Random functions have those of their means over a sample.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.kernels import in_full_precision
from jaxpso._jax.jaxprs import has_custom_vjp
from jaxpso._problem.derivatives import (
    differentiate_lagrangian,
    explain_callbacks,
    has_second_derivatives,
    take_differences,
    weigh_values,
)
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.traced import Traced
from jaxpso._problem.values import Values
from jaxpso._sensitivity.analysis import analyse
from jaxpso._sensitivity.conditions import Conditions
from jaxpso._sensitivity.large_conditions import LargeConditions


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
def attach_derivatives(unconverged: str, solution: Solution, inputs: Inputs) -> Solution:
    """Return the solution itself, but with the derivatives that it has as a minimum."""
    return solution


@jax.custom_jvp
def _refuse_second_order(inputs: Inputs) -> Inputs:
    """Return the inputs, refusing a derivative.

    `_differentiate_solution` would give a wrong second derivative.
    """
    return inputs


@_refuse_second_order.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("jaxpso.solve has first derivatives only")


def _find_direct_changes(
    inputs: Inputs,
    input_tangents: Any,
    kkt: Conditions | LargeConditions,
    masked: Callable[[Any], Any],
) -> tuple[Values, jax.Array, jax.Array]:
    """Return the derivatives along `input_tangents` with the point held fixed.

    They are those of the functions' values, of each constraint's and bound's excess over its
    limit, and of the Lagrangian's gradient. Each tangent goes through `masked` first.
    """
    (leaves, structure), tangents = jax.tree.flatten(inputs), jax.tree.leaves(input_tangents)
    # Only those that do vary: data may be large, and zero times an infinite slope is NaN.
    varied = [
        i
        for i, tangent in enumerate(tangents)
        if isinstance(tangent, jax.Array | float) and jnp.result_type(tangent) != jax.dtypes.float0
    ]
    primals, directions = [leaves[i] for i in varied], [masked(tangents[i]) for i in varied]
    point, box, evaluate = kkt.point, inputs.problem.box, inputs.functions.__call__

    def derivative(function: Callable[[Inputs], Any], in_reverse: bool = False) -> Any:
        def of_varied(*changed: Any) -> Any:
            every = dict(enumerate(leaves)) | dict(zip(varied, changed, strict=True))
            return function(jax.tree.unflatten(structure, every.values()))

        if not in_reverse:
            return jax.jvp(of_varied, primals, directions)[1]
        slopes = jax.jacrev(lambda changed: of_varied(*changed))(primals)
        return jax.tree.map(
            lambda value, by_input: sum(
                (
                    jnp.tensordot(s, d, jnp.ndim(d))
                    for s, d in zip(by_input, directions, strict=True)
                ),
                start=jnp.zeros(value.shape),
            ),
            jax.eval_shape(function, inputs),
            slopes,
        )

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

    in_reverse = has_custom_vjp(evaluate, point)
    direct = derivative(lambda inputs: inputs.functions(point), in_reverse)
    excess = jnp.concatenate([direct.inequality, direct.equality])
    excess = jnp.pad(excess, (0, box.size)) - derivative(limits)
    if has_second_derivatives(evaluate, point):
        gradient = derivative(
            lambda inputs: differentiate_lagrangian(inputs.functions, kkt.multipliers, point)
        )
    else:

        def lagrangian(x: jax.Array) -> jax.Array:
            return derivative(
                lambda inputs: weigh_values(kkt.multipliers, inputs.functions(x)), in_reverse
            )

        gradient = take_differences(lagrangian, box, point)
    return direct, excess, gradient


@functools.partial(attach_derivatives.defjvp, symbolic_zeros=True)
@in_full_precision
@explain_callbacks()
def _differentiate_solution(
    unconverged: str, primals: Any, tangents: Any
) -> tuple[Solution, Solution]:
    """Return the implicit function theorem, applied to the KKT conditions of the active
    constraints.
    """
    solution, inputs = primals[0], _refuse_second_order(primals[1])
    box = inputs.problem.box
    kkt = analyse_near(*inputs, solution.point, solution.violation == 0)

    def zero_unless_converged(tangent: Any) -> Any:
        return jnp.where(kkt.converged, tangent, 0)

    def nan_unless_stationary(tangent: Any) -> Any:
        return tangent * jnp.where(kkt.stationary, 1, jnp.nan)

    # Reverse mode needs a mask on the input tangents too. Zeros keep a failed run's NaN out of the
    # sum over a batch. NaN reaches an input that only an inactive constraint depends on.
    masked = zero_unless_converged if unconverged == "zero" else nan_unless_stationary
    direct, excess, gradient = _find_direct_changes(inputs, tangents[1], kkt, masked)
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
    point_ok, value_ok = (jnp.where(ok, 1, jnp.nan) for ok in (kkt.converged, kkt.stationary))
    factors = Solution(point_ok, Values(value_ok, point_ok, point_ok), value_ok)
    return solution, jax.tree.map(jnp.multiply, factors, change)


# A search keeps a safety margin from a random inequality. Slack counts as such a margin if it is
# within this many standard errors, plus the change over this share of the variables' sizes.
_ERRORS_IN_A_MARGIN, _SIZES_IN_A_MARGIN = 10, 1e-3


def remove_margins(
    problem: FlatProblem, functions: Traced, point: jax.Array, errors: jax.Array
) -> FlatProblem:
    """Return the problem with each inequality tightened by its safety margin, so that it is active.

    Args:
        problem, functions: the problem, and the means of its functions over a sample.
        point, errors: the search's answer, and the standard errors of the inequalities there.
    """
    limits = problem.tolerances.inequality
    box, functions, point, errors = jax.lax.stop_gradient((problem.box, functions, point, errors))
    values = functions(point).inequality
    signs = jnp.where(jnp.arange(box.size) % 2, 1, -1)
    steps = _SIZES_IN_A_MARGIN * box.sizes(point) * jnp.stack([signs, signs**2, -(signs**2)])
    neighbours = jnp.clip(point + steps, box.lower, box.upper)
    nearby = jax.lax.map(functions.__call__, neighbours).inequality
    reach = _ERRORS_IN_A_MARGIN * errors + abs(nearby - values).max(axis=0)
    margins = jax.lax.stop_gradient(jnp.where(limits - values < reach, limits - values, 0))
    return problem.replace(tolerances=problem.tolerances._replace(inequality=limits - margins))


def analyse_near(
    problem: FlatProblem, functions: Traced, point: jax.Array, is_feasible: jax.Array
) -> Conditions | LargeConditions:
    """Return the optimality conditions near a search's answer."""
    if functions.samples:
        # The sample has played no part in the search, so its own optimum is a little way off.
        point = analyse(functions.__call__, problem, point, is_feasible).point
    return analyse(functions.__call__, problem, point, is_feasible)
