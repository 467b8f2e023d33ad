"""A solver with a loop of its own, as an algorithm. `external_stepper` runs it."""

import hashlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.part import Part, describe_part
from jaxpso._engine.requests import Loop, Mode, ValuesRequest
from jaxpso._engine.search import Facts, Search
from jaxpso._problem.flat import FlatProblem


class External(Part):
    """A solver that calls the functions itself. `jaxpso.external` makes one."""

    solver: Callable[..., Any]


class ExternalState(NamedTuple):
    """The point that is being entered in the record. The solver's own state is in its thread."""

    point: jax.Array


class ExternalSearch(Search[ExternalState]):
    """A search of one point at a time, which an `ExternalStepper` puts into its state."""

    external: External

    @property
    def facts(self) -> Facts:
        return Facts(1, is_generational=True, handles_early_failures=True)

    def start(self, problem: FlatProblem, key: jax.Array) -> ExternalState:
        return ExternalState(jnp.zeros(problem.box.size))

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[ExternalState]]:
        request: ValuesRequest[ExternalState] = ValuesRequest(
            size=1,
            points=lambda problem, state: state.point[:, None],
            tell=lambda problem, state, values, best: state,
        )
        return [Loop([request])]


def digest_solver(solver: Any) -> str | None:
    """Return a digest of a solver's source and settings, so that a checkpoint notices an edit."""
    bound = [*getattr(solver, "args", ()), *getattr(solver, "keywords", {}).items()]
    function = getattr(solver, "func", solver)
    try:
        source = inspect.getsource(function if inspect.isroutine(function) else type(function))
    except (OSError, TypeError):
        return None
    return hashlib.sha256(f"{source}{describe_part(bound)}".encode()).hexdigest()[:16]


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
