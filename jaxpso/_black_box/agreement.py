"""Whether functions still give the values that were saved of them."""

from collections.abc import Callable
from typing import Any

import numpy as np

# The share of its digits in which a value must agree. Another machine may compute it.
_SHARE_OF_DIGITS = 0.6
_REPEATS_TO_MEASURE_NOISE, _RANGES_OF_NOISE_ALLOWED = 3, 20


def choose_tolerance(dtype: Any) -> float:
    """Return how far two machines' values in this precision may differ."""
    return float(np.finfo(dtype).eps) ** _SHARE_OF_DIGITS


def agree(
    saved: np.ndarray, now: np.ndarray, tolerance: Any, call_again: Callable[[], np.ndarray]
) -> bool:
    """Whether the values `now` are as `saved`, within a tolerance or the functions' own noise."""

    def are_within(allowed: Any) -> bool:
        return bool(np.isclose(now, saved, rtol=0, atol=allowed, equal_nan=True).all())

    if are_within(tolerance):
        return True
    again = [call_again() for _ in range(_REPEATS_TO_MEASURE_NOISE)]
    noise = np.nan_to_num(np.ptp([now, *again], axis=0), posinf=0)
    return are_within(tolerance + _RANGES_OF_NOISE_ALLOWED * noise)
