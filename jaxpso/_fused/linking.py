"""Calls from a program to functions that are compiled apart from it."""

from collections.abc import Hashable
from typing import Any

import jax
from jax.extend.core import Primitive

from jaxpso._fused.nodes import Type

_CALL = Primitive("fused_call")
_CALL.multiple_results = True


@_CALL.def_abstract_eval
def _find_types(*inputs: Any, link: Hashable, outputs: tuple[Type, ...]) -> list[Any]:
    return [jax.core.ShapedArray(*each) for each in outputs]


def call_apart(link: Hashable, outputs: Any, *inputs: Any) -> Any:
    """Trace a call of a pure function that is supplied only when the program is launched.

    Args:
        link: what tells the function from the program's others. It must be fit for pickling.
        outputs: a pytree with the shapes and types of what it returns.
        inputs: a pytree of arrays.
    """
    leaves, structure = jax.tree.flatten(outputs)
    types = tuple((each.shape, each.dtype) for each in leaves)
    return jax.tree.unflatten(
        structure, _CALL.bind(*jax.tree.leaves(inputs), link=link, outputs=types)
    )
