"""The log: a table with a row for every evaluation, which is held as one array for each column."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxpso._results.table import Cell, Table

_ROWS_SHOWN_AT_EACH_END = 5
_ROWS_AT_ONCE = 4096
INCOMPLETE = "lacks some evaluations from before the checkpoint"


class _Rows(Sequence[Any]):
    """Arrays of one length, seen as the rows of a table."""

    def __init__(self, arrays: list[np.ndarray]) -> None:
        self.arrays = arrays

    def __len__(self) -> int:
        return len(self.arrays[0])

    def __getitem__(self, index: Any) -> Any:
        cells = [array[index, ...].tolist() for array in self.arrays]
        return list(map(list, zip(*cells, strict=True))) if isinstance(index, slice) else cells

    def __iter__(self) -> Iterator[list[Cell]]:
        for start in range(0, len(self), _ROWS_AT_ONCE):
            yield from self[start : start + _ROWS_AT_ONCE]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Rows):
            return isinstance(other, Sequence) and list(self) == list(other)
        return len(self.arrays) == len(other.arrays) and all(
            np.array_equal(ours, theirs, equal_nan=ours.dtype.kind == theirs.dtype.kind == "f")
            for ours, theirs in zip(self.arrays, other.arrays, strict=True)
        )


@dataclasses.dataclass(frozen=True, repr=False)
class EvaluationLog(Table):
    """A table of evaluations, in the order of their runs. It prints its first and last rows.

    Attributes:
        counts: how many rows each run has, in the shape of the result's runs.
        is_whole: false if some evaluations are missing.
    """

    rows: _Rows
    counts: Any = dataclasses.field(default=None, compare=False)
    is_whole: bool = True

    @classmethod
    def of(
        cls, columns: dict[str, np.ndarray], counts: np.ndarray, is_whole: bool
    ) -> "EvaluationLog":
        """Return the log with these columns."""
        title = "" if is_whole else f"This log {INCOMPLETE}."
        return cls(list(columns), _Rows(list(columns.values())), title, counts, is_whole)

    def of_runs(self, index: Any) -> "EvaluationLog":
        """Return the log of `result[index]`."""
        starts = (np.cumsum(self.counts) - self.counts.ravel()).reshape(self.counts.shape)
        starts, counts = np.asarray(starts[index]), np.asarray(self.counts[index])
        new_starts = np.cumsum(counts) - counts.ravel()
        rows = np.arange(counts.sum()) + np.repeat(starts.ravel() - new_starts, counts.ravel())
        columns = {name: array[rows] for name, array in self._by_column().items()}
        return EvaluationLog.of(columns, counts, self.is_whole)

    def as_saved(self) -> dict[str, Any]:
        """Return its arrays. `from_saved` is the inverse."""
        return {"columns": self._by_column(), "counts": self.counts, "is_whole": self.is_whole}

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> "EvaluationLog":
        """Return the log in a file."""
        if {array.shape for array in saved["columns"].values()} != {(saved["counts"].sum(),)}:
            raise ValueError("the columns of its log differ in length")
        return cls.of(saved["columns"], saved["counts"], bool(saved.get("is_whole", True)))

    def _by_column(self) -> dict[str, np.ndarray]:
        return dict(zip(self.columns, self.rows.arrays, strict=True))

    def _for_pandas(self) -> dict[str, np.ndarray]:
        return self._by_column()

    def _numeric(self) -> list[bool]:
        return [array.dtype.kind not in "UO" for array in self.rows.arrays]

    def _abridged(self) -> Table:
        count, shown = len(self.rows), _ROWS_SHOWN_AT_EACH_END
        rows = self.rows[: 2 * shown + 1]
        if count > len(rows):
            rows = [*self.rows[:shown], ["..."] * len(self.columns), *self.rows[-shown:]]
        title = f"{count:,} evaluation{'s' * (count != 1)}\n{self.title}"
        return Table(self.columns, rows, title.strip())

    def __repr__(self) -> str:
        return repr(self._abridged())

    def _repr_html_(self) -> str:
        return self._abridged().to_html()
