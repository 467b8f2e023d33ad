"""What a call at a point is expected to gain, by Gaussian processes of the calls so far.

It is the expected improvement times the probability of feasibility. With several objectives, a
point improves by as much as it could be made worse in all of them before the front dominated it.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxpso._core import feasibility
from jaxpso._solvers.models.domain import Domain, Features
from jaxpso._solvers.models.gaussian_process import Process, Warp, fit_kernel, measure_distances

# A process is fitted to at most so many points. Its kernel is fitted again, to at most so many,
# whenever the calls have grown by this factor.
_MOST_POINTS, _MOST_POINTS_FOR_A_KERNEL, _GROWTH = 150, 100, 1.12
# Points that are nearer than this to a better one, in shares of the ranges, add nothing.
_LEAST_SPACING = 1e-4
# Any further constraints are modelled together, by their largest violation.
_MOST_CONSTRAINTS = 5
# Each failed call makes failure this likely next to it, over about this share of the ranges.
_CHANCE_TO_FAIL_AGAIN, _REACH_OF_A_FAILURE = 0.99, 0.03
# After this share of a front's budget, its objectives' uncertainty counts for less and less, down
# to the second number. A point that is merely promising could no longer be followed up.
_SHARE_EXPLORING, _LAST_OPTIMISM = 0.6, 0.1


class History(NamedTuple):
    """The calls so far, as rows. A failed one has NaN for its values.

    Attributes:
        positions: on the search's scales.
        objectives: a column for each.
        residuals: of the one-sided constraints, which are met at or below zero.
    """

    positions: np.ndarray
    objectives: np.ndarray
    residuals: np.ndarray

    @property
    def is_valid(self) -> np.ndarray:
        """Which calls have not failed."""
        return np.isfinite(self.objectives).all(axis=1) & np.isfinite(self.residuals).all(axis=1)

    @property
    def is_feasible(self) -> np.ndarray:
        """Which calls met every constraint."""
        return self.is_valid & (self.residuals <= 0).all(axis=1)

    def take(self, rows: np.ndarray | slice) -> "History":
        """Return some of the calls."""
        return History(*(array[rows] for array in self))

    @property
    def violations(self) -> np.ndarray:
        """Each call's total violation; infinite if it has failed."""
        return np.where(self.is_valid, np.maximum(self.residuals, 0).sum(axis=1), np.inf)

    def find_best(self) -> int:
        """Return the row that is best by the feasibility rule, under one objective."""
        return int(feasibility.find_best(self.violations, self.objectives[:, 0]))

    def rank(self) -> np.ndarray:
        """Count the calls that beat each one: by dominance if it is feasible, else by violation."""
        violations = self.violations
        ranks, feasible = np.searchsorted(np.sort(violations), violations), violations == 0
        is_no_worse = np.all([row[:, None] <= row for row in self.objectives[feasible].T], axis=0)
        ranks[feasible] = (is_no_worse & ~is_no_worse.T).sum(axis=0)
        return ranks


