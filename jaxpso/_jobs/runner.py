"""A runner: whatever advances the chunks of a batch, by the compiled loop or by a stepper."""

import jax
import numpy as np

from jaxpso._core.machine import Device
from jaxpso._engine.record import Record
from jaxpso._engine.run import Run
from jaxpso._engine.task import Task


class Runner:
    """What the scheduler and `minimize` need of a runner.

    Attributes:
        task: what it runs.
        devices: where.
        compiler: `"fused"` or `"xla"`: which has compiled the search, once it has been compiled.
        threads: how many chunks may advance side by side. With 0, one does, in the caller's thread.
        failure: an exception from the user's code. The scheduler first keeps the state that
            `advance` returned, and then raises it.
        interleaved: how many chunks may be under way in the caller's thread, waiting for calls.
    """

    task: Task
    devices: list[Device]
    compiler: str = "xla"
    threads: int = 0
    failure: BaseException | None = None
    interleaved: int = 1

    def compile(self, smaller: bool = False) -> int:
        """Get ready, and return the number of runs in a chunk: fewer than before, if `smaller`."""
        return 1

    def choose_chunk(self, chunks: list[int]) -> int:
        """Choose which of these `interleaved` chunks is to advance.

        It may wait a moment for one.
        """
        return chunks[0]

    def advance(self, indices: np.ndarray, runs: Run) -> Run:
        """Advance a chunk's runs for a moment. Those with no evaluations start."""
        raise NotImplementedError

    def finish(self) -> dict[int, Record]:
        """Stop any calls, and return the records of the runs that had some under way."""
        return {}

    def close(self) -> None:
        """Let go of any thread or process that it has started."""

    def describe(self) -> dict[str, str | int]:
        """Return the settings that say where the job runs, and by which compiler."""
        devices = len(self.devices) * jax.process_count()
        return {
            "device": self.devices[0].device_kind,
            "devices": devices,
            "compiler": self.compiler,
        }
