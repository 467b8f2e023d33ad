"""A black box's precondition, and the repair of points that break it.

Such a point is moved to a nearby one that meets the precondition, and that is evaluated in its
place. So every point that a search asks for costs one call, and the search learns where the
boundary is.

The repair is a Newton projection. If that fails, it bisects the line to the nearest *anchor*, a
point that is known to meet the precondition.
"""

import functools
import inspect
from typing import Any

import jax
import numpy as np

from jaxpso._black_box.functions import BlackBox
from jaxpso._core.accuracy import Accuracy
from jaxpso._core.layout import precision
from jaxpso._jax import dtypes
from jaxpso._jax.cache import Cache
from jaxpso._problem import mistakes
from jaxpso._problem.box import Box
from jaxpso._problem.values import check_numbers, unmask

# A repaired point stays this many finite-difference steps inside the boundary.
_STEPS_IN_A_MARGIN = 3
# The least magnitude from which such a step is sized, for a range of at least one.
_LEAST_SIZE = 0.1
_MOST_NEWTON_STEPS, _BISECTIONS = 25, 40
# Anchors are sought among this many uniform points, and by Newton's method from the first few.
_SAMPLES, _NEWTON_STARTS, _ENOUGH_ANCHORS = 20_000, 30, 20
_POINTS_TO_RECOGNISE = 16


