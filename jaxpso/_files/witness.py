"""How a checkpoint recognises its functions: by their constants, and their values at some
points.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._black_box import agreement
from jaxpso._black_box.calls import Calls
from jaxpso._black_box.entries import Entries, join_entries, judge_entries
from jaxpso._black_box.journal import Journal
from jaxpso._black_box.loop import make_precondition
from jaxpso._core.draws import Draws
from jaxpso._core.layout import precision
from jaxpso._engine.batch import Extent, take
from jaxpso._engine.evaluator import call_functions
from jaxpso._engine.record import Record
from jaxpso._engine.task import Task
from jaxpso._files.archive import read_array
from jaxpso._files.identity import Signature
from jaxpso._jax.cache import Cache
from jaxpso._problem.box import Box
from jaxpso._problem.traced import Traced

_SAMPLE_POINTS = 8
# By default an accelerator multiplies float32 matrices to 8 or 11 bits, and each in its own way.
_ROUNDING_OF_REDUCED_PRODUCTS = 2.0**-6


class Witness:
    """Takes down what a job's functions do, and compares that with what a file says they did.

    Attributes:
        calls: a black box's; `None` for traced functions.
        has_other_bits: whether a file that it has read had the same program with other rounding.
    """

    def __init__(
        self, task: Task, functions: Traced | Calls, journal: Journal, extent: Extent
    ) -> None:
        self._task, self._functions, self._journal, self._extent = task, functions, journal, extent
        self.calls = functions if isinstance(functions, Calls) else None
        first = functions.find_functions(0) if isinstance(functions, Calls) else functions
        self._signature, self._precondition = Signature.of(first), make_precondition(task, first)
        self._rounding = self._rounding_of_values = agreement.choose_tolerance(precision())
        self._points: np.ndarray
        if self.calls:
            self._points = self.calls.sample.point[:, None].astype(precision())
        else:
            cache = Cache(task.problem.box, fuses=True)
            self._points = np.asarray(
                cache.call(_draw_sample, count=min(_SAMPLE_POINTS, task.largest_request))
            )

    def describe(self) -> dict[str, str]:
        """Return its entries in a checkpoint's settings."""
        return {"program": self._signature.program, "constants": self._signature.digest}

    def as_saved(self) -> dict[str, Any]:
        """Return its arrays for a checkpoint."""
        arrays: dict[str, Any] = {"sample": {"points": self._points, "values": self._values}}
        if self._precondition:
            arrays["precondition"] = self._precondition.sample_values
        return arrays | {"numbers": self._signature.numbers, "sums": self._signature.sums}

    def read(self, stored: dict[str, Any], settings: dict[str, Any], device: str) -> None:
        """Take over a file's sample, and compare its constants. The job is now on this `device`."""
        # A saved sample may have more points than a smaller search asks for at once.
        sample, problem = stored["sample"], self._task.problem
        count = sample["points"].shape[1]
        self._points = read_array(sample, "points", (problem.box.size, count), precision())
        self._saved_values = read_array(
            sample, "values", (problem.constraints.width, count), precision()
        )
        self._saved_precondition = stored["precondition"] if self._precondition else None
        if {device, settings["device"]} != {"cpu"} and precision() == np.float32:
            self._rounding_of_values = _ROUNDING_OF_REDUCED_PRODUCTS

        signature, is_same_program = self._signature, settings["program"] == self._signature.program
        self.has_other_bits = is_same_program and settings["constants"] not in (
            None,
            signature.digest,
        )
        self._is_edited = is_same_program and not signature.has_numbers(
            stored["numbers"], self._rounding
        )
        self._is_edited |= self.has_other_bits and not signature.has_sums(stored["sums"])

    def find_changes(self, records: Record) -> Iterator[str]:
        """Name whatever differs from the file that was `read`, trying the cheapest test first."""
        first_instance = take(records, slice(self._extent.runs or 1))
        if self._is_edited:
            yield "a number or an array in the functions"
        if not self._gives_saved_values(first_instance):
            yield "the functions' values at a saved point"
        if not self._has_same_precondition(first_instance):
            yield "the precondition"
        if self.calls and not records.errors and not self._repeats_best_calls(self.calls, records):
            yield "the functions' values at the best point"

    @functools.cached_property
    def _values(self) -> np.ndarray:
        """The functions' present values at the sample."""
        return self._evaluate(self._points)

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        functions = self._functions
        return np.vstack(
            functions.values(points)
            if isinstance(functions, Calls)
            else call_functions(functions, points)
        )

    def _gives_saved_values(self, records: Record) -> bool:
        """Whether the values are as saved: at the sample, and if that is free, at the
        best points.
        """
        size = _measure_finite(self._saved_values).max(axis=1, keepdims=True)
        if not self._agree(self._saved_values, self._points, self._values, size):
            return False
        started = np.flatnonzero(np.isfinite(records.violation))
        are_calls_free = (
            isinstance(self._functions, Traced) and not self._functions.costs.has_effects
        )
        if records.errors or not (are_calls_free and len(started)):
            return True

        ranked = started[np.lexsort((records.objective[started], records.violation[started]))]
        # It takes as many as the sample has, so that nothing more is compiled.
        best = take(records, np.resize(ranked, self._points.shape[1]))
        points, saved = np.asarray(best.point).T, np.column_stack(best.values).T
        return self._agree(
            saved, points, self._evaluate(points), np.maximum(size, _measure_finite(saved))
        )

    def _agree(
        self, saved: np.ndarray, points: np.ndarray, now: np.ndarray, size: np.ndarray
    ) -> bool:
        """Whether the values `now` at some points are as saved, but for rounding or noise."""
        tolerance = self._rounding_of_values * size
        return agreement.agree(saved, now, tolerance, lambda: self._evaluate(points))

    def _repeats_best_calls(self, calls: Calls, records: Record) -> bool:
        """Whether a black box gives the saved values at the best point of each instance."""
        best = self._find_best_calls(records)
        for run, point, saved in zip(best.runs.tolist(), best.points, best.values, strict=True):
            again = functools.partial(calls.call_again, run, point)
            size = np.maximum(_measure_finite(self._saved_values[:, 0]), _measure_finite(saved))
            if not agreement.agree(saved, again(), self._rounding * size, again):
                return False
        return True

    def _find_best_calls(self, records: Record) -> Entries:
        """Give each instance's best call, of those in the records and later ones in the journal."""
        problem, runs = self._task.problem, np.arange(self._extent.size)
        counts, points = np.asarray(records.evals), np.asarray(records.point)
        recorded = Entries(runs, counts, points, np.column_stack(records.values), {}, 0.0 * runs)
        later = [
            each.rows(each.numbers > records.evals[each.runs]) for each in self._journal.entries
        ]
        calls = join_entries([recorded, *later], problem.constraints.width)
        order = np.lexsort((calls.values[:, 0], judge_entries(problem, records, calls)))
        order = order[np.isfinite(calls.values[order]).all(axis=1)]
        instances = calls.runs[order] // (self._extent.runs or 1)
        return calls.rows(order[np.unique(instances, return_index=True)[1]])

    def _has_same_precondition(self, records: Record) -> bool:
        """Whether any precondition has its saved values, and is met at the runs' saved points."""
        if not self._precondition or self._saved_precondition is None:
            return True
        saved, now = self._saved_precondition, self._precondition.sample_values
        if saved.shape != now.shape:
            return False
        size = _measure_finite(saved).max(axis=0)
        points = (
            records.front.points.swapaxes(1, 2)[records.front.kept]
            if records.front
            else records.point
        )
        evaluated = points[np.isfinite(points).all(axis=1)]
        is_alike = np.isclose(saved, now, rtol=0, atol=self._rounding * size).all()
        return bool(is_alike) and all(map(self._precondition.is_met, np.asarray(evaluated)))


def _draw_sample(box: Box, count: int) -> jax.Array:
    return box.draw_points(Draws(jnp.zeros(2, jnp.uint32)), count)


def _measure_finite(values: np.ndarray) -> np.ndarray:
    """Return their absolute values, with zero for any that is not finite."""
    return np.where(np.isfinite(values), abs(values), 0)
