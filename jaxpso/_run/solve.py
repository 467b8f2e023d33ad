"""One run as a pure function."""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp

from jaxpso._core import checks
from jaxpso._core.problem import Problem
from jaxpso._core.result import Result
from jaxpso._core.values import Values, constraints_of, evaluator
from jaxpso._run import compiled, transitions
from jaxpso._run.implicit import Inputs, Solution, as_function_of, hoist_constants
from jaxpso._run.ledger import result_of
from jaxpso._run.task import Algorithm, Task, make_task, read_key


def solve(
    problem: Problem,
    algorithm: Algorithm | None = None,
    *,
    key: Any,
    max_evals: int | None = None,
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
        problem, algorithm, max_evals, target, x0, history: as for `minimize`.
        key: a JAX key. Run `i` of `minimize` uses `jax.random.fold_in(key, i)`.
        unconverged: the derivative of an infeasible or unconverged run. `"zero"` leaves such runs
            out of a batch's gradient; `optimality` tells which they are.
    """
    task = make_task(problem, algorithm, max_evals, target, x0, history)
    checks.known("unconverged", unconverged, ["nan", "zero"])
    if problem._calling is not None:
        raise TypeError("problem is a black box, which solve cannot trace: use minimize")
    problem = anonymous(problem)
    task = task.knowing(constraints_of(problem))
    # With no target, a swarm's generations are one scan of known length.
    fixed = target is None and not task.refines
    block = task.generations if fixed else compiled.block_for(task, jax.default_backend())
    return run_once(problem, task, read_key("key", key), block, unconverged)


def anonymous(problem: Problem) -> Problem:
    """The problem without its name and optimum, which no run may read or be compiled for."""
    if problem.name is None and problem.optimum is None:
        return problem
    return problem.replace(name=None, optimum=None)


@functools.partial(jax.jit, static_argnames=("block", "unconverged"))
def run_once(problem: Problem, task: Task, key: Any, block: int, unconverged: str) -> Result:
    """Search with every gradient stopped, and then give the solution its derivatives."""
    function, constants = hoist_constants(evaluator(problem), jnp.zeros(task.box.size))
    frozen_task, frozen = jax.lax.stop_gradient((task, constants))

    def evaluate(point: jax.Array) -> Values:
        return function(point, *frozen)

    run = transitions.begin(frozen_task, key)
    ledger = compiled.advance(frozen_task, evaluate, run, block=block).ledger
    solution = Solution(ledger.point, ledger.values, ledger.standing)
    inputs = Inputs(task.box, task.tolerances, constants)
    solution = as_function_of(function, unconverged, solution, inputs)
    return result_of(task, ledger._replace(**solution._asdict()))
