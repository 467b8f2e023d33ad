"""The kinds of variable that are numbers, or arrays of them."""

from typing import Any, ClassVar

import jax
import numpy as np

from jaxpso._core import checks
from jaxpso._core.layout import Layout, choose_array_module, precision
from jaxpso._core.part import Part, static, whole
from jaxpso._problem.bounds import as_arrays, read_bounds

# How far from one the shares in a user's point may add up. Three thirds may be typed as 0.33333.
_SLACK_OF_A_SUM = 1e-4


class Kind(Part):
    """A kind of variable. Its methods take arrays with any leading axes, in NumPy or traced."""

    _is_integer: ClassVar[bool] = False

    @property
    def _is_logarithmic(self) -> bool:
        """Whether it is searched by its logarithm."""
        return False

    def _bounds(self) -> tuple[Any, Any]:
        """Return the bounds on its coordinates, as two arrays of one shape."""
        raise NotImplementedError

    def _value(self, coordinates: Any) -> Any:
        """Return what the functions get for these coordinates."""
        return coordinates

    def _coordinates(self, argument: str, value: Any) -> Any:
        """Return the coordinates of a user's value. An error calls the value `argument`."""
        return as_arrays(argument, value)


class Real(Kind):
    """Real numbers within bounds.

    Args:
        lower, upper: numbers or arrays, which broadcast as a `Problem`'s do. `None` is no bound.
    """

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        name = type(self).__name__
        try:
            lower, upper = read_bounds(self.lower, self.upper)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name}: {str(error).removesuffix(' at x')}") from None
        if not jax.tree_util.all_leaves([lower]):
            raise TypeError(
                f"{name} takes numbers or arrays, got {Layout.of(lower)}: put the structure"
                f" outside, as in {{'a': {name}(...), 'b': {name}(...)}}"
            )
        vars(self).update(lower=lower, upper=upper)
        if self._is_logarithmic:
            self._check_logarithms()

    def _check_logarithms(self) -> None:
        name, example = type(self).__name__, 1 if self._is_integer else 1e-12
        if not checks.is_traced(self.lower) and np.min(self.lower) <= 0:
            raise ValueError(
                f"{name}: lower must be above zero, which has no logarithm, got"
                f" {np.min(self.lower):g}. Give the least value that matters, such as {example}"
            )
        if not checks.is_traced(self.upper) and np.isinf(self.upper).any():
            raise ValueError(f"{name}: upper must be finite")

    def _bounds(self) -> tuple[Any, Any]:
        return self.lower, self.upper


class Integer(Real):
    """Whole numbers within bounds, both included.

    Traced functions get them as floats. A black box gets an `int`, or an array of integers.

    Args:
        lower, upper: as for `Real`.
        log: whether to search them by their logarithms, as suits a count whose range spans
            decades. The bounds must then be positive and finite.
    """

    log: bool = static(False)
    _is_integer: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.instance("Integer: log", self.log, bool | np.bool_, "True or False")
        super().__post_init__()

    @property
    def _is_logarithmic(self) -> bool:
        return bool(self.log)


class WholeNumbers(Kind):
    """An `Integer` as a black box gets it."""

    def _value(self, coordinates: Any) -> Any:
        if checks.is_traced(coordinates):
            return coordinates.astype(int)
        # A run that has evaluated nothing has NaN for its point.
        values = np.nan_to_num(np.asarray(coordinates))
        # With no bound, it may have run beyond every type of integer.
        return values.astype(np.int64) if (abs(values) < 2.0**63).all() else values


class Log(Real):
    """Positive numbers that are searched by their logarithms, so that each decade counts alike.

    Args:
        lower, upper: positive, finite numbers or arrays.
    """

    @property
    def _is_logarithmic(self) -> bool:
        return True


class Permutation(Kind):
    """The integers from 0 to `n - 1`, each once, in an integer array that can index another."""

    n: int = whole()
    _is_integer: ClassVar[bool] = True

    def _bounds(self) -> tuple[Any, Any]:
        return np.zeros(self.n), np.full(self.n, self.n - 1.0)

    def _value(self, coordinates: Any) -> Any:
        # A run that has evaluated nothing has NaN for its point.
        xp = choose_array_module(coordinates)
        ranks = xp.where(xp.isnan(coordinates), xp.arange(self.n), coordinates)
        return ranks.astype(jax.dtypes.canonicalize_dtype(int))

    def _coordinates(self, argument: str, value: Any) -> Any:
        array = as_arrays(argument, value)
        if not checks.is_traced(array) and getattr(array, "shape", ())[-1:] == (self.n,):
            for row in array.reshape(-1, self.n):
                if not np.array_equal(np.sort(row), np.arange(self.n)):
                    raise ValueError(
                        f"{argument} must be a permutation of 0 to {self.n - 1}, with each of them"
                        f" once, got [{', '.join(f'{entry:g}' for entry in row)}]"
                    )
        return array


class Simplex(Kind):
    """`n` shares of a whole, as in a blend: none is negative, and they add up to one."""

    n: int = whole()

    def _bounds(self) -> tuple[Any, Any]:
        return np.zeros(self.n), np.ones(self.n)

    def _value(self, coordinates: Any) -> Any:
        xp = choose_array_module(coordinates)
        # Coordinates with a vanishing sum give equal shares. A processor may flush it to zero.
        is_empty = coordinates.sum(axis=-1, keepdims=True) < np.finfo(precision()).tiny ** 0.5
        amounts = xp.where(is_empty, 1, coordinates)
        return amounts / amounts.sum(axis=-1, keepdims=True)

    def _coordinates(self, argument: str, value: Any) -> Any:
        array = as_arrays(argument, value)
        if not checks.is_traced(array) and getattr(array, "shape", ())[-1:] == (self.n,):
            for row in array.reshape(-1, self.n):
                if (row < 0).any() or abs(row.sum() - 1) > _SLACK_OF_A_SUM:
                    raise ValueError(
                        f"{argument} must be shares that add up to one, with none negative,"
                        f" got {row.tolist()}"
                    )
        return array
