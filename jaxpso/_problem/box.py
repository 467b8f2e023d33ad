"""The search space as flat arrays."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpso._core import checks
from jaxpso._core.draws import Draws
from jaxpso._core.kernels import rank_entries
from jaxpso._core.key_order import KeyOrder
from jaxpso._core.layout import Layout, choose_array_module, precision
from jaxpso._core.part import Part, static
from jaxpso._core.warn import FLOAT64_REMEDY
from jaxpso._problem import scales
from jaxpso._problem.bounds import refuse
from jaxpso._problem.problem import Problem
from jaxpso._problem.variables.tree import (
    Places,
    decode_coordinates,
    drop_bounds,
    use_whole_integers,
)

# People write a bound of this size to mean no bound. Near it, float64 stops resolving integers.
_HUGE = 1e15
# A huge bound is meant as it stands if the whole range is within this ratio of it.
_LEAST_OPEN_RATIO = 1e6
# Infinite bounds become the largest float over this, so that sums of a few cannot overflow.
_OVERFLOW_HEADROOM = 64
# The half-width of an open variable's starting window, on the asinh scale. That is five spreads
# near the centre, and a factor of ten far from it.
_WINDOW = 2.3
# With a greater ratio between its bounds, a uniform sample is hardly ever near the lower one.
_LEAST_WIDE_RATIO = 1e4
# A position within this many epsilons of a bound's position is mapped exactly onto the bound.
_ROUNDINGS_TO_A_BOUND = 4
_MOST_TO_RANK_BY_PAIRS = 128


class Box(Part):
    """Flat bounds, in the working precision. An infinite bound is held as a huge finite one.

    A swarm moves *positions*, which `points` maps to the points that are evaluated. Apart from the
    rounding of integers the two are equal, except for three kinds of variable:

    - An *open* variable lacks a bound, or has one so huge that it means none. Its position is
      `asinh((x - centre) / spread)`, so that any magnitude is a few steps away.
    - The position of a `Log`, or of an `Integer` with `log=True`, is its logarithm.
    - A *wide* variable has positive bounds that span many decades. Its position is logarithmic up
      to a knee, and linear above that.

    Attributes:
        lower, upper: one entry for each variable; whole numbers for an integer variable.
        centre, spread: where a search starts if the bounds do not say, and how widely.
        integers: the indices of the integer variables.
        layout: how a flat point becomes a tree of coordinates.
        closed: whether it is known that no variable is open.
        variables: the kinds that map coordinates to the user's `x`; `None` if the two are equal.
        places: where the kinds of variable lie.
        matrices: for each array of real variables with several rows, its first index, and the
            number and the length of its rows.
        wide: the indices of the wide variables.
        order: that of the dicts in the user's `x`.
    """

    lower: Any
    upper: Any
    centre: Any
    spread: Any
    integers: tuple[int, ...] = static()
    layout: Layout = static()
    closed: bool = static()
    variables: Any = None
    places: Places = static(Places())
    matrices: tuple[tuple[int, int, int], ...] = static(())
    wide: tuple[int, ...] = static(())
    order: KeyOrder = static(KeyOrder())

    @classmethod
    def of(cls, problem: Problem) -> "Box":
        """Return the box of a problem."""
        layout = Layout.of(problem.lower)
        lower, upper = layout.flatten(problem.lower), layout.flatten(problem.upper)
        xp = choose_array_module((lower, upper))
        largest = float(np.finfo(precision()).max) / _OVERFLOW_HEADROOM
        lower, upper = xp.maximum(lower, -largest), xp.minimum(upper, largest)
        integer = np.zeros(layout.size, bool)
        if problem.integer is not None:
            integer = layout.flatten(problem.integer) > 0
            lower = xp.where(integer, xp.ceil(lower), lower)
            upper = xp.where(integer, xp.floor(upper), upper)
        kinds = problem.variables
        places = Places.of(kinds, layout)
        is_log = np.isin(np.arange(layout.size), places.logs)
        if xp is np:
            message = f"Log: lower is too small for {precision()}"
            refuse(is_log & (lower < np.finfo(precision()).tiny), layout, message)
            message = f"lower and upper would overflow {precision()}"
            refuse((lower > largest) | (upper < -largest), layout, message)
            rounded = _round_inward(lower, upper)
            is_outside = (lower < upper) & ((rounded[0] < lower) | (rounded[1] > upper))
            message = (
                f"{precision()} has no number between {{}} and {{}}: {FLOAT64_REMEDY}, or rescale"
            )
            refuse(is_outside, layout, message, lower, upper)
            lower, upper = rounded
        centre = xp.clip(0 * lower, lower, upper)
        return cls(
            lower=lower,
            upper=upper,
            centre=centre,
            spread=xp.maximum(abs(centre) / 10, 1),
            integers=tuple(np.flatnonzero(integer).tolist()),
            layout=layout,
            closed=xp is np and not (_is_open(lower, upper) & ~is_log).any(),
            variables=drop_bounds(use_whole_integers(kinds) if problem._calling else kinds),
            order=problem._x_order,
            places=places,
            matrices=_find_matrices(layout, integer),
        )

    def add_logarithmic_scales(self) -> "Box":
        """Return the box in which positive bounds that span many decades make a variable `wide`."""
        if checks.is_traced((self.lower, self.upper)):
            return self
        spans_decades = (self.lower > 0) & (self.upper / _LEAST_WIDE_RATIO >= self.lower)
        is_wide = spans_decades & ~(self.integer | self.open | self.mask(self.places.logs))
        return self.replace(wide=tuple(np.flatnonzero(is_wide).tolist()))

    def pin_simplices(self, point: jax.Array) -> "Box":
        """Return the box for a local search from this point, with each simplex's
        redundant scale removed.

        Scaling a simplex's coordinates leaves its shares unchanged. So its largest coordinate is
        fixed, and the others' upper bounds are doubled so that they can grow past it.
        """
        lower, upper = jnp.asarray(self.lower), jnp.asarray(self.upper)
        for span in self.places.simplices:
            largest = span.start + jnp.argmax(point[span.start : span.stop])
            lower = lower.at[largest].set(point[largest])
            upper = upper.at[span.start : span.stop].mul(2).at[largest].set(point[largest])
        return self.replace(lower=lower, upper=upper) if self.places.simplices else self

    def x_of(self, points: Any) -> Any:
        """Return the user's `x` for flat points along a last axis."""
        return self.order.restore(decode_coordinates(self.variables, self.layout.unflatten(points)))

    def centre_on(self, point: Any) -> "Box":
        """Return the box centred on a starting point, with spreads that follow the
        point's magnitudes.
        """
        xp, size = choose_array_module((self, point)), abs(point)
        spread = xp.maximum(size / 10, xp.where((size > 0) & ~self.integer, xp.minimum(size, 1), 1))
        return self.replace(centre=point, spread=spread.astype(precision()))

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.layout.size

    @property
    def integer(self) -> np.ndarray:
        """Which variables are integers."""
        return self.mask(self.integers)

    def mask(self, indices: Sequence[int]) -> np.ndarray:
        """Booleans that are true at these indices."""
        return np.isin(np.arange(self.size), indices)

    @property
    def logarithmic(self) -> tuple[int, ...]:
        """The indices of the variables that may be searched on a logarithmic scale."""
        return (*self.places.logs, *self.wide)

    @property
    def is_linear(self) -> bool:
        """Whether it is known that no variable is open, a `Log` or wide."""
        return self.closed and not self.logarithmic

    @property
    def open(self) -> Any:
        """Which variables are open."""
        if self.closed:
            return np.zeros(self.size, bool)
        return _is_open(self.lower, self.upper) & ~self.mask(self.places.logs)

    def sizes(self, point: Any) -> Any:
        """Give each variable's scale for measuring distances: its magnitude, but at most its range.

        Unlike the range alone, this does not loosen a tolerance when the bounds are generous.
        """
        xp, width = choose_array_module((self, point)), self.upper - self.lower
        least = 1 if not self.places.logs else xp.where(self.mask(self.places.logs), self.lower, 1)
        return xp.where(width > 0, xp.minimum(width, xp.maximum(abs(point), least)), 1)

    def unit(self, point: jax.Array) -> jax.Array:
        """Return the length of a long step from a point: ten times a variable's size,
        within its range.
        """
        width = self.upper - self.lower
        least = 1 if self.closed else jnp.where(self.open, jnp.minimum(self.spread, 1), 1)
        if logarithmic := self.logarithmic:
            least = jnp.where(self.mask(logarithmic), self.lower, least)
        size = jnp.maximum(abs(point), least)
        return jnp.where(width > 0, jnp.minimum(width, 10 * size), 1)

    def search_bounds(self, near: Any = None, reach: Any = 1) -> tuple[jax.Array, jax.Array]:
        """Return the bounds on the particles' positions, as columns.

        An integer variable gets half a unit more on each side, so that rounding gives its first
        and last values as much room as the others. An open variable gets a window: `reach` times
        the starting one, around the positions `near`.
        """
        room = 0.5 * self.integer
        lower, upper = (
            self.positions(jnp.asarray(bound)[:, None])
            for bound in (self.lower - room, self.upper + room)
        )
        if self.closed:
            return lower, upper
        near = jnp.zeros_like(lower) if near is None else near
        reach = jnp.where(self.open[:, None], _WINDOW * reach, jnp.inf)
        return (
            jnp.maximum(lower, near.min(axis=1, keepdims=True) - reach),
            jnp.minimum(upper, near.max(axis=1, keepdims=True) + reach),
        )

    def draw_points(self, random: Draws, count: int, reach: ArrayLike = 1) -> jax.Array:
        """Draw points uniformly on the search's scales, as columns. See `search_bounds`."""
        return self.points(random.between(*self.search_bounds(reach=reach), (self.size, count)))

    def positions(self, points: jax.Array) -> jax.Array:
        """Return the particles' positions that stand for these points, one in each column."""
        if self.logarithmic:
            has_knee, knee = self._knees()
            points = jnp.where(has_knee, scales.to_logarithm(points, knee), points)
        if self.closed:
            return points
        scaled = scales.to_asinh(points, self.centre[:, None], self.spread[:, None])
        return jnp.where(self.open[:, None], scaled, points)

    def points(self, positions: jax.Array) -> jax.Array:
        """Return the points to evaluate for these positions, one in each column."""
        if self.is_linear:
            return self.snap(positions)
        points, is_scaled = positions, self.open[:, None]
        if not self.closed:
            points = scales.from_asinh(positions, self.centre[:, None], self.spread[:, None])
        if self.logarithmic:
            has_knee, knee = self._knees()
            unscaled = scales.from_logarithm(positions, knee)
            points, is_scaled = jnp.where(has_knee, unscaled, points), is_scaled | has_knee
        points = jnp.clip(points, self.lower[:, None], self.upper[:, None])
        rounding = _ROUNDINGS_TO_A_BOUND * np.finfo(precision()).eps
        for bound in self.lower[:, None], self.upper[:, None]:
            is_on_bound = jnp.isclose(positions, self.positions(bound), rtol=rounding, atol=0)
            points = jnp.where(is_on_bound, bound, points)
        return self.snap(jnp.where(is_scaled, points, positions))

    def _knees(self) -> tuple[np.ndarray, jax.Array]:
        """As columns: which variables are searched by their logarithms, and up to what value."""
        is_wide = self.mask(self.wide)
        has_knee = is_wide | self.mask(self.places.logs)
        lower, upper = (jnp.where(has_knee, bound, 1) for bound in (self.lower, self.upper))
        knee = jnp.where(is_wide, scales.find_even_knee(lower, upper), upper)
        return has_knee[:, None], knee[:, None]

    def snap(self, points: jax.Array) -> jax.Array:
        """Return the same columns, with integers rounded to within the bounds, and
        permutations ranked.
        """
        if not self.integers:
            return points
        rounded = jnp.clip(jnp.floor(points + 0.5), self.lower[:, None], self.upper[:, None])
        snapped = jnp.where(self.integer[:, None], rounded, points)
        for span in self.places.permutations:
            rows = slice(span.start, span.stop)
            order = rank_entries(jnp.nan_to_num(points[rows]), _MOST_TO_RANK_BY_PAIRS)
            snapped = snapped.at[rows].set(order.astype(snapped.dtype))
        return snapped


