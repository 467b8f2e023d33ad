"""A black box's calls: made here or by workers, read as flat values, and journalled."""

import collections
import functools
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np

from jaxpso._black_box import agreement, auxiliary, executors, worker
from jaxpso._black_box.callers import NO_RUN, Caller, CallRequest
from jaxpso._black_box.dispatcher import Dispatcher, PendingCall
from jaxpso._black_box.entries import Entries, join_entries
from jaxpso._black_box.functions import (
    BlackBox,
    as_one_row,
    find_plain_shapes,
    flatten_to_rows,
    read_shape_of_floats,
)
from jaxpso._black_box.journal import Journal
from jaxpso._black_box.pool import Pool, Returned
from jaxpso._black_box.readings import lay_out_as, shows_constraints
from jaxpso._core.warn import warn
from jaxpso._jax import dtypes
from jaxpso._problem.values import ValueLayouts, Values

# On some systems Ctrl-C does not end a wait, so none is longer than this.
_LONGEST_WAIT = 0.2
_TRIES_AT_A_KNOWN_POINT = 3


class SuccessfulCall(NamedTuple):
    """The first call that did not fail, whose values so showed the constraints' layouts.

    Attributes:
        run, number, point: as in `Entries`.
        values: as a column.
        key: its key, if the functions are random.
    """

    run: int
    number: int
    point: np.ndarray
    values: np.ndarray
    key: np.ndarray | None = None


class _Outputs(NamedTuple):
    """What one call gave: a row of values for each point, its `aux`, and any layouts it showed."""

    rows: Any
    aux: auxiliary.FlatAux
    constraints: ValueLayouts | None
    seconds: float


