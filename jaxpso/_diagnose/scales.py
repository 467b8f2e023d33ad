"""Warnings for an answer that is right for the problem as stated, but likely wrong for its user."""

from collections.abc import Callable

import numpy as np

from jaxpso._core.warn import FLOAT64_REMEDY, warn
from jaxpso._engine.record import Record
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.tolerances import WIDEST_EQUALITY_TOL
from jaxpso._problem.values import NearbyModel, Values

_MOST_NAMED = 5
# The largest share of an equality's scale that its tolerance may be: the customary one, which a
# user may have copied, or one that was chosen for it.
_WIDEST_IF_CUSTOMARY, _WIDEST_IF_CHOSEN = 0.01, 0.2
# A variable below this share of its size counts as zero. Differences take steps of this share too.
_SMALL_SHARE = 0.01
# More variables than this are moved in groups, of which this many are evaluated at a time.
_MOST_GROUPS, _GROUPS_AT_ONCE = 1024, 64
# Very many variables get fewer groups, so that the check stays quick.
_MOST_COORDINATES = 10**7
# A constraint further inside its limit than this many rounding errors is met beyond doubt.
_ROUNDINGS_NEAR_A_LIMIT = 100
_NEGLIGIBLE_TERM = 1e-14
# An equality's residual is measurable from this fraction of the model's error on.
_RESIDUALS_IN_AN_ERROR = 5


def warn_of_scales(
    problem: FlatProblem,
    best: Record,
    model_near: Callable[[np.ndarray, Values], NearbyModel | None],
    name: str | None = None,
) -> None:
    """Warn if a tolerance that the user chose does not suit a run's best point."""
    box, constraints, point, values = (
        problem.box,
        problem.constraints,
        np.asarray(best.point),
        best.values,
    )
    if not np.isfinite(best.violation):
        return

    def say(wrong: np.ndarray, names: list[str], message: str) -> None:
        if named := [each for each, is_wrong in zip(names, wrong, strict=True) if is_wrong]:
            more = f" and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
            text = message.replace("{}", ", ".join(named[:_MOST_NAMED]) + more, 1)
            warn(f"{name}: {text}" if name else text, (name, message))

    counts = problem.counts
    limits = [np.broadcast_to(a, n) for a, n in zip(problem.tolerances, counts, strict=True)]
    if problem.measures_equalities:
        limits[1] = np.full(counts[1], np.nan)
    has_tolerances = (counts[1] and not problem.measures_equalities) or limits[0].any()
    if not has_tolerances or not (model := model_near(point, values)):
        return
    names = constraints.inequality.names("inequality"), constraints.equality.names("equality")
    with np.errstate(all="ignore"):
        terms = _measure_terms(box, point, model)
        own_scale = _measure_equalities(box, point, values, limits[1], model)
    is_customary = np.isclose(limits[1], WIDEST_EQUALITY_TOL, rtol=1e-6, atol=0)
    widest = np.where(is_customary, _WIDEST_IF_CUSTOMARY, _WIDEST_IF_CHOSEN)
    say(
        (own_scale > 0) & (widest * own_scale < limits[1]),
        names[1],
        "equality_tol is wide beside the scale of {}, so a point may pass for feasible that is far"
        " off. Leave equality_tol out, or give a smaller one, for all or for each constraint",
    )
    remedy = f"{FLOAT64_REMEDY}, " if point.dtype == np.float32 else ""
    for row, kind in enumerate(("inequality", "equality")):
        rounding = np.finfo(point.dtype).eps * terms[row]
        # A tolerance of zero promises no accuracy, so it is judged only for an equality at an
        # infeasible point.
        asked = (limits[row] > 0) | (kind == "equality" and best.violation > 0)
        is_near_its_limit = values[row + 1] > -_ROUNDINGS_NEAR_A_LIMIT * rounding
        say(
            asked & (limits[row] < rounding) & is_near_its_limit,
            names[row],
            f"{point.dtype} rounds {{}} by more than {kind}_tol, so whether it is met is chance."
            f" Rescale it, {remedy}or give a larger {kind}_tol",
        )


class _Slopes:
    """The absolute slopes of the constraints at a point, by differences, in linear memory.

    Attributes:
        values: the constraints' values there: the inequalities', and the equalities'.
    """

    def __init__(self, box: Box, centre: np.ndarray, step: np.ndarray, model: NearbyModel) -> None:
        step = np.where(box.integer, ~box.mask(box.places.unordered), step)
        moved = np.where(box.upper - centre >= centre - box.lower, centre + step, centre - step)
        moved = np.clip(moved, box.lower, box.upper)
        groups = min(
            box.size, _MOST_GROUPS, max(_MOST_COORDINATES // box.size, _GROUPS_AT_ONCE - 1)
        )
        self._group = np.arange(box.size) % groups
        # The last column moves nothing. All pieces have one size, so that they compile once.
        at_once = min(groups + 1, _GROUPS_AT_ONCE)
        pieces = []
        for first in range(0, groups + 1, at_once):
            moves = self._group[:, None] == np.arange(first, first + at_once)
            columns = np.where(moves, moved[:, None], centre[:, None]).astype(box.lower.dtype)
            pieces.append(model.evaluate(columns)[1:])
        found = [np.hstack(kind, dtype=float) for kind in zip(*pieces, strict=True)]
        distances = np.bincount(self._group, abs(moved - centre))
        slopes = (abs(rows[:, :groups] - rows[:, groups, None]) / distances for rows in found)
        self._slopes = [np.where(np.isfinite(rows), rows, 0) for rows in slopes]
        self.values = [rows[:, groups] for rows in found]

    def times(self, lengths: np.ndarray) -> list[np.ndarray]:
        """Return the most that each inequality, and each equality, changes over these lengths."""
        return [rows @ np.bincount(self._group, lengths) for rows in self._slopes]


def _measure_terms(box: Box, point: np.ndarray, model: NearbyModel) -> list[np.ndarray]:
    """Return the size of the terms in each inequality and each equality.

    Whole numbers add up exactly.
    """
    step = _SMALL_SHARE * np.minimum(abs(point), box.sizes(point))
    return _Slopes(box, point, step, model).times(abs(point) * ~box.integer)


def _measure_equalities(
    box: Box, point: np.ndarray, values: Values, tolerances: np.ndarray, model: NearbyModel
) -> np.ndarray:
    """Return each equality's own scale, or zero unless the point measurably uses its tolerance.

    The scale is the size of its terms once the variables that are next to zero are zero, since the
    tolerance may have moved those. Where nothing is left, it is how much the equality varies.
    """
    sizes = box.sizes(point)
    is_next_to_zero = (abs(point) < _SMALL_SHARE * sizes) & ~box.integer
    base = np.where(is_next_to_zero, np.clip(0, box.lower, box.upper), point)
    step = np.where(base == 0, sizes, _SMALL_SHARE * np.minimum(abs(base), sizes))
    slopes = _Slopes(box, base, step, model)
    miss = abs(values.equality)
    terms = abs(slopes.values[1]) + slopes.times(abs(base))[1]
    uncertainty = model.error * (slopes.times(abs(point - base))[1] + miss) + _NEGLIGIBLE_TERM
    scale = np.where(terms > uncertainty, terms, slopes.times(sizes)[1])
    is_within_tolerance = miss <= 2 * tolerances
    is_measurable = miss >= model.error / _RESIDUALS_IN_AN_ERROR * scale
    return scale * (is_within_tolerance & is_measurable)
