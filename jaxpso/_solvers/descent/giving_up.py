"""When a descent ends before it has converged, to leave its evaluations to other searches."""

import jax
import jax.numpy as jnp

from jaxpso._engine.requests import Best
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.sqp.state import Sqp

# All tuned.
_ITERATIONS, _ITERATIONS_PER_VARIABLE = 100, 10
_TIMES_LONGER_IF_BEST = 4
_ITERATIONS_TO_JUDGE_PACE = 3


def most_iterations(problem: FlatProblem) -> int:
    """How many iterations a descent may take, unless it holds the run's best point."""
    return _ITERATIONS + _ITERATIONS_PER_VARIABLE * problem.box.size


def is_out_of_iterations(problem: FlatProblem, sqp: Sqp, best: Best) -> jax.Array:
    """Whether a descent has had all its iterations. One that holds the best point gets more."""
    is_best = (best.violation == 0) & (sqp.objective <= best.objective)
    return sqp.iterations >= most_iterations(problem) * jnp.where(is_best, _TIMES_LONGER_IF_BEST, 1)


def cannot_catch_up(problem: FlatProblem, before: Sqp, after: Sqp, best: Best) -> jax.Array:
    """Whether a descent cannot reach the run's best objective within its iterations.

    Its pace is taken as the larger expected decrease of two successive line searches.
    """
    pace = jnp.maximum(abs(before.line.expected_decrease), abs(after.line.expected_decrease))
    is_too_slow = pace * most_iterations(problem) < before.objective - best.objective
    return is_too_slow & (best.violation == 0) & (before.iterations >= _ITERATIONS_TO_JUDGE_PACE)
