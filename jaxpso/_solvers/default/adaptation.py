"""How the default solver adapts to a job: to its size, to a small budget, and to workers."""

import dataclasses

import numpy as np

from jaxpso._core import checks
from jaxpso._engine.search import Search
from jaxpso._problem.box import Box
from jaxpso._problem.problem import Calling, Problem
from jaxpso._solvers.default.large import LargeSearch
from jaxpso._solvers.default.models_first import ModelsFirst
from jaxpso._solvers.default.search import HybridSearch
from jaxpso._solvers.models import search as models
from jaxpso._solvers.sqp.limits import MOST_VARIABLES

# All tuned on CEC 2006. Up to this budget, a black box is searched on surrogate models alone.
_MOST_CALLS_FOR_MODELS_ALONE = 500
# Up to a budget of this times `variables + 1`, the models make the first descent.
_MOST_CALLS_PER_VARIABLE = 100
_MOST_VARIABLES_FOR_MODELS = 30
# Without models, a budget of fewer generations than this begins with a smaller generation, which
# takes this share of the budget.
_MOST_GENERATIONS_TO_START_SMALL, _SHARE_OF_A_SMALL_START = 4, 0.1


def adapted(search: HybridSearch, problem: Problem, box: Box, budget: int, kept: int) -> Search:
    """The search for this job. It is chosen before a black box has been called.

    Of the `budget`, so many evaluations are `kept` from it.
    """
    calling = problem._calling or Calling()
    workers = calling.workers or 1
    if box.size > MOST_VARIABLES:
        return LargeSearch.beside(search.alone, search.changes)
    search = search.replace(is_for_a_black_box=not problem._is_traced)
    # Workers that would be idle can evaluate a trial's finite differences together with the trial,
    # unless a precondition may move the trial away from them.
    has_idle_workers = workers > 1 and 1 + box.size < 2 * workers
    if has_idle_workers and not calling.precondition:
        search = search.replace(local=dataclasses.replace(search.local, probes_ahead=True))
    if problem._is_traced or box.integers or checks.traced((box, search.alone.x0)):
        return _starting_small(search, budget, kept)
    variables = int(np.sum(box.lower < box.upper))
    if not 0 < variables <= _MOST_VARIABLES_FOR_MODELS:
        return _starting_small(search, budget, kept)
    first = models.ModelSearch(search.alone.x0, budget - kept, min(workers, models.MOST_AT_ONCE))
    if budget <= _MOST_CALLS_FOR_MODELS_ALONE:
        return ModelsFirst(first, search, goes_on=False)
    if budget <= _MOST_CALLS_PER_VARIABLE * (variables + 1) or workers > 1:
        return ModelsFirst(first.replace(restarts=False), search, goes_on=True)
    return search


def _starting_small(search: HybridSearch, max_evals: int, kept: int) -> HybridSearch:
    """The search whose first generation is only `x0` or a few particles, on a small budget."""
    alone, (swarm, *others) = search.alone, search.explorers
    if max_evals >= _MOST_GENERATIONS_TO_START_SMALL * alone.swarm.size:
        return search
    if alone.x0 is None:
        size = max(int(_SHARE_OF_A_SMALL_START * max_evals), 1)
    else:
        size = alone.x0.shape[1]
    explorers = swarm.replace(max_evals=max_evals - kept), *others
    return search.replace(alone=alone.replace(first_size=size), explorers=explorers)
