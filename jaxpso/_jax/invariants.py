"""Hoisting invariants out of a loop. XLA leaves them in, where a GPU spends kernels on them."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import JaxprEqn

from jaxpso._jax import jaxprs

T = TypeVar("T")


def hoist_invariants(body: Callable[[T], T], like: T) -> Callable[[T], T]:
    """Return a loop's body without the operations that ignore its argument. Those are computed now.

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
