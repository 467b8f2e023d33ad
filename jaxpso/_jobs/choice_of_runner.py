"""Which runner a job gets."""

import jax

from jaxpso._black_box.calls import Calls
from jaxpso._black_box.journal import Journal
from jaxpso._jobs.batch import Plan
from jaxpso._jobs.black_box import BlackBoxRunner
from jaxpso._jobs.compiled import CompiledRunner
from jaxpso._jobs.external import ExternalRunner
from jaxpso._jobs.runner import Runner
from jaxpso._jobs.setup import Draft
from jaxpso._problem.traced import Traced
from jaxpso._solvers.adapters.external import ExternalSearch


def make_runner(
    draft: Draft,
    functions: Traced | Calls,
    key: jax.Array,
    plan: Plan,
    journal: Journal,
    deadline: float,
    is_watched: bool,
) -> Runner:
    """The runner for traced functions, or for a black box's calls, which it then begins to make.

    `deadline` and `is_watched` are as for `BlackBoxRunner`.
    """
    if isinstance(draft.outline.search, ExternalSearch):
        return ExternalRunner(draft, functions, key, plan, deadline, journal)
    if isinstance(functions, Calls):
        return BlackBoxRunner(draft, functions, key, plan, deadline, is_watched)
    task = draft.task(functions.constraints).replace(logs=journal.is_a_log)
    return CompiledRunner(task, functions, key, plan, journal)
