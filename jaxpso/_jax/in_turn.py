"""Functions that `jax.vmap` computes for one member of its batch after another."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def run_one_by_one(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, which `vmap` computes for one run after another."""
    # As a jaxpr's constants, the values that the function closes over are mapped too.
    traced, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
    program = traced.jaxpr
    mapped = jax.custom_batching.custom_vmap(lambda *values: jax.core.eval_jaxpr(program, values))

    @mapped.def_vmap
    def in_turn(size: int, batched: Any, *values: Any) -> tuple[Any, Any]:
        own = {i: values[i] for i, flag in enumerate(batched) if flag}
        found = jax.lax.map(lambda own: mapped(*(dict(enumerate(values)) | own).values()), own)
        return found, [True] * len(found)

    return jax.tree.unflatten(jax.tree.structure(shapes), mapped(*traced.consts))


def run_unbatched_on_cpu(function: Callable[[Any], T], arrays: Any) -> T:
    """`function(arrays)`, which a CPU computes for one member of a `vmap` after another.

    JAX spreads a batch of factorisations over XLA's thread pool, and the calling thread blocks
    until they are done. If every thread of the pool is such a caller, as with two solves at a time
    on two cores, the process deadlocks.
    """
    apart = jax.custom_jvp(lambda arrays: run_one_by_one(function, arrays))
    apart.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return jax.lax.platform_dependent(arrays, cpu=apart, default=function)
