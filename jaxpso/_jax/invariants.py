"""Hoisting invariants out of a loop. XLA leaves them in, where a GPU spends kernels on them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Literal

from jaxpso._jax import jaxprs

T = TypeVar("T")


def hoisted(body: Callable[[T], T], like: T) -> Callable[[T], T]:
    """A loop's body without the operations that ignore its argument. Those are computed now.

    An operation that makes an array larger stays inside: XLA fuses it at no cost.
    """
    traced, shapes = jax.make_jaxpr(body, return_shape=True)(like)
    jaxpr, fixed, inside = jaxprs.opened(traced), jaxprs.constants(traced), []
    for equation in jaxpr.eqns:
        is_invariant = all(isinstance(atom, Literal) or atom in fixed for atom in equation.invars)
        grows = _largest(equation.outvars) > _largest(equation.invars)
        if is_invariant and not grows and not equation.effects:
            _apply(equation, fixed)
        else:
            inside.append(equation)

    def remainder(argument: T) -> T:
        known = fixed | dict(zip(jaxpr.invars, jax.tree.leaves(argument), strict=True))
        for equation in inside:
            _apply(equation, known)
        outputs = [jaxprs.value_of(atom, known) for atom in jaxpr.outvars]
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return remainder


def _largest(atoms: list[Any]) -> int:
    return max((getattr(atom.aval, "size", 0) for atom in atoms), default=0)


def _apply(equation: Any, known: dict[Any, Any]) -> None:
    outputs = jaxprs.bind(equation, [jaxprs.value_of(atom, known) for atom in equation.invars])
    known.update(zip(equation.outvars, outputs, strict=True))
