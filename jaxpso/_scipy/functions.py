"""Calling a SciPy user's functions as they expect: the constraints first, point by point."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from jaxpso._black_box.pool import Pool
from jaxpso._core import checks, machine
from jaxpso._core.layout import enable_x64
from jaxpso._problem.values import Evaluation, unmask
from jaxpso._scipy.translation import Constraint, ShapeError

_LARGEST_EXPONENT = 1023  # Of a finite power of two in float64.

Mapper: TypeAlias = Callable[..., Any]
"""A function like the built-in `map`."""


@contextlib.contextmanager
def open_mapper(workers: Any) -> Iterator[Mapper | None]:
    """The `map` that SciPy's argument `workers` asks for, or `None` for this process alone."""
    if callable(workers) or workers == 1:
        yield workers if callable(workers) else None
        return
    count = machine.count_cores() if workers == -1 else checks.count("workers", workers)
    with contextlib.closing(Pool(count, timeout=None)) as pool:
        yield pool.map


@dataclasses.dataclass(frozen=True)
class UsersFunction:
    """`function(x, *args)` as floats, with JAX in the user's own precision, in any process."""

    kind: str
    function: Callable[..., Any]
    args: tuple[Any, ...]
    x64: bool

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.checked(self.unchecked(x))

    def unchecked(self, x: np.ndarray) -> Any:
        """Whatever the function returns."""
        with enable_x64(self.x64), machine.on_the_users_device():
            return self.function(x.copy(), *self.args)

    def checked(self, value: Any) -> np.ndarray:
        """Return what it returned, as floats."""
        if value is None:
            name = getattr(self.function, "__name__", "a function")
            raise ShapeError(
                f"func(x, *args) must return a scalar value, and a constraint numbers,"
                f" but {name} returned None: add `return`"
            )
        entries = value if isinstance(value, list | tuple) else [value]
        if any(np.asarray(entry).dtype == bool for entry in entries):
            raise TypeError(
                f"{self.kind} must give numbers, not booleans: return a difference, such as"
                " x[0] - 2, and not a comparison, such as x[0] >= 2"
            )
        return np.array(unmask(value), float)


@dataclasses.dataclass(frozen=True)
class _Objective:
    """The objective, with NaN for an exception at one of the `infeasible` points (as bytes)."""

    function: UsersFunction
    infeasible: frozenset[bytes]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        try:
            value = self.function.unchecked(x)
        except Exception:
            if x.tobytes() not in self.infeasible:
                raise
            value = np.nan
        return self.function.checked(value)


