"""Loops and branches: applying one with new bodies, and hoisting what a loop leaves unchanged."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import JaxprEqn

from jaxpso._jax import jaxprs


def list_bodies(equation: JaxprEqn) -> Sequence[Any]:
    """Return the jaxprs of a `scan`, a `while_loop` or a `cond`; none for any other equation."""
    name, parameters = equation.primitive.name, equation.params
    # Under `vmap` a loop has a condition for each member, which `lax.while_loop` does not take.
    if name == "while" and parameters["cond_jaxpr"].out_avals[0].shape == ():
        return parameters["cond_jaxpr"], parameters["body_jaxpr"]
    if name == "cond" and len(parameters) == 1:
        return parameters["branches"]
    if name == "scan":
        inner = parameters["jaxpr"]
        counts = len(inner.in_avals), len(inner.out_avals)
        if counts == (len(equation.invars), len(equation.outvars)):
            return [inner]
    return ()


def apply(
    equation: JaxprEqn, inputs: list[Any], bodies: Sequence[Callable[..., Any]] = ()
) -> list[Any]:
    """Return the equation's outputs, with these functions in place of its `bodies`."""
    primitive, parameters = equation.primitive, equation.params
    if not bodies:
        return jaxprs.bind(equation, inputs)
    if primitive.name == "cond":
        return jax.lax.switch(inputs[0], bodies, *inputs[1:])
    if primitive.name == "while":
        # The inputs are the condition's constants, the body's constants, and the carry.
        body_start, carry_start = parameters["cond_nconsts"], len(inputs) - len(equation.outvars)
        return jax.lax.while_loop(
            lambda carry: bodies[0](*inputs[:body_start], *carry)[0],
            lambda carry: bodies[1](*inputs[body_start:carry_start], *carry),
            inputs[carry_start:],
        )
    carry_start, slices_start = jaxprs.split_scan(equation)
    carried = slices_start - carry_start

    def step(carry: list[Any], slices: list[Any]) -> tuple[Any, Any]:
        outputs = bodies[0](*inputs[:carry_start], *carry, *slices)
        return outputs[:carried], outputs[carried:]

    options = {name: parameters[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = jax.lax.scan(
        step, inputs[carry_start:slices_start], inputs[slices_start:], **options
    )
    return carry + stacked


def trace_derivative(equation: JaxprEqn) -> Any:
    """Return the jaxpr of the rule of a `custom_jvp` or a `custom_vjp`."""

    def differentiate(*inputs: Any) -> Any:
        def function(varied: dict[int, Any]) -> list[Any]:
            outputs = apply(equation, [varied.get(i, value) for i, value in enumerate(inputs)])
            return list(filter(jaxprs.is_float, outputs))

        own = range(equation.params["num_consts"], len(inputs))
        varied = {index: inputs[index] for index in own if jaxprs.is_float(inputs[index])}
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, (varied,), (varied,))
        outputs, backward = jax.vjp(function, varied)
        return outputs, backward(outputs)

    return jax.make_jaxpr(differentiate)(*(atom.aval for atom in equation.invars))


T = TypeVar("T")


def hoist_invariants(body: Callable[[T], T], like: T) -> Callable[[T], T]:
    """Return a loop's body without the operations that ignore its argument. Those are computed now.

    XLA would leave them in, where a GPU spends kernels on them.
    An operation that makes an array larger stays inside: XLA fuses it at no cost.
    """
    traced, shapes = jax.make_jaxpr(body, return_shape=True)(like)
    hoisted: dict[int, list[Any]] = {}

    def hoist(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        """Compute an equation now if it can be. `None` stands for a value of the loop's."""
        is_invariant = all(operand is not None for operand in operands)
        grows = _find_largest(equation.outvars) > _find_largest(equation.invars)
        if is_invariant and not grows and not equation.effects:
            hoisted[id(equation)] = jaxprs.bind(equation, operands)
        return hoisted.get(id(equation), [None] * len(equation.outvars))

    def apply_the_rest(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        return hoisted.get(id(equation)) or jaxprs.bind(equation, operands)

    def run_the_rest(argument: T) -> T:
        outputs = jaxprs.walk(traced, jax.tree.leaves(argument), apply_the_rest)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    jaxprs.walk(traced, [None] * len(traced.in_avals), hoist)
    return run_the_rest


def _find_largest(atoms: Sequence[Any]) -> int:
    return max((getattr(atom.aval, "size", 0) for atom in atoms), default=0)
