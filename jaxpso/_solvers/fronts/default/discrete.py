"""Pareto local search: neighbours of the pool's points, in their discrete variables.

Each parent has a mate that lies near it on the front. The variables in which the two differ are
the ones that are in the balance there, and so the ones worth changing.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.draws import Draws
from jaxpso._problem.box import Box
from jaxpso._solvers.fronts.default.pool import GradedArchive
from jaxpso._solvers.moves import UNIFORMS_PER_MOVE, Moves

# All tuned on the discrete fronts. A mate is the nearest of so many random points.
_CANDIDATES_FOR_A_MATE = 24
# This share of the children take a few values from their mates.
_SHARE_CROSSED, _MOST_VALUES_TAKEN = 0.2, 6
# If all the variables are plain integers, this share raise one and lower another. They then make
# two more tries at each, with this chance. A variable in which the mate differs is favoured.
_SHARE_EXCHANGING, _CHANCE_OF_ANOTHER, _WEIGHT_IF_DIFFERENT = 0.6, 0.25, 20.0
# The others take a move, and this share of them a second one.
_SHARE_MOVED_TWICE = 0.3


def draw_neighbours(
    box: Box, moves: Moves, pool: GradedArchive, size: int, random: Draws
) -> jax.Array:
    """Return the positions of so many children, as columns."""
    own, mate = (
        box.positions(pool.archive.points[:, each]).T for each in _pair(pool, size, random)
    )
    lower, upper = (bound[:, 0] for bound in box.search_bounds(own.T))
    lower, upper, toss = jnp.ceil(lower), jnp.floor(upper), random.uniform((2, size, 1))

    once = moves.apply(own, moves.draw(random.uniform((size, UNIFORMS_PER_MOVE))), lower, upper)
    twice = moves.apply(once, moves.draw(random.uniform((size, UNIFORMS_PER_MOVE))), lower, upper)
    children = jnp.where(toss[1] < _SHARE_MOVED_TWICE, twice, once)

    differs = (own != mate) & ~box.mask(box.places.permuted)
    count = random.log_uniform(1, _MOST_VALUES_TAKEN, (size, 1))
    is_taken = differs & (random.uniform(own.shape) * differs.sum(axis=1, keepdims=True) < count)
    is_crossed = (toss[0] < _SHARE_CROSSED) & is_taken.any(axis=1, keepdims=True)
    children = jnp.where(is_crossed, jnp.where(is_taken, mate, own), children)
    if len(moves.plain) < 2:
        return children.T

    weights = box.mask(moves.plain) * jnp.where(differs, _WEIGHT_IF_DIFFERENT, 1)
    rises, falls = (
        _choose_some(weights * has_room, random) for has_room in (own < upper, own > lower)
    )
    exchanges = toss[0] > 1 - _SHARE_EXCHANGING * len(moves.plain) / moves.variables
    return jnp.where(exchanges, own + rises - falls, children).T


def _pair(pool: GradedArchive, size: int, random: Draws) -> tuple[jax.Array, jax.Array]:
    """Return the indices of some parents, and of their mates."""
    usable, scaled = jnp.maximum(pool.archive.usable, 1), pool.scaled
    parents, candidates = (
        random.integers((size,), usable),
        random.integers((_CANDIDATES_FOR_A_MATE, size), usable),
    )
    distances = abs(scaled[:, candidates] - scaled[:, None, parents]).sum(axis=0)
    nearest = jnp.where(distances > 0, distances, jnp.inf).argmin(axis=0)
    return parents, candidates[nearest, np.arange(size)]


def _choose_some(weights: jax.Array, random: Draws) -> jax.Array:
    """Return a one for each of up to three variables in each row, drawn by these weights."""
    ends, totals = jnp.cumsum(weights, axis=1), weights.sum(axis=1, keepdims=True)
    marks = totals * random.uniform((3, len(weights), 1))
    is_wanted = (
        random.uniform(marks.shape)
        < jnp.array([1, _CHANCE_OF_ANOTHER, _CHANCE_OF_ANOTHER])[:, None, None]
    )
    return (is_wanted & (ends - weights <= marks) & (marks < ends)).any(axis=0).astype(float)
