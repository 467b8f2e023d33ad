"""Evaluating a jaxpr with some values changed, to see whether those reach its outputs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._jax import control_flow, jaxprs


class Perturbation(NamedTuple):
    """A change to the output of one equation.

    Attributes:
        where: gives a mask of the elements to change, from the equation and its operands.
        strength: the relative size of the change. With zero, nothing changes.
    """

    where: Callable[[Any, list[Any]], jax.Array]
    strength: Any


def perturbed_outputs(
    traced: Any, closed_over: dict[Any, Any], changes: dict[int, Perturbation], *inputs: Any
) -> list[Any]:
    """A jaxpr's outputs, with `changes` to some equations, which are given by their `id`."""
    jaxpr = jaxprs.opened(traced)
    known = closed_over | dict(zip(jaxpr.invars, inputs, strict=True))

    def as_function(inner: Any) -> Callable[..., list[Any]]:
        return functools.partial(perturbed_outputs, inner, jaxprs.constants(inner), changes)

    for equation in jaxpr.eqns:
        operands = [jaxprs.value_of(atom, known) for atom in equation.invars]
        if jaxprs.is_call(equation):
            outputs = as_function(jaxprs.inner_jaxprs(equation)[0])(*operands)
        else:
            bodies = [as_function(body) for body in control_flow.bodies(equation)]
            outputs = control_flow.apply(equation, operands, bodies)
        if change := changes.get(id(equation)):
            outputs = [_perturb(outputs[0], change.where(equation, operands), change.strength)]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [jnp.asarray(jaxprs.value_of(atom, known)) for atom in jaxpr.outvars]


def _perturb(value: jax.Array, where: jax.Array, strength: jax.Array) -> jax.Array:
    if jaxprs.is_float(value):
        changed = value + strength * (1 + abs(value))
    elif value.dtype == bool:
        changed = ~value
    else:
        # A step of one would be lost in a large number, once that has become a float.
        changed = value - value // 4 + jnp.sign(strength).astype(value.dtype)
    return jnp.where(where & (strength != 0), changed.astype(value.dtype), value)
