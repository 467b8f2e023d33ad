"""How a compiled search reaches the problem's functions: inside its own program, or by calls."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxpso._core.kernels import materialise
from jaxpso._core.layout import Array, precision
from jaxpso._engine.plan import should_fuse_functions
from jaxpso._engine.task import Task
from jaxpso._fused.linking import call_apart
from jaxpso._jax.cache import Cache
from jaxpso._jax.custom_rules import find_varied, push_forward
from jaxpso._problem.derivatives import choose_linearisation, has_reverse_mode
from jaxpso._problem.traced import Traced
from jaxpso._problem.values import ValueLayouts, Values

# The operations assumed for a point, if the functions hold a callback or a loop of unknown length.
_OPAQUE_WORK = 1e9
# A Jacobian's directions are taken in groups of about so many bytes. Larger temporary arrays come
# fresh from the operating system at each call, which takes longer than the arithmetic.
_BYTES_OF_TANGENTS = 2**24

Slopes = Callable[[Values | None], Any]
"""Gives the Jacobian; or for some weights, the gradient of the functions' weighted sum."""


class Evaluator(Protocol):
    """The functions, as the traced driver uses them.

    Attributes:
        is_exact: whether they have the derivatives that the search can use.
        work: roughly the operations for one point.
    """

    is_exact: bool
    work: Any

    def evaluate(self, points: jax.Array, count: Any, keys: Any) -> Values:
        """Return the values at some columns. The others are as in a `ValuesRequest`, or `None`."""

    def linearise(self, point: jax.Array, keys: Any) -> tuple[Values, Slopes]:
        """Return the values at one point, as columns, and a function that gives their derivatives.

        As a rule that function ignores its argument, and returns the whole Jacobian. A search that
        is matrix-free passes it a weight for each value, and gets the gradient of the weighted sum.
        Every search of a random function is matrix-free. Its values have a column for each of the
        `keys`, and its gradient is that of their mean.
        """


def estimate_point_work(functions: Traced) -> float:
    """Return the operations to allow for one point."""
    return _OPAQUE_WORK if functions.costs.is_opaque else functions.work


def call_functions(functions: Traced, points: Array) -> Values:
    """Evaluate traced functions at some columns, from Python."""
    cache = Cache(functions.limit_memory(), points, fuses=should_fuse_functions(functions))
    return cache.call(Traced.at_columns)


def has_derivatives(task: Task, functions: Traced) -> bool:
    """Whether JAX can differentiate the functions in a way that the task's search can use."""
    if task.facts.is_generational:
        return False
    find = has_reverse_mode if task.facts.is_matrix_free else choose_linearisation

    def try_it() -> bool:
        return bool(find(functions.__call__, task.problem.box.size))

    # The cache would keep large data alive.
    return (
        Cache(functions).remember((find,), try_it) if should_fuse_functions(functions) else try_it()
    )


class Inline:
    """Functions that are traced into the search's own program."""

    def __init__(self, task: Task, functions: Traced) -> None:
        self._functions, self._is_matrix_free = functions, task.facts.is_matrix_free
        self.is_exact, self.work = has_derivatives(task, functions), estimate_point_work(functions)

    def evaluate(self, points: jax.Array, count: Any, keys: Any) -> Values:
        """As for an `Evaluator`."""
        return _evaluate(self._functions, points, count, keys)

    def linearise(self, point: jax.Array, keys: Any) -> tuple[Values, Slopes]:
        """As for an `Evaluator`. The derivatives reuse the work that was done for the values."""
        functions = self._functions
        if not self._is_matrix_free:
            values, jacobian = _linearise(functions, point)
            return _store_as_columns(values), lambda _: jacobian()

        def in_columns(point: jax.Array) -> Values:
            if keys is None:
                return jax.tree.map(lambda a: a[..., None], functions(point))
            return functions.at_samples(point, keys)

        values, pull_back = jax.vjp(in_columns, point)
        samples = values.objective.shape[-1]

        def gradient(weights: Values | None) -> jax.Array:
            for_each = jax.tree.map(lambda a: jnp.repeat(a[..., None], samples, -1), weights)
            return pull_back(jax.tree.map(lambda a: a / samples, for_each))[0]

        return values, gradient


class Differentiable(Inline):
    """Inline functions for a step that the user may differentiate."""

    def evaluate(self, points: jax.Array, count: Any, keys: Any) -> Values:
        """As for an `Evaluator`."""
        return _evaluate_differentiably(self._functions, points, count, keys)


