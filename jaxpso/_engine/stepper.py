"""The stepper: the driver that hands a search's points out to Python, and takes values back."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpso._core import checks, draws, machine
from jaxpso._core.draws import Draws
from jaxpso._core.layout import Array, choose_array_module, precision
from jaxpso._engine.plan import should_fuse_search
from jaxpso._engine.record import Record, fill_with_nan, update_history
from jaxpso._engine.requests import Computation, Request, ValuesRequest
from jaxpso._engine.run import (
    Evaluated,
    Run,
    begin,
    compute,
    find_shapes,
    make_cache,
    tell,
    update_status,
)
from jaxpso._engine.status import Status
from jaxpso._engine.task import Task
from jaxpso._problem.values import Values

# While every point has failed, the window on an unbounded variable grows by its starting width in
# this many draws.
_DRAWS_TO_WIDEN = 4
_Packed: TypeAlias = dict[str, Any]

_name = functools.cache(str)


def _pack(tree: Any) -> _Packed:
    """Join a tree's arrays into one for each dtype, since a program's cost grows with
    their number.
    """
    xp = choose_array_module(tree)
    by_type: dict[str, list[Any]] = {}
    for leaf in jax.tree.leaves(tree):
        by_type.setdefault(_name(leaf.dtype), []).append(xp.asarray(leaf).ravel())
    return {name: xp.concatenate(leaves, axis=-1) for name, leaves in by_type.items()}


def _unpack(like: Any, arrays: _Packed) -> Any:
    """Undo `_pack`. `like` has the tree's shapes and types."""
    used = dict.fromkeys(arrays, 0)

    def cut(leaf: Any) -> Any:
        name = _name(leaf.dtype)
        start, used[name] = used[name], used[name] + leaf.size
        rows = arrays[name]
        return rows[..., start : used[name]].reshape(rows.shape[:-1] + leaf.shape)

    return jax.tree.map(cut, like)


class Stepper:
    """One run, whose points are evaluated by its caller.

    Attributes:
        task: what it runs.
        points: the points that the run waits for, as columns.
        running: false once the run has stopped. Under a transformation it is always true.
        evals: the run's count of evaluations.
    """

    task: Task
    points: Array
    running: bool
    evals: int

    @property
    def compiler(self) -> str:
        """`"fused"` or `"xla"`: which has compiled the search."""
        return "xla"

    @property
    def keys(self) -> np.ndarray | None:
        """For random functions, the key of each of the `points`, as a row of two words."""
        return None

    @property
    def run(self) -> Run:
        """The run's state, in NumPy unless it is traced."""
        raise NotImplementedError

    def tell(self, values: Values, evaluated: Evaluated) -> None:
        """Go on with the values at the `points`, which are in the working precision."""
        raise NotImplementedError

    def redraw(self, calls: int) -> None:
        """Count so many calls as failed, and put random points in place of the first ones."""
        raise NotImplementedError

    def restart(self, task: Task) -> "Stepper":
        """Return a stepper for the same run on the real task, in place of this provisional one."""
        raise NotImplementedError

    def enter_unfinished(self, values: Values, points: np.ndarray) -> Record:
        """Return the record with the values at only some of the `points`, as the run's last."""
        raise NotImplementedError

    def close(self) -> None:
        """Let go of anything that it has started."""


class _Waiting(NamedTuple):
    """A run that waits for values.

    Attributes:
        run: packed.
        request: in one array, so that it is fetched at once: the points, as columns with room for
            the largest request; how many of them are wanted; and the run's status. No point is
            wanted while the run waits for a computation in NumPy.
    """

    run: _Packed
    request: jax.Array


