"""A pytree packed into one array of each dtype.

The time that XLA takes to compile a program, and to call it, grows with the number of its arrays.
"""

import functools
import math
from typing import Any, TypeAlias

import jax

from jaxpso._core.layout import array_module

Packed: TypeAlias = dict[str, Any]

_name = functools.cache(str)


def packed(tree: Any, batch: tuple[int, ...] = ()) -> Packed:
    """One flat array for each dtype, keeping the leading `batch` axes. In NumPy, unless traced."""
    xp = array_module(tree)
    by_type: dict[str, list[Any]] = {}
    for leaf in jax.tree.leaves(tree):
        by_type.setdefault(_name(leaf.dtype), []).append(
            xp.asarray(leaf).reshape(*batch, leaf.size // math.prod(batch))
        )
    return {name: xp.concatenate(leaves, axis=-1) for name, leaves in by_type.items()}


def unpacked(like: Any, arrays: Packed) -> Any:
    """The tree again. `like` has its shapes and types, without any leading axes."""
    used = dict.fromkeys(arrays, 0)

    def cut(leaf: Any) -> Any:
        name = _name(leaf.dtype)
        start, used[name] = used[name], used[name] + leaf.size
        rows = arrays[name]
        return rows[..., start : used[name]].reshape(rows.shape[:-1] + leaf.shape)

    return jax.tree.map(cut, like)
