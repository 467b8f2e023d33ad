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
from jaxpso._black_box.loop import BlackBoxRun
from jaxpso._black_box.readings import lay_out_as, shows_constraints
from jaxpso._black_box.simulator import Simulator
from jaxpso._core import checks, machine
from jaxpso._core.batching import select
from jaxpso._core.key_order import map_in_order
from jaxpso._core.layout import Array, precision
from jaxpso._core.part import Part, static
from jaxpso._diagnose.answer import check_result
from jaxpso._diagnose.plain_calls import find_disagreement
from jaxpso._engine.evaluator import call_functions
from jaxpso._engine.loop import advance_one_round
from jaxpso._engine.plan import should_fuse_functions, should_fuse_search
from jaxpso._engine.record import Record
from jaxpso._engine.run import Run, begin, is_running
from jaxpso._engine.search import Particles, View
from jaxpso._engine.stepper import SearchStepper
from jaxpso._engine.task import Task
from jaxpso._jax.cache import Cache, Programs
from jaxpso._jobs.setup import (
    RunOptions,
    Setup,
    prepare_functions,
    read_key,
    read_setup,
    refuse_external,
)
from jaxpso._problem.box import Box
from jaxpso._problem.prepare import shape_like
from jaxpso._problem.problem import Problem
from jaxpso._problem.traced import Traced, trace_functions
from jaxpso._problem.values import Evaluation, Values, flatten_evaluation
from jaxpso._problem.variables.tree import has_objects
from jaxpso._results.from_records import make_result
from jaxpso._results.result import Result
from jaxpso._solvers.catalogue import AnyAlgorithm

Function = TypeVar("Function", bound=Callable[..., Any])


def keep_black_box_on_host(function: Function) -> Function:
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

    The particles' properties are shaped like `x`, with a leading axis over the particles. A search
    that has no swarm has a `generation` and a `position`, and none of the swarm's other properties.
    """

    _functions: Traced | BlackBox
    _task: Task
    _key: Any
    _run: Run
    _setup: Setup | None = None  # It is needed until a black box has shown its constraints.
    _failures: int = static(0)  # How many calls have failed before that.
    _held: _Held = static(_Held(None))
    _aux: Any = None  # That of the best point, unless the functions are traced.

    @property
    @keep_black_box_on_host
    def result(self) -> Result:
        """The result so far."""
        result, aux = (
            jax.tree.map(jnp.asarray, make_result(self._task, self._run.record)),
            self._aux,
        )
        if isinstance(self._functions, Traced) and self._functions.code.aux:
            aux = Cache(self._functions).call(_compute_aux, self._run.record.point)
        return dataclasses.replace(result, aux=aux)

    @property
    @keep_black_box_on_host
    def done(self) -> jax.Array:
        """Whether the run has stopped. A further `step` changes nothing."""
        return jnp.asarray(~self._run.running)

    @property
    @keep_black_box_on_host
    def generation(self) -> jax.Array:
        """How many generations the swarm has evaluated since it last started."""
        return jnp.asarray(self._view.generation)

    @property
    @keep_black_box_on_host
    def position(self) -> Any:
        """The particles' next positions."""
        return self._as_points(self._columns)

    @property
    @keep_black_box_on_host
    def velocity(self) -> Any:
        """The particles' velocities; in the search's own coordinates, where those differ."""
        velocity = jnp.asarray(self._particles.velocity.swapaxes(-1, -2))
        return self._task.problem.box.layout.unflatten(velocity)

    @property
    @keep_black_box_on_host
    def personal_best(self) -> Any:
        """Each particle's best point, as the handler sees it."""
        return self._as_points(self._points(self._particles.personal_best))

    @property
    @keep_black_box_on_host
    def leader(self) -> Any:
        """The best of the personal bests, as the handler sees it. It may well be infeasible."""
        index = self._particles.find_leader()
        return self._x_of(self._points(self._particles.personal_best).swapaxes(-1, -2)[index])

    @property
    @keep_black_box_on_host
    def handler(self) -> Any:
        """The constraint handler's state."""
        return jax.tree.map(jnp.asarray, self._particles and self._view.handler)

    @property
    def _view(self) -> View:
        return self._task.search.view(self._run.search)

    @property
    def _particles(self) -> Particles:
        if particles := self._view.particles:
            return particles
        raise AttributeError(
            "state: only a swarm has velocities, personal bests, a leader and a handler, and this"
            " search has none. An Algorithm shows its own figures by `report`, in"
            " state.result.history"
        )

    @property
    def _columns(self) -> jax.Array:
        """The next points, as columns."""
        if particles := self._view.particles:
            return self._points(particles.position)
        return self._task.values_requests[0].points(self._task.pose_problem(), self._run.search)

    def _points(self, positions: jax.Array) -> jax.Array:
        points: Any = Box.points
        for _ in range(positions.ndim - 2):  # The states of a `vmap`, seen from outside it.
            points = jax.vmap(points)
        return points(self._task.problem.box, positions)

    def _as_points(self, columns: Array) -> Any:
        return self._x_of(columns.swapaxes(-1, -2))

    def _x_of(self, rows: Array) -> Any:
        box = self._task.problem.box
        x = box.x_of(jnp.asarray(rows))
        # Objects stay in NumPy's arrays.
        return x if has_objects(box.variables) else map_in_order(jnp.asarray, x)

    def __repr__(self) -> str:
        return f"State(evals={self._run.record.evals}, fun={self._run.record.values.objective})"


