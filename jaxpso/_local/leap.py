"""A leap: from the optimum of the linear relaxation to whole numbers.

Where every variable is an integer, a tabu search then walks over the linear model, and the weight
of a constraint grows while it is broken. So it reaches feasible points that differ in many
variables, and evaluates none on the way.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._base import draws
from jaxpso._base.batching import batch_max
from jaxpso._base.draws import Draws
from jaxpso._local.descent import Descent, all_integer, limits, sides
from jaxpso._problem.flat import FlatProblem

_MOVES_PER_VARIABLE, _MOST_OPERATIONS = 100, 10**8


class Model(NamedTuple):
    """Minimise `slope @ step` with `offsets + rows @ step <= 0` and `lower <= step <= upper`."""

    slope: jax.Array
    rows: jax.Array
    offsets: jax.Array
    lower: jax.Array
    upper: jax.Array


def rounded(
    problem: FlatProblem,
    descent: Descent,
    relaxed: jax.Array,
    multipliers: jax.Array,
    wanted: jax.Array,
) -> jax.Array:
    """A point near the relaxation's optimum, whose `multipliers` these are."""
    box, point, random = problem.box, descent.point, Draws(descent.key)
    dither = (0.5 + 0.3 * random.uniform()) * (2 * random.uniform((box.size,)) - 1)
    whole = jnp.where(box.integer, jnp.floor(relaxed + dither + 0.5), relaxed)
    if not (all_integer(problem) and len(multipliers)):
        return whole
    reach = jnp.ceil(descent.radius * descent.unit)
    lower, upper = (jnp.clip(bound - point, -reach, reach) for bound in (box.lower, box.upper))
    beyond = sides(problem, descent.values) - limits(problem)
    model = Model(descent.jacobian[0], sides(problem, descent.jacobian), beyond, lower, upper)
    start = jnp.clip(whole - point, lower, upper)
    return point + walk(model, start, multipliers, draws.successor(descent.key), wanted)


def walk(
    model: Model, start: jax.Array, multipliers: jax.Array, key: jax.Array, wanted: jax.Array
) -> jax.Array:
    """The best feasible step that a walk from `start` meets, or else `start`.

    `multipliers` are the relaxation's. Part of each is charged for the use of its row, which keeps
    the walk among the points that could be best.
    """
    size, count = len(start), len(model.offsets)
    scale = abs(model.rows).max(axis=1)
    rows, offsets = (a / jnp.where(scale > 0, scale, 1) for a in (model.rows.T, model.offsets))
    cost = model.slope + (0.4 + 0.6 * Draws(key).uniform()) * multipliers @ model.rows
    cost /= jnp.maximum(abs(model.slope).max(), jnp.finfo(cost.dtype).tiny)
    hair, signs = 100 * jnp.finfo(cost.dtype).eps, np.array([[1], [-1]])

    def move(turn: Any, state: Any) -> Any:
        step, weights, barred_until, best, least = state
        beyond = offsets + step @ rows
        broken, value = beyond > hair, model.slope @ step
        better = ~broken.any() & (value < least)
        best, least = jnp.where(better, step, best), jnp.where(better, value, least)
        weights = jnp.where(broken, 1.02 * weights + 0.003, weights)
        weights = jnp.minimum(weights * jnp.where(broken.any(), 1, 0.6), 1e6)

        merit = signs * cost + (weights * jnp.maximum(beyond + signs[..., None] * rows, 0)).sum(-1)
        allowed = jnp.stack([step < model.upper, step > model.lower]) & (barred_until <= turn)
        choice = jnp.argmin(jnp.where(allowed, merit, jnp.inf))
        chosen = (jnp.arange(2 * size).reshape(2, size) == choice) & allowed
        tenure = 2 + (draws.scramble(key, turn.astype(jnp.uint32)) % 6).astype(turn.dtype)
        barred_until = jnp.where(chosen[::-1], turn + tenure, barred_until)
        return step + (signs * chosen).sum(axis=0), weights, barred_until, best, least

    most = min(_MOVES_PER_VARIABLE * size, _MOST_OPERATIONS // (size * count))
    moves = jnp.where(batch_max(wanted), most, 0).astype(jnp.int32)
    free, none = jnp.zeros((2, size), jnp.int32), jnp.full((), jnp.inf, float)
    first = start, jnp.full(count, 0.1, float), free, start, none
    return jax.lax.fori_loop(jnp.int32(0), moves, move, first)[3]
