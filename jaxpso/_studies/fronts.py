"""Fronts reduced to one indicator for each run, so that a study can tabulate and test them."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np

from jaxpso._results.front import Front
from jaxpso._results.indicators import hypervolume, igd, keep_undominated, order_objectives
from jaxpso._results.result import Result

Indicator: TypeAlias = Literal["hypervolume", "igd"]
_REFERENCE = 1.1  # The hypervolume's reference point, in each scaled objective.
TITLES = {
    "hypervolume": f"Hypervolume (larger is better), up to {_REFERENCE}",
    "igd": "IGD (smaller is better)",
}
SCALES = "on scales on which the best-known front reaches from 0 to 1"
# An indicator times its direction is to be minimised.
DIRECTIONS = {"hypervolume": -1, "igd": 1}


def find_best_known(fronts: Mapping[str, Front], optimum: Any) -> np.ndarray:
    """Give the rows of a problem's `optimum`, or else the undominated points of all its fronts."""
    first = next(iter(fronts.values()))
    if optimum is not None:
        return order_objectives("optimum", optimum, first._names, len(first._labels))
    rows = [front._objectives[np.asarray(front.kept)] for front in fronts.values()]
    return keep_undominated(np.concatenate(rows).astype(float))


def measure_scales(true_front: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each objective's least value and range.

    If it has no range, its magnitude, or else 1.
    """
    if not len(true_front):
        return np.zeros(true_front.shape[1]), np.ones(true_front.shape[1])
    origin, extent = true_front.min(axis=0), np.ptp(true_front, axis=0)
    return origin, np.where(extent > 0, extent, np.where(origin != 0, abs(origin), 1))


def choose_reference_point(true_front: np.ndarray) -> np.ndarray:
    """Return the reference point of a study's hypervolumes, in the objectives' own units."""
    origin, unit = measure_scales(true_front)
    return origin + _REFERENCE * unit


def as_results(fronts: Mapping[str, Front], optimum: Any, indicator: str) -> dict[str, Result]:
    """Return one problem's fronts as results whose objective is the indicator, times its
    direction.
    """
    true_front = find_best_known(fronts, optimum)
    origin, unit = measure_scales(true_front)

    def as_result(front: Front) -> Result:
        points = np.where(np.asarray(front.kept)[..., None], front._objectives, np.nan)
        points = (points - origin) / unit
        violation = np.min(np.asarray(front.violation), axis=-1)
        if indicator == "hypervolume" or not len(true_front):
            values = hypervolume(points, np.full(len(unit), _REFERENCE))
        else:
            values = igd(points, (true_front - origin) / unit)
        unused = np.zeros_like(violation)
        return Result(
            x=unused,
            fun=(DIRECTIONS[indicator] * values).astype(violation.dtype),
            inequality=None,
            equality=None,
            violation=violation,
            feasible=violation == 0,
            evals=np.asarray(front.evals),
            status=np.asarray(front.status),
            first_feasible_evals=unused,
            first_feasible_fun=unused,
            milestone_evals=unused,
            inequality_tol=unused,
            equality_tol=unused,
        )

    return {name: as_result(front) for name, front in fronts.items()}
