"""Refinement on its own, to polish any result."""

import contextlib
import dataclasses
import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._black_box import auxiliary
from jaxpso._black_box.functions import BlackBox
from jaxpso._black_box.loop import BlackBoxRun
from jaxpso._black_box.simulator import Simulator
from jaxpso._core import checks
from jaxpso._core.accuracy import Accuracy
from jaxpso._core.layout import Layout
from jaxpso._diagnose.answer import check_result
from jaxpso._engine.plan import Horizon
from jaxpso._engine.record import Record
from jaxpso._engine.status import Limits, Status
from jaxpso._engine.stepper import SearchStepper
from jaxpso._engine.task import Task
from jaxpso._jax.cache import Cache
from jaxpso._jobs.setup import Setup, prepare_functions, read_budget
from jaxpso._jobs.solve import run_once
from jaxpso._jobs.stepping import keep_black_box_on_host
from jaxpso._problem.box import Box
from jaxpso._problem.derivatives import has_reverse_mode
from jaxpso._problem.instance_boxes import Boxes, find_boxes_of_runs
from jaxpso._problem.instances import find_data_of_runs, recall_instances
from jaxpso._problem.points import read_result
from jaxpso._problem.prepare import shape_like
from jaxpso._problem.problem import Problem
from jaxpso._problem.traced import Traced
from jaxpso._results.from_records import make_result
from jaxpso._results.front import Front
from jaxpso._results.result import Result, follow_precision_of_result, make_zero_point
from jaxpso._results.runs import convert_to_numpy
from jaxpso._solvers.one_descent import sqp
from jaxpso._solvers.sqp.limits import explain_too_large

_VALUES = "x", "fun", "inequality", "equality"
_OF_THE_BEST_POINT = "x", "_chosen", "fun", "violation", "feasible"
# The problem that is refined may give these in another structure than the result has.
_OTHER_OUTPUTS = "inequality", "equality", "aux", "standard_error"
# For random functions. A user is unlikely to have searched with this seed.
_SEED = 0x5EED_5EED
_MOST_RUNS_AT_ONCE = 64  # Each holds a dense Hessian.


@follow_precision_of_result
@keep_black_box_on_host
def refine(
    problem: Problem, result: Result, *, max_evals: int = 100_000, instances: Any = None
) -> Result:
    """Polish each run of a result by sequential quadratic programming, from its best point.

    Integer variables are held fixed, and then their neighbours are tried, singly and in pairs.
    Beyond 1,000 variables it descends without matrices, and leaves the integers.
    Choices and permutations stay as they are. The answer is never worse than `result`, whose
    evaluations it includes in `evals`; it has no history. Unless the problem is a black box, it is
    pure, and differentiable like `solve`. It computes in the precision of `result`.

    Random functions get a stochastic descent from each point instead. That spends all of
    `max_evals`, and its answer may be worse by chance.

    >>> problem = jaxpso.suites.get("g07")
    >>> rough = jaxpso.minimize(problem, jaxpso.pso(), max_evals=2000)
    >>> round(float(jaxpso.refine(problem, rough).fun), 6)
    24.306209

    Args:
        problem: the problem that `result` is for, or one like it, such as with other `args`.
        result: one run, or several.
        max_evals: further evaluations for each run, at most. It stops when it has converged.
        instances: as for `minimize`; needed only for a result that was loaded, sliced or traced.
    """
    if isinstance(result, Front):
        raise TypeError(
            "result must be a jaxpso.Result, got a Front. To polish one of its points, give that as"
            " x0 to jaxpso.minimize, for a problem with one objective"
        )
    checks.instance("result", result, Result, "a jaxpso.Result")
    problem, cases = recall_instances(problem, result, instances)
    problem = shape_like(problem, make_zero_point(result))
    functions, count = prepare_functions(problem, cases), np.size(result.fun)
    before = jax.lax.stop_gradient(result) if checks.is_traced(result) else result
    box, boxes = Box.of(problem), find_boxes_of_runs(problem, cases, count)
    box = boxes.generalise(box) if boxes else box

    starts = jax.vmap(functools.partial(_bring_inside, box))(read_result(before, box), boxes)
    setup = Setup.of(problem, sqp(), box, starts[0], Limits(read_budget(max_evals)))
    each = _Polishing(
        starts,
        find_data_of_runs(cases, count),
        boxes,
        jax.random.split(jax.random.key(_SEED), count),
    )
    failure = None
    if isinstance(functions, Traced):
        task = setup.make_task(functions.constraints)
        reason = None if problem.random else explain_too_large(task.problem)
        if reason and not has_reverse_mode(functions.__call__, box.size):
            raise ValueError(f"problem: {reason}, and JAX gives no gradient in reverse mode")
        each = each._replace(data=functions.convert_data(each.data))
        polished = Cache(task, functions.limit_memory(), each).call(
            _polish, horizon=Horizon.of(task)
        )
    else:
        polished, failure = _polish_black_box(setup, functions, each)

    runs = np.shape(result.fun)
    polished = jax.tree.map(lambda a: a.reshape((*runs, *a.shape[1:])), polished)
    without_aux = (dataclasses.replace(each, aux=None) for each in (before, polished))
    polished = dataclasses.replace(_join_stages(*without_aux), aux=polished.aux)
    if failure:
        polished = _keep_runs_not_reached(before, polished)
    polished = dataclasses.replace(
        polished if checks.is_traced(polished) else convert_to_numpy(polished),
        settings=result.settings,
        _by_instance=bool(cases),
        _instances=result._instances if instances is None else (instances,),
    )
    if failure:
        failure.result = polished  # type: ignore[attr-defined]
        raise failure
    if isinstance(functions, Traced):
        return check_result(problem, functions, polished, cases)
    return polished


