"""Our solvers and their rivals on any problem, judged alike."""

import functools
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxpso
from experiments import rivals
from experiments.processes import side_by_side

CEC2006_TOLERANCE = 1e-4
RIVALS = {
    "SciPy's DE": rivals.scipy_de,
    "SLSQP": rivals.scipy_slsqp,
    "COBYLA": rivals.cobyla,
    "pycma": rivals.pycma,
}


class Entry(NamedTuple):
    """Some runs of one solver on one problem.

    Attributes:
        solver: "exact" or "black box" for the default solver, the name of another of our
            algorithms, or one of `RIVALS`.
        problem: makes it, in another process.
        budget: `None` for the solver's default.
        target: where a run stops.
        in_numpy: whether to make it with `xp=numpy`, for points along a leading axis.
        default_solver: makes it, if it is to differ from `hybrid()`.
    """

    solver: str
    problem: Callable[..., jaxpso.Problem]
    runs: int
    budget: int | None
    target: float = -np.inf
    in_numpy: bool = False
    default_solver: Callable[[], Any] = jaxpso.hybrid


def cec2006_entry(name: str, solver: str, runs: int, budget: int) -> Entry:
    """Runs on a problem of CEC 2006, which stop at that competition's tolerance."""
    problem = functools.partial(jaxpso.suites.get, name)
    return Entry(solver, problem, runs, budget, problem().optimum + CEC2006_TOLERANCE)


class Ends(NamedTuple):
    """Each run's best feasible value, infinite if it had none; its evaluations; and our result."""

    values: np.ndarray
    evals: np.ndarray
    result: jaxpso.Result | None = None

    @property
    def median(self) -> float:
        """The median value."""
        return float(np.median(self.values))


def without_derivatives(problem: jaxpso.Problem) -> jaxpso.Problem:
    """The problem as a black box that can still be compiled, only to save time."""
    evaluate = jax.custom_jvp(problem.evaluate)

    @evaluate.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError

    return problem.replace(objective=evaluate, inequality=None, equality=None)


def play(entry: Entry) -> Ends:
    """The entry's runs."""
    problem = entry.problem(xp=np) if entry.in_numpy else entry.problem()
    if entry.in_numpy:
        problem = jaxpso.black_box(problem, vectorized=True)
    elif entry.solver == "black box":
        problem = without_derivatives(problem)
    if entry.solver in RIVALS:
        algorithm = rivals.restarted(RIVALS[entry.solver], problem, entry.budget)
    elif entry.solver in ("exact", "black box"):
        algorithm = entry.default_solver()
    else:
        algorithm = getattr(jaxpso, entry.solver)()
    options = {"runs": entry.runs, "max_evals": entry.budget, "target": entry.target}
    result = jaxpso.minimize(problem, algorithm, **options)
    return Ends(np.where(result.feasible, result.fun, np.inf), result.evals, result)


def hold(entries: dict[tuple[Any, str], Entry]) -> dict[tuple[Any, str], Ends]:
    """The ends of every entry. Each is reported on standard error as it comes."""
    ends, start = {}, time.monotonic()
    for key, end in zip(entries, side_by_side(play, entries.values()), strict=True):
        ends[key] = end
        minutes = (time.monotonic() - start) / 60
        print(f"{minutes:.0f} min", *key, end.values.tolist(), end.evals.tolist(), file=sys.stderr)
    return ends


_DIGITS_WITHOUT_AN_EXPONENT = 6


def shown(value: float, digits: int = 6) -> str:
    """A run's value, for a table."""
    if not np.isfinite(value):
        return "infeasible"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.{max(digits, _DIGITS_WITHOUT_AN_EXPONENT)}g}"


def chosen(names: Sequence[str], only: Sequence[str] | None) -> list[str]:
    """The names that the command line asks for."""
    return [name for name in names if not only or name in only]
