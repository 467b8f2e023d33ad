"""The form in which each leaf of `args` reaches traced functions.

Numbers are traced as they are wherever that gives what Python would. JAX's integers wrap round
where Python's grow, so a whole number that may overflow is passed as a Python constant, or else as
a float. It cannot always be a float, since it may be an index.

A leaf's *place* is its index among the flattened leaves of `args`.
"""

import numbers
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import checks
from jaxpso._core.layout import choose_array_module, precision
from jaxpso._core.warn import FLOAT64_REMEDY, warn
from jaxpso._jax.overflow import find_overflows, measure_magnitude
from jaxpso._jax.program import Trace

# The value of a traced integer is unknown, so it is assumed to take this share of the integers'
# range. The sum of a few then counts as safe, and the product of two as an overflow.
_SHARE_OF_RANGE_IF_TRACED = 2.0**-10


class Forms(NamedTuple):
    """The places of the numbers that are passed as Python `constants`, or traced as `floats`."""

    constants: frozenset[int] = frozenset()
    floats: frozenset[int] = frozenset()

    def with_floats(self, places: Any) -> "Forms":
        """Return the same forms, with the numbers at these places traced as floats."""
        return Forms(self.constants.difference(places), self.floats.union(places))


class Args:
    """The leaves of a problem's `args`.

    Args:
        tree: the `args`, of the first instance if there are several.
        varied: every instance's data, for the places at which they differ.
    """

    def __init__(self, tree: Any, varied: dict[int, Any]) -> None:
        self._structure: Any
        named, self._structure = jax.tree.flatten_with_path(tree)
        self._varied = varied
        self._leaves = [leaf for _, leaf in named]
        self._names = [
            ("instances" if place in varied else "args") + jax.tree_util.keystr(path)
            for place, (path, _) in enumerate(named)
        ]
        # The numbers at each place, over all instances. Text and other objects are not traced.
        every = (varied.get(place, leaf) for place, leaf in enumerate(self._leaves))
        self._numbers = {place: data for place, data in enumerate(every) if _is_numbers(data)}
        self._sizes = {
            place: _measure_size(a) for place, a in self._numbers.items() if _is_whole(a)
        }

    @property
    def has_whole_numbers(self) -> bool:
        """Whether some leaf is an integer, or an array of them."""
        return bool(self._sizes)

    @property
    def foreign(self) -> list[str]:
        """A description of each leaf that is not numbers, text or a function."""
        return [
            f"{self._names[place]}, a {type(leaf).__name__}"
            for place, leaf in enumerate(self._leaves)
            if not (place in self._numbers or callable(leaf) or isinstance(leaf, str))
        ]

    def inputs(self, forms: Forms) -> dict[int, Any]:
        """Copies of the leaves that are traced, by their places."""
        leaves = {p: _copy_leaf(self._leaves[p]) for p in self._numbers if p not in forms.constants}
        return convert_to_floats(leaves, forms.floats)

    def tree(self, forms: Forms, inputs: dict[int, Any]) -> Any:
        """Return the `args` that the functions get, with these values for the traced leaves."""
        leaves = dict(enumerate(self._leaves))
        leaves |= {place: as_python(leaves[place]) for place in forms.constants}
        return self._structure.unflatten((leaves | inputs).values())

    def trace_faithfully(self, trace: Callable[[Forms], Trace]) -> tuple[Forms, Trace]:
        """Return the first forms in which the functions trace and no whole number may overflow.

        If there are none, it warns, and gives the forms that come nearest.
        """
        attempts = _Attempts(self, trace)
        for forms in self._list_candidates(attempts):
            if attempts.at_risk(forms) == frozenset():
                break
        else:
            forms = attempts.find_safest()
            warn(
                f"{self._name_places(attempts.at_risk(forms))}: arithmetic on these whole numbers"
                f" may overflow {_default_integer()}, and the functions cannot take floats there."
                " Give"
                " indices and quantities as separate leaves, so that the quantities can be floats"
            )
        self._refuse_lost_floats(forms, attempts.traces[forms])
        return forms, attempts.traces[forms]

    def _list_candidates(self, attempts: "_Attempts") -> Iterator[Forms]:
        """Forms to try, from the least change to the most."""
        fixed = {
            place
            for place, data in self._numbers.items()
            if place not in self._varied and not checks.is_traced(data)
        }
        scalars = {
            place for place in fixed & self._sizes.keys() if not np.ndim(self._leaves[place])
        }
        too_large = {place for place, size in self._sizes.items() if size > _largest_integer()}
        out_of_range = {place for place in fixed if _is_out_of_range(self._numbers[place])}
        plain = Forms(frozenset(out_of_range | too_large & scalars), frozenset(too_large - scalars))
        yield plain
        constant = plain._replace(constants=plain.constants | scalars)
        # Constants do not always help: `jnp.power(10, 12)` overflows with them too.
        if attempts.at_risk(constant) is not None and not attempts.overflows[constant]:
            yield constant
        for base in plain, constant:
            # Floats for all the numbers at risk, and then only for those that can be floats.
            suspects = attempts.at_risk(base)
            if suspects is None and _is_about_whole_numbers(attempts.errors[base]):
                suspects = frozenset(self._sizes)
            if suspects:
                yield base.with_floats(suspects)
                yield base.with_floats([p for p in suspects if attempts.may_be_float(base, p)])
        yield constant
        if not attempts.traces:
            self._refuse(attempts.errors[plain], attempts.errors[constant], too_large)

    def _refuse(self, if_traced: Exception, if_constant: Exception, too_large: set[int]) -> None:
        """Raise the most informative error, when the functions trace in none of the forms."""
        error = if_traced if isinstance(if_constant, OverflowError) else if_constant
        if not too_large:
            raise error
        remedy = f". To keep it whole, {FLOAT64_REMEDY}" if precision() == np.float32 else ""
        raise ValueError(
            f"{self._name_places(too_large)} does not fit in {_default_integer()}, and with"
            f" floats in its place the functions fail ({str(error).partition(chr(10))[0]}){remedy}"
        ) from error

    def _refuse_lost_floats(self, forms: Forms, trace: Trace) -> None:
        """Refuse floats beyond the precision's range, unless the functions rescale them first."""
        lost = {place for place, data in self._numbers.items() if _is_out_of_range(data)}
        if lost and (lost - forms.constants or trace.holds_infinity()):
            raise ValueError(
                f"{self._name_places(lost)} is beyond the range of {precision()}, where it becomes"
                f" infinite or zero. Rescale it, or {FLOAT64_REMEDY}"
            )

    def overflows(self, forms: Forms, trace: Trace) -> list[frozenset[int]]:
        """For each operation that may overflow, the places of the whole numbers that it uses."""
        if not self._sizes:
            return []
        places = [None, *(place for place in self._numbers if place not in forms.constants)]
        whole = {place: size for place, size in self._sizes.items() if place not in forms.floats}
        sizes = [None if place is None else whole.get(place) for place in places]
        sizes += [None] * (len(trace.jaxpr.in_avals) - len(sizes))  # A key may follow.
        return [
            frozenset(places[i] or 0 for i in each) for each in find_overflows(trace.jaxpr, sizes)
        ]

    def _name_places(self, places: Any) -> str:
        return ", ".join(self._names[place] for place in sorted(places))


