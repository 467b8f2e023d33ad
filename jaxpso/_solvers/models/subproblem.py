"""The trust-region subproblem: the best step by the models, within a box around the centre."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpso._problem import one_sided
from jaxpso._solvers.models.fit import Models

_MOST_ITERATIONS, _ACCURACY = 40, 1e-11
# A solution may exceed its constraints by this share of their scales.
_FEASIBILITY = 1e-7
# A constraint is left out if its slack exceeds this multiple of its change over the trust region.
_CHANGES_OUT_OF_REACH = 3


class OneSided(NamedTuple):
    """The constraints in one-sided form. Each is `sign * function - limit`, and met at or below 0.

    Attributes:
        functions: the index of each one's function; the objective's is 0.
        signs, limits: as in that formula.
        room: how far each may be tightened: for an equality, to the middle of its band.
        are_summed: whether the search has given up on the objective, and seeks the least violation.
    """

    functions: np.ndarray
    signs: np.ndarray
    limits: np.ndarray
    room: np.ndarray
    are_summed: bool = False

    @classmethod
    def of(cls, inequality_tol: np.ndarray, equality_tol: np.ndarray) -> "OneSided":
        """Return the one-sided form of constraints with these tolerances, one for each."""
        numbers = 1 + np.arange(len(inequality_tol) + len(equality_tol))
        signed = np.asarray(one_sided.stack(*np.split(numbers, [len(inequality_tol)])))
        limits = abs(np.asarray(one_sided.stack(inequality_tol, equality_tol), float))
        room = np.where(np.arange(len(limits)) < len(inequality_tol), np.inf, limits)
        return cls(abs(signed), np.sign(signed).astype(float), limits, room)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Return the constraints' residuals, from the functions' values along a last axis."""
        return self.signs * values[..., self.functions] - self.limits


