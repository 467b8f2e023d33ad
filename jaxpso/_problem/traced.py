"""A problem's functions as a traced program and its numbers."""

import contextlib
import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import checks, draws
from jaxpso._core.batching import map_in_pieces, map_leading
from jaxpso._core.kernels import materialise
from jaxpso._core.key_order import KeyOrder
from jaxpso._core.layout import Layout, format_path, is_array, precision
from jaxpso._core.part import Part, static
from jaxpso._jax.costs import Costs
from jaxpso._jax.interpreter import Numbers
from jaxpso._jax.program import Trace, TracedProgram
from jaxpso._jax.runtime_errors import may_raise
from jaxpso._jax.silent_faults import find_suspects
from jaxpso._problem import objectives
from jaxpso._problem.args import Args, Forms, convert_to_floats
from jaxpso._problem.mistakes import explain_tracing
from jaxpso._problem.problem import Problem
from jaxpso._problem.values import ValueLayouts, Values, flatten_evaluation
from jaxpso._problem.variables.tree import (
    decode_coordinates,
    has_whole_options,
    refuse_objects,
    use_float_options,
)

# The place of a random function's key, after every leaf of `args`.
_KEY = 2**30
_MOST_SAMPLES_AT_ONCE = 4096
_BYTES_AT_ONCE, _MOST_POINTS_AT_ONCE = 10**8, 2**16
# Unwanted points are skipped, in blocks, only if a point takes enough operations for that to pay.
_LEAST_WORK_TO_SKIP, _POINTS_PER_BLOCK = 2000, 8


@dataclasses.dataclass(frozen=True)
class _TracedCode:
    """A program cannot be pickled, so this pickles its source problem, and traces that again.

    Attributes:
        floats: the places among the leaves of `args` at which it takes floats for whole numbers.
        source: the problem, unless that holds traced values.
        constants: every constant in the functions that is not traced.
        forms: in which it takes the leaves of `args`.
        has_suspects: whether it holds an index or an integer that may go wrong in silence.
        may_raise: whether they hold checks that raise errors, for which the program gives NaN.
        aux: a second program, which gives the leaves of their `aux`, and the structure of those.
        aux_order: that of the dicts in their `aux`.
    """

    program: TracedProgram
    floats: frozenset[int]
    source: Problem | None = dataclasses.field(compare=False)
    constants: list[Any] = dataclasses.field(compare=False)
    forms: Forms = dataclasses.field(compare=False)
    has_suspects: bool = dataclasses.field(compare=False)
    may_raise: bool = dataclasses.field(compare=False)
    aux: tuple[TracedProgram, Any] | None
    aux_order: KeyOrder

    def __reduce__(self) -> tuple[Any, ...]:
        return _trace_unpickled, (self.source, self.program.outline())


def _trace_unpickled(source: Problem, outline: str) -> _TracedCode:
    code = trace_functions(source)[0].code
    if code.program.outline() != outline:
        raise ValueError("the problem's functions, or JAX, have changed since this was pickled")
    return code


