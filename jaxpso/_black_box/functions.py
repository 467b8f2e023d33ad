"""A problem's functions as a Python callable."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jaxpso._core import checks
from jaxpso._core.key_order import map_in_order
from jaxpso._core.layout import Layout, choose_array_module, is_array
from jaxpso._core.part import Part, static
from jaxpso._problem import mistakes
from jaxpso._problem.instances import insert_data
from jaxpso._problem.problem import Calling, Problem
from jaxpso._problem.values import Evaluation, ValueLayouts, Values, flatten_evaluation, unmask
from jaxpso._problem.variables.tree import as_in_python, decode_coordinates, use_whole_integers


class BlackBox(Part):
    """A problem's functions, to be called from Python. `kinds` give their `x`."""

    problem: Problem
    calling: Calling = static()
    layout: Layout = static()
    kinds: Any = None

    @classmethod
    def of(cls, problem: Problem) -> "BlackBox":
        """Return the functions of a problem."""
        plain = problem._with(name=None, optimum=None, _calling=None)
        kinds = use_whole_integers(problem.variables)
        return cls(plain, problem._calling or Calling(), Layout.of(problem.lower), kinds)

    def of_instance(self, data: dict[int, Any]) -> "BlackBox":
        """Return the functions with some leaves of `args` replaced."""
        return self.replace(problem=insert_data(self.problem, data)) if data else self

    @functools.cached_property
    def each(self) -> list[Callable[..., Any]]:
        """The objective, and any functions for the constraints."""
        return list(self.problem._functions.values())

    @functools.cached_property
    def arguments(self) -> tuple[Any, ...]:
        """The arguments that the functions take after `x`, other than a key."""
        return self.problem._arguments

    @functools.cached_property
    def _takes_a_vector(self) -> bool:
        """Whether `x` is just a flat point, as is usual."""
        return self.kinds is None and self.layout == Layout.of(np.empty(self.layout.size))

    def x_of(self, points: np.ndarray) -> Any:
        """Return the user's `x` for one flat point, or for several in rows."""
        if self._takes_a_vector:
            return points
        coordinates = self.layout.unflatten(points)
        if points.ndim > 1:
            x = decode_coordinates(self.kinds, coordinates)
        else:  # Arrays that have no axis become numbers.
            x = as_in_python(self.kinds, jax.tree.map(lambda a: a[()], coordinates))
        return self.problem._x_order.restore(x)

    def inputs(self, points: np.ndarray, key: np.ndarray | None) -> list[tuple[Any, ...]]:
        """For each function its own copy of `x`, and if it is random, a generator with this key."""
        if not self.problem.random:
            return [(self.x_of(points.copy()),) for _ in self.each]
        seed = [0, 0] if key is None else key
        return [(self.x_of(points.copy()), np.random.default_rng(seed)) for _ in self.each]

    def explain(self, error: Exception) -> None:
        """Add a remedy to the message of a call's error, or raise a clearer error."""
        if isinstance(error, TypeError) and "argument" in str(error):
            for name, function in self.problem._functions.items():
                mistakes.check_signature(name, function, bool(self.arguments), self.problem.random)
        mistakes.add_lookup_remedy(error)


def flatten_to_rows(
    evaluation: Evaluation, count: int | None, known: ValueLayouts | None, for_a_front: bool
) -> tuple[np.ndarray, ValueLayouts]:
    """Return the values as a new float64 array with a row for each point, and their layouts.

    `count` is the number of points, or `None` for a single one with no leading axis. As a fast
    path, floats that already have the `known` layouts skip the checks.
    """
    leaves, structure = jax.tree.flatten(evaluation[:])
    if known and (structure, list(map(read_shape_of_floats, leaves))) == _describe_expected(
        known, count
    ):
        columns = [np.asarray(leaf).reshape(count or 1, -1) for leaf in leaves]
        return np.concatenate(columns, axis=1), known
    if count is None:
        values, constraints = flatten_evaluation(
            Evaluation(*unmask(evaluation[:])), (), for_a_front
        )
        return np.hstack(values)[None], constraints
    values, constraints = flatten_evaluation(as_batches(evaluation), (count,), for_a_front)
    return np.vstack(values).T, constraints


def find_plain_shapes(outputs: list[Any], known: ValueLayouts) -> list[Any] | None:
    """Return the shapes of a call's outputs, if each is one float or array with the `known` layout.

    Later outputs of these shapes need no checks, and can be read by `as_one_row`.
    """
    shapes = list(map(read_shape_of_floats, outputs))
    return shapes if shapes == _describe_expected(known, None)[1] else None


