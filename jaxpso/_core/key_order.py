"""The order in which the user wrote a dict's keys. JAX sorts them whenever it rebuilds a pytree.

Flat arrays follow JAX's order, so a search does not depend on how its problem was typed.
"""

import collections
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxpso._core.layout import is_array

_Path = tuple[Any, ...]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class KeyOrder:
    """The keys of each dict in a pytree that is not in JAX's order, by the dict's path."""

    dicts: tuple[tuple[_Path, tuple[Any, ...]], ...] = ()

    @classmethod
    def of(cls, tree: Any) -> "KeyOrder":
        """Return the order of a tree.

        A node that stands for a value gives that value's `_key_order`.
        """
        return cls(tuple(_find_unsorted_dicts(tree, ())))

    def restore(self, tree: Any) -> Any:
        """Return the tree, in which each dict that has the same path and keys is in this order."""
        for path, keys in self.dicts:
            tree = _reorder(tree, path, keys)
        return tree


def _is_leaf(node: Any) -> bool:
    return is_array(node) or jax.tree_util.all_leaves([node])


def _list_children(node: Any) -> tuple[dict[Any, Any], Callable[[dict[Any, Any]], Any]]:
    """Return a node's children by their steps in a path, and a function that makes it from such."""
    if type(node) is dict:
        by_step = {jax.tree_util.DictKey(key): child for key, child in node.items()}
        return by_step, lambda children: dict(zip(node, children.values(), strict=True))
    structure: Any
    named, structure = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    by_step = {step: child for (step,), child in named}
    return by_step, lambda children: structure.unflatten(children.values())


def _find_unsorted_dicts(node: Any, path: _Path) -> Iterator[tuple[_Path, tuple[Any, ...]]]:
    if hasattr(type(node), "_key_order"):
        yield from ((path + inner, keys) for inner, keys in node._key_order.dicts)
    elif not _is_leaf(node):
        if type(node) is dict and list(node) != sorted(node):
            yield path, tuple(node)
        for step, child in _list_children(node)[0].items():
            yield from _find_unsorted_dicts(child, (*path, step))


def _reorder(node: Any, path: _Path, keys: tuple[Any, ...]) -> Any:
    """Return the tree with these keys for the dict at `path`.

    What needs no change is not copied.
    """
    if not path:
        needs_it = type(node) is dict and node.keys() == set(keys) and tuple(node) != keys
        return {key: node[key] for key in keys} if needs_it else node
    if _is_leaf(node):
        return node
    children, rebuild = _list_children(node)
    child = children.get(path[0])
    reordered = _reorder(child, path[1:], keys)
    return node if reordered is child else rebuild(children | {path[0]: reordered})


def as_ordered(tree: Any) -> Any:
    """Return the tree with an `OrderedDict` for each dict, so that JAX keeps its order."""
    if _is_leaf(tree):
        return tree
    children, rebuild = _list_children(tree)
    node = rebuild({step: as_ordered(child) for step, child in children.items()})
    return collections.OrderedDict(node) if type(node) is dict else node


def map_in_order(function: Callable[[Any], Any], tree: Any, is_leaf: Any = None) -> Any:
    """`jax.tree.map`, keeping the order of every dict."""
    return KeyOrder.of(tree).restore(jax.tree.map(function, tree, is_leaf=is_leaf))
