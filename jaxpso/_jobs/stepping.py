"""A run one generation at a time: `init` and `step`, or `ask` and `tell`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._black_box import auxiliary
from jaxpso._black_box.functions import BlackBox, as_batches
from jaxpso._black_box.loop import BlackBoxDriver
from jaxpso._black_box.simulator import Simulator
from jaxpso._core import checks, machine
from jaxpso._core.batching import select
from jaxpso._core.key_order import map_in_order
from jaxpso._core.layout import precision
from jaxpso._core.part import Part, static
from jaxpso._diagnose.answer import check_result
from jaxpso._diagnose.plain_calls import disagreement
from jaxpso._engine import loop
from jaxpso._engine.plan import is_solver_for_fusing
from jaxpso._engine.record import is_best, result_of
from jaxpso._engine.run import Run, begin, is_running
from jaxpso._engine.search import GenerationalSearch
from jaxpso._engine.task import Task
from jaxpso._jax.cache import Cache, Programs
from jaxpso._jobs.arguments import read_key
from jaxpso._jobs.setup import Draft, make_draft, refuse_external
from jaxpso._problem.box import Box
from jaxpso._problem.prepare import prepare, shaped_like
from jaxpso._problem.problem import Problem
from jaxpso._problem.traced import Traced
from jaxpso._problem.values import Evaluation, Values, flatten_evaluation
from jaxpso._problem.variables.tree import has_objects
from jaxpso._results.result import Result
from jaxpso._solvers.catalogue import AnyAlgorithm
from jaxpso.swarm._engine import Swarm, SwarmState, global_best

Function = TypeVar("Function", bound=Callable[..., Any])


def on_host_for_a_black_box(function: Function) -> Function:
    """Decorate a function of a problem or a state, so that a black box's arrays stay on the host.

    That leaves the memory of a GPU to the user's simulator.
    """

    @functools.wraps(function)
    def placed(*arguments: Any, **keywords: Any) -> Any:
        first = arguments[0] if arguments else keywords.get("problem", keywords.get("state"))
        is_black_box = isinstance(first, State) and isinstance(first._functions, BlackBox)
        is_black_box |= isinstance(first, Problem) and not first._is_traced
        with machine.on_host_if(is_black_box):
            return function(*arguments, **keywords)

    return placed  # type: ignore[return-value]


@dataclasses.dataclass(frozen=True)
class _Held:
    """The programs that a state last ran. Holding them keeps them alive if the cache drops them."""

    programs: Programs | None = dataclasses.field(compare=False)


class State(Part):
    """A run in progress. It is a pytree, and never changes: each call returns a new one.

    The particles' properties are shaped like `x`, with a leading axis over the particles. An
    `Algorithm` has a `generation` and a `position`, and none of the swarm's other properties.
    """

    _functions: Traced | BlackBox
    _task: Task
    _key: Any
    _run: Run
    _draft: Draft | None = None  # Until a black box has shown its constraints.
    _held: _Held = static(_Held(None))
    _aux: Any = None  # That of the best point, unless the functions are traced.

    @property
    @on_host_for_a_black_box
    def result(self) -> Result:
        """The result so far."""
        result, aux = jax.tree.map(jnp.asarray, result_of(self._task, self._run.record)), self._aux
        if isinstance(self._functions, Traced) and self._functions.code.aux:
            aux = Cache(self._functions).call(_aux_at, self._run.record.point)
        return dataclasses.replace(result, aux=aux)

    @property
    @on_host_for_a_black_box
    def done(self) -> jax.Array:
        """Whether the run has stopped. A further `step` changes nothing."""
        return jnp.asarray(~self._run.running)

    @property
    @on_host_for_a_black_box
    def generation(self) -> jax.Array:
        """How many generations the swarm has evaluated since it last started."""
        search = self._task.search
        if isinstance(search, GenerationalSearch):
            return jnp.asarray(search.generation(self._run.search))
        return jnp.asarray(self._swarm.generation)

    @property
    @on_host_for_a_black_box
    def position(self) -> Any:
        """The particles' next positions."""
        return self._as_points(self._columns)

    @property
    @on_host_for_a_black_box
    def velocity(self) -> Any:
        """The particles' velocities; in the search's own coordinates, where those differ."""
        velocity = jnp.asarray(self._swarm.velocity.swapaxes(-1, -2))
        return self._task.problem.box.layout.unflatten(velocity)

    @property
    @on_host_for_a_black_box
    def personal_best(self) -> Any:
        """Each particle's best point, as the handler sees it."""
        return self._as_points(self._points(self._swarm.personal_best))

    @property
    @on_host_for_a_black_box
    def leader(self) -> Any:
        """The best of the personal bests, as the handler sees it. It may well be infeasible."""
        index = global_best(*self._swarm_and_state)
        return self._x_of(self._points(self._swarm.personal_best).swapaxes(-1, -2)[index])

    @property
    @on_host_for_a_black_box
    def handler(self) -> Any:
        """The constraint handler's state."""
        return jax.tree.map(jnp.asarray, self._swarm.handler)

    @property
    def _swarm_and_state(self) -> tuple[Swarm, SwarmState]:
        search = self._task.search
        found = search.swarm_of(self._run.search) or search.idle_swarm(
            self._task.problem, self._key
        )
        if found is None:
            raise AttributeError(
                "state: only a swarm has velocities, personal bests, a leader and a handler. An"
                " Algorithm shows its own figures by `report`, in state.result.history"
            )
        return found

    @property
    def _swarm(self) -> SwarmState:
        return self._swarm_and_state[1]

    @property
    def _columns(self) -> jax.Array:
        """The next generation's points, as columns."""
        search, state = self._task.search, self._run.search
        if isinstance(search, GenerationalSearch) and search.swarm_of(state) is None:
            return search.points(self._task.problem, state)
        return self._points(self._swarm.position)

    def _points(self, positions: jax.Array) -> jax.Array:
        points: Any = Box.points
        for _ in range(positions.ndim - 2):  # The states of a `vmap`, seen from outside it.
            points = jax.vmap(points)
        return points(self._task.problem.box, positions)

    def _as_points(self, columns: jax.Array) -> Any:
        return self._x_of(columns.swapaxes(-1, -2))

    def _x_of(self, rows: jax.Array) -> Any:
        box = self._task.problem.box
        x = box.x_of(jnp.asarray(rows))
        # Objects stay in NumPy's arrays.
        return x if has_objects(box.variables) else map_in_order(jnp.asarray, x)

    def __repr__(self) -> str:
        return f"State(evals={self._run.record.evals}, fun={self._run.record.values.objective})"


