"""The table that papers print: a row for each problem, and a column for each algorithm."""

import dataclasses
import html
import math
import re
from collections.abc import Callable, Sequence

from jaxpso._core.checks import make_printable
from jaxpso._results.latex import escape_latex
from jaxpso._results.report import Summary
from jaxpso._results.table import Cell, Table, escape_markdown

_MOST_ALGORITHMS_ON_ONE_LINE = 2  # With more, each cell takes two lines.
_LINES_ON_A_PAGE = 52


class Entry(str):
    """A cell as plain text, which also knows its parts. They are figures, never a user's text.

    Attributes:
        main, rest: the mean and the deviation; in the last row, the totals and the mean rank.
        share: the percentage of feasible runs, unless all are.
        sign: the verdict of the test against the reference.
        best: whether it is the best of its row.
    """

    main: str
    rest: str
    share: str
    sign: str
    best: bool

    @classmethod
    def of(
        cls, main: str, rest: str = "", share: str = "", sign: str = "", best: bool = False
    ) -> "Entry":
        """Return the cell whose `main` figure is bold if it is the `best`."""
        entry = cls(" ".join(filter(None, [main, rest, share and f"({share})", sign])))
        vars(entry).update(main=main, rest=rest, share=share, sign=sign, best=best)
        return entry


def _format_number(value: float, digits: int) -> str:
    """Return so many significant digits, with a short exponent."""
    text = f"{value + 0.0:#.{digits}g}" if value else "0"
    return re.sub(r"e\+?(-?)0?", r"e\1", re.sub(r"\.(?=e|$)", "", text))


def count_telling_digits(reference: Summary, others: Sequence[Summary], least: int) -> int:
    """Give the fewest digits, from `least` on, that tell the others' means from the reference's."""
    means = [each.mean for each in others if abs(each.mean - reference.mean) > 0]
    digits = least
    while _format_number(reference.mean, digits) in [
        _format_number(mean, digits) for mean in means
    ]:
        digits += 1
    return digits


def make_entries(
    summaries: Sequence[Summary], signs: Sequence[str], digits: int, direction: int = 1
) -> list[Entry]:
    """Return one problem's cells.

    The best have the most feasible runs, then the least printed mean.

    With a `direction` of -1, the largest mean is best.
    """
    keys = [
        (-each.share_feasible, direction * float(f"{each.mean:.{digits}g}")) for each in summaries
    ]

    def entry(summary: Summary, sign: str, key: tuple[float, float]) -> Entry:
        if not summary.feasible_runs:
            return Entry.of("infeasible", sign=sign)
        # Rounding must not suggest that no run is feasible, or that all are.
        percent = min(max(round(100 * summary.share_feasible), 1), 99)
        share = f"{percent}%" if summary.share_feasible < 1 else ""
        scatter = f"± {_format_number(summary.deviation, 2)}" if summary.feasible_runs > 1 else ""
        return Entry.of(
            _format_number(summary.mean, digits), scatter, share, sign, key == min(keys)
        )

    return list(map(entry, summaries, signs, keys))


def _typeset(figures: str) -> str:
    """Figures in LaTeX, with a true minus sign, and no space after a plus-minus."""
    return re.sub("^-", "$-$", escape_latex(figures)).replace(r"\ensuremath{\pm} ", r"$\pm$")


def _fit_to_line(tabular: str) -> str:
    """Return a `tabular` in small type, shrunk to the line if it is too wide and graphicx
    is loaded.
    """
    return (
        f"{{\\sbox0{{\\scriptsize\\setlength{{\\tabcolsep}}{{2pt}}%\n{tabular.strip()}}}%\n"
        r"\ifdefined\resizebox\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi"
        "\\noindent\\usebox0\\par}\n"
    )


def _typeset_row(row: Sequence[Cell], on_two_lines: bool) -> str:
    """Return one row. Each entry has a column for its figures, and a narrow one for its sign."""
    first, second = [escape_latex(make_printable(str(row[0])))], [""]
    for cell in row[1:]:
        assert isinstance(cell, Entry)
        main, rest = _typeset(cell.main), _typeset(cell.rest)
        if cell.best:
            main = rf"\textbf{{\boldmath {main}}}"
        marks = "".join(f"{{{mark}}}" for mark in cell.sign)
        sign = f"$^{{{marks}}}$" if marks else ""
        share = rf"{{\tiny\,({escape_latex(cell.share)})}}" if cell.share else ""
        first += [main if on_two_lines else f"{main} {rest}{share}", sign]
        second += [rest, share]
    lines = [first, second] if on_two_lines else [first]
    return "\n".join(" & ".join(line) + r" \\" for line in lines)


@dataclasses.dataclass(frozen=True, repr=False)
class FittedTable(Table):
    """A table whose LaTeX fits the page."""

    def to_latex(self) -> str:
        """Return the table in small type."""
        return _fit_to_line(super().to_latex())


@dataclasses.dataclass(frozen=True, repr=False)
class PaperTable(Table):
    """A table whose best entries are bold. Its LaTeX needs the package `booktabs`."""

    def _numeric(self) -> list[bool]:
        return [False, *[True] * (len(self.columns) - 1)]

    def _shown(self, cell: Cell, escape: Callable[[str], str]) -> str:
        bold = {escape_markdown: "**{}**", html.escape: "<b>{}</b>"}.get(escape)
        if bold and isinstance(cell, Entry) and cell.best:
            return bold.format(cell.main) + cell.removeprefix(cell.main)
        return super()._shown(cell, escape)

    def to_latex(self) -> str:
        """Return the table in small type, as one `tabular` for each page that it takes."""
        corner, *algorithms = (escape_latex(make_printable(name)) for name in self.columns)
        header = " & ".join([corner, *(rf"\multicolumn{{2}}{{r}}{{{n}}}" for n in algorithms)])
        begin = rf"\begin{{tabular}}{{@{{}}l{'r@{}l' * len(algorithms)}}}"
        on_two_lines = len(algorithms) > _MOST_ALGORITHMS_ON_ONE_LINE
        between_rows = "\n\\addlinespace[2pt]\n" if on_two_lines else "\n"
        *rows, totals = (_typeset_row(row, on_two_lines) for row in self.rows)
        pages = math.ceil(len(rows) * (2 if on_two_lines else 1) / _LINES_ON_A_PAGE) or 1
        per_page = math.ceil(len(rows) / pages)

        text = [f"% {line}" for line in [*self._title(str), "It needs the package booktabs."]]
        for page in range(pages):
            lines = [begin, r"\toprule", header + r" \\", r"\midrule"]
            lines.append(between_rows.join(rows[page * per_page : (page + 1) * per_page]))
            if page == pages - 1:
                lines += [r"\midrule", totals]
            text.append(_fit_to_line("\n".join([*lines, r"\bottomrule", r"\end{tabular}"])))
        return "\n".join(text)
