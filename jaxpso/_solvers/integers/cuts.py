"""What earlier descents have shown of a mixed-integer problem: its tangent planes, or cuts.

A cut lies below a convex function everywhere. One that a later point shows to lie above its
function is dropped.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import draws
from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import select
from jaxpso._problem.flat import FlatProblem

# First guesses, checked on MINLPLib.
_CUTS, _CUTS_PER_VARIABLE, _MOST_CUTS = 20, 2, 300
_ASSIGNMENTS_REMEMBERED = 64
# An inequality gets a cut if it is this near to its limit, in scaled variables.
_NEARLY_ACTIVE = 1e-3


class Linearisation(NamedTuple):
    """The functions at a point: the objective, the inequalities, and the equalities.

    Attributes:
        point, values, jacobian: the point, and the functions there.
        signs: of each function's multiplier, which says on which side an equality binds.
    """

    point: jax.Array
    values: jax.Array
    jacobian: jax.Array
    signs: jax.Array


class Cuts(NamedTuple):
    """The pool. A cut says that `sign * function(x) >= constant + slopes @ x`.

    Attributes:
        functions, signs, constants, slopes: of each cut. An empty slot has a sign of zero.
        following: the slot for the next cut.
        latest, best: the linearisations from the last descent, and from the best one.
        count: how many descents have given a linearisation.
        is_nonlinear: which functions have shown two different gradients.
        assignments: the digests of the integers' values that were proposed last.
    """

    functions: jax.Array
    signs: jax.Array
    constants: jax.Array
    slopes: jax.Array
    following: jax.Array
    latest: Linearisation
    best: Linearisation
    count: jax.Array  # type: ignore[assignment]
    is_nonlinear: jax.Array
    assignments: jax.Array


def capacity(problem: FlatProblem) -> int:
    """Return how many cuts are kept."""
    return min(_CUTS + _CUTS_PER_VARIABLE * problem.box.size, _MOST_CUTS)


def make_empty_pool(problem: FlatProblem) -> Cuts:
    """Return the pool before any descent."""
    variables, functions, cuts = problem.box.size, 1 + sum(problem.counts), capacity(problem)
    nothing = Linearisation(
        jnp.zeros(variables),
        jnp.zeros(functions),
        jnp.zeros((functions, variables)),
        jnp.ones(functions),
    )
    return Cuts(
        functions=jnp.zeros(cuts, jnp.int32),
        signs=jnp.zeros(cuts),
        constants=jnp.zeros(cuts),
        slopes=jnp.zeros((cuts, variables)),
        following=jnp.int32(0),
        latest=nothing,
        best=nothing,
        count=jnp.int32(0),
        is_nonlinear=jnp.zeros(functions, bool),
        assignments=jnp.zeros(_ASSIGNMENTS_REMEMBERED, jnp.uint32),
    )


def digest(whole_numbers: jax.Array) -> jax.Array:
    """Return a hash of the integer variables' values."""
    words = jnp.remainder(whole_numbers, 2.0**31).astype(jnp.int32).astype(jnp.uint32)
    places = jnp.arange(len(words), dtype=jnp.uint32)
    return draws.scramble(jnp.stack([words, words]), places).sum(dtype=jnp.uint32)


def add_assignment(cuts: Cuts, whole_numbers: jax.Array) -> Cuts:
    """Return the pool, which now remembers these values of the integers, and forgets the oldest."""
    return cuts._replace(assignments=jnp.append(cuts.assignments[1:], digest(whole_numbers)))


def add_linearisation(
    problem: FlatProblem, cuts: Cuts, new: Linearisation, is_best: jax.Array
) -> Cuts:
    """Return the pool with the cuts at a new point, and without those that this point refutes."""
    unit, last = problem.box.unit(new.point), cuts.latest
    steepest = (abs(new.jacobian) * unit).max(axis=1)
    change = (abs(new.jacobian - last.jacobian) * unit).max(axis=1)
    has_changed = (cuts.count > 0) & (change > Accuracy.quarter_of_the_digits * steepest)
    is_nonlinear = cuts.is_nonlinear | has_changed

    terms = abs(cuts.constants) + abs(cuts.slopes) @ abs(new.point)
    overshoots = cuts.constants + cuts.slopes @ new.point - cuts.signs * new.values[cuts.functions]
    signs = jnp.where(overshoots > Accuracy.near_a_constraint * terms, 0, cuts.signs)

    numbers = jnp.arange(len(new.values), dtype=jnp.int32)
    is_inequality = (numbers > 0) & (numbers <= problem.counts[0])
    is_slack = is_inequality & (new.values < -_NEARLY_ACTIVE * steepest)
    is_cut = is_nonlinear & ~is_slack & (steepest > 0) & jnp.isfinite(new.values)
    is_cut &= jnp.cumsum(is_cut) <= len(signs)
    places = (cuts.following + jnp.cumsum(is_cut, dtype=jnp.int32) - 1) % len(signs)
    places = jnp.where(is_cut, places, len(signs))

    def entered(pool: jax.Array, rows: jax.Array) -> jax.Array:
        return pool.at[places].set(rows, mode="drop")

    return cuts._replace(
        functions=entered(cuts.functions, numbers),
        signs=entered(signs, new.signs),
        constants=entered(cuts.constants, new.signs * (new.values - new.jacobian @ new.point)),
        slopes=entered(cuts.slopes, new.signs[:, None] * new.jacobian),
        following=(cuts.following + is_cut.sum(dtype=jnp.int32)) % len(signs),
        latest=new,
        best=select(is_best | (cuts.count == 0), new, cuts.best),
        count=cuts.count + 1,
        is_nonlinear=is_nonlinear,
    )