def _aux_at(functions: Traced, point: jax.Array) -> Any:
    if point.ndim > 1:  # The states of a `vmap`, seen from outside it.
        return jax.vmap(_aux_at)(functions, point)
    return functions.aux_at(point)


@on_host_for_a_black_box
def init(
    problem: Problem,
    algorithm: AnyAlgorithm | None = None,
    *,
    key: Any,
    max_evals: int | None = None,
    patience: int | None = None,
    target: Any = None,
    x0: Any = None,
    history: bool = False,
) -> State:
    """The run that `solve` would make with these arguments, before it has evaluated anything.

    It fixes the problem for the steps that follow: they see no later edit to a constant or an
    array. (A black box's functions are called as they are at each step.)

    >>> state = jaxpso.init(jaxpso.suites.get("g06"), jaxpso.pso(), key=0, max_evals=500)
    >>> while not state.done:
    ...     state = jaxpso.step(state)
    >>> int(state.result.evals)
    500
    """
    refuse_external(algorithm, "init")
    problem = shaped_like(problem, x0)
    flat, functions = prepare(problem)
    draft = make_draft(problem, algorithm, max_evals, target, x0, history, patience)
    is_traced = isinstance(functions, Traced)
    task = draft.task(flat.constraints) if is_traced else draft.provisional_task()
    key = read_key("key", key)
    run = Cache(task, fuses=is_solver_for_fusing(task)).call(begin, key)
    return State(functions, task, key, run, None if is_traced else draft)


