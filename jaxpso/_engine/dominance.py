"""Ranking points under several objectives. Time is quadratic in the points, and memory linear."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.kernels import add_rows

T = TypeVar("T")

_MOST_POINTS_AT_ONCE = 512
# Points that dominate the same earlier point all inherit its precedence. This many subdivisions of
# each index break the ties between them.
_PLACES_PER_INDEX = 128
# A point's spacing is multiplied by this factor for each grade. It is below two, so that a point of
# a low grade in a gap of the front still beats one of the next grade halfway between two others.
_WEIGHT_OF_A_GRADE = 1.5


def map_points(function: Callable[..., T], *columns: Any) -> T:
    """Map a function over the points along last axes, in blocks, so that memory stays linear."""
    if columns[0].shape[-1] <= _MOST_POINTS_AT_ONCE:
        return jax.vmap(function, in_axes=-1)(*columns)
    rows = [jnp.moveaxis(array, -1, 0) for array in columns]
    return jax.lax.map(lambda each: function(*each), rows, batch_size=_MOST_POINTS_AT_ONCE)


def is_no_worse(ours: jax.Array, theirs: jax.Array) -> jax.Array:
    """Whether every objective, along the first axis, is at most theirs."""
    return functools.reduce(operator.and_, (a <= b for a, b in zip(ours, theirs, strict=True)))


def dominates(ours: jax.Array, theirs: jax.Array) -> jax.Array:
    """Whether no objective is worse, and some objective is better."""
    return is_no_worse(ours, theirs) & ~is_no_worse(theirs, ours)


def square_distances(columns: jax.Array, point: jax.Array) -> jax.Array:
    """Return the squared distances from one point to each column."""
    return add_rows((columns - point[:, None]) ** 2)


def coarsen(columns: jax.Array) -> jax.Array:
    """Scaled objectives in float32, which is enough for distances, and takes half the time."""
    return columns.astype(jnp.float32)


def _find_least(squares: jax.Array) -> jax.Array:
    """Return the least of some float32 squares, compared as integers, which a CPU can vectorise."""
    bits = jax.lax.bitcast_convert_type(squares, jnp.int32).min()
    return jax.lax.bitcast_convert_type(bits, jnp.float32).astype(float)


def measure_to_nearest(places: jax.Array, others: jax.Array) -> jax.Array:
    """Return the distance from each column of scaled objectives to the nearest of `others`."""
    others = coarsen(others)
    return jnp.sqrt(
        map_points(lambda own: _find_least(square_distances(others, own)), coarsen(places))
    )


def measure_extents(objectives: jax.Array, is_counted: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return each objective's least value and range over the counted columns; zero if
    there are none.
    """
    low = jnp.where(is_counted, objectives, jnp.inf).min(axis=1)
    high = jnp.where(is_counted, objectives, -jnp.inf).max(axis=1)
    return jnp.where(low <= high, low, 0), jnp.where(low < high, high - low, 0)


def normalise(objectives: jax.Array, is_counted: jax.Array) -> jax.Array:
    """Return the objectives, scaled so that the counted columns span zero to one."""
    origin, extent = measure_extents(objectives, is_counted)
    return (objectives - origin[:, None]) / jnp.where(extent > 0, extent, 1)[:, None]


def sort_indices(*keys: jax.Array) -> jax.Array:
    """Give the indices that sort by the first key, then by the next, and then by the index itself.

    Comparing all pairs of a few hundred takes half the time of XLA's sort.
    """
    indices = jnp.arange(len(keys[0]), dtype=jnp.int32)
    if len(indices) > _MOST_POINTS_AT_ONCE:
        return jax.lax.sort((*keys, indices), num_keys=len(keys))[-1]

    def place(own_index: jax.Array, *own: jax.Array) -> jax.Array:
        is_before = indices < own_index
        for key, own_key in zip(keys[::-1], own[::-1], strict=True):
            is_before = (key < own_key) | ((key == own_key) & is_before)
        return is_before.sum(dtype=jnp.int32)

    places = map_points(place, indices, *keys)
    return jnp.zeros_like(indices).at[places].set(indices, unique_indices=True)


