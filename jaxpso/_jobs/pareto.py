"""`minimize` and `solve` for several objectives."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, NoReturn

import jax

from jaxpso._core import checks
from jaxpso._diagnose.answer import check_result
from jaxpso._engine.plan import Horizon
from jaxpso._engine.task import Task
from jaxpso._engine.whole_runs import run_to_the_end
from jaxpso._jax.cache import Cache
from jaxpso._jobs import minimize as single
from jaxpso._jobs.progress import Progress
from jaxpso._jobs.setup import RunOptions, prepare_traced_functions, read_key, read_setup
from jaxpso._problem.mistakes import explain_misplaced_arguments
from jaxpso._problem.prepare import shape_like
from jaxpso._problem.problem import Problem
from jaxpso._problem.traced import Traced
from jaxpso._results.from_records import arrange_front, make_front
from jaxpso._results.front import Front
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.fronts.catalogue import FrontAlgorithm

POINTS = 100


def mark_as_front(problem: Problem, points: Any) -> Problem:
    """Return the problem, marked to be solved for a front of at most this many points."""
    checks.instance("problem", problem, Problem, "a jaxpso.Problem")
    return problem._with(_front_size=checks.count("points", points, least=2))


@explain_misplaced_arguments
def minimize(
    problem: Problem,
    algorithm: FrontAlgorithm | Algorithm | None = None,
    *,
    points: int = POINTS,
    seed: Any = 0,
    runs: int | None = None,
    instances: Any = None,
    max_evals: int | None = None,
    x0: Any = None,
    history: bool = False,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    time_limit: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    log: bool = False,
    dtype: Any = None,
    patience: None = None,
    target: None = None,
    milestone: None = None,
) -> Front:
    """Find the trade-offs between two to five objectives, once or many times.

    >>> problem = jaxpso.Problem(
    ...     lambda x: {"cost": x[0], "mass": x[1]}, [0, 0], [4, 4],
    ...     inequality=lambda x: 1 - x[0] * x[1],
    ... )
    >>> front = jaxpso.pareto.minimize(problem, points=3)
    >>> [round(float(area), 6) for area in front.fun["cost"] * front.fun["mass"]]
    [1.0, 1.0, 1.0]

    Args:
        problem: its objective returns an array, a list or a dict. All are minimised.
        algorithm: `hybrid()` unless given; `mopso()`, `nsga2()`, or an `Algorithm` of your own.
        points: the most points that a front holds.
        max_evals: the budget of each run. By default it is 300 for each point, times the square
            root of the number of variables.
        seed, runs, instances, x0, history, progress, checkpoint, time_limit, callback, log, dtype:
            as for `jaxpso.minimize`.
        patience, target, milestone: are refused, since a front has no one best value.
    """
    found: Any = single.minimize(
        mark_as_front(problem, points),
        algorithm,  # type: ignore[arg-type]
        seed=seed,
        runs=runs,
        instances=instances,
        max_evals=max_evals,
        x0=x0,
        history=history,
        progress=progress,
        checkpoint=checkpoint,
        time_limit=time_limit,
        callback=callback,
        log=log,
        dtype=dtype,
        patience=patience,
        target=target,
        milestone=milestone,
    )
    return found


def solve(
    problem: Problem,
    algorithm: FrontAlgorithm | Algorithm | None = None,
    *,
    key: Any,
    points: int = POINTS,
    max_evals: int | None = None,
    x0: Any = None,
    history: bool = False,
) -> Front:
    """Return one front as a pure function, for `jit`, `vmap` and `lax.scan`. It has no derivative.

    Args:
        problem, algorithm, points, max_evals, x0, history: as for `minimize`.
        key: a JAX key. Run `i` of `minimize` uses `jax.random.fold_in(key, i)`.
    """
    problem = shape_like(mark_as_front(problem, points), x0)
    functions = prepare_traced_functions(problem, "pareto.minimize")
    options = RunOptions(max_evals, x0=x0, history=history)
    task = read_setup(problem, functions, algorithm, options).make_task(functions.constraints)
    front = Cache(task, functions).call(_run_once, read_key("key", key), horizon=Horizon.of(task))
    return check_result(problem, functions, front)


def _run_once(task: Task, functions: Traced, key: Any, horizon: Horizon) -> Front:
    task, functions = _refuse_derivative((task, functions))
    record = run_to_the_end(task, functions, key, horizon)
    aux = jax.vmap(functions.compute_aux, in_axes=1)(arrange_front(record).points)
    return dataclasses.replace(make_front(task, record), aux=aux)


@jax.custom_jvp
def _refuse_derivative(inputs: Any) -> Any:
    """Return the inputs, refusing a derivative. Without this it would silently be zero."""
    return inputs


@_refuse_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> NoReturn:
    raise NotImplementedError(
        "jaxpso.pareto.solve has no derivative, since a front's points may slide along it."
        " Differentiate jaxpso.solve for one objective under limits on the others, or stop the"
        " gradient of the problem's inputs"
    )
