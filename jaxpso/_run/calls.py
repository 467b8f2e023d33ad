"""Calling a black box's functions."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpso._core.layout import Layout, array_module, is_array
from jaxpso._core.problem import Evaluation, Problem
from jaxpso._core.values import Constraints, Values, flatten_evaluation


def _call_one(problem: Problem, x: Any) -> Evaluation:
    # A copy, since a simulator may return the same buffer every time.
    return jax.tree.map(np.array, problem.evaluate(x))


def call_each(
    problem: Problem, points: Any, found: list[Evaluation], deadline: float = math.inf
) -> None:
    """Evaluate the columns of `points` into `found`, which keeps what an interruption leaves.

    Past the `deadline`, on the monotonic clock, no further point is waited for.
    """
    assert problem._calling is not None
    layout = Layout.of(problem.lower)
    rows = np.array(points, np.float64).T
    xs = (jax.tree.map(lambda a: a[()], layout.unflatten(row)) for row in rows)
    calls: list[Callable[[], Evaluation]]
    if executor := problem._calling.executor:
        # A process pool pickles the problem, which therefore must not hold the pool.
        plain = Problem(**problem._arguments())
        futures = [executor.submit(_call_one, plain, x) for x in xs]
        calls = [future.result for future in futures]
    else:
        futures, calls = [], [functools.partial(_call_one, problem, x) for x in xs]
    try:
        for evaluation in calls:
            found.append(evaluation())
            if time.monotonic() > deadline:
                break
    finally:
        for future in futures:
            future.cancel()


def is_bare_failure(evaluation: Evaluation, kind: str) -> bool:
    """Whether a plain NaN, or nothing beside a NaN objective, stands in for these constraints."""
    tree = getattr(evaluation, kind)
    value = evaluation.objective if tree is None else tree
    bare = isinstance(value, np.ndarray) and value.shape == () and value.dtype.kind == "f"
    return bare and bool(np.isnan(value))


def gather(found: list[Evaluation], known: Constraints | None) -> tuple[Values, Constraints]:
    """Evaluations of single points, as flat values. A failed point need not have their shapes."""
    for kind in "inequality", "equality":
        failed = [is_bare_failure(evaluation, kind) for evaluation in found]
        if any(failed) and (known or not all(failed)):
            layout = (
                getattr(known, kind)
                if known
                else Layout.of(getattr(found[failed.index(False)], kind))
            )
            blank = {kind: layout.unflatten(np.full(layout.size, np.nan))}
            found = [
                e._replace(**blank) if bad else e for e, bad in zip(found, failed, strict=True)
            ]
    layouts = {Layout.of(evaluation) for evaluation in found}
    if len(layouts) > 1:
        first, second, *_ = layouts
        raise ValueError(f"the functions' values change shape between points: {first}, {second}")
    return flatten_evaluation(jax.tree.map(lambda *each: np.stack(each), *found), (len(found),))


def call(
    problem: Problem, points: Any, known: Constraints | None = None
) -> tuple[Values, Constraints]:
    """A black box's values at the columns of `points`, whose constraints may be `known`."""
    assert problem._calling is not None
    if problem._calling.vectorized:
        rows = np.array(points, np.float64).T
        evaluation = problem.evaluate(Layout.of(problem.lower).unflatten(rows))
        return flatten_evaluation(as_batches(evaluation), (len(rows),))
    found: list[Evaluation] = []
    call_each(problem, points, found)
    return gather(found, known)


def as_batches(evaluation: Evaluation) -> Evaluation:
    """An evaluation of several points in which each list of numbers has become one array."""

    def convert(kind: str, tree: Any) -> Any:
        try:
            return jax.tree.map(_as_array, tree, is_leaf=is_array)
        except ValueError:
            raise ValueError(f"{kind} is ragged: its rows differ in length") from None

    return Evaluation(*map(convert, evaluation._fields, evaluation))


def _as_array(leaf: Any) -> Any:
    return None if isinstance(leaf, list | tuple) and not leaf else array_module(leaf).asarray(leaf)
