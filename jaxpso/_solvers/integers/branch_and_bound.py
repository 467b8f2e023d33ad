"""Branch and bound for a mixed-integer linear program, within a limit on its pivots.

It dives from a node until that is integral or cut off, and then takes up a node that it has put
aside. It is a heuristic, since it may run out of pivots, or of room for nodes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import apply_if, select
from jaxpso._solvers.integers import gomory, simplex
from jaxpso._solvers.integers.simplex import Bounds, PivotOutcome, Tableau

_MOST_OPEN_NODES = 128
# Penalties below this, in the scaled objective, do not tell two variables apart.
_LEAST_PENALTY = 1e-6


class LinearProgram(NamedTuple):
    """Minimise `costs @ x` below a `cutoff`, with `x` and `rows @ x` within the `bounds`."""

    costs: jax.Array
    rows: jax.Array
    bounds: Bounds
    cutoff: jax.Array


class IntegerSolution(NamedTuple):
    """The result of the search.

    Attributes:
        point: the best integral point if one `is_found`; else the last optimum of a relaxation.
        steps: how many pivots and nodes it took.
    """

    point: jax.Array
    is_found: jax.Array
    steps: jax.Array


class _Nodes(NamedTuple):
    """The integers' bounds at each open node, its estimate, and when it was put aside.

    An estimate is a lower bound on the objective, and is infinite for an empty slot.
    """

    lower: jax.Array
    upper: jax.Array
    estimates: jax.Array
    times: jax.Array


class _Tree(NamedTuple):
    tableau: Tableau
    bounds: Bounds
    nodes: _Nodes
    cutoff: jax.Array
    best: IntegerSolution
    is_exhausted: jax.Array
    rounds_left: jax.Array


class _Branching(NamedTuple):
    """A variable, the whole number below its value, and the objective's least rise on each side."""

    is_chosen: jax.Array
    floor: jax.Array
    down_penalty: jax.Array
    up_penalty: jax.Array
    dives_up: jax.Array


def solve(
    program: LinearProgram,
    integers: np.ndarray,
    is_excluded: Callable[[jax.Array], jax.Array],
    most_steps: Any,
    depth_first: Any,
    rounds_of_cuts: Any = 0,
) -> IntegerSolution:
    """The best solution that is found within `most_steps` pivots and nodes.

    Args:
        program: what to solve.
        integers: the indices of the variables that must be whole.
        is_excluded: given those variables' values, whether such a solution is to be skipped.
        most_steps: the limit on pivots and nodes together.
        depth_first: whether to take up the latest open node, and not the one of least estimate.
        rounds_of_cuts: how often the root is tightened by Gomory's cuts.
    """

    def is_unfinished(search: _Tree) -> jax.Array:
        return ~search.is_exhausted & (search.best.steps < most_steps)

    def one_node(search: _Tree) -> _Tree:
        tableau, outcome, steps = _solve_node(search, most_steps)
        search = search._replace(tableau=tableau, best=search.best._replace(steps=steps))
        is_optimal = outcome == PivotOutcome.OPTIMAL.value
        search = search._replace(rounds_left=search.rounds_left * is_optimal)
        search = apply_if(search.rounds_left > 0, functools.partial(_tighten, integers), search)
        branched = _at_next_node(
            *_branch(search, is_optimal, integers, is_excluded), integers, depth_first
        )
        tightened = search._replace(rounds_left=search.rounds_left - 1)
        return select(search.rounds_left > 0, tightened, branched)

    no_bounds = jnp.zeros((_MOST_OPEN_NODES, len(integers)))
    no_estimates = jnp.full(_MOST_OPEN_NODES, jnp.inf, float)
    first = _Tree(
        tableau=simplex.make_tableau(program.costs, program.rows),
        bounds=program.bounds,
        nodes=_Nodes(no_bounds, no_bounds, no_estimates, jnp.zeros(_MOST_OPEN_NODES, jnp.int32)),
        cutoff=program.cutoff,
        best=IntegerSolution(jnp.zeros_like(program.costs), jnp.asarray(False), jnp.int32(0)),
        is_exhausted=jnp.asarray(False),
        rounds_left=jnp.asarray(rounds_of_cuts, jnp.int32),
    )
    return jax.lax.while_loop(is_unfinished, one_node, first).best


def _tighten(integers: np.ndarray, search: _Tree) -> _Tree:
    """Return the search with a round of cuts at its root. If there are none, no round is left."""
    tableau, bounds, has_cuts = gomory.add_cuts(search.tableau, search.bounds, integers)
    return search._replace(
        tableau=tableau, bounds=bounds, rounds_left=search.rounds_left * has_cuts
    )


def _solve_node(search: _Tree, most_steps: Any) -> tuple[Tableau, jax.Array, jax.Array]:
    """Return the tableau at the end of this node's linear program, the `PivotOutcome`,
    and the steps so far.
    """

    def is_unfinished(state: tuple[Tableau, jax.Array, jax.Array]) -> jax.Array:
        _, outcome, steps = state
        return (outcome == PivotOutcome.UNFINISHED.value) & (steps < most_steps)

    def pivot(state: tuple[Tableau, jax.Array, jax.Array]) -> tuple[Tableau, jax.Array, jax.Array]:
        tableau, _, steps = state
        return *simplex.iterate(tableau, search.bounds, search.cutoff), steps + 1

    tableau = simplex.change_bounds(search.tableau, search.bounds)
    first = tableau, jnp.int32(PivotOutcome.UNFINISHED), search.best.steps
    return jax.lax.while_loop(is_unfinished, pivot, first)


