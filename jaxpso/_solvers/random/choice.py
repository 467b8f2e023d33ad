"""Which search an algorithm becomes on random functions."""

from jaxpso._engine.search import Search
from jaxpso._problem.box import Box
from jaxpso._solvers.adapters.search import AlgorithmSearch
from jaxpso._solvers.default.search import HybridSearch
from jaxpso._solvers.random.averaged import Averaged
from jaxpso._solvers.random.descent.search import StochasticDescent
from jaxpso._solvers.random.validated import SamplingSearch, Validated
from jaxpso.swarm._engine import SwarmSearch

DEFAULT_BUDGET = 1_000_000


def for_random_functions(search: Search, box: Box, max_evals: int) -> Validated:
    """The search that replaces an algorithm's usual `search` if the functions are random."""
    inner: SamplingSearch
    if isinstance(search, SwarmSearch | AlgorithmSearch):
        inner = Averaged(search)
    elif not isinstance(search, HybridSearch):
        raise TypeError(
            "algorithm is an external solver, which cannot be told that its values have gone stale:"
            " for random=True write it as a jaxpso.Algorithm, or average over fixed keys yourself"
        )
    elif box.integers:
        inner = Averaged(search.alone, labels=(("refines", True), ("solver", search.changes)))
    else:
        inner = StochasticDescent(search.alone, max_evals, search.changes)
    return Validated(inner, max_evals)
