"""Calling a function once, without compiling each of its operations.

Outside `jit`, JAX compiles every operation that it has not met before, at some 50 ms each. That
would double the time of a small job.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxpso._jax import control_flow, interpreter, jaxprs, numpy_operations
from jaxpso._jax.cache import Cache

T = TypeVar("T")


def call_on_host(function: Callable[[], T]) -> T:
    """`function()`, with its `jax.numpy` operations traced, and then evaluated in NumPy."""
    traced, shapes = jax.make_jaxpr(lambda: function(), return_shape=True)()
    outputs = [np.asarray(output) for output in _evaluate(traced, [])]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _evaluate(traced: Jaxpr | ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
    def apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        if numpy_operations.is_known(equation):
            return [numpy_operations.apply(equation, operands)]
        if jaxprs.is_call(equation):
            return _evaluate(jaxprs.list_inner_jaxprs(equation)[0], operands)
        return _apply_by_xla(equation, operands)

    return jaxprs.walk(traced, inputs, apply)


def _apply_by_xla(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Return the outputs of an equation that NumPy cannot compute.

    A loop is cached by its operations, since JAX would compile it again after every trace.
    """
    if not jaxprs.list_inner_jaxprs(equation):
        return jaxprs.bind(equation, operands)
    traced = jax.make_jaxpr(lambda *inputs: control_flow.apply(equation, list(inputs)))(*operands)
    operations, numbers = interpreter.take_apart(traced, orders=0)
    return Cache(numbers, variant=operations, fuses=True).call(
        _evaluate_loop, operands, operations=operations
    )


def _evaluate_loop(numbers: Any, operands: list[Any], operations: interpreter.Operations) -> Any:
    return operations.evaluate(numbers, operands, for_batch=False)
