"""Looking inside a jaxpr, and applying its equations."""

import os
from collections.abc import Callable, Iterator, Sequence
from types import CodeType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxpso._core import batching

T = TypeVar("T")

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_CALLS = {"jit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"}


class CallSite(NamedTuple):
    """A place in a Python function: its code, and the offset of an instruction."""

    code: CodeType
    offset: int

    @property
    def is_in_jax(self) -> bool:
        """Whether the function is one of JAX's own."""
        return self.code.co_filename.startswith(_JAX_FOLDER)


def list_call_sites(equation: JaxprEqn) -> Iterator[CallSite]:
    """Return the calls that made an equation, from the innermost outwards."""
    traceback = equation.source_info.traceback
    return map(CallSite, *traceback.raw_frames()) if traceback else iter(())


def unwrap(traced: Jaxpr | ClosedJaxpr) -> Any:
    """Return the jaxpr of a closed jaxpr, or an open one as it is."""
    return getattr(traced, "jaxpr", traced)


def map_constants(traced: Jaxpr | ClosedJaxpr) -> dict[Any, Any]:
    """Return the value of each variable that a jaxpr closes over."""
    return dict(zip(unwrap(traced).constvars, getattr(traced, "consts", ()), strict=True))


def walk(
    traced: Jaxpr | ClosedJaxpr,
    inputs: Sequence[T],
    apply: Callable[[JaxprEqn, list[T]], Sequence[T]],
    read: Callable[[Any, Any], T] = lambda constant, aval: constant,
) -> list[T]:
    """Evaluate a jaxpr on values of any kind, and return its outputs.

    Whatever follows values through a jaxpr does so by this function.

    Args:
        traced: the jaxpr.
        inputs: a value for each of its inputs.
        apply: gives an equation's outputs from its operands. It decides whether to go inside.
        read: gives the value of a literal or a closed-over array, from that and its abstract value.
    """
    jaxpr = unwrap(traced)
    values = {
        variable: read(constant, variable.aval)
        for variable, constant in map_constants(traced).items()
    }
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def look_up(atom: Any) -> T:
        return read(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        outputs = apply(equation, [look_up(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [look_up(atom) for atom in jaxpr.outvars]


def is_float(value: Any) -> bool:
    """Whether an array holds floats, real or complex."""
    return jnp.issubdtype(value.dtype, jnp.inexact)


def is_whole(aval: Any) -> bool:
    """Whether an abstract value is an array of integers or booleans."""
    return getattr(getattr(aval, "dtype", None), "kind", "f") in "biu"


def is_our_vmap_rule(parameter: Any) -> bool:
    """Whether an equation's parameter is the `custom_vmap` rule of `max_over_batch` or the like."""
    return getattr(getattr(parameter, "rule", None), "__module__", None) == batching.__name__


def list_inner_jaxprs(equation: JaxprEqn) -> list[Any]:
    """Return the jaxprs among an equation's parameters, but for those that lack their constants."""
    parameters = jax.tree.leaves(list(equation.params.values()))
    found = (parameter for parameter in parameters if hasattr(parameter, "eqns"))
    return [
        each for each in found if len(unwrap(each).constvars) == len(getattr(each, "consts", ()))
    ]


def list_equations(*equations: Any) -> Iterator[Any]:
    """Return these equations, and those inside them at any depth."""
    for equation in equations:
        yield equation
        for inner in list_inner_jaxprs(equation):
            yield from list_equations(*inner.eqns)


def list_constants(traced: Jaxpr | ClosedJaxpr) -> Iterator[Any]:
    """Give every literal and every closed-over array of a jaxpr, at any depth, in a fixed order."""
    yield from getattr(traced, "consts", ())
    # `checkify` gives each check a new number whenever it is traced.
    checks = (each for each in traced.eqns if each.primitive.name == "check")
    checked = {id(atom) for each in checks for atom in each.invars if is_whole(atom.aval)}
    for equation in traced.eqns:
        if equation.primitive.name == "select_n" and id(equation.outvars[0]) in checked:
            continue
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in list_inner_jaxprs(equation):
            yield from list_constants(inner)
    yield from (atom.val for atom in unwrap(traced).outvars if isinstance(atom, Literal))


def holds(name: str, traced: Jaxpr | ClosedJaxpr) -> bool:
    """Whether a jaxpr uses the primitive of this name, at any depth."""
    return any(equation.primitive.name == name for equation in list_equations(*traced.eqns))


def has_custom_vjp(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether a function holds a `jax.custom_vjp`."""
    return holds("custom_vjp_call", jax.make_jaxpr(function)(*arguments))


def bind(equation: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    """Return the outputs of an equation for these inputs."""
    primitive = equation.primitive
    found = primitive.get_bind_params(equation.params)
    # Older versions of JAX return the inner functions separately from the other parameters.
    functions, parameters = found if isinstance(found, tuple) else ((), found)
    outputs = primitive.bind(*functions, *inputs, **parameters)
    return list(outputs) if primitive.multiple_results else [outputs]


def list_calls(
    equation: JaxprEqn, operands: Sequence[Any], in_loops: bool
) -> list[tuple[Any, list[Any]]]:
    """Return each inner jaxpr of an equation, with whichever of these `operands` it receives.

    `None` stands for an unknown input. An input that changes between a loop's iterations is
    unknown, unless `in_loops` is set: it then gets the operand that it starts from.
    """
    name, parameters = equation.primitive.name, equation.params
    if name == "cond":
        return [(branch, list(operands[1:])) for branch in parameters["branches"]]

    def of_loop(fixed: Sequence[Any], changing: Sequence[Any]) -> list[Any]:
        return [*fixed, *(changing if in_loops else [None] * len(changing))]

    if name == "scan":
        count, _ = split_scan(equation)
        found = [(parameters["jaxpr"], of_loop(operands[:count], operands[count:]))]
    elif name == "while":
        first, second = parameters["cond_nconsts"], len(operands) - len(equation.outvars)
        found = [
            (parameters["cond_jaxpr"], of_loop(operands[:first], operands[second:])),
            (parameters["body_jaxpr"], of_loop(operands[first:second], operands[second:])),
        ]
    else:
        given = list(operands) if is_call(equation) else []
        found = [(inner, given) for inner in list_inner_jaxprs(equation)]
    counts = [len(unwrap(inner).invars) for inner, _ in found]
    return [
        (inner, inputs if len(inputs) == count else [None] * count)
        for (inner, inputs), count in zip(found, counts, strict=True)
    ]


def is_call(equation: JaxprEqn) -> bool:
    """Whether the equation's outputs are just those of its one inner jaxpr for its inputs."""
    return equation.primitive.name in _CALLS


def split_scan(equation: JaxprEqn) -> tuple[int, int]:
    """Return where a scan's carry begins among its inputs, and where the arrays that it slices do.

    Its parameters differ between versions of JAX, so this goes by the shapes: what it slices or
    stacks has one more axis outside its body than inside.
    """

    def count_of_equal_rank(atoms: Sequence[Any], avals: Sequence[Any]) -> int:
        return sum(atom.aval.ndim == aval.ndim for atom, aval in zip(atoms, avals, strict=True))

    body = equation.params["jaxpr"]
    slices_start = count_of_equal_rank(equation.invars, body.in_avals)
    return slices_start - count_of_equal_rank(equation.outvars, body.out_avals), slices_start
