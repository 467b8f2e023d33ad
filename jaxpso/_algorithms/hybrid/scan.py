"""The coordinate scan: from the run's best point, one variable at a time is drawn anew.

Where the variables hardly interact, it finds each one's basin in a few dozen evaluations. No change
of one variable keeps an equality, so constraints are only penalised, and a descent mends them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._algorithms.hybrid import penalty
from jaxpso._base import draws
from jaxpso._base.batching import select
from jaxpso._base.draws import Draws
from jaxpso._local.descent import eps, limits
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._search import Best

# It gives up after so many draws for each variable without a gain.
_IDLE_DRAWS = 40


class Scan(NamedTuple):
    """The state of the scan.

    Attributes:
        key: the source of the next round's random numbers.
        centre: the point whose variables are drawn anew. It is each round's first point.
        merged: the last centre with all of its changes that gained. It is the second.
        weights: the penalty's, for each side.
        rounds, idle: how many it has had since it started, and since the last that gained.
        ended_at: the centre when it last gave up after some gain.
        unrefined: whether no descent has started there yet.
    """

    key: jax.Array
    centre: jax.Array
    merged: jax.Array
    weights: jax.Array
    rounds: jax.Array
    idle: jax.Array
    ended_at: jax.Array
    unrefined: jax.Array


def start(problem: FlatProblem, key: jax.Array) -> Scan:
    """A scan that has yet to be given its centre."""
    zero, centre = jnp.zeros((), jnp.int32), jnp.asarray(problem.box.centre)
    return Scan(key, centre, centre, 0 * limits(problem), zero, zero, centre, jnp.asarray(False))


def centred(scan: Scan, best: Best) -> Scan:
    """The scan, at the run's best if it is about to start."""
    return select(scan.rounds == 0, scan._replace(centre=best.point, merged=best.point), scan)


def _changed(scan: Scan, box: Box, size: int) -> jax.Array:
    """Which variable each point changes, as a mask."""
    first = Draws(draws.successor(scan.key, branch=1)).integers((), box.size)
    column = jnp.arange(size)
    return (jnp.arange(box.size)[:, None] == (column + first) % box.size) & (column > 1)


def points(scan: Scan, box: Box, size: int) -> jax.Array:
    """A round's points, as columns. Half of them stay within some smaller distance."""
    random, centre = Draws(scan.key), box.positions(scan.centre[:, None])
    lower, upper = box.search_bounds(centre)
    reach = (upper - lower) * jnp.minimum(30 ** (1 - 2 * random.uniform((size,))), 1)
    reach += box.integer[:, None]
    low, high = jnp.maximum(lower, centre - reach), jnp.minimum(upper, centre + reach)
    drawn = box.points(jnp.clip(low + (high - low) * random.uniform((size,)), lower, upper))
    kept = jnp.where(jnp.arange(size) == 1, scan.merged[:, None], scan.centre[:, None])
    return jnp.where(_changed(scan, box, size), drawn, kept)


def tell(scan: Scan, problem: FlatProblem, values: Values, best: Best) -> Scan:
    """The scan after a round. Once it has long not gained, it starts again with other weights."""
    box, size = problem.box, len(values.objective)
    objective, beyond = penalty.read(problem, values)
    chance = Draws(draws.successor(scan.key, branch=2)).uniform()
    # A third of the scans put feasibility first. In the rest a side first counts 0.01 to 3 times,
    # and its weight swings: changes that break it then pair up with others that mend it.
    strictness = jnp.where(chance > 2 / 3, eps() ** -0.5, 0.01 * 300 ** (1.5 * chance))
    parity = penalty.parity(penalty.spread(objective), penalty.spread(beyond))
    weights = jnp.where(scan.rounds == 0, strictness * parity, scan.weights)
    merit, tried = penalty.penalised(objective, beyond, weights), points(scan, box, size)

    # Of equals the last is taken, so that the centre wanders over a plateau.
    centre = tried[:, size - 1 - jnp.argmin(merit[::-1])]
    changes = jnp.where(_changed(scan, box, size), merit, jnp.inf)
    each_best = jnp.take_along_axis(tried, changes.argmin(axis=1)[:, None], axis=1)[:, 0]
    merged = jnp.where(changes.min(axis=1) < merit[0], each_best, centre)
    gained = merit.min() < merit[0] - 1e-3 * penalty.spread(objective)
    rounds, idle = scan.rounds + 1, jnp.where(gained, 0, scan.idle + 1)
    over = (idle * size > _IDLE_DRAWS * box.size) | (rounds * size > 10 * _IDLE_DRAWS * box.size)
    moved = over & (idle < rounds)
    scan = Scan(
        key=draws.successor(scan.key),
        centre=centre,
        merged=merged,
        weights=weights * jnp.where(beyond[:, 0] > 0, 1.1, 0.9),
        rounds=rounds * ~over,
        idle=idle * ~over,
        ended_at=jnp.where(moved, centre, scan.ended_at),
        unrefined=scan.unrefined | moved,
    )
    return centred(scan, best)
