"""A jaxpr taken apart into its operations and its numbers, and put together again.

This is an optimisation. Two functions with equal operations share one compilation whatever their
numbers, and a model that several of a problem's functions call is computed once.
"""

import collections
import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxpso._core.kernels import end_kernel
from jaxpso._core.layout import choose_array_module, precision
from jaxpso._jax import control_flow, costs, jaxprs, runtime_errors
from jaxpso._jax.in_turn import run_unbatched_on_cpu
from jaxpso._jax.operations import Body, Operation, RolledLoop, find_last_uses, reroll

# Second derivatives are the highest that any solver takes.
_HIGHEST_ORDER = 2
_LARGEST_ARRAY_TO_COMPARE = 1000
# XLA would fuse a function of any length into one kernel, and the memory that LLVM needs to
# schedule a kernel grows with the square of its length.
_STEPS_IN_A_KERNEL = 400
_STEPS_OF_A_LONG_BODY = 2 * _STEPS_IN_A_KERNEL


class Numbers(NamedTuple):
    """What was taken out of a program: its floats as one vector, and its arrays."""

    floats: Any
    arrays: list[Any]


@dataclasses.dataclass(frozen=True)
class Operations:
    """A jaxpr without its numbers.

    Attributes:
        body: its steps.
        floats: for each slot that `Numbers.floats` fills, its type.
        arrays: the slots that `Numbers.arrays` fill.
        kept: the constants that stay in the program, by their slots.
        key: equal for two jaxprs only if they compute alike.
    """

    body: Body = dataclasses.field(compare=False)
    floats: dict[int, Any] = dataclasses.field(compare=False)
    arrays: list[int] = dataclasses.field(compare=False)
    kept: dict[int, Any] = dataclasses.field(compare=False)
    key: Any

    def evaluate(self, numbers: Numbers, inputs: Sequence[Any], for_batch: bool) -> list[Any]:
        """Return the outputs. With `for_batch`, it is safe to `vmap` this over many inputs."""
        # These are constants. As inputs they would get zero tangents, which an infinite derivative
        # turns into NaN.
        floats = jax.lax.stop_gradient(numbers.floats)
        places = {slot: place for place, slot in enumerate(self.floats)}

        def stack(known: dict[int, Any], slots: Sequence[int]) -> jax.Array:
            if self.floats.keys() >= set(slots):
                gathered = floats[np.array([places[slot] for slot in slots])]
                return gathered.astype(self.floats[slots[0]])
            values = [known[slot] for slot in slots]
            return jnp.asarray(choose_array_module(values).stack(values))

        # Thousands of floats may be needed only as a loop's stacked inputs. `stack` gathers those
        # in one operation, so they are not unpacked one by one.
        loops = (step for step in self._steps if isinstance(step, RolledLoop))
        stacks = (slots for loop in loops for slots in loop.stacked.values())
        skipped = {slot for slots in stacks if self.floats.keys() >= set(slots) for slot in slots}
        single = [slot for slot in self.floats if slot not in skipped]
        values = floats[np.array([places[slot] for slot in single], int)] if skipped else floats
        known = {s: value.astype(self.floats[s]) for s, value in zip(single, values, strict=True)}
        known.update(zip(self.arrays, numbers.arrays, strict=True))
        return _run(self.body, self._steps, known | self.kept, stack, for_batch, *inputs)

    @functools.cached_property
    def _steps(self) -> Sequence[Operation | RolledLoop]:
        return _roll_loops(self.body)

    def outline(self) -> list[Any]:
        """Return the outermost operations, in terms that are the same in every process."""
        return [(step.equation.primitive.name, step.inputs) for step in self.body.steps]


def take_apart(
    traced: Jaxpr | ClosedJaxpr, orders: int = _HIGHEST_ORDER
) -> tuple[Operations, Numbers]:
    """Return a jaxpr's operations and numbers.

    Custom derivative rules are read up to this order.
    """
    reader = _Reader(orders)
    body = reader.read_body(traced)
    floats = {slot: value.dtype for slot, value in reader.floats.items()}
    key = (
        body,
        *floats.items(),
        *((slot, jax.typeof(array)) for slot, array in reader.arrays.items()),
        *((slot, _key_by_content(value)) for slot, value in reader.kept.items()),
        *jaxprs.unwrap(traced).in_avals,
    )
    operations = Operations(body, floats, list(reader.arrays), reader.kept, key)
    numbers = Numbers(np.array([*reader.floats.values()], precision()), [*reader.arrays.values()])
    return operations, numbers


