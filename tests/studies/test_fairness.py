"""A comparison is fair, says what it compared, and touches no file but its own."""

import numpy as np
import pytest
from support import DISC, made_result

import jaxpso
from jaxpso import Problem, Study

QUICK = {"runs": 2, "max_evals": 500}


def budgets(study):
    table = study.table()
    return {row[1]: row[table.columns.index("max evals")] for row in table.rows}


def test_algorithms_get_one_budget_and_the_tables_state_it():
    # By itself, lshade() has 10,000 evaluations for each variable.
    largest = jaxpso.pso().budget
    study = jaxpso.compare(["pso", "lshade"], DISC, runs=1)
    assert budgets(study) == {"pso": largest, "lshade": largest}
    for table in study.paper_table(), study.signs():
        assert f"Each run has {largest:,} evaluations" in table.title


def test_each_may_be_given_its_own():
    own = {"pso": 500, "psoepc": 1000}
    study = jaxpso.compare(list(own), DISC, runs=1, max_evals=own)
    assert budgets(study) == own and "differ: pso 500; psoepc 1,000" in study.paper_table().title
    with pytest.raises(ValueError, match="must give a budget to each of pso, ipso"):
        jaxpso.compare(["pso", "ipso"], DISC, max_evals=own)


def test_means_that_differ_significantly_print_differently():
    spread = 1e-4 * np.arange(12)
    results = {"a": made_result(-30665.5 + spread), "b": made_result(-30665.49 + spread)}
    _, first, second = Study({"p": results}).paper_table().rows[0]
    assert (first.main, second.main, second.sign) == ("-30665.50", "-30665.49", "--")
    assert first.best and not second.best


@pytest.mark.parametrize(("optimum", "gap"), [(1e-6, 1e-10), (-1e6, 100), (0, 1e-4)])
def test_success_is_relative_to_the_optimum(optimum, gap):
    study = jaxpso.compare("pso", Problem(lambda x: x, 0, 1, optimum=optimum), **QUICK)
    milestone = study.results["problem"]["pso"].settings["milestone"]
    assert milestone - optimum == pytest.approx(gap)


def test_but_absolute_in_a_cec_suite():
    milestone = jaxpso.compare("pso", "g06", **QUICK).results["g06"]["pso"].settings["milestone"]
    assert milestone == jaxpso.suites.get("g06").optimum + 1e-4


def test_a_study_leaves_the_users_files_and_replaces_its_own(tmp_path):
    own = dict.fromkeys(["paper.tex", "ranks.csv", "problem.pso.npz"], "mine")
    for name, text in own.items():
        (tmp_path / name).write_text(text)
    with pytest.warns(UserWarning, match="may not be the study's own"):
        jaxpso.compare(["pso", "psoepc"], DISC, out=tmp_path, **QUICK)
    own["signs.md"] = (tmp_path / "signs.md").read_text() + "My remark"
    (tmp_path / "signs.md").write_text(own["signs.md"])
    with pytest.warns(UserWarning, match="may not be the study's own"):
        jaxpso.compare("pso", DISC, out=tmp_path, **QUICK)
    assert {name: (tmp_path / name).read_text() for name in own} == own
    assert "psoepc" not in (tmp_path / "paper.2.tex").read_text()
    assert jaxpso.load(tmp_path / "problem.pso.2.npz").evals.tolist() == [500, 500]
    assert not (tmp_path / "signs.csv").exists() and not (tmp_path / "paper.3.tex").exists()
