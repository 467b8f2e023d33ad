"""What a jaxpr will cost, and what kinds of operation it holds, known before it is compiled."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jaxpso._jax.jaxprs import list_equations, list_inner_jaxprs, unwrap, walk

_TRANSCENDENTAL = {
    *("cos", "sin", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "logistic"),
    *("exp", "exp2", "expm1", "log", "log1p", "pow", "erf", "erfc", "erf_inv", "lgamma"),
}
_FACTORISATIONS = {
    *("cholesky", "lu", "qr", "eigh", "eig", "svd", "triangular_solve"),
    *("geqrf", "geqp3", "householder_product", "hessenberg", "schur", "tridiagonal"),
}
_ADDITIONS_PER_TRANSCENDENTAL = 10
_ASSUMED_WHILE_ITERATIONS = 100


class Costs(NamedTuple):
    """Estimates for one point, which is a jaxpr's first input.

    Attributes:
        length: the number of equations, at any depth.
        work: roughly the arithmetic operations.
        footprint: the bytes of the largest array that depends on the point.
        epsilon: the machine epsilon of the coarsest float type that it computes in.
        is_opaque: whether it holds a callback or a `while_loop`, which may take any time at all.
        has_callback: whether it holds a callback, which runs on the host.
        needs_a_callback: whether it takes values from one, and does not only print by it.
        calls_lapack: whether on a CPU it factorises a matrix, or solves with one.
        waits_for_threads: whether on a CPU it hands work to XLA's thread pool, and blocks on it.
        has_effects: whether a call has side effects, as `jax.debug.print` has.
    """

    length: int
    work: float
    footprint: int
    epsilon: float
    is_opaque: bool
    has_callback: bool
    needs_a_callback: bool
    calls_lapack: bool
    waits_for_threads: bool
    has_effects: bool

    @classmethod
    def of(cls, traced: Any) -> "Costs":
        """Estimate the costs of a jaxpr."""
        equations = list(list_equations(*traced.eqns))
        return cls(
            length=len(equations),
            work=1 + count_work(traced),
            footprint=measure_footprint(traced, [True]),
            epsilon=_find_coarsest_epsilon(equations),
            is_opaque=any(map(_is_opaque, equations)),
            has_callback=any("callback" in each.primitive.name for each in equations),
            needs_a_callback=any(
                "callback" in each.primitive.name and each.outvars for each in equations
            ),
            calls_lapack=any(map(calls_lapack, traced.eqns)),
            waits_for_threads=any(map(_waits_for_threads, equations)),
            has_effects=bool(traced.effects),
        )


def calls_lapack(equation: Any) -> bool:
    """Whether on a CPU the equation factorises a matrix, or solves with one."""
    return any(each.primitive.name in _FACTORISATIONS for each in list_equations(equation))


def _is_opaque(equation: Any) -> bool:
    name = equation.primitive.name
    return name in ("while", "jaxpso_deferred") or "callback" in name or "ffi" in name


def _waits_for_threads(equation: Any) -> bool:
    name = equation.primitive.name
    return name == "fft" or (name in _FACTORISATIONS and equation.invars[0].aval.ndim > 2)


def _find_coarsest_epsilon(equations: list[Any]) -> float:
    dtypes = {getattr(atom.aval, "dtype", bool) for each in equations for atom in each.outvars}
    floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    return max((float(jnp.finfo(dtype).eps) for dtype in floats), default=0.0)


def count_work(traced: Any) -> float:
    """Return roughly the arithmetic operations of a jaxpr."""
    total = 0.0
    for equation in traced.eqns:
        name = equation.primitive.name
        sizes = [getattr(atom.aval, "size", 1) for atom in (*equation.invars, *equation.outvars)]
        if inner := list_inner_jaxprs(equation):
            repeats = {"scan": equation.params.get("length"), "while": _ASSUMED_WHILE_ITERATIONS}
            total += sum(map(count_work, inner)) * repeats.get(name, 1)
        elif name == "jaxpso_deferred":
            total += equation.params["work"]
        elif name == "dot_general":
            # The sizes are mk, kn and mn, so the root of their product is the mkn multiplications.
            total += max(math.prod(sizes) ** 0.5 / 4, *sizes)
        elif name in _FACTORISATIONS:
            total += 2 * max(sizes) ** 1.5
        else:
            touched = sizes[-1:] if "slice" in name or name == "gather" else sizes
            weight = _ADDITIONS_PER_TRANSCENDENTAL if name in _TRANSCENDENTAL else 1
            total += weight * max(touched, default=0)
    return total


def measure_footprint(traced: Any, varying: Sequence[bool]) -> int:
    """Return the bytes of the largest array that depends on those first inputs that vary."""
    sizes = [0]

    def apply(equation: JaxprEqn, flags: list[bool]) -> list[bool]:
        if any(flags):
            kinds: list[Any] = [
                atom.aval for atom in equation.outvars if hasattr(atom.aval, "size")
            ]
            sizes.extend(kind.size * kind.dtype.itemsize for kind in kinds)
            # Inside a loop or a branch, anything may come to depend on them.
            inputs = flags if equation.primitive.name == "jit" else [True] * len(flags)
            sizes.extend(measure_footprint(inner, inputs) for inner in list_inner_jaxprs(equation))
        return [any(flags)] * len(equation.outvars)

    count = len(unwrap(traced).invars)
    walk(traced, [*varying, *[False] * count][:count], apply, lambda constant, aval: False)
    return max(sizes)
