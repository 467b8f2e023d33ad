"""A solver with its own loop runs in a thread, so that the caller can fetch its points in turn.

Only one of the two threads works at a time. The user's functions stay in the caller's.
"""

import queue
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpso._core.layout import precision
from jaxpso._jax import compat

# A solver that swallows `Stopped`, and goes on without evaluating, is left to itself after this.
_SECONDS_TO_STOP = 5


class Stopped(BaseException):
    """The run is over. It is not an `Exception`, so that a solver's own handlers let it pass."""


class SolverThread:
    """One run of `solver(evaluate, lower, upper, seed)`."""

    def __init__(
        self, solver: Callable[..., Any], lower: np.ndarray, upper: np.ndarray, seed: int
    ) -> None:
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._variables, self._is_stopped = len(lower), False
        x64 = precision() == np.float64

        def solve() -> None:
            try:
                with compat.enable_x64(x64):  # The setting is local to a thread.
                    solver(self._evaluate, lower.copy(), upper.copy(), seed)
            except BaseException as error:
                self._requests.put(error)
            else:
                self._requests.put(None)

        self._one_at_a_time = threading.Lock()
        self._thread = threading.Thread(target=solve, name="jaxpso.external", daemon=True)
        self._thread.start()

    def _evaluate(self, x: Any) -> Any:
        points = np.array(x, float)
        if points.ndim not in (1, 2) or points.shape[-1] != self._variables or not points.size:
            raise ValueError(
                f"evaluate takes a flat point of shape ({self._variables},), or rows of them;"
                f" got shape {points.shape}"
            )
        with self._one_at_a_time:
            if self._is_stopped:
                raise Stopped
            self._requests.put(np.atleast_2d(points))
            values = self._answers.get()
        if values is None:
            raise Stopped
        return values if points.ndim == 2 else type(values)(*(rows[0] for rows in values))

    def next_points(self) -> np.ndarray | None:
        """The rows that the solver wants evaluated; `None` if it has returned. It may raise."""
        request = self._requests.get()
        if isinstance(request, BaseException):
            raise request
        return request

    def answer(self, values: Any) -> None:
        """Give the solver the values at those rows."""
        self._answers.put(values)

    def stop(self) -> None:
        """End the solver. Whatever it then raises is its reaction to that, and is ignored."""
        self._is_stopped = True
        self._answers.put(None)
        self._thread.join(_SECONDS_TO_STOP)
