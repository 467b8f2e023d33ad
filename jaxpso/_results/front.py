"""`Front`, and how one is printed, saved and read."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np

from jaxpso._black_box import auxiliary
from jaxpso._core.key_order import map_in_order
from jaxpso._core.layout import choose_array_module
from jaxpso._engine.record import History
from jaxpso._engine.status import Status
from jaxpso._problem.objectives import make_labels
from jaxpso._results import columns
from jaxpso._results.chosen import Chosen
from jaxpso._results.log import EvaluationLog
from jaxpso._results.runs import NOTHING_EVALUATED, NOTHING_FINITE, UNBOUNDED, Runs, register_pytree
from jaxpso._results.table import Cell, Table

_ROWS_SHOWN, _MOST_COLUMNS_SHOWN = 11, 12


@register_pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Front(Runs):
    """The best trade-offs that a run evaluated. It is a pytree of fixed shape.

    The fields of the points have an axis of `points`, after any axes of instances and runs. The
    `kept` rows come first, in the order of the first objective. The others are evaluated points
    that are dominated, infeasible or repeated. If none is kept, the first row is the least
    violating point. From `minimize(..., runs=n)`, `front[i]` is one run's front.

    Attributes:
        x: the points.
        fun: their objectives, along a last axis; or a dict of them, if the objective gave one.
        inequality, equality: the constraints' values there, in the user's own structure.
        violation: the sum of what exceeds the tolerances. Infinite if no point had finite values.
        kept: which rows are feasible, and not dominated.
        evals, status, history, settings, log: as in a `Result`.
        aux: the `aux` of the functions' `Evaluation` at each point, if they give one.
    """

    x: Any
    fun: Any
    inequality: Any
    equality: Any
    violation: Any
    kept: Any
    evals: Any
    status: Any
    history: History | None = None
    aux: Any = None
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    log: EvaluationLog | None = None
    _by_instance: bool = False
    _chosen: Chosen | None = None

    _ADVICE_ON_INDEXING = ". For its points, take front.to_pandas(), or index front.x and front.fun"

    @property
    def feasible(self) -> Any:
        """Whether a run has found a feasible point; an array for several runs."""
        return self.kept.any(axis=-1)

    @property
    def _names(self) -> tuple[Any, ...] | None:
        return tuple(self.fun) if isinstance(self.fun, dict) else None

    @property
    def _objectives(self) -> Any:
        """`fun` as one array."""
        if isinstance(self.fun, dict):
            return choose_array_module(self).stack(list(self.fun.values()), axis=-1)
        return choose_array_module(self).asarray(self.fun)

    @property
    def _labels(self) -> list[str]:
        return make_labels(self._names, self._objectives.shape[-1])

    def table(self) -> Table:
        """A row for each kept point. A run that has none gets its least violating one."""
        is_listed = np.array(self.kept)
        is_listed[..., 0] |= np.asarray(self.evals) > 0
        x = self._x_with_names
        trees = x, self._objectives, self.inequality, self.equality, self.violation, self.aux
        x, fun, *constraints, violation, aux = map_in_order(
            lambda a: np.asarray(a)[is_listed], trees
        )

        axes = ["instance"] * self._by_instance + ["run"] * is_listed.ndim
        before = [
            *zip(axes, np.nonzero(is_listed)[:-1], strict=False),
            *zip(self._labels, fun.T, strict=True),
        ]
        after = [*columns.of_constraints(*constraints), ("violation", violation)]
        after += columns.of_aux(auxiliary.flatten(aux, len(fun)))
        named = columns.name_columns(before, x, after)
        rows = zip(*(array.tolist() for array in named.values()), strict=True)
        return Table(list(named), list(map(list, rows)), self._find_warning())

    def to_pandas(self) -> Any:
        """Its `table` as a `pandas.DataFrame`. It needs pandas to be installed."""
        return self.table().to_pandas()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the front atomically, as an `.npz` archive that `jaxpso.load` reads.

        A name that ends in `.csv` gets its `table` instead.
        """
        self._save(path)

    def _check_shapes(self) -> None:
        shape, by_point = (
            self.kept.shape,
            (self.x, self.fun, self.inequality, self.equality, self.aux),
        )
        fits = all(array.shape[: len(shape)] == shape for array in jax.tree.leaves(by_point))
        fits &= (
            self.violation.shape == shape and self.evals.shape == self.status.shape == shape[:-1]
        )
        if not fits or self.kept.dtype != bool:
            raise ValueError(f"its arrays do not have the shape of its points, {shape}")

    def _rows(self) -> Table:
        return self.table()

    def _find_warning(self) -> str:
        is_feasible = np.asarray(self.feasible)
        if np.any(self.status == Status.UNBOUNDED):
            return UNBOUNDED
        if is_feasible.all():
            return ""
        if is_feasible.any():
            count = np.sum(~is_feasible)
            return f"No feasible point was found in {count:,} of {is_feasible.size:,} runs."
        if not np.any(self.evals):
            return NOTHING_EVALUATED
        if np.isinf(least := np.min(self.violation)):
            return NOTHING_FINITE
        return f"No feasible point was found. The least violation is {least:.6g}."

    def _table(self) -> Table:
        return self._tabulate_runs() if np.ndim(self.evals) else self._tabulate_points()

    def _tabulate_points(self) -> Table:
        """Give some points of one run, evenly chosen, with constraints only if none is feasible."""
        whole = self.table()
        count = len(whole.rows)
        hidden = ("inequality", "equality", "violation") if self.feasible else ()
        shown = [
            place
            for place, name in enumerate(whole.columns)
            if place < len(self._labels) or not name.startswith(hidden)
        ]
        if len(shown) > _MOST_COLUMNS_SHOWN:
            shown = [*shown[: _MOST_COLUMNS_SHOWN - 1], shown[-1]]
        picked = np.linspace(0, count - 1, min(count, _ROWS_SHOWN)).round().astype(int)
        rows = [[_shorten(whole.rows[row][place]) for place in shown] for row in picked]
        title = whole.title or (
            f"A front of {count:,} point{'s' * (count > 1)}, after {int(self.evals):,} evaluations"
            f" (stopped by {self.reason})"
        )
        if count > len(rows):
            title += f"\nThese are {len(rows)} of them, evenly chosen: table() has all"
        elif len(shown) == _MOST_COLUMNS_SHOWN:
            title += "\nThis is a part of its table()"
        return Table([whole.columns[place] for place in shown], rows, title)

    def _tabulate_runs(self) -> Table:
        """Return the range over the runs of their evaluations, their points and each
        least objective.
        """
        kept, is_feasible = np.asarray(self.kept), np.asarray(self.feasible)
        least = np.where(kept[..., None], self._objectives, np.inf).min(axis=-2)[is_feasible]
        figures = [("evals", np.ravel(self.evals)), ("points kept", kept.sum(axis=-1).ravel())]
        figures += [
            (f"least {label}", row) for label, row in zip(self._labels, least.T, strict=True)
        ]
        rows = [
            [name, *map(_shorten, np.quantile(values, [0, 0.5, 1], method="lower").tolist())]
            for name, values in figures
            if len(values)
        ]
        title = f"{is_feasible.size:,} fronts\n{self._find_warning()}"
        return Table(["", "least", "median", "most"], rows, title)


def _shorten(cell: Cell) -> Cell:
    """Return a float to six digits, and never a negative zero."""
    return float(f"{cell:.6g}") + 0.0 if isinstance(cell, float) else cell
