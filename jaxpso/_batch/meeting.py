"""The first look at a problem's functions, before any run starts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxpso._core import checks
from jaxpso._core.box import precision
from jaxpso._core.problem import Evaluation, Problem
from jaxpso._core.values import Constraints, Values, constraints_of, evaluator
from jaxpso._run import calls, outside
from jaxpso._run.implicit import hoist_constants
from jaxpso._run.task import Task


class Meeting(NamedTuple):
    """What that look gave.

    Attributes:
        constraints: their layouts.
        witness: gives a few points, as columns, by whose values a checkpoint knows the problem.
        evaluate: gives the values at such points.
        head: a black box's evaluations, which are the first run's first, and are not made again.
    """

    constraints: Constraints
    witness: Callable[[], np.ndarray]
    evaluate: Callable[..., Values]
    head: list[Evaluation]


def refuse_tracers(tree: object) -> None:
    """`minimize` runs in Python, so cannot be transformed."""
    if checks.traced(tree):
        raise TypeError("minimize cannot run under jit, vmap or grad: use jaxpso.solve there")


def meet(problem: Problem, task: Task, key: jax.Array) -> Meeting:
    """Trace the functions, or call a black box at the first run's first point."""

    def starts() -> np.ndarray:
        return np.asarray(outside.points(task, outside.begin(task, jax.random.fold_in(key, 0))))

    if problem._calling is None:
        constraints = constraints_of(problem)
        refuse_tracers(hoist_constants(evaluator(problem), np.zeros(task.box.size, precision()))[1])
        evaluate = jax.vmap(evaluator(problem), in_axes=-1, out_axes=-1)
        return Meeting(constraints, lambda: starts()[:, -8:], evaluate, [])

    head: list[Evaluation] = []
    for point in starts().T[:, :, None]:
        if problem._calling.vectorized:
            values, constraints = calls.call(problem, point)
            break
        calls.call_each(problem, point, head)
        values, constraints = calls.gather(head[-1:], None)
        # A point that failed may not show the constraints' shapes.
        if not any(calls.is_bare_failure(head[-1], kind) for kind in ("inequality", "equality")):
            break
    unused = [values]

    def recall(points: np.ndarray) -> Values:
        if unused and np.array_equal(points, point):
            return unused.pop()
        return calls.call(problem, points, constraints)[0]

    return Meeting(constraints, lambda: point, recall, head)
