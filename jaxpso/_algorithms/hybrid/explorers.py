"""The default solver's explorers, which take turns at one request for a round of points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._algorithms.hybrid import scan, strategy, turns
from jaxpso._algorithms.hybrid.turns import Kind
from jaxpso._base import draws
from jaxpso._base.batching import when
from jaxpso._local.descent import eps
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._search import Best, Request, SearchState
from jaxpso.swarm._engine import SwarmSearch, SwarmState

# The swarm and its descents solve most smooth problems within these evaluations. A budget that ends
# by then does not wait for the other explorers to be compiled.
HEAD_START = 2500
_LEAST_SIZE = 6
# In more, no likely budget lets the evolution strategy learn its matrix.
_MOST_STRATEGY_VARIABLES = 200


class _Explorer(NamedTuple):
    """How to get an explorer's points from the search's state, and its own next state."""

    points: Any
    tell: Callable[[SearchState, Values, Best], Any]


def _names(problem: FlatProblem, alone: SwarmSearch) -> list[str]:
    """The explorers that this run can use."""
    size = alone.swarm.size
    if alone.generations * size <= HEAD_START or size < _LEAST_SIZE:
        return ["swarm"]
    return ["swarm", *["strategy"] * (problem.box.size <= _MOST_STRATEGY_VARIABLES), "scan"]


def start(problem: FlatProblem, alone: SwarmSearch, key: jax.Array) -> SearchState:
    """The states of the explorers beside the swarm."""
    names, size = _names(problem, alone), alone.swarm.size
    states: SearchState = {"scan": scan.start(problem, key)} if "scan" in names else {}
    if "strategy" in names:
        none, centre = jnp.zeros((), jnp.int32), problem.box.centre
        states["strategy"] = strategy.start(problem, draws.successor(key, 1), size, none, centre)
    return states


def requests(problem: FlatProblem, alone: SwarmSearch) -> tuple[Request, list[Request]]:
    """The request for a round of whichever explorer has the turn, and each one's own."""
    box, size, ((generation,),) = problem.box, alone.swarm.size, alone.loops(problem)

    def tell_swarm(state: SearchState, values: Values, best: Best) -> SwarmState:
        swarm = generation.tell(state, values, best)["swarm"]
        return swarm._replace(position=_onto_bounds(box, swarm.position, best.point))

    def tell_strategy(state: SearchState, values: Values, best: Best) -> strategy.Strategy:
        leads = turns.improves(turns.reached(best), state["turn"].best)
        return strategy.tell(state["strategy"], problem, values, best, leads)

    explorers = {
        "swarm": _Explorer(generation.points, tell_swarm),
        "strategy": _Explorer(lambda state: strategy.points(state["strategy"], box), tell_strategy),
        "scan": _Explorer(
            lambda state: scan.points(state["scan"], box, size),
            lambda state, values, best: scan.tell(state["scan"], problem, values, best),
        ),
    }

    def has_turn(name: str, state: SearchState) -> jax.Array:
        return (state["turn"].kind == Kind[name.upper()].value) & (state["turn"].rounds > 0)

    def among(*names: str) -> Request:
        def in_turn(name: str, state: SearchState, new: Any, old: Any, *more: Any) -> Any:
            if len(names) == 1:
                return new(state, *more)
            return when(has_turn(name, state), lambda _: new(state, *more), old)

        def points(state: SearchState) -> jax.Array:
            found = jnp.zeros((box.size, size))
            for name in names:
                found = in_turn(name, state, explorers[name].points, found)
            return found

        def tell(state: SearchState, *answer: Any) -> SearchState:
            told = {n: in_turn(n, state, explorers[n].tell, state[n], *answer) for n in names}
            return state | told | {"turn": state["turn"]._replace(rounds=state["turn"].rounds - 1)}

        def wanted(state: SearchState) -> jax.Array:
            return has_turn(names[0], state) if len(names) == 1 else state["turn"].rounds > 0

        return Request(wanted, tell, size, points)

    names = _names(problem, alone)
    return among(*names), list(map(among, names))


def _onto_bounds(box: Box, position: jax.Array, best: jax.Array) -> jax.Array:
    """Positions that are next to a bound on which the run's best lies, put on it.

    Else a particle that wins by a rounding error would leave the answer a hair off that bound.
    """
    target = box.positions(best[:, None])
    reach = jnp.where((best == box.lower) | (best == box.upper), eps() ** 0.4 * box.unit(best), -1)
    return jnp.where(
        abs(position - target) < jnp.where(box.open, reach / box.unit(best), reach)[:, None],
        target,
        position,
    )