def _compute_aux(functions: Traced, point: jax.Array) -> Any:
    if point.ndim > 1:  # The states of a `vmap`, seen from outside it.
        return jax.vmap(_compute_aux)(functions, point)
    return functions.compute_aux(point)


@keep_black_box_on_host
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
    problem = shape_like(problem, x0)
    functions = prepare_functions(problem)
    setup = read_setup(
        problem,
        functions,
        algorithm,
        RunOptions(max_evals, patience, target, x0=x0, history=history),
    )
    task = setup.make_task(functions.constraints if isinstance(functions, Traced) else None)
    key = read_key("key", key)
    run = Cache(task, fuses=should_fuse_search(task)).call(begin, key)
    return State(functions, task, key, run, None if task.problem.knows_constraints else setup)


@keep_black_box_on_host
def step(state: State) -> State:
    """Evaluate one generation with the problem's own functions, and move on.

    For a swarm or an `Algorithm` it can be differentiated, by the settings, the start and the
    problem's numbers. While `hybrid()` refines, a step is one step of SQP instead. A black box's
    own pool of `workers` lasts for one step, so give it an `executor` if its calls are short.
    """
    checks.instance("state", state, State, "what jaxpso.init returned")
    if isinstance(state._functions, Traced):
        fuses = should_fuse_search(state._task, state._run) and should_fuse_functions(
            state._functions
        )
        cache = Cache(state._task, state._functions, fuses=fuses)
        run = cache.call(advance_one_round, state._run)
        _check_at_the_end(state, state._functions, run)
        return state.replace(_run=run, _held=_Held(cache.programs))
    if not is_running(state._run):
        return state
    run, problem = _take_up(state), state._task.problem
    known = problem.constraints if problem.knows_constraints else None
    with contextlib.closing(Simulator(state._functions, None, known)) as simulator:
        run.advance(simulator, should_pause=lambda: True)
        if state._setup and simulator.constraints:
            run.learn(state._setup.make_task(simulator.constraints))
            run.advance(simulator, should_pause=lambda: True)
    if run.aux is not None:
        state = state.replace(_aux=auxiliary.rebuild_one(run.aux, simulator.example_of_aux))
    elif not np.array_equal(run.stepper.run.record.point, state._run.record.point):
        state = state.replace(_aux=None)
    return _store(state, run)


def _check_at_the_end(before: State, functions: Traced, run: Run) -> None:
    """Check the result if this step has stopped the run, unless it is traced or batched."""
    problem, task = functions.code.source, before._task
    if problem is None or checks.is_traced((before._run.record.status, run.record.status)):
        return
    if not is_running(run) and is_running(before._run) and run.record.status.ndim == 0:
        try:
            check_result(problem, functions, make_result(task, run.record))
        except ValueError:
            # The run is rightly of the problem as `init` saw it, which may have been edited since.
            if not _agree_as_they_are_now(problem, task, run):
                raise


