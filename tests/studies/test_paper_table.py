import numpy as np
import pytest
from support import made_result

from jaxpso import Study

RUNS = np.arange(9.0)  # With a mean of 4, and a deviation of 2.74.
STUDY = Study(
    {
        "p|1": {
            "base": made_result(RUNS),
            "*b_&": made_result(-1e7 + RUNS),
            "c": made_result(-1e9 + 0 * RUNS, RUNS > 5),
        },
        "q": {
            "base": made_result(1e-8 * RUNS),
            "*b_&": made_result(1e-8 * RUNS),
            "c": made_result(RUNS, 1),
        },
    }
)


def test_in_markdown_the_best_are_bold_and_the_last_row_counts():
    assert STUDY.paper_table(digits=3).to_markdown().splitlines()[4:] == [
        r"| problem | base | \*b\_\& | c |",
        "| --- | --: | --: | --: |",
        r"| p\|1 | 4.00 ± 2.7 | **-1.00e7** ± 2.7 ++ | -1.00e9 ± 0 (67%) = |",
        "| q | **4.00e-8** ± 2.7e-8 | **4.00e-8** ± 2.7e-8 = | infeasible -- |",
        "| +/=/- | rank 1.75 | 1/1/0 rank 1.25 | 0/1/1 rank 3.00 |",
    ]


def test_in_latex_a_cell_takes_two_lines_and_names_stay_text():
    text = STUDY.paper_table("c", digits=3).to_latex()
    assert r"\multicolumn{2}{r}{{*}b\_\&}" in text and "p{\\textbar}1 & 4.00 &" in text
    assert r"\textbf{\boldmath $-$1.00e7}" in text and r"$\pm$0 & {\tiny\,(67\%)}" in text
    assert r"\textbf{\boldmath 4.00e-8} & $^{{+}{+}}$" in text
    assert {line.count(" & ") for line in text.splitlines() if line.endswith(r"\\")} == {3, 6}
    assert [text.count(rule) for rule in (r"\toprule", r"\midrule", r"\hline")] == [1, 2, 0]


def test_greek_names_are_typeset_in_the_header_and_in_the_rows():
    text = Study({"θ ≤ 1": {"Δ": made_result(RUNS)}}).paper_table().to_latex()
    assert r"\multicolumn{2}{r}{\ensuremath{\Delta}}" in text
    assert r"\ensuremath{\theta} \ensuremath{\leq} 1 & \textbf{\boldmath 4.0000} $\pm$2.7" in text


def test_a_long_table_goes_on_in_another_with_its_header():
    study = Study({f"p{i}": STUDY.results["q"] for i in range(39)})
    first, second = study.paper_table().to_latex().split(r"\bottomrule")[:2]
    assert [part.count("\np") for part in (first, second)] == [21, 20]
    assert "rank 1" not in first and "rank 1" in second


def test_a_single_feasible_run_has_no_deviation():
    table = Study({"p": {"a": made_result([3, 1], [0, 1])}}).paper_table(digits=2)
    assert table.rows[0] == ["p", "3.0 (50%)"] and "pm" not in table.to_latex()


def test_one_algorithm_has_no_signs_and_bad_arguments_are_named():
    table = Study({"p": {"<a>": made_result([30665.54] * 2)}}).paper_table()
    assert table.rows == [["p", "30666 ± 0"], ["+/=/-", "rank 1.00"]]
    assert "<th>&lt;a&gt;</th>" in table.to_html() and "<b>30666</b> ± 0" in table.to_html()
    for name, value in ("digits", 0), ("reference", "bass"), ("test", "t"):
        with pytest.raises(ValueError, match=name):
            STUDY.paper_table(**{name: value})
