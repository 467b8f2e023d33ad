"""The reasons that tell a failure from an answer. A record keeps the limit that stopped its run."""

from typing import Any

import numpy as np

from jaxpso._core.layout import array_module
from jaxpso._problem.box import Box
from jaxpso._results.runs import Status

# A variable with an open bound has run off to infinity at half of its internal bound, or of this.
_FARTHEST = 1e30
# An objective that falls exponentially overflows first: it ends beyond this power of the range.
_POWER_OF_OVERFLOW = 0.95


def has_run_away(box: Box, points: Any, objective: Any) -> Any:
    """Which points, along a last axis, have a variable with no bound that has run away."""
    xp = array_module((box, points))
    reach = xp.minimum(xp.maximum(-box.lower, box.upper), _FARTHEST)
    overflows = objective < -(float(np.finfo(points.dtype).max) ** _POWER_OF_OVERFLOW)
    return (box.open & ((abs(points) >= reach / 2) | overflows[..., None])).any(axis=-1)


def shown_status(status: Any, evals: Any, violation: Any, is_unbounded: Any) -> Any:
    """A run's status as its result has it, from the figures in its record."""
    xp = array_module((status, violation, is_unbounded))
    has_ended = (status != Status.RUNNING.value) & (status != Status.INTERRUPTED.value)
    is_unbounded &= has_ended & (violation == 0) & (status != Status.TARGET.value)
    has_failed = has_ended & (evals > 0) & (violation == np.inf)
    status = xp.where(is_unbounded, Status.UNBOUNDED.value, status)
    return xp.where(has_failed, Status.FAILED.value, status).astype(np.int32)
