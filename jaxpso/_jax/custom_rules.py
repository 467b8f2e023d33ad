"""Helpers for writing the rules of `jax.custom_jvp` and `jax.custom_vjp`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


def find_varied(tangents: Any) -> dict[int, Any]:
    """Return those of a rule's tangents that are not symbolic zeros, by their places as leaves.

    Only these should be differentiated: data may be large, and zero times an infinite slope is NaN.
    """
    return {
        place: tangent
        for place, tangent in enumerate(jax.tree.leaves(tangents))
        if isinstance(tangent, jax.Array | float) and jnp.result_type(tangent) != jax.dtypes.float0
    }


def fix_others(
    function: Callable[..., T], arguments: Sequence[Any], places: Any
) -> tuple[Callable[[dict[int, Any]], T], dict[int, Any]]:
    """Return a function of only its arguments' leaves at these places, and those leaves."""
    leaves, structure = jax.tree.flatten(tuple(arguments))

    def of_varied(varied: dict[int, Any]) -> T:
        return function(*jax.tree.unflatten(structure, (dict(enumerate(leaves)) | varied).values()))

    return of_varied, {place: leaves[place] for place in places}


def push_forward(
    function: Callable[..., T], arguments: Sequence[Any], varied: dict[int, Any]
) -> tuple[T, T]:
    """`jax.jvp`, along the tangents that `find_varied` has given."""
    of_varied, primals = fix_others(function, arguments, varied)
    return jax.jvp(of_varied, (primals,), (varied,))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refuse_derivative(reason: str, tree: T) -> T:
    """Return a tree, whose derivative raises `NotImplementedError` for this reason."""
    return tree


@refuse_derivative.defjvp
def _refuse(reason: str, primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(reason)
