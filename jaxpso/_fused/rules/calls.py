"""Calls of code outside the program, and the primitives of other libraries."""

import ctypes
import functools
from typing import Any

from jaxpso._fused import nodes
from jaxpso._fused.nodes import BOOLEAN, Node, StridedView
from jaxpso._fused.rules.equation import Equation, Rule

# Equinox, on which diffrax is built, lowers each of these by tracing its definition in plain JAX.
OF_EQUINOX = (
    *("unvmap_all", "unvmap_any", "unvmap_max", "select_if_vmap", "maybe_set", "vprim"),
    *("nonbatchable", "nontraceable", "nondifferentiable_backward"),
)


def _call(equation: Equation, function: Any) -> list[StridedView]:
    graph = equation.graph
    inputs = tuple(graph.dense(view).node for view in equation.inputs)
    node = nodes.Call(graph.block, (), BOOLEAN, function, after=inputs)
    outputs = []
    for shape, dtype in equation.types:
        outcome: Node = nodes.Output(graph.block, nodes.squeeze(shape), dtype, after=(node,))
        node.outcomes.append(outcome)
        outputs.append(outcome.view(shape))
    return outputs


def _call_a_link(equation: Equation) -> list[StridedView]:
    equation.graph.links[equation.parameters["link"]] = None
    return _call(equation, equation.parameters["link"])


@functools.cache
def _find_in_lapack(name: str) -> ctypes.c_void_p:
    """Return the address of a routine in SciPy's LAPACK, which is the one that XLA calls."""
    from scipy.linalg import cython_lapack

    capsule, api = cython_lapack.__pyx_capi__[name], ctypes.pythonapi
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return ctypes.c_void_p(prototype(("PyCapsule_GetPointer", api))(capsule, get_name(capsule)))


def _call_lapack(equation: Equation) -> list[StridedView]:
    equation.graph.foreign.append(_find_in_lapack(equation.parameters["routine"]))
    return _call(equation, equation.graph.foreign[-1])


def _inline_definition(equation: Equation) -> list[StridedView]:
    return equation.call_function(equation.primitive.impl, *equation.inputs, **equation.parameters)


def _inline_expansion(equation: Equation) -> list[StridedView]:
    """From JAX 0.12 on, some operations are primitives only until they are lowered."""
    expand = equation.primitive.to_lojax
    return equation.call_function(expand, *equation.inputs, **equation.parameters)


RULES: dict[str, Rule] = {
    "call_hi_primitive": _inline_expansion,
    **dict.fromkeys(OF_EQUINOX, _inline_definition),
    "fused_call": _call_a_link,
    "fused_lapack": _call_lapack,
}