class TrustRegionSubproblem:
    """Minimise the objective's model subject to the constraints' models.

    If no step meets those, their largest scaled violation is minimised first. If the constraints
    `are_summed`, only the sum of their violations is.

    Args:
        models, constraints: the functions and the constraints.
        values: the functions' values at the centre.
        lower, upper: the bounds on the step, which include the trust region.

    Attributes:
        scales: each function's typical change over the trust region.
    """

    def __init__(
        self,
        models: Models,
        constraints: OneSided,
        values: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> None:
        self._models, self._constraints = models, constraints
        self._at_centre = constraints.residuals(values)
        self._radius = max(upper.max(), -lower.min(), np.finfo(float).eps)
        self._bounds = list(zip(lower / self._radius, upper / self._radius, strict=True))
        along_axes = abs(models.changes(np.vstack([np.diag(lower), np.diag(upper)])))
        along_axes = np.maximum(*np.split(along_axes, 2))
        least = np.finfo(float).eps * abs(values) + np.finfo(float).tiny ** 0.5
        self.scales = np.linalg.norm(along_axes, axis=0) + least
        reach = _CHANGES_OUT_OF_REACH * along_axes.sum(axis=0)[constraints.functions]
        self._is_near = self._at_centre + reach > 0

    def solve(self, margins: np.ndarray | float, start: np.ndarray) -> np.ndarray:
        """Return the step, for constraints that are tightened by some margins."""
        step = self._solve_once(margins, start)
        changes = self._models.changes(step[None])[0, self._constraints.functions]
        residuals = self._at_centre + self._constraints.signs * changes
        # If the step violates a constraint that was left out, solve again with it.
        if (~self._is_near & (residuals > 0)).any():
            self._is_near |= residuals > 0
            return self._solve_once(margins, start)
        return step

    def _solve_once(self, margins: np.ndarray | float, start: np.ndarray) -> np.ndarray:
        functions = self._constraints.functions[self._is_near]
        signs = self._constraints.signs[self._is_near]
        rows = np.concatenate([[0], functions])
        factors = np.concatenate([[1], signs]) / self.scales[rows]
        offsets = np.concatenate([[0], (self._at_centre + margins)[self._is_near]])
        offsets /= self.scales[rows]

        # `z` is the step in trust radii, and each function is divided by its scale.
        @_cache_last_call
        def values(z: np.ndarray) -> np.ndarray:
            return offsets + factors * self._models.changes(self._radius * z[None])[0, rows]

        @_cache_last_call
        def slopes(z: np.ndarray) -> np.ndarray:
            return self._radius * factors[:, None] * self._models.jacobian(self._radius * z)[rows]

        def violation(z: np.ndarray) -> float:
            return values(z)[1:].max(initial=0)

        least = start / self._radius
        if self._constraints.are_summed:
            return self._radius * self._least_sum(values, slopes, least, self.scales[functions])
        if violation(least) > 0:
            found = self._least_violation(values, slopes, least)
            least = min(found, least, key=violation)
        allowed = violation(least)
        best = _minimise(
            lambda z: (values(z)[0], slopes(z)[0]),
            lambda z: allowed - values(z)[1:],
            lambda z: -slopes(z)[1:],
            least,
            self._bounds,
        )
        is_feasible = violation(best) <= allowed + _FEASIBILITY * (1 + allowed)
        is_better = is_feasible and values(best)[0] <= values(least)[0]
        return self._radius * (best if is_better else least)

    def _least_sum(
        self, values: "_Function", slopes: "_Function", start: np.ndarray, scales: np.ndarray
    ) -> np.ndarray:
        """Return the step at which the violations, each one more variable, have the least sum."""
        size, excess = len(start), np.maximum(values(start)[1:], 0)
        weights = np.append(np.zeros(size), scales / max(scales[excess > 0], default=1))
        found = _minimise(
            lambda z: (weights @ z, weights),
            lambda z: z[size:] - values(z[:size])[1:],
            lambda z: np.hstack([-slopes(z[:size])[1:], np.eye(len(scales))]),
            np.append(start, excess),
            [*self._bounds, *[(0, np.inf)] * len(scales)],
        )[:size]
        return min(found, start, key=lambda z: scales @ np.maximum(values(z)[1:], 0))

    def _least_violation(
        self, values: "_Function", slopes: "_Function", start: np.ndarray
    ) -> np.ndarray:
        """Return the step at which the largest violation, which becomes one more
        variable, is least.
        """
        largest, last = values(start)[1:].max(), np.eye(len(start) + 1)[-1]
        return _minimise(
            lambda z: (z[-1], last),
            lambda z: z[-1] - values(z[:-1])[1:],
            lambda z: np.insert(-slopes(z[:-1])[1:], len(start), 1, axis=1),
            np.append(start, largest),
            [*self._bounds, (0, largest)],
        )[:-1]


_Function = Callable[[np.ndarray], np.ndarray]


def _cache_last_call(function: _Function) -> _Function:
    """Return the function, which is not computed again at the point of its last call."""
    last: dict[bytes, np.ndarray] = {}

    def cached(point: np.ndarray) -> np.ndarray:
        key = point.tobytes()
        if key not in last:
            last.clear()
            last[key] = function(point)
        return last[key]

    return cached


def _minimise(
    with_gradient: Callable[[np.ndarray], tuple[float, np.ndarray]],
    slack: _Function,
    its_slopes: _Function,
    start: np.ndarray,
    bounds: list[tuple[float, float]],
) -> np.ndarray:
    """Return the point at which SLSQP ends, or the start if that point is not finite."""
    from scipy.optimize import minimize

    constraints = [{"type": "ineq", "fun": slack, "jac": its_slopes}] if len(slack(start)) else []
    options = {"maxiter": _MOST_ITERATIONS, "ftol": _ACCURACY}
    with warnings.catch_warnings(action="ignore"):
        found = minimize(
            with_gradient,
            start,
            method="SLSQP",
            jac=True,
            bounds=bounds,
            constraints=constraints,
            options=options,
        )
    return np.clip(found.x, *np.transpose(bounds)) if np.isfinite(found.x).all() else start
