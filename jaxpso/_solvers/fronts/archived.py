"""A user's `Algorithm`, run for a front."""

import dataclasses
from typing import NamedTuple

import jax

from jaxpso._core.part import static
from jaxpso._engine.archive import Archive
from jaxpso._engine.embedding import Embedding
from jaxpso._engine.requests import Best, Loop, Mode, ValuesRequest
from jaxpso._engine.search import Facts, Search, View
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.adapters.search import AlgorithmSearch, Generation


class ArchivedState(NamedTuple):
    """An algorithm's generation, and the best of all its points so far."""

    algorithm: Generation
    archive: Archive


@dataclasses.dataclass(frozen=True)
class _Archiving(Embedding[ArchivedState, Generation]):
    """Enters each generation in the archive."""

    def tell(
        self,
        inner: ValuesRequest[Generation],
        problem: FlatProblem,
        state: ArchivedState,
        values: Values,
        best: Best,
    ) -> ArchivedState:
        archive = state.archive.merge(Archive.of(problem, state.algorithm.points, values))
        return super().tell(inner, problem, state, values, best)._replace(archive=archive)


class ArchivedSearch(Search[ArchivedState]):
    """An algorithm's search, beside an archive of `front_size` places that gets all its points."""

    algorithm: AlgorithmSearch
    front_size: int = static()

    @property
    def facts(self) -> Facts:
        return self.algorithm.facts

    def start(self, problem: FlatProblem, key: jax.Array) -> ArchivedState:
        return ArchivedState(
            self.algorithm.start(problem, key), Archive.empty(problem, self.front_size)
        )

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[ArchivedState]]:
        return _Archiving("algorithm").wrap_loops(self.algorithm.loops(problem, mode))

    def view(self, state: ArchivedState) -> View:
        return self.algorithm.view(state.algorithm)._replace(front=state.archive)
