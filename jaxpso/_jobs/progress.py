"""Progress reports, and the progress bar."""

import contextlib
import dataclasses
import html
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxpso._core.checks import make_printable
from jaxpso._engine.batch import Extent
from jaxpso._engine.status import Status
from jaxpso._engine.task import Task
from jaxpso._jax.dtypes import use_precision
from jaxpso._jobs.batch import Batch
from jaxpso._results.from_records import make_batch_result
from jaxpso._results.runs import convert_to_numpy

_LEAST_SECONDS_BETWEEN_DRAWS = 0.2
# Adding up a million records takes a while, so the wait is at least this many times a draw's cost.
_WAIT_PER_COST = 50


@dataclasses.dataclass(frozen=True)
class Progress:
    """The report that a `callback` of `minimize` gets. It covers this process's runs.

    Attributes:
        seconds: since `minimize` was called.
    """

    seconds: float
    _batch: Batch = dataclasses.field(repr=False)
    _task: Task = dataclasses.field(repr=False)
    _extent: Extent = dataclasses.field(repr=False)

    @property
    def evals(self) -> int:
        """Evaluations so far, over all the runs."""
        return int(self._batch.refresh_records().evals.sum(dtype=np.int64))

    @property
    def fraction(self) -> float:
        """The share of the work that is done, from 0 to 1."""
        records = self._batch.refresh_records()
        stopped = records.status != Status.RUNNING
        return float(np.where(stopped, 1, records.evals / self._task.limits.max_evals).mean())

    @property
    def best(self) -> Any:
        """The best run so far, as a `Result`; of each instance, if there are several.

        Under `jaxpso.pareto` it is the `Front` of every run.
        """
        records = self._batch.refresh_records()
        with use_precision(records.point.dtype):
            found = make_batch_result(self._task, self._extent, records)
        return convert_to_numpy(jax.tree.map(np.array, found if records.front else found.best))


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextlib.contextmanager
def show_progress(wanted: bool | None, label: str) -> Iterator[Callable[[Progress], None]]:
    """A function that shows progress: in a notebook, or on standard error.

    If `wanted` is `None`, it shows only where a person is watching.
    """
    if wanted is None:
        wanted = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    if not wanted:
        yield lambda progress: None
        return
    with (_draw_in_notebook if _in_notebook() else _draw_in_terminal)(
        make_printable(label)
    ) as draw:
        due = 0.0

        def show(progress: Progress) -> None:
            nonlocal due
            if (start := time.monotonic()) >= due:
                draw(min(progress.fraction * jax.process_count(), 1))
                cost = time.monotonic() - start
                due = start + max(_LEAST_SECONDS_BETWEEN_DRAWS, _WAIT_PER_COST * cost)

        yield show


@contextlib.contextmanager
def _draw_in_terminal(label: str) -> Iterator[Callable[[float], None]]:
    from rich import console, progress

    screen = console.Console(stderr=True)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    bar = progress.Progress(
        *columns, console=screen, transient=screen.is_terminal, redirect_stdout=False
    )
    with bar:
        job = bar.add_task(f"{label} (compiling)", total=None)
        yield lambda fraction: bar.update(job, description=label, total=1, completed=fraction)
        bar.update(job, description=label, total=1, completed=1)


@contextlib.contextmanager
def _draw_in_notebook(label: str) -> Iterator[Callable[[float], None]]:
    # Plain HTML that is updated in place needs no widget, so it works in Colab as it comes.
    from IPython.display import HTML, display

    def bar(value: str, note: str) -> HTML:
        text = f'<span class="tex2jax_ignore mathjax_ignore">{html.escape(label)} {note}</span>'
        return HTML(f"<progress {value}></progress> {text}")

    handle = display(bar("", "(compiling)"), display_id=True)
    try:
        yield lambda fraction: handle.update(bar(f'value="{fraction:.4f}"', f"{fraction:.0%}"))
    finally:
        handle.update(HTML(""))