class Acquisition:
    """The models of a history, which has some valid calls.

    `progress` is the share of the budget that is spent.

    Attributes:
        leaders: the positions of the best calls, the best first.
    """

    def __init__(self, domain: Domain, history: History, progress: float) -> None:
        self._domain = domain
        self._optimism = np.interp(progress, [_SHARE_EXPLORING, 1], [1, _LAST_OPTIMISM])
        ranks, fitted = history.rank(), self._thin_out(history, _MOST_POINTS)
        self.leaders = history.positions[np.argsort(ranks, kind="stable")[: history.is_valid.sum()]]
        self.ranks = np.sort(ranks)[: len(self.leaders)]
        self._known = fitted.positions
        self._failed = domain.describe(history.positions[~history.is_valid], self._known).linear

        # The kernels come from an earlier part of the history, so that they seldom change.
        count = math.ceil(_GROWTH ** math.floor(math.log(len(ranks), _GROWTH)))
        earlier = history.take(slice(count)) if history.is_valid[:count].sum() > 2 else history
        earlier = self._thin_out(earlier, _MOST_POINTS_FOR_A_KERNEL)
        columns = _choose_constraints(earlier, history)
        pairs = zip(*(_list_functions(each, *columns) for each in (earlier, fitted)), strict=True)
        features = [domain.describe(each.positions, each.positions) for each in (earlier, fitted)]
        objectives = history.objectives.shape[1]
        self._processes = [
            _fit(features, values, is_a_constraint=number >= objectives)
            for number, values in enumerate(pairs)
        ]
        self._objectives = objectives

        # The front is that of the models' means, so that a lucky call sets no standard.
        best = history.take(history.is_feasible & (ranks == 0))
        self._front = best.objectives
        if len(best.positions) and objectives == 1:
            feasible = domain.describe(fitted.positions[fitted.is_feasible], self._known)
            self._front = self._processes[0].predict(feasible)[0].min(keepdims=True)[None]
        elif len(best.positions):
            self._units = np.ptp(best.objectives, axis=0)
            spread = np.ptp(history.objectives[history.is_valid], axis=0)
            self._units = np.where(self._units > 0, self._units, np.where(spread > 0, spread, 1))
            self._front = best.objectives / self._units

    @functools.cached_property
    def _limits(self) -> np.ndarray:
        """Each constraint's limit of zero, on its warped scale."""
        return np.array([each.warp.apply(0.0) for each in self._processes[self._objectives :]])

    def _thin_out(self, history: History, most: int) -> History:
        """Keep the calls that are farthest from any better one, and prefer the good ones."""
        ranks = history.rank()
        order = np.argsort(ranks, kind="stable")
        rows = self._domain.describe(history.positions[order], history.positions).linear
        is_better = np.tri(len(rows), k=-1, dtype=bool)
        spacing = np.where(is_better, measure_distances(rows, rows), np.inf).min(axis=1)
        merits = spacing / np.sqrt(1 + ranks[order])
        kept = np.argsort(-merits, kind="stable")[:most]
        return history.take(np.sort(order[kept[spacing[kept] > _LEAST_SPACING]]))

    def score(self, positions: np.ndarray) -> np.ndarray:
        """Return the logarithm of the expected gain at each position."""
        from scipy.special import log_ndtr

        features = self._domain.describe(positions, self._known)
        means, deviations = np.stack([each.predict(features) for each in self._processes], axis=1)
        count = self._objectives
        scores = log_ndtr((self._limits[:, None] - means[count:]) / deviations[count:]).sum(axis=0)
        # A failed call teaches the other models nothing, so they would ask for its like again.
        distances = measure_distances(features.linear, self._failed)
        scores += np.log1p(
            -_CHANCE_TO_FAIL_AGAIN * np.exp(-((distances / _REACH_OF_A_FAILURE) ** 2))
        ).sum(axis=1)
        if not len(self._front):
            return scores
        means, deviations = self._compare(means[:count], deviations[:count])
        leads = self._front.T[:, :, None] - means[:, None]
        columns, nearest = np.arange(len(positions)), leads.max(axis=0).argmin(axis=0)
        leads = leads[:, nearest, columns]
        gains = np.log(deviations) + _log_expected_excess(leads / deviations)
        return np.nan_to_num(scores + gains.max(axis=0), nan=-np.inf)

    def believe(self, position: np.ndarray) -> None:
        """Go on as if a call at this position had given the models' means."""
        features, count = self._domain.describe(position[None], self._known), self._objectives
        means = np.array([each.believe(features) for each in self._processes])
        if len(self._front) and (means[count:] <= self._limits).all():
            self._front = np.vstack([self._front, self._compare(means[:count, None], 0.0)[0].T])

    def _compare(self, means: np.ndarray, deviations: Any) -> tuple[np.ndarray, np.ndarray]:
        """Bring predictions of the warped objectives into the terms of the front."""
        if self._objectives == 1:
            return means, deviations
        undone = [each.warp.undo(row) for each, row in zip(self._processes, means, strict=False)]
        values, slopes = np.transpose(undone, (1, 0, 2)) / self._units[:, None]
        return values, slopes * deviations * self._optimism


def _log_expected_excess(means: np.ndarray) -> np.ndarray:
    """Return `log(E[max(y, 0)])` for normal `y` of unit variance, even far in the tail."""
    from scipy.special import erfcx

    far = abs(means)
    share = np.maximum(1 - far * (math.pi / 2) ** 0.5 * erfcx(far / 2**0.5), 1 / (3 + far**2))
    in_the_tail = np.log(share) - far**2 / 2 - math.log(2 * math.pi) / 2
    return np.where(means > 0, np.log(far + np.exp(in_the_tail)), in_the_tail)


def _choose_constraints(earlier: History, whole: History) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the constraints to model alone, and together; and whether to model the failures."""
    valid = earlier.take(earlier.is_valid)
    violated = np.flatnonzero((whole.residuals > 0).any(axis=0))
    # A constraint matters if it is violated where the objectives are good.
    weights = 1 / (1 + valid.objectives.argsort(axis=0).argsort(axis=0).min(axis=1))
    violated = violated[np.argsort(-weights @ (valid.residuals[:, violated] > 0), kind="stable")]
    alone = len(violated) if len(violated) <= _MOST_CONSTRAINTS else _MOST_CONSTRAINTS - 1
    return violated[:alone], violated[alone:], not whole.is_valid.all()


def _list_functions(
    history: History, alone: np.ndarray, together: np.ndarray, has_failures: bool
) -> list[np.ndarray]:
    """Return the values to model: the objectives', and then those that must not exceed zero."""
    rows = [*history.objectives.T, *history.residuals.T[alone]]
    if len(together):
        residuals = history.residuals[:, together]
        sizes = np.median(abs(residuals[history.is_valid]), axis=0)
        rows.append((residuals / np.where(sizes > 0, sizes, 1)).max(axis=1))
    rows = [np.where(history.is_valid, row, np.nan) for row in rows]
    return [*rows, 0.5 - history.is_valid] if has_failures else rows


def _fit(
    features: list[Features], values: tuple[np.ndarray, np.ndarray], is_a_constraint: bool
) -> Process:
    """Fit a kernel to the first features and values, and a process to the second."""
    usable = []
    for own, row in zip(features, values, strict=True):
        is_valid = np.isfinite(row)
        rows = own._replace(linear=own.linear[is_valid], logarithmic=own.logarithmic[is_valid])
        usable.append((rows, row[is_valid]))
    kernel, (rows, row) = fit_kernel(*usable[0]), usable[1]
    return Process(kernel, rows, row, Warp.list_for(np.append(row, [0] * is_a_constraint)))
