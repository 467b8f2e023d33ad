"""Tracing a function afresh, into a program that can be compared and the numbers that it uses."""

import contextlib
import functools
import hashlib
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxpso._core import checks
from jaxpso._core.layout import precision
from jaxpso._jax import interpreter, jaxprs, numpy_inputs, runtime_errors
from jaxpso._jax.costs import Costs
from jaxpso._jax.in_turn import run_one_by_one, run_unbatched_on_cpu
from jaxpso._jax.interpreter import Numbers

_Evaluate: TypeAlias = Callable[[Numbers, Sequence[Any], bool], list[Any]]

# How JAX, or our interpreter, says that it has no rule for an operation.
_NO_RULE = NotImplementedError, ValueError
_CONTEXT = jax.make_user_context()
# The programs that have passed `_try_a_batch`, by their keys, while some compilation uses them.
_PROVEN: "weakref.WeakValueDictionary[Any, TracedProgram]" = weakref.WeakValueDictionary()


@contextlib.contextmanager
def trace_afresh(token: object | None = None) -> Iterator[None]:
    """A context in which JAX remembers no earlier trace, unless it was made with this `token`.

    Otherwise `jit`, `scan` and `cond` would go on using the globals that they first saw.
    """
    token = token or object()
    with _CONTEXT(token), numpy_inputs.read_afresh(token):
        yield


class TracedProgram:
    """A traced function without its numbers. Equal programs compute alike.

    Attributes:
        run: the function `run(numbers, *inputs)`, jitted so that it is traced only once. With
            `for_batch=True` it is safe to `vmap` over many inputs.
        costs: what it takes for one point.
    """

    def __init__(self, evaluate: _Evaluate, key: Any, outline: Any, costs: Costs) -> None:
        def functions(numbers: Numbers, *inputs: Any, for_batch: bool = False) -> list[Any]:
            return evaluate(numbers, inputs, for_batch)

        self.run = jax.jit(functions, static_argnames="for_batch")
        self.costs = costs
        self._key = key
        self._hash = hash(key)
        self._outline = outline

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, TracedProgram) and self._key == other._key)

    def __hash__(self) -> int:
        return self._hash

    def outline(self) -> str:
        """Return a digest of the outermost operations, which is the same in every process."""
        return hashlib.sha256(repr((jax.__version__, self._outline)).encode()).hexdigest()[:16]