@on_host_for_a_black_box
def step(state: State) -> State:
    """Evaluate one generation with the problem's own functions, and move on.

    While `hybrid()` refines, a step is one step of SQP instead. A black box's own pool of
    `workers` lasts for one step, so give it an `executor` if its calls are short.
    """
    checks.instance("state", state, State, "what jaxpso.init returned")
    if isinstance(state._functions, Traced):
        fuses = is_solver_for_fusing(state._task, state._run) and state._functions.are_for_fusing
        cache = Cache(state._task, state._functions, fuses=fuses)
        run = cache.call(loop.step, state._run)
        _check_at_the_end(state, state._functions, run)
        return state.replace(_run=run, _held=_Held(cache.programs))
    if not is_running(state._run):
        return state
    driver = _driver(state)
    with contextlib.closing(Simulator(state._functions, None, driver.constraints)) as simulator:
        driver.step(simulator)
    if driver.aux is not None:
        state = state.replace(_aux=auxiliary.of_one(driver.aux, simulator.example_of_aux))
    elif not np.array_equal(driver.run.record.point, state._run.record.point):
        state = state.replace(_aux=None)
    return _continued(state, driver)


def _check_at_the_end(before: State, functions: Traced, run: Run) -> None:
    """Check the result if this step has stopped the run, unless it is traced or batched."""
    problem, task = functions.code.source, before._task
    if problem is None or checks.traced((before._run.record.status, run.record.status)):
        return
    if not is_running(run) and is_running(before._run) and run.record.status.ndim == 0:
        try:
            check_result(problem, task.problem, functions, result_of(task, run.record))
        except ValueError:
            # The run is rightly of the problem as `init` saw it, which may have been edited since.
            if not _agree_as_they_are_now(problem, task, run):
                raise


def _agree_as_they_are_now(problem: Problem, task: Task, run: Run) -> bool:
    """Whether the functions, traced anew, agree with a plain call at the run's best point."""
    functions, point = Traced.of(problem), np.asarray(run.record.point)
    if problem.random or functions.costs.has_effects:
        return functions.has_constants_of(functions.trace_again(problem))
    values = jax.tree.map(lambda rows: np.asarray(rows)[..., 0], functions.call(point[:, None]))
    return not disagreement(problem, task.problem, functions, point, values)


@on_host_for_a_black_box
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
    points = _driver(state).points
    return state._as_points(points)


@on_host_for_a_black_box
def tell(state: State, evaluation: Evaluation) -> State:
    """Take the values at the points of `ask`, each array with a leading axis over those points.

    NaN marks a point whose evaluation failed. Wrong shapes are refused, and `state` stays usable.
    """
    driver = _driver(state)
    count = driver.points.shape[1]
    checks.instance("evaluation", evaluation, Evaluation, "a jaxpso.Evaluation")
    batches = as_batches(evaluation)
    for kind, tree in zip(batches._fields, batches, strict=True):
        is_ambiguous = type(tree) in (list, tuple) and len(tree) == count > 1
        if is_ambiguous and state._draft:
            raise ValueError(
                f"{kind} is a list of {count} arrays for {count} points, which could mean one for"
                " each point or one for each constraint: give one array, or a dict"
            )
    points, (values, constraints) = driver.points, flatten_evaluation(batches, (count,))
    driver.tell_users(values, constraints)
    if evaluation.aux is not None and isinstance(state._functions, BlackBox):
        state = state.replace(_aux=_aux_after(state, driver, points, values, evaluation.aux))
    return _continued(state, driver)


def _aux_after(state: State, driver: BlackBoxDriver, points: Any, values: Values, aux: Any) -> Any:
    """The `aux` of the best point, once the driver has been told these."""
    matches = is_best(driver.run.record, points, values.objective.astype(precision()))
    if not checks.traced((matches, aux, state._aux)):
        flat, place = auxiliary.flattened(aux, points.shape[1]), int(matches.argmax())
        best = {name: array[place : place + 1] for name, array in flat.items()}
        return auxiliary.of_one(best, aux) if matches.any() else state._aux
    best = jax.tree.map(lambda leaf: jnp.asarray(leaf)[matches.argmax()], aux)
    return best if state._aux is None else select(matches.any(), best, state._aux)


def _driver(state: State) -> BlackBoxDriver:
    checks.instance("state", state, State, "what jaxpso.init returned")
    if not checks.traced(state._run.record.status) and not is_running(state._run):
        raise ValueError(f"state: the run has stopped ({state.result.reason}); see state.done")
    driver = BlackBoxDriver(state._draft or state._task, state._functions, state._task)
    driver.resume(state._run, state._key)
    return driver


def _continued(state: State, driver: BlackBoxDriver) -> State:
    return state.replace(
        _task=driver.task, _run=driver.run, _draft=driver.draft, _held=_Held(driver.cache.programs)
    )
