"""The widest hole among the refined points: the candidate that is farthest from them all."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._engine.dominance import coarsen, map_points, measure_to_nearest, square_distances
from jaxpso._solvers.fronts.default.pool import GradedArchive
from jaxpso._solvers.fronts.default.targets import Target, are_tried

# A candidate lies this share of the way from a point to its neighbour, so a pair has one on either
# side of its middle. If the front has a gap between the two, each finds the end of one piece.
_SHARE_TO_NEIGHBOUR = 0.45
# A candidate is dropped if a third point is nearer to it than this share of its own point's
# distance, since that pair are then not neighbours.
_LEAST_SHARE_OF_ROOM = 0.9
_NEIGHBOURS_FOR_A_NORMAL = 8


class Candidates(NamedTuple):
    """Places between two of the pool's points, or at one.

    Attributes:
        first, second: the indices of those points.
        room: the scaled distance to the nearest refined point; zero for no candidate.
        is_tried: whether it has been a target in this round.
    """

    first: jax.Array
    second: jax.Array
    room: jax.Array
    is_tried: jax.Array


def list_candidates(pool: GradedArchive, earlier: jax.Array) -> Candidates:
    """Give the kept points that are not refined, and then the places between refined neighbours."""
    scaled, is_refined = pool.scaled, pool.is_refined
    own = jnp.arange(pool.archive.size, dtype=jnp.int32)
    neighbours, has_neighbour = _neighbours(coarsen(scaled), is_refined)
    first = jnp.tile(own, 1 + len(neighbours))
    second = jnp.concatenate([own, *neighbours])
    exists = jnp.concatenate([pool.archive.kept & ~is_refined, *has_neighbour])

    step = _SHARE_TO_NEIGHBOUR * (scaled[:, second] - scaled[:, first])
    places = scaled[:, first] + step
    room = jnp.minimum(measure_to_nearest(places, jnp.where(is_refined, scaled, jnp.inf)), 1)
    exists &= room >= _LEAST_SHARE_OF_ROOM * jnp.linalg.norm(step, axis=0)
    return Candidates(first, second, room * exists, are_tried(pool, earlier, places, room))


def keep_unrefined(found: Candidates) -> Candidates:
    """Only the candidates that are points of the pool, and not places between two."""
    return found._replace(room=found.room * (found.first == found.second))


def _neighbours(scaled: jax.Array, is_refined: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return each refined point's nearest in every direction, and whether there is one.

    A direction is a pair of objectives: the one that falls the most, and the one that rises most.
    """
    directions = list(itertools.permutations(range(len(scaled)), 2))

    def of_point(own: jax.Array) -> tuple[jax.Array, jax.Array]:
        change, distances = scaled - own[:, None], square_distances(scaled, own)
        falls, rises = change == change.min(axis=0), change == change.max(axis=0)
        is_other = is_refined & (distances > 0)
        lies_there = jnp.stack([is_other & falls[down] & rises[up] for down, up in directions])
        nearest = jax.lax.argmin(jnp.where(lies_there, distances, jnp.inf), 1, jnp.int32)
        return nearest, lies_there.any(axis=1)

    nearest, exists = map_points(of_point, scaled)
    return nearest.T, exists.T & is_refined


def estimate_room(pool: GradedArchive, points: int) -> jax.Array:
    """Return the room that a new point needs to be among the `points` most widely spaced."""
    return jnp.sort(jnp.where(pool.is_refined, pool.spacing, 0))[-points]


def find_widest(pool: GradedArchive, found: Candidates, least_room: jax.Array) -> Target:
    """Return the target at the untried candidate with the most room, if that is enough."""
    room = jnp.where(found.is_tried, 0, found.room)
    index, scaled = jnp.argmax(room), pool.scaled
    first, second = found.first[index], found.second[index]
    falls_most = jnp.argmin(scaled[:, second] - scaled[:, first])
    free = jnp.where(first == second, _along_the_normal(pool, first), falls_most)
    return Target.between(pool, room[index] > least_room, first, second, _SHARE_TO_NEIGHBOUR, free)


def _along_the_normal(pool: GradedArchive, index: jax.Array) -> jax.Array:
    """Return the objective that varies least near a point.

    Minimising it moves the point the least.
    """
    scaled = pool.scaled
    distances = jnp.where(pool.archive.kept, square_distances(scaled, scaled[:, index]), np.inf)
    is_near = pool.archive.kept & (distances <= jnp.sort(distances)[_NEIGHBOURS_FOR_A_NORMAL])
    return jnp.argmin((abs(scaled - scaled[:, index, None]) * is_near).sum(axis=1))
