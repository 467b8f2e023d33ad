"""How the default solver's swarm and its refinement take turns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import draws
from jaxpso._core.batching import select
from jaxpso._core.draws import Draws
from jaxpso._core.kernels import add_rows
from jaxpso._local import sqp
from jaxpso._run.ledger import Ledger
from jaxpso._run.task import Task
from jaxpso.swarm._engine import SwarmState, launch


class Turn(NamedTuple):
    """Whose turn it is, and what the earlier turns found. A record is (violation, objective).

    Attributes:
        key: the source of the descents' starting points and of new swarms.
        refining: whether it is the descent's turn.
        until: the generation at which the swarm's turn ends.
        descents: how many descents have ended.
        fruitless: how many in a row have not improved the run's best.
        evals, record: the run's count and its best when this turn began.
        swarm_record: the best of this swarm, and of the descents from its leader.
        news: the generation at which that last improved.
    """

    key: jax.Array
    refining: jax.Array
    until: jax.Array
    descents: jax.Array
    fruitless: jax.Array
    evals: jax.Array
    record: jax.Array
    swarm_record: jax.Array
    news: jax.Array


def first_turn(key: jax.Array) -> Turn:
    """The swarm begins, with one generation."""
    zero, nothing = jnp.zeros((), jnp.int32), jnp.full(2, jnp.inf, float)
    return Turn(
        key, jnp.asarray(False), zero + 1, zero, zero, jnp.zeros((), int), nothing, nothing, zero
    )


def is_over(turn: Turn, swarm: SwarmState, descent: sqp.Descent) -> jax.Array:
    """Whether the one whose turn it is has finished."""
    finished = descent.need == sqp.Need.NOTHING.value
    return jnp.where(turn.refining, finished, swarm.generation >= turn.until)


def _improves(new: jax.Array, old: jax.Array) -> jax.Array:
    """Whether one record beats another by more than a descent's own imprecision."""
    clearly = new + jnp.finfo(new.dtype).eps ** 0.6 * jnp.abs(new) < old
    return clearly[0] | ((new[0] <= old[0]) & clearly[1])


def hand_over(
    task: Task, turn: Turn, swarm: SwarmState, descent: sqp.Descent, ledger: Ledger
) -> tuple[Turn, SwarmState, sqp.Descent]:
    """End the turn that is over, and begin the other's."""
    violation, objective = swarm.best_score.total, swarm.best_score.objective
    leader = jnp.argmin(jnp.where(violation == violation.min(), objective, jnp.inf))
    descent_violation = sum(map(add_rows, task.tolerances.excess(descent.values)))
    found = jnp.where(
        turn.refining & (turn.descents % _kinds_of_start(task) == 0) & (descent.steps > 0),
        jnp.stack([descent_violation, descent.values.objective]),
        jnp.stack([violation[leader], objective[leader]]),
    )
    swarm_record, news = select(
        _improves(found, turn.swarm_record),
        (found, swarm.generation),
        (turn.swarm_record, turn.news),
    )
    following = turn._replace(
        key=draws.successor(turn.key),
        refining=~turn.refining,
        evals=ledger.evals,
        record=jnp.stack([ledger.standing, ledger.values.objective]),
        swarm_record=swarm_record,
        news=news,
    )
    new_descent = _next_descent(task, turn, swarm.personal_best[:, leader], ledger.point)
    to_descent = following, swarm, new_descent

    # The swarm gets as many evaluations as the descent took, and more while descents are idle work.
    fruitless = jnp.where(_improves(following.record, turn.record), 0, turn.fruitless + 1)
    share = (ledger.evals - turn.evals) * (1 + fruitless / 6)
    new_swarm = launch(task.swarm, task.box, draws.successor(turn.key, branch=1), task.counts)
    swarm, swarm_record, news = select(
        _is_stale(task, swarm, leader, news),
        (new_swarm, jnp.full(2, jnp.inf), jnp.zeros_like(news)),
        (swarm, swarm_record, news),
    )
    following = following._replace(
        until=swarm.generation + jnp.ceil(share / task.swarm.size).astype(jnp.int32),
        descents=turn.descents + 1,
        fruitless=fruitless,
        swarm_record=swarm_record,
        news=news,
    )
    return select(turn.refining, (following, swarm, descent), to_descent)


def _is_stale(task: Task, swarm: SwarmState, leader: jax.Array, news: jax.Array) -> jax.Array:
    """Whether the swarm has long had no news. One that is still spread out gets longer."""
    width = (task.box.upper - task.box.lower)[:, None]
    apart = jnp.abs(swarm.personal_best - swarm.personal_best[:, leader, None])
    gathered = (apart <= 0.03 * width).mean() > 0.9
    patience = jnp.maximum(news // 2, jnp.where(gathered, 100, 1000))
    return swarm.generation - news > patience


def _kinds_of_start(task: Task) -> int:
    return 4 if task.box.integers else 3


def _next_descent(task: Task, turn: Turn, leader: jax.Array, best: jax.Array) -> sqp.Descent:
    """In rotation: from the swarm's leader, a uniform point, and the best point plus noise.

    With integer variables a fourth leaps from the best point to its linear relaxation.
    """
    box, random = task.box, Draws(turn.key)
    lower, upper = (bound[:, 0] for bound in box.airspace())
    uniform = random.uniform(lower.shape)
    # Basins come in all sizes, so the noise does too; an integer needs half a unit to notice it.
    reach = 0.3 * 0.1 ** random.uniform()
    nearby = best + (reach * (upper - lower) + 0.5 * box.integer) * (2 * uniform - 1)
    starts = [leader, lower + (upper - lower) * uniform, nearby, best][: _kinds_of_start(task)]
    kind = turn.descents % len(starts)
    start = box.snap(jnp.clip(jax.lax.select_n(kind, *starts), lower, upper)[:, None])[:, 0]
    dither = (0.5 + reach) * (2 * random.uniform((len(box.integers),)) - 1)
    return sqp.begin(box, start, task.counts, leaps=kind == 3, dither=dither)
