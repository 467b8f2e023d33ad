"""The faults at a given point that JAX does not report: an index past the end, or an overflow.

JAX clamps such an index, and lets such an integer wrap round. That is a mistake only if it reaches
the function's values, since a mask or a `cond` may guard it. So wherever it happens the value is
perturbed, to see whether the function's values change.
"""

import os
import sysconfig
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from jaxpso._jax import indices, jaxprs
from jaxpso._jax.perturbation import Perturbation, evaluate_perturbed

# A slight change keeps a value in its domain, and large ones get past a `maximum` or a `minimum`.
_STRENGTHS = 0.137, 1e3, -1e3
_SUMS = {"add", "sub"}
_ARITHMETIC = _SUMS | {
    *("mul", "integer_pow", "square", "dot_general"),
    *("reduce_sum", "reduce_prod", "cumsum", "cumprod"),
}
# A sum with a constant below this is a counter's step or an index's offset, and is not checked.
_LARGEST_STEP = 10**6
_LIBRARIES = tuple(sysconfig.get_path(name) + os.sep for name in ("purelib", "platlib"))
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Suspect(NamedTuple):
    """An equation that may go wrong in silence."""

    equation: Any

    @property
    def is_arithmetic(self) -> bool:
        """Whether it may overflow. If not, it may use an index past the end."""
        return self.equation.primitive.name in _ARITHMETIC

    def error(self) -> Exception:
        """Return the error for when it has gone wrong at an answer."""
        frame = _find_call_site(self.equation)
        place = f"in {frame.code.co_qualname}" if frame else "in the problem's functions"
        if self.is_arithmetic:
            return OverflowError(
                f"at the best point, a whole number {place} overflows"
                f" {self.equation.outvars[0].aval.dtype}, and wraps round. Compute it as a float"
            )
        return IndexError(
            f"at the best point, an index {place} is past the end of an array of shape"
            f" {self.equation.invars[0].aval.shape}, where JAX silently takes another element."
            ' Indices count from 0. If it is meant, give .at[...] a mode, such as mode="clip"'
        )


def find_suspects(traced: Any) -> list[Suspect]:
    """Return the suspects in the user's own code. A library is trusted to mean what it does."""
    equations = {id(each): each for each in jaxprs.list_equations(*traced.eqns)}.values()
    return [
        Suspect(each)
        for each in equations
        if (_may_overflow(each) or indices.is_unchecked_access(each)) and _is_users(each)
    ]


def _find_call_site(equation: Any) -> jaxprs.CallSite | None:
    return next((frame for frame in jaxprs.list_call_sites(equation) if not frame.is_in_jax), None)


def _is_users(equation: Any) -> bool:
    frame = _find_call_site(equation)
    return frame is not None and not frame.code.co_filename.startswith((*_LIBRARIES, _PACKAGE))


def _may_overflow(equation: Any) -> bool:
    """Whether it is arithmetic on signed integers. Unsigned ones wrap by design, as in a hash."""
    name = equation.primitive.name
    if name not in _ARITHMETIC or equation.outvars[0].aval.dtype.kind != "i":
        return False
    steps = (np.abs(np.asarray(atom.val)) for atom in equation.invars if isinstance(atom, Literal))
    return not (name in _SUMS and any(np.all(step < _LARGEST_STEP) for step in steps))


def _mark_overflows(equation: Any, operands: list[Any]) -> jax.Array:
    """Return which elements of an equation's output, computed in floats, are beyond its
    integer type.
    """
    parameters = {
        name: None if name in ("preferred_element_type", "out_dtype") else value
        for name, value in equation.params.items()
    }
    floats = [jnp.asarray(each, float) for each in operands]
    (rough,) = jaxprs.bind(equation.replace(params=parameters), floats)
    (wrapped,) = jaxprs.bind(equation, operands)
    # Wrapping changes a number by twice the largest one, and rounding by far less.
    return ~(abs(rough - wrapped) < float(np.iinfo(wrapped.dtype).max))


def is_wrong(
    traced: Any, suspects: Sequence[Suspect], which: Any, inputs: Sequence[Any]
) -> jax.Array:
    """Whether a fault changes a jaxpr's outputs at these inputs.

    `which` is a mask of the suspects that are to be tried.
    """

    def outputs(strength: jax.Array) -> jax.Array:
        changes = {
            id(each.equation): Perturbation(
                _mark_overflows if each.is_arithmetic else indices.mark_out_of_range,
                strength * is_tried,
            )
            for each, is_tried in zip(suspects, which, strict=True)
        }
        fixed = ClosedJaxpr(traced.jaxpr, jax.lax.stop_gradient(list(traced.consts)))
        found = evaluate_perturbed(fixed, changes, *jax.lax.stop_gradient(inputs))
        return jnp.concatenate([each.ravel() for each in found])

    values = jax.lax.map(outputs, np.array([0, *_STRENGTHS], np.float32))
    # Multiplying by zero counts as a guard, though it lets NaN and infinity through.
    return (jnp.isfinite(values[1:]) & (values[1:] != values[0])).any()
