"""How the default solver adapts to a job: to its size, to a small budget, and to workers."""

from typing import Any

from jaxpso._core.warn import warn
from jaxpso._engine.search import Search
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.adapters.search import AlgorithmSearch
from jaxpso._solvers.cmaes.algorithm import Cmaes
from jaxpso._solvers.default.algorithm import Hybrid
from jaxpso._solvers.default.explorers.explorer import Explorer
from jaxpso._solvers.default.explorers.strategy import StrategyExplorer
from jaxpso._solvers.default.scheduler import Scheduler
from jaxpso._solvers.default.search import HybridSearch
from jaxpso._solvers.default.starts import Anywhere, AtBest
from jaxpso._solvers.default.turns import Team
from jaxpso._solvers.lbfgs.descent import LbfgsSolver
from jaxpso._solvers.models.planner import needs_exploring
from jaxpso._solvers.models.search import ModelSearch
from jaxpso._solvers.situation import Situation
from jaxpso._solvers.sqp.limits import MOST_VARIABLES, explain_too_large
from jaxpso.swarm._engine import SwarmSearch

# All tuned on CEC 2006. Up to this budget, a black box is searched on surrogate models alone.
_MOST_CALLS_FOR_MODELS_ALONE = 500
# Up to a budget of this times `variables + 1`, the models make the first descent.
_MOST_CALLS_PER_VARIABLE = 100
# With discrete variables, the models make so many of the calls of a budget up to the second number.
_CALLS_FOR_EXPLORING, _MOST_CALLS_TO_EXPLORE = 300, 2500
# Without models, a budget of fewer generations than this begins with a smaller generation, which
# takes this share of the budget.
_MOST_GENERATIONS_TO_START_SMALL, _SHARE_OF_A_SMALL_START = 4, 0.1
# In very many variables, a small population keeps the state to a few dozen numbers for each.
_SIZE_IF_LARGE = 8
# There the descents do nearly all the work, so CMA-ES gets fewer evaluations, in longer turns. A
# random start is of little use in so many variables.
_SCHEDULER_IF_LARGE = Scheduler(
    exploration=0.25,
    exploration_if_favoured=0.25,
    most_generations=200,
    relies_on_random_starts=False,
)


def make_default_search(
    solver: Hybrid, swarm: SwarmSearch, problem: FlatProblem, situation: Situation
) -> Search[Any]:
    """Choose the default solver's parts for a job. `swarm` is its swarm as a search of its own."""
    if reason := explain_too_large(problem):
        # Too many constraints show only after a black box has been called at the swarm's points.
        is_known_early = problem.box.size > MOST_VARIABLES and situation.adapts_to_budget
        if is_known_early or not situation.is_black_box:
            return HybridSearch(_make_matrix_free_team(problem))
        if problem.knows_constraints:
            warn(f"{reason}: the swarm runs alone")
        return swarm
    if not situation.adapts_to_budget:
        return HybridSearch(_make_team(solver, swarm, problem, situation))

    budget, team = situation.max_evals, _make_team(solver, swarm, problem, situation)
    if not (models := ModelSearch.of(problem, situation, solver.size)):
        return HybridSearch(_start_small(team, problem, situation))
    if budget <= _MOST_CALLS_FOR_MODELS_ALONE:
        return models
    if needs_exploring(problem):
        models, come_first = (
            models.replace(max_evals=_CALLS_FOR_EXPLORING),
            budget <= _MOST_CALLS_TO_EXPLORE,
        )
    else:
        come_first = budget <= _MOST_CALLS_PER_VARIABLE * ((situation.free_variables or 0) + 1)
        come_first |= situation.workers > 1
    return HybridSearch(team, models.replace(is_alone=False) if come_first else None)


def _make_team(
    solver: Hybrid, swarm: SwarmSearch, problem: FlatProblem, situation: Situation
) -> Team:
    """Take those of the solver's explorers and starts that are of use on this problem."""
    explorers = []
    for place, given in enumerate(solver.explorers):
        explorer = Explorer(given, f"explorer_{place}") if isinstance(given, Algorithm) else given
        if prepared := explorer.prepare(problem, swarm):
            explorers.append(prepared)
    starts = [each for start in solver._starts if (each := start.prepare(problem.box))]
    if len(problem.box.places.unordered) == problem.box.size:  # A descent could move nothing.
        explorers, starts = [explorer.replace(descent_share=0.0) for explorer in explorers], []

    local = solver._local.use_workers(problem, situation)
    return Team(tuple(explorers), tuple(starts), local, solver._scheduler)


def _start_small(team: Team, problem: FlatProblem, situation: Situation) -> Team:
    """On a small budget, make the swarm's first generation only `x0`, or a few particles."""
    (swarm, *others), budget = team.explorers, situation.max_evals
    if budget >= _MOST_GENERATIONS_TO_START_SMALL * swarm.search.swarm.size:
        return team
    size = problem.starting_points or max(int(_SHARE_OF_A_SMALL_START * budget), 1)
    swarm = swarm.replace(
        search=swarm.search.replace(first_size=size), max_evals=budget - situation.kept_evals
    )
    return team.replace(explorers=(swarm, *others))


def _make_matrix_free_team(problem: FlatProblem) -> Team:
    """Make the team for very many variables: diagonal CMA-ES, and descents by L-BFGS."""
    size = max(_SIZE_IF_LARGE, problem.starting_points)
    strategy = AlgorithmSearch(Cmaes(size, diagonal=True, restarts_locally=True), 0, size)
    explorer = StrategyExplorer(name="diagonal", waits=False, search=strategy)
    return Team((explorer,), (AtBest(), Anywhere()), LbfgsSolver(), _SCHEDULER_IF_LARGE)
