"""Finding a constant index past the end of an array, where JAX gives no error.

There it reads the last element, or drops a write. That is a mistake only if it reaches the
function's values: a mask or a `cond` may guard it. So each such access is first found by constant
folding, and then perturbed at a few points, to see whether the values change.
"""

import dis
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpso._jax import jaxprs, numpy_operations
from jaxpso._jax.perturbation import Perturbation, evaluate_perturbed

# Relative changes: slight ones keep a value in its domain, and large ones get past a `maximum`.
_PERTURBATIONS = 0.137, -0.137, 1e3, -1e3
# Python loads the names of a call's keywords within this many instructions of the call.
_INSTRUCTIONS_OF_A_CALL = 3


class Access(NamedTuple):
    """A read or a write at a constant `position`, as typed, on an axis of this `length`."""

    equation: Any
    position: int
    length: int

    @property
    def is_write(self) -> bool:
        """Whether it writes."""
        return self.equation.primitive.name not in ("gather", "dynamic_slice")


def find_index_past_the_end(
    traced: Any, args: Sequence[Any], known: bool, points: Callable[[], np.ndarray]
) -> Access | None:
    """Return the first unguarded access out of range, if one can be found.

    Args:
        traced: the jaxpr of a function of a point and `args`.
        args: its other inputs.
        known: whether an index that comes from `args` counts as constant.
        points: gives points at which the function may be called, as rows.
    """
    inputs = [None, *(args if known else [None] * len(args))]
    suspects = {
        id(equation): access
        for equation, operands in fold_constants(traced, inputs)
        for access in itertools.islice(_find_known_accesses(equation, operands), 1)
    }
    try:
        return (
            _find_first_that_matters(traced, args, [*suspects.values()], points)
            if suspects
            else None
        )
    except jax.errors.JaxRuntimeError:  # A callback in the function has refused one of the points.
        return None


def _find_known_accesses(equation: Any, operands: list[Any]) -> Iterator[Access]:
    """Return an equation's accesses to single elements that are known to be out of range."""
    for axis, index in _find_single_indices(equation, operands):
        length = equation.invars[0].aval.shape[axis]
        wrong = [] if index is None else index[(index < 0) | (index >= length)]
        if len(wrong) and not _has_a_chosen_mode(equation):
            first = int(wrong[0])
            # JAX has added the length to a negative index.
            yield Access(equation, first - length if first < 0 else first, length)


def is_unchecked_access(equation: Any) -> bool:
    """Whether an equation picks elements by index, and the user gave it no `mode`."""
    unknown = [None] * len(equation.invars)
    return bool(_find_single_indices(equation, unknown)) and not _has_a_chosen_mode(equation)


def _find_single_indices(equation: Any, operands: list[Any]) -> list[tuple[int, Any]]:
    """Return each axis on which an equation picks single elements, and its indices if
    they are known.
    """
    name, parameters = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        sizes = parameters["slice_sizes"]
        return [(axis, at) for axis, at in enumerate(operands[1:]) if sizes[axis] == 1]
    if name == "dynamic_update_slice":
        sizes = equation.invars[1].aval.shape
        return [(axis, at) for axis, at in enumerate(operands[2:]) if sizes[axis] == 1]
    # Any other mode is one that the user chose.
    if name == "gather" and parameters["mode"].name == "PROMISE_IN_BOUNDS":
        columns = _pair_axes(parameters["dimension_numbers"].start_index_map, operands[1])
        return [(axis, at) for axis, at in columns if parameters["slice_sizes"][axis] == 1]
    if name.startswith("scatter"):
        numbers = parameters["dimension_numbers"]
        columns = _pair_axes(numbers.scatter_dims_to_operand_dims, operands[1])
        return [(axis, at) for axis, at in columns if axis in numbers.inserted_window_dims]
    return []


def _pair_axes(axes: Sequence[int], indices: Any) -> list[tuple[int, Any]]:
    columns = [None] * len(axes) if indices is None else np.moveaxis(indices, -1, 0)
    return list(zip(axes, columns, strict=True))


def _has_a_chosen_mode(equation: Any) -> bool:
    """Whether the user may have said what is to happen to an index that is out of range.

    An equation can be the same with a `mode` as with none, so only the call can tell. A scatter
    that does not come from `x.at[index]` is JAX's own, as in `bincount`, and drops by design.
    """
    is_scatter = equation.primitive.name.startswith("scatter")
    for callee, caller in itertools.pairwise(jaxprs.list_call_sites(equation)):
        if not caller.is_in_jax:
            is_by_at = "_IndexUpdateRef" in callee.code.co_qualname
            return _may_name_a_mode(caller) if is_by_at else is_scatter
    return is_scatter


def _may_name_a_mode(call: jaxprs.CallSite) -> bool:
    so_far = [each for each in dis.get_instructions(call.code) if each.offset <= call.offset]
    if so_far[-1].opname == "CALL_FUNCTION_EX":  # It passes `**keywords`.
        return True
    loaded = [
        call.code.co_consts[instruction.arg or 0]
        for instruction in so_far[-_INSTRUCTIONS_OF_A_CALL:]
        if instruction.opcode in dis.hasconst
    ]
    return any(isinstance(names, tuple) and "mode" in names for names in loaded)