class Trace:
    """A function of a point and of other arrays, traced as it is now.

    Attributes:
        jaxpr: the closed jaxpr.
        shapes: the pytree that the function returns, with shapes in place of arrays.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._token = object()
        self._inputs = jax.tree.leaves(arguments)
        with trace_afresh(self._token):
            self.jaxpr, self.shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    def program(self) -> tuple[TracedProgram, Numbers]:
        """Return the program and its numbers, by the fastest method that works on a batch
        of points.
        """
        with contextlib.suppress(*_NO_RULE):
            return self._interpret()
        with contextlib.suppress(*_NO_RULE):
            return self._evaluate_plainly(in_turn=False)
        # Some operation has no rule for `vmap`, as a bare callback has none.
        return self._evaluate_plainly(in_turn=True)

    def make_fingerprint(self) -> object:
        """Make a key that is equal for two functions only if they compute the very same."""
        with trace_afresh(self._token), contextlib.suppress(NotImplementedError):
            return interpreter.make_whole_key(self.jaxpr)
        return object()

    def digest(self) -> str:
        """Return a digest of its operations and constants, which is the same in every process."""
        whole = hashlib.sha256()
        names = (each.primitive.name for each in jaxprs.list_equations(*self.jaxpr.eqns))
        whole.update(" ".join(names).encode())
        for constant in self.constants():
            if not (checks.is_traced(constant) or checks.is_key(constant)):
                whole.update(np.asarray(constant).tobytes())
        return whole.hexdigest()[:16]

    def constants(self) -> list[Any]:
        """List every number and array in the function, at any depth."""
        return list(jaxprs.list_constants(self.jaxpr))

    def uses_last_input(self) -> bool:
        """Whether any output depends on the last input."""

        def spread(equation: JaxprEqn, flags: list[bool]) -> list[bool]:
            return [any(flags)] * len(equation.outvars)

        inputs = [False] * (len(self.jaxpr.in_avals) - 1) + [True]
        return any(jaxprs.walk(self.jaxpr, inputs, spread, lambda constant, aval: False))

    def holds_infinity(self) -> bool:
        """Whether some constant is infinite in the working precision."""
        arrays = (a for a in self.constants() if not (checks.is_traced(a) or checks.is_key(a)))
        largest = float(np.finfo(precision()).max)
        return any((abs(np.asarray(array)) > np.float64(largest)).any() for array in arrays)

    def _interpret(self) -> tuple[TracedProgram, Numbers]:
        with trace_afresh(self._token):  # Custom derivative rules are traced now.
            operations, numbers = interpreter.take_apart(self.jaxpr)
        program = _PROVEN.get(operations.key)
        if program is None:
            program = self._make_program(operations.evaluate, operations.key, operations.outline())
            self._try_a_batch(program, numbers)
            _PROVEN[operations.key] = program
        return program, numbers

    def _evaluate_plainly(self, in_turn: bool) -> tuple[TracedProgram, Numbers]:
        """Return a program that JAX itself evaluates.

        It equals no other, so it is compiled afresh.
        """
        jaxpr, costs = self.jaxpr.jaxpr, Costs.of(self.jaxpr)

        def evaluate(numbers: Numbers, inputs: Sequence[Any], for_batch: bool) -> list[Any]:
            whole = functools.partial(jax.core.eval_jaxpr, jaxpr, numbers.arrays, *inputs)
            # A batch of factorisations can hang a CPU: see `run_unbatched_on_cpu`.
            apart = in_turn or (for_batch and costs.calls_lapack)
            return [jnp.asarray(each) for each in (run_one_by_one(whole) if apart else whole())]

        arrays = [_freeze_constant(constant) for constant in self.jaxpr.consts]
        outline = [equation.primitive.name for equation in jaxpr.eqns]
        program = self._make_program(evaluate, object(), outline)
        numbers = Numbers(np.zeros(0, precision()), arrays)
        self._try_a_batch(program, numbers)
        return program, numbers

    def _make_program(self, evaluate: _Evaluate, key: Any, outline: Any) -> TracedProgram:
        """Make the program. A point at which the function would raise an error gets NaN."""
        if not runtime_errors.may_raise(self.jaxpr):
            return TracedProgram(evaluate, key, outline, Costs.of(self.jaxpr))

        def evaluate_alone(arguments: Any) -> list[Any]:
            return runtime_errors.fail_instead_of_raising(evaluate_plainly, *arguments)

        def evaluate_plainly(numbers: Numbers, inputs: Sequence[Any]) -> list[Any]:
            return evaluate(numbers, inputs, False)

        def evaluate_safely(numbers: Numbers, inputs: Sequence[Any], for_batch: bool) -> list[Any]:
            if for_batch:
                return run_unbatched_on_cpu(evaluate_alone, (numbers, inputs))
            return evaluate_alone((numbers, inputs))

        costs = Costs.of(runtime_errors.trace_without_errors(self.jaxpr))
        return TracedProgram(evaluate_safely, key, outline, costs)

    def _try_a_batch(self, program: TracedProgram, numbers: Numbers) -> None:
        """Trace the program for a batch of points, so that it fails now if it is going to."""
        point, *others = self._inputs
        options = {"for_batch": True} if program.costs.calls_lapack else {}

        def at_points(numbers: Numbers, points: jax.Array, others: list[Any]) -> Any:
            return jax.vmap(lambda point: program.run(numbers, point, *others, **options))(points)

        points = jax.ShapeDtypeStruct((2, *np.shape(point)), jnp.result_type(point))
        jax.eval_shape(at_points, numbers, points, others)


def _freeze_constant(constant: Any) -> Any:
    return interpreter.freeze(constant, jax.typeof(constant))