class _Attempts:
    """The functions traced with `args` in several forms, each of them once."""

    def __init__(self, args: Args, trace: Callable[[Forms], Trace]) -> None:
        self._args, self._trace = args, trace
        self.traces: dict[Forms, Trace] = {}
        self.overflows: dict[Forms, list[frozenset[int]]] = {}
        self.errors: dict[Forms, Exception] = {}

    def at_risk(self, forms: Forms) -> frozenset[int] | None:
        """Return the places whose whole numbers may overflow, or `None` if the functions
        do not trace.
        """
        if forms not in self.traces and forms not in self.errors:
            try:
                self.traces[forms] = self._trace(forms)
            except Exception as error:
                self.errors[forms] = error
            else:
                self.overflows[forms] = self._args.overflows(forms, self.traces[forms])
        return None if forms in self.errors else frozenset().union(*self.overflows[forms])

    def may_be_float(self, forms: Forms, place: int) -> bool:
        """Whether a float in this place brings no new kind of failure."""
        changed = forms.with_floats([place])
        return self.at_risk(changed) is not None or _is_about_whole_numbers(self.errors[changed])

    def find_safest(self) -> Forms:
        """Return the forms that trace with the fewest places at risk."""
        return min(self.traces, key=lambda forms: len(self.at_risk(forms) or ()))


