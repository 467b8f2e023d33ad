"""One table, written for the terminal, a notebook, Markdown, CSV or LaTeX. Text stays text."""

import csv
import dataclasses
import html
import io
import math
import re
import shutil
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from rich.cells import cell_len

from jaxpso._core.checks import make_printable
from jaxpso._results.latex import escape_latex

Cell: TypeAlias = str | int | float | None

_GAP = "  "  # Between columns of plain text.
_SIZE_WITHOUT_A_TERMINAL = 120, 24


def _format_cell(cell: Cell) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float):
        return "n/a" if math.isnan(cell) else f"{cell:.10g}"
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    return f"{cell:,}" if isinstance(cell, int) else make_printable(cell)


def escape_markdown(text: str) -> str:
    """Text that Markdown shows as it is."""
    # An underscore inside a word is plain text already.
    return re.sub(r"([\\`*\[\]<>|&$~]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", text)


def _escape_for_spreadsheet(cell: Cell) -> Cell:
    """Return a spreadsheet runs text that starts like a formula; an apostrophe keeps it text."""
    if isinstance(cell, str):
        starts_like_a_formula = cell.lstrip().startswith(("=", "+", "-", "@"))
        is_only_signs = not cell.strip("=+-")  # Such as a test's verdict, `++`.
        return "'" + cell if starts_like_a_formula and not is_only_signs else cell
    return None if isinstance(cell, float) and math.isnan(cell) else cell


def _split_into_panels(widths: list[int], numeric: list[bool]) -> list[list[int]]:
    """Return the columns, in groups that each fit the terminal.

    Every group begins with the rows' names: the leading columns of text, up to two.
    """
    room = shutil.get_terminal_size(_SIZE_WITHOUT_A_TERMINAL).columns
    names = [i for i in range(min(2, len(widths))) if not any(numeric[: i + 1])]
    panels = [names]
    for column in range(len(names), len(widths)):
        width = sum(widths[i] + len(_GAP) for i in panels[-1]) + widths[column]
        if width > room and panels[-1] != names:
            panels.append(names)
        panels[-1] = [*panels[-1], column]
    return panels


@dataclasses.dataclass(frozen=True, repr=False)
class Table:
    """Rows of text and numbers under column names. It prints as plain text.

    Attributes:
        columns: the column names.
        rows: one cell for each column: text, a number, or `None` for an empty cell.
        title: lines that go above the table (but not into CSV).
    """

    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    title: str = ""

    def _shown(self, cell: Cell, escape: Callable[[str], str]) -> str:
        return escape(_format_cell(cell))

    def _cells(self, escape: Callable[[str], str]) -> list[list[str]]:
        return [[self._shown(cell, escape) for cell in row] for row in [self.columns, *self.rows]]

    def _title(self, escape: Callable[[str], str]) -> list[str]:
        return [escape(make_printable(line)) for line in self.title.splitlines()]

    def _numeric(self) -> list[bool]:
        columns = range(len(self.columns))
        return [any(isinstance(row[i], int | float) for row in self.rows) for i in columns]

    def __repr__(self) -> str:
        """Plain text. A table wider than the terminal goes on below, its row names repeated."""
        cells, numeric = self._cells(str), self._numeric()
        widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
        panels = _split_into_panels(widths, numeric)

        def line(row: list[str], panel: list[int]) -> str:
            gaps = [(i, " " * (widths[i] - cell_len(row[i]))) for i in panel]
            return _GAP.join(gap + row[i] if numeric[i] else row[i] + gap for i, gap in gaps)

        rows = [cells[0], ["-" * width for width in widths], *cells[1:]]
        text = "\n\n".join("\n".join(line(row, panel).rstrip() for row in rows) for panel in panels)
        return "\n".join([*self._title(str), text])

    def to_html(self) -> str:
        """The table as HTML."""
        header, *rows = self._cells(html.escape)
        title = "<br>".join(self._title(html.escape))
        head = "".join(f"<th>{name}</th>" for name in header)
        body = "".join("<tr>" + "".join(f"<td>{c}</td>" for c in row) + "</tr>" for row in rows)
        # The classes stop a notebook from typesetting what lies between two dollar signs.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{title and f"<p>{title}</p>"}'
            f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
        )

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_markdown(self) -> str:
        """The table as Markdown."""
        header, *rows = self._cells(escape_markdown)
        rule = ["--:" if numeric else "---" for numeric in self._numeric()]
        lines = ["| " + " | ".join(row) + " |" for row in [header, rule, *rows]]
        title = "".join(f"**{line.strip()}**\n\n" for line in self._title(escape_markdown))
        return title + "\n".join(lines) + "\n"

    def to_csv(self) -> str:
        """The table as CSV, with every digit of its numbers."""
        page = io.StringIO()
        rows = (
            [_escape_for_spreadsheet(cell) for cell in row] for row in [self.columns, *self.rows]
        )
        csv.writer(page).writerows(rows)
        return page.getvalue()

    def to_pandas(self) -> Any:
        """The table as a `pandas.DataFrame`. It needs pandas to be installed."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas needs pandas: pip install pandas") from error
        return pandas.DataFrame(self._for_pandas(), columns=list(self.columns))

    def _for_pandas(self) -> Any:
        return [list(row) for row in self.rows]

    def to_latex(self) -> str:
        """The table as a LaTeX `tabular`, which needs no package.

        Greek letters and mathematical signs are typeset. A character that pdflatex cannot set
        shows as its code point, such as `[U+65E5]`.
        """
        header, *rows = (" & ".join(row) + r" \\" for row in self._cells(escape_latex))
        alignment = "".join("r" if numeric else "l" for numeric in self._numeric())
        lines = [f"% {line}" for line in self._title(str)]
        lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", header, r"\hline", *rows]
        return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])
