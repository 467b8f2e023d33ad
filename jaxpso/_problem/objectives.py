"""Several objectives: how many there may be, and their names."""

from typing import Any

import jax
import numpy as np

from jaxpso._core import checks
from jaxpso._core.layout import Layout, starts_with_key

FEWEST, MOST = 2, 5


class SeveralObjectives(ValueError):
    """The objective has returned 2 to 5 values, as for a front, where one was needed."""


def check_count(layout: Layout, rows: Any, for_a_front: bool) -> None:
    """Refuse an objective that has given the wrong number of values, which are these `rows`."""
    is_several = FEWEST <= layout.size <= MOST
    if not for_a_front and layout.size != 1:
        remedy = "; for several objectives, use jaxpso.pareto.minimize" * is_several
        raise (SeveralObjectives if is_several else ValueError)(
            f"objective must give one number for a point, got {layout}"
            f" (to give constraints too, return a jaxpso.Evaluation{remedy})"
        )
    if not for_a_front or is_several:
        return
    if layout.size == 1 and not checks.is_traced(rows) and not np.isfinite(rows).any():
        return  # A black box's failure.
    refuse_count(layout)


def refuse_count(layout: Layout) -> None:
    """Raise the error for too few objectives for a front, or too many."""
    remedy = ". For one objective, use jaxpso.minimize; for a call that has failed, return NaN"
    raise ValueError(
        f"objective must give {FEWEST} to {MOST} numbers for a front, as an array, a list or a"
        f" dict; got {layout.size}{remedy * (layout.size == 1)}"
    )


def find_names(layout: Layout) -> tuple[Any, ...] | None:
    """Return the objectives' names, in their order, unless they are a plain array or list."""
    example = layout.unflatten(np.zeros(layout.size))
    if isinstance(example, dict) and len(example) == layout.size:
        return tuple(example)
    is_named = any(starts_with_key(path) for path, _ in jax.tree.leaves_with_path(example))
    return tuple(layout.names("fun")) if is_named else None


def make_labels(names: tuple[Any, ...] | None, count: int) -> list[str]:
    """Give the objectives' names as text, or else `fun[0]`, `fun[1]`, ..., for columns and axes."""
    return list(map(str, names)) if names else [f"fun[{place}]" for place in range(count)]


def in_order_of(known: Layout, layout: Layout, rows: np.ndarray) -> np.ndarray:
    """Return a later call's rows in the `known` order. They must be of the same objectives."""
    if layout.size == 1:  # A black box's failure.
        return np.full((known.size, *rows.shape[1:]), np.nan)
    names, known_names = (make_labels(find_names(each), each.size) for each in (layout, known))
    if sorted(names) != sorted(known_names):
        raise ValueError(
            f"objective must give the same objectives at every point: it gave {known.size}"
            f" ({', '.join(known_names)}), and now {layout.size} ({', '.join(names)})"
        )
    return rows if names == known_names else rows[[names.index(name) for name in known_names]]


def is_a_front(optimum: Any) -> bool:
    """Whether a problem's `optimum` is one for several objectives."""
    return isinstance(optimum, dict) or np.ndim(optimum) > 0


def read_optimum(optimum: Any) -> Any:
    """Return a best-known value, or a best-known front as an array or a dict of columns."""
    if optimum is None or checks.is_traced(optimum):
        return optimum
    if isinstance(optimum, dict):
        return {name: checks.reals("optimum", column) for name, column in optimum.items()}
    array = checks.reals("optimum", optimum)
    if array.ndim == 2 and FEWEST <= array.shape[1] <= MOST and np.isfinite(array).all():
        return array
    if array.ndim:
        raise ValueError(
            "optimum must be one number, or a front of finite numbers with a row for each point and"
            f" a column for each objective; got shape {array.shape}"
        )
    return checks.number("optimum", optimum)
