"""The ways in which a black box says that a call failed: a masked value, or a bare NaN.

A bare NaN stands for all of a point's values, or all its constraints of one kind, whatever their
shapes. So it does not show what those shapes are.
"""

from typing import Any

import numpy as np

from jaxpso._core import checks
from jaxpso._core.layout import Layout
from jaxpso._problem import objectives
from jaxpso._problem.values import ValueLayouts, Values

_KINDS = "inequality", "equality"
_NOTHING, _SCALAR = Layout.of(None), Layout.of(0.0)


def _is_bare(layout: Layout, rows: Any, objective: Any) -> bool:
    """Whether one kind of constraint is a bare failure: one NaN, or absent with a NaN objective."""
    stand_in = objective if layout == _NOTHING else rows
    return layout in (_NOTHING, _SCALAR) and bool(np.isnan(stand_in).all())


def _bare_kinds(values: Values, constraints: ValueLayouts) -> list[str]:
    if checks.traced(values):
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
    bare = _bare_kinds(values, constraints)
    return len(bare) < len(_KINDS) and all(getattr(constraints, kind) == _NOTHING for kind in bare)


def laid_out_as(known: ValueLayouts, values: Values, constraints: ValueLayouts) -> Values:
    """The values of some points, with bare failures given the `known` layouts."""
    if constraints == known:
        return values
    if known.objective and constraints.objective:
        rows = np.atleast_2d(values.objective)
        ordered = objectives.in_order_of(known.objective, constraints.objective, rows)
        values = values._replace(objective=ordered)
    bare = _bare_kinds(values, constraints)
    if any(getattr(constraints, kind) != getattr(known, kind) for kind in {*_KINDS} - {*bare}):
        raise ValueError(f"the constraints changed shape: they had {known}, and now {constraints}")
    count = values.objective.shape[-1]
    return values._replace(
        **{kind: np.full((getattr(known, kind).size, count), np.nan) for kind in bare}
    )
