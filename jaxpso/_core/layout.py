"""Between the user's pytrees and flat vectors."""

import dataclasses
import itertools
import math
import numbers
from typing import Any, TypeAlias

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np

from jaxpso._core import checks

Array: TypeAlias = jax.Array | np.ndarray
"""An array of either library, for code that runs both inside and outside a compiled program."""


def precision() -> np.dtype:
    """Return the float type that JAX now computes in."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def is_array(node: Any) -> bool:
    """Whether a node is a list or tuple of numbers, perhaps nested, and so stands for one array."""
    return type(node) in (list, tuple) and all(
        isinstance(item, numbers.Number | np.generic)
        or getattr(item, "shape", None) == ()
        or is_array(item)
        for item in node
    )


def choose_array_module(tree: Any) -> Any:
    """`jax.numpy` if any leaf is traced, or else NumPy, which compiles no small operations."""
    return jnp if checks.is_traced(tree) else np


def format_path(path: Any) -> str:
    """Give a path into a pytree as a person would write it, such as `beam.width` or `stress[2]`."""
    steps = (
        str(step) if isinstance(step, jax.tree_util.SequenceKey) else "." + _format_step(step)
        for step in path
    )
    return "".join(steps).removeprefix(".")


def starts_with_key(path: Any) -> bool:
    """Whether a path into a pytree starts with a name of the user's, and not with an index."""
    return bool(path) and not isinstance(path[0], jax.tree_util.SequenceKey)


def name_leaf(path: Any, root: str) -> str:
    """Return the `format_path` of a path, after `root` unless it starts with a key:
    `width`, but `x[2]`.
    """
    return format_path(path) if starts_with_key(path) else root + format_path(path)


def _format_step(step: Any) -> str:
    return jax.tree_util.keystr((step,), simple=True)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of a pytree, and the shape of each leaf."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any, skip: int = 0) -> "Layout":
        """Return the layout of a tree, less the first `skip` axes of its leaves."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf)[skip:] for leaf in leaves))

    @property
    def size(self) -> int:
        """How many numbers the tree holds."""
        return sum(map(math.prod, self.shapes))

    @property
    def spans(self) -> list[range]:
        """For each leaf, the indices of its numbers in a flat vector."""
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        return [range(start, stop) for start, stop in itertools.pairwise(ends)]

    def flatten(self, tree: Any, batch: tuple[int, ...] = ()) -> Any:
        """Return the tree's numbers along one last axis, after the leading axes `batch`."""
        xp = choose_array_module(tree)
        rows = [
            xp.reshape(xp.asarray(leaf, float), (*batch, math.prod(shape)))
            for leaf, shape in zip(jax.tree.leaves(tree), self.shapes, strict=True)
        ]
        return xp.concatenate(rows, axis=-1) if rows else xp.zeros((*batch, 0))

    def unflatten(self, flat: Any) -> Any:
        """Return the tree whose numbers lie along the last axis. Other axes lead every leaf."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape((*flat.shape[:-1], *shape)))
            start = stop
        return self.structure.unflatten(leaves)

    def names(self, root: str) -> list[str]:
        """Return a name for each number: the user's own keys, or else `root` with an index."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        names = []
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            stem = name_leaf(path, root)
            names += [stem + (str(list(index)) if index else "") for index in np.ndindex(shape)]
        return names

    def __str__(self) -> str:
        return str(self.structure.unflatten([_Shape(shape) for shape in self.shapes]))


class _Shape(tuple[int, ...]):
    def __repr__(self) -> str:
        return f"shape {tuple(self)}"


# JAX 0.7.2 has this context manager only among its experimental names.
enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