class Ranking(NamedTuple):
    """An order of merit.

    Attributes:
        order: the points' indices, the best first.
        kept: which points are feasible, and dominated by none.
        spacing: for those, the normalised distance to the nearest that takes precedence.
    """

    order: jax.Array
    kept: jax.Array
    spacing: jax.Array


def _inherit_places(objectives: jax.Array) -> jax.Array:
    """Return each point's precedence: that of the earliest point that it equals or dominates."""
    indices = jnp.arange(objectives.shape[1], dtype=jnp.int32)

    def earliest(own: jax.Array) -> jax.Array:
        return jnp.where(is_no_worse(own, objectives), indices, len(indices)).min()

    return _PLACES_PER_INDEX * map_points(earliest, objectives) + indices % _PLACES_PER_INDEX


def rank_by_spacing(
    objectives: jax.Array, violation: jax.Array, grade: Any = None, credit: Any = None
) -> Ranking:
    """Rank the non-dominated points first, the most isolated leading.

    Dominated feasible points follow, by how many dominate them, and then the infeasible ones, by
    their violation. The best point in each objective comes first of all.

    A point's spacing is its distance to the nearest point that takes precedence, which an earlier
    one does. So of two close points only the later counts as crowded, and truncating the ranking
    leaves no gap in the front, as it would by crowding distance. A point inherits the precedence
    of any that it dominates.

    Args:
        objectives: a column for each point.
        violation: zero for a feasible point, and infinite for one that failed.
        grade: a whole number for each point. A higher grade takes precedence, whatever its index.
        credit: for each objective, how much worse a point with a grade above zero may be, and
            still dominate.
    """
    count, is_feasible = len(violation), violation == 0
    precedence = jnp.arange(count, dtype=jnp.int32) - (0 if grade is None else count * grade)
    actual = jnp.where(is_feasible, objectives, jnp.inf)
    credited = actual if grade is None else actual - credit[:, None] * (grade > 0)

    def dominators(own: jax.Array, own_credited: jax.Array, own_precedence: jax.Array) -> jax.Array:
        wins_a_tie = is_no_worse(own_credited, actual) & (own_precedence <= precedence)
        return (is_no_worse(credited, own) & ~wins_a_tie).sum(dtype=jnp.int32)

    counts = jnp.where(is_feasible, map_points(dominators, actual, credited, precedence), jnp.inf)
    # With credit, three points that nearly coincide may each be dominated by another.
    kept = is_feasible & ((counts == 0) | (jnp.arange(count) == jnp.argmin(counts)))

    scaled = coarsen(jnp.where(kept, normalise(objectives, kept), 0))
    inherited = _inherit_places(actual) - (
        0 if grade is None else _PLACES_PER_INDEX * count * grade
    )
    among_kept = jnp.where(kept, inherited, jnp.iinfo(jnp.int32).max)

    def nearest(own: jax.Array, own_place: jax.Array) -> jax.Array:
        return _find_least(
            jnp.where(among_kept < own_place, square_distances(scaled, own), jnp.inf)
        )

    spacing = jnp.sqrt(map_points(nearest, scaled, among_kept))
    ends = jnp.argmin(jnp.where(kept, credited, jnp.inf), axis=1)
    merit = spacing if grade is None else spacing * _WEIGHT_OF_A_GRADE**grade
    is_an_end = (jnp.arange(count) == ends[:, None]).any(axis=0)
    # An end that coincides with a point of a higher grade yields to that point.
    is_distinct = True if grade is None else spacing > Accuracy.near_a_constraint
    is_an_end &= is_distinct
    merit = jnp.where(is_an_end, jnp.inf, merit)
    # One sort key: below `-count` if kept, else negative if feasible, else the violation.
    if_feasible = jnp.where(kept, -(count + 1) * (1 + merit), counts - count - 1)
    return Ranking(sort_indices(jnp.where(is_feasible, if_feasible, violation)), kept, spacing)
