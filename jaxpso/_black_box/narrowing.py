"""A black box's float64 values in the working precision, and what that loses."""

import numpy as np

from jaxpso._core.layout import precision
from jaxpso._core.warn import FLOAT64_REMEDY
from jaxpso._problem.values import Values

# If the precision resolves fewer objective values than this, a quadratic's minimiser can be located
# only to about 1% of the box.
_FEWEST_LEVELS = 1e4
_FEWEST_POINTS_TO_JUDGE = 3


def narrowed(values: Values) -> Values:
    """The values in the working precision."""
    dtype = precision()
    with np.errstate(over="ignore"):
        return Values(*(rows.astype(dtype, copy=False) for rows in values))


def refuse_losses(values: Values, spread_out: bool) -> None:
    """Refuse values from which `narrowed` would lose what a search needs.

    Args:
        values: the values at several points, in NumPy.
        spread_out: whether the points are spread over the box, so that their values should differ.
    """
    if precision() == np.float64:
        return
    limits, remedy = np.finfo(precision()), f"Rescale it, or {FLOAT64_REMEDY}"
    for kind, rows in values._asdict().items():
        sizes = np.where(np.isfinite(rows), abs(rows), 0)
        # A huge positive value among others only loses, as it should.
        is_lost = (sizes > limits.max) & ((rows < 0) & (kind == "objective"))
        if is_lost.any() or (spread_out and (sizes > limits.max).all(axis=-1).any()):
            raise ValueError(
                f"{kind} has values so large that {precision()} makes them infinite. {remedy}"
            )
        largest = sizes.max(axis=-1)
        if spread_out and ((largest > 0) & (largest < limits.tiny)).any():
            raise ValueError(
                f"{kind} has values so small that {precision()} makes them zero. {remedy}"
            )
    for row in np.atleast_2d(values.objective) if spread_out else ():
        objective = row[abs(row) <= limits.max]
        if len(objective) < _FEWEST_POINTS_TO_JUDGE:
            continue
        typical = np.median(objective)
        spread = typical - objective.min() or objective.max() - typical
        is_rounded = (objective.astype(precision()) != objective).any()
        if is_rounded and 0 < spread < _FEWEST_LEVELS * limits.eps * abs(typical):
            raise ValueError(
                f"objective varies too little beside its size for {precision()} to tell good"
                f" points apart. Subtract its constant part, or {FLOAT64_REMEDY}"
            )
