"""From the archive of calls to the next points: by a descent, or by exploring.

In real variables, with one objective, descents follow each other. With discrete variables the
global models explore, and a descent in the real variables polishes what they find. A front is
explored throughout.
"""

from typing import Any

import jax
import numpy as np

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.layout import choose_array_module
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.models import trust_region
from jaxpso._solvers.models.acquisition import History
from jaxpso._solvers.models.domain import Domain
from jaxpso._solvers.models.exploration import explore
from jaxpso._solvers.models.state import EXPLORING, Known, ModelState, Region
from jaxpso._solvers.models.subproblem import OneSided

# In the unit box, a point this near to a bound lies on it.
_ON_A_BOUND = 4 * np.finfo(float).eps
# An equality is met within this share of its terms, or so many of their roundings. It is looser
# than SQP's, since each further digit costs calls.
_SHARE_OF_TERMS, _ROUNDINGS_OF_TERMS = 1e-7, 32
# All tuned on the mixed designs. A turn of exploring ends after so many calls for each variable
# without a gain. The last one ends when so many are left for each real variable, and one more.
_IDLE_CALLS_PER_VARIABLE, _LAST_CALLS_PER_VARIABLE = 4, 3
# That last descent gets no more than this share of the calls.
_MOST_SHARE_OF_THE_LAST_DESCENT = 0.3
# The violation has stalled if so many calls for each variable lower it by less than this share.
_CALLS_TO_STALL, _LEAST_FALL = 3, 0.1


def needs_exploring(problem: FlatProblem) -> bool:
    """Whether descents alone cannot search a problem."""
    return bool(problem.box.integers) or problem.constraints.objective is not None