def _agree_as_they_are_now(problem: Problem, task: Task, run: Run) -> bool:
    """Whether the functions, traced anew, agree with a plain call at the run's best point."""
    functions, point = trace_functions(problem)[0], np.asarray(run.record.point)
    if problem.random or functions.costs.has_effects:
        return functions.has_constants_of(functions.trace_again(problem))
    values = jax.tree.map(
        lambda rows: np.asarray(rows)[..., 0], call_functions(functions, point[:, None])
    )
    return not find_disagreement(problem, task.problem, functions, point, values)


@keep_black_box_on_host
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
    points = _take_up(state).points
    return state._as_points(points)


@keep_black_box_on_host
def tell(state: State, evaluation: Evaluation) -> State:
    """Take the values at the points of `ask`, each array with a leading axis over those points.

    NaN marks a point whose evaluation failed. Wrong shapes are refused, and `state` stays usable.
    """
    run = _take_up(state)
    count = run.points.shape[1]
    checks.instance("evaluation", evaluation, Evaluation, "a jaxpso.Evaluation")
    batches = as_batches(evaluation)
    for kind, tree in zip(Values._fields, batches[:], strict=True):
        is_ambiguous = type(tree) in (list, tuple) and len(tree) == count > 1
        if is_ambiguous and state._setup:
            raise ValueError(
                f"{kind} is a list of {count} arrays for {count} points, which could mean one for"
                " each point or one for each constraint: give one array, or a dict"
            )
    points, (values, constraints) = run.points, flatten_evaluation(batches, (count,))
    _refuse_tracing_if_sizes_vary(state._task, values)
    if state._setup and shows_constraints(values, constraints):
        run.learn(state._setup.make_task(constraints), state._failures)
    if run.is_provisional:
        run.tell_failures()
    else:
        run.tell(lay_out_as(run.stepper.task.problem.constraints, values, constraints))
    if evaluation.aux is not None and isinstance(state._functions, BlackBox):
        state = state.replace(
            _aux=_update_aux(state, run.stepper.run.record, points, values, evaluation.aux)
        )
    return _store(state, run)


def _update_aux(state: State, record: Record, points: Array, values: Values, aux: Any) -> Any:
    """Return the `aux` of the best point of a record, which has just been told of these points."""
    matches = record.match_best(points, values.objective.astype(precision()))
    if not checks.is_traced((matches, aux, state._aux)):
        flat, place = auxiliary.flatten(aux, points.shape[1]), int(matches.argmax())
        best = {name: array[place : place + 1] for name, array in flat.items()}
        return auxiliary.rebuild_one(best, aux) if matches.any() else state._aux
    best = jax.tree.map(lambda leaf: jnp.asarray(leaf)[matches.argmax()], aux)
    return best if state._aux is None else select(matches.any(), best, state._aux)


def _take_up(state: State) -> BlackBoxRun:
    """Make a stepper for a state whose points are to be evaluated from Python."""
    checks.instance("state", state, State, "what jaxpso.init returned")
    if not checks.is_traced(state._run.record.status) and not is_running(state._run):
        raise ValueError(f"state: the run has stopped ({state.result.reason}); see state.done")
    _refuse_tracing_if_sizes_vary(state._task, state._run)
    return BlackBoxRun(SearchStepper(state._task, state._key, state._run), state._functions)


def _refuse_tracing_if_sizes_vary(task: Task, arrays: object) -> None:
    if not task.facts.is_generational and checks.is_traced(arrays):
        raise TypeError(
            "state: hybrid() asks for a varying number of points, so its ask and tell"
            " cannot be traced; use step, or a swarm algorithm"
        )


def _store(state: State, run: BlackBoxRun) -> State:
    """Return the state that holds a run which has gone on from `state`."""
    stepper = run.stepper
    assert isinstance(stepper, SearchStepper)
    return state.replace(
        _task=stepper.task,
        _run=stepper.run,
        _setup=state._setup if run.is_provisional else None,
        _failures=stepper.evals if run.is_provisional else 0,
        _held=_Held(stepper.cache.programs),
    )
