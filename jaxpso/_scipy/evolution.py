"""The call shape of `scipy.optimize.differential_evolution`, for the default solver."""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxpso._black_box.functions import BlackBox, black_box
from jaxpso._black_box.loop import BlackBoxDriver
from jaxpso._black_box.simulator import Simulator
from jaxpso._core import checks, machine
from jaxpso._core.layout import precision
from jaxpso._core.warn import after_the_search, carrying, warn
from jaxpso._diagnose.scales import warn_of_scales
from jaxpso._jax import compat
from jaxpso._jobs.setup import make_draft
from jaxpso._problem.prepare import prepare
from jaxpso._problem.problem import Problem
from jaxpso._results.runs import Status
from jaxpso._scipy import reporting
from jaxpso._scipy.functions import Functions, UsersFunction, mapper_for
from jaxpso._scipy.stopping import StoppingRule
from jaxpso._scipy.translation import (
    check_ignored,
    population_size,
    read_bounds,
    read_constraint,
    read_starts,
)
from jaxpso._solvers.default.algorithm import Hybrid, hybrid
from jaxpso._solvers.default.explorers.scan import ScanExplorer
from jaxpso._solvers.default.starts import Anywhere, NearBest, OuterApproximation

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


_DEFAULT_MAXITER = 1000
_EQUALITY_TOL = 1e-6
_LEAST_SWARM, _MOST_SWARM, _LEAST_GENERATIONS = 4, 50, 4
_SUCCESS = "Optimization terminated successfully."
_EXHAUSTED = "Maximum number of iterations has been exceeded."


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
    per_iteration = population_size(popsize, init, lower, upper)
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

    with mapper_for(workers) as mapper, compat.enable_x64(True), machine.on_host():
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
        flat, called = prepare(black_box(problem, vectorized=True))
        assert isinstance(called, BlackBox)
        spans_decades = bool(flat.box.on_both_scales().wide)
        rule = StoppingRule(
            per_iteration=per_iteration,
            variables=max(int((lower != upper).sum()), 1),
            is_hard=bool(limits or integer.any() or spans_decades),
            tol=tol,
            atol=atol,
            refines=refines,
        )
        draft = make_draft(
            problem,
            _adapted(algorithm, bool(limits) or spans_decades) if refines else algorithm.swarm,
            budget - has_gradient * len(lower) - confirms,
            x0=starts or None,
            patience=rule.patience,
            adapts_to_budget=False,
        )
        driver = BlackBoxDriver(draft, called)
        driver.start(jax.random.key(_seed(seed if rng is None else rng)))
        simulator = Simulator(called)
        with carrying(lambda: reporting.interrupted(functions, driver, rule)):
            found = _iterate(driver, simulator, functions, rule, max(maxiter, 1), callback, disp)

        is_feasible = driver.run.record.violation == 0
        if gauge := driver.run.record.gauge:
            functions.equality_tol = float(gauge.tolerance.max())
        if callable(polish) and not integer.all():
            with carrying(lambda: found):
                reporting.polish_by(polish, found, functions, flat.box, constraints)
        if not is_feasible and functions.meets(found.constr) and np.isfinite(found.fun):
            found.message = "Only the polish found a feasible point, which may not be the best."
        elif not is_feasible and functions.meets(found.constr):
            found.message = "func gave no finite value at any point that was tried."
        elif not is_feasible:
            found.message = f"No feasible point was found, MAXCV = {found.maxcv}"
        with after_the_search(lambda: found):
            if confirms:
                reporting.confirm(found, functions)
            if has_gradient:
                found.jac = reporting.gradient(found, functions, flat.box)
            found.nfev = functions.calls
            model = functools.partial(driver.seen.fit, flat.box)
            warn_of_scales(driver.task.problem, driver.run.record, model)
        return found


def _adapted(solver: Hybrid, needs_more_starts: bool) -> Hybrid:
    """The default solver, for a run that stops early."""
    # The scan must not wait: in a few variables the stopping rule would end the run first.
    explorers = (
        each.replace(waits=False) if isinstance(each, ScanExplorer) else each
        for each in solver.explorers
    )
    solver = solver.replace(explorers=tuple(explorers))
    # The stopping rule waits for descents from independent starts to agree, so these get most.
    starts = Anywhere(share=4), NearBest(share=2), OuterApproximation()
    return solver.replace(_starts=starts) if needs_more_starts else solver


def _iterate(
    driver: BlackBoxDriver,
    simulator: Simulator,
    functions: Functions,
    rule: StoppingRule,
    most_iterations: int,
    callback: Callable[..., Any] | None,
    disp: bool,
) -> "OptimizeResult":
    """Drive the run to its end, and report after each of SciPy's iterations."""
    iteration = 0
    while True:
        driver.step(simulator)
        run = driver.run
        converged = rule.has_converged(driver.task, run, functions.unit)
        functions.is_exploring = rule.descent_start is None
        ended = converged or not driver.running
        # An iteration ends before the request that would overrun it. As in SciPy, the first
        # population comes before the first iteration.
        evals_after_next = int(run.record.evals) + driver.points.shape[1]
        if not ended and evals_after_next <= (iteration + 2) * rule.per_iteration:
            continue
        is_exhausted = run.record.status == Status.MAX_EVALS
        iteration = most_iterations if is_exhausted else min(iteration + 1, most_iterations)
        if not (ended or disp or callback):
            continue
        found = reporting.report(functions, driver.task, run, iteration)
        if disp:
            print(f"differential_evolution step {iteration}: f(x)= {found.fun}")
        with compat.enable_x64(functions.objective.x64):
            is_stopped = callback and _stops(callback, copy.deepcopy(found), rule.convergence(run))
        if is_stopped:
            found.update(success=False, message="callback function requested stop early")
            return found
        if ended:
            is_done = converged or rule.is_refined
            found.update(
                success=found.success and is_done, message=_SUCCESS if is_done else _EXHAUSTED
            )
            return found


def _seed(rng: Any) -> int:
    if rng is None or isinstance(rng, np.random.RandomState):
        # With none given SciPy draws from NumPy's global state, so `np.random.seed` repeats a run.
        return int((rng or np.random).randint(2**31 - 1))
    return int(np.random.default_rng(rng).integers(2**31))


def _stops(callback: Callable[..., Any], so_far: "OptimizeResult", convergence: float) -> bool:
    """Call the callback in whichever of SciPy's two forms it has, and say if it asks to stop."""
    so_far.convergence = convergence
    try:
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return bool(callback(intermediate_result=so_far))
        return bool(callback(so_far.x, convergence))
    except StopIteration:
        return True
