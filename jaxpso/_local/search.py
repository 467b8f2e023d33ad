"""A descent as a search: it asks for a trial's values and for a Jacobian, and plans the next."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxpso._base.batching import select
from jaxpso._base.kernels import in_full_precision
from jaxpso._local import differences, hessian, line_search, noise, sqp
from jaxpso._local.descent import Descent, Need, Phase, begin, eps, row_weights
from jaxpso._local.differences import Differences
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._search import Best, Request, Search, SearchState


class DescentSearch(Search):
    """One descent, from the flat point `x0`."""

    x0: Any
    revisions: ClassVar[dict[str, int]] = {"descent": 3}

    def start(self, problem: FlatProblem, key: Any) -> SearchState:
        return {"descent": begin(problem, self.x0)}

    def loops(self, problem: FlatProblem) -> list[list[Request]]:
        return [descent_requests(problem)]

    def suited_to(self, problem: FlatProblem) -> Search:
        if reason := sqp.too_large(problem):
            raise ValueError(f"problem: {reason}")
        return self


def descent_requests(problem: FlatProblem, in_ticks: bool = False) -> list[Request]:
    """The requests of the state's descent: a trial, a Jacobian if it is accepted, and a plan.

    `in_ticks`, the runs of a batch make one iteration of their plans at a time.
    """
    box = problem.box

    def request(need: Need, tell: Any, size: int = 0, points: Any = None, **more: Any) -> Request:
        def told(state: SearchState, values: Values | None, best: Best) -> SearchState:
            answer = best if values is None else _stacked(values)
            return state | {"descent": tell(problem, state["descent"], answer)}

        def at(state: SearchState) -> jax.Array:
            descent = state["descent"]
            return (
                points(box, descent.point, descent.differences)
                if points
                else descent.trial[:, None]
            )

        def wanted(state: SearchState) -> jax.Array:
            return state["descent"].need == need.value

        return Request(wanted, told, size, at if size else None, **more)

    def exactly(state: SearchState, jacobian: Values) -> SearchState:
        descent = state["descent"]
        known = descent.differences._replace(level=jnp.full_like(descent.differences.level, -1))
        descent = hessian.learn(problem, descent._replace(differences=known), _stacked(jacobian))
        return state | {"descent": descent}

    return [
        request(Need.VALUES, _tell_trial, 1),
        request(Need.JACOBIAN, _tell_probes, box.size, differences.probes, tell_jacobian=exactly),
        request(Need.RETRY, _tell_retry, 1, differences.retry_point, for_differences=True),
        request(Need.NOISE, _tell_noise, noise.POINTS, noise.points, for_differences=True),
        request(Need.PLAN, functools.partial(sqp.plan, in_ticks=in_ticks)),
    ]


def _stacked(values: Values) -> jax.Array:
    return jnp.concatenate([values.objective[None], values.inequality, values.equality])


def _tell_trial(problem: FlatProblem, descent: Descent, values: jax.Array) -> Descent:
    return line_search.judge(problem, descent, values[:, 0])


def _tell_probes(problem: FlatProblem, descent: Descent, probed: jax.Array) -> Descent:
    here = problem.box, descent.point, descent.values
    state = differences.tell_probes(*here, descent.differences, probed)
    return select(
        state.side == 1, descent._replace(differences=state), _probed(problem, descent, state)
    )


def _tell_retry(problem: FlatProblem, descent: Descent, probed: jax.Array) -> Descent:
    here = problem.box, descent.point, descent.values
    return _probed(problem, descent, differences.tell_retry(*here, descent.differences, probed))


@in_full_precision
def _probed(problem: FlatProblem, descent: Descent, state: Differences) -> Descent:
    """The descent with its Jacobian, unless some probe has to be made again."""
    weights = row_weights(problem, descent.multipliers, 1)
    resized = differences.resized(problem.box, descent.point, descent.values, state, weights)
    state = select(state.missing.any(), state, resized)
    jacobian = differences.jacobian(state, descent.jacobian)[0]
    descent = descent.at(Need.RETRY, differences=state)
    return select(state.missing.any(), descent, hessian.learn(problem, descent, jacobian))


def _tell_noise(problem: FlatProblem, descent: Descent, found: jax.Array) -> Descent:
    state, again, changed = noise.tell(problem.box, descent.point, descent.differences, found)
    # Forward differences of a noisy function have taught the Hessian nonsense.
    misled = (descent.differences.level == 0) & (
        state.noise > eps() ** 0.75 * abs(found).max(axis=1)
    ).any()
    resumed = descent.at(Need.JACOBIAN, Phase.LINE, renew=misled, idle=0, radius=1)
    resumed = resumed._replace(multipliers=descent.multipliers * ~misled)
    outcome = select(again, descent, select(changed, resumed, descent.at(Need.PLAN)))
    return outcome._replace(differences=state)
