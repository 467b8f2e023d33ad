"""Reading a black box's values: those that mark a failure, and those that float32 would lose.

A bare NaN stands for all of a point's values, or all its constraints of one kind, whatever their
shapes. So it does not show what those shapes are.
"""

from typing import Any

import numpy as np

from jaxpso._core import checks
from jaxpso._core.layout import Layout, precision
from jaxpso._core.warn import FLOAT64_REMEDY
from jaxpso._problem import objectives
from jaxpso._problem.values import ValueLayouts, Values

_KINDS = "inequality", "equality"
_NOTHING, _SCALAR = Layout.of(None), Layout.of(0.0)


def _is_bare(layout: Layout, rows: Any, objective: Any) -> bool:
    """Whether one kind of constraint is a bare failure: one NaN, or absent with a NaN objective."""
    stand_in = objective if layout == _NOTHING else rows
    return layout in (_NOTHING, _SCALAR) and bool(np.isnan(stand_in).all())


def _find_bare_kinds(values: Values, constraints: ValueLayouts) -> list[str]:
    if checks.is_traced(values):
        return []
    return [
        kind
        for kind in _KINDS
        if _is_bare(getattr(constraints, kind), getattr(values, kind), values.objective)
    ]


def shows_constraints(values: Values, constraints: ValueLayouts) -> bool:
    """Whether these are the true layouts of the constraints, and not those of bare failures."""
    if constraints.objective and constraints.objectives == 1:
        return False  # One number in place of several objectives is a failure.
    bare = _find_bare_kinds(values, constraints)
    return len(bare) < len(_KINDS) and all(getattr(constraints, kind) == _NOTHING for kind in bare)


def lay_out_as(known: ValueLayouts, values: Values, constraints: ValueLayouts) -> Values:
    """Return the values of some points, with bare failures given the `known` layouts."""
    if constraints == known:
        return values
    if known.objective and constraints.objective:
        rows = np.atleast_2d(values.objective)
        ordered = objectives.in_order_of(known.objective, constraints.objective, rows)
        values = values._replace(objective=ordered)
    bare = _find_bare_kinds(values, constraints)
    if any(getattr(constraints, kind) != getattr(known, kind) for kind in {*_KINDS} - {*bare}):
        raise ValueError(f"the constraints changed shape: they had {known}, and now {constraints}")
    count = values.objective.shape[-1]
    return values._replace(
        **{kind: np.full((getattr(known, kind).size, count), np.nan) for kind in bare}
    )


# If the precision resolves fewer objective values than this, a quadratic's minimiser can be located
# only to about 1% of the box.
_FEWEST_LEVELS = 1e4
_FEWEST_POINTS_TO_JUDGE = 3


def narrow_values(values: Values) -> Values:
    """Return the values in the working precision."""
    dtype = precision()
    with np.errstate(over="ignore"):
        return Values(*(rows.astype(dtype, copy=False) for rows in values))


def refuse_losses(values: Values, spread_out: bool) -> None:
    """Refuse values from which `narrow_values` would lose what a search needs.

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
