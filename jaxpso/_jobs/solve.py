"""One run as a pure function."""

import dataclasses
from typing import Any, Literal

import jax

from jaxpso._core import checks
from jaxpso._diagnose.answer import check_result
from jaxpso._engine.equality_check import check_tolerances, needs_a_check
from jaxpso._engine.plan import Horizon
from jaxpso._engine.task import Task
from jaxpso._engine.whole_runs import run_to_the_end
from jaxpso._jax.cache import Cache
from jaxpso._jobs.setup import (
    RunOptions,
    prepare_traced_functions,
    read_key,
    read_setup,
    refuse_external,
)
from jaxpso._problem.prepare import shape_like
from jaxpso._problem.problem import Problem
from jaxpso._problem.traced import Traced
from jaxpso._results.from_records import make_result
from jaxpso._results.result import Result
from jaxpso._sensitivity.implicit import Inputs, Solution, attach_derivatives
from jaxpso._sensitivity.near import remove_margins
from jaxpso._solvers.catalogue import AnyAlgorithm
from jaxpso._solvers.random.validated import Validated


def solve(
    problem: Problem,
    algorithm: AnyAlgorithm | None = None,
    *,
    key: Any,
    max_evals: int | None = None,
    patience: int | None = None,
    target: Any = None,
    x0: Any = None,
    history: bool = False,
    unconverged: Literal["nan", "zero"] = "nan",
) -> Result:
    """One run as a pure function, for `jit`, `vmap`, `grad` and `lax.scan`.

    The result's `x`, `fun` and constraint values have first derivatives with respect to `args`, to
    values that the functions close over, and to the bounds. They come from the optimality
    conditions at the solution, so their cost does not grow with the budget.

    >>> def least(floor):
    ...     problem = jaxpso.Problem(lambda x: x**2, -5, 5, inequality=lambda x: floor - x)
    ...     return jaxpso.solve(problem, key=jax.random.key(0), max_evals=200).fun
    >>> round(float(jax.grad(least)(1.5)), 6)
    3.0

    Args:
        problem, algorithm, max_evals, patience, target, x0, history: as for `minimize`.
        key: a JAX key. Run `i` of `minimize` uses `jax.random.fold_in(key, i)`.
        unconverged: the derivative of an infeasible or unconverged run. `"zero"` leaves such runs
            out of a batch's gradient; `optimality` tells which they are, and why.
    """
    refuse_external(algorithm, "solve")
    problem = shape_like(problem, x0)
    functions = prepare_traced_functions(problem, "minimize")
    options = RunOptions(max_evals, patience, target, x0=x0, history=history)
    task = read_setup(problem, functions, algorithm, options).make_task(functions.constraints)
    checks.known("unconverged", unconverged, ["nan", "zero"])
    cache = Cache(task, functions)
    result = cache.call(
        run_once, read_key("key", key), horizon=Horizon.of(task), unconverged=unconverged
    )
    return check_result(problem, functions, result)


def run_once(
    task: Task, functions: Traced, key: Any, horizon: Horizon, unconverged: str = "nan"
) -> Result:
    """Search with every gradient stopped, and then give the solution its derivatives."""
    record = run_to_the_end(task, functions, key, horizon)
    if needs_a_check(task) and not functions.costs.has_effects:
        fixed_task, fixed_functions = jax.lax.stop_gradient((task, functions))
        record = check_tolerances(fixed_task, record, fixed_functions.at_columns)
    solution = Solution(record.point, record.values, record.violation)
    problem = task.problem.replace(x0=None)
    inputs = Inputs(problem, functions)
    if isinstance(task.search, Validated):
        assert record.errors is not None
        means = functions.averaged(*task.search.find_last_sample(key))
        errors = record.errors.inequality
        inputs = Inputs(remove_margins(problem, means, record.point, errors), means)
    solution = attach_derivatives(unconverged, solution, inputs, (task.search, task.problem.x0))
    result = make_result(task, record._replace(**solution._asdict()))
    return dataclasses.replace(result, aux=functions.compute_aux(solution.point))
