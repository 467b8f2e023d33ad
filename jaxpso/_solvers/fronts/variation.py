"""A genetic algorithm's offspring: their parents, their crossover, and their mutation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import draws
from jaxpso._core.batching import select_rarely
from jaxpso._core.draws import Draws
from jaxpso._core.kernels import confine
from jaxpso._engine.archive import Archive
from jaxpso._problem.box import Box

# While every point has failed, the range in which an unbounded variable is drawn grows by its first
# width in so many generations.
_GENERATIONS_TO_WIDEN = 4
_SHARE_OF_VARIABLES_CROSSED = 0.5
_BRANCH_OF_UNIFORM = 1


class Offspring(NamedTuple):
    """A generation that waits for its values.

    Attributes:
        key: the source of the next generation's random numbers.
        number: how many generations have been evaluated.
        points: as columns.
    """

    key: jax.Array
    number: jax.Array
    points: jax.Array

    @classmethod
    def first(cls, box: Box, key: jax.Array, size: int, x0: Any) -> "Offspring":
        """Uniform points, after any starting points."""
        points = box.draw_points(Draws(key), size)
        points = points if x0 is None else points.at[:, : x0.shape[1]].set(x0)
        return cls(draws.derive_key(key), jnp.zeros((), jnp.int32), points)

    def make_next(self, box: Box, positions: jax.Array, has_parents: jax.Array) -> "Offspring":
        """Give the next generation: at these positions, or uniform while every point has failed."""

        def uniform() -> jax.Array:
            bounds = box.search_bounds(reach=1 + self.number / _GENERATIONS_TO_WIDEN)
            return Draws(draws.derive_key(self.key, _BRANCH_OF_UNIFORM)).between(
                *bounds, positions.shape
            )

        points = box.points(select_rarely(~has_parents, uniform, positions))
        return Offspring(draws.derive_key(self.key), self.number + 1, points)


def find_positions(box: Box, archive: Archive, random: Draws) -> jax.Array:
    """Return where the archive's points lie on the search's scales.

    An empty place repeats the first.

    An integer lies anywhere in the interval that rounds to it, so that small steps can change it.
    """
    points = jnp.where(archive.violation < jnp.inf, archive.points, archive.points[:, :1])
    if box.integers:
        points += box.integer[:, None] * random.between(-0.5, 0.5, points.shape)
    return box.positions(points)


def hold_tournaments(random: Draws, count: int, entrants: jax.Array) -> jax.Array:
    """Return the winners of `count` binary tournaments among the first `entrants` of a
    sorted archive.
    """
    return random.integers((2, count), jnp.maximum(entrants, 1)).min(axis=0)


def _power(base: jax.Array, exponent: Any) -> jax.Array:
    """`base**exponent` in float32, which a CPU vectorises. A random factor needs no more digits."""
    return jnp.exp(jnp.log(base.astype(jnp.float32)) * jnp.asarray(exponent, jnp.float32))


def simulated_binary_crossover(
    parents: tuple[jax.Array, jax.Array],
    bounds: tuple[jax.Array, jax.Array],
    rate: Any,
    index: Any,
    random: Draws,
) -> jax.Array:
    """Return two children for each pair of columns (Deb and Agrawal, 1995): all first
    ones, then the rest.

    Their distance is the parents' times a spread factor, whose density is `b**index` below one and
    `b**-(index + 2)` above, and is cut off where a child would pass its bound.

    Args:
        parents: the first of each pair, and the second.
        bounds: the lower and the upper, as columns.
        rate: the chance that a pair is crossed. Then half of its variables are.
        index: the distribution index; a larger one keeps children nearer to their parents.
        random: the generation's random numbers.
    """
    (first, second), (lower, upper) = parents, bounds
    middle, half = (first + second) / 2, abs(first - second) / 2
    share, toss = random.uniform(first.shape), random.uniform(first.shape)
    is_crossed = (random.uniform(first.shape[1:]) < rate) & (toss < _SHARE_OF_VARIABLES_CROSSED)
    is_crossed &= half > 0
    first_goes_up = toss < _SHARE_OF_VARIABLES_CROSSED / 2

    def child(parent: jax.Array, goes_up: jax.Array) -> jax.Array:
        most_spread = jnp.where(goes_up, upper - middle, middle - lower) / half
        twice_the_quantile = share * (2 - _power(most_spread, -(index + 1)))
        base = jnp.where(twice_the_quantile <= 1, twice_the_quantile, 1 / (2 - twice_the_quantile))
        step = jnp.where(goes_up, half, -half) * _power(base, 1 / (index + 1))
        return jnp.where(is_crossed, confine(middle + step, lower, upper), parent)

    return jnp.hstack([child(first, first_goes_up), child(second, ~first_goes_up)])


def polynomial_mutation(
    positions: jax.Array, bounds: tuple[jax.Array, jax.Array], rate: Any, index: Any, random: Draws
) -> jax.Array:
    """Return the positions, some of whose coordinates take a step (Deb and Goyal, 1996).

    A step of the share `d` of the range has the density `(1 - d)**index`, cut off at the bound. The
    arguments are as for `simulated_binary_crossover`, but `rate` is the chance for a coordinate.
    """
    (lower, upper), share = bounds, random.uniform(positions.shape)
    width, goes_up = upper - lower, share > 0.5
    room = jnp.where(goes_up, upper - positions, positions - lower) / width
    quantile = abs(2 * share - 1)
    base = 1 - quantile * (1 - _power(jnp.maximum(1 - room, 0), index + 1))
    step = jnp.where(goes_up, width, -width) * (1 - _power(base, 1 / (index + 1)))
    mutates = (random.uniform(positions.shape) < rate) & (width > 0)
    return confine(jnp.where(mutates, positions + step, positions), lower, upper)
