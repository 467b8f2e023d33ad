"""The Python driver: it hands a run's points out, and takes their values back."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpso._core import checks
from jaxpso._core.batching import when
from jaxpso._core.result import Status
from jaxpso._core.values import Constraints, Values
from jaxpso._local.sqp import Need
from jaxpso._run import transitions
from jaxpso._run.task import Task
from jaxpso._run.transitions import Run

begin = jax.jit(transitions.begin)


def _trial_point(task: Task, run: Run) -> jax.Array:
    assert run.descent is not None
    return run.descent.trial[:, None]


def _tell_trial(task: Task, run: Run, values: Values) -> Run:
    return transitions.tell_trial(task, run, jax.tree.map(lambda a: a[..., 0], values))


# For each need of the descent: the points to hand out, and the transition that takes their values.
_REQUESTS: dict[Need, tuple[Callable[..., jax.Array], Callable[..., Run]]] = {
    need: (jax.jit(points), jax.jit(tell))
    for need, points, tell in [
        (Need.NOTHING, transitions.generation_points, transitions.tell_generation),
        (Need.VALUES, _trial_point, _tell_trial),
        (Need.JACOBIAN, transitions.probe_points, transitions.tell_probes),
    ]
}


def _need(run: Run) -> Need:
    if run.descent is None:
        return Need.NOTHING
    if checks.traced(run.descent.need):
        raise TypeError(
            "state: hybrid() asks for a varying number of points, so its ask and tell cannot be"
            " traced; use step, or a swarm algorithm"
        )
    return Need(int(run.descent.need))


def points(task: Task, run: Run) -> jax.Array:
    """The points that the run waits for, as columns."""
    return _REQUESTS[_need(run)][0](task, run)


def tell(task: Task, run: Run, values: Values) -> Run:
    """Take the values at `points`, and go on to the next request."""
    run = _REQUESTS[_need(run)][1](task, run, values)
    return _proceed(task, run) if task.refines else run


@jax.jit
def _proceed(task: Task, run: Run) -> Run:
    run = when(transitions.needs(run, Need.PLAN), functools.partial(transitions.plan, task), run)
    return transitions.hand_over(task, run)


def check_unchanged(task: Task, constraints: Constraints) -> None:
    """Refuse values whose constraints are not laid out as the earlier ones were."""
    if task.constraints != constraints:
        raise ValueError(
            f"the constraints changed shape: they had {task.constraints}, and now {constraints}"
        )


def is_running(run: Run) -> Any:
    """Whether a concrete run, or each of a batch, has not stopped."""
    return np.asarray(run.ledger.status) == Status.RUNNING
