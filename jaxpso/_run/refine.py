"""Refinement on its own, to polish any result."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import checks
from jaxpso._core.box import Box
from jaxpso._core.layout import Layout
from jaxpso._core.problem import Problem
from jaxpso._core.result import Result
from jaxpso._core.values import Tolerances, constraints_of
from jaxpso._run import calls, outside
from jaxpso._run.ledger import result_of
from jaxpso._run.solve import anonymous, run_once
from jaxpso._run.task import Task, read_budget

_VALUES = "x", "fun", "inequality", "equality"


def refine(problem: Problem, result: Result, *, max_evals: int = 100_000) -> Result:
    """Polish each run of a result by sequential quadratic programming, from its best point.

    Integer variables are held fixed, and then their neighbours are tried, singly and in pairs. The
    answer is never worse than `result`, whose evaluations it includes in `evals`; it has no
    history. Unless the problem is a black box, it is pure, and differentiable like `solve`.

    >>> problem = jaxpso.suites.get("g07")
    >>> rough = jaxpso.minimize(problem, jaxpso.pso(), max_evals=2000)
    >>> round(float(jaxpso.refine(problem, rough).fun), 6)
    24.306209

    Args:
        problem: the problem that `result` is for, or one like it, such as with other `args`.
        result: one run, or several.
        max_evals: further evaluations for each run, at most. It stops when it has converged.
    """
    checks.instance("problem", problem, Problem, "a jaxpso.Problem")
    checks.instance("result", result, Result, "a jaxpso.Result")
    problem, box = anonymous(problem), Box.of(problem)
    tolerances = Tolerances(problem.inequality_tol, problem.equality_tol)
    task = Task(box, tolerances, -math.inf, None, None, True, read_budget(max_evals), False)
    # A run that was stopped before it began has no point.
    before = jax.lax.stop_gradient(result) if checks.traced(result) else result
    points = box.read_result(before)
    starts = box.snap(jnp.clip(jnp.nan_to_num(points), box.lower, box.upper).T).T[:, :, None]
    if problem._calling is None:
        polished = _polish_compiled(problem, task.knowing(constraints_of(problem)), starts)
    else:
        each = [_polish_black_box(problem, task.replace(x0=start)) for start in starts]
        polished = jax.tree.map(lambda *runs: jnp.stack(runs), *each)
    runs = np.shape(result.fun)
    polished = jax.tree.map(lambda a: a.reshape((*runs, *a.shape[1:])), polished)
    return dataclasses.replace(_continued(before, polished), settings=result.settings)


@jax.jit
def _polish_compiled(problem: Problem, task: Task, starts: jax.Array) -> Result:
    def polish(start: jax.Array) -> Result:
        return run_once(problem, task.replace(x0=start), None, 1, "nan")

    # A few at a time, since each holds a dense Hessian.
    return jax.lax.map(polish, starts, batch_size=None if len(starts) <= 64 else 64)


def _polish_black_box(problem: Problem, task: Task) -> Result:
    values, constraints = calls.call(problem, outside.points(task, outside.begin(task, None)))
    task = task.knowing(constraints)
    run = outside.tell(task, outside.begin(task, None), values)
    while outside.is_running(run):
        values, constraints = calls.call(problem, outside.points(task, run), task.constraints)
        outside.check_unchanged(task, constraints)
        run = outside.tell(task, run, values)
    return result_of(task, run.ledger)


@jax.jit
def _continued(before: Result, after: Result) -> Result:
    """The account of both stages together."""
    # Evaluated again, a point on a constraint's very edge may round to its other side, and the
    # descent then ends a hair behind it. The old values stand, with the new ones' derivatives.
    eps = jnp.finfo(after.fun.dtype).eps

    def close(old: jax.Array, new: jax.Array, share: jax.Array) -> jax.Array:
        each = jnp.abs(new - old) <= share * jnp.maximum(jnp.abs(old), 1)
        return each.all(axis=range(after.fun.ndim, each.ndim))

    worse = before.feasible & (before.fun < after.fun) & close(before.fun, after.fun, eps**0.6)
    for old, new in zip(jax.tree.leaves(before.x), jax.tree.leaves(after.x), strict=True):
        worse &= close(old, new, eps ** (1 / 3))
    worse &= after.feasible

    def better(old: jax.Array, new: jax.Array) -> jax.Array:
        keep = worse.reshape(worse.shape + (1,) * (new.ndim - worse.ndim))
        return jnp.where(keep, old + (new - jax.lax.stop_gradient(new)), new)

    old, new = ({name: getattr(each, name) for name in _VALUES} for each in (before, after))
    best = jax.tree.map(better, old, new) if Layout.of(old) == Layout.of(new) else new
    earlier = before.first_feasible_evals > 0
    later = jnp.where(after.feasible, before.evals + after.first_feasible_evals, 0)
    return dataclasses.replace(
        after,
        **best,
        evals=before.evals + after.evals,
        milestone_evals=before.milestone_evals,
        first_feasible_evals=jnp.where(earlier, before.first_feasible_evals, later),
        first_feasible_fun=jnp.where(earlier, before.first_feasible_fun, after.first_feasible_fun),
    )
