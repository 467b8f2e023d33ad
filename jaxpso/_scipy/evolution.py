"""The call shape of `scipy.optimize.differential_evolution`, for the default solver."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxpso._black_box.functions import black_box
from jaxpso._core import checks, machine
from jaxpso._core.layout import enable_x64, precision
from jaxpso._core.warn import attach_result, protect_result, warn
from jaxpso._diagnose.scales import warn_of_scales
from jaxpso._jobs.setup import RunOptions
from jaxpso._problem.box import Box
from jaxpso._problem.problem import Problem
from jaxpso._scipy import reporting
from jaxpso._scipy.functions import Functions, UsersFunction, open_mapper
from jaxpso._scipy.iterations import Evolution
from jaxpso._scipy.translation import (
    check_ignored,
    count_population,
    read_bounds,
    read_constraint,
    read_starts,
)
from jaxpso._solvers.default.algorithm import Hybrid, hybrid
from jaxpso._solvers.default.explorers.scan import ScanExplorer
from jaxpso._solvers.default.outer_approximation import OuterApproximation
from jaxpso._solvers.default.starts import Anywhere, NearBest
from jaxpso._solvers.default.stopping import StoppingRule

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


_DEFAULT_MAXITER = 1000
_EQUALITY_TOL = 1e-6
_LEAST_SWARM, _MOST_SWARM, _LEAST_GENERATIONS = 4, 50, 4


def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: Any = "best1bin",
    maxiter: int = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: Any = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: Any = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: Any = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
    equality_tol: float | None = None,
) -> "OptimizeResult":
    """`hybrid()` behind the arguments of `scipy.optimize.differential_evolution`, in float64.

    The functions are called as black boxes, the constraints first. The budget is SciPy's:
    `maxiter + 1` times the size that its population would have. It stops when calls no longer bring
    a real gain: soon, if descents from unrelated starts agree, or `tol` is loose. `success` says
    that `x` is feasible and converged, and that no callback stopped the run.

    Unlike SciPy, it calls `func` where a constraint is broken, unless that has `keep_feasible`. An
    exception there is only a failed point.

    `constraints` may also be dicts, in which `"ineq"` means at least zero. Equal limits make an
    equality, met within `equality_tol`: by default as for a `Problem`, or without the usual polish,
    1e-6. `polish=False` runs the swarm alone, and a function then polishes its result.
    `strategy`, `mutation`, `recombination`, `updating` and a named `init`
    describe SciPy's own algorithm, and are ignored.

    >>> from scipy.optimize import LinearConstraint
    >>> found = jaxpso.differential_evolution(
    ...     lambda x: x @ x, [(-2, 2)] * 2, constraints=LinearConstraint([[1, 1]], 2, 2), rng=0
    ... )
    >>> found.x.round(4).tolist()
    [1.0, 1.0]
    """
    lower, upper = read_bounds(bounds)
    check_ignored(strategy, mutation, init)
    if vectorized and workers != 1:
        warn("differential_evolution: the 'workers' keyword overrides the 'vectorized' keyword")
    if rng is not None and seed is not None:
        warn("differential_evolution: rng and seed mean the same, and seed is not used")
    x64 = precision() == np.float64
    extra = () if args is None else tuple(args) if np.iterable(args) else (args,)
    listed = constraints if isinstance(constraints, list | tuple | set) else [constraints]
    limits = [read_constraint(given, len(lower)) for given in listed]
    integer = np.broadcast_to(np.asarray(integrality, bool).squeeze(), lower.shape)
    starts = read_starts(x0, init, lower, upper, integer)
    per_iteration = count_population(popsize, init, lower, upper)
    maxiter = _DEFAULT_MAXITER if maxiter is None else checks.count("maxiter", maxiter, 0)
    budget = max((maxiter + 1) * per_iteration, len(starts))
    size = min(_MOST_SWARM, per_iteration, budget // _LEAST_GENERATIONS)
    algorithm = hybrid(size=max(size, len(starts), _LEAST_SWARM))
    budget = max(budget, algorithm.size)
    refines = bool(polish) and not callable(polish)
    # The last calls are paid for out of the budget: the gradient, and the final point again.
    affords_gradient = budget >= 4 * (algorithm.size + len(lower))
    has_gradient = refines and not integer.all() and affords_gradient
    confirms = budget > algorithm.size
    # In SciPy a negative tolerance is never met, and so it is as strict as zero.
    tol, atol = (max(float(checks.reals(*each)), 0) for each in (("tol", tol), ("atol", atol)))

    given_tol = checks.number(
        "equality_tol", _EQUALITY_TOL if equality_tol is None else equality_tol, 0
    )
    equality_tol = equality_tol if refines else given_tol

    with open_mapper(workers) as mapper, enable_x64(True), machine.on_host():
        functions = Functions(
            UsersFunction("func", func, extra, x64),
            [(UsersFunction("constraints", c.function, c.args, x64), c) for c in limits],
            given_tol,
            mapper,
            vectorized=bool(vectorized) and workers == 1,
        )
        problem = Problem(
            functions.for_the_search, lower, upper, integer=integer, equality_tol=equality_tol
        )
        box = Box.of(problem)
        spans_decades = bool(box.add_logarithmic_scales().wide)
        is_hard = bool(limits or integer.any() or spans_decades)
        rule = StoppingRule(tol, atol, per_iteration, max(int((lower != upper).sum()), 1), is_hard)
        solver = (
            _adapt_solver(algorithm, bool(limits) or spans_decades) if refines else algorithm.swarm
        )
        options = RunOptions(
            budget - has_gradient * len(lower) - confirms, rule.longest_patience, x0=starts or None
        )
        key = jax.random.key(_draw_seed(seed if rng is None else rng))
        evolution = Evolution(
            black_box(problem, vectorized=True), solver, options, key, functions, rule
        )
        with attach_result(evolution.report_interruption):
            found = evolution.iterate(max(maxiter, 1), callback, disp)

        task, record = evolution.run.stepper.task, evolution.run.stepper.run.record
        is_feasible = record.violation == 0
        if record.gauge:
            functions.equality_tol = float(record.gauge.tolerance.max())
        if callable(polish) and not integer.all():
            with attach_result(lambda: found):
                reporting.polish_by(polish, found, functions, box, constraints)
        if not is_feasible and functions.meets(found.constr) and np.isfinite(found.fun):
            found.message = "Only the polish found a feasible point, which may not be the best."
        elif not is_feasible and functions.meets(found.constr):
            found.message = "func gave no finite value at any point that was tried."
        elif not is_feasible:
            found.message = f"No feasible point was found, MAXCV = {found.maxcv}"
        with protect_result(lambda: found):
            if confirms:
                reporting.confirm(found, functions)
            if has_gradient:
                found.jac = reporting.estimate_gradient(found, functions, box)
            found.nfev = functions.calls
            model = functools.partial(evolution.run.seen.fit, box)
            warn_of_scales(task.problem, record, model)
        return found


def _adapt_solver(solver: Hybrid, needs_more_starts: bool) -> Hybrid:
    """Adapt the default solver to a run that stops early."""
    # The scan must not wait: in a few variables the stopping rule would end the run first.
    explorers = (
        each.replace(waits=False) if isinstance(each, ScanExplorer) else each
        for each in solver.explorers
    )
    solver = solver.replace(explorers=tuple(explorers))
    # The stopping rule waits for descents from independent starts to agree, so these get most.
    starts = Anywhere(share=4), NearBest(share=2), OuterApproximation()
    return solver.replace(_starts=starts) if needs_more_starts else solver


def _draw_seed(rng: Any) -> int:
    if rng is None or isinstance(rng, np.random.RandomState):
        # With none given SciPy draws from NumPy's global state, so `np.random.seed` repeats a run.
        return int((rng or np.random).randint(2**31 - 1))
    return int(np.random.default_rng(rng).integers(2**31))
