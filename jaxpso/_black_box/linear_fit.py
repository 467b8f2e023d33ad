"""A linear model of a black box's constraints, from calls that were made anyway."""

import collections
from typing import Any

import numpy as np

from jaxpso._problem.box import Box
from jaxpso._problem.values import NearbyModel, Values

_LATEST_REQUESTS_KEPT = 40
_RELATIVE_ERROR_OF_A_FIT = 0.05
# Distances, in the variables' own sizes. Nearer points show mostly rounding, and farther ones are
# on their way to infinity. Within `_LOCAL`, every point's slope counts the same.
_NEAREST, _LOCAL, _FARTHEST = 1e-5, 1e-2, 1e15


class Evaluations:
    """A black box's first points and its latest, with the constraints' values there."""

    def __init__(self) -> None:
        self._first: list[Any] = []
        self._latest: collections.deque[Any] = collections.deque(maxlen=_LATEST_REQUESTS_KEPT)

    def add(self, points: Any, values: Values) -> None:
        """Keep the values at some points, which are columns."""
        (self._latest if self._first else self._first).append((points, values))

    def fit(self, box: Box, point: np.ndarray, values: Values) -> NearbyModel | None:
        """Return a linear model through a point's values, by least squares that favour
        near points.
        """
        seen = [*self._first, *self._latest]
        if not seen:
            return None
        unit = box.sizes(point)[:, None]
        here = np.hstack(values)[:, None]
        steps = (np.hstack([points for points, _ in seen]) - point[:, None]) / unit
        rises = np.hstack([np.vstack(each) for _, each in seen]) - here
        distance = abs(steps.astype(float)).max(axis=0)
        usable = (
            np.isfinite(rises[np.size(values.objective) :]).all(axis=0)
            & (distance > _NEAREST)
            & (distance < _FARTHEST)
        )
        if usable.sum() <= box.size:
            return None
        weights = 1 / (distance * np.maximum(distance, _LOCAL))[usable]
        rises = np.nan_to_num(rises[:, usable]) * weights
        slopes = np.linalg.lstsq((steps[:, usable] * weights).T, rises.T)[0].T

        def planes(points: np.ndarray) -> Values:
            rows = here + slopes @ ((points - point[:, None]) / unit)
            return Values.of_rows(rows, len(values.inequality), np.size(values.objective))

        return NearbyModel(planes, _RELATIVE_ERROR_OF_A_FIT)
