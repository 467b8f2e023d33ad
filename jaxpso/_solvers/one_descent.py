"""One descent as an algorithm: `sqp`, which is also what `refine` runs."""

from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxpso._core import draws
from jaxpso._core.draws import Draws
from jaxpso._core.part import Part, static
from jaxpso._engine.embedding import Embedding
from jaxpso._engine.requests import Best, Computation, Loop, Mode
from jaxpso._engine.search import Earlier, Facts, Search
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.descent.solver import SqpSolver
from jaxpso._solvers.lbfgs.descent import LbfgsSolver
from jaxpso._solvers.local import DescentStart, LocalSolver, is_waiting, resume_descent
from jaxpso._solvers.situation import Situation
from jaxpso._solvers.sqp.limits import explain_too_large
from jaxpso._solvers.sqp.line_search import FIRST_RADIUS_IF_ALONE
from jaxpso._solvers.sqp.state import SqpSettings

S = TypeVar("S")


class LocalSearch(Part):
    """One descent from the starting point. `jaxpso.sqp` makes one."""


def sqp() -> LocalSearch:
    """The default solver's local search alone: one descent, which stops when it has converged.

    It starts at `x0`, or else at a random point, and ends at the minimum of that basin. It is
    sequential quadratic programming with damped BFGS and a line search (Nocedal and Wright,
    "Numerical Optimization", algorithm 18.3), on exact derivatives, or for a black box on finite
    differences. Use it where the start is good, as in a controller that begins from its last plan.

    It then tries the neighbours of integer variables, and leaves choices and permutations as they
    are in `x0`. Beyond 1,000 variables it descends by L-BFGS instead, which needs JAX's gradients.

    >>> problem = jaxpso.Problem(lambda x: (x**2 - 1) ** 2 - x / 4, -2, 2)
    >>> result = jaxpso.minimize(problem, jaxpso.sqp(), x0=-0.5)
    >>> round(float(result.x), 4), result.reason
    (-0.9671, 'converged')
    """
    return LocalSearch()


class OneDescentState(NamedTuple, Generic[S]):
    """The local solver's state, and the key from which its starting point is drawn."""

    local: S
    key: jax.Array


class OneDescent(Search[OneDescentState[S]]):
    """A single descent. A random start at which the functions fail is drawn again."""

    local: LocalSolver[S] = static()

    @classmethod
    def of(cls, problem: FlatProblem, situation: Situation) -> "OneDescent[Any]":
        """Choose the local solver for a job."""
        if problem.box.places.unordered and problem.x0 is None:
            raise ValueError(
                "algorithm is sqp(), which leaves choices and permutations as they start: give"
                " them in x0, or use the default solver"
            )
        if not (reason := explain_too_large(problem)):
            return OneDescent(
                SqpSolver(SqpSettings(is_alone=True, starts_near_a_minimum=True)).use_workers(
                    problem, situation
                )
            )
        if situation.is_black_box:
            raise ValueError(f"problem: {reason}")
        return OneDescent(LbfgsSolver())

    @property
    def facts(self) -> Facts:
        return Facts(
            generation_size=1,
            is_matrix_free=self.local.is_matrix_free,
            has_local_solver=True,
            treats_precondition_as_constraints=True,
            handles_early_failures=True,
        )

    def start(self, problem: FlatProblem, key: jax.Array) -> OneDescentState[S]:
        return self._begin(problem, draws.from_jax_key(key))

    def _begin(self, problem: FlatProblem, key: jax.Array) -> OneDescentState[S]:
        points = problem.box.draw_points(Draws(key), 1) if problem.x0 is None else problem.x0
        start = DescentStart.at(problem.box, points[:, 0])
        local = self.local.begin(problem, start._replace(trust_radius=FIRST_RADIUS_IF_ALONE))
        return OneDescentState(local, key)

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[OneDescentState[S]]]:
        embedding = Embedding[OneDescentState[S], S]("local")
        loops = embedding.wrap_loops(self.local.loops(problem, mode))
        if problem.x0 is not None:
            return loops

        def has_failed(state: OneDescentState[S]) -> jax.Array:
            violation = self.local.summarise(problem, state.local).quality.violation
            return ~is_waiting(loops, state) & (violation == jnp.inf)

        def begin_again(
            problem: FlatProblem, state: OneDescentState[S], best: Best
        ) -> OneDescentState[S]:
            return self._begin(problem, draws.derive_key(state.key))

        return [*loops, Loop([Computation(has_failed, begin_again)])]

    def resume(
        self, problem: FlatProblem, earlier: Earlier, fresh: OneDescentState[S], mode: Mode
    ) -> OneDescentState[S]:
        state = earlier.state
        return state._replace(local=resume_descent(self.local, problem, state.local, mode))
