"""Other libraries' solvers, on a problem given as NumPy functions, with their calls counted."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import cma
import nlopt
import numpy as np
import pygmo
from scipy import optimize

import jaxpso

EQUALITY_TOL = 1e-4


class Finished(Exception):
    """The budget is spent, or the target reached."""


class Counted:
    """A problem that keeps its own account, so that every solver is judged alike.

    The objective and the constraints at one point count as one evaluation.

    Args:
        values: from points in rows, to their objectives, inequalities and equalities in rows.
        problem: for its bounds, and its integer variables.
        budget, target: when to raise `Finished`.
    """

    def __init__(
        self, values: Callable[..., Any], problem: jaxpso.Problem, budget: int, target: float
    ) -> None:
        self._values, self.budget, self.target = values, budget, target
        self.lower, self.upper = problem.lower, problem.upper
        self.integer = np.broadcast_to(
            False if problem.integer is None else problem.integer, self.lower.shape
        )
        self.evals, self.best, self.restarts = 0, np.inf, 0
        self._known: dict[bytes, tuple[Any, ...]] = {}

    def __call__(self, points: np.ndarray) -> list[np.ndarray]:
        """The objectives, inequalities and equalities at these rows."""
        points = np.clip(points, self.lower, self.upper)
        if new := [x for x in points if x.tobytes() not in self._known]:
            if len(self._known) > 5000:
                self._known = {
                    x.tobytes(): self._known[x.tobytes()]
                    for x in points
                    if x.tobytes() in self._known
                }
            f, g, h = self._values(np.array(new))
            self._known |= {x.tobytes(): row for x, *row in zip(new, f, g, h, strict=True)}
            self.evals += len(new)
            feasible = (g <= 0).all(axis=1) & (abs(h) <= EQUALITY_TOL).all(axis=1) & np.isfinite(f)
            self.best = min(self.best, f[feasible].min(initial=np.inf))
            if self.best <= self.target or self.evals >= self.budget:
                raise Finished
        return [
            np.array(part) for part in zip(*(self._known[x.tobytes()] for x in points), strict=True)
        ]

    def limits(self, points: np.ndarray) -> np.ndarray:
        """Every constraint as an inequality, an equality being its tolerance band."""
        _, g, h = self(points)
        return np.nan_to_num(np.hstack([g, abs(h) - EQUALITY_TOL]), nan=1e30)

    def sides(self, points: np.ndarray) -> np.ndarray:
        """The same, but smooth: an equality is the two edges of its band."""
        _, g, h = self(points)
        return np.nan_to_num(np.hstack([g, h - EQUALITY_TOL, -h - EQUALITY_TOL]), nan=1e30)

    def objective(self, points: np.ndarray) -> np.ndarray:
        """The objective, which is huge where it is undefined."""
        return np.nan_to_num(self(points)[0], nan=1e30)

    def run(self, solver: Callable[["Counted", int], None], seed: int) -> "Counted":
        """Let a solver work until it is finished."""
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                while self.restarts < self.budget:
                    solver(self, 100_000 * seed + self.restarts)
                    self.restarts += 1
            except Finished:
                pass
        return self


def cec2006(name: str) -> Callable[..., Any]:
    """A CEC 2006 problem's values from pygmo's C++, the fastest that a NumPy solver can have."""
    problem = pygmo.problem(pygmo.cec2006(int(name[1:])))
    split = 1 + problem.get_nec()

    def values(points: np.ndarray) -> tuple[np.ndarray, ...]:
        rows = np.array([problem.fitness(x) for x in points])
        return rows[:, 0], rows[:, split:], rows[:, 1:split]

    return values


def scipy_de(problem: Counted, seed: int) -> None:
    """SciPy's differential evolution, vectorised, with its defaults, and then its polish.

    It runs until it collapses, or has used four fifths of the budget that was left.
    """
    size, counts = len(problem.lower), [-1]
    stop = problem.evals + 0.8 * (problem.budget - problem.evals)

    def has_collapsed(intermediate_result: Any) -> bool:
        # Points already known are not counted again, so such a run would never use its budget.
        counts.append(problem.evals)
        return counts[-1] == counts[-2] or problem.evals >= stop

    def objective(x: np.ndarray) -> np.ndarray:
        return problem.objective(x.reshape(size, -1).T).reshape(x.shape[1:]) if x.size else x[0]

    def limits(x: np.ndarray) -> np.ndarray:
        return problem.limits(x.reshape(size, -1).T).T.reshape(-1, *x.shape[1:])

    constraints = optimize.NonlinearConstraint(limits, -np.inf, 0)
    optimize.differential_evolution(
        objective,
        optimize.Bounds(problem.lower, problem.upper),
        constraints=constraints if limits(problem.lower).size else (),
        maxiter=10**6,
        tol=0,
        callback=has_collapsed,
        integrality=problem.integer,
        vectorized=True,
        updating="deferred",
        rng=seed,
    )


def scipy_slsqp(problem: Counted, seed: int) -> None:
    """SLSQP from a uniform start, by finite differences, aiming just inside each constraint."""

    def slack(x: np.ndarray) -> np.ndarray:
        _, (g,), (h,) = problem(x[None])
        return -np.concatenate([g, h - EQUALITY_TOL, -h - EQUALITY_TOL]) - 1e-9

    optimize.minimize(
        lambda x: problem(x[None])[0][0],
        np.random.default_rng(seed).uniform(problem.lower, problem.upper),
        method="SLSQP",
        bounds=optimize.Bounds(problem.lower, problem.upper),
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-10, "maxiter": 200 + 20 * len(problem.lower)},
    )


def pymoo_de(problem: Counted, seed: int) -> None:
    """pymoo's differential evolution, as its documentation sets it up, feasibility first."""
    from pymoo.algorithms.soo.nonconvex.de import DE
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Adapted(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
            out["F"], out["G"] = problem(x)[0], problem.limits(x)

    count = problem.limits(problem.lower[None]).shape[1]
    adapted = Adapted(len(problem.lower), n_ieq_constr=count, xl=problem.lower, xu=problem.upper)
    algorithm = DE(pop_size=100, variant="DE/rand/1/bin", CR=0.9)
    minimize(adapted, algorithm, ("n_eval", problem.budget), seed=seed)


def cobyla(problem: Counted, seed: int) -> None:
    """COBYLA from a uniform start. It is NLopt's, since SciPy's takes a hundred times as long."""
    start = np.random.default_rng(seed).uniform(problem.lower, problem.upper)
    solver = nlopt.opt(nlopt.LN_COBYLA, len(start))

    def limits(out: np.ndarray, x: np.ndarray, gradient: np.ndarray) -> None:
        out[:] = problem.sides(x[None])[0] + 1e-12  # It ends a rounding error to either side.

    solver.set_min_objective(lambda x, gradient: float(problem.objective(x[None])[0]))
    if count := problem.sides(start[None]).shape[1]:
        solver.add_inequality_mconstraint(limits, np.zeros(count))
    solver.set_lower_bounds(problem.lower)
    solver.set_upper_bounds(problem.upper)
    solver.set_xtol_rel(1e-15)
    solver.set_maxeval(problem.budget)
    with contextlib.suppress(nlopt.RoundoffLimited):
        solver.optimize(start)


def pycma(problem: Counted, seed: int) -> None:
    """CMA-ES with pycma's augmented Lagrangian, and its closing search for a feasible point.

    Each restart has twice the population of the one before.
    """
    width = problem.upper - problem.lower
    start = problem.lower + width * np.random.default_rng(seed).uniform(0.1, 0.9, len(width))
    options = {
        "bounds": [problem.lower, problem.upper],
        "CMA_stds": width,
        "popsize": (4 + int(3 * np.log(len(width)))) * 2 ** min(problem.restarts, 6),
        "seed": seed + 1,
        "tolstagnation": 0,
        "verbose": -9,
    }
    strategy = cma.CMAEvolutionStrategy(start, 0.25, options)
    fitness = cma.ConstrainedFitnessAL(
        lambda x: problem.objective(x[None])[0],
        lambda x: problem.sides(x[None])[0].tolist() or [-1.0],  # It cannot do with none.
        logging=0,
        archives=False,
    )
    while not strategy.stop():
        points = strategy.ask()
        problem(np.array(points))  # At once, for speed: the calls below find the values known.
        strategy.tell(points, [fitness(x) for x in points])
        fitness.update(strategy)
    # Its search for a feasible point has no limit of its own.
    strategy.opts["maxfevals"] = strategy.countevals + 100 * len(width)
    fitness.find_feasible(strategy)
