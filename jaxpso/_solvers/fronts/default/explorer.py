"""The explorer's offspring, from the pool's best points and from scouts that ignore constraints.

Two populations that share their offspring are from Tian, Zhang, Xiao, Zhang and Jin's CCMO.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.batching import choose_first
from jaxpso._core.draws import Draws
from jaxpso._core.kernels import confine
from jaxpso._engine.archive import Archive
from jaxpso._engine.dominance import map_points, square_distances
from jaxpso._problem.box import Box
from jaxpso._solvers.fronts import variation
from jaxpso._solvers.fronts.default import discrete
from jaxpso._solvers.fronts.default.pool import GradedArchive
from jaxpso._solvers.moves import Moves

# All tuned on MW. The shares of the offspring from differential evolution, and from drawing one
# variable anew. The rest are crossed and mutated as in NSGA-II.
_SHARE_DIFFERENTIAL, _SHARE_RESET = 0.2, 0.25
# The share that is replaced by points between refined neighbours: usually, and at the end of a run.
_SHARE_BETWEEN, _SHARE_BETWEEN_WHEN_FILLING = 0.1, 0.8
# The share whose parents are scouts.
_SHARE_OF_SCOUTS = 0.4
# The share that are neighbours in the discrete variables follows those variables' share, within
# these limits. No other operator suits a permutation.
_SHARES_DISCRETE = 0.15, 0.9
_DISTRIBUTION_INDEX = 20
# A variable is reset within a wider range, so that it often lands on a bound.
_BEYOND_A_BOUND = 0.2
# The range of differential evolution's scale factor.
_LEAST_SCALE, _MOST_SCALE = 0.3, 0.9


def update_scouts(scouts: Archive, new: Archive) -> Archive:
    """Return the scouts after a generation, all of whose points count as feasible unless
    they failed.
    """
    return scouts.merge(
        new._replace(violation=jnp.where(new.violation < jnp.inf, 0, new.violation))
    )


def breed(
    box: Box, pool: GradedArchive, scouts: Archive, is_filling: jax.Array, random: Draws
) -> jax.Array:
    """Return the positions of a generation, as many as there are scouts.

    If it `is_filling` a front that there is no budget to refine, most lie between refined points.
    """
    size = scouts.size
    parents = pool.archive.first(size).join(scouts)
    positions = variation.find_positions(box, parents, random)
    lower, upper = bounds = box.search_bounds(positions)
    offset = size * (random.uniform((size,)) < _SHARE_OF_SCOUTS)
    own, mate, other = (
        positions[:, offset + variation.hold_tournaments(random, size, scouts.usable)]
        for _ in range(3)
    )

    crossed = variation.simulated_binary_crossover(
        (own, mate), bounds, 1.0, _DISTRIBUTION_INDEX, random
    )
    genetic = variation.polynomial_mutation(
        crossed[:, :size], bounds, 1 / box.size, _DISTRIBUTION_INDEX, random
    )
    differential = own + random.between(_LEAST_SCALE, _MOST_SCALE, (size,)) * (mate - other)
    is_reset = jnp.arange(box.size)[:, None] == random.integers((size,), box.size)
    is_reset |= random.uniform(own.shape) < 1 / box.size**2
    shares = random.between(-_BEYOND_A_BOUND, 1 + _BEYOND_A_BOUND, own.shape)
    reset = jnp.where(is_reset, lower + (upper - lower) * shares, own)
    between, has_neighbour = _interpolate_neighbours(box, pool, size, random)

    share_between = jnp.where(is_filling, _SHARE_BETWEEN_WHEN_FILLING, _SHARE_BETWEEN)
    toss = random.uniform((size,))
    chosen = choose_first(
        (has_neighbour & (random.uniform((size,)) < share_between), between),
        (toss < _SHARE_DIFFERENTIAL, differential),
        (toss < _SHARE_DIFFERENTIAL + _SHARE_RESET, reset),
        otherwise=genetic,
    )
    if (moves := Moves.of(box)).variables:
        share = np.clip(moves.variables / box.size, *_SHARES_DISCRETE)
        share = _SHARES_DISCRETE[1] if box.places.permutations else share
        neighbours = discrete.draw_neighbours(box, moves, pool, size, random)
        chosen = jnp.where(random.uniform((size,)) < share, neighbours, chosen)
    return confine(chosen, lower, upper)


def _interpolate_neighbours(
    box: Box, pool: GradedArchive, size: int, random: Draws
) -> tuple[jax.Array, jax.Array]:
    """Positions on lines between refined neighbours, and whether each has such a pair.

    Where the best designs vary smoothly along the front, these lie very near to it.
    """
    scaled, is_refined = pool.scaled, pool.is_refined
    counts = jnp.cumsum(is_refined, dtype=jnp.int32)
    first = jnp.searchsorted(counts, 1 + random.integers((size,), counts[-1]), method="compare_all")
    first = jnp.minimum(first, len(counts) - 1)

    def neighbour(own: jax.Array, objective: jax.Array) -> tuple[jax.Array, jax.Array]:
        is_candidate = is_refined & (scaled[objective] < own[objective])
        distances = jnp.where(is_candidate, square_distances(scaled, own), jnp.inf)
        return jnp.argmin(distances), is_candidate.any()

    second, has_neighbour = map_points(
        neighbour, scaled[:, first], random.integers((size,), len(scaled))
    )
    start, end = (box.positions(pool.archive.points[:, places]) for places in (first, second))
    return start + random.uniform((size,)) * (end - start), has_neighbour
