"""The dual simplex method for bounded variables, on a dense tableau.

Every row of the program has a variable of its own, its activity, so that all constraints are
bounds. A basis stays dual feasible when bounds change, which is why one tableau serves every node
of a branch and bound.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import choose_first


class PivotOutcome(enum.IntEnum):
    """Why the pivoting has stopped."""

    UNFINISHED = 0
    OPTIMAL = 1
    CUT_OFF = 2  # The program is infeasible, or its optimum is above the cutoff.


class Bounds(NamedTuple):
    """The bounds of the columns' variables, which are finite, and then of the rows' activities."""

    lower: jax.Array
    upper: jax.Array


class Tableau(NamedTuple):
    """The basic variables, and the objective, as linear functions of the nonbasic ones.

    Attributes:
        entries: a row for each nonbasic variable, and a column for each basic one.
        reduced_costs: the objective's factor for each nonbasic variable.
        basic, nonbasic: the variables' numbers.
        is_at_upper: for each nonbasic variable, the bound that it lies on.
    """

    entries: jax.Array
    reduced_costs: jax.Array
    basic: jax.Array
    nonbasic: jax.Array
    is_at_upper: jax.Array

    @property
    def directions(self) -> jax.Array:
        """The sign with which each nonbasic variable can leave its bound."""
        return jnp.where(self.is_at_upper, -1.0, 1.0)

    def values(self, bounds: Bounds) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return the nonbasic variables' values, the basic ones', and the objective."""
        lower, upper = bounds.lower[self.nonbasic], bounds.upper[self.nonbasic]
        nonbasic = jnp.where(self.is_at_upper, upper, lower)
        return nonbasic, nonbasic @ self.entries, nonbasic @ self.reduced_costs

    def can_move(self, bounds: Bounds) -> jax.Array:
        """Return which nonbasic variables are not fixed."""
        return bounds.lower[self.nonbasic] < bounds.upper[self.nonbasic]


def make_tableau(costs: jax.Array, rows: jax.Array) -> Tableau:
    """Return the tableau in which every row's activity is basic."""
    numbers = jnp.arange(sum(rows.shape), dtype=jnp.int32)
    return Tableau(rows.T, costs, numbers[len(costs) :], numbers[: len(costs)], costs < 0)


def change_bounds(tableau: Tableau, bounds: Bounds) -> Tableau:
    """Return the tableau with each variable on its cheaper bound.

    One that was fixed may be on either.
    """
    is_boxed = jnp.isfinite(bounds.upper - bounds.lower)[tableau.nonbasic]
    is_decided = is_boxed & (abs(tableau.reduced_costs) > 2 * Accuracy.lp_optimality)
    is_at_upper = jnp.where(is_decided, tableau.reduced_costs < 0, tableau.is_at_upper)
    return tableau._replace(is_at_upper=is_at_upper)


def iterate(tableau: Tableau, bounds: Bounds, cutoff: jax.Array) -> tuple[Tableau, jax.Array]:
    """Return the tableau after one pivot if that is needed, and an `PivotOutcome`."""
    _, basic_values, objective = tableau.values(bounds)
    shortfalls = bounds.lower[tableau.basic] - basic_values
    excesses = basic_values - bounds.upper[tableau.basic]
    violations = jnp.maximum(shortfalls, excesses)

    # The variable that leaves the basis, by the dual steepest edge.
    squared_lengths = 1 + (tableau.entries**2).sum(axis=0)
    is_violated = violations > Accuracy.lp_feasibility
    leaving = jnp.argmax(jnp.where(is_violated, violations**2 / squared_lengths, -1))
    is_too_high = excesses[leaving] > 0
    pivot_row = tableau.entries[:, leaving]
    rates = jnp.where(is_too_high, -pivot_row, pivot_row) * tableau.directions
    entering, can_enter = _ratio_test(tableau, bounds, rates)

    outcome = choose_first(
        (~(objective < cutoff), jnp.int32(PivotOutcome.CUT_OFF)),
        (~is_violated[leaving], jnp.int32(PivotOutcome.OPTIMAL)),
        (~can_enter, jnp.int32(PivotOutcome.CUT_OFF)),
        otherwise=jnp.int32(PivotOutcome.UNFINISHED),
    )
    pivots = outcome == PivotOutcome.UNFINISHED.value
    return _pivot(tableau, leaving, entering, is_too_high, pivots), outcome


def _ratio_test(tableau: Tableau, bounds: Bounds, rates: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Harris's choice of the variable that enters, and whether any can."""
    is_eligible = tableau.can_move(bounds) & (rates > Accuracy.lp_feasibility)
    costs = jnp.maximum(tableau.reduced_costs * tableau.directions, 0)
    longest = jnp.where(is_eligible, (costs + Accuracy.lp_optimality) / rates, jnp.inf).min()
    entering = jnp.argmax(jnp.where(is_eligible & (costs <= longest * rates), rates, -1))
    return entering, is_eligible[entering]


def _pivot(
    tableau: Tableau,
    leaving: jax.Array,
    entering: jax.Array,
    to_upper: jax.Array,
    pivots: jax.Array,
) -> Tableau:
    """Return the tableau with two variables exchanged, if it `pivots`."""
    is_leaving = pivots & (jnp.arange(len(tableau.basic)) == leaving)
    is_entering = pivots & (jnp.arange(len(tableau.nonbasic)) == entering)
    pivot_row, pivot_column = tableau.entries[:, leaving], tableau.entries[entering]
    # The entering variable, in terms of the new nonbasic ones.
    solved = jnp.where(is_entering, 1, -pivot_row) / pivot_row[entering]
    solved = jnp.where(pivots, solved, 0)
    kept = jnp.where(is_entering[:, None] | is_leaving, 0, tableau.entries)
    kept_costs = jnp.where(is_entering, 0, tableau.reduced_costs)
    return Tableau(
        entries=kept + jnp.outer(solved, jnp.where(is_leaving, 1, pivot_column)),
        reduced_costs=kept_costs + solved * tableau.reduced_costs[entering],
        basic=jnp.where(is_leaving, tableau.nonbasic[entering], tableau.basic),
        nonbasic=jnp.where(is_entering, tableau.basic[leaving], tableau.nonbasic),
        is_at_upper=jnp.where(is_entering, to_upper, tableau.is_at_upper),
    )