class Functions:
    """The objective and the constraints together, as one vectorised black box.

    Args:
        objective, constraints: the user's.
        equality_tol: how far an equality may miss.
        mapper: for the objective's calls, if they are not to be made here.
        vectorized: whether the functions take many points, as columns.

    Attributes:
        calls: at how many points the objective has been called.
        unit: the search sees the objective divided by this, so its scale does not matter.
        is_exploring: whether an explorer asks for the next points. It needs only their ranks.
    """

    def __init__(
        self,
        objective: UsersFunction,
        constraints: list[tuple[UsersFunction, Constraint]],
        equality_tol: float,
        mapper: Mapper | None,
        vectorized: bool,
    ) -> None:
        self.objective = objective
        self._constraints = constraints
        self.equality_tol = equality_tol
        self._mapper = mapper
        self._vectorized = vectorized
        self._has_equalities = any(each.is_equality.any() for _, each in constraints)
        self._worst_feasible: float | None = None
        self._unit: float | None = None
        self.calls = 0
        self.is_exploring = False

    @property
    def has_unit(self) -> bool:
        """Whether the objective has shown its scale, so that `unit` is final."""
        return self._unit is not None

    @property
    def unit(self) -> float:
        """A power of two, which scales without rounding."""
        return self._unit or 1.0

    def for_the_search(self, points: np.ndarray) -> Evaluation:
        """Return the values at points in rows, as the search is to see them."""
        # As in SciPy, an explorer ranks infeasible points by their violation alone, which saves
        # calls. Not so with equalities, since hardly any point would then get an objective.
        has_seen_feasible = self._worst_feasible is not None
        feasible_only = self.is_exploring and has_seen_feasible and not self._has_equalities
        objective, rows = self.evaluate(points, feasible_only)
        is_feasible = self.is_feasible(rows, len(points))
        self._unit = self._unit or _choose_unit(objective)
        objective = objective / self.unit
        if (is_usable := is_feasible & np.isfinite(objective)).any():
            self._worst_feasible = objective[is_usable].max()
        if feasible_only or not has_seen_feasible:
            # A NaN would count as a failed point, whose violation could not guide the search.
            objective[np.isnan(objective) & ~is_feasible] = self._worst_feasible or 0
        sides = [each.sides(own) for (_, each), own in zip(self._constraints, rows, strict=True)]
        inequality, equality = map(list, zip(*sides, strict=True)) if sides else (None, None)
        return Evaluation(objective, inequality, equality)

    def evaluate(
        self, points: np.ndarray, feasible_only: bool = False
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the objective, and each constraint function's values, with a row for each point.

        At an infeasible point the objective is NaN if it raises an exception, or is not called.
        """
        if self._vectorized or self._mapper or len(points) == 1:
            rows = self.constraint_values(points)
            return self._evaluate_objective(points, rows, feasible_only), rows
        found = [self.evaluate(point[None], feasible_only) for point in points]
        objectives, each = zip(*found, strict=True)
        return np.concatenate(objectives), [np.concatenate(own) for own in zip(*each, strict=True)]

    def constraint_values(self, points: np.ndarray) -> list[np.ndarray]:
        """Return each constraint function's values, with a row for each point."""
        if self._vectorized:
            return [
                _arrange_by_point(function(points.T), len(points))
                for function, _ in self._constraints
            ]
        each = [[function(point).ravel() for function, _ in self._constraints] for point in points]
        return [np.stack(own) for own in zip(*each, strict=True)]

    def misses(self, rows: list[np.ndarray]) -> list[np.ndarray]:
        """Return by how much each value of each constraint function misses its limits."""
        return [each.misses(own) for (_, each), own in zip(self._constraints, rows, strict=True)]

    def misses_of_sides(self, sides: list[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
        """Return the same, from each constraint's inequalities and equalities at one point."""
        pairs = zip(self._constraints, sides, strict=True)
        return [constraint.misses_of_sides(*own) for (_, constraint), own in pairs]

    def meets(self, misses: list[np.ndarray]) -> bool:
        """Whether a point with these misses is feasible."""
        pairs = zip(self._constraints, misses, strict=True)
        return all(
            (miss <= self.equality_tol * each.is_equality).all() for (_, each), miss in pairs
        )

    def is_feasible(
        self, rows: list[np.ndarray], count: int, kept_only: bool = False
    ) -> np.ndarray:
        """Give which of so many points meet the constraints: all, or those with `keep_feasible`."""
        feasible = np.ones(count, bool)
        for (_, constraint), values in zip(self._constraints, rows, strict=True):
            is_met = constraint.misses(values) <= self.equality_tol * constraint.is_equality
            feasible &= (is_met | (kept_only & ~constraint.is_kept)).all(axis=1)
        return feasible

    def _evaluate_objective(
        self, points: np.ndarray, rows: list[np.ndarray], feasible_only: bool
    ) -> np.ndarray:
        feasible = self.is_feasible(rows, len(points))
        allowed = self.is_feasible(rows, len(points), kept_only=not feasible_only)
        values = np.full(len(points), np.nan)
        self.calls += int(allowed.sum())
        if self._vectorized:
            try:
                values[allowed] = self._at_once(points[allowed])
            except Exception:
                if feasible[allowed].all():
                    raise
                values[feasible] = self._at_once(points[feasible])
            return values
        objective = _Objective(self.objective, frozenset(x.tobytes() for x in points[~feasible]))
        with enable_x64(self.objective.x64):
            found = list((self._mapper or _in_turn)(objective, list(points[allowed])))
        if len(found) != allowed.sum() or any(np.size(value) != 1 for value in found):
            raise ShapeError("func(x, *args) must return a scalar value")
        values[allowed] = np.ravel([np.ravel(value) for value in found])
        return values

    def _at_once(self, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.zeros(0)
        return _arrange_by_point(self.objective(points.T), len(points), most=1)[:, 0]


def _in_turn(function: Callable[..., Any], points: list[np.ndarray]) -> list[Any]:
    # Not `map`, which would take the function's own StopIteration for its end.
    return [function(point) for point in points]


def _arrange_by_point(values: np.ndarray, count: int, most: float = math.inf) -> np.ndarray:
    """Return a vectorised function's values, at `most` so many for a point, with a row
    for each point.
    """
    is_transposed = values.ndim == 2 and min(values.shape) > 1 and values.shape[1] != count
    if values.size % count or values.size > most * count or is_transposed:
        raise ShapeError(
            "The vectorized function must return an array of shape (S,), and a"
            " constraint one of shape (M, S), when given one of shape (len(x), S)"
        )
    return values.reshape(-1, count).T


def _choose_unit(objective: np.ndarray) -> float | None:
    """Return a power of two near the range of the best quarter of the values; `None` if
    all are zero.
    """
    finite = objective[np.isfinite(objective)]
    if not finite.any():
        return None
    size = np.quantile(finite, 0.25) - finite.min() or abs(finite[finite != 0]).min()
    return 2.0 ** min(math.frexp(size)[1], _LARGEST_EXPONENT)