class SearchStepper(Stepper):
    """The stepper for a `Search`. It computes on the CPU, to spare a round trip for each request.

    Args:
        task, key: the run's.
        run: its state, if it has begun already.

    Attributes:
        cache: its compiled programs.
    """

    def __init__(self, task: Task, key: jax.Array, run: Run | None = None) -> None:
        self.task, self._key, self._room = task, key, task.largest_request
        self.cache = make_cache(
            task, device=machine.list_host_devices()[0], fuses=should_fuse_search(task, run)
        )
        self._compiled_advance: Callable[..., _Waiting] | None = None
        self._shapes = functools.cache(lambda: find_shapes(task))
        self._in_numpy = _list_computations(task, in_numpy=True)
        self.evals = 0 if run is None or checks.is_traced(run) else int(run.record.evals)
        if run is None:
            self._hold(self.cache.call(_start, key))
        elif task.facts.is_generational or not task.hears_of_failures:
            self._hold(self.cache.call(_await_values, run))
        else:
            self._hold(self._finish_computations(run))

    @property
    def compiler(self) -> str:
        return self.cache.compiler

    @property
    def keys(self) -> np.ndarray | None:
        if not self._is_random:
            return None
        return np.asarray(self.cache.call(_find_keys, self._run))[: self.points.shape[1]]

    @functools.cached_property
    def _is_random(self) -> bool:
        return any(request.keys for request in self.task.values_requests)

    @property
    def run(self) -> Run:
        arrays = self._run if checks.is_traced(self._run) else jax.device_get(self._run)
        return _unpack(self._shapes(), arrays)

    def tell(self, values: Values, evaluated: Evaluated) -> None:
        count = self.points.shape[1]
        pieces = [values.objective.reshape(-1, count), *values[1:], evaluated.points]
        if evaluated.is_moved is not None:
            pieces += [evaluated.is_moved[None], evaluated.edges]
        calls = count
        if evaluated.is_new is not None:
            pieces, calls = [*pieces, evaluated.is_new[None]], int(evaluated.is_new.sum())
        xp = choose_array_module(pieces)
        rows = xp.concatenate(pieces, dtype=precision())
        if count < self._room:
            rows = xp.concatenate(
                [rows, xp.zeros((len(rows), self._room - count), rows.dtype)], axis=1
            )
        self._hold(self._advance(self._run, rows, True), more_evals=calls)

    def tell_last(self, values: Values, points: np.ndarray) -> None:
        """Enter the values at as many of the `points` as the budget has paid for.

        The search is not told, so with a larger budget it would ask for them again.
        """
        run = self.run._replace(record=self.enter_unfinished(values, points))
        self._hold(self._finish_computations(run), more_evals=points.shape[1])

    def converge(self) -> None:
        """End the run, which can find no new point."""
        run = self.run
        record = run.record._replace(status=cast(jax.Array, np.int32(Status.CONVERGED)))
        self._hold(self.cache.call(_await_values, run._replace(record=record)))

    def redraw(self, calls: int) -> None:
        self._hold(self.cache.call(_redraw, self._run, self._key, calls), more_evals=calls)

    def restart(self, task: Task) -> Stepper:
        return SearchStepper(task, self._key)

    def enter_unfinished(self, values: Values, points: np.ndarray) -> Record:
        def pad(rows: np.ndarray) -> np.ndarray:
            widths = [(0, 0)] * (rows.ndim - 1) + [(0, self._room - rows.shape[-1])]
            return np.pad(rows.astype(precision()), widths, constant_values=np.nan)

        columns = jax.tree.map(pad, (points, values))
        return jax.device_get(
            self.cache.call(_enter_unfinished, self.run, *columns, points.shape[1])
        )

    def _finish_computations(self, run: Run) -> _Waiting:
        """Make the traced computations that a run waits for."""
        no_values = np.zeros((sum(_count_rows_of_answer(self.task)), self._room), precision())
        return self._advance(_pack(run), no_values, False)

    def _advance(self, run: _Packed, rows: Array, has_values: bool) -> _Waiting:
        if self._compiled_advance is None or checks.is_traced((run, rows)):
            self._compiled_advance = self.cache.bind(_advance, run, rows, has_values)
        return self._compiled_advance(run, rows, has_values)

    def _hold(self, waiting: _Waiting, more_evals: int = 0) -> None:
        """Keep a run, read its request, and make any computation in NumPy that it waits for."""
        self._run, self.evals = waiting.run, self.evals + more_evals
        request: Array = waiting.request
        # Under a transformation, the count is not known, and every column is handed out.
        count, self.running = self._room, True
        if not checks.is_traced(request):
            request = np.asarray(request)
            count, self.running = int(request[-2]), not request[-1]
        self.points = request[:-2].reshape(self.task.problem.box.size, -1)[:, :count]

        if self._in_numpy and self.running and not count:
            (computation,), run = self._in_numpy, self.run
            state = computation.compute(
                self.task.pose_problem(run.record), run.search, run.record.best
            )
            run = run._replace(search=state)
            is_first = not self.task.hears_of_failures  # Its later computations are not compiled.
            self._hold(
                self.cache.call(_await_values, run) if is_first else self._finish_computations(run)
            )


def _count_rows_of_answer(task: Task) -> list[int]:
    """Return how many rows the values have, and then each field of `Evaluated`."""
    problem = task.problem
    flags = int(task.moves_points), problem.edges, int(task.remembers_calls)
    return [problem.constraints.width, problem.box.size, *flags]


def _list_computations(task: Task, in_numpy: bool) -> list[Computation[Any]]:
    computations = (each for each in task.requests if isinstance(each, Computation))
    return [each for each in computations if each.is_in_numpy == in_numpy]