def _find_matrices(layout: Layout, integer: np.ndarray) -> tuple[tuple[int, int, int], ...]:
    matrices = []
    for shape, span in zip(layout.shapes, layout.spans, strict=True):
        is_matrix = len(shape) > 1 and 1 < shape[0] < len(span)
        if is_matrix and not integer[span.start : span.stop].any():
            matrices.append((span.start, shape[0], len(span) // shape[0]))
    return tuple(matrices)


def _is_open(lower: Any, upper: Any) -> Any:
    xp = choose_array_module((lower, upper))
    # The greatest and the least magnitude within the bounds.
    far, near = xp.maximum(-lower, upper), xp.maximum(xp.maximum(lower, -upper), 0)
    return (far >= _HUGE) & (far / _LEAST_OPEN_RATIO >= near)


def _round_inward(lower: np.ndarray, upper: np.ndarray) -> tuple[Any, Any]:
    """Bounds in the working precision, never outside the ones given: float32's 0.1 is above 0.1."""
    dtype = precision()
    low, high = lower.astype(dtype), upper.astype(dtype)
    low = np.where(low < lower, np.nextafter(low, dtype.type(np.inf)), low)
    high = np.where(high > upper, np.nextafter(high, dtype.type(-np.inf)), high)
    nearest = lower.astype(dtype)
    return np.where(low > high, nearest, low), np.where(low > high, nearest, high)
