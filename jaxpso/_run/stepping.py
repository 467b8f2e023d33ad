"""A run one generation at a time: `init` and `step`, or `ask` and `tell`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import checks
from jaxpso._core.layout import array_module
from jaxpso._core.part import Part
from jaxpso._core.problem import Evaluation, Problem
from jaxpso._core.result import Result
from jaxpso._core.values import Constraints, Values, constraints_of, evaluator, flatten_evaluation
from jaxpso._run import calls, compiled, outside
from jaxpso._run.ledger import result_of
from jaxpso._run.solve import anonymous
from jaxpso._run.task import Algorithm, Task, make_task, read_key
from jaxpso._run.transitions import Run, running
from jaxpso.swarm._engine import SwarmState, champion


class State(Part):
    """A run in progress. It is a pytree, and never changes: each call returns a new one.

    The particles' properties are shaped like `x`, with a leading axis over the particles.
    """

    _problem: Problem
    _task: Task
    _key: Any
    _run: Run

    @property
    def result(self) -> Result:
        """The result so far."""
        return jax.tree.map(jnp.asarray, result_of(self._task, self._run.ledger))

    @property
    def done(self) -> jax.Array:
        """Whether the run has stopped. A further `step` changes nothing."""
        return ~running(self._run)

    @property
    def generation(self) -> jax.Array:
        """How many generations the swarm has evaluated since it last started."""
        return self._swarm.generation

    @property
    def position(self) -> Any:
        """The particles' next positions."""
        return self._as_points(self._task.box.snap(self._swarm.position))

    @property
    def velocity(self) -> Any:
        """The particles' velocities."""
        return self._as_points(self._swarm.velocity)

    @property
    def personal_best(self) -> Any:
        """Each particle's best point, as the handler sees it."""
        return self._as_points(self._task.box.snap(self._swarm.personal_best))

    @property
    def leader(self) -> Any:
        """The best of the personal bests, as the handler sees it. It may well be infeasible."""
        index = champion(self._task.swarm, self._swarm)
        return jax.tree.map(lambda points: points[index], self.personal_best)

    @property
    def handler(self) -> Any:
        """The constraint handler's state."""
        return self._swarm.handler

    @property
    def _swarm(self) -> SwarmState:
        assert self._run.swarm is not None
        return self._run.swarm

    def _as_points(self, columns: jax.Array) -> Any:
        return self._task.box.layout.unflatten(columns.swapaxes(-1, -2))

    def __repr__(self) -> str:
        return f"State(evals={self._run.ledger.evals}, fun={self._run.ledger.values.objective})"


def init(
    problem: Problem,
    algorithm: Algorithm | None = None,
    *,
    key: Any,
    max_evals: int | None = None,
    target: Any = None,
    x0: Any = None,
    history: bool = False,
) -> State:
    """The run that `solve` would make with these arguments, before it has evaluated anything.

    >>> state = jaxpso.init(jaxpso.suites.get("g06"), jaxpso.pso(), key=0, max_evals=500)
    >>> while not state.done:
    ...     state = jaxpso.step(state)
    >>> int(state.result.evals)
    500
    """
    task, key = make_task(problem, algorithm, max_evals, target, x0, history), read_key("key", key)
    problem = anonymous(problem)
    if problem.objective is not None and problem._calling is None:
        task = task.knowing(constraints_of(problem))
    return State(problem, task, key, outside.begin(task, key))


def step(state: State) -> State:
    """Evaluate one generation with the problem's own functions, and move on.

    While `hybrid()` refines, a step is one step of SQP instead.
    """
    checks.instance("state", state, State, "what jaxpso.init returned")
    if state._problem._calling is None:
        return state.replace(_run=_step(state._problem, state._task, state._run))
    if state.done:
        return state
    points = outside.points(state._task, state._run)
    return _told(state, *calls.call(state._problem, points, state._task.constraints))


@jax.jit
def _step(problem: Problem, task: Task, run: Run) -> Run:
    return compiled.step(task, evaluator(problem), run)


def ask(state: State) -> Any:
    """The points to evaluate next, shaped like `x` with a leading axis. The state is unchanged.

    The first call gives the starting swarm. `hybrid()` also asks for single points, and for the
    points of finite differences.

    >>> problem = jaxpso.Problem(None, lower=[-1, -1], upper=[1, 1])
    >>> state = jaxpso.init(problem, jaxpso.psoepc(), key=0, max_evals=5000)
    >>> while not state.done:
    ...     x = jaxpso.ask(state)
    ...     values = jaxpso.Evaluation(x.sum(axis=1), inequality=(x**2).sum(axis=1) - 1)
    ...     state = jaxpso.tell(state, values)
    >>> round(float(state.result.fun), 2)
    -1.41
    """
    return state._as_points(_waiting_points(state))


def tell(state: State, evaluation: Evaluation) -> State:
    """Take the values at the points of `ask`, each array with a leading axis over those points.

    NaN marks a point whose evaluation failed. Wrong shapes are refused, and `state` stays usable.
    """
    count = _waiting_points(state).shape[1]
    checks.instance("evaluation", evaluation, Evaluation, "a jaxpso.Evaluation")
    batches = calls.as_batches(evaluation)
    for kind, tree in batches._asdict().items():
        square = type(tree) in (list, tuple) and len(tree) == count > 1
        if square and state._task.constraints is None:
            raise ValueError(
                f"{kind} is a list of {count} arrays for {count} points, which could mean one for"
                " each point or one for each constraint: give one array, or a dict"
            )
    return _told(state, *flatten_evaluation(batches, (count,)))


def _waiting_points(state: State) -> jax.Array:
    checks.instance("state", state, State, "what jaxpso.init returned")
    status = state._run.ledger.status
    if array_module(status) is np and not outside.is_running(state._run).any():
        raise ValueError(f"state: the run has stopped ({state.result.reason}); see state.done")
    return outside.points(state._task, state._run)


def _told(state: State, values: Values, constraints: Constraints) -> State:
    task, run = state._task, state._run
    if task.constraints is None:
        task = task.knowing(constraints)
        run = outside.begin(task, state._key)
    outside.check_unchanged(task, constraints)
    return state.replace(_task=task, _run=outside.tell(task, run, values))
