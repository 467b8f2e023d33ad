"""An evolution strategy, which learns the shape of a valley from the ranks of its points alone.

It is Beyer and Sendhoff's matrix adaptation ("Simplify Your Covariance Matrix Adaptation Evolution
Strategy"), with negative weights for the worse half, on a penalty whose weights adapt.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._algorithms.hybrid import penalty
from jaxpso._base import draws
from jaxpso._base.batching import select
from jaxpso._base.draws import Draws
from jaxpso._base.kernels import in_full_precision
from jaxpso._local.descent import eps, limits
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._search import Best


class Restart(enum.IntEnum):
    """Where the strategy starts, and how. They come in rotation."""

    WIDE = 0  # Over the whole box.
    RELAXED = 1  # The same, but the objective outweighs the constraints.
    TIGHTENED = 2  # Around where that ended.
    LOCAL = 3  # Around the run's best.


class Strategy(NamedTuple):
    """The state of the strategy. Its positions are `mean + step * shape @ noise`.

    Attributes:
        key: the source of the noise.
        restarts: how many it has had.
        steps: `shape @ noise`, one column for each point of this generation.
        path: the recent moves of the mean, in terms of the noise.
        weights: the penalty's, for each side; zero at a start.
        sizes: the scatter of the merits, and of the positions, when each had last halved.
        idle: the generations since one did, or since the strategy improved the run's best.
    """

    key: jax.Array
    restarts: jax.Array
    mean: jax.Array
    step: jax.Array
    shape: jax.Array
    steps: jax.Array
    path: jax.Array
    weights: jax.Array
    sizes: jax.Array
    idle: jax.Array


def _noise(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Uniform with a variance of one. It does as well as normal noise, and is far cheaper."""
    return 12**0.5 * (Draws(key).uniform(shape) - 0.5)


def start(
    problem: FlatProblem, key: jax.Array, size: int, restarts: jax.Array, near: jax.Array
) -> Strategy:
    """A new strategy of `size` points. Unless it is wide, it starts at the position `near`."""
    box, random, key = problem.box, Draws(key), draws.successor(key)
    lower, upper = (bound[:, 0] for bound in box.search_bounds())
    wide, width = restarts % len(Restart) <= Restart.RELAXED.value, upper - lower
    return Strategy(
        key=key,
        restarts=restarts,
        mean=jnp.where(wide, lower + width * (0.25 + 0.5 * random.uniform(width.shape)), near),
        step=jnp.where(wide, 0.25, 0.1 * 0.03 ** random.uniform()),
        shape=jnp.diag(width),
        steps=width[:, None] * _noise(key, (box.size, size)),
        path=0 * width,
        weights=0 * limits(problem),
        sizes=jnp.full(2, jnp.inf, float),
        idle=jnp.zeros((), jnp.int32),
    )


def _reflected(box: Box, positions: jax.Array) -> jax.Array:
    """Positions, as columns, mirrored at the bounds until they are inside."""
    lower, upper = box.search_bounds(reach=jnp.inf)
    period = jnp.where(upper > lower, 2 * (upper - lower), 1)
    beyond = positions - jnp.where(positions < lower, lower, upper)
    beyond = abs(beyond - period * jnp.round(beyond / period))
    mirrored = jnp.where(positions < lower, lower + beyond, upper - beyond)
    inside = (lower <= positions) & (positions <= upper)
    return jnp.where(inside, positions, jnp.fmin(jnp.fmax(mirrored, lower), upper))


def centre(strategy: Strategy, box: Box) -> jax.Array:
    """The position for which the mean stands, as a column."""
    return _reflected(box, strategy.mean[:, None])


def points(strategy: Strategy, box: Box) -> jax.Array:
    """A generation's points, as columns."""
    return box.points(_reflected(box, strategy.mean[:, None] + strategy.step * strategy.steps))


