"""Summaries and tables of results."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpso._black_box import auxiliary
from jaxpso._core.key_order import KeyOrder, as_ordered, map_in_order
from jaxpso._core.layout import Layout
from jaxpso._engine.status import Status
from jaxpso._results import columns
from jaxpso._results.runs import NOTHING_EVALUATED, NOTHING_FINITE, UNBOUNDED
from jaxpso._results.table import Cell, Table

_MOST_LISTED = 30
_FIGURES_OF_A_RUN = "fun", "feasible", "violation", "evals", "reason"


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """Statistics over runs. Those of the objective cover the feasible runs, and are NaN if none is.

    For several instances each figure but `runs` is an array over them.

    Attributes:
        runs, feasible_runs: how many runs there are, and how many are feasible.
        share_feasible: their ratio.
        best, median, mean, worst: of the objective.
        deviation: its sample standard deviation; zero for one run.
        mean_evals: evaluations used, over all the runs.
        warning: if no run is feasible, what the least violating one violates; else empty.
    """

    runs: int
    feasible_runs: Any
    share_feasible: Any
    best: Any
    median: Any
    mean: Any
    worst: Any
    deviation: Any
    mean_evals: Any
    warning: str

    def table(self) -> Table:
        """The figures as a table; for several instances, with a row for each."""
        if np.ndim(self.best):
            names = ["feasible_runs", "best", "median", "mean", "worst", "deviation", "mean_evals"]
            names = names if self.runs > 1 else ["feasible_runs", "best", "mean_evals"]
            figures = [range(len(self.best)), *(getattr(self, name).tolist() for name in names)]
            header = ["instance", *(name.replace("_", " ") for name in names)]
            return Table(header, [list(row) for row in zip(*figures, strict=True)], self.warning)
        share = f"{self.feasible_runs:,} ({100 * self.share_feasible:.4g}%)"
        rows: list[list[Cell]] = [["runs", self.runs], ["feasible", share]]
        rows += [[name, getattr(self, name)] for name in ("best", "median", "mean", "worst")]
        rows += [["deviation", self.deviation], ["mean evals", round(self.mean_evals)]]
        return Table(["statistic", "value"], rows, title=self.warning)

    def _abridged(self) -> Table:
        table = self.table()
        rows = _abridge(list(table.rows), lambda text: [text, *[None] * (len(table.columns) - 1)])
        return dataclasses.replace(table, rows=rows)

    def __repr__(self) -> str:
        return str(self._abridged())

    def _repr_html_(self) -> str:
        return self._abridged().to_html()


def summarise(result: Any) -> Summary:
    """Return the summary of a `Result`."""
    rows = len(result) if result._by_instance else 1
    feasible, fun, evals = (
        np.asarray(a).reshape(rows, -1) for a in (result.feasible, result.fun, result.evals)
    )
    count, fun = feasible.sum(axis=1), np.where(feasible, fun.astype(float), np.nan)
    runs = fun.shape[1]
    with warnings.catch_warnings(action="ignore"):  # NumPy warns of rows with no feasible run.
        # Measured from the best value, identical runs give that value and a deviation of zero.
        best = np.nanmin(fun, axis=1)
        above = fun - best[:, None]
        figures = {
            "feasible_runs": count,
            "share_feasible": count / runs,
            "best": best,
            "median": np.nanmedian(fun, axis=1),
            "mean": best + np.nanmean(above, axis=1),
            "worst": np.nanmax(fun, axis=1),
            "deviation": np.where(count == 1, 0.0, np.nanstd(above, axis=1, ddof=1)),
            "mean_evals": evals.mean(axis=1),
        }
    if result._by_instance:
        return Summary(
            runs, **figures, warning=_describe_infeasible_instances(np.flatnonzero(count == 0))
        )
    numbers = {name: figure.item() for name, figure in figures.items()}
    return Summary(runs, **numbers, warning=_describe_infeasibility(result.best))


def _describe_infeasible_instances(indices: np.ndarray) -> str:
    if not len(indices):
        return ""
    listed = ", ".join(_abridge(list(map(str, indices)), str))
    return f"No feasible point was found for {len(indices):,} instances: {listed}"


def _list_named(root: str, tree: Any) -> list[tuple[str, float]]:
    """Return each number in a tree, with its name. Adding zero turns a negative zero into zero."""
    tree = as_ordered(tree)
    layout = Layout.of(tree)
    return list(zip(layout.names(root), (layout.flatten(tree) + 0.0).tolist(), strict=True))


def _list_variables(run: Any) -> list[tuple[str, Cell]]:
    """Return each variable's value, or for a choice, its option's name."""
    x = as_ordered(run._x_with_names)
    leaves = (np.asarray(a, object if isinstance(a, str) else float) for a in jax.tree.leaves(x))
    values = [entry for leaf in leaves for entry in leaf.ravel().tolist()]
    return [
        (name, value if isinstance(value, str) else value + 0.0)
        for name, value in zip(Layout.of(x).names("x"), values, strict=True)
    ]


def _list_aux(aux: Any) -> list[list[Cell]]:
    aux = as_ordered(aux)
    values = [entry for leaf in jax.tree.leaves(aux) for entry in np.ravel(leaf).tolist()]
    names = Layout.of({"aux": aux}).names("")
    return [
        [name, str(value) if isinstance(value, complex) else value]
        for name, value in zip(names, values, strict=True)
    ]


def _abridge(lines: list[Any], as_line: Callable[[str], Any]) -> list[Any]:
    """Return the first lines, and then one that says how many more there are."""
    hidden = len(lines) - _MOST_LISTED
    return lines[:_MOST_LISTED] + ([as_line(f"and {hidden:,} more")] if hidden > 0 else [])


def _describe_infeasibility(run: Any) -> str:
    """If a single run is no answer: why, and which constraints miss by how much."""
    if run.status == Status.UNBOUNDED:
        return UNBOUNDED
    if run.feasible:
        return ""
    if run.evals == 0:
        return NOTHING_EVALUATED
    if run.standard_error is not None:
        if np.isnan(run.standard_error.objective):
            return "No feasible point was found: no point has had a whole sample of finite values."
        return "No feasible point was found: the constraints are not met with 95% confidence."
    excess = []
    for kind, size in ("inequality", float), ("equality", abs):
        named, given = _list_named(kind, getattr(run, kind)), getattr(run, f"{kind}_tol")
        given = as_ordered(KeyOrder.of(getattr(run, kind)).restore(given))
        limits = np.broadcast_to(Layout.of(given).flatten(given), len(named))
        excess += [
            (name, size(value) - limit) for (name, value), limit in zip(named, limits, strict=True)
        ]
    if not math.isfinite(run.fun) or any(math.isnan(amount) for _, amount in excess):
        return NOTHING_FINITE
    missed = sorted((entry for entry in excess if entry[1] > 0), key=lambda entry: -entry[1])
    lines = _abridge([f"  {name} by {amount:.6g}" for name, amount in missed], "  {}".format)
    return "\n".join(["No feasible point was found. The least violating point misses:", *lines])


def _list_constraints(run: Any, kind: str, values: Any) -> list[tuple[str, float]]:
    """Return the `values` for the run's constraints of one kind, with the names of their rows."""
    prefix = f"{kind}: " if isinstance(getattr(run, kind), dict) else ""
    return [(prefix + name, value) for name, value in _list_named(kind, getattr(values, kind))]