def make_whole_key(traced: Jaxpr | ClosedJaxpr, orders: int = _HIGHEST_ORDER) -> Any:
    """Return a key that is equal for two jaxprs only if they compute the same, numbers and all."""
    operations, numbers = take_apart(traced, orders)
    return operations.key, *map(_key_by_content, jax.tree.leaves(numbers))


class _Reader:
    """Reads a jaxpr into steps. A value is the slot that holds it, or else a constant."""

    def __init__(self, orders: int) -> None:
        self._orders = orders
        self._slots = itertools.count()
        self.floats: dict[int, Any] = {}
        self.arrays: dict[int, Any] = {}
        self.kept: dict[int, Any] = {}

    def read_body(self, traced: Jaxpr | ClosedJaxpr) -> Body:
        inputs = tuple(next(self._slots) for _ in jaxprs.unwrap(traced).invars)
        steps: dict[Any, Operation] = {}
        outputs = tuple(map(self._place, self._read(traced, inputs, steps)))
        return Body(inputs, tuple(steps.values()), outputs)

    def _read(
        self, traced: Jaxpr | ClosedJaxpr, inputs: Sequence[Any], steps: dict[Any, Operation]
    ) -> list[Any]:
        """Add a jaxpr's steps, and return its outputs."""

        def add(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
            if equation.primitive.name == "jit":
                return self._read(equation.params["jaxpr"], operands, steps)
            return self._add(equation, operands, steps).outputs

        return jaxprs.walk(traced, inputs, add, freeze)

    def _add(
        self, equation: JaxprEqn, operands: list[Any], steps: dict[Any, Operation]
    ) -> Operation:
        """Return the step for an equation: an earlier one, if that computes the same."""
        if not all(isinstance(atom.aval, jax.core.ShapedArray) for atom in equation.outvars):
            raise NotImplementedError("a value that is no plain array, such as a mutable one")
        name, bodies = equation.primitive.name, control_flow.list_bodies(equation)
        operation = name, _key_parameters(equation, self._orders, bodies)
        # Common subexpressions, such as a model that both the objective and a constraint call, are
        # merged here: once constants are arguments, XLA cannot see that they are equal. Steps with
        # equal constants must also come from one place in the source. Otherwise a coincidence of
        # values would change the program's structure.
        same = (
            operation,
            *(each if type(each) is int else _key_by_identity(each) for each in operands),
        )
        if any(type(each) is not int for each in operands):
            same += (
                next((at for at in jaxprs.list_call_sites(equation) if not at.is_in_jax), None),
            )
        if bodies or equation.effects:
            same = object(), *same
        if same not in steps:
            # An exponent stays in the program, so that XLA can turn a power into a root.
            is_power, converted = name == "pow", name == "convert_element_type"
            inputs = tuple(
                self._place(each, stays=is_power and index == 1, converted=converted)
                for index, each in enumerate(operands)
            )
            outputs = tuple(next(self._slots) for _ in equation.outvars)
            read = tuple(map(self.read_body, bodies))
            steps[same] = Operation(operation, inputs, outputs, read, equation)
        return steps[same]

    def _place(self, value: Any, stays: bool = False, converted: bool = False) -> int:
        """Return the slot for a value. A constant is entered in `arrays`, `floats` or `kept`.

        A whole number stays in the program, as an index or a count must, unless it is about to be
        `converted` to another type. So does a float that the working precision cannot hold exactly.
        """
        if type(value) is int:
            return value
        slot = next(self._slots)
        if not isinstance(value, np.ndarray) or value.ndim:
            slot = next((known for known, array in self.arrays.items() if array is value), slot)
            self.arrays[slot] = value
        elif value.dtype.kind == "f" or (converted and value.dtype.kind == "i"):
            exact = value.astype(precision()).item() == value.item() or np.isnan(value)
            (self.floats if exact and not stays else self.kept)[slot] = value
        else:
            self.kept[slot] = value
        return slot


def _roll_loops(body: Body) -> Sequence[Operation | RolledLoop]:
    return reroll(body) if len(body.steps) >= _STEPS_OF_A_LONG_BODY else body.steps


def _run(
    body: Body,
    steps: Sequence[Operation | RolledLoop],
    known: dict[int, Any],
    stack: Any,
    for_batch: bool,
    *inputs: Any,
) -> list[Any]:
    """Return a body's outputs.

    `stack(known, slots)` gives some slots' values along a new first axis.
    """

    def apply(step: Operation, known: dict[int, Any]) -> None:
        bodies = [
            functools.partial(_run, each, _roll_loops(each), known, stack, for_batch)
            for each in step.bodies
        ]
        operation = functools.partial(control_flow.apply, step.equation)
        operands = [known[slot] for slot in step.inputs]
        if for_batch and not bodies and costs.calls_lapack(step.equation):
            outputs = run_unbatched_on_cpu(operation, operands)
        else:
            outputs = operation(operands, bodies)
        known.update(zip(step.outputs, outputs, strict=True))

    known = known | dict(zip(body.inputs, inputs, strict=True))
    cuts = _find_cuts(body, steps)
    for index, step in enumerate(steps):
        if crossing := [slot for slot in cuts.get(index, ()) if jaxprs.is_float(known[slot])]:
            known.update(zip(crossing, end_kernel([known[slot] for slot in crossing]), strict=True))
        if isinstance(step, RolledLoop):
            step.run(known, functools.partial(stack, known), apply)
        else:
            apply(step, known)
    return [jnp.asarray(known[slot]) for slot in body.outputs]


def _find_cuts(body: Body, steps: Sequence[Operation | RolledLoop]) -> dict[int, list[int]]:
    """Return where a long body is cut into kernels: the steps' indices, and the slots
    that cross there.
    """
    if len(steps) < _STEPS_OF_A_LONG_BODY:
        return {}
    last_use = find_last_uses(steps, body.outputs)
    varying = set(body.inputs)
    cuts: dict[int, list[int]] = collections.defaultdict(list)
    for index, step in enumerate(steps):
        if varying.intersection(step.inputs):
            varying.update(step.outputs)
            cut = (index // _STEPS_IN_A_KERNEL + 1) * _STEPS_IN_A_KERNEL
            cuts[cut] += [slot for slot in step.outputs if last_use.get(slot, 0) >= cut]
    return cuts


def freeze(constant: Any, kind: Any) -> Any:
    """Return a constant that no later edit can reach: JAX's arrays never change, and
    others are copied.
    """
    return constant if isinstance(constant, jax.Array) else np.array(constant, kind.dtype)


def _key_by_content(value: Any) -> Any:
    """Return a key for an array's contents. If they cannot be read, it equals no other key."""
    if isinstance(value, jax.core.Tracer) or not jnp.issubdtype(value.dtype, np.generic):
        return object()
    return value.dtype, value.shape, hashlib.sha256(np.asarray(value).tobytes()).digest()


def _key_by_identity(constant: Any) -> Any:
    """Return a key for a constant: its bytes if it is small, or else its `id`."""
    small = isinstance(constant, np.ndarray) and constant.size <= _LARGEST_ARRAY_TO_COMPARE
    return (constant.dtype, constant.shape, constant.tobytes()) if small else (id(constant),)


def _key_parameters(equation: JaxprEqn, orders: int, bodies: Sequence[Any]) -> Any:
    """Return a key for an operation's parameters, other than the `bodies`, which are read
    separately.
    """

    def key(value: Any, orders: int = orders) -> Any:
        if any(value is body for body in bodies):
            return None
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return make_whole_key(value, orders)
        if isinstance(value, tuple | list):
            return tuple(map(key, value))
        if isinstance(value, np.ndarray | jax.Array):
            return _key_by_content(value)
        if jaxprs.is_our_vmap_rule(value):
            return value.rule
        try:
            hash(value)
        except TypeError:
            return object()  # What cannot be shown to be the same is compiled again.
        return type(value), value

    parameters = equation.params
    if runtime_errors.is_equinox_error(equation):  # It is never called.
        parameters = parameters | {"callback": None}
    if equation.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return tuple((name, key(parameters[name])) for name in sorted(parameters))
    if _is_rule_of_equinox(equation):
        return key(parameters["call_jaxpr"])
    # A custom derivative is Python code that has not run yet. Its key is that of its trace.
    try:
        rule = key(control_flow.trace_derivative(equation), orders - 1) if orders else None
    except Exception:  # The rule is the user's own code, which may refuse to run.
        # On the identity, refusing is all that it is for.
        rule = object() if parameters["call_jaxpr"].eqns else None
    return key(parameters["call_jaxpr"], 0), rule


def _is_rule_of_equinox(equation: JaxprEqn) -> bool:
    """Whether a custom derivative is one inside Equinox's loops, which follows from its function.

    Some of those cannot be traced alone, and diffrax uses over a hundred.
    """
    files = (
        Path(at.code.co_filename) for at in jaxprs.list_call_sites(equation) if not at.is_in_jax
    )
    caller = next((file for file in files if not file.match("equinox/_ad.py")), Path())
    return "equinox/internal/" in caller.as_posix()
