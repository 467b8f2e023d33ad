"""A user's `Algorithm`, run for a front."""

from typing import Any

import jax

from jaxpso._core.part import static
from jaxpso._engine.archive import Archive
from jaxpso._engine.requests import SearchState
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.adapters.search import AlgorithmSearch


class ArchivedSearch(AlgorithmSearch):
    """An algorithm's search, beside an archive of `front_size` places that gets all its points."""

    front_size: int = static(0)

    def start(self, problem: FlatProblem, key: jax.Array) -> SearchState:
        return super().start(problem, key) | self._empty(problem)

    def tell(self, problem: FlatProblem, state: SearchState, values: Values) -> SearchState:
        new = Archive.of(problem, self.points(problem, state), values)
        return super().tell(problem, state, values) | {"archive": state["archive"].merged(new)}

    def front(self, state: SearchState) -> Archive:
        return state["archive"]

    def revisions(self) -> dict[str, int]:
        return super().revisions() | {"archive": 1}

    def start_after(self, problem: FlatProblem, key: Any, provisional: SearchState) -> SearchState:
        return super().start_after(problem, key, provisional) | self._empty(problem)

    def _empty(self, problem: FlatProblem) -> SearchState:
        return {"archive": Archive.empty(problem, self.front_size)}
