"""The compiled driver: it answers a run's requests with the user's traced functions."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpso._core.batching import batch_max
from jaxpso._core.kernels import stored
from jaxpso._core.values import Evaluate, Values
from jaxpso._local.derivatives import linearisation
from jaxpso._local.sqp import Need
from jaxpso._run import transitions
from jaxpso._run.task import Task
from jaxpso._run.transitions import Run, needs, running, wants_generation


def _at_columns(evaluate: Evaluate, points: jax.Array) -> Values:
    # Recomputed in each consumer, the values would be slow, and might round differently in each.
    return jax.tree.map(stored, jax.vmap(evaluate, in_axes=-1, out_axes=-1)(points))


def generation(task: Task, evaluate: Evaluate, run: Run) -> Run:
    """One generation of the swarm."""
    values = _at_columns(evaluate, transitions.generation_points(task, run))
    return transitions.tell_generation(task, run, values)


def descent_step(task: Task, evaluate: Evaluate, run: Run) -> Run:
    """One step of refinement: a trial, its Jacobian if it is accepted, and the next plan."""
    assert run.descent is not None
    linearise = linearisation(evaluate, task.box.size)
    if linearise is None:
        values = evaluate(run.descent.trial)
    else:
        values, jacobian = linearise(run.descent.trial)
    run = transitions.tell_trial(task, run, jax.tree.map(stored, values))

    def differentiate(run: Run) -> Run:
        if linearise is not None:
            return transitions.tell_jacobian(task, run, jacobian())
        probed = _at_columns(evaluate, transitions.probe_points(task, run))
        return transitions.tell_probes(task, run, probed)

    run = jax.lax.cond(batch_max(needs(run, Need.JACOBIAN)), differentiate, lambda run: run, run)
    return transitions.plan(task, run)


def step(task: Task, evaluate: Evaluate, run: Run) -> Run:
    """One generation, or one step of refinement."""
    if not task.refines:
        return jax.lax.cond(running(run), lambda: generation(task, evaluate, run), lambda: run)
    run = jax.lax.cond(
        wants_generation(run),
        lambda: generation(task, evaluate, run),
        lambda: descent_step(task, evaluate, run),
    )
    return transitions.hand_over(task, run)


def advance(task: Task, evaluate: Evaluate, run: Run, steps: Any = math.inf, block: int = 1) -> Run:
    """Go on until the run stops, or for about `steps` generations and steps of refinement.

    How a run is cut into such calls, and what shares its batch, changes nothing in it. A swarm
    alone looks whether to stop only after each `block` of generations.
    """
    steps = jnp.asarray(steps, float)

    def repeat(
        wanted: Callable[[Run], jax.Array],
        body: Callable[[Run], Run],
        carry: tuple[Run, Any],
        cost: int = 1,
    ) -> tuple[Run, Any]:
        return jax.lax.while_loop(
            lambda carry: batch_max(wanted(carry[0])) & (carry[1] > 0),
            lambda carry: (body(carry[0]), carry[1] - cost),
            carry,
        )

    def fly(run: Run) -> Run:
        return generation(task, evaluate, run)

    if not task.refines:
        assert run.swarm is not None
        # Swarms in a batch keep step, and a count that is known to be shared keeps `cond` cheap.
        run = run._replace(swarm=run.swarm._replace(generation=batch_max(run.swarm.generation)))

        def fly_block(run: Run) -> Run:
            return jax.lax.scan(lambda run, _: (fly(run), None), run, length=block)[0]

        return repeat(running, fly_block if block > 1 else fly, (run, steps), block)[0]

    def turn(carry: tuple[Run, Any]) -> tuple[Run, Any]:
        if task.algorithm is not None:
            carry = repeat(wants_generation, fly, carry)
        run, left = repeat(
            lambda run: needs(run, Need.VALUES),
            lambda run: descent_step(task, evaluate, run),
            carry,
            _GENERATIONS_PER_DESCENT_STEP,
        )
        return transitions.hand_over(task, run), left

    return jax.lax.while_loop(
        lambda carry: batch_max(running(carry[0])) & (carry[1] > 0), turn, (run, steps)
    )[0]


# Roughly what a quadratic programme costs, so that `steps` is a measure of time.
_GENERATIONS_PER_DESCENT_STEP = 20


def block_for(task: Task, platform: str) -> int:
    """An accelerator waits for its host at each turn of a `while_loop`, but not of a `scan`.

    So it flies a divisor of the generations at a time, and never goes beyond the budget.
    """
    if platform == "cpu" or task.refines:
        return 1
    return max(block for block in range(1, 33) if task.generations % block == 0)
