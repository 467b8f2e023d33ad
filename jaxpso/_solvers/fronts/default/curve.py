"""A front of two objectives as a curve in pieces, with slots at equal distances along it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._engine.dominance import sort_indices
from jaxpso._problem.box import Box
from jaxpso._solvers.fronts.default.holes import Candidates
from jaxpso._solvers.fronts.default.pool import Grade, GradedArchive
from jaxpso._solvers.fronts.default.targets import Target, are_tried, distance_of_designs

# A point fills a slot if it is within this share of the distance between two slots.
_NEAR_A_SLOT = 0.1
# Tuned. The pace is the change in the design per unit of length along the curve. The design jumps
# at a point if the paces on its two sides differ by this factor, unless a neighbour is more than so
# many slots away.
_JUMP_IN_PACE, _LONGEST_STEP_IN_A_PIECE = 10, 2


class Curve(NamedTuple):
    """The line through the refined points.

    Attributes:
        order: the pool's indices: the refined points by their first objective, and then the others.
        coordinate: each one's position in slots, from 0; infinite if it is not refined. Every piece
            begins and ends at a slot.
        distance: the scaled distance between two slots.
    """

    order: jax.Array
    coordinate: jax.Array
    distance: jax.Array


def fit_curve(pool: GradedArchive, found: Candidates, slots: int) -> Curve:
    """Return the curve through the pool's refined points, with so many slots.

    It has a gap between two neighbours if both of the candidates between them have been tried.
    """
    scaled, size = pool.scaled, pool.archive.size
    order = sort_indices(jnp.where(pool.is_refined, scaled[0], jnp.inf))
    is_refined = pool.is_refined[order]
    # After the pool's own points, `holes.candidates` has a block for each direction.
    to_the_left, to_the_right = found.is_tried[size:].reshape(2, size)[:, order]
    is_gap = to_the_right[:-1] & to_the_left[1:] & is_refined[1:]
    lengths = jnp.linalg.norm(jnp.diff(scaled[:, order]), axis=0) * (is_refined[1:] & ~is_gap)

    arc, piece = jnp.pad(jnp.cumsum(lengths), (1, 0)), jnp.pad(jnp.cumsum(is_gap), (1, 0))
    distance = arc[-1] / jnp.maximum(slots - 1 - piece[-1], 1)
    arc /= jnp.where(distance > 0, distance, 1)
    start = jax.ops.segment_min(arc, piece, size, indices_are_sorted=True)[piece]
    end = jax.ops.segment_max(arc, piece, size, indices_are_sorted=True)[piece]
    share = (arc - start) / jnp.where(end > start, end - start, 1)
    coordinate = piece + jnp.round(start) + share * (jnp.round(end) - jnp.round(start))
    return Curve(order, jnp.where(is_refined, coordinate, jnp.inf), distance)


def regrade(pool: GradedArchive, curve: Curve) -> GradedArchive:
    """Return the pool with the point nearest to each slot graded as `PLACED`, if it is
    near enough.
    """
    slot = jnp.round(curve.coordinate)
    miss = jnp.where(curve.coordinate < jnp.inf, abs(curve.coordinate - slot), jnp.inf)
    loses_to_the_last = jnp.pad((slot[1:] == slot[:-1]) & (miss[:-1] <= miss[1:]), (1, 0))
    loses_to_the_next = jnp.pad((slot[1:] == slot[:-1]) & (miss[1:] < miss[:-1]), (0, 1))
    fills = (miss < _NEAR_A_SLOT) & ~loses_to_the_last & ~loses_to_the_next
    is_placed = jnp.zeros_like(fills).at[curve.order].set(fills)
    new = jnp.where(is_placed, Grade.PLACED.value, Grade.REFINED.value).astype(jnp.int32)
    may_change = pool.is_refined & (pool.grade != Grade.END.value)
    return pool._replace(grade=jnp.where(may_change, new, pool.grade))


def find_empty_slot(pool: GradedArchive, curve: Curve, slots: int, earlier: jax.Array) -> Target:
    """Return the target at the first slot that no point fills, and that has not been tried."""
    scaled, wanted = pool.scaled, jnp.arange(slots, dtype=float)
    above = jnp.clip(jnp.searchsorted(curve.coordinate, wanted), 1, pool.archive.size - 1)
    before, after = wanted - curve.coordinate[above - 1], curve.coordinate[above] - wanted
    is_empty = (jnp.minimum(before, after) >= _NEAR_A_SLOT) & (after < jnp.inf)

    first, second, share = curve.order[above - 1], curve.order[above], before / (before + after)
    change = scaled[:, second] - scaled[:, first]
    is_empty &= ~are_tried(pool, earlier, scaled[:, first] + share * change, curve.distance)
    slot = jnp.argmax(is_empty)
    free = jnp.argmin(abs(change[:, slot]))
    return Target.between(pool, is_empty[slot], first[slot], second[slot], share[slot], free)


def find_suspect(box: Box, pool: GradedArchive, curve: Curve, earlier: jax.Array) -> Target:
    """Return the target at an untried point that may not be on the front, to solve from
    its neighbours.

    A point that bulges out on the dominated side of the curve may come from a stalled descent. A
    point whose neighbour has a very different design may lie on a branch of local optima, beyond
    where the neighbour's branch becomes better.
    """
    points, is_refined = pool.scaled[:, curve.order], curve.coordinate < jnp.inf
    before, after = points - jnp.roll(points, 1, axis=1), jnp.roll(points, -1, axis=1) - points
    first, second = jnp.linalg.norm(before, axis=0), jnp.linalg.norm(after, axis=0)
    has_neighbours = jnp.roll(is_refined, -1) & (jnp.arange(len(first)) > 0) & (first * second > 0)

    height = (before[1] * after[0] - before[0] * after[1]) / (first + second)
    curvature = jnp.where(has_neighbours, height / (first * second), -jnp.inf)
    # A bulge also bends the curve at the neighbours, so compare with the points two places away.
    usual = jnp.maximum(jnp.roll(curvature, 2), jnp.roll(curvature, -2))
    bulge = jnp.where(usual > -jnp.inf, height - usual * first * second, 0)

    designs = pool.archive.points[:, curve.order].T
    distances = jax.vmap(functools.partial(distance_of_designs, box))
    steps = distances(designs, jnp.roll(designs, 1, axis=0))
    pace, next_pace = steps / first, jnp.roll(steps / first, -1)
    is_at_a_jump = jnp.maximum(pace, next_pace) > _JUMP_IN_PACE * jnp.minimum(pace, next_pace)
    is_at_a_jump &= jnp.maximum(first, second) < _LONGEST_STEP_IN_A_PIECE * curve.distance

    least = Accuracy.next_to_a_bound
    suspicion = jnp.where(bulge > least, bulge, least * is_at_a_jump)
    suspicion = jnp.where(has_neighbours & ~are_tried(pool, earlier, points, least), suspicion, 0)
    at = jnp.argmax(suspicion)
    share, free = (first / (first + second))[at], jnp.argmin(abs(before + after)[:, at])
    ends = curve.order[at - 1], jnp.roll(curve.order, -1)[at]
    place = pool.archive.objectives[:, curve.order[at]]
    return Target.between(pool, suspicion[at] > 0, *ends, share, free, place)
