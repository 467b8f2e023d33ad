"""The algorithms for several objectives: by name, with their default budgets, and as searches."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from jaxpso._core import checks
from jaxpso._core.part import FixedCount
from jaxpso._engine.search import Search
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.catalogue import ALGORITHMS as FOR_ONE_OBJECTIVE
from jaxpso._solvers.catalogue import AnyAlgorithm, rounded_up
from jaxpso._solvers.fronts.custom import ArchivedSearch
from jaxpso._solvers.fronts.default.algorithm import Hybrid, hybrid
from jaxpso._solvers.fronts.default.search import HybridSearch
from jaxpso._solvers.fronts.mopso import Mopso, MopsoSearch, mopso
from jaxpso._solvers.fronts.nsga2 import Nsga2, Nsga2Search, nsga2

FrontAlgorithm: TypeAlias = Hybrid | Mopso | Nsga2

ALGORITHMS: dict[str, Callable[..., FrontAlgorithm]] = {
    make.__name__: make for make in (hybrid, mopso, nsga2)
}

# The default budget is so many evaluations for each point of the front, times the square root of
# the number of variables. A smaller front gets the budget of this many points.
_EVALS_PER_POINT, _LEAST_POINTS_PAID_FOR = 300, 50


def named(name: str, **settings: Any) -> FrontAlgorithm:
    """The algorithm with this name, in any case, with hyphens or underscores."""
    key = _plain_name(name)
    if key not in ALGORITHMS:
        raise ValueError(
            f"algorithm {name!r} is not for several objectives: choose from {', '.join(ALGORITHMS)}"
        )
    return ALGORITHMS[key](**settings)


def _plain_name(name: str) -> str:
    """A name as `ALGORITHMS` has it, if it is among those."""
    return name.lower().replace("-", "").replace("_", "").replace("ii", "2")


def is_for_fronts_only(algorithm: Any) -> bool:
    """Whether an algorithm, or a name, cannot be meant for one objective."""
    if isinstance(algorithm, str):
        return _plain_name(algorithm) in ALGORITHMS.keys() - FOR_ONE_OBJECTIVE.keys()
    return isinstance(algorithm, FrontAlgorithm)


def checked(algorithm: Any) -> FrontAlgorithm | Algorithm:
    """The user's algorithm for a front, or the default one."""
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


def default_budget(variables: int, points: int) -> int:
    """The `max_evals` of a run, unless another is given."""
    evals = _EVALS_PER_POINT * max(points, _LEAST_POINTS_PAID_FOR) * math.sqrt(variables)
    return rounded_up(evals)


def search_of(
    algorithm: FrontAlgorithm | Algorithm, x0: Any, max_evals: int, points: int, history: bool
) -> Search:
    """The search for one front of so many points. `x0` has its starting points as columns."""
    if isinstance(algorithm, Algorithm):
        return ArchivedSearch(algorithm, x0, max_evals, reports=history, front_size=points)
    if isinstance(algorithm, Nsga2):
        return Nsga2Search(algorithm, x0, points)
    if isinstance(algorithm, Mopso):
        swarm = algorithm.swarm if history else algorithm.swarm.replace(report=None)
        generations = FixedCount(max(max_evals // swarm.size, 1))
        return MopsoSearch(swarm, x0, generations, front_size=points)
    return HybridSearch(algorithm, x0, max_evals, points)
