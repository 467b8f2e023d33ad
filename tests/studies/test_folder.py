import chex
import pytest
from support import DISC, made_result

import jaxpso
from jaxpso._cli import pictures
from jaxpso._studies.folder import name_result

LABELS = ["-x", "x", "--x", "_x", "_-x", "_+x", "-X", "-", "θ", "λ", "θ x", " x", "(x)", "日本"]
OPTIONS = {"runs": 2, "max_evals": 500}


def test_no_name_begins_with_a_dash_and_no_two_are_the_same():
    names = {name_result(problem, algorithm) for problem in LABELS for algorithm in LABELS}
    assert len({name.lower() for name in names}) == len(LABELS) ** 2
    assert not any(name.startswith("-") for name in names)


def test_other_names_are_those_of_earlier_releases():
    assert name_result("g06", "-mine") == "g06.-mine.npz"
    assert name_result("g06", "θ beam") == "g06.-beam-299a0f.npz"


# The file names are those that release 0.2.0 wrote.
@pytest.mark.parametrize(
    ("label", "old_name"), [("-x", "-x.pso.npz"), ("θ beam", "-beam-299a0f.pso.npz")]
)
def test_work_under_a_name_with_a_dash_is_found_and_skipped(label, old_name, tmp_path, monkeypatch):
    study = jaxpso.compare("pso", {label: DISC}, out=tmp_path, **OPTIONS)
    written = sorted(tmp_path.rglob("*"))
    assert not any(path.name.startswith("-") for path in written)
    for path in written:
        if path.suffix == ".npz":
            path.rename(path.with_name(old_name))

    monkeypatch.setattr("jaxpso._jobs.job.work_through", pytest.fail)
    again = jaxpso.compare("pso", {label: DISC}, out=tmp_path, **OPTIONS)
    chex.assert_trees_all_equal(again.results, study.results)
    assert sorted(tmp_path.rglob("*")) == written


def test_every_picture_has_a_name_of_its_own_without_a_dash(tmp_path, monkeypatch):
    saved = []
    monkeypatch.setattr(pictures, "of_problem", lambda problem, results: None)
    monkeypatch.setattr(pictures.plots, "targets", lambda results, **options: None)
    monkeypatch.setattr(
        pictures, "save", lambda figure, path: path.touch() or saved.append(path.name)
    )
    problems = dict.fromkeys([*LABELS, "all-problems"], DISC)
    results = {label: {"pso": made_result([1])} for label in problems}
    pictures.write_study(tmp_path, ["png"], problems, results)
    assert len(set(saved)) == len(problems) + 1
    assert not any(name.startswith("-") for name in saved)


def test_a_smaller_study_leaves_no_table_of_the_larger_one(tmp_path):
    jaxpso.compare(["pso", "ipso"], {"a": DISC, "b": DISC}, out=tmp_path, **OPTIONS)
    assert {path.stem for path in tmp_path.glob("*.csv")} == {"table", "paper", "signs", "ranks"}
    jaxpso.compare("pso", {"a": DISC}, out=tmp_path, **OPTIONS)
    tables = {path.stem for path in tmp_path.glob("*.*") if path.suffix != ".npz"}
    assert tables == {"table", "paper"} and (tmp_path / "b.ipso.npz").exists()


def test_a_pilot_study_is_not_passed_off_as_one_with_a_larger_budget(tmp_path):
    jaxpso.compare("pso", {"disc": DISC}, out=tmp_path, **OPTIONS)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    for budget in 1000, None:
        with pytest.raises(ValueError, match=r"max_evals \(saved 500, now \d+\).*another folder"):
            jaxpso.compare(["psoepc", "pso"], {"disc": DISC}, out=tmp_path, max_evals=budget)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before
