"""How the default solver's swarm and its refinement take turns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import draws
from jaxpso._core.batching import select
from jaxpso._core.draws import Draws
from jaxpso._local import sqp
from jaxpso._run.ledger import Ledger
from jaxpso._run.task import Task
from jaxpso.swarm._engine import SwarmState, champion, launch

T = dict(back=8, age=800, noise=0.1)

class Turn(NamedTuple):
    """Whose turn it is.

    Attributes:
        key: the source of the descents' starting points and of new swarms.
        refining: whether it is the descent's turn.
        until: the generation at which the swarm's turn ends.
        descents: how many descents have begun.
        fruitless: how many in a row have not improved the run's best.
        evals: the run's count when this turn began.
        record: the run's best (violation, objective) when this turn began.
    """

    key: jax.Array
    refining: jax.Array
    until: jax.Array
    descents: jax.Array
    fruitless: jax.Array
    evals: jax.Array
    record: jax.Array


def first_turn(key: jax.Array) -> Turn:
    """The swarm begins, with one generation."""
    zero = jnp.zeros((), jnp.int32)
    return Turn(key, jnp.asarray(False), zero + 1, zero, zero, jnp.zeros((), int), jnp.zeros(2))


def is_over(turn: Turn, swarm: SwarmState, descent: sqp.Descent) -> jax.Array:
    """Whether the one whose turn it is has finished."""
    finished = descent.need == sqp.Need.NOTHING.value
    return jnp.where(turn.refining, finished, swarm.generation >= turn.until)


def _improved(new, old):
    slack = jnp.sqrt(jnp.finfo(new.dtype).eps) * jnp.abs(new)
    clearly = new < old - slack
    return clearly[0] | ((new[0] <= old[0]) & clearly[1])


def hand_over(
    task: Task, turn: Turn, swarm: SwarmState, descent: sqp.Descent, ledger: Ledger
) -> tuple[Turn, SwarmState, sqp.Descent]:
    """End the turn that is over, and begin the other's."""
    record = jnp.stack([ledger.standing, ledger.values.objective])
    improved = _improved(record, turn.record)
    next_turn = turn._replace(
        key=draws.successor(turn.key), refining=~turn.refining, evals=ledger.evals, record=record
    )

    start = _start(task, turn, swarm, ledger)
    stale = (swarm.generation >= T["age"]) & ~improved
    new_swarm = launch(task.swarm, task.box, draws.successor(turn.key, branch=1), task.counts)
    to_descent = (
        next_turn._replace(descents=turn.descents + 1),
        select(stale, new_swarm, swarm),
        sqp.begin(task.box, start, task.counts),
    )

    fruitless = jnp.where(improved, 0, turn.fruitless + 1)
    share = (ledger.evals - turn.evals) * (1 + fruitless / T["back"])
    until = swarm.generation + jnp.ceil(share / task.swarm.size).astype(jnp.int32)
    to_swarm = next_turn._replace(until=until, fruitless=fruitless), swarm, descent
    return select(turn.refining, to_swarm, to_descent)


def _start(task: Task, turn: Turn, swarm: SwarmState, ledger: Ledger) -> jax.Array:
    """In rotation: the swarm's leader, a uniform point, and the best point so far plus noise."""
    lower, upper = (bound[:, 0] for bound in task.box.airspace())
    uniform = Draws(turn.key).uniform(lower.shape)
    starts = [
        swarm.personal_best[:, champion(task.swarm, swarm)],
        lower + (upper - lower) * uniform,
        ledger.point + T["noise"] * (upper - lower) * (2 * uniform - 1) * 3**0.5,
    ]
    start = jax.lax.select_n(turn.descents % len(starts), *starts)
    return task.box.snap(jnp.clip(start, lower, upper)[:, None])[:, 0]
