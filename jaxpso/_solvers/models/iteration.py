"""One iteration: the models at a centre, their step, and the points that would improve them."""

import numpy as np

from jaxpso._solvers.models.fit import Models
from jaxpso._solvers.models.state import LEAST_PENALTY, MOST_RADIUS, Known, Region
from jaxpso._solvers.models.subproblem import TrustRegionSubproblem

# All tuned on CEC 2006. The models fit a few more points than a quadratic has terms, within limits.
_LEAST_FITTED, _MOST_FITTED = 20, 120
_PENALTY_DECAY, _MOST_PENALTY = 0.7, 1e8
# A constraint is tightened by its model's error, but by no more than this share of its change.
_MOST_MARGIN = 0.1
# A change counts only if it exceeds this many roundings.
_ROUNDINGS = 4
# Where the models predict no gain, they may still be wrong by this many standard deviations.
_DEVIATIONS_ALLOWED = 2.0
# Spare workers try steps of these multiples of its length, if they differ by this share of it.
_OTHER_LENGTHS, _LEAST_DIFFERENCE = (2.5, 0.4), 0.1
# Any further workers get geometry points one step length from the step's end, but at least this
# share of the radius from it.
_LEAST_DISTANCE = 0.1
_EXTRA_DIRECTIONS = 8


