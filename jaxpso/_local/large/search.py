"""A single descent without matrices, as a search."""

from typing import Any

from jaxpso._local.large import descent
from jaxpso._problem.flat import FlatProblem
from jaxpso._search.interface import Search
from jaxpso._search.requests import Loop, Mode, SearchState


class LargeDescentSearch(Search):
    """One descent, from the flat point `x0`."""

    x0: Any

    def start(self, problem: FlatProblem, key: Any) -> SearchState:
        return {"lbfgs": descent.begin(problem, self.x0)}

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop]:
        return descent.loops(problem, mode)

    def generation_size(self, problem: FlatProblem) -> int:
        return 1

    def revisions(self) -> dict[str, int]:
        return descent.REVISIONS

    @property
    def ends_on_equalities(self) -> bool:
        return True

    @property
    def is_matrix_free(self) -> bool:
        return True