def _find_first_that_matters(
    traced: Any, args: Sequence[Any], suspects: list[Access], points: Callable[[], np.ndarray]
) -> Access | None:
    """Return the first suspect whose perturbation changes the function's values at one of
    the points.
    """
    given = [*traced.consts, *args]
    has_loop = any(each.primitive.name == "while" for each in jaxprs.list_equations(*traced.eqns))
    if has_loop and any(isinstance(each, jax.core.Tracer) for each in given):
        return None  # With stand-ins for its traced numbers, the loop might never end.

    def perturbed(point: jax.Array, strengths: jax.Array, given: list[Any]) -> list[Any]:
        by_equation = {
            id(each.equation): Perturbation(mark_out_of_range, strengths[i])
            for i, each in enumerate(suspects)
        }
        count = len(traced.consts)
        return evaluate_perturbed(
            ClosedJaxpr(traced.jaxpr, given[:count]), by_equation, point, *given[count:]
        )

    with jax.ensure_compile_time_eval():
        given, rows = list(map(_make_stand_in, given)), points()
    none = np.zeros(len(suspects), np.float32)
    compiled = jax.jit(perturbed).lower(rows[0], none, given).compile()

    def values(strengths: np.ndarray) -> np.ndarray:
        outputs = [each for row in rows for each in compiled(row, strengths, given)]
        return np.concatenate([np.asarray(each).ravel() for each in outputs])

    unperturbed = values(none)
    is_repeatable = np.isclose(values(none), unperturbed, rtol=0, atol=0, equal_nan=True)

    def matters(which: np.ndarray) -> bool:
        found = (values(np.float32(size) * which) for size in _PERTURBATIONS)
        # Multiplying by zero counts as a guard, though it lets NaN and infinity through. So only
        # finite values are compared.
        changed = (is_repeatable & np.isfinite(each) & (each != unperturbed) for each in found)
        return any(each.any() for each in changed)

    if not matters(none + 1):
        return None
    alone = (np.eye(1, len(suspects), i, np.float32)[0] for i in range(len(suspects)))
    return next((each for each, one in zip(suspects, alone, strict=True) if matters(one)), None)


def _make_stand_in(value: Any) -> Any:
    """Return the value, or in place of a traced one, an ordinary array of its type."""
    if not isinstance(value, jax.core.Tracer):
        return value
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return jnp.broadcast_to(jax.random.key(0), value.shape)
    return np.full(value.shape, value.dtype != bool, value.dtype)


def mark_out_of_range(equation: Any, operands: list[Any]) -> jax.Array:
    """Return which elements of an equation's output are wrong if its indices are."""
    name, parameters, shape = equation.primitive.name, equation.params, jnp.shape(operands[0])
    if name == "gather":
        where = operands[1], parameters["dimension_numbers"], parameters["slice_sizes"]
        return jax.lax.gather(jnp.zeros(shape, bool), *where, mode="fill", fill_value=True)
    if not name.startswith("scatter"):
        starts = jnp.stack(operands[-len(shape) :])
        return ((starts < 0) | (starts >= np.array(shape))).any()

    _, indices, updates = operands

    def total_written(written: jax.Array) -> jax.Array:
        numbers = parameters["dimension_numbers"]
        return jax.lax.scatter_add(jnp.zeros(shape), indices, written, numbers, mode="drop").sum()

    dropped = jax.grad(total_written)(jnp.ones(jnp.shape(updates))) == 0
    if name == "scatter" and (dropped.size == 1 or parameters["update_jaxpr"] is not None):
        return dropped.any()
    # A dropped update is harmless if it would change nothing, as when a mask has zeroed it.
    neutral = 1 if name == "scatter-mul" else 0
    return (dropped & (updates != neutral) & jnp.isfinite(updates)).any()


_MOST_ELEMENTS = 10**7


def fold_constants(traced: Any, inputs: Sequence[Any]) -> Iterator[tuple[Any, list[Any]]]:
    """Return every equation at any depth, and its operands: an array of integers if
    known, or `None`.
    """
    found: list[tuple[Any, list[Any]]] = []
    _fold(traced, inputs, found)
    return iter(found)


def _is_small_and_whole(aval: Any) -> bool:
    return jaxprs.is_whole(aval) and aval.size <= _MOST_ELEMENTS


def _fold(traced: Any, inputs: Sequence[Any], found: list[tuple[Any, list[Any]]]) -> list[Any]:
    """Add a jaxpr's equations to those `found`, and return what is known of its outputs."""

    def read(value: Any, aval: Any) -> np.ndarray | None:
        if value is None or isinstance(value, jax.core.Tracer) or not _is_small_and_whole(aval):
            return None
        return np.asarray(value).astype(aval.dtype, copy=False)

    def apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        found.append((equation, operands))
        is_constant = all(operand is not None for operand in operands)
        is_wanted = all(_is_small_and_whole(output.aval) for output in equation.outvars)
        if is_constant and is_wanted and numpy_operations.is_known(equation):
            return [read(numpy_operations.apply(equation, operands), equation.outvars[0].aval)]
        inside = [
            _fold(inner, received, found)
            for inner, received in jaxprs.list_calls(equation, operands, in_loops=False)
        ]
        # People skip a write by sending its index out of range with `where`. So the outputs of a
        # call that selects are left unknown.
        chooses = any(each.primitive.name == "select_n" for each in jaxprs.list_equations(equation))
        return (
            inside[0]
            if jaxprs.is_call(equation) and not chooses
            else [None] * len(equation.outvars)
        )

    known = [
        read(value, variable.aval)
        for value, variable in zip(inputs, jaxprs.unwrap(traced).invars, strict=True)
    ]
    return jaxprs.walk(traced, known, apply, read)
