"""The Python driver: it hands any search's points out, and takes their values back."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import checks, machine
from jaxpso._core.layout import array_module, precision
from jaxpso._engine.packing import Packed, packed, unpacked
from jaxpso._engine.plan import is_solver_for_fusing
from jaxpso._engine.requests import Computation, HostComputation, ValuesRequest, cost
from jaxpso._engine.run import (
    Evaluated,
    Run,
    as_it_stands,
    begin,
    best_of,
    compute_all,
    shapes_of,
    tell,
    with_status,
)
from jaxpso._engine.task import Task
from jaxpso._jax.cache import Cache
from jaxpso._problem.values import Values


class _Waiting(NamedTuple):
    """A run that waits for values.

    Attributes:
        run: packed.
        request: in one array, so that it is fetched at once: the points, as columns with room for
            the largest request; how many of them are wanted; and the run's status. No point is
            wanted while the run waits for a computation in NumPy.
    """

    run: Packed
    request: Any


class PythonDriver:
    """The driver of one run at a time.

    Attributes:
        task: what it runs.
        device: the CPU, if allowed. An accelerator would cost a round trip for every request.
        cache: its compiled programs.
        points: the points that the run waits for, as columns.
        running: false once the run has stopped. Under a transformation it is always true.
    """

    def __init__(self, task: Task) -> None:
        self.device = machine.host()[0]
        self._use(task)

    def _use(self, task: Task) -> None:
        self.task, self._room = task, task.largest_request
        options = {"fuses": is_solver_for_fusing(task), "is_stored": task.users_code is None}
        self.cache = Cache(task, device=self.device, **options)
        self._bound: Callable[..., _Waiting] | None = None
        self._like = functools.cache(lambda: shapes_of(task))
        self._on_host = [each for each in task.requests if isinstance(each, HostComputation)]

    def start(self, key: Any) -> None:
        """Take up a run that has evaluated nothing."""
        self._hold(self.cache.call(_start, key))

    def resume(self, run: Run) -> None:
        """Take up a run."""
        if self.task.is_generational:
            self._hold_as_it_is(run)
        elif checks.traced(run):
            raise TypeError(
                "state: hybrid() asks for a varying number of points, so its ask and tell"
                " cannot be traced; use step, or a swarm algorithm"
            )
        else:
            self._hold(self._computed(run))

    def _hold_as_it_is(self, run: Run) -> None:
        """Keep a run, without advancing it or deciding its status again."""
        self._hold(self.cache.call(_waiting, run))

    def _computed(self, run: Run) -> _Waiting:
        """The run once it has made the computations that it waits for."""
        nothing = np.zeros((sum(_rows_of_an_answer(self.task)), self._room), precision())
        return self._advance(packed(run), nothing, False)

    def _advance(self, *arguments: Any) -> _Waiting:
        if self._bound is None or checks.traced(arguments):
            self._bound = self.cache.bind(_advance, *arguments)
        return self._bound(*arguments)

    def tell(self, values: Values, is_moved: Any = None, edges: Any = None) -> None:
        """Go on with the values at `points`, which are in the working precision.

        If the task has a precondition, the other two arguments are as in `Evaluated`.
        """
        pieces = [values.objective.reshape(-1, self.points.shape[1]), *values[1:], self.points]
        pieces += [is_moved[None], edges] if self.task.has_precondition else []
        xp = array_module(pieces)
        rows = xp.concatenate(pieces, dtype=precision())
        if rows.shape[1] < self._room:
            unused = xp.zeros((len(rows), self._room - rows.shape[1]), rows.dtype)
            rows = xp.concatenate([rows, unused], axis=1)
        self._hold(self._advance(self._run, rows, True))

    @property
    def keys(self) -> np.ndarray | None:
        """For random functions, the key of each of the `points`, as a row of two words."""
        if not self.task.search.is_random:
            return None
        return np.asarray(self.cache.call(_keys, self._run))[: self.points.shape[1]]

    @property
    def run(self) -> Run:
        """The run, in NumPy unless it is traced."""
        return unpacked(
            self._like(), self._run if checks.traced(self._run) else jax.device_get(self._run)
        )

    def _hold(self, waiting: _Waiting) -> None:
        """Keep a run, and read `points` and `running` from its request."""
        self._run, request = waiting
        # Under a transformation, the count is not known, and every row is handed out.
        count, self.running = self._room, True
        if not checks.traced(request):
            request = np.asarray(request)
            count, self.running = int(request[-2]), not request[-1]
        if self._on_host and self.running and not count:
            (on_host,), run = self._on_host, self.run
            search = as_it_stands(self.task, on_host, run.record).compute(
                run.search, best_of(run.record)
            )
            PythonDriver._hold(self, self._computed(run._replace(search=search)))
            return
        self.points = request[:-2].reshape(self.task.problem.box.size, -1)[:, :count]


def _rows_of_an_answer(task: Task) -> list[int]:
    """How many rows the values have, and then each field of `Evaluated`."""
    problem = task.problem
    return [problem.constraints.width, problem.box.size, int(task.has_precondition), problem.edges]


def _values_requests(task: Task) -> list[ValuesRequest]:
    return [request for request in task.requests if isinstance(request, ValuesRequest)]


def _wanted_index(requests: list[ValuesRequest], run: Run) -> jax.Array:
    return jnp.argmax(jnp.array([request.is_wanted(run.search) for request in requests]))


def _waiting(task: Task, run: Run) -> _Waiting:
    """A run that waits for values, or has stopped, with its request."""
    requests, room = _values_requests(task), task.largest_request

    def described(request: ValuesRequest) -> jax.Array:
        points = jnp.pad(request.points(run.search), ((0, 0), (0, room - request.size)))
        count = cost(request, run.search) * (task.is_generational | request.is_wanted(run.search))
        figures = jnp.array([count, run.record.status], float)
        return jnp.concatenate([points.ravel(), figures])

    branches = [functools.partial(described, request) for request in requests]
    return _Waiting(packed(run), jax.lax.switch(_wanted_index(requests, run), branches))


def _keys(task: Task, arrays: Packed) -> jax.Array:
    run, requests = unpacked(shapes_of(task), arrays), _values_requests(task)
    rows = [each.keys(run.search) for each in requests if each.keys]
    padded = [jnp.pad(each, ((0, task.largest_request - len(each)), (0, 0))) for each in rows]
    return jnp.stack(padded)[_wanted_index(requests, run)]


def _start(task: Task, key: Any) -> _Waiting:
    return _waiting(task, begin(task, key))


def _advance(task: Task, arrays: Packed, rows: jax.Array, has_values: jax.Array) -> _Waiting:
    """The run once it has been told any values, and has made every computation that follows."""
    run = unpacked(shapes_of(task), arrays)
    requests = _values_requests(task)

    def told(request: ValuesRequest, run: Run) -> Run:
        ends = np.cumsum(_rows_of_an_answer(task)[:-1])
        values, points, is_moved, edges = jnp.split(rows[:, : request.size], ends)
        evaluated = Evaluated(points, is_moved[0] > 0 if task.has_precondition else None, edges)
        return tell(task, request, run, task.problem.constraints.split(values), evaluated)

    if task.is_generational:
        return _waiting(task, told(requests[0], run))
    branches: list[Any] = [
        *(functools.partial(told, request) for request in requests),
        functools.partial(with_status, task),
    ]
    run = jax.lax.switch(
        jnp.where(has_values, _wanted_index(requests, run), len(requests)), branches, run
    )

    computations = [request for request in task.requests if isinstance(request, Computation)]
    return _waiting(task, compute_all(task, computations, run))
