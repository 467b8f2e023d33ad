"""Checking a result of traced functions. One that is known to be wrong is an error."""

import dataclasses
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import checks
from jaxpso._core.batching import max_over_batch
from jaxpso._core.feasibility import find_best
from jaxpso._core.layout import precision
from jaxpso._core.warn import protect_result
from jaxpso._diagnose.plain_calls import find_disagreement
from jaxpso._engine.status import Status
from jaxpso._jax import compat, runtime_errors, silent_faults
from jaxpso._jax.on_host import call_on_host
from jaxpso._jax.program import Trace
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.instance_boxes import Boxes
from jaxpso._problem.instances import InstanceData, insert_data
from jaxpso._problem.mistakes import BLACK_BOX_REMEDY
from jaxpso._problem.prepare import flatten_problem
from jaxpso._problem.problem import Problem
from jaxpso._problem.traced import Traced
from jaxpso._problem.values import Values
from jaxpso._problem.variables.tree import encode_values
from jaxpso._results.front import Front
from jaxpso._results.result import Result

R = TypeVar("R", Result, Front)

_FROZEN = (
    "the problem's functions hold other numbers each time that they are traced, so they are random"
    " or keep a state, which tracing froze. Fix their random numbers, draw from the key that"
    f" random=True gives them, or {BLACK_BOX_REMEDY}"
)


def check_result(
    problem: Problem,
    functions: Traced,
    result: R,
    instances: InstanceData | None = None,
) -> R:
    """Return the result, unless it is known to be wrong. It is then attached to the error.

    Under a transformation no error can depend on the answer, so a wrong run is marked as failed.
    """
    flat = flatten_problem(problem, functions)
    is_traced = checks.is_traced((problem, functions, result)) or compat.is_under_a_transformation()
    can_be_called = not (is_traced or problem.random or functions.costs.has_effects)
    with protect_result(lambda: result):
        if functions.code.may_raise:
            result = _raise_if_all_failed(problem, flat, functions, result, is_traced)
        if can_be_called:
            _check_by_plain_calls(problem, flat, functions, jax.device_get(result), instances)
        if can_be_called and not functions.code.has_suspects:
            return result
        trace = functions.trace_again(problem)
        if not (can_be_called or functions.has_constants_of(trace)):
            raise ValueError(_FROZEN)
        suspects = silent_faults.find_suspects(trace.jaxpr)
        # A callback may be noisy or costly, and a call with side effects would be noticed.
        if not suspects or functions.costs.needs_a_callback or functions.costs.has_effects:
            return result
        faults = functools.partial(
            _find_faults, flat, functions, trace, suspects, result, instances
        )
        every = np.ones(len(suspects), bool)
        if is_traced:
            return _mark_as_failed(result, faults(every))
        if call_on_host(functools.partial(faults, every)).any():
            for suspect, alone in zip(suspects, np.eye(len(suspects), dtype=bool), strict=True):
                if call_on_host(functools.partial(faults, alone)).any():
                    raise suspect.error()
        return result


def _raise_if_all_failed(
    problem: Problem, flat: FlatProblem, functions: Traced, result: R, is_traced: bool
) -> R:
    """Return the result. If every point of every run has failed, raise the functions' own error."""
    has_failed = (result.status == Status.FAILED.value).all()
    if not (is_traced or has_failed):
        return result
    inputs = [_flatten_points(flat, result)[0], *jax.tree.leaves(functions.args)]
    traced = functions.trace_again(problem).jaxpr
    if not is_traced:
        runtime_errors.raise_now(traced, inputs)
        return result
    return runtime_errors.raise_later(traced, inputs, ~max_over_batch(~has_failed), result)


def _flatten_points(flat: FlatProblem, result: Result | Front) -> jax.Array:
    """Return all of a result's points, as rows."""
    coordinates = encode_values("x", flat.box.variables, jax.lax.stop_gradient(result.x))
    points = flat.box.layout.flatten(coordinates, np.shape(result.violation))
    return points.reshape(-1, flat.box.size).astype(precision())


