"""Making a task: a draft from the user's arguments, completed once the constraints are known."""

from typing import Any

import numpy as np

from jaxpso._black_box.functions import BlackBox
from jaxpso._black_box.precondition import Precondition
from jaxpso._core import checks, machine
from jaxpso._core.layout import precision
from jaxpso._core.part import Part, holds_users_code, static
from jaxpso._engine.record import sample_evals
from jaxpso._engine.search import Search
from jaxpso._engine.task import Task, UsersCode
from jaxpso._jobs.arguments import read_budget, read_level
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.instance_boxes import Boxes
from jaxpso._problem.points import read_points
from jaxpso._problem.problem import Problem
from jaxpso._problem.tolerances import Tolerances
from jaxpso._problem.values import ValueLayouts
from jaxpso._solvers import catalogue
from jaxpso._solvers.adapters.external import External, ExternalSearch
from jaxpso._solvers.catalogue import AnyAlgorithm
from jaxpso._solvers.default import adaptation
from jaxpso._solvers.default.algorithm import Hybrid, hybrid
from jaxpso._solvers.default.search import HybridSearch
from jaxpso._solvers.fronts import catalogue as fronts
from jaxpso._solvers.fronts.catalogue import FrontAlgorithm
from jaxpso._solvers.random import choice

# A generation holds about this many numbers for each variable and each constraint of each point.
_NUMBERS_PER_VARIABLE, _NUMBERS_PER_CONSTRAINT = 8, 2
_COPIES_OF_A_FRONT = 4
_BYTES_WORTH_CHECKING = 1e8
# A generation's random numbers are counted in 32 bits.
_MOST_COORDINATES = 2**28


class Draft(Part):
    """A task that waits for the layouts of its constraints. A black box shows them when called.

    Attributes:
        outline: the task with no constraints. Its search has not yet been adapted to them.
        tolerances: as the user gave them.
        edges: how many values the problem's precondition has.
    """

    outline: Task
    tolerances: Tolerances
    edges: int = static(0)

    @classmethod
    def of(cls, problem: Problem, box: Box, search: Search, max_evals: int, **more: Any) -> "Draft":
        """The draft for a search. `more` has any other fields of a `Task`."""
        tolerances = Tolerances(problem.inequality_tol, problem.equality_tol)
        flat = FlatProblem.unconstrained(box, tolerances, bool(problem._front_size))
        outline = Task(flat, search, max_evals, **more)
        if not (problem._calling and problem._calling.precondition):
            return cls(outline, tolerances)
        edges = Precondition(BlackBox.of(problem), box).size
        return cls(outline.replace(has_precondition=True), tolerances, edges)

    def task(self, constraints: ValueLayouts) -> Task:
        """The task for constraints with these layouts."""
        problem = FlatProblem.of(self.outline.problem.box, self.tolerances, constraints)
        return self._for(problem, self.outline.search)

    def provisional_task(self) -> Task:
        """A task with the same first points, to run until the constraints are known."""
        return self._for(self.outline.problem, self.outline.search.before_constraints())

    def _for(self, problem: FlatProblem, search: Search) -> Task:
        search = search.suited_to(problem)
        problem = problem.replace(edges=self.edges * search.follows_edges)
        _check_size(problem, search, self.outline.max_evals)
        is_traced = holds_users_code(search) and not isinstance(search, ExternalSearch)
        users_code = UsersCode.of(problem.with_edges(), search) if is_traced else None
        return self.outline.replace(problem=problem, search=search, users_code=users_code)


