"""A finished study, and its tables."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpso._core import checks
from jaxpso._engine.status import Status
from jaxpso._results.front import Front
from jaxpso._results.report import Summary
from jaxpso._results.result import Result
from jaxpso._results.table import Cell, Table
from jaxpso._studies import fronts, ranking, significance
from jaxpso._studies.paper_table import (
    Entry,
    FittedTable,
    PaperTable,
    count_telling_digits,
    make_entries,
)

_INTERRUPTED = "Interrupted: these are the pairs that had finished."
_VERDICTS = {"better": ("+", "++"), "equal": ("=",), "worse": ("-", "--")}


def _tally(signs: list[str]) -> list[int]:
    """Return how many of the signs give each of the `_VERDICTS`."""
    return [sum(sign in marks for sign in signs) for marks in _VERDICTS.values()]


def _describe_reference(reference: str, test: str) -> str:
    return f"Against {reference} ({significance.TESTS[test]})"


def _average(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else math.nan


def _shorten(value: float, digits: int = 6) -> float:
    """Return a share or a mean, to the digits that a few runs can support."""
    return float(f"{value:.{digits}g}")


def _describe_range(budgets: list[int]) -> str:
    return " to ".join(f"{each:,}" for each in sorted({min(budgets), max(budgets)}))


def _list_statistics(summary: Summary) -> dict[str, Cell]:
    return {
        "runs": summary.runs,
        "feasible runs": summary.feasible_runs,
        "best": summary.best,
        "median": summary.median,
        "mean": summary.mean,
        "worst": summary.worst,
        "deviation": _shorten(summary.deviation),
        "share feasible": _shorten(summary.share_feasible),
    }


def _list_further_figures(result: Result | Front) -> dict[str, Cell]:
    """Return a front's size; or for one objective, the measures of effort and success."""
    if isinstance(result, Front):
        return {"mean points": _shorten(float(np.mean(np.sum(result.kept, axis=-1))))}
    feasible = np.asarray(result.feasible)
    first, last = (np.asarray(a, float)[feasible] for a in (result.first_feasible_fun, result.fun))
    # The progress ratio is undefined where the two values differ in sign, or one is zero.
    defined = np.sign(first) * np.sign(last) > 0
    progress = abs(np.log(abs(first[defined])) - np.log(abs(last[defined]))) / 2
    success_rate = performance = math.nan
    if result.settings.get("milestone") is not None:
        evals = np.asarray(result.milestone_evals)
        success_rate = _average(evals > 0)
        performance = _average(evals[evals > 0]) / success_rate if success_rate else math.nan
    return {
        "success rate": _shorten(success_rate),
        "evals to feasible": _shorten(_average(np.asarray(result.first_feasible_evals)[feasible])),
        "progress ratio": _shorten(_average(progress)),
        "success performance": _shorten(performance),
    }