def _find_faults(
    flat: FlatProblem,
    functions: Traced,
    trace: Trace,
    suspects: list[silent_faults.Suspect],
    result: Result | Front,
    instances: InstanceData | None,
    which: np.ndarray,
) -> jax.Array:
    """Whether some of these suspects go wrong, at each of a result's points."""
    shape, points = np.shape(result.violation), _flatten_points(flat, result)
    data = jax.tree.map(jnp.asarray, functions.convert_data(instances.varied) if instances else {})
    rows = instances.index_runs(len(points)) if instances else np.zeros(len(points), int)

    def at_one(each: tuple[jax.Array, jax.Array]) -> jax.Array:
        point, row = each
        args = functions.args | {place: leaf[row] for place, leaf in data.items()}
        inputs = [point, *jax.tree.leaves(args)]
        return silent_faults.is_wrong(trace.jaxpr, suspects, which, inputs)

    is_wrong = jax.lax.map(at_one, (points, rows)).reshape(shape)
    return is_wrong & (result.violation < np.inf)


def _mark_as_failed(result: R, is_wrong: jax.Array) -> R:
    """Return the result in which the runs with a wrong point have failed, and are not feasible."""
    has_failed = is_wrong.any(axis=-1) if isinstance(result, Front) else is_wrong
    flag = "kept" if isinstance(result, Front) else "feasible"
    changes: dict[str, Any] = {
        "status": jnp.where(has_failed, Status.FAILED.value, result.status),
        "violation": jnp.where(is_wrong, jnp.inf, result.violation),
        flag: getattr(result, flag) & ~is_wrong,
    }
    return dataclasses.replace(result, **changes)


def _check_by_plain_calls(
    problem: Problem,
    flat: FlatProblem,
    functions: Traced,
    result: Result | Front,
    instances: InstanceData | None,
) -> None:
    """Refuse a result whose values the problem's own functions do not give at its best point.

    Of several instances, only the first and the last are checked.
    """
    count, boxes = instances.size if instances else 1, Boxes.of(problem, instances)
    for row in sorted({0, count - 1}):
        index = _find_best_of_instance(result, row, count)
        if not np.reshape(result.evals, (count, -1))[row].any():
            continue
        point, values = _read_point(flat, result, index)
        own = insert_data(problem, instances.rows(row)) if instances else problem
        box = boxes.rows(row).insert_into(flat.box) if boxes else flat.box
        if difference := find_disagreement(own, flat.replace(box=box), functions, point, values):
            label = f"{problem.name}: " if problem.name else ""
            which = f" (instance {row})" if instances else ""
            raise ValueError(f"{label}do not trust this result{which}. {difference}")


def _find_best_of_instance(result: Result | Front, row: int, count: int) -> tuple[Any, ...]:
    """Return the index of the best point of instance `row`.

    A front's is best in its first objective.
    """
    first = result._objectives[..., 0] if isinstance(result, Front) else result.fun
    fun, violation = (a.reshape(count, -1) for a in (first, result.violation))
    return np.unravel_index(row * fun.shape[1] + find_best(violation[row], fun[row]), first.shape)


def _read_point(flat: FlatProblem, result: Result | Front, index: Any) -> tuple[np.ndarray, Values]:
    """Return one of a result's points, flat, and the values there."""
    fun = result._objectives if isinstance(result, Front) else result.fun
    trees = result.x, result.inequality, result.equality
    x, inequality, equality = jax.tree.map(lambda array: np.asarray(array)[index], trees)
    layouts = flat.constraints
    rows = layouts.inequality.flatten(inequality), layouts.equality.flatten(equality)
    coordinates = encode_values("x", flat.box.variables, x)
    return flat.box.layout.flatten(coordinates), Values(fun[index], *rows)
