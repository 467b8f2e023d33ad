"""A variable that is one of some options."""

import copy
import dataclasses
import enum
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import checks
from jaxpso._core.checks import make_printable
from jaxpso._core.key_order import KeyOrder
from jaxpso._core.layout import Layout, choose_array_module
from jaxpso._core.part import static
from jaxpso._problem.variables.kinds import Kind

# An option that has been through float32 is still that option.
_ROUNDING = 1e-6
# How many options an error shows, and how many characters of each.
_MOST_SHOWN, _LONGEST_SHOWN = 12, 80


@dataclasses.dataclass(frozen=True, eq=False)
class Listed:
    """A choice's options as Python objects. Two are equal if their names and objects are.

    Attributes:
        names: a dict's keys, or else a description of each option; `None` for unnamed numbers.
        objects: the options, if they are not numbers of one layout; else `None`.
    """

    names: tuple[str, ...] | None
    objects: tuple[Any, ...] | None

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        if not isinstance(other, Listed) or self.names != other.names:
            return False
        if self.objects is None or other.objects is None:
            return self.objects is other.objects
        return all(map(_is_same, self.objects, other.objects))

    def __hash__(self) -> int:
        return len(self.names or ())  # A hash of the names would take long, if they are many.

    def objects_at(self, index: Any) -> Any:
        """Return the object with this index, or for several indices an array of objects."""
        return _list_entries(self.objects or (), index)

    def names_at(self, index: Any) -> Any:
        """Return the name with this index, or for several indices an array of names."""
        return _list_entries(self.names or (), index)


def _list_entries(items: tuple[Any, ...], index: Any) -> Any:
    places = np.asarray(index)
    # `np.array` would unpack an item that is a list.
    picked = np.fromiter((items[place] for place in places.flat), object, places.size)
    return picked.reshape(places.shape)[()]


def _is_same(first: Any, second: Any) -> bool:
    try:
        return first is second or (type(first) is type(second) and bool(first == second))
    except (TypeError, ValueError):
        return False  # They hold arrays.