def tell(
    strategy: Strategy, problem: FlatProblem, values: Values, best: Best, leads: jax.Array
) -> Strategy:
    """The strategy after a generation, started anew if it has no more to give.

    It `leads` if it has just improved the run's best.
    """
    box, size = problem.box, len(values.objective)
    relaxed = strategy.restarts % len(Restart) == Restart.RELAXED.value
    merit, weights = _merits(problem, values, strategy.weights, relaxed)
    spread, least = penalty.spread(merit), merit.min()
    lower, upper = box.search_bounds()
    reach = strategy.step * abs(strategy.steps) / jnp.where(upper > lower, upper - lower, 1)
    sizes = jnp.stack([spread, reach.max()])
    halved = (sizes < strategy.sizes / 2) & (sizes > 0)
    adapted = _adapted(strategy, merit)._replace(
        weights=weights,
        sizes=jnp.where(halved, sizes, strategy.sizes),
        idle=jnp.where(halved.any() | leads, 0, strategy.idle + 1),
    )
    # It ends once it has converged or diverged, is bound for a worse value than the best, or idles.
    gap = jnp.where(best.violation > 0, 0, least - best.objective)
    ends = ~(reach.max() > jnp.where(relaxed, 1e-4, 10 * eps())) | ~(reach.max() < 100)
    ends |= (spread > 0) & (spread < 10 * eps() * abs(least) + 1e-5 * gap)
    ends |= adapted.idle > 100 + 10 * box.size
    near = jnp.where(relaxed, centre(strategy, box), box.positions(best.point[:, None]))
    return select(
        ends, start(problem, adapted.key, size, strategy.restarts + 1, near[:, 0]), adapted
    )


def _merits(
    problem: FlatProblem, values: Values, weights: jax.Array, relaxed: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The points' penalised objectives, and the next weights.

    A weight rises while most points break its side. Sides are aimed at from inside, by nearly as
    much as the points scatter: else in a corner of many constraints none would be feasible.
    """
    objective, beyond = penalty.read(problem, values)
    spreads, most = penalty.spread(beyond), limits(problem)
    room = jnp.where(np.arange(len(most)) < problem.counts[0], jnp.inf, most)
    beyond += jnp.minimum(0.8 * spreads, room)[:, None]
    parity = penalty.parity(penalty.spread(objective), spreads)
    broken = (beyond > 0).sum(axis=1) / jnp.maximum(jnp.isfinite(objective).sum(), 1)
    ceiling = jnp.where(relaxed, 0.3 / jnp.maximum(broken.sum(), 1), eps() ** -0.5)
    weights = jnp.minimum(jnp.where(weights > 0, weights, 0.1 * parity), ceiling * parity)
    merit = penalty.penalised(objective, beyond, weights)
    floor = 0.01 * penalty.parity(penalty.spread(merit), spreads)
    return merit, jnp.maximum(weights * jnp.exp(0.3 * (broken - 0.5)), floor * (spreads > 0))


@in_full_precision
def _adapted(strategy: Strategy, merit: jax.Array) -> Strategy:
    """The next generation's distribution. The learning rates are CMA-ES's usual ones."""
    n, size = strategy.steps.shape
    by_rank = np.log((size + 1) / 2 / np.arange(1, size + 1))
    by_rank /= np.where(by_rank > 0, by_rank[by_rank > 0].sum(), -by_rank[by_rank < 0].sum())
    parents = float(1 / (by_rank[by_rank > 0] ** 2).sum())
    path_rate, rank_one = (parents + 2) / (n + parents + 5), 2 / ((n + 1.3) ** 2 + parents)
    rank_many = min(1 - rank_one, 2 * (parents - 1.75 + 1 / parents) / ((n + 2) ** 2 + parents))

    weights = jnp.asarray(by_rank.tolist())[_ranks(merit)]
    noise, selected = _noise(strategy.key, (n, size)), jnp.maximum(weights, 0)
    path = (1 - path_rate) * strategy.path
    path += (parents * path_rate * (2 - path_rate)) ** 0.5 * (noise @ selected)
    shape = (
        (1 - rank_one / 2) * strategy.shape
        + rank_one / 2 * jnp.outer(strategy.shape @ path, path)
        + rank_many / 2 * (strategy.steps * weights) @ noise.T
    )
    # The aim inside the sides moves with the scatter, which the path mistakes for a long slope.
    growth = jnp.minimum(path_rate / 2 * (path @ path / n - 1), 0.05)
    # On a plateau the ranks say nothing, until the points reach its edge.
    growth += 0.3 * ((merit == merit.min()).sum() > size // 2)
    key = draws.successor(strategy.key)
    return strategy._replace(
        key=key,
        mean=strategy.mean + strategy.step * (strategy.steps @ selected),
        step=strategy.step * jnp.exp(growth),
        shape=shape,
        steps=shape @ _noise(key, (n, size)),
        path=path,
    )


def _ranks(values: jax.Array) -> jax.Array:
    """Each value's place in order. For a few, comparing all pairs is far faster than XLA's sort."""
    if len(values) > 256:
        return jnp.argsort(jnp.argsort(values))
    earlier = jnp.arange(len(values))[:, None] < jnp.arange(len(values))
    return jnp.where(earlier, values[:, None] <= values, values[:, None] < values).sum(axis=0)