class Simulator(Caller):
    """The calls of one job. Close it, so that no process is left.

    Args:
        functions: how they are called. Each request has its own instance's.
        journal: where finished calls go, and where those from before a resume are found.
        constraints: their layouts, if they are known.

    Attributes:
        constraints: their layouts; `None` until some call has shown them.
        first_success: that call.
        example_of_aux: the first `aux` that a call gave.
        is_parallel: whether calls go on while the caller does something else.
        is_closed: whether it makes no more calls.
    """

    def __init__(
        self,
        functions: BlackBox,
        journal: Journal | None = None,
        constraints: ValueLayouts | None = None,
    ) -> None:
        self._calling, self._journal = functions.calling, journal or Journal()
        self.constraints, self._is_for_a_front = constraints, bool(functions.problem._front_size)
        self.first_success: SuccessfulCall | None = None
        self.example_of_aux: Any = None
        self._plain_shapes: list[Any] | None = None
        self._earlier: dict[int, dict[int, Entries]] = {}
        self._ended_early: collections.Counter[str] = collections.Counter()
        self._parcel: tuple[Any, Any] = None, None  # The latest functions, and their parcel.
        self._users_precision = dtypes.read_users_precision()
        self._pool: Pool | None = None
        self._dispatcher: Dispatcher | None = None
        self.is_parallel, self.is_closed = self._calling.is_parallel, False
        if self.is_parallel:
            has_executor, workers = self._calling.executor is not None, self._calling.workers
            self._pool = None if has_executor else Pool(workers or 1, self._calling.timeout)
            self._dispatcher = Dispatcher(workers or (math.inf if has_executor else 1))

    def submit(self, request: CallRequest) -> CallRequest:
        """Begin a request's calls, apart from those that the journal has."""
        if self.is_closed:
            return request
        self._take_earlier_calls(request)
        self._learn_from_the_journal(request)
        if self._dispatcher:
            jobs = [
                PendingCall(
                    functools.partial(self._begin, request, place),
                    functools.partial(self._finish, request, place),
                )
                for place in range(len(request.points))
                if place not in request.finished
            ]
            self._dispatcher.add(jobs)
        return request

    def wait(
        self,
        requests: Sequence[CallRequest],
        deadline: float = math.inf,
        until_success: bool = False,
    ) -> None:
        """Return once one of the requests is finished, or at the deadline. Raise a call's error.

        Without workers it makes the first request's calls itself, and at least one of them. With
        `until_success` it also returns once the constraints are known.
        """

        def is_over() -> bool:
            is_shown = until_success and self.constraints is not None
            return is_shown or time.monotonic() > deadline or not all(r.left for r in requests)

        if self.is_closed or (until_success and self.constraints is not None):
            return
        if self._dispatcher is None:
            while requests[0].left:
                self._call_here(requests[0], is_over)
                if is_over():
                    break
            return
        with self._dispatcher.changed:
            while not (self._dispatcher.failure or is_over()):
                self._dispatcher.changed.wait(min(_LONGEST_WAIT, deadline - time.monotonic()))
        if self._dispatcher.failure:
            raise self._dispatcher.failure

    def collect_answers(self, request: CallRequest) -> Entries:
        """Return a request's finished calls, of which there is at least one, in order."""
        pieces = [piece for _, piece in sorted(request.finished.items())]
        return pieces[0] if len(pieces) == 1 else join_entries(pieces, self.layouts.width)

    @property
    def layouts(self) -> ValueLayouts:
        """The layouts of the values, or a placeholder until some call has shown them."""
        return self.constraints or ValueLayouts.unknown(self._is_for_a_front)

    def evaluate_at(self, functions: BlackBox, columns: Any, keys: Any = None) -> Values:
        """Return the values at some points that belong to no run."""
        request = self.submit(CallRequest(functions, columns, keys=keys))
        self.wait([request])
        return self.collect_answers(request).as_values(self.layouts)

    def call_again(self, functions: BlackBox, known: SuccessfulCall) -> None:
        """Repeat a call from before a resume, to learn the constraints and check the functions."""
        for _ in range(_TRIES_AT_A_KNOWN_POINT if np.isfinite(known.values).any() else 1):
            values = self.evaluate_at(functions, known.point[:, None], [known.key])
            if self.constraints is not None:
                break
        self.first_success = known._replace(values=np.vstack(values))

    def _learn_from_the_journal(self, request: CallRequest) -> None:
        """If the constraints are unknown, repeat a journalled call that did not fail."""
        for place, piece in list(request.finished.items()):
            if self.constraints is None and not np.isnan(piece.values).all():
                call = request.run, int(piece.numbers[0]), piece.points[0], piece.values.T
                known = SuccessfulCall(*call, request.keys[place])
                self.call_again(request.functions, known)
                self._refuse_if_edited(request.functions, known)

    def _refuse_if_edited(self, functions: BlackBox, known: SuccessfulCall) -> None:
        """Refuse the journal unless the call that has just been repeated gave its values."""
        if self.constraints is None or self.first_success is None:
            return

        def again() -> np.ndarray:
            return np.vstack(self.evaluate_at(functions, known.point[:, None], [known.key]))

        saved, now = known.values, self.first_success.values
        size = np.where(np.isfinite(saved), abs(saved), 0)
        tolerance = agreement.choose_tolerance(np.float64) * size
        if saved.shape != now.shape or not agreement.agree(saved, now, tolerance, again):
            self.constraints = self.first_success = None  # Nothing is to be saved of this job.
            raise ValueError(
                f"checkpoint: the functions no longer give the values in {self._journal.path}."
                " Delete that file to start again"
            )

    def close(self) -> None:
        """Keep the calls that have finished, and end or abandon the others."""
        dispatcher, pool, self._pool = self._dispatcher, self._pool, None
        self.is_closed = True
        try:
            if dispatcher:
                dispatcher.close()
        finally:
            if pool:
                pool.close()
        for cause, count in self._ended_early.items():
            calls = f"{count:,} call{'s' * (count > 1)}"
            warn(f"{calls} {cause}, and counted as failed points", result_at_stake=True)
        self._ended_early.clear()

    def _take_earlier_calls(self, request: CallRequest) -> None:
        """Answer from the journal wherever it has a call with the same number and point."""
        if request.run not in self._earlier:
            self._earlier[request.run] = self._journal.earlier(request.run)
        earlier = self._earlier[request.run]
        found = {}
        for place, point in enumerate(request.points if earlier else ()):
            piece = earlier.pop(request.evals + place + 1, None)
            if piece and np.array_equal(piece.points[0], point):
                found[place] = piece
        if not self._calling.vectorized or len(found) == len(request.points):
            for place, piece in found.items():
                request.add(place, piece)

    def _call_here(self, request: CallRequest, is_over: Callable[[], bool]) -> None:
        """Make a request's next call, and any more that can be entered together with it.

        Entering calls costs more than a cheap one does. But each must be entered at once if there
        is a journal to keep it, and until one has shown the constraints.
        """
        functions, first = request.functions, request.find_first_left()
        is_alone = self._calling.vectorized or self._journal.path or self.constraints is None
        calls: list[_Outputs] = []
        try:
            with dtypes.use_users_precision():
                for place in range(first, first + 1 if is_alone else len(request.points)):
                    points = request.points if self._calling.vectorized else request.points[place]
                    inputs = functions.inputs(points, request.keys[place])
                    try:
                        returned = worker.call(functions.each, functions.arguments, inputs)
                    except (IndexError, TypeError) as error:
                        functions.explain(error)
                        raise
                    calls.append(self._read(request, returned))
                    if is_over():
                        break
        finally:
            if calls:
                self._enter(request, first, calls)

    def _begin(self, request: CallRequest, place: int) -> Future[Returned]:
        functions, executor = request.functions, self._calling.executor
        inputs = functions.inputs(request.points[place], request.keys[place])
        if self._pool:
            return self._pool.submit(functions, inputs)
        assert executor is not None
        if self._parcel[0] is not functions:
            self._parcel = functions, executors.Parcel(functions.each, functions.arguments)
        details = self._parcel[1], inputs, self._calling.timeout, self._users_precision
        return executor.submit(functools.partial(executors.call, *details))

    def _finish(self, request: CallRequest, place: int, future: Future[Returned]) -> None:
        try:
            is_killed = executors.has_killed_its_worker(future.exception())
            returned = (None, 0.0) if is_killed else future.result()
        except (IndexError, TypeError) as error:
            request.functions.explain(error)
            raise
        self._enter(request, place, [self._read(request, returned)])

    def _read(self, request: CallRequest, returned: Returned) -> _Outputs:
        """Return what a call has returned, copied, since a simulator may use its buffers again."""
        outputs, seconds = returned
        count = len(request.points) if self._calling.vectorized else None
        is_late = seconds >= (self._calling.timeout or math.inf)
        if is_late or outputs is None:
            self._ended_early["passed the timeout" if is_late else "ended a worker's process"] += 1
            return _Outputs(
                [[math.nan] * (self.constraints.width if self.constraints else 1)],
                {},
                None,
                seconds,
            )
        if count is None and self._plain_shapes == list(map(read_shape_of_floats, outputs)):
            return _Outputs([as_one_row(outputs)], {}, self.constraints, seconds)
        call = _Outputs(*self._read_in_full(request.functions, outputs, count), seconds)
        if self.constraints and count is None:
            self._plain_shapes = find_plain_shapes(outputs, self.constraints)
        return call

    def _enter(self, request: CallRequest, place: int, calls: list[_Outputs]) -> None:
        """Keep some calls, which are a request's from this place on."""
        first, shown = calls[0], calls[0].constraints
        rows, flat_aux = np.asarray(first.rows), first.aux
        each = np.full(len(rows), first.seconds / len(rows))
        if calls[1:]:
            rows, each = np.array([c.rows[0] for c in calls]), np.array([c.seconds for c in calls])
            has_aux = any(call.aux for call in calls)
            flat_aux = auxiliary.stack([c.aux for c in calls], [1] * len(calls)) if has_aux else {}
        size, start = len(rows), request.evals + place + 1
        numbers, points = np.arange(start, start + size), request.points[place : place + size]
        piece = Entries(np.full(size, request.run), numbers, points, rows, flat_aux, each)
        if self.constraints is None and shown is not None:
            # Of a vectorised call, a point that has not failed.
            row = int(np.isfinite(rows).all(axis=1).argmax())
            call = request.run, int(numbers[row]), points[row], rows[row, :, None]
            self.first_success, self.constraints = SuccessfulCall(*call, request.keys[place]), shown
        try:
            if request.run != NO_RUN:
                self._journal.add(piece)
        finally:
            request.add(place, piece)

    def _read_in_full(
        self, functions: BlackBox, outputs: list[Any], count: int | None
    ) -> tuple[np.ndarray, auxiliary.FlatAux, ValueLayouts | None]:
        """Return a call's values as rows, its `aux`, and the constraints' layouts if they
        are known.
        """
        evaluation, known = functions.problem._evaluation_of(outputs), self.constraints
        rows, constraints = flatten_to_rows(evaluation, count, known, self._is_for_a_front)
        flat_aux = {}
        if evaluation.aux is not None:
            flat_aux = auxiliary.flatten(evaluation.aux, count)
            if self.example_of_aux is None and np.isfinite(rows[:, 0]).any():
                self.example_of_aux = evaluation.aux
        if constraints is known:
            return rows, flat_aux, known
        values = constraints.split(rows.T)
        if known is not None:
            return np.vstack(lay_out_as(known, values, constraints)).T, flat_aux, known
        if shows_constraints(values, constraints):
            return rows, flat_aux, constraints
        return np.full((len(rows), 1), np.nan), flat_aux, None