def describe(run: Any) -> Table:
    """Return a single run as a table."""
    rows: list[list[Cell]] = [
        ["fun", float(run.fun)],
        ["feasible", "yes" if run.feasible else "no"],
        ["violation", float(run.violation)],
        ["evals", int(run.evals)],
        ["stopped by", run.reason],
    ]
    kinds = "inequality", "equality"
    sections: list[Any] = [
        _list_variables(run),
        *(_list_constraints(run, kind, run) for kind in kinds),
    ]
    if run.aux is not None:
        sections.append(_list_aux(run.aux))
    for section in sections:
        rows += _abridge(list(map(list, section)), lambda text: [text, None])
    if run.standard_error is None:
        return Table(["", "value"], rows, title=_describe_infeasibility(run))
    errors = {"fun": float(run.standard_error.objective)}
    for kind in kinds:
        errors.update(_list_constraints(run, kind, run.standard_error))
    rows = [[*row, errors.pop(str(row[0]), None)] for row in rows]
    return Table(["", "value", "standard error"], rows, title=_describe_infeasibility(run))


def tabulate_runs(result: Any) -> Table:
    """Return a result with a row for each run."""
    shape = np.shape(result.fun)

    def in_rows(tree: Any) -> Any:
        return map_in_order(lambda a: np.reshape(a, (-1, *np.shape(a)[len(shape) :])), tree)

    axes = ["instance"] * result._by_instance + ["run"] * len(shape)
    before = list(zip(axes, np.indices(shape).reshape(len(shape), math.prod(shape)), strict=False))
    before += [(name, in_rows(getattr(result, name))) for name in _FIGURES_OF_A_RUN]
    after = columns.of_constraints(in_rows(result.inequality), in_rows(result.equality))
    after += columns.of_aux(auxiliary.flatten(in_rows(result.aux), math.prod(shape)))
    named = columns.name_columns(before, in_rows(result._x_with_names), after)
    rows = zip(*(array.tolist() for array in named.values()), strict=True)
    return Table(list(named), list(map(list, rows)))
