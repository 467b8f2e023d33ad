"""A function that is traced only when it is lowered, once its platform and its batch are known.

The best way to run a search depends on both. `lax.platform_dependent` and `custom_vmap` could
choose too, but they would trace every alternative, which takes seconds for each.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxpso._core import machine


class Axis(NamedTuple):
    """The length of an axis that `vmap` has added, and which leaves of the arguments have it."""

    size: int
    is_mapped: tuple[bool, ...]


DeferredFunction: TypeAlias = Callable[[str, bool, Any, Sequence[Axis]], Any]
"""`function(platform, is_portable, arguments, axes)` gives the results, with all those axes first.

The arguments have the axes over which they are mapped first, and in that order. A program that
`is_portable` is being exported, and so may not call code that lives in this process."""

_DEFERRED = Primitive("jaxpso_deferred")
_DEFERRED.multiple_results = True


@dataclasses.dataclass(frozen=True, eq=False)
class _DeferredCall:
    """A function, the structure of its arguments, and the shapes of its results for one member."""

    function: DeferredFunction
    structure: Any
    results: Sequence[Any]


def defer(function: DeferredFunction, results: Any, arguments: Any, work: float) -> Any:
    """Return the results of a function, which have no derivatives.

    Args:
        function: it is pure, and closes over no traced value.
        results: the shapes and types of what it returns for one member.
        arguments: a pytree of arrays.
        work: roughly the arithmetic operations for one member.
    """
    leaves, structure = jax.tree.flatten(arguments)
    call = _DeferredCall(function, structure, jax.tree.leaves(results))
    outputs = _DEFERRED.bind(*leaves, call=call, axes=(), work=work)
    return jax.tree.unflatten(jax.tree.structure(results), outputs)


def is_possible(arguments: Any) -> bool:
    """Whether a call can be deferred. Under a mesh the results' types would need its shardings."""
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(arguments))
    return not has_mesh and all(
        sharding.mesh.empty or not any(sharding.spec) for sharding in shardings
    )


@_DEFERRED.def_abstract_eval
def _find_shapes(*leaves: Any, call: _DeferredCall, axes: Sequence[Axis], work: float) -> list[Any]:
    batch = tuple(axis.size for axis in axes)
    return [jax.core.ShapedArray(batch + each.shape, each.dtype) for each in call.results]


def _run_on(
    platform: str,
    is_portable: bool,
    *leaves: Any,
    call: _DeferredCall,
    axes: Sequence[Axis],
    work: float,
) -> list[Any]:
    arguments = jax.tree.unflatten(call.structure, leaves)
    return jax.tree.leaves(call.function(platform, is_portable, arguments, axes))


def _add_an_axis(
    _: Any, leaves: Any, places: Any, call: _DeferredCall, axes: Sequence[Axis], work: float
) -> tuple[Any, Any]:
    if all(at is None for at in places):
        outputs = _DEFERRED.bind(*leaves, call=call, axes=axes, work=work)
        return outputs, [None] * len(outputs)
    pairs = list(zip(leaves, places, strict=True))
    leading = [each if at is None else jnp.moveaxis(each, at, 0) for each, at in pairs]
    size = next(each.shape[at] for each, at in pairs if at is not None)
    axis = Axis(size, tuple(at is not None for at in places))
    outputs = _DEFERRED.bind(*leading, call=call, axes=(axis, *axes), work=size * work)
    return outputs, [0] * len(outputs)


def spread_over_batch(arguments: Any, axes: Sequence[Axis]) -> tuple[tuple[int, ...], Any, Any]:
    """Return a deferred call's batch, the arguments of its first member, and those of all.

    In the last, a mapped leaf has a length of one along any axis that it is not mapped over.
    """
    leaves, structure = jax.tree.flatten(arguments)
    first, every = [], []
    for place, leaf in enumerate(leaves):
        lacking = [number for number, axis in enumerate(axes) if not axis.is_mapped[place]]
        count = len(axes) - len(lacking)
        first.append(leaf[(0,) * count] if count else leaf)
        every.append(jnp.expand_dims(leaf, lacking) if count else leaf)
    batch = tuple(axis.size for axis in axes)
    return batch, jax.tree.unflatten(structure, first), jax.tree.unflatten(structure, every)


def map_over_batch(
    function: Callable[[Any], Any], arguments: Any, axes: Sequence[Axis], in_turn: bool
) -> Any:
    """Return a function's results for a deferred call's batch: by `vmap`, or else `in_turn`."""
    leaves, structure = jax.tree.flatten(arguments)

    def of_leaves(leaves: list[Any]) -> Any:
        return function(jax.tree.unflatten(structure, leaves))

    batched: Any = of_leaves
    for axis in reversed(axes):
        in_axes = [0 if flag else None for flag in axis.is_mapped]
        if in_turn:
            batched = functools.partial(map_in_turn, batched, axes=in_axes)
        else:
            batched = jax.vmap(batched, (in_axes,))
    return batched(leaves)


def map_in_turn(function: Callable[[Any], Any], arguments: Any, axes: Sequence[int | None]) -> Any:
    """Like `jax.vmap`, for the leaves of one argument, but one member after another."""
    leaves, structure = jax.tree.flatten(arguments)
    own = {place: leaves[place] for place, axis in enumerate(axes) if axis is not None}

    def one(own: dict[int, Any]) -> Any:
        return function(jax.tree.unflatten(structure, (dict(enumerate(leaves)) | own).values()))

    return jax.lax.map(one, own)


def _run_eagerly(*leaves: Any, **parameters: Any) -> Any:
    return _run_on(machine.name_platform(machine.list_devices()[0]), False, *leaves, **parameters)


def _lower_for(platform: str, context: Any, *leaves: Any, **parameters: Any) -> Any:
    is_portable = context.module_context.lowering_parameters.for_export
    rule = mlir.lower_fun(functools.partial(_run_on, platform, is_portable))
    return rule(context, *leaves, **parameters)


_DEFERRED.def_impl(_run_eagerly)
batching.fancy_primitive_batchers[_DEFERRED] = _add_an_axis
mlir.register_lowering(_DEFERRED, functools.partial(_lower_for, "other"))
for _platform in "cpu", "cuda":
    mlir.register_lowering(_DEFERRED, functools.partial(_lower_for, _platform), platform=_platform)
