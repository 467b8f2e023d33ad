"""SciPy's bounds and constraints, in this package's terms."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpso._core import checks


class ShapeError(RuntimeError, ValueError):
    """A function's values have the wrong shape. SciPy's is a RuntimeError."""


class Constraint(NamedTuple):
    """`lower <= function(x, *args) <= upper`, with equal limits for an equality."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    lower: np.ndarray
    upper: np.ndarray
    keep_feasible: np.ndarray = np.array(False)

    @property
    def is_equality(self) -> np.ndarray:
        """Which values are those of equalities."""
        return self.lower == self.upper

    @property
    def is_kept(self) -> np.ndarray:
        """Which must be met wherever the objective is called. As in SciPy, no equality is."""
        return self.keep_feasible & ~self.is_equality

    def _limited(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Masks over `count` values: of finite limits (rows: lower, upper), and of equalities."""
        if {self.lower.size, self.upper.size, self.keep_feasible.size} - {1, count}:
            raise ShapeError(f"constraints: lb and ub do not fit {count} values")
        lower, upper = (np.broadcast_to(limit, count) for limit in (self.lower, self.upper))
        return np.isfinite([lower, upper]) & (lower != upper), lower == upper

    def _beyond(self, values: np.ndarray) -> np.ndarray:
        """Return how far each value lies past each limit.

        Its axes are points, the two limits, values.
        """
        with np.errstate(invalid="ignore"):
            return np.stack([self.lower - values, values - self.upper], axis=1)

    def sides(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the inequalities and equalities, from the function's values with a row
        for each point.
        """
        is_limited, is_equality = self._limited(values.shape[1])
        beyond = self._beyond(values)
        return beyond[:, is_limited], beyond[:, 1, is_equality]

    def misses(self, values: np.ndarray) -> np.ndarray:
        """Return by how much each of those values misses its limits."""
        is_limited, is_equality = self._limited(values.shape[1])
        return np.where(is_limited | is_equality, self._beyond(values), 0).max(axis=1, initial=0)

    def misses_of_sides(self, inequality: np.ndarray, equality: np.ndarray) -> np.ndarray:
        """Return the same for one point, from its `sides`."""
        count = np.broadcast(self.lower, self.upper).size
        if count == 1:  # Scalar limits hold for any number of values, so count those.
            per_value = sum(each.sum() for each in self._limited(1))
            count = (inequality.size + equality.size) // per_value if per_value else 1
        is_limited, is_equality = self._limited(count)
        beyond = np.zeros(is_limited.shape)
        beyond[is_limited], beyond[0, is_equality] = inequality, abs(equality)
        return beyond.max(axis=0, initial=0)


def read_constraint(given: Any, variables: int) -> Constraint:
    """Return one of SciPy's constraints, or a dict as its `minimize` takes."""
    from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

    if isinstance(given, dict):
        kind = str(given.get("type")).lower()
        checks.known("constraint type", kind, ["eq", "ineq"])
        if not callable(given.get("fun")):
            raise ValueError("constraints: a constraint's dict needs a function under 'fun'")
        upper = np.array(0.0 if kind == "eq" else np.inf)
        return Constraint(given["fun"], tuple(given.get("args", ())), np.array(0.0), upper)
    if isinstance(given, NonlinearConstraint):
        function = given.fun
    elif isinstance(given, LinearConstraint):
        if given.A.shape[1] != variables:
            raise ValueError(
                f"constraints: A has {given.A.shape[1]} columns for {variables} bounds"
            )
        function = given.A.dot
    elif isinstance(given, Bounds):
        function = np.asarray
    else:
        raise TypeError(
            "constraints must be LinearConstraint, NonlinearConstraint, Bounds or dicts,"
            f" got {type(given).__name__}"
        )
    lower, upper = (checks.reals("constraints", limit).ravel() for limit in (given.lb, given.ub))
    if not (lower <= upper).all():
        raise ValueError(f"constraints: lb must be at most ub, got {lower} and {upper}")
    return Constraint(function, (), lower, upper, np.asarray(given.keep_feasible, bool).ravel())


def read_bounds(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper bounds."""
    from scipy.optimize import Bounds

    if isinstance(bounds, Bounds):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    try:
        pairs = np.array(list(bounds), float)
    except (TypeError, ValueError):
        pairs = np.zeros(0)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not np.isfinite(pairs).all():
        raise ValueError(f"bounds must be a finite (min, max) pair for each variable, got {bounds}")
    return pairs.min(axis=1), pairs.max(axis=1)  # SciPy takes a pair in either order.


def check_ignored(strategy: Any, mutation: Any, init: Any) -> None:
    """Refuse what SciPy would, among the arguments that describe its own algorithm."""
    bases = "best1", "best2", "rand1", "rand2", "randtobest1", "currenttobest1"
    if not callable(strategy):
        checks.known("strategy", strategy, [base + end for base in bases for end in ("bin", "exp")])
    if not ((np.asarray(mutation) >= 0) & (np.asarray(mutation) < 2)).all():
        raise ValueError(f"mutation must be a number in [0, 2), or a pair of them, got {mutation}")
    if isinstance(init, str):
        checks.known("init", init, ["latinhypercube", "sobol", "halton", "random"])


def count_population(popsize: Any, init: Any, lower: np.ndarray, upper: np.ndarray) -> int:
    """Return the size of SciPy's population, which is its calls in an iteration."""
    size = max(5, checks.count("popsize", popsize) * max(int((lower != upper).sum()), 1))
    if not isinstance(init, str):
        return len(init)
    return 2 ** math.ceil(math.log2(size)) if init == "sobol" else size


def read_starts(x0: Any, init: Any, lower: Any, upper: Any, integer: Any) -> list[np.ndarray]:
    """Return the starting points, with their integer variables rounded."""
    starts = [] if x0 is None else [checks.reals("x0", x0)]
    if not isinstance(init, str):
        points = checks.reals("init", init)
        if points.ndim != 2 or not len(points) or points.shape[1] != len(lower):
            raise ValueError(f"init must have shape (S, {len(lower)}), got {points.shape}")
        starts += list(np.clip(points, lower, upper))
    if starts and starts[0].size != len(lower):
        raise ValueError(f"x0 must have one entry for each of {len(lower)} bounds, got {x0}")
    whole = np.ceil(lower), np.floor(upper)
    if x0 is not None and not ((lower <= starts[0]) & (starts[0] <= upper)).all():
        raise ValueError(f"x0 must be within bounds: some entries of {x0} lie outside them")
    return [np.where(integer, np.clip(x.round(), *whole), x) for x in starts]
