import csv
import math

import chex
import numpy as np
import pytest
from support import DISC, made_result

import jaxpso
from jaxpso import Study


def test_the_table_follows_the_papers_definitions():
    result = made_result(
        [1, 2, 6, -50],
        [0, 0, 0, 1],
        first_feasible_fun=np.array([math.e**2, 2 * math.e**4, -1, np.nan]),
        first_feasible_evals=np.array([10, 20, 60, 0]),
        milestone_evals=np.array([100, 300, 0, 0]),
        settings={"milestone": 2.5, "max_evals": 500},
    )
    table = Study({"p": {"a": result}}).table()
    assert dict(zip(table.columns, table.rows[0], strict=True)) == {
        **{"problem": "p", "algorithm": "a", "runs": 4, "feasible runs": 3},
        **{"best": 1, "median": 2, "mean": 3, "worst": 6, "deviation": 2.64575},
        **{"share feasible": 0.75, "success rate": 0.5, "evals to feasible": 30},
        **{"progress ratio": 1.5, "success performance": 400, "max evals": 500},
    }


def sign(ours, theirs, test):
    return Study({"p": {"theirs": theirs, "ours": ours}}).signs(test=test).rows[0][1]


@pytest.mark.parametrize(
    ("test", "runs", "expected"),
    # With every run better, the exact p-values are 2 / 2**n and 2 / C(2 n, n).
    [
        *[("wilcoxon", 5, "="), ("wilcoxon", 6, "+"), ("wilcoxon", 8, "++")],
        *[("mann-whitney", 3, "="), ("mann-whitney", 4, "+"), ("mann-whitney", 5, "++")],
        *[("kruskal-wallis", 2, "="), ("kruskal-wallis", 4, "+"), ("kruskal-wallis", 5, "++")],
    ],
)
def test_signs_change_at_five_and_one_per_cent(test, runs, expected):
    good, bad = made_result(np.arange(runs)), made_result(100 + 2 * np.arange(runs))
    assert sign(good, bad, test) == expected
    assert sign(bad, good, test) == expected.replace("+", "-")


@pytest.mark.parametrize("test", ["wilcoxon", "mann-whitney", "kruskal-wallis"])
def test_identical_samples_are_equal_and_infeasible_runs_lose(test):
    same = made_result([3.0] * 20)
    assert sign(same, same, test) == sign(same, made_result([3 + 1e-14] * 20), test) == "="
    assert sign(made_result([-9.0] * 20, 0.1), same, test) == "--"
    hopeless = made_result([np.nan] * 20, np.inf)
    assert (sign(hopeless, hopeless, test), sign(same, hopeless, test)) == ("=", "++")


def test_totals_and_the_test_of_all():
    same, worse = made_result([3.0] * 9), made_result([4.0] * 9)
    rows = (
        Study({"p": {"a": same, "b": same, "c": worse}, "q": dict.fromkeys("abc", same)})
        .signs()
        .rows
    )
    assert [row[1:3] for row in rows] == [["=", "--"], ["=", "="], [0, 0], [2, 1], [0, 1]]
    assert rows[0][3] == pytest.approx(math.exp(-13), rel=1e-4) and rows[1][3] == 1


def test_compare_writes_its_files_and_skips_what_it_has_finished(tmp_path, monkeypatch):
    algorithms = {"../a": jaxpso.pso(), "=b": jaxpso.pso(inertia=0.5)}
    arguments = algorithms, DISC.replace(name="disc", optimum=16.0)
    options = {"runs": 4, "max_evals": 20_000, "out": tmp_path / "new"}
    study = jaxpso.compare(*arguments, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["new"]
    with (tmp_path / "new/table.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["algorithm"], row["success rate"]) for row in rows] == [
        ("../a", "1.0"),
        ("'=b", "1.0"),
    ]
    monkeypatch.setattr("jaxpso._jobs.job.work_through", pytest.fail)
    chex.assert_trees_all_equal(
        jaxpso.compare(*arguments, **options).results, study.results, strict=True
    )


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((["pso", "psoepx"], "g06"), {}, "did you mean 'psoepc'"),
        (("pso", ["g06", "cec206"]), {}, "did you mean 'cec2006'"),
        (("pso", ["g06", "g06"]), {}, "'g06' twice"),
        (([], "g06"), {}, "algorithms is empty"),
        ((["micro_pso", "ipso"], "g06"), {"max_evals": 60}, "max_evals"),
    ],
)
def test_a_study_is_checked_before_any_of_it_runs(arguments, options, words, monkeypatch):
    monkeypatch.setattr("jaxpso._studies.compare.minimize", pytest.fail)
    with pytest.raises(ValueError, match=words):
        jaxpso.compare(*arguments, **options)


@pytest.mark.parametrize("test", ["wilcoxon", "mann-whitney", "kruskal-wallis"])
@pytest.mark.parametrize("runs", range(2, 8))
def test_a_title_says_when_no_result_could_be_significant(test, runs):
    good, bad = made_result(np.arange(runs)), made_result(100 + 2 * np.arange(runs))
    study = Study({"p": {"bad": bad, "good": good}})
    for table in study.signs(test=test), study.paper_table(test=test):
        assert ("Too few runs" in table.title) == (sign(good, bad, test) == "=")


def test_unequal_numbers_of_runs_cannot_be_paired():
    fewer, more = made_result(np.arange(6)), made_result(100 + np.arange(7))
    with pytest.raises(ValueError, match="6 against 7: use 'mann-whitney'"):
        sign(fewer, more, "wilcoxon")
    assert sign(fewer, more, "mann-whitney") == "++"
