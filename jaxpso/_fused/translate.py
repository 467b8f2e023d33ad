"""Translating a jaxpr into a graph, one equation at a time."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxpso._fused.graph import Graph
from jaxpso._fused.nodes import Shape, StridedView, Unsupported
from jaxpso._fused.rewrites import REWRITES
from jaxpso._fused.rewrites.loops import is_a_key
from jaxpso._fused.rules import RULES
from jaxpso._fused.rules.equation import Equation

_MOST_ENTRIES = 2**27  # Places in an array, and in all the memory, are counted in 32 bits.
_MOST_REWRITES_KEPT = 4096


def describe_array(aval: Any) -> tuple[Shape, np.dtype]:
    """Return the shape and the type in which a value is held. A random key is its two words."""
    if not hasattr(aval, "dtype") or math.prod(aval.shape) > _MOST_ENTRIES:
        raise Unsupported(f"a value of the type {aval}")
    if is_a_key(aval) and str(aval.dtype) == "key<fry>":
        return (*aval.shape, 2), np.dtype(np.uint32)
    is_plain = isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "biu"
    if not (is_plain or aval.dtype in (np.float32, np.float64)):
        raise Unsupported(f"numbers of the type {aval.dtype}")
    return tuple(aval.shape), aval.dtype


def build_graph(traced: ClosedJaxpr, saves_memory: bool = False) -> Graph:
    """Return the `Graph` of a whole program."""
    graph = Graph(saves_memory)
    inputs = [graph.parameter(*describe_array(aval)) for aval in traced.in_avals]
    graph.root.results = [graph.dense(view) for view in translate(graph, traced, inputs)]
    return graph


def translate(
    graph: Graph, traced: Jaxpr | ClosedJaxpr, inputs: Sequence[StridedView]
) -> list[StridedView]:
    """Return the outputs of a jaxpr, open or closed, as views of new nodes in the graph."""
    jaxpr = getattr(traced, "jaxpr", traced)
    if jaxpr.effects:
        raise Unsupported("side effects")
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
        known[variable] = _translate_constant(graph, value, variable.aval)

    def read(atom: Any) -> StridedView:
        return (
            _translate_constant(graph, atom.val, atom.aval)
            if isinstance(atom, Literal)
            else known[atom]
        )

    for equation in jaxpr.eqns:
        outputs = _translate_equation(graph, equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _translate_constant(graph: Graph, value: Any, aval: Any) -> StridedView:
    if isinstance(value, jax.core.Tracer):
        raise Unsupported("a constant that is being traced")
    words = jax.random.key_data(value) if is_a_key(aval) else value
    return graph.constant(words, describe_array(aval)[1])


def _translate_equation(
    graph: Graph, equation: JaxprEqn, inputs: list[StridedView]
) -> Sequence[StridedView]:
    name, types = equation.primitive.name, [describe_array(each.aval) for each in equation.outvars]
    if not any(math.prod(shape) for shape, _ in types):
        return [graph.constant(np.zeros(*each)) for each in types]

    def call(traced: Jaxpr | ClosedJaxpr, views: Sequence[StridedView]) -> list[StridedView]:
        return translate(graph, traced, views)

    def call_function(
        function: Callable[..., Any], /, *views: StridedView, **parameters: Any
    ) -> list[StridedView]:
        given = tuple((view.shape, view.dtype) for view in views)
        settings = jax.config.jax_enable_x64, jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
        return call(_trace(function, given, tuple(parameters.items()), settings), views)

    if name in RULES:
        own = equation.primitive, inputs, equation.params, types
        found = RULES[name](Equation(graph, *own, call, call_function))
    elif name in REWRITES:
        found = call_function(REWRITES[name], *inputs, **_make_parameters(name, equation))
    else:
        raise Unsupported(f"the primitive {name}")
    outputs = [found] if isinstance(found, StridedView) else found
    assert [(view.shape, view.dtype) for view in outputs] == types, f"the rule for {name}"
    return outputs


def _make_parameters(name: str, equation: JaxprEqn) -> dict[str, Any]:
    """Return an equation's parameters for its rewrite.

    A later JAX may add one that changes the result.
    """
    parameters = {key: value for key, value in equation.params.items() if key != "out_sharding"}
    try:
        _find_signature(name).bind(*equation.invars, **parameters)
    except TypeError as error:
        raise Unsupported(f"this form of the primitive {name}: {error}") from None
    return parameters


@functools.cache
def _find_signature(name: str) -> inspect.Signature:
    return inspect.signature(REWRITES[name])


@functools.lru_cache(_MOST_REWRITES_KEPT)
def _trace(function: Callable[..., Any], types: Any, parameters: Any, settings: Any) -> Any:
    """Return the jaxpr of a rewrite. It is traced again under other `settings` of JAX."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        examples = [jax.ShapeDtypeStruct(*each) for each in types]
        return jax.make_jaxpr(functools.partial(function, **dict(parameters)))(*examples)
