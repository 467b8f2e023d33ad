"""The optimality conditions of a large problem, by products with its Jacobian and its Hessian.

Newton's method on the conditions, with a primal-dual active set, takes a search's point to the
optimum next to it. MINRES solves each system, and later gives the solution's derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.kernels import in_full_precision
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Evaluate, Values
from jaxpso._sensitivity import krylov
from jaxpso._sensitivity.conditions import ROUNDINGS, SHARE_OF_VALUE
from jaxpso._sensitivity.finding import Finding, choose_finding
from jaxpso._solvers.lbfgs.descent import PROBES, choose_units, fixed_draws

# All tuned.
_MOST_NEWTON_STEPS = 12
# The variables are first moved by these shares of a few roundings, repeated cyclically.
_NUDGES = 1, -0.7, 0.4
# The curvature that is added across the constraints, in a search for negative curvature along them.
_CURVATURE_ACROSS = 1e3


class LargeConditions(NamedTuple):
    """As `Conditions`, but with functions in place of its matrices."""

    point: jax.Array
    multipliers: Values
    bounds: jax.Array
    status: jax.Array
    active: jax.Array
    move: Callable[[jax.Array, jax.Array], jax.Array]
    change_in_values: Callable[[jax.Array], Values]


class _MatrixFreeIterate(NamedTuple):
    """The state of Newton's method.

    Attributes:
        point, multipliers: the current estimates, with one multiplier for each constraint.
        is_active, is_held: which constraints count, and which variables are on their bounds.
        has_settled: whether the last step was tiny, and changed neither of those sets.
        is_solved: whether MINRES solved the last step's system.
        steps: how many have been taken.
    """

    point: jax.Array
    multipliers: jax.Array
    is_active: jax.Array
    is_held: jax.Array
    has_settled: jax.Array
    is_solved: jax.Array
    steps: jax.Array


class _System:
    """The linearised conditions at an iterate, scaled so that their blocks are of size one.

    The unknowns are the step, in `choose_units`, and the change in the multipliers.
    """

    def __init__(
        self, rows: Callable[[jax.Array], jax.Array], unit: jax.Array, at: _MatrixFreeIterate
    ) -> None:
        self._unit, self._is_free = unit, ~at.is_held
        weights = jnp.append(1, at.multipliers)
        self.values, self.slopes = jax.linearize(rows, at.point)
        self._transposed = jax.linear_transpose(self.slopes, at.point)
        self.gradient, self._curvature = jax.linearize(
            lambda point: jax.vjp(rows, point)[1](weights)[0], at.point
        )
        self.random = fixed_draws().normal((PROBES, len(unit)))
        # Each gradient's length is estimated from its products with random directions.
        lengths = jnp.sqrt((jax.lax.map(self.slopes, self.random * unit) ** 2).mean(axis=0))
        self.lengths = jnp.where(lengths > 0, lengths, 1)[1:]
        self._row_factors = at.is_active / self.lengths

        curvature = jnp.linalg.norm(
            self._is_free * unit * self._curvature(self._free(self.random[0]))
        )
        # Where the Lagrangian is linear, the objective's slope sets the scale.
        scale = jnp.where(
            curvature > Accuracy.half_of_the_digits * lengths[0], curvature, lengths[0]
        )
        self.scale = jnp.where(scale > 0, scale / len(unit) ** 0.5, 1)

    def _free(self, step: jax.Array) -> jax.Array:
        return jnp.where(self._is_free, step * self._unit, 0)

    def hessian(self, step: jax.Array) -> jax.Array:
        """Return the product of the Lagrangian's Hessian, in the free variables."""
        return self._free(self._curvature(self._free(step))) / self.scale

    def jacobian(self, step: jax.Array) -> jax.Array:
        """Return the product of the active constraints' Jacobian."""
        return jnp.where(self._row_factors > 0, self.slopes(self._free(step))[1:], 0) / self.lengths

    def transposed(self, by_row: jax.Array) -> jax.Array:
        """Return the product of that Jacobian's transpose."""
        return self._free(self._transposed(jnp.append(0, by_row * self._row_factors))[0])

    def product(self, unknowns: jax.Array, with_identity: Any = False) -> jax.Array:
        """Return the product of the KKT matrix.

        `with_identity` puts the identity in for the Hessian.
        """
        step, change = jnp.split(unknowns, [len(self._unit)])
        curved = jnp.where(with_identity, step * self._is_free, self.hessian(step))
        return jnp.concatenate([curved + self.transposed(change), self.jacobian(step)])

    def right_side(self, tilt: jax.Array, shift: jax.Array) -> jax.Array:
        """Return the right-hand side for a change in the Lagrangian's gradient, and in
        the constraints.
        """
        shift = jnp.where(self._row_factors > 0, shift, 0) / self.lengths
        return -jnp.concatenate([self._free(tilt) / self.scale, shift])

    def unscaled(self, unknowns: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the step, and the change in the multipliers, in the user's units."""
        step, change = jnp.split(unknowns, [len(self._unit)])
        return self._free(step), change * self._row_factors * self.scale

    def move(self, shift: jax.Array, tilt: jax.Array) -> jax.Array:
        """Return how the solution moves when the problem changes, as in `Conditions.move`."""
        of_rows, of_bounds = jnp.split(shift, [len(self.lengths)])
        held = jnp.where(self._is_free, 0, -of_bounds)
        right = self.right_side(tilt + self._curvature(held), of_rows + self.slopes(held)[1:])

        def solve(product: krylov.Product, right: jax.Array) -> jax.Array:
            solution, is_solved = krylov.minres(product, right)
            return jnp.where(is_solved, solution, jnp.nan)

        solution = jax.lax.custom_linear_solve(self.product, right, solve, symmetric=True)
        return held + self.unscaled(solution)[0]


@in_full_precision
def analyse(
    evaluate: Evaluate, problem: FlatProblem, point: jax.Array, feasible: jax.Array
) -> LargeConditions:
    """Return the conditions at the optimum that `point` is close to, if it is close to one."""
    problem = problem.replace(box=problem.box.pin_simplices(point))
    box, inequalities, sizes = problem.box, problem.counts[0], problem.box.sizes(point)

    def rows(point: jax.Array) -> jax.Array:
        return jnp.hstack(evaluate(point))

    def as_values(rows: jax.Array) -> Values:
        return Values.of_rows(rows, inequalities)

    def goes_on(at: _MatrixFreeIterate) -> jax.Array:
        return ~at.has_settled & at.is_solved & (at.steps < _MOST_NEWTON_STEPS)

    newton_step = functools.partial(_take_newton_step, rows, problem, sizes)
    last = jax.lax.while_loop(goes_on, newton_step, _make_first_iterate(rows, problem, point))
    system = _System(rows, choose_units(box), last)

    # An equality may have moved within its tolerance, which is no gain.
    drift = last.multipliers[inequalities:] @ (rows(point) - system.values)[1 + inequalities :]
    gain, least = abs(rows(point)[0] - system.values[0] + drift), abs(system.values[0])
    negligible = (
        Accuracy.half_of_the_digits * system.scale * ((sizes / choose_units(box)) ** 2).sum()
    )
    is_near = (abs(last.point - point) <= Accuracy.near_a_minimum * sizes).all()
    is_near &= gain <= SHARE_OF_VALUE * least + negligible

    def along_constraints(step: jax.Array) -> jax.Array:
        return system.hessian(step) + _CURVATURE_ACROSS * system.transposed(system.jacobian(step))

    probe = system.random[1] * ~last.is_held
    is_convex = krylov.is_semidefinite(along_constraints, probe)
    # The minimum is isolated if a random change in the gradient moves it by a bounded amount.
    response, is_solved = krylov.minres(system.product, jnp.pad(probe, (0, len(last.multipliers))))
    is_bounded = abs(response[: box.size]).max() * Accuracy.half_of_the_digits <= 1
    return LargeConditions(
        point=last.point,
        multipliers=as_values(jnp.append(1, last.multipliers)),
        bounds=jnp.where(last.is_held, -system.gradient, 0),
        status=choose_finding(
            {
                Finding.INFEASIBLE: ~feasible,
                Finding.UNCONVERGED: ~(last.has_settled & last.is_solved & is_near),
                Finding.NOT_A_MINIMUM: ~is_convex,
                Finding.NOT_ISOLATED: ~(is_solved & is_bounded),
            }
        ),
        active=jnp.concatenate([last.is_active, last.is_held]),
        move=system.move,
        change_in_values=lambda move: as_values(system.slopes(move)),
    )


def _measure_excess(problem: FlatProblem, values: jax.Array) -> jax.Array:
    """Return how far each inequality is beyond its limit.

    An equality stays where it is in its band.
    """
    excess = values[1 : 1 + problem.counts[0]] - problem.tolerances.inequality
    return jnp.pad(excess, (0, problem.counts[1]))


def _make_first_iterate(rows: Any, problem: FlatProblem, point: jax.Array) -> _MatrixFreeIterate:
    """Return the point with no multipliers, and with every constraint and bound near it active."""
    box, count, near = problem.box, sum(problem.counts), Accuracy.near_a_constraint
    sizes = box.sizes(point)
    bound = jnp.where(box.upper - point < point - box.lower, box.upper, box.lower)
    is_held = (abs(point - bound) <= near * sizes) | box.integer
    # Exactly on a kink, JAX may give a slope of zero. A few roundings away it cannot.
    nudge = ROUNDINGS * Accuracy.epsilon * jnp.maximum(abs(point), Accuracy.epsilon * sizes)
    nudged = point + nudge * np.resize(_NUDGES, box.size)
    point = jnp.where(box.integer, point, jnp.where(is_held, bound, nudged))
    no, yes = jnp.asarray(False), jnp.asarray(True)
    first = _MatrixFreeIterate(
        point, jnp.zeros(count), jnp.ones(count, bool), is_held, no, yes, jnp.int32(0)
    )
    system = _System(rows, choose_units(box), first)
    return first._replace(
        is_active=_measure_excess(problem, system.values) >= -near * system.lengths
    )


def _take_newton_step(
    rows: Any, problem: FlatProblem, sizes: jax.Array, at: _MatrixFreeIterate
) -> _MatrixFreeIterate:
    """Return the next iterate. The first step only estimates the multipliers, by least squares."""
    box, is_first = problem.box, at.steps == 0
    system = _System(rows, choose_units(box), at)
    excess = jnp.where(is_first, 0, _measure_excess(problem, system.values))
    rounding = ROUNDINGS * Accuracy.epsilon * jnp.linalg.norm(sizes / choose_units(box))
    product = functools.partial(system.product, with_identity=is_first)
    solution, is_solved = krylov.minres(
        product, system.right_side(system.gradient, excess), rounding
    )
    step, change = system.unscaled(solution)
    step = jnp.where(is_first, 0, step)
    point, multipliers = jnp.clip(at.point + step, box.lower, box.upper), at.multipliers + change

    # A constraint, or a bound, stays while its multiplier has the right sign, and joins if crossed.
    values, pull_back = jax.vjp(rows, point)
    is_equality = jnp.arange(len(multipliers)) >= problem.counts[0]
    is_crossed = _measure_excess(problem, values) > rounding * system.lengths
    is_active = is_equality | jnp.where(at.is_active, multipliers > 0, is_crossed)
    (gradient,) = pull_back(jnp.append(1, multipliers))
    is_pushed = jnp.where(gradient > 0, point <= box.lower, (point >= box.upper) & (gradient < 0))
    is_held = is_pushed | box.integer | (box.lower == box.upper)

    is_tiny = (abs(step) <= Accuracy.last_newton_step * sizes).all()
    # A constraint or bound with a negligible multiplier may enter and leave without counting.
    is_weak = abs(multipliers * system.lengths) <= Accuracy.last_newton_step * system.scale
    is_same = ((is_active == at.is_active) | (at.is_active & is_weak)).all()
    is_level = abs(gradient * choose_units(box)) <= Accuracy.last_newton_step * system.scale
    is_same &= ((is_held == at.is_held) | is_level).all()
    return _MatrixFreeIterate(
        point=point,
        multipliers=jnp.where(is_active, multipliers, 0),
        is_active=is_active,
        is_held=is_held,
        has_settled=is_tiny & is_same & ~is_first,
        is_solved=is_solved,
        steps=at.steps + 1,
    )
