"""Points and their values as the named columns of a table. Arrays have rows on axis 0."""

import collections
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxpso._black_box.auxiliary import FlatAux
from jaxpso._core.key_order import as_ordered
from jaxpso._core.layout import Layout

Columns: TypeAlias = list[tuple[str, np.ndarray]]


def of_tree(tree: Any, root: str) -> Columns:
    """Return a column for each number or text in a tree, in the order of its dicts."""
    tree = as_ordered(tree)
    layout, leaves = Layout.of(tree, skip=1), map(np.asarray, jax.tree.leaves(tree))
    arrays = (leaf[:, *index] for leaf in leaves for index in np.ndindex(leaf.shape[1:]))
    return list(zip(layout.names(root), arrays, strict=True))


def of_constraints(inequality: Any, equality: Any) -> Columns:
    """Return the constraints' columns. Each name begins with "inequality" or "equality"."""
    columns = []
    for kind, tree in ("inequality", inequality), ("equality", equality):
        for name, array in of_tree(tree, kind):
            has_prefix = name == kind or name.startswith(f"{kind}[")
            columns.append((name if has_prefix else f"{kind}.{name}", array))
    return columns


def of_aux(flat: FlatAux) -> Columns:
    """Return the columns of an `aux`. A complex number takes two."""
    columns = []
    for path, array in flat.items():
        name = f"aux.{path}" if path and not path.startswith("[") else f"aux{path}"
        if array.dtype.kind == "c":
            columns += of_tree(array.real, f"{name}.real") + of_tree(array.imag, f"{name}.imag")
        else:
            columns += of_tree(array, name)
    return columns


def name_columns(before: Columns, x: Any, after: Columns) -> dict[str, np.ndarray]:
    """Return the variables' columns between others, all with distinct names.

    A user's keys may be those of other columns, or may look alike, such as `1` and `"1"`.
    """
    taken = {name for name, _ in before + after}
    variables = [(f"x.{name}" if name in taken else name, a) for name, a in of_tree(x, "x")]
    uses: collections.Counter[str] = collections.Counter()
    named = {}
    for name, array in before + variables + after:
        uses[name] += 1
        named[name if uses[name] == 1 else f"{name} ({uses[name]})"] = array
    return named