def make_draft(
    problem: Problem,
    algorithm: AnyAlgorithm | FrontAlgorithm | None,
    max_evals: int | None,
    target: Any = None,
    x0: Any = None,
    history: bool = False,
    patience: Any = None,
    milestone: Any = None,
    boxes: Boxes | None = None,
    adapts_to_budget: bool = True,
    repeats_best: bool = False,
) -> Draft:
    """The draft for the arguments that `minimize`, `solve` and `init` share.

    Instances with `boxes` of their own share the first one's draft. If `adapts_to_budget` is
    false, the default solver searches as it would with a large budget. If `repeats_best`, it keeps
    one call of a black box's budget.
    """
    checks.instance("history", history, bool | np.bool_, "True or False")
    if problem._front_size:
        _refuse_with(
            "several objectives, which have no one best value: stop by max_evals, time_limit or"
            " callback",
            target=target,
            patience=patience,
            milestone=milestone,
        )
        return _draft_of_a_front(problem, algorithm, max_evals, x0, bool(history), boxes)
    algorithm = hybrid() if algorithm is None else algorithm
    if isinstance(algorithm, FrontAlgorithm):
        raise TypeError("algorithm is for several objectives: use jaxpso.pareto.minimize")
    checks.instance("algorithm", algorithm, AnyAlgorithm, "an algorithm, such as jaxpso.psoepc()")
    box = Box.of(problem)
    if isinstance(algorithm, Hybrid):
        box = box.on_both_scales()
    box = boxes.for_any(box) if boxes else box
    if problem.random:
        precondition = problem._calling and problem._calling.precondition
        _refuse_with("random=True", patience=patience, precondition=precondition)
        max_evals = choice.DEFAULT_BUDGET if max_evals is None else max_evals
    if max_evals is None:
        max_evals = catalogue.default_budget(algorithm, box.size, problem._is_traced)
    max_evals = read_budget(max_evals)
    x0, box = _read_start(x0, box, problem)
    repeats_best &= isinstance(algorithm, Hybrid) and not (problem._is_traced or problem.random)
    kept = int(repeats_best and max_evals > (1 if x0 is None else x0.shape[1]))
    search = catalogue.search_of(algorithm, x0, max_evals, bool(history))
    if problem.random:
        search = choice.for_random_functions(search, box, max_evals)
    elif isinstance(search, HybridSearch) and adapts_to_budget:
        search = adaptation.adapted(search, problem, box, max_evals, kept)
    return Draft.of(
        problem,
        box,
        search,
        max_evals,
        sample_evals=sample_evals(max_evals) if history else None,
        target=read_level("target", target),
        patience=None if patience is None else min(checks.count("patience", patience), max_evals),
        milestone=read_level("milestone", milestone),
        kept_evals=kept,
    )


def _draft_of_a_front(
    problem: Problem,
    algorithm: Any,
    max_evals: int | None,
    x0: Any,
    history: bool,
    boxes: Boxes | None,
) -> Draft:
    assert problem._front_size is not None
    if problem.random:
        raise ValueError(
            "random=True cannot be used with several objectives: give functions that average a"
            " fixed sample"
        )
    algorithm, box = fronts.checked(algorithm), Box.of(problem)
    box = box.on_both_scales() if isinstance(algorithm, fronts.Hybrid) else box
    box = boxes.for_any(box) if boxes else box
    if max_evals is None:
        max_evals = fronts.default_budget(box.size, problem._front_size)
    max_evals = read_budget(max_evals)
    x0, box = _read_start(x0, box, problem)
    search = fronts.search_of(algorithm, x0, max_evals, problem._front_size, history)
    samples = sample_evals(max_evals) if history else None
    return Draft.of(problem, box, search, max_evals, sample_evals=samples)


def _read_start(x0: Any, box: Box, problem: Problem) -> tuple[Any, Box]:
    """Any starting points as columns, and the box adapted to the first of them."""
    if x0 is None:
        return None, box
    x0 = read_points("x0", x0, box, problem)
    return x0, box.around(x0[:, 0])


def _refuse_with(feature: str, **arguments: Any) -> None:
    """Refuse any of these arguments that was given, since it does not work with a `feature`."""
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name} cannot be used with {feature}")


def refuse_external(algorithm: Any, caller: str) -> None:
    """Refuse a solver with its own loop, which a pure `caller` such as `solve` cannot run."""
    if isinstance(algorithm, External):
        raise TypeError(
            f"algorithm is an external solver, whose own loop cannot run under {caller}: use"
            " minimize or compare, or write it as a jaxpso.Algorithm"
        )


def _check_size(problem: FlatProblem, search: Search, max_evals: int) -> None:
    """Refuse a generation that is too large for the memory or the budget, or too small for `x0`."""
    size, variables = search.generation_size(problem), problem.box.size
    constraints = sum(problem.counts)
    numbers = _NUMBERS_PER_VARIABLE * (variables + 1) + _NUMBERS_PER_CONSTRAINT * constraints
    needed = max(size, _COPIES_OF_A_FRONT * search.front_size) * numbers * precision().itemsize
    if needed > _BYTES_WORTH_CHECKING:
        has_room = needed <= machine.device_memory(machine.devices()[0])
        if not has_room or size * variables > _MOST_COORDINATES:
            argument = (
                f"points={search.front_size}" if search.front_size >= size else f"size={size}"
            )
            raise ValueError(
                f"{argument} is beyond memory: one swarm in {variables} variables would take"
                f" {needed / 1e9:,.1f} GB. Many runs of a smaller one do better"
            )
    if max_evals < size and not search.takes_any_budget:
        raise ValueError(f"max_evals must be at least the swarm's size, {size}, got {max_evals}")
    x0 = search.starting_points()
    if x0 is not None and x0.shape[1] > min(size, max_evals):
        limit = f"the size, {size}" if size <= max_evals else f"max_evals, {max_evals}"
        raise ValueError(f"x0 has {x0.shape[1]} points, more than {limit}")
