"""A black box's `aux`, as named arrays. Its structure and shapes may differ from call to call."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxpso._core.key_order import KeyOrder, as_ordered
from jaxpso._core.layout import format_path, is_array
from jaxpso._problem.values import unmask

FlatAux: TypeAlias = dict[str, np.ndarray]
"""Each leaf by its path, with a leading axis over some evaluations.

Text is held as objects, since NumPy would make every entry as wide as the longest.
"""


def flatten(aux: Any, count: int | None) -> FlatAux:
    """Return the `aux` of `count` points, or with `None`, that of a single point.

    Arrays are copied.
    """
    flat = {}
    for path, leaf in jax.tree.leaves_with_path(as_ordered(unmask(aux)), is_leaf=is_array):
        name, array = format_path(path), np.array(leaf)
        if array.dtype == object and all(isinstance(each, str) for each in array.flat):
            array = array.astype(str)
        place = f"aux at {name}" if name else "aux"
        if array.dtype.kind not in "biufcU":
            raise TypeError(f"{place} must be numbers or text, got {type(leaf).__name__}")
        if count is not None and array.shape[:1] != (count,):
            raise ValueError(
                f"{place} must have a leading axis of {count}, one entry for each point;"
                f" got the shape {array.shape}"
            )
        array = array.astype(object) if array.dtype.kind == "U" else array
        flat[name] = array[None] if count is None else array
    return flat


def rebuild(flat: FlatAux, example: Any) -> Any:
    """Give the arrays in the structure of `example`, or still flat if that has different leaves."""
    named, structure = jax.tree.flatten_with_path(example, is_leaf=is_array)
    names = [format_path(path) for path, _ in named]
    if flat and sorted(names) == sorted(flat):
        tree = jax.tree.unflatten(structure, [flat[name] for name in names])
        return KeyOrder.of(example).restore(tree)
    return flat or None


def rebuild_one(flat: FlatAux, example: Any) -> Any:
    """`rebuild` for a single evaluation, without the leading axis."""
    return rebuild({name: array[0, ...] for name, array in flat.items()}, example)


def stack(pieces: Sequence[FlatAux], lengths: Sequence[int]) -> FlatAux:
    """Return the concatenation of pieces of these lengths.

    Missing entries are NaN, or empty text.
    """
    names = dict.fromkeys(name for piece in pieces for name in piece)
    return {name: _pad([piece.get(name) for piece in pieces], lengths) for name in names}


def spread(flat: FlatAux, places: np.ndarray, length: int) -> FlatAux:
    """Arrays of `length` rows, with these rows at `places`. The others are NaN, or empty text."""
    if len(places) == length:
        return {name: array[np.argsort(places)] for name, array in flat.items()}
    rows = np.full(length, len(places))
    rows[places] = np.arange(len(places))
    return {name: array[rows] for name, array in stack([flat, {}], [len(places), 1]).items()}


def _pad(arrays: list[np.ndarray | None], lengths: Sequence[int]) -> np.ndarray:
    """Return one leaf's pieces, padded to a common shape and concatenated.

    `None` is a missing piece.
    """
    kept = [place for place, length in enumerate(lengths) if length or arrays[place] is not None]
    arrays, lengths = [arrays[place] for place in kept], [lengths[place] for place in kept]
    present = [array for array in arrays if array is not None]
    shapes, is_text = {a.shape[1:] for a in present}, any(a.dtype.kind in "UO" for a in present)
    if is_text:
        arrays = [None if array is None else _as_text(array) for array in arrays]
        present = [array for array in arrays if array is not None]
    if len(shapes) == 1 and len(present) == len(arrays):
        return np.concatenate(present)

    axes = max(map(len, shapes))
    largest = np.max([(*shape, *[1] * (axes - len(shape))) for shape in shapes], axis=0)
    dtype = np.result_type(*{array.dtype for array in present}, object if is_text else np.float32)
    whole = np.full((sum(lengths), *largest.astype(int)), "" if is_text else np.nan, dtype)
    for array, start in zip(arrays, np.cumsum([0, *lengths]), strict=False):
        if array is not None:
            array = array.reshape(*array.shape, *[1] * (1 + axes - array.ndim))
            whole[start : start + len(array), *map(slice, array.shape[1:])] = array
    return whole


def _as_text(array: np.ndarray) -> np.ndarray:
    return array if array.dtype == object else array.astype(str).astype(object)
