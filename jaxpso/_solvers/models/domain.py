"""The box as the global models see it: its random points, their neighbours, and their distances.

Points are rows of positions, on the search's scales.
"""

from typing import NamedTuple

import numpy as np

from jaxpso._problem import lattice
from jaxpso._problem.box import Box
from jaxpso._solvers.moves import UNIFORMS_PER_MOVE, Moves

# The standard deviation of a random step lies between these shares of each variable's range.
_LEAST_STEP, _MOST_STEP = 1e-3, 0.4
# The shares of the neighbours that move along the difference of two parents, and that take a
# discrete move. Of the latter, the last share take no other step.
_SHARE_DIFFERENTIAL, _SHARE_MOVED, _SHARE_ONLY_MOVED = 0.3, 0.4, 0.5
# A positive variable may be modelled by its logarithm if its bounds are this many times apart.
_LEAST_RATIO_FOR_A_LOGARITHM = 2.0


class Features(NamedTuple):
    """Points as vectors, whose distances a Gaussian process can use.

    Attributes:
        linear, logarithmic: a row for each point. The second has positive variables' logarithms.
        groups: for each column, the number of the length scale that it shares with some others.
    """

    linear: np.ndarray
    logarithmic: np.ndarray
    groups: np.ndarray


class Domain:
    """A concrete box. `window` and `bounds` each have two corners, as in `ModelState`.

    Attributes:
        is_real: which variables are real, and have room to move.
        size: the number of different points.
    """

    def __init__(self, box: Box, window: np.ndarray, bounds: np.ndarray) -> None:
        self.box, self.window, self.bounds = box, window.astype(float), bounds.astype(float)
        self.widths = self.window[1] - self.window[0]
        self.is_real = ~box.integer & (self.widths > 0)
        self.size = lattice.count_points(box)
        self._dtype, self._moves = window.dtype, Moves.of(box)
        self._integers = np.array(box.integers, int)
        self._is_log, self._is_open = box.mask(box.places.logs), np.asarray(box.open)
        self._ordered = np.flatnonzero(~box.mask(box.places.unordered) & (self.widths > 0))
        self._is_linear = ~(box.mask(box.logarithmic) | self._is_open)

    def snap(self, positions: np.ndarray) -> np.ndarray:
        """Return the nearest positions that stand for points, in the working precision."""
        snapped = np.clip(lattice.rank_permutations(self.box, positions), *self.bounds)
        if len(self._integers):
            whole = self._find_positions(np.floor(self._find_points(snapped) + 0.5))
            snapped[:, self._integers] = whole[:, self._integers]
        return snapped.astype(self._dtype).astype(float) + 0.0  # No zero is negative.

    def _find_points(self, positions: np.ndarray) -> np.ndarray:
        """Undo the integer variables' scales."""
        if self._is_linear[self._integers].all():
            return positions
        if_open = np.asarray(self.box.centre) + np.asarray(self.box.spread) * np.sinh(positions)
        return np.where(
            self._is_log, np.exp(positions), np.where(self._is_open, if_open, positions)
        )

    def _find_positions(self, points: np.ndarray) -> np.ndarray:
        if self._is_linear[self._integers].all():
            return points
        if_open = np.arcsinh((points - np.asarray(self.box.centre)) / np.asarray(self.box.spread))
        return np.where(self._is_log, np.log(points), np.where(self._is_open, if_open, points))

    def list_all(self) -> np.ndarray:
        """Return every position of a finite box."""
        return self.snap(self._find_positions(lattice.list_points(self.box)))

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Return a Latin hypercube."""
        shape = count, len(self.widths)
        shares = (random.random(shape).argsort(axis=0) + random.random(shape)) / count
        return self.snap(self.window[0] + self.widths * shares)

    def draw_neighbours(
        self, parents: np.ndarray, count: int, random: np.random.Generator
    ) -> np.ndarray:
        """Return points at all sorts of distances from some parents, the first ones above all."""
        own, mate, other = parents[random.integers(len(parents), size=(2, 3, count)).min(axis=0)]
        ordered, toss = self._ordered, random.random((4, count, 1))
        deviation = _LEAST_STEP * (_MOST_STEP / _LEAST_STEP) ** toss[0]
        steps = deviation * self.widths[ordered] * random.normal(size=(count, len(ordered)))
        ranks = random.random(steps.shape)
        steps *= (ranks <= toss[1]) | (ranks == ranks.min(axis=1, keepdims=True, initial=1))
        along = toss[1] * (mate - other)[:, ordered]
        steps = np.where(toss[2] < _SHARE_DIFFERENTIAL, along, steps)
        if self._moves.variables:
            move = self._moves.draw(random.random((count, UNIFORMS_PER_MOVE)))
            lower, upper = np.clip(self.bounds, *self.window)
            share = _SHARE_MOVED if len(ordered) else 1
            own = np.where(toss[3] < share, self._moves.apply(own, move, lower, upper), own)
            steps *= toss[3] >= _SHARE_MOVED * _SHARE_ONLY_MOVED
        own[:, ordered] += steps
        return self.snap(own)

    def describe(self, points: np.ndarray, known: np.ndarray) -> Features:
        """Return the features of some points, to be compared with those of the `known` ones."""
        ordered, places = self._ordered, self.box.places
        lower, upper = self.window[:, ordered]
        linear = (points[:, ordered] - lower) / (upper - lower)
        is_positive = (lower > 0) & (upper > _LEAST_RATIO_FOR_A_LOGARITHM * lower)
        is_positive &= self._is_linear[ordered]
        by_logarithm = np.log(points[:, ordered] / lower) / np.log(upper / lower)

        blocks = []
        for index in places.choices:
            is_option = points[:, index, None] == np.unique(known[:, index])
            blocks.append(np.column_stack([is_option, ~is_option.any(axis=1)]) / 2**0.5)
        for span in places.permutations:
            blocks += _describe_orders(points[:, span.start : span.stop].astype(int))
        sizes = [1] * len(ordered) + [block.shape[1] for block in blocks]
        return Features(
            np.hstack([linear, *blocks]),
            np.hstack([np.where(is_positive, by_logarithm, linear), *blocks]),
            np.repeat(np.arange(len(sizes)), sizes),
        )


def _describe_orders(orders: np.ndarray) -> list[np.ndarray]:
    """Describe permutations by their entries, those entries' places, and which are adjacent."""
    count, length = orders.shape
    following = np.roll(orders, -1, axis=1)
    low, high = np.minimum(orders, following), np.maximum(orders, following)
    is_adjacent = np.zeros((count, length * (length - 1) // 2 + 1))
    is_adjacent[np.arange(count)[:, None], high * (high - 1) // 2 + low] = 1
    numbers = [each / length**1.5 * 6**0.5 for each in (orders, orders.argsort(axis=1))]
    return [*numbers, is_adjacent / (2 * length) ** 0.5]
