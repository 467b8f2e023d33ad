"""Local search over the integer neighbours of a point: one variable, or two, changed by one.

A change that gains is made again at twice the length. The continuous variables follow each change
by one subproblem's step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.feasibility import beats
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.sqp import merit
from jaxpso._solvers.sqp.merit import Comparison
from jaxpso._solvers.sqp.state import Sqp
from jaxpso._solvers.sqp.subproblem import Options, Step, plain_options

# The most neighbours in one descent, those out of bounds included. If there are continuous
# variables, each neighbour costs a subproblem, so the arithmetic is limited too. All tuned.
_MOST_IF_ALL_INTEGER, _MOST_IF_MIXED, _MOST_OPERATIONS = 5_000, 4_000, 1e7
# The least penalty weight for a neighbour, in terms of the objective's slope. Tuned.
_EXTRA_WEIGHT = 3


class Neighbours(NamedTuple):
    """The state of the local search.

    Attributes:
        number: the index of the neighbour to try. It keeps rising, and cycles through the changes.
        end: the number at which every change has failed since the last one that succeeded.
        length: by how much its variables change.
        penalty_weights: the merit function's, which hold for this neighbour's trial only.
    """

    number: jax.Array
    end: jax.Array
    length: jax.Array
    penalty_weights: jax.Array


def start(problem: FlatProblem) -> Neighbours:
    """Return the state before any point has been evaluated."""
    zero = jnp.zeros((), jnp.int32)
    return Neighbours(zero, zero, jnp.ones(()), jnp.zeros(one_sided.count(problem)))


def count_neighbours(integers: int) -> int:
    """Return how many neighbours a point has: two for each variable, and four for each pair."""
    return 2 * integers**2


def most_neighbours(problem: FlatProblem) -> int:
    """Return how many neighbours a descent may try."""
    real = int((~problem.box.integer).sum())
    if not real:
        return _MOST_IF_ALL_INTEGER
    operations = real * problem.box.size * (real + one_sided.count(problem))
    affordable = max(int(_MOST_OPERATIONS / operations), 2 * len(problem.box.integers))
    return min(affordable, _MOST_IF_MIXED)


def recentre(problem: FlatProblem, neighbours: Neighbours) -> Neighbours:
    """Return the state with every change still to be tried."""
    return neighbours._replace(end=neighbours.number + count_neighbours(len(problem.box.integers)))


def choose(
    problem: FlatProblem,
    neighbours: Neighbours,
    point: jax.Array,
    is_wanted: jax.Array,
    most: Any,
) -> tuple[Neighbours, jax.Array, jax.Array]:
    """Return the state at the first untried neighbour within bounds, the step to it, and
    if there is one.

    Args:
        problem, neighbours: the problem, and the state.
        point: the iterate, whose neighbours these are.
        is_wanted: if not, none is looked for. Under `vmap` every run comes here.
        most: the limit on the neighbours' numbers.
    """
    box, integers = problem.box, np.array(problem.box.integers)
    end = jnp.where(is_wanted, jnp.minimum(neighbours.end, most), 0)
    room_below, room_above = (point - box.lower)[integers], (box.upper - point)[integers]
    index, change = choose_neighbour(neighbours.number, end, room_below, room_above)
    room = jnp.where(change > 0, room_above, jnp.where(change < 0, room_below, jnp.inf)).min()
    length = jnp.where(index == neighbours.number, jnp.clip(room, 1, neighbours.length), 1)
    step = jnp.zeros(box.size).at[integers].set(length * change)
    return neighbours._replace(number=index, length=length), step, index < end


def lengthen(neighbours: Neighbours) -> Neighbours:
    """Return the state once a change has gained."""
    return neighbours._replace(length=2 * neighbours.length)


def go_on(neighbours: Neighbours) -> Neighbours:
    """Return the state once a change has failed. A long one is tried again at a length of one."""
    number = neighbours.number + (neighbours.length == 1)
    return neighbours._replace(number=number, length=jnp.ones_like(neighbours.length))


def choose_neighbour(
    index: jax.Array, end: jax.Array, room_below: jax.Array, room_above: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the first number from `index` up to `end` whose change stays in bounds, and
    that change.
    """
    integers = len(room_below)

    def leaves_the_box(index: jax.Array) -> jax.Array:
        change = _change(index, integers)
        return (index < end) & ((change > room_above) | (-change > room_below)).any()

    index = jax.lax.while_loop(leaves_the_box, lambda index: index + 1, index)
    return index, _change(index, integers)


def _change(index: jax.Array, integers: int) -> jax.Array:
    """Return the change with this number. The changes of a single variable come first."""
    index %= count_neighbours(integers)
    sign = 1 - 2 * (index % 2)
    first = index // 2 % integers
    second = (first + index // (2 * integers)) % integers
    # Each pair comes up in both orders: once to move together, and once to move apart.
    second_sign = sign * jnp.sign(second - first)
    place = jnp.arange(integers)
    return (sign * (place == first) + second_sign * (place == second)).astype(float)


def options(problem: FlatProblem, sqp: Sqp, step: jax.Array) -> Options:
    """Give the options of the subproblem that fits the continuous variables to an integer step."""
    return plain_options(problem, sqp)._replace(fixed_step=step, trust_radius=jnp.ones_like(step))


def set_weights(neighbours: Neighbours, sqp: Sqp, step: Step) -> Neighbours:
    """Return the state with the penalty weights by which the neighbour at the end of
    `step` is judged.
    """
    weights = merit.update_weights(sqp.penalty_weights, step.multipliers)
    # It must also pay for violating a constraint that the linear model thought inactive.
    weights += _EXTRA_WEIGHT * sqp.constraint_scale * sqp.initial_slope
    return neighbours._replace(penalty_weights=weights)


def accepts(problem: FlatProblem, sqp: Sqp, trial: Comparison) -> jax.Array:
    """Whether a neighbour is better than the iterate.

    With continuous variables, the merit decides, since SQP can then remove a violation. Without
    them, the feasibility rule does.
    """
    if not problem.box.integer.all():
        return trial.is_finite & (trial.increase < 0)
    new, old = (trial.violation, trial.values[0]), (trial.violation_before, sqp.objective)
    return trial.is_finite & beats(new, old)
