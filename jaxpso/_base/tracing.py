"""Tracing a function afresh, into a program that can be compared and the numbers that it uses.

Two functions with equal programs differ only in their numbers, and so share one compilation.
"""

import dataclasses
import functools
import hashlib
import itertools
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxpso._base import batching, control_flow, costs
from jaxpso._base.layout import precision

# JAX remembers what `jit`, `scan` and `cond` traced, edited globals or not, but only by context.
_CONTEXT = jax.make_user_context()
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


@dataclasses.dataclass(frozen=True)
class _Step:
    """One operation on numbered values. `bodies` are those of a loop or a branch."""

    operation: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple["_Body", ...]
    equation: Any = dataclasses.field(compare=False)


class _Body(NamedTuple):
    inputs: tuple[int, ...]
    steps: tuple[_Step, ...]
    outputs: tuple[int, ...]


class Numbers(NamedTuple):
    """What was taken out of a program: its floats as one vector, and its arrays."""

    floats: Any
    arrays: list[Any]


class Program:
    """A traced function without its numbers. Equal programs compute alike."""

    def __init__(self, traced: Any, orders: int = 2) -> None:
        """Read a jaxpr, and custom derivative rules up to this order. `take` has the numbers."""
        self._orders, self._slots = orders, itertools.count()
        self._floats: dict[int, Any] = {}
        self._arrays: dict[int, Any] = {}
        self._kept: dict[int, Any] = {}
        self._body = self._read_body(traced)
        self._dtypes = {slot: value.dtype for slot, value in self._floats.items()}
        shapes = [(slot, jax.typeof(array)) for slot, array in self._arrays.items()]
        kept = [(slot, _content(value)) for slot, value in self._kept.items()]
        self._key = self._body, *self._dtypes.items(), *shapes, *kept, *_jaxpr(traced).in_avals
        # Of one point, which is the first input.
        self.work, self.footprint = 1 + costs.work(traced), costs.footprint(traced, [True])
        self.is_opaque = any(
            name == "while" or "callback" in name or "ffi" in name
            for name in costs.primitives(traced)
        )
        self.calls_lapack = any(map(costs.calls_lapack, traced.eqns))
        self.waits_for_threads = costs.waits_for_threads(traced)
        self._hash, self.has_effects = hash(self._key), bool(traced.effects)

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, Program) and self._key == other._key)

    def __hash__(self) -> int:
        return self._hash

    def take(self) -> Numbers:
        """The numbers, which the program then forgets, so that a cache holds no one's data."""
        floats, arrays = list(self._floats.values()), list(self._arrays.values())
        self._floats, self._arrays = {}, dict.fromkeys(self._arrays)
        return Numbers(np.array(floats, precision()), arrays)

    def outline(self) -> str:
        """A digest of the outermost operations, which is the same in every process."""
        steps = [(step.equation.primitive.name, step.inputs) for step in self._body.steps]
        return hashlib.sha256(repr((jax.__version__, steps)).encode()).hexdigest()[:16]

    @functools.cached_property
    def run(self) -> Callable[..., list[Any]]:
        """The function `run(numbers, *inputs)`, jitted so that it is traced only once.

        With `for_batch=True` it is safe to `vmap` over many inputs.
        """

        def functions(numbers: Numbers, *inputs: Any, for_batch: bool = False) -> list[Any]:
            # A tangent of zero, times an infinite slope, would be NaN.
            floats = zip(self._dtypes.items(), jax.lax.stop_gradient(numbers.floats), strict=True)
            known = {slot: value.astype(dtype) for (slot, dtype), value in floats}
            known.update(zip(self._arrays, numbers.arrays, strict=True))
            return _run(self._body, known | self._kept, for_batch, *inputs)

        return jax.jit(functions, static_argnames="for_batch")

    def _read_body(self, traced: Any) -> _Body:
        inputs, steps = tuple(next(self._slots) for _ in _jaxpr(traced).invars), {}  # type: ignore
        outputs = tuple(map(self._place, self._read(traced, inputs, steps)))
        return _Body(inputs, tuple(steps.values()), outputs)

    def _read(self, traced: Any, inputs: Sequence[Any], steps: dict[Any, _Step]) -> list[Any]:
        """Add a jaxpr's steps. A value is the slot that holds it, or else a constant."""
        jaxpr = _jaxpr(traced)
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, constant in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
            values[variable] = _frozen(constant, variable.aval)

        def value(atom: Any) -> Any:
            return _frozen(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            operands = [value(atom) for atom in equation.invars]
            if equation.primitive.name == "jit":
                outputs = self._read(equation.params["jaxpr"], operands, steps)
            else:
                outputs = list(self._add(equation, operands, steps).outputs)
            values.update(zip(equation.outvars, outputs, strict=True))
        return [value(atom) for atom in jaxpr.outvars]

    def _add(self, equation: Any, operands: list[Any], steps: dict[Any, _Step]) -> _Step:
        name, bodies = equation.primitive.name, control_flow.bodies(equation)
        operation = name, _parameters(equation, self._orders, bodies)
        # XLA cannot see that two of its arguments are equal, so a model that both the objective and
        # a constraint call is merged here. The line of code tells that from a mere coincidence.
        same = operation, *(each if type(each) is int else _identity(each) for each in operands)
        if any(type(each) is not int for each in operands):
            same += (_line(equation),)
        if bodies or equation.effects:
            same = object(), *same
        if same not in steps:
            # An exponent stays, so that XLA can turn a power into a root.
            inputs = tuple(
                self._place(each, name == "pow" and index == 1, name == "convert_element_type")
                for index, each in enumerate(operands)
            )
            outputs = tuple(next(self._slots) for _ in equation.outvars)
            read = tuple(map(self._read_body, bodies))
            steps[same] = _Step(operation, inputs, outputs, read, equation)
        return steps[same]

    def _place(self, value: Any, stays: bool = False, converted: bool = False) -> int:
        """The slot for a value. Whole numbers stay in the program, as indices and counts must."""
        if type(value) is int:
            return value
        slot = next(self._slots)
        if not isinstance(value, np.ndarray) or value.ndim:
            known = [slot for slot, array in self._arrays.items() if array is value]
            self._arrays[slot := (*known, slot)[0]] = value
        elif value.dtype.kind == "f" or (converted and value.dtype.kind == "i"):
            exact = value.astype(precision()) == value or np.isnan(value)
            (self._floats if exact and not stays else self._kept)[slot] = value
        else:
            self._kept[slot] = value
        return slot


def trace(
    function: Callable[..., Any], *arguments: Any, check: Callable[[Any], None] | None = None
) -> tuple[Program, Numbers, Any]:
    """A function's program and numbers as they are now, and the shapes that it returns.

    `check` is given the jaxpr first.
    """

    def read() -> tuple[Any, Any]:
        return jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)

    traced, shapes = read()
    # Only where needed, since all of `jax.numpy` is then traced again too, and stays in its caches.
    stale = _may_be_remembered(traced)
    with _CONTEXT(object() if stale else None):
        traced, shapes = read() if stale else (traced, shapes)
        program = Program(traced)
    if check:
        check(traced)
    return program, program.take(), shapes


