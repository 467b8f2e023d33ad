"""The default solver in very many variables: matrix-free descents, and diagonal CMA-ES."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import draws
from jaxpso._core.batching import select
from jaxpso._core.part import static
from jaxpso._engine.requests import Best, Computation, Loop, Mode, SearchState
from jaxpso._engine.search import Search
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.adapters.search import AlgorithmSearch
from jaxpso._solvers.cmaes.algorithm import Cmaes, reflected
from jaxpso._solvers.default.explorers.explorer import as_incumbent
from jaxpso._solvers.incumbent import Quality
from jaxpso._solvers.lbfgs import descent
from jaxpso._solvers.lbfgs.descent import Phase
from jaxpso.swarm._engine import Swarm, SwarmSearch, SwarmState

# All tuned. A small population keeps the state to a few dozen numbers for each variable.
_SIZE = 8
# After a descent CMA-ES gets this share of the descent's evaluations, and at least so many
# generations. Both double with each descent in a row that has not improved the best point.
_EXPLORATION, _LEAST_GENERATIONS, _MOST_DOUBLINGS = 0.25, 25, 8
# The standard deviation of a start near the best point, in each variable's units.
_NOISE_AROUND_THE_BEST = 0.01
_BRANCH_OF_STARTS = 2


class Turn(NamedTuple):
    """Whose turn it is.

    Attributes:
        key: the source of the next start's random numbers.
        generations_left: how many CMA-ES still has in this turn.
        is_descent: whether the turn is a descent.
        evals_before, best_before: the run's count and its best quality when the turn began.
        descents: the number of descents so far.
        failures: how many of the latest descents in a row have not improved the best point.
    """

    key: jax.Array
    generations_left: jax.Array
    is_descent: jax.Array
    evals_before: jax.Array
    best_before: Quality
    descents: jax.Array
    failures: jax.Array


class LargeSearch(Search):
    """Descents and an evolution strategy, in turn.

    Attributes:
        strategy: diagonal CMA-ES. Its first generation holds the user's `x0`.
        alone: the default solver's swarm. It never runs, but holds the settings.
        changes: as in `HybridSearch`.
    """

    strategy: AlgorithmSearch
    alone: SwarmSearch
    changes: str | None = static()

    @classmethod
    def beside(cls, alone: SwarmSearch, changes: str | None) -> "LargeSearch":
        """The search in place of the default solver that has this swarm."""
        size = max(_SIZE, 0 if alone.x0 is None else alone.x0.shape[1])
        algorithm = Cmaes(size, diagonal=True, restarts_locally=True)
        strategy = AlgorithmSearch(algorithm, alone.x0, 0, name="diagonal", size=size)
        return cls(strategy, alone.replace(x0=None), changes)

    def start(self, problem: FlatProblem, key: Any) -> SearchState:
        zero = jnp.int32(0)
        turn = Turn(
            key=draws.successor(draws.from_jax_key(key), _BRANCH_OF_STARTS),
            generations_left=jnp.int32(1),
            is_descent=jnp.asarray(False),
            evals_before=jnp.zeros((), int),
            best_before=Quality.worst(),
            descents=zero,
            failures=zero,
        )
        waiting = descent.begin(problem, problem.box.centre).to(Phase.DONE)
        return self.strategy.start(problem, key) | {"lbfgs": waiting, "turn": turn}

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop]:
        (generation,) = self.strategy.loops(problem, mode)[0].requests
        own: Any = generation

        def tell(state: SearchState, values: Values, best: Best) -> SearchState:
            turn = state["turn"]._replace(generations_left=state["turn"].generations_left - 1)
            return own.tell(state, values, best) | {"turn": turn}

        def is_over(state: SearchState) -> jax.Array:
            return (state["turn"].generations_left == 0) & state["lbfgs"].is_in(Phase.DONE)

        return [
            Loop([own._replace(is_wanted=lambda s: s["turn"].generations_left > 0, tell=tell)]),
            *descent.loops(problem, mode),
            Loop([Computation(is_over, functools.partial(self._next_turn, problem))]),
        ]

    def _next_turn(self, problem: FlatProblem, state: SearchState, best: Best) -> SearchState:
        turn, quality = state["turn"], Quality(best.violation, best.objective)
        has_failed = ~quality.clearly_beats(turn.best_before)
        failures = jnp.where(turn.is_descent, (turn.failures + 1) * has_failed, turn.failures)
        owed = _EXPLORATION * (best.evals - turn.evals_before) / self.strategy.size
        owed = jnp.maximum(owed, _LEAST_GENERATIONS) * 2 ** jnp.minimum(failures, _MOST_DOUBLINGS)

        descends = ~turn.is_descent & state["lbfgs"].has_gradients
        following = Turn(
            key=draws.successor(turn.key),
            generations_left=jnp.where(descends, 0, owed).astype(jnp.int32),
            is_descent=descends,
            evals_before=best.evals,
            best_before=quality,
            descents=turn.descents + descends,
            failures=failures,
        )
        started = descent.begin(problem, self._start(problem, state, best))
        generation = state["diagonal"]
        informed = generation.state._replace(best=as_incumbent(problem, best))
        return {
            "diagonal": generation._replace(state=informed),
            "lbfgs": select(descends, started, state["lbfgs"]),
            "turn": following,
        }

    def _start(self, problem: FlatProblem, state: SearchState, best: Best) -> jax.Array:
        """A descent's start: first the best point, then in turn CMA-ES's mean and a noisy best."""
        box, turn, own = problem.box, state["turn"], state["diagonal"].state
        mean = box.points(reflected(own.space, own.distribution.mean)[:, None])[:, 0]
        noise = draws.Draws(turn.key).normal((box.size,)) * ~box.integer * (turn.descents > 0)
        near = best.point + _NOISE_AROUND_THE_BEST * descent.units(box) * noise
        return jnp.where(turn.descents % 2 == 1, mean, jnp.clip(near, box.lower, box.upper))

    def generation_size(self, problem: FlatProblem) -> int:
        return self.strategy.size

    def revisions(self) -> dict[str, int]:
        return self.strategy.revisions() | descent.REVISIONS | {"turn": 1}

    def settings(self) -> dict[str, Any]:
        return self.alone.settings() | {"refines": True, "solver": self.changes}

    def starting_points(self) -> Any:
        return self.strategy.x0

    def starting_from(self, x0: Any) -> Search:
        return self.replace(strategy=self.strategy.starting_from(x0))

    @property
    def ends_on_equalities(self) -> bool:
        return True

    @property
    def is_matrix_free(self) -> bool:
        return True

    def before_constraints(self) -> Search:
        return self.strategy.before_constraints()

    def start_after(self, problem: FlatProblem, key: Any, provisional: SearchState) -> SearchState:
        return self.start(problem, key) | self.strategy.start_after(problem, key, provisional)

    def idle_swarm(self, problem: FlatProblem, key: Any) -> tuple[Swarm, SwarmState]:
        return self.alone.swarm_of(self.alone.start(problem, key))
