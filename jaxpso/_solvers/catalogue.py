"""Every kind of algorithm: by name, with its default budget, and as a search."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from jaxpso._core import checks
from jaxpso._core.part import FixedCount, holds_users_code
from jaxpso._engine.search import Search
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.adapters.external import External, ExternalSearch
from jaxpso._solvers.adapters.search import AlgorithmSearch
from jaxpso._solvers.cmaes.algorithm import cmaes
from jaxpso._solvers.default.algorithm import Hybrid, hybrid
from jaxpso._solvers.lshade import lshade
from jaxpso._solvers.papers.deps import deps
from jaxpso._solvers.papers.ipso import ipso
from jaxpso._solvers.papers.micro_pso import micro_pso
from jaxpso._solvers.papers.multistage_pso import multistage_pso
from jaxpso._solvers.papers.pso import pso
from jaxpso._solvers.papers.psoepc import psoepc
from jaxpso._solvers.sqp.limits import MOST_VARIABLES
from jaxpso.swarm import Swarm
from jaxpso.swarm._engine import SwarmSearch

AnyAlgorithm: TypeAlias = Swarm | Hybrid | Algorithm | External

PARTICLE_SWARMS: dict[str, Callable[..., Swarm | Hybrid]] = {
    make.__name__: make for make in (hybrid, pso, psoepc, micro_pso, multistage_pso, ipso, deps)
}
ALGORITHMS: dict[str, Callable[..., AnyAlgorithm]] = {
    **PARTICLE_SWARMS,
    "lshade": lshade,
    "cmaes": cmaes,
}

# The usual budget of the CEC competitions.
_EVALS_PER_VARIABLE = 10_000
# In very many variables a whole gradient counts as one evaluation. To bound the work, the default
# budget is then a number of coordinates divided by the variables, with a lower limit. Tuned.
_LEAST_EVALS_IF_LARGE, _COORDINATES_IF_LARGE = 10_000, 1e8


def named(name: str, **settings: Any) -> AnyAlgorithm:
    """The algorithm with this name, in any case, with hyphens or underscores."""
    key = name.lower().replace("-", "_")
    key = key.replace("_", "") if key.replace("_", "") in ALGORITHMS else key
    checks.known("algorithm", key if key in ALGORITHMS else name, ALGORITHMS)
    return ALGORITHMS[key](**settings)


def rounded_up(evals: float) -> int:
    """A budget, rounded up to whole thousands."""
    return 1000 * math.ceil(evals / 1000)


def default_budget(algorithm: AnyAlgorithm, variables: int, is_traced: bool) -> int:
    """The `max_evals` of a run in so many variables, unless another is given."""
    if isinstance(algorithm, Swarm):
        return algorithm.budget
    if isinstance(algorithm, Hybrid) and is_traced and variables > MOST_VARIABLES:
        return rounded_up(max(_LEAST_EVALS_IF_LARGE, _COORDINATES_IF_LARGE / variables))
    if isinstance(algorithm, Hybrid):
        return rounded_up(algorithm.swarm.budget * math.sqrt(variables))
    return _EVALS_PER_VARIABLE * variables


def search_of(algorithm: AnyAlgorithm, x0: Any, max_evals: int, history: bool) -> Search:
    """The search for one run of an algorithm. `x0` has its starting points as columns."""
    if isinstance(algorithm, Algorithm):
        return AlgorithmSearch(algorithm, x0, max_evals, reports=history)
    if isinstance(algorithm, External):
        if x0 is not None:
            raise ValueError("x0 cannot reach an external solver: let the solver choose its start")
        return ExternalSearch(algorithm)
    swarm = algorithm.swarm if isinstance(algorithm, Hybrid) else algorithm
    if swarm.report and not history:
        swarm = swarm.replace(report=None)
    # For the default solver the number of generations is an input, so that one compiled program
    # serves every budget. It is a constant for a user's part, which may need a Python number, and
    # for a plain swarm, whose division by it would round differently if it were an input.
    generations = max(max_evals // swarm.size, 1)
    is_an_input = isinstance(algorithm, Hybrid) and not holds_users_code(swarm)
    alone = SwarmSearch(swarm, x0, generations if is_an_input else FixedCount(generations))
    return algorithm._search(alone) if isinstance(algorithm, Hybrid) else alone