def _store_as_columns(values: Values) -> Values:
    return jax.tree.map(lambda a: materialise(a)[..., None], values)


def _evaluate(functions: Traced, points: jax.Array, count: Any, keys: Any) -> Values:
    return (
        functions.at_columns(points, count) if keys is None else functions.at_samples(points, keys)
    )


_evaluate_differentiably = jax.custom_jvp(_evaluate)


@functools.partial(_evaluate_differentiably.defjvp, symbolic_zeros=True)
def _differentiate_usable_points(primals: Any, tangents: Any) -> tuple[Values, Values]:
    """Give failed points no derivative. In reverse mode their NaN would reach every input.

    A mask on their values is not enough, since zero times NaN is NaN. So the derivative is taken
    with a usable point in their place.
    """
    values = _evaluate_differentiably(*primals)
    is_usable = jnp.isfinite(jnp.vstack(values)).all(axis=0)
    stand_ins = jnp.where(is_usable, jnp.arange(len(is_usable)), is_usable.argmax())

    def evaluate(functions: Traced, points: jax.Array, count: Any, keys: Any) -> Values:
        keys = None if keys is None else keys[stand_ins]
        return _evaluate(functions, points[:, stand_ins], None, keys)

    _, changes = push_forward(evaluate, primals, find_varied(tangents))
    return values, jax.tree.map(lambda rows: jnp.where(is_usable, rows, 0), changes)


def _linearise(functions: Traced, point: jax.Array) -> tuple[Values, Callable[[], Values]]:
    linearise = choose_linearisation(functions.__call__, len(point), functions.at_once)
    assert linearise is not None
    return linearise(point)


def _linearise_in_groups(
    functions: Traced, point: jax.Array
) -> tuple[Values, Callable[[], Values]]:
    most = max(_BYTES_OF_TANGENTS // functions.footprint, 1)
    return _linearise(functions.replace(at_once=min(functions.at_once or most, most)), point)


def _differentiate(functions: Traced, point: jax.Array) -> Values:
    return _linearise_in_groups(functions, point)[1]()


def _evaluate_and_differentiate(functions: Traced, point: jax.Array) -> tuple[Values, Values]:
    values, jacobian = _linearise_in_groups(functions, point)
    return _store_as_columns(values), jacobian()


_LINKED: dict[str, Callable[..., Any]] = {
    "values": _evaluate,
    "jacobian": _differentiate,
    "both": _evaluate_and_differentiate,
}


class Link(NamedTuple):
    """A call that a search makes: `function(functions, *inputs)`, for inputs of these types."""

    name: str
    inputs: tuple[jax.ShapeDtypeStruct | None, ...]

    @property
    def function(self) -> Callable[..., Any]:
        """What is called."""
        return _LINKED[self.name]


class Linked:
    """Functions that fused code calls through pointers, for a search that has its matrices.

    The search's program then depends only on the problem's sizes. So it survives an edit to the
    functions, and it is fused even if they cannot be.

    Args:
        layouts, is_exact, work: the functions'.
        is_eager: whether a Jacobian is computed with its values, before it is known to be wanted.
            Otherwise it is a second call, which repeats the work of the first.
    """

    def __init__(self, layouts: ValueLayouts, is_exact: bool, work: Any, is_eager: bool) -> None:
        self._layouts, self.is_exact, self.work, self._is_eager = layouts, is_exact, work, is_eager

    def _describe(self, columns: int) -> Values:
        rows = jax.ShapeDtypeStruct((self._layouts.width, columns), precision())
        return jax.eval_shape(self._layouts.split, rows)

    def _call(self, name: str, outputs: Any, *inputs: Any) -> Any:
        types = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), inputs)
        return call_apart(Link(name, types), outputs, *inputs)

    def evaluate(self, points: jax.Array, count: Any, keys: Any) -> Values:
        """As for an `Evaluator`."""
        count = None if count is None else jnp.asarray(count)
        return self._call("values", self._describe(points.shape[1]), points, count, keys)

    def linearise(self, point: jax.Array, keys: Any) -> tuple[Values, Slopes]:
        """As for an `Evaluator`."""
        slopes = self._describe(len(point))
        if self._is_eager:
            values, jacobian = self._call("both", (self._describe(1), slopes), point)
            return values, lambda _: jacobian
        values = self.evaluate(point[:, None], None, keys)
        return values, lambda _: self._call("jacobian", slopes, point)
