"""Our solvers and their rivals on any problem, judged alike, with a process for each core."""

import functools
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxpso
from experiments import rivals

RIVALS = {
    "SciPy's DE": rivals.scipy_de,
    "SLSQP": rivals.scipy_slsqp,
    "COBYLA": rivals.cobyla,
    "pycma": rivals.pycma,
}


class Entry(NamedTuple):
    """Some runs of one solver on one problem.

    Attributes:
        solver: "exact" or "black box" for the default solver, "psoepc", or one of `RIVALS`.
        problem: makes it, in another process.
        budget: `None` for the solver's default.
        target: where a run stops.
        in_numpy: whether to make it with `xp=numpy`, for points along a leading axis.
    """

    solver: str
    problem: Callable[..., jaxpso.Problem]
    runs: int
    budget: int | None
    target: float = -np.inf
    in_numpy: bool = False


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


def _called(problem: jaxpso.Problem, points: np.ndarray) -> list[np.ndarray]:
    objective, *constraints = problem.evaluate(points)
    return [objective, *(points[:, :0] if each is None else each for each in constraints)]


def _compiled(problem: jaxpso.Problem) -> Callable[[np.ndarray], list[np.ndarray]]:
    def flat(x: Any) -> list[Any]:
        objective, *constraints = problem.evaluate(x)
        rows = ([jax.numpy.ravel(a) for a in jax.tree.leaves(each)] for each in constraints)
        return [objective, *(jax.numpy.concatenate([x[:0], *row]) for row in rows)]

    batch = jax.jit(jax.vmap(flat))

    def values(points: np.ndarray) -> list[np.ndarray]:
        # Padded to a power of two, so that few shapes are compiled.
        padded = np.resize(points, (1 << (len(points) - 1).bit_length(), points.shape[1]))
        return [np.asarray(part)[: len(points)] for part in batch(padded)]

    return values


def play(entry: Entry) -> Ends:
    """The entry's runs, in float64."""
    jax.config.update("jax_enable_x64", True)
    problem = entry.problem(xp=np) if entry.in_numpy else entry.problem()
    if entry.solver in RIVALS:
        values = functools.partial(_called, problem) if entry.in_numpy else _compiled(problem)
        accounts = values, problem, entry.budget, entry.target
        runs = [rivals.Counted(*accounts).run(RIVALS[entry.solver], s) for s in range(entry.runs)]
        return Ends(np.array([run.best for run in runs]), np.array([run.evals for run in runs]))
    if entry.in_numpy:
        problem = jaxpso.black_box(problem, vectorized=True)
    elif entry.solver == "black box":
        problem = without_derivatives(problem)
    result = jaxpso.minimize(
        problem,
        jaxpso.psoepc() if entry.solver == "psoepc" else jaxpso.hybrid(),
        runs=entry.runs,
        max_evals=entry.budget,
        target=entry.target,
    )
    return Ends(np.where(result.feasible, result.fun, np.inf), result.evals, result)


def side_by_side(work: Callable[[Any], Any], items: Iterable[Any], each: int = 40) -> Iterable[Any]:
    """`map`, with a new process after so many items."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=each) as pool:
        yield from pool.imap(work, items)


def hold(entries: dict[tuple[Any, str], Entry]) -> dict[tuple[Any, str], Ends]:
    """The ends of every entry. Each is reported on standard error as it comes."""
    ends, start = {}, time.monotonic()
    for key, end in zip(entries, side_by_side(play, entries.values()), strict=True):
        ends[key] = end
        minutes = (time.monotonic() - start) / 60
        print(f"{minutes:.0f} min", *key, end.values.tolist(), end.evals.tolist(), file=sys.stderr)
    return ends


def shown(value: float, digits: int = 6) -> str:
    """A run's value, for a table."""
    return f"{value:.{digits}g}" if np.isfinite(value) else "infeasible"


def chosen(names: Sequence[str], only: Sequence[str] | None) -> list[str]:
    """The names that the command line asks for."""
    return [name for name in names if not only or name in only]
