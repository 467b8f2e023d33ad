"""Reading the bounds and the integer mask as the user typed them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import checks
from jaxpso._core.layout import Layout, choose_array_module, is_array


def as_arrays(argument: str, tree: Any, missing: float = np.nan) -> Any:
    """Return a tree whose leaves are float arrays, each list of numbers having become one.

    In such a list `None` stands for `missing`. Elsewhere it is a pytree's empty leaf, and stays.
    """

    def fill(node: Any) -> Any:
        return jax.tree.map(
            lambda a: missing if a is None else a, node, is_leaf=lambda a: a is None
        )

    def is_list(node: Any) -> bool:
        # A list of nothing but `None`, inside a pytree, is part of that pytree.
        has_numbers = node is tree or not node or jax.tree.leaves(node)
        return bool(has_numbers) and is_array(fill(node))

    def convert(leaf: Any) -> Any:
        leaf = fill(leaf)
        return jnp.asarray(leaf, float) if checks.is_traced(leaf) else checks.reals(argument, leaf)

    return jax.tree.map(convert, tree, is_leaf=lambda a: type(a) in (list, tuple) and is_list(a))


def _fill_missing(bound: Any, other: Any, infinity: float) -> Any:
    """Return the bound, with `infinity` wherever it is `None` but the other bound has variables."""

    def fill(own: Any, theirs: Any) -> Any:
        is_missing = not jax.tree.leaves(own) and bool(jax.tree.leaves(theirs))
        return _spread(np.array(infinity), theirs) if is_missing else own

    try:
        return jax.tree.map(fill, bound, other, is_leaf=lambda node: not jax.tree.leaves(node))
    except ValueError:
        return bound  # They disagree, which the caller reports.


def _spread(scalar: Any, like: Any) -> Any:
    return jax.tree.map(lambda _: scalar, like)


def _is_scalar(tree: Any) -> bool:
    return getattr(tree, "shape", None) == ()


def read_bounds(lower: Any, upper: Any) -> tuple[Any, Any]:
    """Return both bounds as trees of float arrays with one layout."""
    lower = as_arrays("lower", -np.inf if lower is None else lower, -np.inf)
    upper = as_arrays("upper", np.inf if upper is None else upper, np.inf)
    mismatch = f"lower and upper disagree: lower has {Layout.of(lower)}, upper {Layout.of(upper)}"
    if _is_scalar(lower):
        lower = _spread(lower, upper)
    elif _is_scalar(upper):
        upper = _spread(upper, lower)
    lower, upper = (
        _fill_missing(lower, upper, -np.inf),
        _fill_missing(upper, lower, np.inf),
    )
    if Layout.of(lower).structure != Layout.of(upper).structure:
        raise ValueError(mismatch)

    def widen(own: Any, other: Any) -> Any:
        if own.ndim and other.ndim and own.shape != other.shape:
            raise ValueError(mismatch)
        return own if own.ndim else choose_array_module(own).full(other.shape, own)

    lower, upper = jax.tree.map(widen, lower, upper), jax.tree.map(widen, upper, lower)
    layout = Layout.of(lower)
    if layout.size == 0:
        raise ValueError("lower and upper are empty: a problem needs at least one variable")
    for argument, tree, unbounded in ("lower", lower, -np.inf), ("upper", upper, np.inf):
        if not checks.is_traced(tree):
            flat = layout.flatten(tree)
            message = f"{argument} must be finite, or {unbounded} for no bound, but is {{}}"
            refuse(~np.isfinite(flat) & (flat != unbounded), layout, message, flat)
    if not checks.is_traced((lower, upper)):
        low, high = layout.flatten(lower), layout.flatten(upper)
        refuse(low > high, layout, "lower is above upper: {} > {}", low, high)
    return lower, upper


def read_integer(integer: Any, lower: Any, upper: Any) -> Any:
    """Return the integer mask as a tree of boolean arrays, laid out like the bounds."""
    if checks.is_traced(integer):
        raise TypeError("integer must be concrete booleans: it is compiled in, so cannot be traced")
    layout = Layout.of(lower)
    mask = jax.tree.map(np.asarray, integer, is_leaf=is_array)
    if not all(np.isin(leaf, (0, 1)).all() for leaf in jax.tree.leaves(mask)):
        raise TypeError(f"integer must be booleans, one for each variable, got {integer!r}")
    mismatch = f"integer must be shaped like x, which has {layout}; got {Layout.of(mask)}"
    if _is_scalar(mask):
        mask = _spread(mask, lower)
    if jax.tree.structure(mask) != layout.structure:
        raise ValueError(mismatch)

    def widen(flags: np.ndarray, bound: Any) -> np.ndarray:
        if flags.shape not in ((), bound.shape):
            raise ValueError(mismatch)
        return np.full(bound.shape, flags, bool)

    return jax.tree.map(widen, mask, lower)


def refuse_empty_ranges(mask: Any, lower: Any, upper: Any) -> None:
    """Refuse an integer variable that has no value within its bounds."""
    layout = Layout.of(lower)
    if not checks.is_traced((lower, upper)):
        low, high = layout.flatten(lower), layout.flatten(upper)
        empty = (layout.flatten(mask) > 0) & (np.ceil(low) > high)
        refuse(empty, layout, "integer: no whole number lies between {} and {}", low, high)


def refuse(wrong: np.ndarray, layout: Layout, message: str, *values: np.ndarray) -> None:
    """Raise a ValueError for the first wrong variable, with its name and its `values`."""
    if wrong.any():
        index = int(wrong.argmax())
        cause = message.format(*(value[index] for value in values))
        raise ValueError(f"{cause} at {layout.names('x')[index]}")
