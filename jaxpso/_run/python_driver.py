"""The Python driver: it hands any search's points out, and takes their values back."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._base import checks, machine
from jaxpso._base.compilations import Cache
from jaxpso._base.layout import array_module
from jaxpso._problem.black_box import BlackBox, gather, is_bare_failure
from jaxpso._problem.values import Constraints, Evaluation, Values
from jaxpso._run.doubts import Evaluations
from jaxpso._run.record import Record, enter, sample
from jaxpso._run.run import Run, begin, shapes_of, tell
from jaxpso._run.task import Task


class PythonDriver:
    """The driver of one run at a time. It learns the constraints from the first values it is told.

    A call into XLA costs by the array, so the run is held packed, as one array of each type.

    Attributes:
        task: as far as it is known.
        device: the CPU, if it may be: an accelerator would cost a round trip for every request.
        unfinished: the record with the calls that a deadline or Ctrl-C left untold, if any.
        seen: some of the evaluations that `step` has made.
    """

    def __init__(self, task: Task) -> None:
        self.device = machine.host()[0]
        self._use(task)
        self.unfinished: Record | None = None
        self.seen = Evaluations()

    def _use(self, task: Task) -> None:
        # In few variables a request takes far longer to hand over than to compute.
        quick, self.task = task.problem.box.size <= 30 and not task.in_step, task
        self.cache = Cache(task, quick=quick, short=task.has_short_sums(), device=self.device)
        self._sizes = [request.size for request in task.requests]
        self._like = functools.cache(lambda: shapes_of(task))

    def start(self, key: Any) -> None:
        """Take up a run that has evaluated nothing."""
        self._key = key
        self._hold(self.cache.call(_start, key))

    def resume(self, run: Run, key: Any = None) -> None:
        """Take up a run, which was begun with `key`."""
        self._key = key
        self._hold(self.cache.call(_packed, run))

    def _hold(self, packed: tuple[Any, Any]) -> None:
        """Keep a run, once it has done the computing that it waits for."""
        buffers, asked = packed
        while not checks.traced(asked):
            asked = np.asarray(asked)
            index, status = int(asked[-2]), int(asked[-1])
            if status or self._sizes[index]:
                break
            buffers, asked = self.cache.call(_tell, buffers, None, index=index)
        else:
            if len(self._sizes) > 1:
                raise TypeError(
                    "state: hybrid() asks for a varying number of points, so its ask and tell"
                    " cannot be traced; use step, or a swarm algorithm"
                )
            index, status = 0, 0
        points = asked[:-2].reshape(self.task.problem.box.size, -1)[:, : self._sizes[index]]
        self._held = buffers, points, index, status

    @property
    def running(self) -> bool:
        """Whether the run is not known to have stopped."""
        return not self._held[3]

    @property
    def run(self) -> Run:
        """The run, in NumPy unless it is traced."""
        buffers = self._held[0]
        return _unpacked(
            self._like(), buffers if checks.traced(buffers) else jax.device_get(buffers)
        )

    @property
    def points(self) -> Any:
        """The points that the run waits for, as columns."""
        return self._held[1]

    def tell(self, values: Values, constraints: Constraints) -> None:
        """Go on with the values at `points`."""
        known = self.task.problem.constraints
        if known is None:
            self._use(self.task.knowing(constraints))
            self.start(self._key)
        elif known != constraints:
            raise ValueError(
                f"the constraints changed shape: they had {known}, and now {constraints}"
            )
        rows = array_module(values).concatenate([values.objective[None], *values[1:]])
        self._hold(self.cache.call(_tell, self._held[0], rows, index=self._held[2]))

    def step(
        self, functions: BlackBox, found: list[Evaluation] | None = None, deadline: float = math.inf
    ) -> None:
        """Answer one request, unless the deadline comes first. Its first points may be `found`."""
        points, known, found = self.points, self.task.problem.constraints, list(found or ())
        try:
            values, constraints = functions.call(points, known, found, deadline)
        finally:
            if known and 0 < len(found) < points.shape[1]:
                some = points[:, : len(found)], gather(found, known)[0]
                self.unfinished = self.cache.call(_enter_some, self.run, *some)
        if len(values.objective) == points.shape[1]:
            self.tell(values, constraints)
            self.seen.add(points, values)

    def learn(self, key: Any, functions: BlackBox) -> tuple[Any, Values, list[Evaluation]]:
        """Learn the constraints before any run, from the first of its points that does not fail.

        Returns that point, its values, and the evaluations made, for `step` to use again.
        """
        found: list[Evaluation] = []
        self.start(key)
        for point in self.points.T[:, :, None]:
            latest: list[Evaluation] = []
            values, constraints = functions.call(point, None, latest)
            found += latest
            if not any(is_bare_failure(e, k) for e in latest for k in ("inequality", "equality")):
                break
        self._use(self.task.knowing(constraints))
        return point, values, found


def _packed(task: Task, run: Run) -> tuple[dict[str, Any], jax.Array]:
    """The run's arrays by type; and in one, its next points, their request and its status."""
    by_type: dict[str, list[Any]] = {}
    for leaf in jax.tree.leaves(run):
        by_type.setdefault(str(leaf.dtype), []).append(leaf.ravel())
    index = jnp.argmax(jnp.array([request.wanted(run.search) for request in task.requests]))
    room = jnp.zeros((task.problem.box.size, task.largest_request))

    def points(request: Any) -> jax.Array:
        return room.at[:, : request.size].set(request.points(run.search)) if request.size else room

    branches = [functools.partial(points, request) for request in task.requests]
    buffers = {name: jnp.concatenate(leaves) for name, leaves in by_type.items()}
    state = jnp.array([index, run.record.status], float)
    return buffers, jnp.concatenate([jax.lax.switch(index, branches).ravel(), state])


def _unpacked(like: Run, buffers: dict[str, Any]) -> Run:
    ends = dict.fromkeys(buffers, 0)

    def cut(leaf: Any) -> Any:
        name = _name(leaf.dtype)
        ends[name] += leaf.size
        return buffers[name][ends[name] - leaf.size : ends[name]].reshape(leaf.shape)

    return jax.tree.map(cut, like)


_name = functools.cache(str)


def _start(task: Task, key: Any) -> Any:
    return _packed(task, begin(task, key))


def _tell(task: Task, buffers: dict[str, Any], rows: Any, index: int) -> Any:
    values = (
        None if rows is None else Values(rows[0], *jnp.split(rows[1:], [task.problem.counts[0]]))
    )
    like = jax.eval_shape(lambda: begin(task, jax.random.key(0)))
    return _packed(task, tell(task, task.requests[index], _unpacked(like, buffers), values))


def _enter_some(task: Task, run: Run, points: Any, values: Values) -> Record:
    record = enter(task, run.record, points, values)
    return sample(task, record, run.record.evals, task.search.reported(run.search))
