"""A run as a state that makes requests and is told the answers. Nothing here calls user code.

Each transition changes only a run that asked for it, so a batch may take them in any order, and a
stopped run idles.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import draws
from jaxpso._core.batching import select
from jaxpso._core.result import Status
from jaxpso._core.values import Values
from jaxpso._local import derivatives, sqp
from jaxpso._local.sqp import Descent, Need
from jaxpso._run import turns
from jaxpso._run.ledger import Ledger, enter, open_ledger, sample
from jaxpso._run.task import Task
from jaxpso.swarm._engine import SwarmState, fly, launch


class Run(NamedTuple):
    """The state of one run. What the algorithm does not use is `None`."""

    ledger: Ledger
    swarm: SwarmState | None
    descent: Descent | None
    turn: turns.Turn | None


def begin(task: Task, key: jax.Array) -> Run:
    """A run that has evaluated nothing."""
    if task.algorithm is None:
        # The start itself comes first, even on a bound, so that the result is never worse.
        descent = sqp.begin(task.box, task.x0[:, 0], task.counts)._replace(trial=task.x0[:, 0])
        return Run(open_ledger(task, None), None, descent, None)
    words = draws.from_jax_key(key)
    swarm = launch(task.swarm, task.box, words, task.counts, task.x0)
    run = Run(open_ledger(task, swarm.handler), swarm, None, None)
    if not task.refines:
        return run
    idle = sqp.begin(task.box, swarm.position[:, 0], task.counts)
    return run._replace(
        descent=idle._replace(need=jnp.zeros_like(idle.need)),
        turn=turns.first_turn(draws.successor(words, branch=1)),
    )


def running(run: Run) -> jax.Array:
    """Whether the run has not stopped."""
    return run.ledger.status == Status.RUNNING.value


def wants_generation(run: Run) -> jax.Array:
    """Whether the run waits for the values of its swarm."""
    if run.turn is None or run.swarm is None:
        return running(run) & (run.swarm is not None)
    return running(run) & ~run.turn.refining & (run.swarm.generation < run.turn.until)


def needs(run: Run, need: Need) -> jax.Array:
    """Whether the run's descent waits for this."""
    assert run.descent is not None
    return running(run) & (run.descent.need == need.value)


def generation_points(task: Task, run: Run) -> jax.Array:
    """The swarm's points to evaluate, as columns."""
    assert run.swarm is not None
    return task.box.snap(run.swarm.position)


def tell_generation(task: Task, run: Run, values: Values) -> Run:
    """Take the values at `generation_points`."""
    assert run.swarm is not None
    excess = task.tolerances.excess(values)
    swarm = fly(task.swarm, task.box, run.swarm, values.objective, excess, task.generations)
    ledger = enter(task, run.ledger, generation_points(task, run), values)
    told = _commit(task, wants_generation(run), run._replace(ledger=ledger, swarm=swarm), run)
    # A swarm alone flies on, unheard, after its run has stopped. That saves a pass over all its
    # arrays, and keeps the generation the same throughout a batch.
    return told if task.refines else told._replace(swarm=swarm)


def tell_trial(task: Task, run: Run, values: Values) -> Run:
    """Take the values at the descent's trial point."""
    assert run.descent is not None
    columns = jax.tree.map(lambda a: a[..., None], values)
    told = run._replace(
        ledger=enter(task, run.ledger, run.descent.trial[:, None], columns),
        descent=sqp.judge(run.descent, values, task.box, task.tolerances),
    )
    return _commit(task, needs(run, Need.VALUES), told, run)


def tell_jacobian(task: Task, run: Run, jacobian: Values) -> Run:
    """Take an exact Jacobian, which costs what finite differences would."""
    return _learn(task, run, jacobian, run.ledger._replace(evals=run.ledger.evals + task.box.size))


def probe_points(task: Task, run: Run) -> jax.Array:
    """The points whose values stand in for a Jacobian, as columns."""
    assert run.descent is not None
    return derivatives.probes(task.box, run.descent.point)


def tell_probes(task: Task, run: Run, values: Values) -> Run:
    """Take the values at `probe_points`. Like any others, one may be the run's best."""
    assert run.descent is not None
    jacobian = derivatives.differences(task.box, run.descent.point, run.descent.values, values)
    return _learn(task, run, jacobian, enter(task, run.ledger, probe_points(task, run), values))


def _learn(task: Task, run: Run, jacobian: Values, ledger: Ledger) -> Run:
    assert run.descent is not None
    told = run._replace(ledger=ledger, descent=sqp.learn(run.descent, jacobian, task.box))
    return _commit(task, needs(run, Need.JACOBIAN), told, run)


def plan(task: Task, run: Run) -> Run:
    """Let the descent choose its next trial."""
    assert run.descent is not None
    planned = run._replace(descent=sqp.plan(run.descent, task.box, task.tolerances))
    return _commit(task, needs(run, Need.PLAN), planned, run)


def hand_over(task: Task, run: Run) -> Run:
    """If the swarm's turn or the descent's is over, begin the other's."""
    if run.turn is None or run.swarm is None or run.descent is None:
        return run
    turn, swarm, descent = turns.hand_over(task, run.turn, run.swarm, run.descent, run.ledger)
    due = running(run) & turns.is_over(run.turn, run.swarm, run.descent)
    return _commit(task, due, Run(run.ledger, swarm, descent, turn), run)


def _commit(task: Task, asked: jax.Array, new: Run, old: Run) -> Run:
    """The new state, with its history and status brought up to date, if the run asked for it."""
    ledger = new.ledger
    if ledger is not old.ledger:
        ledger = sample(task, ledger, old.ledger.evals, new.swarm and new.swarm.handler)
    return select(asked, new._replace(ledger=ledger._replace(status=_status(task, new))), old)


def _status(task: Task, run: Run) -> jax.Array:
    """A run stops at its target, or when it cannot afford its next request."""
    ledger, cost, status = run.ledger, jnp.zeros((), int), jnp.asarray(Status.RUNNING.value)
    if run.swarm is not None:
        cost = jnp.where(wants_generation(run), task.swarm.size, cost)
    if run.descent is not None:
        cost = jnp.where(needs(run, Need.VALUES), 1, cost)
        cost = jnp.where(needs(run, Need.JACOBIAN), task.box.size, cost)
        if run.swarm is None:
            status = jnp.where(needs(run, Need.NOTHING), Status.CONVERGED.value, status)
    status = jnp.where(ledger.evals + cost > task.max_evals, Status.MAX_EVALS.value, status)
    reached = (ledger.standing == 0) & (ledger.values.objective <= task.target)
    return jnp.where(reached, Status.TARGET.value, status).astype(jnp.int32)