@dataclasses.dataclass(frozen=True, repr=False)
class Study:
    """The results of `compare`. It prints as its table.

    Attributes:
        results: `results[problem][algorithm]` holds those runs, as a `Result` or a `Front`.
        complete: false if an exception ended the study, whose `result` it then is. Its tables have
            only the pairs that had finished, but `results` has the one that was cut short too.
        indicator: by which fronts are compared: `"hypervolume"` or `"igd"`.
        optima: each problem's `optimum`. A best-known front gives the indicator its scales. Without
            one, the undominated points of all that problem's runs do.
    """

    results: Mapping[str, Mapping[str, Any]]
    complete: bool = True
    indicator: fronts.Indicator = "hypervolume"
    optima: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        checks.known("indicator", self.indicator, fronts.TITLES)

    @property
    def _is_of_fronts(self) -> bool:
        return any(
            isinstance(each, Front) for row in self.results.values() for each in row.values()
        )

    @functools.cached_property
    def _whole(self) -> dict[str, dict[str, Any]]:
        """The results, without any that was cut short."""
        rows = {
            problem: {n: r for n, r in row.items() if not np.any(r.status == Status.INTERRUPTED)}
            for problem, row in self.results.items()
        }
        return {problem: row for problem, row in rows.items() if row}

    @functools.cached_property
    def _scored(self) -> Mapping[str, Mapping[str, Result]]:
        """The results, or for fronts their indicators, so that less is always better."""
        if not self._is_of_fronts:
            return self._whole
        return {
            problem: fronts.as_results(row, self.optima.get(problem), self.indicator)
            for problem, row in self._whole.items()
        }

    @property
    def _direction(self) -> int:
        """1 if less is better in its tables, and -1 if more is."""
        return fronts.DIRECTIONS[self.indicator] if self._is_of_fronts else 1

    def _summary(self, scored: Result) -> Summary:
        """Give the statistics of one of `_scored`, turned back to the indicator's own direction."""
        summary, names = scored.summary(), ("best", "median", "mean", "worst")
        signed = {name: self._direction * getattr(summary, name) + 0.0 for name in names}
        return dataclasses.replace(summary, **signed)

    @property
    def _notes(self) -> list[str]:
        """Lines for the titles of its tables."""
        notes = []
        if self._is_of_fronts:
            notes.append(f"{fronts.TITLES[self.indicator]}, {fronts.SCALES}")
        if not self.complete:
            notes.append(_INTERRUPTED)
        return notes

    @property
    def _notes_on_budgets(self) -> list[str]:
        """A line that states the budgets, for the title of a table that has no column of them."""
        rows = [
            {n: r.settings.get("max_evals") for n, r in row.items()} for row in self._whole.values()
        ]
        budgets = [budget for row in rows for budget in row.values()]
        if not budgets or None in budgets:
            return []
        if all(len(set(row.values())) == 1 for row in rows):
            return [
                f"Each run has {_describe_range(budgets)} evaluations, the same for every algorithm"
            ]
        own = (
            f"{name} {_describe_range([row[name] for row in rows if name in row])}"
            for name in self.algorithms
        )
        return [f"The budgets of a run differ: {'; '.join(own)}"]

    @property
    def algorithms(self) -> list[str]:
        """The algorithms' names."""
        return list(dict.fromkeys(name for row in self._whole.values() for name in row))

    def table(self) -> Table:
        """Every figure, with a row for each problem and algorithm. The manual defines them."""
        rows = [
            {"problem": problem, "algorithm": algorithm}
            | _list_statistics(self._summary(self._scored[problem][algorithm]))
            | _list_further_figures(result)
            | {"max evals": result.settings.get("max_evals")}
            for problem, row in self._whole.items()
            for algorithm, result in row.items()
        ]
        title = "\n".join(self._notes)
        return FittedTable(
            list(rows[0]) if rows else [], [list(row.values()) for row in rows], title
        )

    @property
    def _finished(self) -> dict[str, list[Result]]:
        """Each problem that all algorithms ran, with results in the order of `algorithms`."""
        names = self.algorithms
        return {
            problem: [row[name] for name in names]
            for problem, row in self._scored.items()
            if len(row) == len(names)
        }

    def _ranks(self, least: int) -> np.ndarray:
        """Return the algorithms' ranks, with a row for each problem that all have run."""
        if min(len(self._finished), len(self.algorithms)) < least:
            raise ValueError(
                f"study needs at least {least} of both algorithms and problems that all have run,"
                f" but has {len(self.algorithms)} and {len(self._finished)}"
            )
        return np.array([ranking.assign_places(row) for row in self._finished.values()])

    def paper_table(
        self, reference: str | None = None, test: significance.Test = "wilcoxon", digits: int = 5
    ) -> Table:
        """The table that papers print, with a row for each problem and a column for each algorithm.

        A cell has the mean ± deviation of the feasible runs, their share unless that is all, and
        the sign of the test. The best of a row, as printed, is bold. The last row has each
        algorithm's wins, ties and losses against the reference, and its mean rank. Its `to_latex`
        needs the package `booktabs`.

        Args:
            reference, test: as for `signs`.
            digits: the significant digits of a mean. A row gets more where a mean that differs
                significantly from the reference's would look the same.
        """
        digits = checks.count("digits", digits)
        mean_ranks = self._ranks(1).mean(axis=0)
        reference = self._check_reference(reference, test)
        rows: list[list[Cell]] = []
        signs_by_problem = []
        for problem, results in self._finished.items():
            signs = self._find_signs(problem, reference, test)
            signs_by_problem.append(signs)
            marks = [signs.get(name, "") for name in self.algorithms]
            summaries = [self._summary(result) for result in results]
            standard = summaries[self.algorithms.index(reference)]
            differing = [s for s, mark in zip(summaries, marks, strict=True) if mark.strip("=")]
            shown = count_telling_digits(standard, differing, digits)
            rows.append([problem, *make_entries(summaries, marks, shown, self._direction)])

        totals: list[Cell] = ["+/=/-"]
        for name, rank in zip(self.algorithms, mean_ranks, strict=True):
            counts = [] if name == reference else _tally([row[name] for row in signs_by_problem])
            totals.append(Entry.of("/".join(map(str, counts)), f"rank {rank:.2f}"))

        title = ["Mean ± deviation of the feasible runs (their share, if not all)"]
        if len(self.algorithms) > 1:
            title.append(
                f"{_describe_reference(reference, test)}: + better, - worse at 5%, doubled at 1%"
            )
            title += self._describe_runs(test)
        columns = ["problem", *self.algorithms]
        return PaperTable(
            columns, [*rows, totals], "\n".join(title + self._notes_on_budgets + self._notes)
        )

    def ranks(self) -> Table:
        """The algorithms by their mean rank over the problems, with Friedman's and Holm's tests.

        On a problem the larger share of feasible runs ranks first, and then the better mean. Each
        algorithm has a column of the p-values that another's mean rank is like its own, adjusted by
        Holm's method for all the pairs. The last column has Friedman's, that all are alike.
        """
        ranks, names = self._ranks(2), self.algorithms
        means, pairs, overall = (
            ranks.mean(axis=0),
            ranking.compare_pairs(ranks),
            ranking.run_friedman_test(ranks),
        )
        order = np.argsort(means, kind="stable")
        rows: list[list[Cell]] = [
            [
                names[i],
                _shorten(means[i], 4),
                *(None if i == j else _shorten(pairs[i, j], 3) for j in order),
                _shorten(overall, 3),
            ]
            for i in order
        ]
        columns = ["algorithm", "mean rank", *(names[j] for j in order), "all alike, p"]
        title = f"Over {len(ranks)} problems: p-values for each pair (Holm), and for all (Friedman)"
        return FittedTable(columns, rows, "\n".join([title, *self._notes_on_budgets]))

    def signs(self, reference: str | None = None, test: significance.Test = "wilcoxon") -> Table:
        """Each algorithm against a reference, by default the first, with totals.

        `++` and `+` mean better than the reference at the 1% and the 5% level, `--` and `-` worse,
        and `=` neither. An infeasible run ranks behind every feasible one. With three algorithms or
        more, a last column has the Kruskal-Wallis p-value that all are alike.
        """
        reference = self._check_reference(reference, test)
        rivals = [name for name in self.algorithms if name != reference]
        signs = {problem: self._find_signs(problem, reference, test) for problem in self._finished}
        tallies = [_tally([row[name] for row in signs.values()]) for name in rivals]
        columns = ["problem", *rivals]
        rows: list[list[Cell]] = [[problem, *row.values()] for problem, row in signs.items()]
        totals: list[list[Cell]] = [
            [f"total {verdict}", *(tally[index] for tally in tallies)]
            for index, verdict in enumerate(_VERDICTS)
        ]
        title = [_describe_reference(reference, test), *self._describe_runs(test)]
        if len(rivals) > 1:
            title.append("The last column is Kruskal-Wallis's")
            columns.append("all alike, p")
            for cells, problem in zip(rows, signs, strict=True):
                samples = significance.make_samples(list(self._scored[problem].values()))
                cells.append(_shorten(significance.run_kruskal_wallis_test(samples)))
            totals = [[*cells, None] for cells in totals]
        return Table(columns, rows + totals, "\n".join(title + self._notes_on_budgets))

    def _describe_runs(self, test: str) -> list[str]:
        """Return a line for a table's title, if there are too few runs for the test."""
        needed = significance.FEWEST_RUNS[test]
        runs = [np.size(result.fun) for row in self._finished.values() for result in row]
        if min(runs, default=needed) >= needed:
            return []
        return [f"Too few runs: this test needs {needed} to show any difference"]

    def _check_reference(self, reference: str | None, test: str) -> str:
        """Return the reference's name, once it and the test's are known to be right."""
        reference = self.algorithms[0] if reference is None else reference
        checks.known("reference", reference, self.algorithms)
        checks.known("test", test, significance.TESTS)
        return reference

    def _find_signs(self, problem: str, reference: str, test: str) -> dict[str, str]:
        """Return the sign of each other algorithm against the reference, on one problem."""
        results = self._scored[problem]
        rivals = (name for name in self.algorithms if name != reference)
        return {
            name: significance.choose_sign(results[name], results[reference], test)
            for name in rivals
        }

    def _tables(
        self, reference: str | None = None, test: significance.Test = "wilcoxon"
    ) -> dict[str, Table]:
        """Return every table for which it has enough results, by the name of the table's files."""
        tables, names = {"table": self.table()}, self.algorithms
        if self._finished and reference in (None, *names):
            tables["paper"] = self.paper_table(reference, test)
            if len(names) > 1:
                tables["signs"] = self.signs(reference, test)
        if min(len(names), len(self._finished)) > 1:
            tables["ranks"] = self.ranks()
        return tables

    def __repr__(self) -> str:
        return str(self.table())

    def _repr_html_(self) -> str:
        return self.table().to_html()