class Choice(Kind):
    """One of some options, which have no order.

    Args:
        options: a list, or a dict whose keys name them in reports and files. Each is a number, an
            array or a pytree of them, and all are laid out alike. A black box takes any objects.
    """

    _table: Any  # The options' numbers along a leading axis, or `None` for objects.
    _listed: Listed = static()
    _count: int = static()
    _as_typed: Listed | None = static(None)  # The options, if the table changes their types.
    _key_order: KeyOrder = static(KeyOrder())
    _is_integer: ClassVar[bool] = True

    def __init__(self, options: Any) -> None:
        if isinstance(options, str | bytes) or not isinstance(options, Iterable):
            raise TypeError(f"Choice: options must be a list or a dict, got {options!r}")
        is_named = isinstance(options, Mapping)
        values = list(options.values() if isinstance(options, Mapping) else options)
        if not values:
            raise ValueError("Choice: options is empty, but there must be at least one")
        names = [_name(each) for each in (options if is_named else values)]
        table = _stack_options(values)
        # Sort the options, so that the order in which they were typed does not affect a search.
        order = list(range(len(values)))
        if table is None:
            order.sort(key=names.__getitem__)
        elif not checks.is_traced(table):
            rows = Layout.of(table, skip=1).flatten(table, (len(values),))
            order = np.lexsort([names, *rows.T[::-1]]).tolist()
        listed = Listed(
            names=tuple(names[place] for place in order) if is_named or table is None else None,
            objects=tuple(values[place] for place in order) if table is None else None,
        )
        changes_types = table is not None and not _keeps_types(values, table)
        vars(self).update(
            _table=jax.tree.map(lambda column: column[np.array(order)], table),
            _listed=listed,
            _count=len(values),
            _as_typed=Listed(None, tuple(values[i] for i in order)) if changes_types else None,
            _key_order=KeyOrder() if table is None else KeyOrder.of(values[0]),
        )

    def __repr__(self) -> str:
        labels = [_shorten(label) for label in self._labels(_MOST_SHOWN)]
        if self._count > _MOST_SHOWN:
            labels.append(f"and {self._count - _MOST_SHOWN:,} more")
        return f"Choice([{', '.join(labels)}])"

    def _labels(self, most: int | None = None) -> list[str]:
        """Return each option's name, or else its numbers; of the first `most`, if that is given."""
        if self._listed.names or checks.is_traced(self._table):
            return list((self._listed.names or ["..."])[:most])
        rows = (self._value(np.array(index)) for index in range(self._count)[:most])
        return [str(jax.tree.map(lambda a: a.tolist(), row)) for row in rows]

    def _bounds(self) -> tuple[Any, Any]:
        return np.zeros(()), np.array(self._count - 1.0)

    def _index(self, coordinates: Any) -> Any:
        # A run that has evaluated nothing has NaN for its point.
        return choose_array_module(coordinates).nan_to_num(coordinates).astype(np.int32)

    def _value(self, coordinates: Any) -> Any:
        index = self._index(coordinates)
        if self._listed.objects is not None:
            return None if checks.is_traced(index) else self._listed.objects_at(index)
        if not checks.is_traced((index, self._table)):
            return jax.tree.map(lambda column: np.asarray(column)[index], self._table)
        return jax.tree.map(
            lambda column: jnp.take(jnp.asarray(column), index, axis=0, mode="clip"), self._table
        )

    def _without_types(self) -> "Choice":
        """Return the choice with its table alone, so that other numbers in that compile nothing."""
        choice = copy.copy(self)
        vars(choice)["_as_typed"] = None
        return choice

    def _with_floats(self) -> "Choice":
        """Return the choice with floats for its whole numbers, whose arithmetic then
        cannot overflow.
        """

        def as_floats(column: Any) -> Any:
            return column.astype(float) if jnp.issubdtype(column.dtype, jnp.integer) else column

        leaves, structure = jax.tree.flatten(self)
        return jax.tree.unflatten(structure, map(as_floats, leaves))

    def _coordinates(self, argument: str, value: Any) -> Any:
        if (index := self._place_in_list(value)) is not None:
            return np.array(float(index))
        if isinstance(value, list | tuple | np.ndarray) and getattr(value, "shape", None) != ():
            entries = value.ravel() if isinstance(value, np.ndarray) else value
            shape = value.shape if isinstance(value, np.ndarray) else (len(value),)
            places = [self._place_in_list(each) for each in entries]
            if places and None not in places:
                return np.array(places, float).reshape(shape)
        if (index := self._place_in_table(value)) is None:
            raise ValueError(
                f"{argument} must be an option of {self!r}, got {_shorten(repr(value))}"
            )
        return index

    def _place_in_list(self, value: Any) -> int | None:
        """Return the index of the option that is this object, or has this name."""
        for place, option in enumerate(self._listed.objects or ()):
            if _is_same(option, value):
                return place
        names = self._listed.names or ()
        return names.index(value) if isinstance(value, str) and value in names else None

    def _place_in_table(self, value: Any) -> Any:
        """Return the indices of the options with these numbers, along any leading axes."""
        if self._table is None:
            return None
        layout = Layout.of(self._table, skip=1)
        try:
            leaves = layout.structure.flatten_up_to(value)
            leaves = [
                leaf if checks.is_traced(leaf) else np.asarray(leaf, float) for leaf in leaves
            ]
            batch = leaves[0].shape[: leaves[0].ndim - len(layout.shapes[0])]
            given = layout.flatten(leaves, batch)[..., None, :]
        except (TypeError, ValueError):
            return None
        rows = layout.flatten(self._table, (self._count,))
        xp = choose_array_module((given, rows))
        with np.errstate(invalid="ignore"):
            gaps = xp.where(given == rows, 0, abs(given - rows) / xp.maximum(abs(given), abs(rows)))
        gaps = xp.nan_to_num(gaps, nan=1).max(axis=-1)
        if xp is np and (gaps.min(axis=-1) > _ROUNDING).any():
            return None
        return gaps.argmin(axis=-1).astype(float)


def _name(option: Any) -> str:
    """Text for an option, which is the same in every process."""
    if isinstance(option, enum.Enum):
        return option.name
    if isinstance(option, str):
        return option
    if isinstance(getattr(option, "__name__", None), str):
        return option.__name__
    has_an_address = type(option).__repr__ is object.__repr__
    return type(option).__name__ if has_an_address else repr(option)


def _shorten(text: str) -> str:
    return make_printable(text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "...")


def _keeps_types(options: list[Any], table: Any) -> bool:
    """Whether a table gives each option back with its own types, and its own order of keys."""
    if checks.is_traced(table):
        return True
    kinds, order = [column.dtype.kind for column in jax.tree.leaves(table)], KeyOrder.of(options[0])
    return all(
        [np.asarray(leaf).dtype.kind for leaf in jax.tree.leaves(option)] == kinds
        and KeyOrder.of(option) == order
        for option in options
    )


def _stack_options(options: list[Any]) -> Any:
    """Options that are numbers of one layout, along a leading axis; for any others, `None`."""
    leaves = jax.tree.leaves(options)
    is_number = (
        isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array)
        and not isinstance(leaf, enum.Enum)
        and not (isinstance(leaf, int) and leaf.bit_length() <= 64 and leaf != float(leaf))
        and (isinstance(leaf, jax.Array) or np.asarray(leaf).dtype.kind in "biuf")
        for leaf in leaves
    )
    if not (leaves and all(is_number)) or len({Layout.of(option) for option in options}) > 1:
        return None

    def column(*entries: Any) -> Any:
        array = choose_array_module(entries).stack(entries)
        is_too_large = (
            isinstance(array, np.ndarray)
            and array.dtype.kind in "iu"
            and abs(array).max() > np.iinfo(np.int32).max
        )
        return array.astype(float) if is_too_large else array

    return jax.tree.map(column, *options)
