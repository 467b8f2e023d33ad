"""A solver with a loop of its own, as an algorithm. `_batch/external.py` runs it."""

import hashlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpso._core.part import Part, description
from jaxpso._engine.requests import SearchState
from jaxpso._engine.search import GenerationalSearch
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values


class External(Part):
    """A solver that calls the functions itself. `jaxpso.external` makes one."""

    solver: Callable[..., Any]


class ExternalSearch(GenerationalSearch):
    """A search of one point at a time, which its runner puts into the state from outside."""

    external: External

    def start(self, problem: FlatProblem, key: Any) -> SearchState:
        return {"point": jnp.zeros(problem.box.size)}

    def points(self, problem: FlatProblem, state: SearchState) -> jax.Array:
        return state["point"][:, None]

    def tell(self, problem: FlatProblem, state: SearchState, values: Values) -> SearchState:
        return state

    def generation_size(self, problem: FlatProblem) -> int:
        return 1

    def revisions(self) -> dict[str, int]:
        return {"point": 1}

    def settings(self) -> dict[str, Any]:
        described = description(self.external) | {"source": _digest(self.external.solver)}
        return {"algorithm": described, "refines": False}


def _digest(solver: Any) -> str | None:
    """A digest of a solver's source and settings, so that a checkpoint notices an edit."""
    bound = [*getattr(solver, "args", ()), *getattr(solver, "keywords", {}).items()]
    function = getattr(solver, "func", solver)
    try:
        source = inspect.getsource(function if inspect.isroutine(function) else type(function))
    except (OSError, TypeError):
        return None
    return hashlib.sha256(f"{source}{description(bound)}".encode()).hexdigest()[:16]


def external(solver: Callable[..., Any]) -> External:
    """A solver with its own loop, such as one of SciPy's, for `minimize` and `compare`.

    It is called once for each run, as `solver(evaluate, lower, upper, seed)`, with flat NumPy
    bounds and a whole number. `evaluate(x)` gives one point's `objective`, `violation`,
    `inequality` and `equality`, or rows of those for rows of points. We bring the point into the
    box, count it, and keep the best. What the solver returns is ignored.

    At the budget, or at any other reason to stop, `evaluate` raises an exception that is not an
    `Exception`, and which the solver should let pass. A solver that returns sooner has `converged`.

    >>> from scipy.optimize import dual_annealing
    >>> def annealing(evaluate, lower, upper, seed):
    ...     def penalised(x):
    ...         values = evaluate(x)
    ...         return values.objective + 100 * values.violation
    ...     dual_annealing(penalised, np.column_stack([lower, upper]), rng=seed)
    >>> problem = jaxpso.suites.get("g24")
    >>> int(jaxpso.minimize(problem, jaxpso.external(annealing), max_evals=1000).evals)
    1000
    """
    usage = "solver must be a function solver(evaluate, lower, upper, seed)"
    if not callable(solver):
        raise TypeError(f"{usage}, got {solver!r}")
    try:
        inspect.signature(solver).bind("evaluate", "lower", "upper", "seed")
    except TypeError as error:
        raise TypeError(f"{usage}: {error}") from None
    except ValueError:
        pass  # A compiled function may have no signature.
    return External(solver)
