"""The arguments and results of moves, mutations and boundary rules."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxpso._core.clock import Clock
from jaxpso._core.draws import Draws
from jaxpso.constraints import Score

Prefers = Callable[[Score, Score], jax.Array]


class Flight(NamedTuple):
    """Positions and velocities, each of shape (variables, particles)."""

    position: jax.Array
    velocity: jax.Array


class Flock(NamedTuple):
    """The swarm as it is about to move.

    Attributes:
        position, velocity: of shape (variables, particles).
        score: the values at `position`.
        personal_best: each particle's best position.
        leader: the best personal best in each particle's neighbourhood.
        previous: the flight of the generation before, if the move sets `looks_back = True`.
        lower, upper: the bounds, as columns.
        clock: the generation being made, from 1.
        random: this generation's random numbers.
        prefers: the handler's comparison of two scores.
    """

    position: jax.Array
    velocity: jax.Array
    score: Score
    personal_best: jax.Array
    leader: jax.Array
    previous: Flight | None
    lower: jax.Array
    upper: jax.Array
    clock: Clock
    random: Draws
    prefers: Prefers


Start = Callable[[Draws, jax.Array, jax.Array, int], Flight]
Move = Callable[[Flock], Flight]
Adjustment = Callable[[Flock, Flight], Flight]
"""A mutation or a boundary rule: it takes the flight so far, and returns another."""
Report = Callable[[Flock], dict[str, Any]]


def check_part(argument: str, part: Any) -> None:
    """Refuse what cannot be called on a flock, such as a part's class."""
    if isinstance(part, type) or not callable(part):
        raise TypeError(f"{argument} must be a part from jaxpso.swarm, got {part!r}")