class _WholeNumber(int):
    """A Python integer with the attributes of its `original` in NumPy, such as `astype`."""

    original: Any

    def __new__(cls, original: Any) -> "_WholeNumber":
        number = super().__new__(cls, original)
        number.original = np.asarray(original)[()]
        return number

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.original, name)


def as_python(leaf: Any, like_numpy: bool = False) -> Any:
    """Return a whole number as Python's own, which cannot overflow; any other leaf as it is."""
    is_scalar = isinstance(leaf, np.integer | np.ndarray | jax.Array) and leaf.ndim == 0
    if not is_scalar or checks.is_traced(leaf) or not _is_whole(leaf):
        return leaf
    return _WholeNumber(leaf) if like_numpy else int(leaf)


def convert_to_floats(leaves: dict[int, Any], places: frozenset[int]) -> dict[int, Any]:
    """Return the leaves, with floats at these places."""

    def as_floats(leaf: Any) -> Any:
        return (
            float(leaf) if isinstance(leaf, int) else choose_array_module(leaf).asarray(leaf, float)
        )

    return {place: as_floats(leaf) if place in places else leaf for place, leaf in leaves.items()}


def _copy_leaf(leaf: Any) -> Any:
    if isinstance(leaf, _WholeNumber):
        return leaf.original
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _is_numbers(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm" or _is_whole(leaf)
    return isinstance(leaf, jax.Array | int | float | complex)


def _is_whole(data: Any) -> bool:
    if isinstance(data, np.ndarray) and data.dtype == object:
        # NumPy makes objects of integers that are too large for it.
        whole = all(isinstance(each, numbers.Integral) for each in data.flat)
        return whole and measure_magnitude(data) > np.iinfo(np.int64).max
    if hasattr(data, "dtype"):
        return jnp.issubdtype(data.dtype, jnp.integer)
    return isinstance(data, int) and not isinstance(data, bool)


def _measure_size(data: Any) -> float:
    """Return the largest magnitude among whole numbers; halved if unsigned, for their
    doubled range.
    """
    if checks.is_traced(data):
        return _SHARE_OF_RANGE_IF_TRACED * _largest_integer()
    is_unsigned = hasattr(data, "dtype") and data.dtype.kind == "u"
    return measure_magnitude(data) // (2 if is_unsigned else 1)


def _default_integer() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(int))


def _largest_integer() -> int:
    return np.iinfo(_default_integer()).max


def _is_out_of_range(data: Any) -> bool:
    """Whether some of these floats would overflow the working precision, or all would vanish."""
    is_float64 = isinstance(data, float | np.ndarray) and np.asarray(data).dtype == np.float64
    if not is_float64 or precision() == np.float64:
        return False
    largest = np.max(np.abs(data), where=np.isfinite(data), initial=0)
    limits = np.finfo(precision())
    return bool(largest > limits.max or 0 < largest < limits.tiny)


def _is_about_whole_numbers(error: Exception) -> bool:
    return isinstance(error, OverflowError) or "negative power" in str(error)