def as_one_row(outputs: list[Any]) -> list[float]:
    """Return the numbers in some floats and arrays."""
    row: list[float] = []
    for each in outputs:
        row += [each] if isinstance(each, float) else each.ravel().tolist()
    return row


def read_shape_of_floats(leaf: Any) -> tuple[int, ...] | None:
    """Return the shape of a float, or of an array of float64; `None` for anything else."""
    if isinstance(leaf, float):
        return ()
    return leaf.shape if type(leaf) is np.ndarray and leaf.dtype == float else None


@functools.lru_cache
def _describe_expected(known: ValueLayouts, count: int | None) -> tuple[Any, list[Any]]:
    """Return the pytree structure and the leaves' shapes of an evaluation with the
    `known` layouts.
    """
    batch = () if count is None else (count,)
    layouts = known.objective or Layout.of(0.0), known.inequality, known.equality
    trees = tuple(each.unflatten(np.empty((*batch, each.size))) for each in layouts)
    leaves, structure = jax.tree.flatten(trees)
    return structure, [leaf.shape for leaf in leaves]


def as_batches(evaluation: Evaluation) -> Evaluation:
    """Return an evaluation of several points in which each list of numbers has become one array."""

    def convert(kind: str, tree: Any) -> Any:
        try:
            return map_in_order(_as_array, tree, is_leaf=is_array)
        except ValueError:
            raise ValueError(f"{kind} is ragged: its rows differ in length") from None

    arrays = map(convert, Values._fields, unmask(evaluation[:]))
    return Evaluation(*arrays, aux=evaluation.aux)  # type: ignore[misc]


def _as_array(leaf: Any) -> Any:
    return (
        None
        if isinstance(leaf, list | tuple) and not leaf
        else choose_array_module(leaf).asarray(leaf)
    )


def black_box(
    problem: Problem,
    *,
    vectorized: bool = False,
    executor: Executor | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    precondition: Callable[..., Any] | None = None,
) -> Problem:
    """The same problem, for functions that JAX cannot trace: NumPy code, or a simulator.

    `minimize` drives it from Python, and never calls it outside the bounds. The functions get
    float64 NumPy arrays, and an exception in one reaches the caller as itself.

    >>> problem = jaxpso.Problem(lambda x: float(np.sum((x - 1) ** 2)), [-2, -2], [2, 2])
    >>> result = jaxpso.minimize(jaxpso.black_box(problem), max_evals=30)
    >>> bool(result.fun < 1e-9)
    True

    Args:
        problem: the problem. If it is a black box already, it keeps its `precondition` and its
            `timeout`, unless others are given.
        vectorized: the functions take several points, along a leading axis, and return their
            values along a leading axis.
        executor: a `concurrent.futures` executor, or a Dask client, that makes the calls.
        workers: how many calls may be under way at once. Without an `executor` they get a pool of
            processes, which takes lambdas and a notebook's functions too.
        timeout: a call that takes more seconds is a failed point. Without an `executor` the calls
            are made in that pool, so that one can be ended.
        precondition: a cheap function `g(x)`, or `g(x, args)`, that returns one or more values.
            The problem's functions are called only where none of those is above zero.
    """
    checks.instance("problem", problem, Problem, "a jaxpso.Problem")
    earlier = problem._calling or Calling()
    precondition = earlier.precondition if precondition is None else precondition
    timeout = earlier.timeout if timeout is None else timeout
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)  # type: ignore[union-attr]
    checks.instance("executor", executor, Executor | None, "a concurrent.futures.Executor")
    if precondition is not None and not callable(precondition):
        raise TypeError(f"precondition must be a function of x, got {precondition!r}")
    workers = None if workers is None else checks.count("workers", workers)
    timeout = None if timeout in (None, math.inf) else checks.number("timeout", timeout, 0)
    if timeout == 0:
        raise ValueError("timeout must be above 0 seconds; for none, leave it out")
    for name, value in {"executor": executor, "workers": workers, "timeout": timeout}.items():
        if vectorized and value is not None:
            raise ValueError(f"give vectorized or {name}, not both: a batch is a single call")
    if vectorized and problem.random:
        raise ValueError("vectorized cannot be used with random=True: each sample has its own key")
    calling = Calling(bool(vectorized), executor, workers, timeout, precondition)
    return problem._with(_calling=calling)