class Traced(Part):
    """A problem's functions, fixed as they were when traced. Call it with one flat point.

    Attributes:
        numbers, args: what the functions hold or close over, and the leaves of their `args`.
        code: their program.
        constraints: the layouts of their constraints, and of their objectives if there are several.
        at_once: how many points to evaluate together, if not all.
        aux_numbers: the `numbers` of the program for their `aux`, if they give one.
        samples: if not zero, a call gives the mean of this many samples, and not one sample.
    """

    numbers: Numbers
    args: dict[int, Any]
    code: _TracedCode = static()
    constraints: ValueLayouts = static()
    at_once: int | None = static(None)
    aux_numbers: Numbers | None = None
    samples: int = static(0)

    def trace_again(self, problem: Problem) -> Trace:
        """Return a new trace of the problem from which it was made, with the user's own
        lines in it.
        """
        with warnings.catch_warnings(action="ignore"):
            return _trace_with_float_options(problem, Args(problem.args, {}), self.code.forms)

    def has_constants_of(self, trace: Trace) -> bool:
        """Whether another trace of its functions holds the same numbers."""
        ours, theirs = self.code.constants, _list_concrete_constants(trace)
        return len(ours) == len(theirs) and all(
            checks.is_key(a) or np.array_equal(a, b, equal_nan=True)
            for a, b in zip(ours, theirs, strict=True)
        )

    @property
    def costs(self) -> Costs:
        """What one evaluation takes."""
        return self.code.program.costs

    @property
    def work(self) -> float:
        """Roughly the arithmetic operations of one evaluation."""
        return self.costs.work

    @property
    def footprint(self) -> int:
        """Roughly the bytes that one evaluation holds at a time."""
        return (2 * self.costs.footprint + 8) * min(max(self.samples, 1), _MOST_SAMPLES_AT_ONCE)

    def limit_memory(self) -> "Traced":
        """Return the same functions, evaluated in batches that are small enough to limit memory."""
        fit = _BYTES_AT_ONCE // self.footprint
        return self.replace(at_once=min(max(fit, 1), _MOST_POINTS_AT_ONCE))

    def convert_data(self, data: dict[int, Any]) -> dict[int, Any]:
        """Instances' data in the types that the program takes, before JAX can narrow them."""
        return convert_to_floats(data, self.code.floats)

    def of_instance(self, data: dict[int, Any]) -> "Traced":
        """Return the functions with some leaves of `args` replaced."""
        if not data.keys() <= self.args.keys():
            raise TypeError("instances may differ only in numbers, unless problem is a black box")
        return self.replace(args=self.args | self.convert_data(data))

    def __call__(self, point: jax.Array, **options: bool) -> Values:
        """Return the values at one point."""
        if self.samples:
            keys = draws.sample_keys(self.args[_KEY], jnp.arange(self.samples))
            values = self.replace(samples=0).at_samples(point, keys)
            return jax.tree.map(lambda rows: rows.mean(axis=-1), values)
        inputs = point, *jax.tree.leaves(self.args)
        return Values(*self.code.program.run(self.numbers, *inputs, **options))

    @property
    def is_random(self) -> bool:
        """Whether the functions take a key."""
        return _KEY in self.args

    def averaged(self, stream: Any, samples: int) -> "Traced":
        """Return the mean of random functions over the first `samples` samples of a stream."""
        return self.replace(args=self.args | {_KEY: stream}, samples=samples)

    def at_samples(self, points: jax.Array, keys: jax.Array) -> Values:
        """Random functions' values, in columns, for some rows of keys.

        `points` has a column for each key, or is one point for them all.
        """

        def sample(pair: tuple[jax.Array | None, jax.Array]) -> jax.Array:
            point, key = pair
            own = self.replace(args=self.args | {_KEY: key})
            options = {"for_batch": True} if self.costs.calls_lapack else {}
            return jnp.hstack(own(points if point is None else point, **options))

        pairs = points.T if points.ndim > 1 else None, keys
        at_once = min(self.limit_memory().at_once or 1, _MOST_SAMPLES_AT_ONCE)
        if at_once >= len(keys):
            rows = jax.vmap(sample)(pairs).T
        else:
            rows = jax.lax.map(sample, pairs, batch_size=at_once).T
        return self.constraints.split(rows)

    def compute_aux(self, point: jax.Array) -> Any:
        """Return the functions' `aux` at one point, or `None`.

        The search itself never computes it.
        """
        if self.code.aux is None:
            return None
        program, structure = self.code.aux
        inputs = self.aux_numbers, point, *jax.tree.leaves(self.args)
        if program.costs.is_opaque:  # A callback or a loop may have no derivative.
            inputs = jax.lax.stop_gradient(inputs)
        leaves = program.run(*inputs, for_batch=program.costs.calls_lapack)
        return self.code.aux_order.restore(structure.unflatten(leaves))

    def at_columns(self, points: jax.Array, count: jax.Array | None = None) -> Values:
        """Return the values at several points, inside a compiled program.

        If a `count` is given, only the values of the first `count` points are valid.
        """
        at_one = functools.partial(self, for_batch=True) if self.costs.calls_lapack else self
        if count is not None and self.work >= _LEAST_WORK_TO_SKIP:
            at_once = min(self.at_once or _POINTS_PER_BLOCK, _POINTS_PER_BLOCK)
            return map_leading(at_one, points, count, at_once)
        # Unless stored, XLA recomputes the values in each consumer: slowly, and perhaps with
        # different rounding in each.
        return jax.tree.map(materialise, map_in_pieces(at_one, points, self.at_once))


