"""What is known of a job, beside its problem, when its search is chosen."""

from typing import NamedTuple


class Situation(NamedTuple):
    """The facts of a job on which the choice of its search may depend.

    Attributes:
        max_evals: the budget of each run.
        kept_evals: how many of those are kept from the search.
        history: whether the runs keep histories, and so need the algorithm's reports.
        is_black_box: whether the functions are called from Python.
        is_random: whether they are random.
        front_size: for several objectives, the number of points wanted; otherwise zero.
        workers: how many of a black box's calls may be under way at once.
        has_precondition: whether a black box's points may be moved before it is called.
        remembers_calls: whether a black box's values at known points are answered free.
        free_variables: how many variables have room to move; `None` if the bounds are traced.
        stops_when_confirmed: whether the default solver is to end a run that it has confirmed.
        adapts_to_budget: if false, the default solver searches as it would with a large budget.
    """

    max_evals: int
    kept_evals: int = 0
    history: bool = False
    is_black_box: bool = False
    is_random: bool = False
    front_size: int = 0
    workers: int = 1
    has_precondition: bool = False
    remembers_calls: bool = False
    free_variables: int | None = None
    stops_when_confirmed: bool = False
    adapts_to_budget: bool = True
