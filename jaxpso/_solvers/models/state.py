"""What the trust-region method knows of the calls so far, and the state of its descent."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpso._core.feasibility import find_best
from jaxpso._solvers.models.subproblem import OneSided

# What `Region.centre` holds before a descent has a centre, and while no descent is under way.
NO_ROW, EXPLORING = -1, -2
# All tuned on CEC 2006. Radii are shares of each variable's range.
_FIRST_RADIUS, _FIRST_RADIUS_AT_X0 = 0.3, 0.05
MOST_RADIUS = 1.0
LEAST_PENALTY = 2.0
# The share of its distance from a bound that a step must leave.
_CLEARANCE = 1e-3
# Powers of epsilon, relative to a variable's size: the least distance from a bound that a step must
# leave, and the distance within which a final point is tried on the bound.
_POWER_OF_LEAST_CLEARANCE, _POWER_OF_NEXT_TO_A_BOUND = 0.75, 0.4


class Region(NamedTuple):
    """The state of the current descent.

    Attributes:
        first: the archive's first row that belongs to this descent, or to this turn of exploring.
        newest: the first row of the points that were asked for last.
        centre: the row at which its last models were fitted; or `NO_ROW`, or `EXPLORING`.
        radius: the trust radius.
        predicted: the gain in merit that its last step promised; zero if it took none.
        length: the length of that step.
        penalty: the merit function's, for functions that are divided by their scales.
        scales: each function's typical change over the trust region.
        ended: how many descents have ended before it.
    """

    first: Any
    newest: Any
    centre: Any
    radius: Any
    predicted: Any
    length: Any
    penalty: Any
    scales: Any
    ended: Any

    @classmethod
    def at_start(cls, functions: int, has_x0: bool, first: int = 0, ended: int = 0) -> "Region":
        """Return the state of a new descent."""
        return cls(
            first=first,
            newest=first,
            centre=NO_ROW,
            radius=_FIRST_RADIUS_AT_X0 if has_x0 else _FIRST_RADIUS,
            predicted=0.0,
            length=0.0,
            penalty=LEAST_PENALTY,
            scales=np.ones(functions),
            ended=ended,
        )

    def violations(self, constraints: OneSided, values: np.ndarray) -> np.ndarray:
        """Return the largest scaled violation in each row of values."""
        scaled = constraints.residuals(values) / self.scales[constraints.functions]
        return scaled.max(axis=1, initial=0)

    def merits(self, constraints: OneSided, values: np.ndarray) -> np.ndarray:
        """Return each row's objective plus a penalty on that violation, as in Powell's COBYLA."""
        if constraints.are_summed:
            return np.maximum(constraints.residuals(values), 0).sum(axis=1)
        return values[:, 0] + self.penalty * self.scales[0] * self.violations(constraints, values)


class Known(NamedTuple):
    """The evaluations so far, and the facts of the problem that the method needs.

    Attributes:
        points, values: the archive, as rows. The points are in the unit box.
        lower, upper: the bounds, which are beyond that box for a variable that has none.
        constraints: in one-sided form.
        epsilon: the working precision's machine epsilon.
        sizes: for a point, each variable's size there, to which its rounding is proportional.
        has_x0: whether the descent begins at a given point, such as the user's own.
        to_beat: the values at the best point that is not the descent's own, if there is one.
    """

    points: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    constraints: OneSided
    epsilon: float
    sizes: Callable[[np.ndarray], np.ndarray]
    has_x0: bool
    to_beat: np.ndarray | None

    @property
    def is_valid(self) -> np.ndarray:
        """Which points have not failed."""
        return np.isfinite(self.values).all(axis=1)

    def room_around(self, point: np.ndarray) -> np.ndarray:
        """Return the least and the greatest step from a point, as two rows.

        They stop short of the bounds, on which functions are often undefined.
        """
        distances = abs(np.array([self.lower, self.upper]) - point)
        least_clearance = self.epsilon**_POWER_OF_LEAST_CLEARANCE * self.sizes(point)
        clearance = np.maximum(_CLEARANCE * distances, least_clearance)
        return np.maximum(distances - clearance, 0) * [[-1], [1]]

    def onto_bounds(self, point: np.ndarray) -> np.ndarray:
        """Return the point with each variable that is next to a bound put on it."""
        reach = self.epsilon**_POWER_OF_NEXT_TO_A_BOUND * np.minimum(self.sizes(point), 1)
        point = np.where(point - self.lower < reach, self.lower, point)
        return np.where(self.upper - point < reach, self.upper, point)

    def best_among(self, rows: np.ndarray) -> int:
        """Return the best of some valid rows, by the feasibility rule."""
        violations = np.maximum(self.constraints.residuals(self.values[rows]), 0).sum(axis=1)
        return int(rows[find_best(violations, self.values[rows, 0])])

    @property
    def best_point(self) -> np.ndarray:
        """The best of all the valid points."""
        return self.points[self.best_among(np.flatnonzero(self.is_valid))]


class ModelStage(enum.IntEnum):
    """How far the search has come. Once it has ended, another may take over."""

    SEARCHING = 0
    ENDED = 1
    HANDED_OVER = 2


class ModelState(NamedTuple):
    """The state of the search.

    Attributes:
        stage: a `ModelStage`.
        key: the source of its random numbers.
        positions, values: in rows: every point so far, and then those that it has asked for.
        size, asked: how many points have been evaluated, and how many are waiting for values.
        window, bounds: the corners, as positions, of its unit box and of the problem's box.
        region: the state of the current descent.
    """

    stage: Any
    key: Any
    positions: Any
    values: Any
    size: Any
    asked: Any
    window: Any
    bounds: Any
    region: Region

    def retire(self) -> "ModelState":
        """Make the search want nothing more."""
        return self._replace(stage=jnp.int32(ModelStage.HANDED_OVER), asked=jnp.int32(0))