class Planner:
    """The calls so far, and what to call next. The archive is in NumPy.

    Attributes:
        explores: whether the global models take part.
    """

    def __init__(self, problem: FlatProblem, archive: ModelState) -> None:
        self._archive, self._has_x0 = archive, problem.x0 is not None
        self._domain = Domain(problem.box, archive.window, archive.bounds)
        self._size, objectives = int(archive.size), problem.objectives
        self._random = np.random.default_rng([*archive.key.tolist(), self._size])
        # One instance's bounds may leave a single point.
        self._descends = problem.constraints.objective is None and self._domain.is_real.any()
        self.explores = needs_exploring(problem) or not self._descends

        if problem.measures_equalities:
            own = find_equality_tol(problem, archive)
            problem = problem.set_equality_tol(
                np.where(np.isnan(own), problem.tolerances.equality, own)
            )
        tolerances = map(np.broadcast_to, jax.device_get(problem.tolerances), problem.counts)
        self._constraints = OneSided.of(*tolerances)
        self._values = values = archive.values[: self._size].astype(float)
        residuals = self._constraints.residuals(values[:, objectives - 1 :])
        positions = archive.positions[: self._size].astype(float)
        self._history = History(positions, values[:, :objectives], residuals)

    def plan(self, region: Region, count: int, left: int) -> tuple[np.ndarray, Region]:
        """Return up to `count` positions, and the state that waits for their values.

        There are none if a finite box is exhausted. `left` is the rest of the budget.
        """
        if self._descends and (stall := self._find_stall()) is not None:
            self._constraints = self._constraints._replace(are_summed=True)
            if region.newest <= stall and region.centre != EXPLORING:
                least = self._history.find_best()
                region = Region.at_start(len(region.scales), True, least, region.ended)
        if not self.explores:
            return self._descend(region, count)
        functions, is_new = len(region.scales), region.first == region.newest == 0
        if region.centre == EXPLORING or is_new:
            start = self._choose_start(region, left) if self._descends else None
            if start is None:
                return self._explore(count, left), region._replace(
                    centre=EXPLORING, newest=self._size
                )
            region = Region.at_start(functions, True, start, region.ended)

        positions, planned = self._descend(region, count)
        if planned.ended == region.ended:
            return positions, planned
        # The descent has ended, but it may have a last point to try on the bounds.
        is_on_bounds = planned.first > self._size
        return positions[:1] if is_on_bounds else self._explore(count, left), planned._replace(
            centre=EXPLORING
        )

    def _find_stall(self) -> int | None:
        """Return the row at which the violation first stalled, if no call has been feasible."""
        least, wait = (
            np.minimum.accumulate(self._history.violations),
            _CALLS_TO_STALL * (len(self._domain.widths) + 1),
        )
        has_stalled = least[wait:] > (1 - _LEAST_FALL) * least[: max(self._size - wait, 0)]
        return wait + int(has_stalled.argmax()) if has_stalled.any() and least[-1] > 0 else None

    def _explore(self, count: int, left: int) -> np.ndarray:
        return explore(
            self._domain, self._history, count, left, self._archive.key.tolist(), self._random
        )

    def _share_setting(self, row: int) -> np.ndarray:
        """Return which rows have the same discrete values as this one."""
        discrete = self._history.positions[:, self._domain.box.integer]
        return (
            (discrete == discrete[row : row + 1]).all(axis=1)
            if discrete.size
            else np.ones(self._size, bool)
        )

    def _choose_start(self, region: Region, left: int) -> int | None:
        """Return the row from which to descend, if this turn of exploring is over."""
        rows = np.argsort(self._history.rank(), kind="stable")[: self._history.is_valid.sum()]
        own = rows[rows >= region.first]
        if not len(own):
            return None
        is_a_gain = own[0] == rows[0]
        last_calls = _LAST_CALLS_PER_VARIABLE * (self._domain.is_real.sum() + 1)
        if left <= min(last_calls, _MOST_SHARE_OF_THE_LAST_DESCENT * (left + self._size)):
            return int(own[0]) if is_a_gain else None
        if not is_a_gain:  # The best point's discrete values have had their descent.
            own = own[~self._share_setting(rows[0])[own]]
        patience = _IDLE_CALLS_PER_VARIABLE * len(self._domain.widths)
        return int(own[0]) if len(own) and self._size - own[0] > patience else None

    def _descend(self, region: Region, count: int) -> tuple[np.ndarray, Region]:
        """Plan a step in the real variables. The others stay as in the descent's first row."""
        domain, history, is_real = self._domain, self._history, self._domain.is_real
        origin, widths = domain.window[0, is_real], domain.widths[is_real]

        def in_the_unit_box(positions: np.ndarray) -> np.ndarray:
            return (positions[..., is_real] - origin) / widths

        def sizes(point: np.ndarray) -> np.ndarray:
            return np.maximum(abs(origin + widths * point), np.minimum(widths, 1)) / widths

        is_alike = self._share_setting(region.first)
        is_own = is_alike & (np.arange(self._size) >= region.first)
        rivals = np.flatnonzero(history.is_valid & ~is_own)
        known = Known(
            points=np.where(is_alike[:, None], in_the_unit_box(history.positions), np.inf),
            values=np.where(is_alike[:, None], self._values, np.nan),
            lower=in_the_unit_box(domain.bounds[0]),
            upper=in_the_unit_box(domain.bounds[1]),
            constraints=self._constraints,
            epsilon=float(np.finfo(self._archive.positions.dtype).eps),
            sizes=sizes,
            has_x0=self._has_x0 or self.explores,
            to_beat=self._values[rivals[history.take(rivals).find_best()]] if len(rivals) else None,
        )
        held = history.positions[region.first] if self.explores else domain.window[0]
        points, region = trust_region.plan(known, region, count, self._random)

        asked = np.tile(held, (count, 1))
        asked[:, is_real] = origin + widths * points
        # A step to a bound ends on it, whatever the rounding.
        for bound, in_unit_box in zip(domain.bounds, (known.lower, known.upper), strict=True):
            is_on_it = abs(points - in_unit_box) <= _ON_A_BOUND
            asked[:, is_real] = np.where(is_on_it, bound[is_real], asked[:, is_real])
        return np.clip(asked, *domain.bounds), region


def find_equality_tol(problem: FlatProblem, archive: ModelState) -> Any:
    """Return the tolerances at a descent's centre, for equalities that have none; else NaN.

    Each is a share of the equality's terms: its slope, times the size of the variables.
    """
    xp, region = choose_array_module(archive), archive.region
    widths = archive.window[1] - archive.window[0]
    is_free = (widths > 0) & ~problem.box.integer
    sizes = abs(archive.positions[region.centre]) / xp.where(is_free, widths, 1) * is_free
    size = xp.minimum(sizes.sum() / xp.maximum(is_free.sum(), 1), 1)
    slopes = region.scales[problem.objectives + problem.counts[0] :] / region.radius
    # A trust region that is larger than the variables may show a far steeper slope than theirs.
    terms = slopes * size * xp.minimum(size / region.radius, 1)
    share = max(_SHARE_OF_TERMS, _ROUNDINGS_OF_TERMS * Accuracy.epsilon)
    tolerance = xp.maximum(share * terms + Accuracy.epsilon * slopes, problem.least_equality_tol)
    return xp.where(region.centre < 0, np.nan, tolerance)
