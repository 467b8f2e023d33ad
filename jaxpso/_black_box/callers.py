"""What the loop needs of whatever makes its calls, and such a caller for traced functions."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._black_box.entries import Entries
from jaxpso._black_box.journal import Journal
from jaxpso._core import machine
from jaxpso._core.layout import precision
from jaxpso._jax.cache import Cache
from jaxpso._problem.traced import Traced
from jaxpso._problem.values import ValueLayouts

NO_RUN = -1


class CallRequest:
    """Some points of one run, and the calls that have been made for them.

    Attributes:
        functions: those of the run's instance.
        run, evals: the run's index, and its count of evaluations before these.
        points: as rows, in float64.
        keys: theirs, as rows, if the functions are random.
        finished: the finished calls, each by the index of its first point.
        left: how many points have no values yet.
    """

    def __init__(
        self,
        functions: Any,
        columns: Any,
        run: int = NO_RUN,
        evals: int = 0,
        keys: Any = None,
    ) -> None:
        self.functions, self.run, self.evals = functions, run, evals
        self.points = np.array(np.transpose(columns), np.float64)
        self.keys = [None] * len(self.points) if keys is None else keys
        self.finished: dict[int, Entries] = {}
        self.left = len(self.points)

    def find_first_left(self) -> int:
        """Return the place of the first point whose call has not finished."""
        place = 0
        while place in self.finished:
            place += len(self.finished[place].numbers)
        return place

    def add(self, place: int, piece: Entries) -> None:
        """Note a finished call."""
        self.finished[place] = piece
        self.left -= len(piece.numbers)


class Caller:
    """Evaluates requests. A black box's is a `Simulator`.

    Attributes:
        constraints: the layouts of the values; `None` until some call has shown them.
        is_parallel: whether calls go on while the loop does something else.
    """

    constraints: ValueLayouts | None
    is_parallel: bool

    def submit(self, request: CallRequest) -> CallRequest:
        """Begin a request's calls."""
        raise NotImplementedError

    def wait(
        self,
        requests: Sequence[CallRequest],
        deadline: float = math.inf,
        until_success: bool = False,
    ) -> None:
        """Return once one of the requests is finished, or at the deadline."""
        raise NotImplementedError

    def collect_answers(self, request: CallRequest) -> Entries:
        """Return a request's finished calls, of which there is at least one, in order."""
        raise NotImplementedError

    def close(self) -> None:
        """Keep the calls that have finished, and end or abandon the others."""


class TracedCaller(Caller):
    """Evaluates traced functions from Python, for a solver that has its own loop."""

    is_parallel = False

    def __init__(self, constraints: ValueLayouts, journal: Journal) -> None:
        self.constraints, self._journal = constraints, journal
        self._functions: Traced | None = None

    def submit(self, request: CallRequest) -> CallRequest:
        return request

    def wait(
        self,
        requests: Sequence[CallRequest],
        deadline: float = math.inf,
        until_success: bool = False,
    ) -> None:
        request, count = requests[0], len(requests[0].points)
        if request.functions is not self._functions:
            self._functions = request.functions
            self._cache = Cache(
                request.functions.limit_memory(), device=machine.list_host_devices()[0]
            )
        # The points are padded to a power of two, so that few shapes are compiled.
        padded = request.points[np.arange(1 << (count - 1).bit_length()) % count]
        values = np.asarray(self._cache.call(_stack_values, padded.T.astype(precision()))).T[:count]

        runs, numbers = np.full(count, request.run), request.evals + 1 + np.arange(count)
        entries = Entries(
            runs, numbers, request.points.astype(precision()), values, {}, np.zeros(count)
        )
        if self._journal.is_a_log:
            self._journal.add(entries)
        request.add(0, entries)

    def collect_answers(self, request: CallRequest) -> Entries:
        return request.finished[0]


def _stack_values(functions: Traced, points: jax.Array) -> jax.Array:
    return jnp.vstack(functions.at_columns(points))
