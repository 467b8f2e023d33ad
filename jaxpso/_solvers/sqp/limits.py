"""How large a problem may be for the methods that hold dense matrices."""

from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem

MOST_VARIABLES = 1000


def estimate_factorisation(problem: FlatProblem) -> int:
    """Return roughly the arithmetic operations of one iteration of the QP solver."""
    variables = problem.box.size - len(problem.box.integers)
    return variables**2 * (variables // 3 + one_sided.count(problem))


def explain_too_large(problem: FlatProblem) -> str | None:
    """Why a problem is beyond dense refinement, if it is."""
    variables = problem.box.size
    is_affordable = variables**2 * one_sided.count(problem) <= MOST_VARIABLES**3
    if variables <= MOST_VARIABLES and is_affordable:
        return None
    return (
        f"{variables} variables with {sum(problem.counts)} constraints are beyond dense"
        f" refinement, whose limit is {MOST_VARIABLES} variables, or fewer with over"
        f" {MOST_VARIABLES} constraints"
    )
