"""Thinning a set of objective vectors in NumPy: the nondominated ones, or a well-spread few."""

import numpy as np

_ROWS_AT_ONCE = 256


def undominated(rows: np.ndarray) -> np.ndarray:
    """The distinct rows that no other dominates, in the order of the first objective."""
    rows = np.unique(rows, axis=0)
    if rows.shape[1] == 2:
        least_before = np.minimum.accumulate(np.append(np.inf, rows[:, 1]))[:-1]
        return rows[rows[:, 1] < least_before]
    # In this order a row can be dominated only by an earlier one.
    kept = rows[:0]
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        block = rows[start : start + _ROWS_AT_ONCE]
        rivals = np.concatenate([kept, block])
        no_worse = np.logical_and.reduce(
            [rivals[:, k] <= block[:, k, None] for k in range(1, rows.shape[1])]
        )
        is_earlier = np.arange(len(rivals)) < len(kept) + np.arange(len(block))[:, None]
        kept = np.concatenate([kept, block[~(no_worse & is_earlier).any(axis=1)]])
    return kept


def farthest_first(rows: np.ndarray, count: int) -> np.ndarray:
    """The indices of at most `count` rows, each the farthest from those chosen before it."""
    columns = np.ascontiguousarray((rows / np.ptp(rows, axis=0)).T)
    chosen, nearest = [], np.full(len(rows), np.inf)
    for _ in range(min(count, len(rows))):
        chosen.append(index := int(nearest.argmax()))
        nearest = np.minimum(nearest, ((columns - columns[:, index, None]) ** 2).sum(axis=0))
    return np.array(chosen)