def trace_functions(problem: Problem, varied: dict[int, Any] | None = None) -> tuple[Traced, Trace]:
    """Trace a problem's functions, which also shows the layouts of its constraints.

    `varied` has the data of every instance, if `problem` is the first of several. The trace itself
    is returned too, for the checks that look inside it.
    """
    refuse_objects(problem.variables)
    args = Args(problem.args, varied or {})
    forms, trace = args.trace_faithfully(
        functools.partial(_trace_with_float_options, problem, args)
    )
    inputs = _list_inputs(problem, args, forms)
    _, constraints, order = trace.shapes
    has_aux, order = order is not None, order or KeyOrder()
    if problem.random and has_aux:
        raise ValueError("aux cannot be used with random=True, since it would be of one sample")
    program, numbers = trace.program()
    is_concrete = not checks.is_traced((problem, numbers))
    source = problem if is_concrete else None
    aux, aux_numbers = None, None
    if has_aux:
        aux_trace = _trace_with_float_options(problem, args, forms, for_aux=True)
        aux_program, aux_numbers = aux_trace.program()
        aux = aux_program, jax.tree.structure(aux_trace.shapes)
    constants, has_suspects = _list_concrete_constants(trace), bool(find_suspects(trace.jaxpr))
    code = _TracedCode(
        program,
        forms.floats,
        source,
        constants,
        forms,
        has_suspects,
        may_raise(trace.jaxpr),
        aux,
        order,
    )
    return Traced(numbers, inputs, code, constraints, aux_numbers=aux_numbers), trace


def _list_concrete_constants(trace: Trace) -> list[Any]:
    return [each for each in trace.constants() if not checks.is_traced(each)]


def _trace_with_float_options(
    problem: Problem, args: Args, forms: Forms, for_aux: bool = False
) -> Trace:
    """`_trace` with floats for a `Choice`'s integer options, unless the functions need integers."""
    if has_whole_options(problem.variables):
        with contextlib.suppress(TypeError, ValueError, IndexError):
            widened = problem._with(variables=use_float_options(problem.variables))
            return _trace(widened, args, forms, for_aux)
    return _trace(problem, args, forms, for_aux)


def _trace(problem: Problem, args: Args, forms: Forms, for_aux: bool) -> Trace:
    """Return the trace of the functions, or with `for_aux`, of their `aux` alone.

    The former returns the flat values, their layouts, and the `KeyOrder` of the `aux`, or `None`
    if there is none.
    """
    layout = Layout.of(problem.lower)

    def evaluate(point: jax.Array, inputs: dict[int, Any]) -> Any:
        try:
            key = draws.to_jax_key(inputs[_KEY]) if problem.random else None
            given = problem._with(
                args=args.tree(forms, {p: inputs[p] for p in inputs if p != _KEY})
            )
            evaluation = given.evaluate(
                decode_coordinates(problem.variables, layout.unflatten(point)), key
            )
        except Exception as error:
            explain_tracing(error, problem.integer is not None, args.foreign)
            raise
        if for_aux:
            return jax.tree.map_with_path(_as_traced_array, evaluation.aux, is_leaf=is_array)
        values, layouts = flatten_evaluation(evaluation, for_a_front=bool(problem._front_size))
        if layouts.objective and layouts.objectives == 1:
            objectives.refuse_count(layouts.objective)
        return values, layouts, None if evaluation.aux is None else KeyOrder.of(evaluation.aux)

    return Trace(evaluate, np.zeros(layout.size, precision()), _list_inputs(problem, args, forms))


def _list_inputs(problem: Problem, args: Args, forms: Forms) -> dict[int, Any]:
    return args.inputs(forms) | ({_KEY: np.zeros(2, np.uint32)} if problem.random else {})


def _as_traced_array(path: Any, leaf: Any) -> jax.Array:
    try:
        return jnp.asarray(leaf)
    except TypeError:
        raise TypeError(
            f"aux{f' at {format_path(path)}' if path else ''} must be numbers, unless problem is"
            f" a black box; got {type(leaf).__name__}"
        ) from None
