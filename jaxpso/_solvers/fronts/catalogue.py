"""The algorithms for several objectives: by name, with their default budgets, and as searches."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from jaxpso._core import checks
from jaxpso._engine.search import Search
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.adapters.search import AlgorithmSearch
from jaxpso._solvers.catalogue import ALGORITHMS as FOR_ONE_OBJECTIVE
from jaxpso._solvers.catalogue import AnyAlgorithm, round_up
from jaxpso._solvers.fronts.archived import ArchivedSearch
from jaxpso._solvers.fronts.default.algorithm import FrontHybrid, hybrid
from jaxpso._solvers.fronts.default.search import FrontSearch
from jaxpso._solvers.fronts.mopso import Mopso, MopsoSearch, mopso
from jaxpso._solvers.fronts.nsga2 import Nsga2, Nsga2Search, nsga2
from jaxpso._solvers.situation import Situation

FrontAlgorithm: TypeAlias = FrontHybrid | Mopso | Nsga2

ALGORITHMS: dict[str, Callable[..., FrontAlgorithm]] = {
    make.__name__: make for make in (hybrid, mopso, nsga2)
}

# The default budget is so many evaluations for each point of the front, times the square root of
# the number of variables. A smaller front gets the budget of this many points.
_EVALS_PER_POINT, _LEAST_POINTS_PAID_FOR = 300, 50


def make_by_name(name: str, **settings: Any) -> FrontAlgorithm:
    """Return the algorithm with this name, in any case, with hyphens or underscores."""
    key = _simplify_name(name)
    if key not in ALGORITHMS:
        raise ValueError(
            f"algorithm {name!r} is not for several objectives: choose from {', '.join(ALGORITHMS)}"
        )
    return ALGORITHMS[key](**settings)


def _simplify_name(name: str) -> str:
    """Return a name as `ALGORITHMS` has it, if it is among those."""
    return name.lower().replace("-", "").replace("_", "").replace("ii", "2")


def is_for_fronts_only(algorithm: Any) -> bool:
    """Whether an algorithm, or a name, cannot be meant for one objective."""
    if isinstance(algorithm, str):
        return _simplify_name(algorithm) in ALGORITHMS.keys() - FOR_ONE_OBJECTIVE.keys()
    return isinstance(algorithm, FrontAlgorithm)


def check_front_algorithm(algorithm: Any) -> FrontAlgorithm | Algorithm:
    """Return the user's algorithm for a front, or the default one."""
    if algorithm is None:
        return hybrid()
    is_built_in = type(algorithm).__module__.startswith("jaxpso.")
    is_the_users = isinstance(algorithm, Algorithm) and not is_built_in
    if isinstance(algorithm, AnyAlgorithm) and not is_the_users:
        raise TypeError(
            "algorithm is for one objective: for a front, use hybrid(), mopso() or nsga2() from"
            " jaxpso.pareto, or a jaxpso.Algorithm of your own"
        )
    example = "an algorithm, such as jaxpso.pareto.nsga2()"
    checks.instance("algorithm", algorithm, FrontAlgorithm | Algorithm, example)
    return algorithm


def choose_front_budget(variables: int, points: int) -> int:
    """Return the `max_evals` of a run, unless another is given."""
    evals = _EVALS_PER_POINT * max(points, _LEAST_POINTS_PAID_FOR) * math.sqrt(variables)
    return round_up(evals)


def make_front_search(
    algorithm: FrontAlgorithm | Algorithm, problem: FlatProblem, situation: Situation
) -> Search[Any]:
    """Make the search for one front."""
    points, max_evals = situation.front_size, situation.max_evals
    if isinstance(algorithm, Algorithm):
        return ArchivedSearch(
            AlgorithmSearch.of(algorithm, problem, max_evals, situation.history), points
        )
    if isinstance(algorithm, Nsga2):
        return Nsga2Search(algorithm, points)
    if isinstance(algorithm, Mopso):
        return MopsoSearch(algorithm.swarm, max(max_evals // algorithm.size, 1), points)
    return FrontSearch.of(algorithm, problem, situation)
