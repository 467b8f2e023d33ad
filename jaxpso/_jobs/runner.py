"""A runner: whatever advances the chunks of a batch, by compiled code or by calls from Python."""

from typing import Any

import numpy as np

from jaxpso._black_box.calls import Calls
from jaxpso._core.layout import precision
from jaxpso._diagnose.scales import Model
from jaxpso._engine.record import Record
from jaxpso._engine.run import Run
from jaxpso._engine.task import Task
from jaxpso._problem.values import Values

# How long a runner that calls from Python works before the scheduler may report, save or stop.
PYTHON_SEGMENT_SECONDS = 0.1


class Runner:
    """What the scheduler, a checkpoint and `minimize` need of a runner.

    Attributes:
        task: what it runs.
        devices: where.
        compiler: `"fused"` or `"xla"`: which has compiled the search, once it has been compiled.
        threads: how many chunks may advance side by side. With 0, one does, in the caller's thread.
        failure: an exception from the user's code. The scheduler first keeps the state that
            `advance` returned, and then raises it.
        interleaved: how many chunks may be under way in the caller's thread, waiting for calls.
        calls: those of a black box.
        can_be_saved: false if a black box has yet to show its constraints.
    """

    task: Task
    devices: list[Any]
    compiler: str = "xla"
    threads: int = 0
    failure: BaseException | None = None
    interleaved: int = 1
    calls: Calls | None = None
    can_be_saved: bool = True

    def compile(self, smaller: bool = False) -> int:
        """Get ready, and return the number of runs in a chunk: fewer than before, if `smaller`."""
        return 1

    def next_chunk(self, chunks: list[int]) -> int:
        """Which of these `interleaved` chunks is to advance. It may wait a moment for one."""
        return chunks[0]

    def advance(self, indices: np.ndarray, runs: Run) -> Run:
        """The states of a chunk's runs a moment later. Those with no evaluations start."""
        raise NotImplementedError

    def sample_points(self) -> np.ndarray:
        """The points, as columns, whose values a checkpoint saves to recognise the problem."""
        assert self.calls is not None
        return self.calls.sample.point[:, None].astype(precision())

    def values(self, points: np.ndarray) -> Values:
        """The values at such points."""
        assert self.calls is not None
        return self.calls.values(points)

    def model(self, point: np.ndarray, values: Values, run: int = 0) -> Model | None:
        """The constraints near a run's point, for checks. `None` if it would cost calls."""
        return None

    def unfinished(self) -> dict[int, Record]:
        """The records of runs whose last request was cut short, with the calls that were made."""
        return {}

    def close(self) -> None:
        """Let go of any thread or process that it has started."""
        if self.calls:
            self.calls.simulator.close()