def _may_be_remembered(traced: Any) -> bool:
    """Whether a jaxpr holds another, other than those of JAX's own jitted functions."""
    for equation in _jaxpr(traced).eqns:
        for inner in costs.inner_jaxprs(equation):
            own = _JAX_FOLDER in str(_jaxpr(inner).debug_info.func_src_info)
            plain = equation.primitive.name == "jit" and not getattr(inner, "consts", ())
            if not (own and plain) or _may_be_remembered(inner):
                return True
    return False


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Any:
    """A key that is equal for two functions only if they compute the same, numbers and all."""
    program, numbers, _ = trace(function, *arguments)
    return program, *map(_content, jax.tree.leaves(numbers))


def _run(body: _Body, known: dict[int, Any], for_batch: bool, *inputs: Any) -> list[Any]:
    known = known | dict(zip(body.inputs, inputs, strict=True))
    for step in body.steps:
        bodies = [functools.partial(_run, each, known, for_batch) for each in step.bodies]
        apply = functools.partial(control_flow.apply, step.equation)
        operands = [known[slot] for slot in step.inputs]
        if for_batch and not bodies and costs.calls_lapack(step.equation):
            outputs = batching.never_batched_on_cpu(apply, operands)
        else:
            outputs = apply(operands, bodies)
        known.update(zip(step.outputs, outputs, strict=True))
    return [jnp.asarray(known[slot]) for slot in body.outputs]


def _jaxpr(traced: Any) -> Any:
    return getattr(traced, "jaxpr", traced)


def _frozen(constant: Any, kind: Any) -> Any:
    """A constant that no later edit can reach: JAX's arrays never change, and others are copied."""
    return constant if isinstance(constant, jax.Array) else np.array(constant, kind.dtype)


def _content(value: Any) -> Any:
    if isinstance(value, jax.core.Tracer) or not jnp.issubdtype(value.dtype, np.generic):
        return object()
    return value.dtype, value.shape, hashlib.sha256(np.asarray(value).tobytes()).digest()


def _identity(constant: Any) -> Any:
    small = isinstance(constant, np.ndarray) and constant.size <= 1000
    return (constant.dtype, constant.shape, constant.tobytes()) if small else (id(constant),)


def _line(equation: Any) -> Any:
    frames = zip(*equation.source_info.traceback.raw_frames(), strict=True)
    return next((at for at in frames if not at[0].co_filename.startswith(_JAX_FOLDER)), None)


def _parameters(equation: Any, orders: int, bodies: Sequence[Any]) -> Any:
    """A key for an operation's parameters, other than the `bodies` that are read apart."""

    def key(value: Any, orders: int = orders) -> Any:
        if any(value is body for body in bodies):
            return None
        if isinstance(value, ClosedJaxpr | Jaxpr):
            program = Program(value, orders)
            return program, *map(_content, jax.tree.leaves(program.take()))
        if isinstance(value, tuple | list):
            return tuple(map(key, value))
        if isinstance(value, np.ndarray | jax.Array):
            return _content(value)
        if getattr(getattr(value, "rule", None), "__module__", None) == batching.__name__:
            return value.rule
        try:
            hash(value)
        except TypeError:
            return object()  # What cannot be shown to be the same is compiled again.
        return type(value), value

    parameters = equation.params
    if equation.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return tuple((name, key(parameters[name])) for name in sorted(parameters))
    # A custom derivative is Python code that has not run yet. It is known by what it traces to.
    try:
        rule = key(control_flow.derivative(equation), orders - 1) if orders else None
    except Exception:
        rule = object()
    return key(parameters["call_jaxpr"], 0), rule
