"""Rough costs of a jaxpr, known before it is compiled."""

import math
from collections.abc import Iterator
from typing import Any

import jax

_DEAR = {"cos", "sin", "tan", "exp", "exp2", "expm1", "log", "log1p", "pow", "tanh", "logistic"}
_DEAR |= {"erf", "erfc", "erf_inv", "lgamma", "atan2", "asin", "acos", "atan", "sinh", "cosh"}
_CUBIC = {"cholesky", "lu", "qr", "eigh", "eig", "svd", "triangular_solve"}
_CUBIC |= {"geqrf", "geqp3", "householder_product", "hessenberg", "schur", "tridiagonal"}


def inner_jaxprs(equation: Any) -> list[Any]:
    """The jaxprs among an equation's parameters."""
    return [a for a in jax.tree.leaves(list(equation.params.values())) if hasattr(a, "eqns")]


def nested(*equations: Any) -> Iterator[Any]:
    """These equations, and those inside them at any depth."""
    for equation in equations:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from nested(*inner.eqns)


def primitives(traced: Any) -> Iterator[str]:
    """The name of every operation, at any depth."""
    return (equation.primitive.name for equation in nested(*traced.eqns))


def calls_lapack(equation: Any) -> bool:
    """Whether on a CPU the equation factorises a matrix, or solves with one."""
    return any(each.primitive.name in _CUBIC for each in nested(equation))


def waits_for_threads(traced: Any) -> bool:
    """Whether for one point a CPU's thread hands work to the others, and waits for them."""
    return any(
        each.primitive.name == "fft"
        or (each.primitive.name in _CUBIC and each.invars[0].aval.ndim > 2)
        for each in nested(*traced.eqns)
    )


def work(traced: Any) -> float:
    """The arithmetic operations. A `while_loop` is taken to turn 100 times."""
    total = 0.0
    for equation in traced.eqns:
        name, parameters = equation.primitive.name, equation.params
        sizes = [getattr(atom.aval, "size", 1) for atom in (*equation.invars, *equation.outvars)]
        if inner := inner_jaxprs(equation):
            turns = {"scan": parameters.get("length"), "while": 100}.get(name, 1)
            total += sum(map(work, inner)) * turns
        elif name == "dot_general":
            total += max(math.prod(sizes) ** 0.5 / 4, *sizes)
        elif name in _CUBIC:
            total += 2 * max(sizes) ** 1.5
        else:
            read = sizes[-1:] if "slice" in name or name == "gather" else sizes
            total += max(read, default=0) * (10 if name in _DEAR else 1)
    return total


def footprint(traced: Any, varying: list[bool]) -> int:
    """The bytes of the largest array that depends on the inputs that are `varying`."""
    jaxpr = getattr(traced, "jaxpr", traced)
    varies = {id(atom) for atom, flag in zip(jaxpr.invars, varying, strict=False) if flag}
    largest = 0
    for equation in jaxpr.eqns:
        flags = [id(atom) in varies for atom in equation.invars]
        if any(flags):
            varies.update(map(id, equation.outvars))
            kinds = [atom.aval for atom in equation.outvars if hasattr(atom.aval, "size")]
            sizes = [kind.size * kind.dtype.itemsize for kind in kinds]
            # Inside a loop or a branch, anything may come to depend on them.
            inputs = flags if equation.primitive.name == "jit" else [True] * len(flags)
            largest = max(
                largest, *sizes, *(footprint(a, inputs) for a in inner_jaxprs(equation)), 0
            )
    return largest
