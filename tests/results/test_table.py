# ruff: noqa: RUF001

import csv
import io
import re

import pytest

from jaxpso import Table

HOSTILE = "=1+1 <b>|*a_b*_ $5 & 10% [red]\x1b[2J\nx"
TABLE = Table(["name", "value", "sign"], [[HOSTILE, 0.1 + 0.2, "--"], ["-2", float("nan"), "="]])


def test_text_stays_text_on_the_terminal():
    assert r"=1+1 <b>|*a_b*_ $5 & 10% [red]\x1b[2J x" in str(TABLE)


def test_text_stays_text_in_html():
    assert "&lt;b&gt;" in TABLE.to_html()
    assert "<b>" not in TABLE.to_html()


def test_text_stays_text_in_markdown():
    row = TABLE.to_markdown().splitlines()[2]
    assert row == r"| =1+1 \<b\>\|\*a_b\*\_ \$5 \& 10% \[red\]\\x1b\[2J x | 0.3 | -- |"


def test_text_stays_text_in_latex():
    row = TABLE.to_latex().splitlines()[4]
    assert row.startswith(r"=1+1 \ensuremath{<}b\ensuremath{>}{\textbar}{*}a\_b{*}\_ \$5 \& 10\% ")
    assert row.endswith(r" & 0.3 & -{}- \\")


def in_latex(text):
    return Table(["name"], [[text]]).to_latex().splitlines()[4].removesuffix(r" \\")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(μ+λ)-ES", r"($\mu$+$\lambda$)-ES"),
        ("\N{MICRO SIGN}m \N{OHM SIGN} \N{INCREMENT}t", r"{\textmu}m $\Omega$ $\Delta$t"),
        ("εϵφϕς𝛼", r"$\varepsilon$$\epsilon$$\varphi$$\phi$$\varsigma$$\alpha$"),
        ("ΑΓ", r"A$\Gamma$"),
        ("0 ≤ x ≠ ∞ ≥ −1", r"0 $\leq$ x $\neq$ $\infty$ $\geq$ $-$1"),
        ("x₁²", r"x$_1${\texttwosuperior}"),
        ("x̄ ά", r"\ensuremath{\bar{\mbox{x}}} $\acute\alpha$"),
        ("Łódź cafe\N{COMBINING ACUTE ACCENT}", r"{\L}\'od\'z caf\'e"),
        ("ę", r"{\fontencoding{T1}\selectfont\k{e}}"),
    ],
)
def test_letters_and_signs_are_typeset_in_latex(text, expected):
    assert in_latex(text) == re.sub(r"\$(.*?)\$", r"\\ensuremath{\1}", expected)


def test_what_pdflatex_cannot_set_shows_as_its_code_point():
    assert in_latex("日🙂") == "{[}U+65E5{]}{[}U+1F642{]}"


def test_no_greek_letter_is_missing_in_latex():
    alphabet = "".join(map(chr, range(ord("α"), ord("ω") + 1)))
    text = in_latex(alphabet + alphabet.upper() + "ϐϑϕϖϰϱϴϵ")
    assert text.isascii() and "U+" not in text


def test_no_variant_of_a_special_character_and_no_accent_makes_a_command():
    assert in_latex("＼ｂｙｅ％｛") == r"{\textbackslash}bye\%\{"
    assert in_latex("\\\N{COMBINING TILDE}") == r"\ensuremath{\tilde{\mbox{{\textbackslash}}}}"
    assert in_latex(r"$\alpha$") == r"\${\textbackslash}alpha\$"


def test_csv_keeps_every_digit_and_runs_no_formula():
    rows = list(csv.reader(io.StringIO(TABLE.to_csv())))
    assert rows[1:] == [["'" + HOSTILE, "0.30000000000000004", "--"], ["'-2", "", "="]]


def test_a_wide_table_goes_on_below_with_its_row_names(monkeypatch):
    monkeypatch.setenv("COLUMNS", "16")
    assert str(Table(["p", "first", "second", "third"], [["日本", 1, 2.5, 3]])).splitlines() == [
        *["p     first", "----  -----", "日本      1", ""],
        *["p     second", "----  ------", "日本     2.5", ""],
        *["p     third", "----  -----", "日本      3"],
    ]
