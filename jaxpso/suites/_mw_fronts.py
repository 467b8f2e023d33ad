"""The true front of a problem whose objectives all grow with one distance."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpso._results.indicators import keep_undominated

_POINTS = 1000
# The number of steps along each position, by the number of positions.
_STEPS = {1: 6000, 2: 100}
# Every front lies at a distance between these, and no feasible band is thinner than a step.
_DISTANCES = np.linspace(1, 1.8, 81)
_BISECTIONS, _ROUNDING = 30, 1e-12


def true_front(surface: Callable[..., Any], positions: int, upper: float) -> np.ndarray:
    """Evenly spread points of the front: the least feasible distance at each grid position.

    `surface(distance, *positions)` gives the objectives and the inequalities.
    """
    # Closer together at both ends, where some surfaces are steep.
    steps = upper * np.sin(np.linspace(0, np.pi / 2, _STEPS[positions] + 1)) ** 2
    grid = [axis.ravel() for axis in np.meshgrid(*[steps] * positions)]

    def is_feasible(distance: Any, among: Any = slice(None)) -> np.ndarray:
        return np.max(surface(distance, *(axis[among] for axis in grid))[1], axis=0) <= _ROUNDING

    # Scan for the first feasible distance at each position, and then bisect below it.
    high = np.full(len(grid[0]), np.inf)
    for distance in _DISTANCES:
        pending = np.isinf(high)
        high[pending] = np.where(is_feasible(distance, pending), distance, np.inf)
    is_inside = np.isfinite(high) & (high > 1)
    step = _DISTANCES[1] - _DISTANCES[0]
    for halvings in range(1, _BISECTIONS):
        lower = high[is_inside] - step / 2**halvings
        high[is_inside] = np.where(is_feasible(lower, is_inside), lower, high[is_inside])

    is_found = np.isfinite(high)
    rows = keep_undominated(
        np.transpose(surface(high[is_found], *(axis[is_found] for axis in grid))[0])
    )
    return rows[np.sort(_choose_farthest(rows, _POINTS))]


def _choose_farthest(rows: np.ndarray, count: int) -> np.ndarray:
    """Choose the indices of at most `count` rows, each the farthest from those chosen before it."""
    columns = np.ascontiguousarray((rows / np.ptp(rows, axis=0)).T)
    chosen, nearest = [], np.full(len(rows), np.inf)
    for _ in range(min(count, len(rows))):
        chosen.append(index := int(nearest.argmax()))
        nearest = np.minimum(nearest, ((columns - columns[:, index, None]) ** 2).sum(axis=0))
    return np.array(chosen)
