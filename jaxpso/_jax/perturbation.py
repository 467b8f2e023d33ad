"""Evaluating a jaxpr with some values changed, to see whether those reach its outputs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpso._jax import control_flow, jaxprs


class Perturbation(NamedTuple):
    """A change to the output of one equation.

    Attributes:
        where: gives a mask of the elements to change, from the equation and its operands.
        strength: the relative size of the change. With zero, nothing changes.
    """

    where: Callable[[Any, list[Any]], jax.Array]
    strength: Any


def evaluate_perturbed(
    traced: ClosedJaxpr, changes: dict[int, Perturbation], *inputs: Any
) -> list[jax.Array]:
    """Evaluate a jaxpr with `changes` to some equations, which are given by their `id`."""

    def apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        if jaxprs.is_call(equation):
            outputs = evaluate_perturbed(jaxprs.list_inner_jaxprs(equation)[0], changes, *operands)
        else:
            bodies = [
                functools.partial(evaluate_perturbed, body, changes)
                for body in control_flow.list_bodies(equation)
            ]
            outputs = control_flow.apply(equation, operands, bodies)
        if change := changes.get(id(equation)):
            return [_perturb(outputs[0], change.where(equation, operands), change.strength)]
        return outputs

    return [jnp.asarray(output) for output in jaxprs.walk(traced, inputs, apply)]


def _perturb(value: jax.Array, where: jax.Array, strength: jax.Array) -> jax.Array:
    if jaxprs.is_float(value):
        changed = value + strength * (1 + abs(value))
    elif value.dtype == bool:
        changed = ~value
    else:
        # A step of one would be lost in a large number, once that has become a float.
        changed = value - value // 4 + jnp.sign(strength).astype(value.dtype)
    return jnp.where(where & (strength != 0), changed.astype(value.dtype), value)