class Precondition:
    """The precondition of one instance. The same point always gets the same repair.

    Args:
        functions: the black box, which has a precondition.
        box: its bounds.
        x0: the user's starting points as columns, or `None`.
    """

    def __init__(self, functions: BlackBox, box: Box, x0: Any = None) -> None:
        self._functions, self._box, self._x0 = functions, jax.device_get(box), x0
        assert functions.calling.precondition is not None
        self._function = functions.calling.precondition
        self._arguments = functions.arguments if _takes_args(self._function) else ()
        mistakes.check_signature("precondition", self._function, bool(self._arguments))
        self._lower, self._upper = (np.asarray(b, float) for b in (box.lower, box.upper))
        self._real = np.flatnonzero(~box.integer & (self._lower < self._upper))
        self._cache = Cache(box, fuses=True)
        self._anchors: np.ndarray | None = None
        self._size: int | None = None

    @property
    def size(self) -> int:
        """The number of values that the precondition returns."""
        if self._size is None:
            self.values(self._draw_uniform(1)[0])
        assert self._size is not None
        return self._size

    @functools.cached_property
    def sample_values(self) -> np.ndarray:
        """Its values at some fixed points, as rows, by which a checkpoint recognises it."""
        return np.array([self.values(point) for point in self._draw_uniform(_POINTS_TO_RECOGNISE)])

    def values(self, point: np.ndarray) -> np.ndarray:
        """Return the precondition's values at one point. NaN becomes infinity, which is not met."""
        point = np.array(point, np.float64)
        x = self._functions.x_of(point[None] if self._functions.calling.vectorized else point)
        with dtypes.use_users_precision():
            returned = self._function(x, *self._arguments)
        if returned is None:
            raise TypeError("precondition returned None; it must return numbers")
        leaves = (check_numbers("precondition", a) for a in jax.tree.leaves(unmask(returned)))
        values = np.concatenate([np.zeros(0), *map(np.ravel, leaves)])
        if self._size not in (None, len(values)):
            raise ValueError(f"precondition gave {self._size} values, and now gives {len(values)}")
        self._size = len(values)
        return np.where(np.isnan(values), np.inf, values)

    def is_met(self, point: np.ndarray) -> bool:
        """Whether the black box may be called at a point."""
        return bool((self.values(point) <= 0).all())

    def as_constraints(self, columns: np.ndarray) -> np.ndarray:
        """Return the values at some points plus their safety margins, as inequalities for
        a search.
        """
        each = (self._linearise(point) for point in columns.T)
        return np.array([values + margins for values, _, margins in each]).T

    def repair(self, columns: np.ndarray) -> np.ndarray:
        """Return the points, with each one that breaks the precondition replaced by its repair."""
        return np.array([p if self.is_met(p) else self._repair_point(p) for p in columns.T]).T

    def _repair_point(self, point: np.ndarray) -> np.ndarray:
        projected = self._project(point)
        if projected is not None:
            return projected
        # The projection has failed, so bisect the line to the nearest anchor.
        anchors = self._find_anchors()
        distances = np.linalg.norm((anchors - point) / self._box.sizes(point), axis=1)
        met = anchor = anchors[distances.argmin()]
        inside, outside = 0.0, 1.0
        for _ in range(_BISECTIONS):
            share = (inside + outside) / 2
            middle = self._make_valid(anchor + share * (point.astype(float) - anchor))
            if self.is_met(middle):
                met, inside = middle, share
            else:
                outside = share
        return met

    def _project(self, point: np.ndarray) -> np.ndarray | None:
        """Return the point projected inside the margins by minimum-norm Newton steps.

        The result is the last iterate that meets the precondition, or `None` if none does.
        """
        real, met = self._real, None
        for _ in range(_MOST_NEWTON_STEPS):
            values, jacobian, margins = self._linearise(point)
            met = point if (values <= 0).all() else met
            if (values + margins / 2 <= 0).all() or np.isposinf(values).any():
                break
            start, sizes = point.astype(float), self._box.sizes(point)[real].astype(float)
            room = (self._lower - start)[real] / sizes, (self._upper - start)[real] / sizes
            step = _find_shortest_step(jacobian * sizes, values + margins, *room)
            if step is None:
                break
            start[real] += step * sizes
            point = self._make_valid(start)
        return met

    def _linearise(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the values, their Jacobian in the real variables, and their safety margins."""
        point, values = point.astype(float), self.values(point)
        widths = self._upper - self._lower
        sizes = np.maximum(np.minimum(abs(point), widths), _LEAST_SIZE * np.minimum(widths, 1))
        steps = Accuracy.forward_step * sizes
        steps = np.where(point + steps <= self._upper, steps, -steps)
        changes = np.zeros((len(values), len(self._real)))
        for column, index in enumerate(self._real):
            probe = point.copy()
            probe[index] += steps[index]
            with np.errstate(invalid="ignore"):
                changes[:, column] = self.values(probe) - values
        changes = np.where(np.isfinite(changes), changes, 0)
        margins = _STEPS_IN_A_MARGIN * abs(changes).max(axis=1, initial=0)
        return values, changes / steps[self._real], margins

    def _make_valid(self, point: np.ndarray) -> np.ndarray:
        """Return the nearest point that a search could have asked for."""
        point = np.clip(point, self._lower, self._upper).astype(precision())
        if self._box.integers:
            return np.asarray(self._cache.call(Box.snap, point[:, None]))[:, 0]
        return point

    def _draw_uniform(self, count: int) -> np.ndarray:
        shares = np.random.default_rng(0).random((count, self._box.size)).T.astype(precision())
        return np.asarray(self._cache.call(_convert_to_points, shares)).T

    def _find_anchors(self) -> np.ndarray:
        """Return the anchors, as rows. They are sought when they are first needed."""
        if self._anchors is None:
            samples = self._draw_uniform(_SAMPLES)
            found = [] if self._x0 is None else list(filter(self.is_met, np.asarray(self._x0).T))
            for index, point in enumerate(samples):
                if self.is_met(point):
                    found.append(point)
                elif index < _NEWTON_STARTS and (met := self._project(point)) is not None:
                    found.append(met)
                if len(found) >= _ENOUGH_ANCHORS:
                    break
            if not found:
                raise ValueError(
                    f"precondition: no point was found that meets it, among {_SAMPLES:,} within the"
                    " bounds. It is met where it is at most zero. Check its sign, narrow the"
                    " bounds, or give an x0 that meets it"
                )
            self._anchors = np.array(found)
        return self._anchors


def _takes_args(function: Any) -> bool:
    """Whether it needs a second argument. One with a default, as in `limit=3`, keeps that value."""
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    except ValueError:  # It has no signature.
        pass
    return False


def _convert_to_points(box: Box, shares: jax.Array) -> jax.Array:
    lower, upper = box.search_bounds()
    return box.points(lower + (upper - lower) * shares)


def _find_shortest_step(
    jacobian: np.ndarray, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray | None:
    """Return the shortest `d` within bounds with `values + jacobian @ d <= 0`, or `None`
    if there is none.

    This least-distance problem is the dual of a non-negative least-squares one (Lawson and Hanson).
    """
    from scipy.optimize import nnls

    lengths = np.linalg.norm(jacobian, axis=1)
    if (values[lengths == 0] > 0).any():
        return None
    jacobian, values, lengths = jacobian[lengths > 0], values[lengths > 0], lengths[lengths > 0]
    identity = np.eye(len(lower))
    rows = np.vstack([-jacobian / lengths[:, None], identity, -identity])
    least = np.concatenate([values / lengths, lower, -upper])
    scale = least.max()
    if not scale > 0:
        return None
    system = np.vstack([rows.T, np.maximum(least / scale, -1 / Accuracy.quarter_of_the_digits)])
    target = np.append(np.zeros(len(lower)), 1)
    try:
        residual = system @ nnls(system, target)[0] - target
    except RuntimeError:  # It has run out of iterations.
        return None
    is_solvable = residual[-1] < -Accuracy.half_of_the_digits
    return -scale * residual[:-1] / residual[-1] if is_solvable else None
