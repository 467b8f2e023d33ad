"""A run as SciPy's `OptimizeResult`, and the last calls that complete it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpso._core.layout import enable_x64
from jaxpso._core.warn import warn
from jaxpso._engine.run import Run
from jaxpso._engine.task import Task
from jaxpso._problem.box import Box
from jaxpso._scipy.functions import Functions
from jaxpso._solvers.descent.differences import forward_differences, place_probes

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# Two calls at one point may differ by this relative amount, as a threaded sum's rounding does.
_ROUNDING = 1e-9


def report(functions: Functions, task: Task, run: Run, iteration: int) -> "OptimizeResult":
    """Return the run so far."""
    from scipy.optimize import OptimizeResult

    record, swarm = run.record, task.search.view(run.search).particles
    assert swarm is not None
    order = np.lexsort((swarm.best_objective, swarm.best_violation))
    population = np.asarray(task.problem.box.points(swarm.personal_best)).T[order]
    energies = functions.unit * np.asarray(swarm.best_objective)[order]
    energies[swarm.best_violation[order] > 0] = np.inf  # As in SciPy.
    population[0], energies[0] = record.point, functions.unit * record.values.objective
    found = OptimizeResult(
        x=np.array(record.point),
        fun=np.float64(energies[0]),
        nfev=functions.calls,
        nit=iteration,
        success=bool(record.violation == 0),
        message="in progress",
        population=population,
        population_energies=energies,
    )
    sides = _split_by_constraint(task.problem.constraints, record.values)
    _note_misses(found, functions.misses_of_sides(sides))
    return found


def _split_by_constraint(constraints: Any, values: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    inequality = constraints.inequality.unflatten(values.inequality) or []
    equality = constraints.equality.unflatten(values.equality) or []
    return list(zip(inequality, equality, strict=True))


def _note_misses(found: "OptimizeResult", misses: list[np.ndarray]) -> None:
    largest = max((float(miss.max(initial=0)) for miss in misses), default=0.0)
    found.update(constr=misses, constr_violation=largest, maxcv=largest)


def confirm(found: "OptimizeResult", functions: Functions) -> None:
    """Evaluate the final point once more, and say so if the functions disagree with themselves."""
    point = found.x[None]
    (objective,), _ = functions.evaluate(point)
    # Again, since a constraint may read state that the objective has only now set for this point.
    rows = functions.constraint_values(point)
    misses = [miss[0] for miss in functions.misses(rows)]
    was_feasible = functions.meets(found.constr)
    if np.isnan(objective) and not was_feasible:
        found.fun = found.population_energies[0] = np.float64(np.inf)
    elif not np.isclose(
        objective, found.fun, rtol=_ROUNDING, atol=_ROUNDING * functions.unit, equal_nan=True
    ):
        warn(
            f"differential_evolution: func gave {found.fun:.9g} at x, and now {objective:.9g}."
            " It is random or keeps a state, so fun is that fresh value, and not the luckiest"
        )
        if np.isfinite(objective):
            found.fun = found.population_energies[0] = np.float64(objective)
    for index, (before, now, values) in enumerate(zip(found.constr, misses, rows, strict=True)):
        rounding = _ROUNDING * np.nan_to_num(abs(values[0]))
        if not np.isclose(now, before, rtol=0, atol=rounding, equal_nan=True).all():
            message = (
                f"constraint {index} disagrees with itself: at x it missed by {before.max():.9g},"
                f" and now by {now.max():.9g}. It is random, or reads what func left behind: the"
                " constraints are called before func"
            )
            warn(f"differential_evolution: {message}")
            _note_misses(found, misses)
            if not functions.meets(misses):
                found.update(success=False, message=message)
            return


def estimate_gradient(found: "OptimizeResult", functions: Functions, box: Box) -> np.ndarray:
    """Give the objective's gradient by forward differences; NaN where a step leaves its domain."""
    points = np.array(place_probes(box, found.x, forward_differences(1, box.size))).T
    steps = np.diagonal(points) - found.x
    slopes, moves = np.zeros(box.size), steps != 0
    if moves.any():
        slopes[moves] = (functions.evaluate(points[moves])[0] - found.fun) / steps[moves]
    return slopes


def polish_by(
    polish: Callable[..., Any], found: Any, functions: Functions, box: Box, constraints: Any
) -> None:
    """Let the user's own function polish what was found, and take its point if that is better."""
    from scipy.optimize import Bounds, OptimizeResult

    lower, upper = (np.where(box.integer, found.x, bound) for bound in (box.lower, box.upper))
    with enable_x64(functions.objective.x64):
        polished = polish(
            functions.objective.function,  # As in SciPy, it is not given its `args`.
            found.x.copy(),
            bounds=Bounds(lower, upper),
            constraints=constraints,
        )
    if not isinstance(polished, OptimizeResult):
        raise ValueError(
            "The result from a user defined polishing function must be an OptimizeResult"
        )
    functions.calls += polished.get("nfev", 0)
    is_in_bounds = (np.clip(polished.x, lower, upper) == polished.x).all()
    if not (polished.success and polished.fun < found.fun and is_in_bounds):
        return
    misses = [miss[0] for miss in functions.misses(functions.constraint_values(polished.x[None]))]
    if functions.meets(misses):
        found.update(x=polished.x, fun=polished.fun, jac=polished.get("jac"))
        found.population[0], found.population_energies[0] = polished.x, polished.fun
        _note_misses(found, misses)