class _Polishing(NamedTuple):
    """What differs between the runs that are to be polished, for one of them or along a first axis.

    Attributes:
        start: its point, as a column.
        data, boxes: its instance's own `args` and bounds.
        key: for random functions.
    """

    start: jax.Array
    data: dict[int, Any]
    boxes: Boxes | None
    key: jax.Array

    def adapt(self, task: Task) -> Task:
        """Give the shared task this run's box and starting point."""
        task = task.of_instance(self.boxes)
        return task.replace(problem=task.problem.replace(x0=self.start))


def _bring_inside(box: Box, point: jax.Array, own: Boxes | None) -> jax.Array:
    """Return the nearest point of the box, as a column. A run that never began has only NaN."""
    box = own.insert_into(box) if own else box
    return box.snap(jnp.clip(jnp.nan_to_num(point), box.lower, box.upper)[:, None])


def _polish(task: Task, functions: Traced, runs: _Polishing, horizon: Horizon) -> Result:
    def polish(run: _Polishing) -> Result:
        return run_once(run.adapt(task), functions.of_instance(run.data), run.key, horizon)

    # Equal groups, since a remainder would be compiled apart.
    count = len(runs[0])
    size = math.ceil(count / math.ceil(count / _MOST_RUNS_AT_ONCE))
    groups = np.minimum(np.arange(math.ceil(count / size) * size), count - 1).reshape(-1, size)
    in_groups = jax.lax.map(jax.vmap(polish), jax.tree.map(lambda a: a[groups], runs))
    return jax.tree.map(lambda a: a.reshape(groups.size, *a.shape[2:])[:count], in_groups)


