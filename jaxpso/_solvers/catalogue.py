"""Every kind of algorithm: by name, with its default budget, and as a search."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

from jaxpso._core import checks
from jaxpso._core.part import FixedCount, Part, describe_part, holds_users_code
from jaxpso._engine.search import Search
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.adapters.external import External, ExternalSearch, digest_solver
from jaxpso._solvers.adapters.search import AlgorithmSearch
from jaxpso._solvers.cmaes.algorithm import cmaes
from jaxpso._solvers.default.adaptation import make_default_search
from jaxpso._solvers.default.algorithm import Hybrid, hybrid
from jaxpso._solvers.default.search import HybridSearch
from jaxpso._solvers.default.stopping import SelfStopping, StoppingRule
from jaxpso._solvers.fronts.default.algorithm import FrontHybrid
from jaxpso._solvers.fronts.mopso import Mopso
from jaxpso._solvers.lshade import lshade
from jaxpso._solvers.one_descent import LocalSearch, OneDescent, sqp
from jaxpso._solvers.papers.deps import deps
from jaxpso._solvers.papers.ipso import ipso
from jaxpso._solvers.papers.micro_pso import micro_pso
from jaxpso._solvers.papers.multistage_pso import multistage_pso
from jaxpso._solvers.papers.pso import pso
from jaxpso._solvers.papers.psoepc import psoepc
from jaxpso._solvers.random.averaged import Averaged
from jaxpso._solvers.random.descent.search import StochasticDescent
from jaxpso._solvers.random.validated import SamplingSearch, Validated
from jaxpso._solvers.situation import Situation
from jaxpso._solvers.sqp.limits import MOST_VARIABLES
from jaxpso.constraints._handler import Handler
from jaxpso.constraints._rules import FeasibilityRule
from jaxpso.swarm import Swarm
from jaxpso.swarm._engine import SwarmSearch

T = TypeVar("T")
AnyAlgorithm: TypeAlias = Swarm | Hybrid | LocalSearch | Algorithm | External

PARTICLE_SWARMS: dict[str, Callable[..., Swarm | Hybrid]] = {
    make.__name__: make for make in (hybrid, pso, psoepc, micro_pso, multistage_pso, ipso, deps)
}
ALGORITHMS: dict[str, Callable[..., AnyAlgorithm]] = {
    **PARTICLE_SWARMS,
    "sqp": sqp,
    "lshade": lshade,
    "cmaes": cmaes,
}

# The usual budget of the CEC competitions.
_EVALS_PER_VARIABLE = 10_000
_BUDGET_IF_RANDOM = 1_000_000
# In very many variables a whole gradient counts as one evaluation. To bound the work, the default
# budget is then a number of coordinates divided by the variables, with a lower limit. Tuned.
_LEAST_EVALS_IF_LARGE, _COORDINATES_IF_LARGE = 10_000, 1e8


def make_by_name(name: str, **settings: Any) -> AnyAlgorithm:
    """Return the algorithm with this name, in any case, with hyphens or underscores."""
    key = name.lower().replace("-", "_")
    key = key.replace("_", "") if key.replace("_", "") in ALGORITHMS else key
    checks.known("algorithm", key if key in ALGORITHMS else name, ALGORITHMS)
    return ALGORITHMS[key](**settings)


def round_up(evals: float) -> int:
    """Return a budget, rounded up to whole thousands."""
    return 1000 * math.ceil(evals / 1000)


def choose_budget(
    algorithm: AnyAlgorithm, variables: int, is_traced: bool, is_random: bool = False
) -> int:
    """Return the `max_evals` of a run in so many variables, for a user who has given none."""
    if is_random:
        return _BUDGET_IF_RANDOM
    if isinstance(algorithm, Swarm):
        return algorithm.budget
    if isinstance(algorithm, Hybrid) and is_traced and variables > MOST_VARIABLES:
        return round_up(max(_LEAST_EVALS_IF_LARGE, _COORDINATES_IF_LARGE / variables))
    if isinstance(algorithm, Hybrid):
        return round_up(algorithm.swarm.budget * math.sqrt(variables))
    return _EVALS_PER_VARIABLE * variables


def make_search(algorithm: AnyAlgorithm, problem: FlatProblem, situation: Situation) -> Search[Any]:
    """Make the search for one run of an algorithm, on a problem with one objective."""
    max_evals = situation.max_evals
    if situation.is_random:
        return Validated.of(_make_sampling_search(algorithm, problem, situation), max_evals)
    if isinstance(algorithm, Algorithm):
        return AlgorithmSearch.of(algorithm, problem, max_evals, situation.history)
    if isinstance(algorithm, External):
        return ExternalSearch(algorithm)
    if isinstance(algorithm, LocalSearch):
        return OneDescent.of(problem, situation)
    generations = max(max_evals // algorithm.size, 1)
    if isinstance(algorithm, Swarm):
        # As an input, the number would be divided by in another way, which rounds differently.
        return SwarmSearch(algorithm, FixedCount(generations))
    # For the default solver it is an input, so that one compiled program serves every budget. But a
    # user's own part may need it as a Python number.
    swarm = algorithm.swarm
    search = SwarmSearch(swarm, FixedCount(generations) if holds_users_code(swarm) else generations)
    default = make_default_search(algorithm, search, problem, situation)
    has_a_swarm = isinstance(default, HybridSearch) and not default.facts.is_matrix_free
    if situation.stops_when_confirmed and has_a_swarm and problem.knows_constraints:
        return SelfStopping(cast(HybridSearch, default), StoppingRule.by_default(problem))
    return default


def _make_sampling_search(
    algorithm: AnyAlgorithm, problem: FlatProblem, situation: Situation
) -> SamplingSearch[Any]:
    """Make the search that an algorithm becomes on random functions."""
    max_evals = situation.max_evals
    if isinstance(algorithm, External):
        raise TypeError(
            "algorithm is an external solver, which cannot be told that its values have gone stale:"
            " for random=True write it as a jaxpso.Algorithm, or average over fixed keys yourself"
        )
    if isinstance(algorithm, Algorithm):
        return Averaged.of_algorithm(algorithm, problem, situation.history)
    if isinstance(algorithm, Swarm):
        return Averaged.of_swarm(algorithm, problem, max_evals)
    if problem.box.integers:
        solver = algorithm if isinstance(algorithm, Hybrid) else hybrid()
        return Averaged.of_swarm(solver.swarm, problem, max_evals)
    return StochasticDescent.of(problem, max_evals)


def change_swarm(algorithm: T, **changes: Any) -> T:
    """Change some fields of a swarm, or of an algorithm's `swarm`. Leave any other algorithm be."""
    if isinstance(algorithm, Swarm):
        return algorithm.replace(**changes)
    if isinstance(algorithm, Hybrid | Mopso):
        return cast(T, algorithm.replace(swarm=algorithm.swarm.replace(**changes)))
    return algorithm


def forget_constraints(algorithm: T) -> T:
    """Take out the parts that may need the number of constraints: any handler, and any report."""
    if isinstance(algorithm, Algorithm) and isinstance(vars(algorithm).get("handler"), Handler):
        return algorithm.replace(handler=FeasibilityRule())
    return change_swarm(algorithm, handler=FeasibilityRule(), report=None)


def describe_algorithm(algorithm: Part) -> dict[str, Any]:
    """Return an algorithm's entries in a result's settings."""
    if isinstance(algorithm, Hybrid):
        return {
            "algorithm": describe_part(algorithm.swarm),
            "refines": True,
            "solver": algorithm._describe_changes(),
        }
    described = describe_part(algorithm)
    if isinstance(algorithm, External):
        described["source"] = digest_solver(algorithm.solver)
    if isinstance(algorithm, FrontHybrid):
        described["type"] = "Hybrid"  # Saved files know it by the name of its constructor.
    return {"algorithm": described, "refines": isinstance(algorithm, FrontHybrid)}