def _branch(
    search: _Tree, is_optimal: jax.Array, integers: np.ndarray, is_excluded: Any
) -> tuple[_Tree, Bounds, jax.Array]:
    """Return the search with a new solution or a new open node; a child's bounds; and
    whether to dive.
    """
    tableau, bounds = search.tableau, search.bounds
    nonbasic_values, basic_values, objective = tableau.values(bounds)
    places = _places(tableau)
    point = jnp.concatenate([nonbasic_values, basic_values])[places[: len(nonbasic_values)]]
    values, lower, upper = point[integers], bounds.lower[integers], bounds.upper[integers]
    is_fractional = abs(values - jnp.round(values)) > Accuracy.lp_integrality
    is_unwanted = ~is_fractional.any() & is_excluded(jnp.round(values))

    branching = select(
        is_unwanted,
        _away_from(jnp.round(values), lower, upper),
        _by_penalties(search, places[integers], values, is_fractional),
    )
    branches = is_optimal & branching.is_chosen.any()
    down = Bounds(lower, jnp.where(branching.is_chosen, branching.floor, upper))
    up = Bounds(jnp.where(branching.is_chosen, branching.floor + 1, lower), upper)
    child, sibling = select(branching.dives_up, (up, down), (down, up))
    sibling_penalty = jnp.where(branching.dives_up, branching.down_penalty, branching.up_penalty)
    estimate = jnp.where(branches, objective + sibling_penalty, jnp.inf)
    nodes = _add_node(search.nodes, sibling, estimate, search.best.steps)

    is_a_solution = is_optimal & ~is_fractional.any() & ~is_unwanted
    takes_point = is_a_solution | (is_optimal & ~search.best.is_found)
    best = search.best._replace(
        point=jnp.where(takes_point, point, search.best.point),
        is_found=search.best.is_found | is_a_solution,
    )
    cutoff = jnp.where(is_a_solution, objective - _LEAST_PENALTY, search.cutoff)
    return search._replace(nodes=nodes, best=best, cutoff=cutoff), child, branches


def _places(tableau: Tableau) -> jax.Array:
    """Return each variable's place among the nonbasic variables and then the basic ones."""
    numbers = jnp.concatenate([tableau.nonbasic, tableau.basic])
    return jnp.zeros_like(numbers).at[numbers].set(jnp.arange(len(numbers), dtype=numbers.dtype))


def _by_penalties(
    search: _Tree, places: jax.Array, values: jax.Array, is_fractional: jax.Array
) -> _Branching:
    """Return the branching with the largest product of Driebeck's penalties.

    A branch's penalty is the rise in the objective at its first dual simplex pivot.
    """
    tableau = search.tableau
    columns = jnp.take(tableau.entries, places - len(tableau.nonbasic), axis=1, mode="clip")
    rates = columns * (tableau.directions * tableau.can_move(search.bounds))[:, None]
    costs = jnp.maximum(tableau.reduced_costs * tableau.directions, 0)[:, None]

    def least_ratio(rates: jax.Array) -> jax.Array:
        return jnp.where(rates > Accuracy.lp_feasibility, costs / rates, jnp.inf).min(axis=0)

    fractions = values - jnp.floor(values)
    down_penalties = fractions * least_ratio(-rates)
    up_penalties = (1 - fractions) * least_ratio(rates)
    # Where the penalties say nothing, the most fractional variable is taken, and rounded.
    down_scores = down_penalties + _LEAST_PENALTY * fractions
    up_scores = up_penalties + _LEAST_PENALTY * (1 - fractions)
    chosen = jnp.argmax(jnp.where(is_fractional, down_scores * up_scores, -1))
    return _Branching(
        is_chosen=is_fractional & (jnp.arange(len(values)) == chosen),
        floor=jnp.floor(values[chosen]),
        down_penalty=down_penalties[chosen],
        up_penalty=up_penalties[chosen],
        dives_up=up_scores[chosen] <= down_scores[chosen],
    )


def _away_from(values: jax.Array, lower: jax.Array, upper: jax.Array) -> _Branching:
    """Return a branching whose first child excludes this integral point."""
    chosen = jnp.argmax(lower < upper)
    dives_up = values[chosen] < upper[chosen]
    is_chosen = (lower < upper) & (jnp.arange(len(values)) == chosen)
    no_penalty = jnp.zeros(())
    return _Branching(is_chosen, values[chosen] - ~dives_up, no_penalty, no_penalty, dives_up)


def _add_node(nodes: _Nodes, bounds: Bounds, estimate: jax.Array, time: jax.Array) -> _Nodes:
    """Return the open nodes with one more, which takes the place of the worst if it is better."""
    place = jnp.argmax(nodes.estimates)
    is_kept = estimate < nodes.estimates[place]

    def entered(rows: jax.Array, row: jax.Array) -> jax.Array:
        return rows.at[place].set(jnp.where(is_kept, row, rows[place]))

    return jax.tree.map(entered, nodes, _Nodes(*bounds, estimate, time))


def _at_next_node(
    search: _Tree, child: Bounds, dives: jax.Array, integers: np.ndarray, depth_first: Any
) -> _Tree:
    """Return the search at the child, or else at an open node that may still beat the cutoff."""
    nodes = search.nodes
    estimates = jnp.where(nodes.estimates < search.cutoff, nodes.estimates, jnp.inf)
    priorities = jnp.where(depth_first & (estimates < jnp.inf), -nodes.times, estimates)
    place = jnp.argmin(priorities)
    taken = select(dives, child, Bounds(nodes.lower[place], nodes.upper[place]))
    is_closed = ~dives & (jnp.arange(len(estimates)) == place)
    return search._replace(
        bounds=jax.tree.map(lambda every, own: every.at[integers].set(own), search.bounds, taken),
        nodes=nodes._replace(estimates=jnp.where(is_closed, jnp.inf, estimates)),
        is_exhausted=~dives & (estimates[place] == jnp.inf),
    )
