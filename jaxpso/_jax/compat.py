"""What differs between the versions of JAX that are supported, from 0.7.2 on."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.experimental
import jax.extend
import numpy as np

_trace_state = getattr(jax.extend.core, "get_opaque_trace_state", None) or (
    jax.core.get_opaque_trace_state
)


def is_under_a_transformation() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    with jax.core.eval_context():
        outermost = _trace_state(convention="flax")
    return _trace_state(convention="flax") != outermost


@contextlib.contextmanager
def leave_mesh() -> Iterator[None]:
    """A context in which no mesh is set, whatever `jax.set_mesh` has done outside it."""
    if jax.sharding.get_abstract_mesh().empty:
        yield
    else:
        with jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ())):
            yield


def on_current_mesh(tree: Any) -> Any:
    """Return the tree, with every array typed for the explicit mesh that is set, if one is.

    A constant belongs to no mesh, so `vmap` could not give it a sharded axis in a loop.
    """
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree

    def retyped(array: jax.Array) -> jax.Array:
        return jax.lax.select(True, array, jax.numpy.zeros(array.shape, array.dtype))

    return jax.tree.map(retyped, tree)
