"""Warnings for an answer that is right for the problem as stated, but likely wrong for its user."""

import collections
import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values

FLOAT64_REMEDY = 'set jax.config.update("jax_enable_x64", True)'

Model: TypeAlias = tuple[Callable[[np.ndarray], Values], float]
"""The values at columns of points near the answer, and their relative error."""

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_SAID: contextvars.ContextVar[set[Any]] = contextvars.ContextVar("said")
_MOST_NAMED = 5


@contextlib.contextmanager
def said_once() -> Iterator[None]:
    """Within this, each doubt about each problem is raised only the first time."""
    token = _SAID.set(set())
    try:
        yield
    finally:
        _SAID.reset(token)


def warn(message: str, subject: Any = None) -> None:
    """Warn at the user's own line."""
    said, level, frame = _SAID.get(set()), 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    if (subject or message) not in said:
        said.add(subject or message)
        warnings.warn(message, stacklevel=level)


class Evaluations:
    """A black box's first points and its latest, with the constraints' values there."""

    def __init__(self) -> None:
        self._first: list[Any] = []
        self._latest: collections.deque[Any] = collections.deque(maxlen=40)

    def add(self, points: Any, values: Values) -> None:
        """Note the values at some columns."""
        (self._latest if self._first else self._first).append((points, values))

    def fit(self, box: Box, point: np.ndarray, values: Values) -> Model | None:
        """The planes through a point's values that fit these, the nearest counting most."""
        seen, unit = [*self._first, *self._latest], box.sizes(point)[:, None]
        if not seen:
            return None
        steps = (np.hstack([points for points, _ in seen]) - point[:, None]) / unit
        here = np.hstack(values)[:, None]
        rises = np.hstack([np.vstack(each) for _, each in seen]) - here
        distance = abs(steps.astype(float)).max(axis=0)
        usable = np.isfinite(rises[1:]).all(axis=0) & (distance > 1e-5) & (distance < 1e15)
        if usable.sum() <= box.size:
            return None
        weights = 1 / (distance * np.maximum(distance, 1e-2))[usable]
        rises = np.nan_to_num(rises[:, usable]) * weights
        slopes = np.linalg.lstsq((steps[:, usable] * weights).T, rises.T)[0].T

        def planes(points: np.ndarray) -> Values:
            rows = here + slopes @ ((points - point[:, None]) / unit)
            return Values(rows[0], *np.split(rows[1:], [len(values.inequality)]))

        return planes, 0.05


def warn_of_doubts(
    problem: FlatProblem,
    records: Any,
    model_near: Callable[[np.ndarray, Values], Model | None],
    name: str | None = None,
) -> None:
    """Judge the tolerances and the open bounds at the best point of some runs' records."""
    best = np.lexsort((records.values.objective, records.violation))[0]
    point, values = jax.tree.map(lambda a: a[best], (records.point, records.values))
    box, constraints = problem.box, problem.constraints
    if constraints is None or not np.isfinite(records.violation[best]):
        return

    def say(wrong: np.ndarray, names: list[str], message: str) -> None:
        if named := [each for each, is_wrong in zip(names, wrong, strict=True) if is_wrong]:
            more = f" and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
            text = message.replace("{}", ", ".join(named[:_MOST_NAMED]) + more, 1)
            warn(f"{name}: {text}" if name else text, (name, message))

    if not box.closed:
        far = box.open & (abs(point) >= np.minimum(np.maximum(-box.lower, box.upper), 1e30) / 2)
        say(far, box.layout.names("x"), "the problem seems unbounded: {} ran off towards infinity")
    counts = problem.counts
    limits = [np.broadcast_to(a, n) for a, n in zip(problem.tolerances, counts, strict=True)]
    if not (counts[1] or limits[0].any()) or not (model := model_near(point, values)):
        return
    names = constraints.inequality.names("inequality"), constraints.equality.names("equality")
    with np.errstate(all="ignore"):
        terms, own_scale = _scales(box, point, values, limits[1], model)
    # A tolerance that was chosen gets more benefit of the doubt than the default.
    widest = np.where(np.isclose(limits[1], 1e-4, 1e-6, 0), 0.01, 0.2)
    say(
        (own_scale > 0) & (widest * own_scale < limits[1]),
        names[1],
        "equality_tol is wide beside the scale of {}, so a point may pass for feasible that is far"
        " off. Give a smaller equality_tol, for all or for each constraint, or rescale",
    )
    remedy = f"{FLOAT64_REMEDY}, " if point.dtype == np.float32 else "(jax_enable_x64 is on) "
    feasible = records.violation[best] == 0
    for row, kind in enumerate(("inequality", "equality")):
        rounding = np.finfo(point.dtype).eps * terms[row]
        # A tolerance of zero asks for a sign, or for an exact hit, and gets no false promise.
        asked = (limits[row] > 0) | (kind == "equality" and not feasible)
        say(
            asked & (limits[row] < rounding) & (values[row + 1] > -100 * rounding),
            names[row],
            f"{point.dtype} rounds {{}} by more than {kind}_tol, so whether it is met is chance."
            f" Rescale it, {remedy}or give a larger {kind}_tol",
        )


def _scales(
    box: Box, point: np.ndarray, values: Values, limits: np.ndarray, model: Model
) -> tuple[list[np.ndarray], np.ndarray]:
    """The size of the terms in each constraint at the point, and each equality's own scale.

    That is what an equality holds once the variables that are next to zero are zero, since those
    may be the band's doing. Where nothing is left, it is how much the equality varies at all.
    """
    (evaluate, error), sizes = model, box.sizes(point)
    base = np.where(abs(point) < sizes / 100, np.clip(0, box.lower, box.upper), point)

    def slopes_at(centre: np.ndarray, step: np.ndarray) -> tuple[Values, list[np.ndarray]]:
        step = np.where(box.integer, 1, step)
        moved = np.where(box.upper - centre >= centre - box.lower, centre + step, centre - step)
        moved = np.clip(moved, box.lower, box.upper)
        columns = np.where(
            np.eye(box.size, box.size + 1, dtype=bool), moved[:, None], centre[:, None]
        )
        found = Values(*(np.asarray(a, float) for a in evaluate(columns.astype(point.dtype))))
        rises = (abs((a[:, :-1] - a[:, -1:]) / (moved - centre)) for a in found[1:])
        return found, [np.where(np.isfinite(a), a, 0) for a in rises]

    slopes = slopes_at(point, np.minimum(abs(point), sizes) / 100)[1]
    # Whole numbers add up exactly.
    terms = [each @ (abs(point) * ~box.integer) for each in slopes]
    found, (_, slopes_there) = slopes_at(
        base, np.where(base == 0, sizes, np.minimum(abs(base), sizes) / 100)
    )
    held = abs(found.equality[:, -1]) + slopes_there @ abs(base)
    doubt = error * (slopes_there @ abs(point - base) + abs(values.equality)) + 1e-14
    scale = np.where(held > doubt, held, slopes_there @ sizes)
    # The band has done no harm to a point outside it, nor any that a fit can show to its middle.
    miss = abs(values.equality)
    return terms, scale * ((miss <= 2 * limits) & (miss >= error / 5 * scale))
