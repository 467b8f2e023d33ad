"""One whole run as a pure function, in the way that suits the platform and the batch it gets."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import machine
from jaxpso._engine.evaluator import Evaluator, Inline
from jaxpso._engine.fused_runs import FusedRuns, launch_on_gpu
from jaxpso._engine.loop import advance_run
from jaxpso._engine.plan import (
    FUSED,
    Batching,
    Horizon,
    Plan,
    bound_work_of_a_launch,
    can_fuse_on,
    count_threads,
    refuse_if_asked_for,
)
from jaxpso._engine.record import Record
from jaxpso._engine.run import Run, begin, find_shapes
from jaxpso._engine.segment import advance_or_begin
from jaxpso._engine.task import Task
from jaxpso._fused.nodes import Shape, Unsupported
from jaxpso._jax import compat, deferred
from jaxpso._jax.deferred import Axis
from jaxpso._jax.in_turn import run_one_by_one
from jaxpso._problem.traced import Traced

_Arguments = tuple[Task, Traced, Any]


def run_to_the_end(task: Task, functions: Traced, key: Any, horizon: Horizon) -> Record:
    """Return the record of the run with this key, once it has stopped. It has no derivatives.

    The best way to run depends on the platform, and on how many runs an enclosing `vmap` makes.
    Neither is known yet, so the call is deferred until the caller's program is lowered.

    That is impossible if the functions have side effects, or under a mesh of devices. XLA then
    runs it, by a plan for a single run. If that plan takes runs in turn, so does any `vmap`.
    """
    arguments = *jax.lax.stop_gradient((task, functions)), key
    if functions.costs.has_effects or not deferred.is_possible(arguments):
        platform = machine.list_devices()[0].platform
        plan = Plan.for_xla(task, functions, platform, chunk=1, whole=horizon)
        search = functools.partial(_run_under_xla, plan, arguments)
        return run_one_by_one(search) if plan.batching == Batching.IN_TURN else search()
    run_all, work = functools.partial(_run_all, horizon), horizon.max_evals * functions.work
    return deferred.defer(run_all, find_shapes(task).record, arguments, work)


def _run_under_xla(plan: Plan, arguments: _Arguments) -> Record:
    task, functions, key = arguments
    run = compat.on_current_mesh(begin(task, key))
    return advance_run(task, Inline(task, functions), plan, run).record


def _run_fused(task: Task, evaluator: Evaluator, key: Any) -> Record:
    return advance_run(task, evaluator, FUSED, begin(task, key)).record


def _run_all(
    horizon: Horizon, platform: str, is_portable: bool, arguments: _Arguments, axes: Sequence[Axis]
) -> Record:
    """Return the records of a batch, as a `defer` function gives them."""
    batch, (task, functions, key), spread = deferred.spread_over_batch(arguments, axes)
    if can_fuse_on(platform) and not is_portable:
        run_fused = _run_on_cpu if platform == "cpu" else _run_on_gpu
        try:
            return run_fused(horizon, batch, (task, functions.limit_memory(), key), spread)
        except Unsupported as reason:
            refuse_if_asked_for(reason)

    plan = Plan.for_xla(task, functions, platform, math.prod(batch), horizon)
    run = functools.partial(_run_under_xla, plan)
    return deferred.map_over_batch(run, arguments, axes, plan.batching == Batching.IN_TURN)


def _run_on_cpu(horizon: Horizon, batch: Shape, one: _Arguments, every: _Arguments) -> Record:
    """Return a batch's records by fused code, from the arguments of `one` run and of all."""
    task, functions, key = one
    runs = FusedRuns(_run_fused, task, functions, (key,))
    return runs.trace(batch, count_threads(task, functions, horizon, math.prod(batch)), *every)


def _run_on_gpu(horizon: Horizon, batch: Shape, one: _Arguments, every: _Arguments) -> Record:
    """Like `_run_on_cpu`, in short launches, since a card that drives a display ends a long one."""
    work = np.float32(bound_work_of_a_launch(*one[:2], math.prod(batch)))
    shapes = find_shapes(one[0])

    def launch(runs: Run) -> Run:
        like = *one, work, None, shapes, None
        return launch_on_gpu(advance_or_begin, batch, like, *every, work, None, runs, None)

    new = jax.tree.map(lambda each: jnp.zeros(batch + each.shape, each.dtype), shapes)
    return jax.lax.while_loop(lambda runs: runs.running.any(), launch, new).record
