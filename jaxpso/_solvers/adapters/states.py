"""An algorithm's state as a run stores it: plain arrays whose shapes and dtypes never change."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import checks
from jaxpso._core.part import Part, static


class _HeldKey(Part):
    """A JAX key as its words, which NumPy and a checkpoint can hold."""

    words: jax.Array
    kind: Any = static()


def hold(method: str, state: Any) -> Any:
    """Return the state that a `method` has returned, with every leaf a plain array."""

    def as_array(path: Any, leaf: Any) -> Any:
        if checks.is_key(leaf):
            return _HeldKey(jax.random.key_data(leaf), jax.random.key_impl(leaf))
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
            raise TypeError(
                f"{method} must return a pytree of arrays, but {_name(path)} is a"
                f" {type(leaf).__name__}. Keep anything else in a field of the algorithm"
            )
        return jnp.asarray(leaf, jnp.result_type(leaf))

    return jax.tree.map_with_path(as_array, state)


def release(state: Any) -> Any:
    """Return the inverse of `hold`: the state with its JAX keys restored."""

    def restored(leaf: Any) -> Any:
        is_key = isinstance(leaf, _HeldKey)
        return jax.random.wrap_key_data(leaf.words, impl=leaf.kind) if is_key else leaf

    return jax.tree.map(restored, state, is_leaf=lambda node: isinstance(node, _HeldKey))


def check(method: str, new: Any, old: Any) -> Any:
    """Return the `new` state that a `method` has returned, as held.

    It must be shaped like the `old`.
    """
    new = hold(method, new)
    ours, theirs = _list_shapes(old), _list_shapes(new)
    for name in *ours, *theirs:
        if name not in theirs or name not in ours:
            change = "lacks" if name in ours else "adds"
            raise ValueError(
                f"{method} must return a state with the structure that init gave it,"
                f" but it {change} {name}"
            )
        if ours[name] != theirs[name]:
            raise ValueError(
                f"{method} changed the shape of {name} from {ours[name]} to {theirs[name]}. Shapes"
                " must stay as init made them: to shrink a population, keep its rows and define"
                " active"
            )
    structures: Any = jax.tree.structure(old), jax.tree.structure(new)
    if structures[0] != structures[1]:
        raise ValueError(
            f"{method} must return a state with the structure that init gave it,"
            f" {structures[0]}, but it returned {structures[1]}"
        )
    return new


def cast_like(like: Any, state: Any) -> Any:
    """Return the state, with each leaf in the type of the same leaf of `like`."""
    return jax.tree.map(lambda leaf, model: leaf.astype(model.dtype), state, like)


def widen(state: Any, *later: Any) -> Any:
    """Return the state in types that also hold the leaves of some `later` ones: a 0 may
    become a float.
    """

    def wide(leaf: jax.Array, *others: Any) -> jax.Array:
        return leaf.astype(jnp.result_type(leaf.dtype, *(other.dtype for other in others)))

    return jax.tree.map(wide, state, *later)


def _list_shapes(state: Any) -> dict[str, tuple[int, ...]]:
    return {_name(path): leaf.shape for path, leaf in jax.tree.leaves_with_path(state)}


def _name(path: Any) -> str:
    return f"state{jax.tree_util.keystr(path)}"