def _polish_black_box(
    setup: Setup, functions: BlackBox, each: _Polishing
) -> tuple[Result, BaseException | None]:
    """Return the polished runs, and any exception that has cut them short."""
    make_task, runs = functools.cache(setup.make_task), []
    failure: BaseException | None = None
    with contextlib.closing(Simulator(functions)) as simulator:
        for index in range(len(each.start)):
            own: _Polishing = jax.tree.map(operator.itemgetter(index), each)
            stepper = SearchStepper(own.adapt(make_task(simulator.constraints)), own.key)
            runs.append((own, run := BlackBoxRun(stepper, functions.of_instance(own.data), index)))
            try:
                if not failure:
                    run.advance(simulator)
                if not failure and run.is_provisional and simulator.constraints:
                    run.learn(own.adapt(make_task(simulator.constraints)))
                    run.advance(simulator)
            except BaseException as error:
                failure = error

    results = []
    for own, run in runs:
        if run.is_provisional:
            run.learn(own.adapt(make_task(simulator.layouts)))
        results.append(make_result(run.stepper.task, _mark_as_ended(run.finish(simulator))))
    aux = [run.aux or {} for _, run in runs]
    stacked = auxiliary.rebuild(auxiliary.stack(aux, [1] * len(aux)), simulator.example_of_aux)
    result = jax.tree.map(lambda *runs: np.stack(runs), *results)
    return dataclasses.replace(result, aux=stacked), failure


def _mark_as_ended(record: Record) -> Record:
    is_cut_short = record.status == Status.RUNNING
    return record._replace(status=jnp.where(is_cut_short, Status.INTERRUPTED, record.status))


def _keep_runs_not_reached(before: Result, after: Result) -> Result:
    """`after`, where a run that was interrupted before it had a point keeps its old one."""
    is_kept = (after.status == Status.INTERRUPTED) & ~jnp.isfinite(after.violation)
    if not is_kept.any():
        return after

    def either(old: Any, new: Any) -> Any:
        keep = is_kept.reshape(is_kept.shape + (1,) * (np.ndim(new) - is_kept.ndim))
        return np.where(keep, old, new)

    def has_same_layout(name: str) -> bool:
        return Layout.of(getattr(before, name)) == Layout.of(getattr(after, name))

    names = *_OF_THE_BEST_POINT, *filter(has_same_layout, _OTHER_OUTPUTS)
    with_old_points = dataclasses.replace(after, **{name: getattr(before, name) for name in names})
    return jax.tree.map(either, with_old_points, after)


@jax.jit
def _join_stages(before: Result, after: Result) -> Result:
    """Return the result of both stages together."""
    # Evaluated again, a point on a constraint's boundary may round to the infeasible side. The
    # descent then ends just inside, very slightly worse than before. In that case keep the old
    # values, with the derivatives of the new ones.

    def close(old: jax.Array, new: jax.Array, share: float) -> jax.Array:
        each = jnp.abs(new - old.astype(float)) <= share * jnp.maximum(jnp.abs(old), 1)
        return each.all(axis=range(after.fun.ndim, each.ndim))

    worse = (
        before.feasible
        & (before.fun < after.fun)
        & close(before.fun, after.fun, Accuracy.improvement)
    )
    for old, new in zip(jax.tree.leaves(before.x), jax.tree.leaves(after.x), strict=True):
        worse &= close(old, new, Accuracy.near_a_constraint)
    worse &= after.feasible

    def best_of_both(old: jax.Array, new: jax.Array) -> jax.Array:
        keep = worse.reshape(worse.shape + (1,) * (new.ndim - worse.ndim))
        is_real = jnp.issubdtype(new.dtype, jnp.floating)
        return jnp.where(keep, old + (new - jax.lax.stop_gradient(new)), new) if is_real else new

    old, new = ({name: getattr(each, name) for name in _VALUES} for each in (before, after))
    best = jax.tree.map(best_of_both, old, new) if Layout.of(old) == Layout.of(new) else new
    was_feasible = before.first_feasible_evals > 0
    later = jnp.where(after.feasible, before.evals + after.first_feasible_evals, 0)
    return dataclasses.replace(
        after,
        **best,
        evals=before.evals + after.evals,
        milestone_evals=before.milestone_evals,
        first_feasible_evals=jnp.where(was_feasible, before.first_feasible_evals, later),
        first_feasible_fun=jnp.where(
            was_feasible, before.first_feasible_fun, after.first_feasible_fun
        ),
    )