class Iteration:
    """The models at a region's centre, and the step that they suggest.

    Attributes:
        region: with the scales and the penalty for these models.
        gain: the decrease in merit that they predict for the step; zero if it is not worth a call.
        length: the step's length, in the maximum norm.
    """

    def __init__(self, known: Known, region: Region, random: np.random.Generator) -> None:
        self._known, self._constraints, self._random = known, known.constraints, random
        self._centre, self._values = known.points[region.centre], known.values[region.centre]
        self._rounding = known.epsilon * known.sizes(self._centre)
        self._least_gain = _ROUNDINGS * known.epsilon * abs(self._values[0])
        self._least_gain *= not known.constraints.are_summed
        self._room = known.room_around(self._centre)
        self._models = self._fit(region.radius)

        subproblem = self._subproblem(region.radius)
        self.region = region._replace(scales=subproblem.scales)
        # The step is found without safety margins, and then with them. The second is taken unless
        # it gives up half of the gain.
        plain = subproblem.solve(0.0, np.zeros_like(self._centre))
        self.region = self.region._replace(penalty=self._penalty_for(plain))
        safe = subproblem.solve(self._margins(plain), plain)
        plain_gain, safe_gain = self._gains(np.array([plain, safe]))
        takes_safe = safe_gain > plain_gain / 2
        self._step, gain = (safe, safe_gain) if takes_safe else (plain, plain_gain)

        is_feasible = (self._constraints.residuals(self._values) <= 0).all()
        distances = abs(known.points - self._centre - self._step)
        is_new = (distances > self._rounding / 2).any(axis=1).all()
        self.gain = gain if is_new and gain > self._least_gain * is_feasible else 0.0
        self.length = abs(self._step).max()

    def _fit(self, radius: float) -> Models:
        """Models of the valid points that are nearest to the centre."""
        known, variables = self._known, len(self._centre)
        steps = known.points - self._centre
        rows = np.flatnonzero(known.is_valid & steps.any(axis=1))
        wanted = np.clip((variables + 2) * (variables + 3) // 2, _LEAST_FITTED, _MOST_FITTED)
        rows = rows[np.argsort((steps[rows] ** 2).sum(axis=1), kind="stable")[:wanted]]
        return Models(steps[rows], known.values[rows] - self._values, radius, self._rounding.max())

    def _subproblem(self, radius: float) -> TrustRegionSubproblem:
        lower, upper = np.clip(self._room, -radius, radius)
        return TrustRegionSubproblem(self._models, self._constraints, self._values, lower, upper)

    def _predict(self, steps: np.ndarray) -> np.ndarray:
        """Return the values at the centre, and then at these rows, less the centre's objective."""
        changes = np.vstack([np.zeros_like(self._values), self._models.changes(steps)])
        return changes + np.append(0, self._values[1:])

    def _gains(self, steps: np.ndarray) -> np.ndarray:
        merits = self.region.merits(self._constraints, self._predict(steps))
        return merits[0] - merits[1:]

    def _penalty_for(self, step: np.ndarray) -> float:
        """Return the next penalty.

        It decays, but stays twice the least at which this step is a gain.
        """
        values = self._predict(step[None])
        before, after = self.region.violations(self._constraints, values)
        rise = values[1, 0] / self.region.scales[0]
        needed = 2 * rise / (before - after) if after < before else 0
        return min(max(_PENALTY_DECAY * self.region.penalty, needed, LEAST_PENALTY), _MOST_PENALTY)

    def _margins(self, step: np.ndarray) -> np.ndarray:
        """Give how far to tighten each constraint, so that the step's end is likely to meet it."""
        most = _MOST_MARGIN * self.region.scales * abs(step).max() / self.region.radius
        errors = np.minimum(self._models.errors(step[None])[0], most)
        rounding = _ROUNDINGS * abs(self._models.jacobian(step)) @ self._rounding
        return np.minimum((errors + rounding)[self._constraints.functions], self._constraints.room)

    def _around(self, step: np.ndarray, distance: float) -> np.ndarray:
        """Steps to points around the end of `step`: along each axis both ways, and at random."""
        axes = np.eye(len(step))
        directions = self._random.normal(size=(2 * len(step) + _EXTRA_DIRECTIONS, len(step)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return np.clip(step + distance * np.vstack([axes, -axes, directions]), *self._room)

    def _errors_in_merit(self, steps: np.ndarray) -> np.ndarray:
        """Return each function's error at some steps, in the objective's units, if it
        matters there.
        """
        functions, scales = self._constraints.functions, self.region.scales
        errors = self._models.errors(steps)
        may_bind = self._constraints.residuals(self._predict(steps)[1:]) > -errors[:, functions]
        matters = np.zeros(errors.shape, bool)
        matters[:, 0] = not self._constraints.are_summed
        np.logical_or.at(matters.T, functions, may_bind.T)
        return np.where(
            matters, errors if self._constraints.are_summed else errors * scales[0] / scales, 0
        )

    def is_uncertain(self) -> bool:
        """Whether, within the models' errors, some other step may gain more than theirs."""
        steps = self._around(np.zeros_like(self._step), self.region.radius)
        errors = np.linalg.norm(self._errors_in_merit(steps), axis=1)
        possible = errors if self.gain else self._gains(steps) + _DEVIATIONS_ALLOWED * errors
        return bool(possible.max() > max(self.gain, self._least_gain))

    def geometry_points(self, count: int) -> np.ndarray:
        """`count` points around the centre, where the models are the least certain."""
        no_steps = np.zeros((0, len(self._step)))
        return self._add_geometry(no_steps, count, np.zeros_like(self._step), self.region.radius)

    def trial_points(self, count: int) -> np.ndarray:
        """`count` points: the step's end, those of other steps, and geometry points around it."""
        steps = [self._step]
        for factor in _OTHER_LENGTHS[: max(count - 2, 0)]:
            subproblem = self._subproblem(min(factor * self.length, MOST_RADIUS))
            other = subproblem.solve(0.0, min(factor, 1) * self._step)
            if abs(other - self._step).max() > _LEAST_DIFFERENCE * self.length:
                steps.append(other)
        if len(steps) == count:
            return self._centre + np.array(steps)
        distance = max(self.length, _LEAST_DISTANCE * self.region.radius)
        return self._add_geometry(np.array(steps), count, self._step, distance)

    def _add_geometry(
        self, taken: np.ndarray, count: int, origin: np.ndarray, distance: float
    ) -> np.ndarray:
        """Return the ends of some steps, and more up to `count`, each the least certain
        given the rest.
        """
        shells = range(1, 2 + count // (2 * len(origin)))
        steps = np.vstack([taken, *(self._around(origin, distance / shell) for shell in shells)])
        function = int(self._errors_in_merit(steps).max(axis=0).argmax())
        covariances = self._models.covariances(function, steps)
        chosen: list[int] = []
        for turn in range(count):
            variances = np.diag(covariances).copy()
            # Near a corner, several steps may have been clipped to one.
            variances[(steps[:, None] == steps[chosen]).all(axis=2).any(axis=1)] = -np.inf
            row = turn if turn < len(taken) else int(variances.argmax())
            chosen.append(row)
            if variances[row] > 0:
                covariances -= np.outer(covariances[row], covariances[row]) / variances[row]
        return self._centre + steps[chosen]
