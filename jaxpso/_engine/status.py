"""Why a run stops: the reasons, the limits that a user sets, and the rule that applies them."""

import enum
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpso._core import checks
from jaxpso._core.batching import choose_first
from jaxpso._core.layout import choose_array_module
from jaxpso._core.part import Part, static
from jaxpso._engine.record import Record
from jaxpso._problem.box import Box

# A variable with an open bound has run off to infinity at half of its internal bound, or of this.
_FARTHEST = 1e30
# An objective that falls exponentially overflows first: it ends beyond this power of the range.
_POWER_OF_OVERFLOW = 0.95


class Status(enum.IntEnum):
    """Why a run stopped: the codes in `Result.status`. `Result.reason` is the name in lower case.

    Attributes:
        RUNNING: it has not stopped.
        MAX_EVALS: its budget is spent.
        TARGET: it holds a feasible point at or below `target`.
        CONVERGED: its `patience` ran out, or `refine` can gain no more.
        TIME_LIMIT: `time_limit` passed.
        CALLBACK: the `callback` returned true.
        INTERRUPTED: Ctrl-C or an exception ended it. The result is that exception's `result`.
        FAILED: no point had usable values. Under a transformation, where nothing can be raised, it
            also marks an answer at which an index is past the end, or an integer overflows.
        UNBOUNDED: a variable with no bound ran off towards infinity.
    """

    RUNNING = 0
    MAX_EVALS = 1
    TARGET = 2
    CONVERGED = 3
    TIME_LIMIT = 4
    CALLBACK = 5
    INTERRUPTED = 6
    FAILED = 7
    UNBOUNDED = 8


class Limits(Part):
    """When a run is to stop.

    Attributes:
        max_evals: the budget.
        target: the objective at which to stop; minus infinity for none.
        patience: the evaluations without a real gain after which to stop, or `None`.
        kept_evals: how many of the budget are kept from the search, to repeat its best point.
    """

    max_evals: Any
    target: Any = -math.inf
    patience: Any = None
    kept_evals: int = static(0)

    def decide_status(
        self, record: Record, wants_more: jax.Array, next_cost: ArrayLike
    ) -> jax.Array:
        """Return a run's status, given whether its search wants more, and what that would cost."""
        # Where several reasons hold, the first in this list is given.
        reasons = [(record.has_reached(self.target), Status.TARGET)]
        if self.patience is not None:
            reasons.append((record.best.idle_evals >= self.patience, Status.CONVERGED))
        reasons.append(
            (record.evals + next_cost > self.max_evals - self.kept_evals, Status.MAX_EVALS)
        )
        reasons.append((~wants_more, Status.CONVERGED))
        cases = [(holds, jnp.int32(reason)) for holds, reason in reasons]
        return choose_first(*cases, otherwise=jnp.int32(Status.RUNNING))

    def may_stop_early(self) -> bool:
        """Whether anything but the budget can end a search that always wants more."""
        has_target = checks.is_traced(self.target) or self.target > -math.inf
        return bool(has_target or self.patience is not None)

    def describe(self) -> dict[str, float | None]:
        """Return the limits as a result's settings have them."""
        target = float(self.target) if math.isfinite(self.target) else None
        return {"max_evals": self.max_evals, "target": target, "patience": self.patience}


def has_run_away(box: Box, points: Any, objective: Any) -> Any:
    """Return which points, along a last axis, have a variable with no bound that has run away."""
    xp = choose_array_module((box, points))
    reach = xp.minimum(xp.maximum(-box.lower, box.upper), _FARTHEST)
    overflows = objective < -(float(np.finfo(points.dtype).max) ** _POWER_OF_OVERFLOW)
    return (box.open & ((abs(points) >= reach / 2) | overflows[..., None])).any(axis=-1)


def explain_status(status: Any, evals: Any, violation: Any, is_unbounded: Any) -> Any:
    """Give the status for a result: `FAILED` or `UNBOUNDED` in place of the limit that was met."""
    xp = choose_array_module((status, violation, is_unbounded))
    has_ended = (status != Status.RUNNING.value) & (status != Status.INTERRUPTED.value)
    is_unbounded &= has_ended & (violation == 0) & (status != Status.TARGET.value)
    has_failed = has_ended & (evals > 0) & (violation == np.inf)
    status = xp.where(is_unbounded, Status.UNBOUNDED.value, status)
    return xp.where(has_failed, Status.FAILED.value, status).astype(np.int32)
