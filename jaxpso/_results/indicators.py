"""Indicators: one number for the quality of a front."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxpso._core import checks
from jaxpso._core.layout import Array, choose_array_module
from jaxpso._problem.objectives import FEWEST, make_labels
from jaxpso._results.front import Front

_MOST_DISTANCES_AT_ONCE = 10**6


def hypervolume(front: Any, reference: Any) -> Any:
    """The volume that a front dominates, up to a reference point: larger is better.

    There is one for each run. It is exact, and zero if no feasible point is within the reference.

    >>> float(jaxpso.pareto.hypervolume([[1, 3], [2, 1]], reference=[4, 4]))
    7.0

    Args:
        front: a `Front`, whose kept points count; or objectives shaped like its `fun`, such as
            `front.history.fun`, in which a point with NaN does not.
        reference: a value for each objective, in their order or by their names.
    """
    points, names = _read_front(front)
    corner = order_objectives("reference", reference, names, points.shape[-1])
    if corner.ndim > 1:
        raise ValueError(f"reference must be one point, got shape {corner.shape}")
    xp = choose_array_module((points, corner))
    # Relative to the reference, a point that does not count dominates nothing.
    points = points - corner[..., None, :]
    points = xp.where((points < 0).all(axis=-1, keepdims=True), points, 0)
    if points.shape[-1] == 2:
        return _measure_area(points)
    if xp is np:
        return _measure_volumes(points)[()]
    volumes = functools.partial(_measure_volumes, dtype=points.dtype)
    like = jax.ShapeDtypeStruct(points.shape[:-2], points.dtype)
    return jax.pure_callback(volumes, like, points, vmap_method="expand_dims")


def _measure_area(points: Any) -> Any:
    """Return the area between some points and the origin, as strips from each to the next
    on its right.
    """
    xp = choose_array_module(points)
    ordered = xp.take_along_axis(points, xp.argsort(points[..., :1], axis=-2), axis=-2)
    heights = -xp.minimum.accumulate(ordered[..., 1], axis=-1)
    return (xp.diff(ordered[..., 0], axis=-1, append=0) * heights).sum(axis=-1) + 0.0


def _measure_volumes(points: Array, dtype: DTypeLike = float) -> np.ndarray:
    """Return the volume between each run's points and the origin."""
    import moocore  # It is slow to import, and few jobs need it.

    points, origin = np.asarray(points, float), np.zeros(points.shape[-1])
    each = [moocore.hypervolume(points[run], ref=origin) for run in np.ndindex(points.shape[:-2])]
    return np.array(each, dtype).reshape(points.shape[:-2])


def igd(front: Any, true_front: Any) -> Any:
    """The inverted generational distance: smaller is better.

    It is the mean distance from each point of the true front to the nearest of this one, in the
    objectives' own units, and infinite if no point is feasible. There is one for each run.

    >>> float(jaxpso.pareto.igd([[0, 2], [3, 0]], true_front=[[0, 1], [1, 0]]))
    1.5

    Args:
        front: as for `hypervolume`.
        true_front: a row for each point; or a dict of columns, or a `Front`.
    """
    points, names = _read_front(front)
    if isinstance(true_front, Front):
        rows, own_names = true_front._objectives[np.asarray(true_front.kept)], true_front._names
        true_front = dict(zip(own_names, rows.T, strict=True)) if names and own_names else rows
    wanted = order_objectives("true_front", true_front, names, points.shape[-1])
    if wanted.ndim != 2 or not len(wanted):
        raise ValueError(f"true_front must have a row for each point, got shape {wanted.shape}")
    if choose_array_module((points, wanted)) is jnp:
        return _measure_to_nearest(points, wanted).mean(axis=-1)
    pieces = np.array_split(wanted, 1 + len(wanted) * points.shape[-2] // _MOST_DISTANCES_AT_ONCE)
    means = [
        np.concatenate([_measure_to_nearest(points[run], piece) for piece in pieces]).mean()
        for run in np.ndindex(points.shape[:-2])
    ]
    return np.reshape(means, points.shape[:-2])[()]


def _measure_to_nearest(points: Any, wanted: Any) -> Any:
    """Return the distance from each wanted row to the nearest of the points."""
    xp = choose_array_module((points, wanted))
    squares = sum(
        (points[..., None, :, k] - wanted[:, None, k]) ** 2 for k in range(wanted.shape[1])
    )
    return xp.sqrt(xp.where(xp.isnan(squares), xp.inf, squares).min(axis=-1, initial=xp.inf))


def _read_front(front: Any) -> tuple[Any, tuple[Any, ...] | None]:
    """Return the objectives along a last axis, with NaN for points that do not count; and
    their names.
    """
    if isinstance(front, Front):
        xp = choose_array_module(front)
        points = xp.asarray(front._objectives, float)
        return xp.where(xp.asarray(front.kept)[..., None], points, xp.nan), front._names
    names = tuple(front) if isinstance(front, dict) else None
    points = _as_array("front", front, names)
    if points.ndim < 2 or points.shape[-1] < FEWEST:
        raise ValueError(
            "front must be a Front, or have a row for each point and a column for each of several"
            f" objectives; got shape {points.shape}"
        )
    return points, names


def _as_array(argument: str, given: Any, names: tuple[Any, ...] | None) -> Any:
    if isinstance(given, dict):
        assert names is not None
        columns = [_as_array(argument, given[name], None) for name in names]
        if len({column.shape for column in columns}) > 1:
            raise ValueError(f"{argument} is ragged: its objectives differ in length")
        return choose_array_module(columns).stack(columns, axis=-1)
    return jnp.asarray(given, float) if checks.is_traced(given) else checks.reals(argument, given)


def order_objectives(argument: str, given: Any, names: tuple[Any, ...] | None, count: int) -> Any:
    """Return a user's values for `count` objectives, checked, and in the order of `names`
    on axis -1.
    """
    labels = ", ".join(make_labels(names, count))
    if isinstance(given, dict) and given.keys() != set(names or ()):
        got = ", ".join(map(str, given))
        remedy = (
            f"the keys {labels}"
            if names
            else f"{count} values in a list, since the objectives have no names"
        )
        raise ValueError(f"{argument} must have {remedy}; got the keys {got}")
    array = _as_array(argument, given, names)
    if array.shape[-1:] != (count,):
        raise ValueError(
            f"{argument} must have {count} values, one for each objective ({labels});"
            f" got shape {array.shape}"
        )
    if not checks.is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{argument} must be finite numbers")
    return array


def keep_undominated(rows: np.ndarray) -> np.ndarray:
    """Return the distinct rows that no other dominates, in the order of the first objective."""
    import moocore

    return moocore.filter_dominated(np.unique(rows, axis=0)) if len(rows) else rows
