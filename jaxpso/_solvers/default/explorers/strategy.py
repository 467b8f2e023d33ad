"""CMA-ES as an explorer. It suits kinks, plateaus, and narrow valleys with no useful gradient."""

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxpso._core.part import static
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.adapters.search import Generation
from jaxpso._solvers.cmaes.algorithm import (
    LEAST_SIZE,
    MOST_VARIABLES_FOR_A_MATRIX,
    Cmaes,
)
from jaxpso._solvers.default.explorers.explorer import EndOfTurn, Explorer, make_incumbent

# Both tuned. Until its first restart CMA-ES is learning a covariance, and seldom improves the best
# point, so it needs a larger share of the budget.
_TIMES_MORE_WHILE_LEARNING = 3
_SHARE_LOST_IF_ALL_INTEGER = 0.8


class StrategyExplorer(Explorer[Generation]):
    """CMA-ES, some of whose restarts are around the run's best point."""

    name: str = static("strategy")
    share: float = static(2.0)

    def choose_algorithm(self, problem: FlatProblem, size: int) -> Algorithm | None:
        box = problem.box
        if box.size > MOST_VARIABLES_FOR_A_MATRIX or len(box.places.unordered) == box.size:
            return None
        return Cmaes(max(size, LEAST_SIZE), restarts_locally=True)

    def find_share(self, problem: FlatProblem, state: Generation) -> ArrayLike:
        share = self.share * (1 - _SHARE_LOST_IF_ALL_INTEGER * float(problem.box.integer.mean()))
        return share * jnp.where(state.state.restarts == 0, _TIMES_MORE_WHILE_LEARNING, 1)

    def end_turn(self, problem: FlatProblem, state: Generation, end: EndOfTurn) -> Generation:
        return state._replace(state=state.state._replace(best=make_incumbent(problem, end.best)))