def _find_wanted(requests: Sequence[Request[Any]], run: Run) -> jax.Array:
    """Return the index of the request that the run's search waits for."""
    return jnp.argmax(jnp.array([request.is_wanted(run.search) for request in requests]))


def _await_values(task: Task, run: Run) -> _Waiting:
    """Pack a run that waits for values, or has stopped, together with its request."""
    requests, room = task.values_requests, task.largest_request

    def describe(request: ValuesRequest[Any]) -> jax.Array:
        points = request.points(task.pose_problem(run.record), run.search)
        points = jnp.pad(points, ((0, 0), (0, room - request.size)))
        is_wanted = task.facts.is_generational | request.is_wanted(run.search)
        figures = jnp.array(
            [request.count_points(run.search) * is_wanted, run.record.status], float
        )
        return jnp.concatenate([points.ravel(), figures])

    branches = [functools.partial(describe, request) for request in requests]
    return _Waiting(_pack(run), jax.lax.switch(_find_wanted(requests, run), branches))


def _find_keys(task: Task, arrays: _Packed) -> jax.Array:
    """Return the keys of the wanted request, padded to the size of the largest."""
    run, requests = _unpack(find_shapes(task), arrays), task.values_requests
    rows = [each.keys(run.search) for each in requests if each.keys]
    padded = [jnp.pad(each, ((0, task.largest_request - len(each)), (0, 0))) for each in rows]
    return jnp.stack(padded)[_find_wanted(requests, run)]


def _start(task: Task, key: jax.Array) -> _Waiting:
    return _await_values(task, begin(task, key))


def _advance(task: Task, arrays: _Packed, rows: jax.Array, has_values: jax.Array) -> _Waiting:
    """Tell a run any values, and then make every traced computation that it wants."""
    run, requests = _unpack(find_shapes(task), arrays), task.values_requests

    def answer(request: ValuesRequest[Any], run: Run) -> Run:
        ends = np.cumsum(_count_rows_of_answer(task)[:-1])
        values, points, is_moved, edges, is_new = jnp.split(rows[:, : request.size], ends)
        flags = [row[0] > 0 if len(row) else None for row in (is_moved, is_new)]
        evaluated = Evaluated(points, flags[0], edges, flags[1])
        return tell(task, request, run, task.problem.constraints.split(values), evaluated)

    if task.facts.is_generational:
        return _await_values(task, answer(requests[0], run))
    branches = [functools.partial(answer, request) for request in requests]
    index = jnp.where(has_values, _find_wanted(requests, run), len(requests))
    run = jax.lax.switch(index, [*branches, functools.partial(update_status, task)], run)
    return _await_values(task, _compute_all(task, run))


def _compute_all(task: Task, run: Run) -> Run:
    """Make the computations that a run asks for, in the order listed, until it wants no more.

    These need no values of the functions. Any that must be made in NumPy are left to the stepper.
    """
    computations = _list_computations(task, in_numpy=False)

    def find_wishes(run: Run) -> jax.Array:
        return jnp.array([run.wants(each) for each in computations])

    def compute_one(run: Run) -> Run:
        branches = [functools.partial(compute, task, each) for each in computations]
        return jax.lax.switch(jnp.argmax(find_wishes(run)), branches, run)

    if not computations:
        return run
    return jax.lax.while_loop(lambda run: find_wishes(run).any(), compute_one, run)


def _enter_unfinished(
    task: Task, run: Run, points: jax.Array, values: Values, count: ArrayLike
) -> Record:
    """Return a run's record with `count` more evaluations, of which its search is not told."""
    record = task.keeper.enter_unfinished(task.problem, run.record, points, values, count)
    if task.sample_evals is None:
        return record
    return update_history(
        record, task.sample_evals > run.record.evals, task.search.view(run.search)
    )


def _redraw(task: Task, arrays: _Packed, key: jax.Array, calls: ArrayLike) -> _Waiting:
    """Count a run's first points as failed, and give its search other first points."""
    run, request = _unpack(find_shapes(task), arrays), task.values_requests[0]
    problem, count = task.pose_problem(), request.count_points(run.search)
    failures = task.problem.constraints.split(
        fill_with_nan(task.problem.constraints.width, request.size)
    )
    record = _enter_unfinished(task, run, request.points(problem, run.search), failures, calls)

    new_key = jax.random.fold_in(key, record.evals)
    if request.move:
        reach = 1 + record.evals / count / _DRAWS_TO_WIDEN
        points = problem.box.draw_points(Draws(draws.from_jax_key(new_key)), request.size, reach)
        state = request.move(problem, run.search, points, jnp.ones(request.size, bool))
    else:
        state = task.search.start(problem, new_key)
    return _await_values(task, update_status(task, Run(record, state)))
