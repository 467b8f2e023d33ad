"""Fronts in `compare`, on the command line, and in pictures."""

import dataclasses
import json

import moocore
import numpy as np
import pytest
from fronts import HYPERBOLA, POINTS, RandomSearch, kept
from matplotlib import pyplot
from support import DISC, ROOT

import jaxpso
from jaxpso import pareto, plots
from jaxpso._cli.main import main

TRUE = {"cost": 1 / np.geomspace(0.25, 4, 50), "mass": np.geomspace(0.25, 4, 50)}
EFFORT = {"runs": 8, "points": POINTS, "max_evals": 600}


@pytest.fixture(scope="module")
def study():
    algorithms = {"blind": RandomSearch(size=1), "swarm": pareto.mopso(size=20)}
    problems = {"known": HYPERBOLA.replace(optimum=TRUE), "unknown": HYPERBOLA}
    return jaxpso.compare(algorithms, problems, history=True, **EFFORT)


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    pyplot.close("all")


def scaled(rows):
    return (rows - 0.25) / 3.75


def test_a_studys_tables_are_of_hypervolumes_of_which_the_larger_is_better(study):
    volumes = [
        moocore.hypervolume(scaled(kept(run)), ref=1.1) for run in study.results["known"]["swarm"]
    ]
    row = study.table().to_pandas().set_index(["problem", "algorithm"]).loc["known", "swarm"]
    np.testing.assert_allclose(
        row[["best", "mean", "worst"]].astype(float), [max(volumes), np.mean(volumes), min(volumes)]
    )
    assert "Hypervolume (larger is better)" in study.table().title


def test_it_can_be_of_igd_instead(study):
    true = scaled(np.column_stack([TRUE["mass"], TRUE["cost"]]))
    distances = [moocore.igd(scaled(kept(run)), true) for run in study.results["known"]["blind"]]
    row = dataclasses.replace(study, indicator="igd").table().to_pandas().iloc[0]
    np.testing.assert_allclose([row["best"], row["worst"]], [min(distances), max(distances)])


@pytest.mark.parametrize("indicator", ["hypervolume", "igd"])
def test_the_tests_and_the_bold_type_favour_the_better_front(study, indicator):
    good = study.results["known"]["swarm"]
    poor = dataclasses.replace(good, fun={name: values + 0.5 for name, values in good.fun.items()})
    made = jaxpso.Study({name: {"poor": poor, "good": good} for name in "ab"}, indicator=indicator)
    assert made.signs().rows[0] == ["a", "++"] and made.ranks().rows[0][:2] == ["good", 1]
    assert [cell.best for cell in made.paper_table().rows[0][1:]] == [False, True]


def test_problems_of_both_kinds_are_refused():
    with pytest.raises(ValueError, match="objective must give 2 to 5 numbers"):
        jaxpso.compare("hybrid", {"one": DISC, "two": HYPERBOLA})
    with pytest.raises(ValueError, match="'pso' is not for several objectives"):
        jaxpso.compare("pso", HYPERBOLA)


def test_the_pictures_show_the_points_the_band_and_the_progress(study):
    fronts = study.results["known"]
    ax = plots.front(fronts, true_front=TRUE)
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), kept(fronts["swarm"][0]))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("mass", "cost")

    x, y = plots.attainment(fronts["swarm"]).lines[0].get_xydata()[700]
    assert sum((kept(run) <= [x, y]).all(axis=1).any() for run in fronts["swarm"]) == 4

    last = plots.hypervolume(fronts["swarm"], [4, 4]).lines[0].get_ydata()[-1]
    assert last == pytest.approx(np.median(pareto.hypervolume(fronts["swarm"], [4, 4])))


@pytest.mark.parametrize("count", [3, 4])
def test_more_objectives_are_drawn_in_space_or_in_parallel_coordinates(count):
    problem = jaxpso.Problem(lambda x: {f"${k}": x * (-k) ** k for k in range(count)}, 0, 1)
    front = pareto.minimize(problem, RandomSearch(), points=5, max_evals=20)
    ax = plots.front(front)
    ax.figure.canvas.draw()
    assert ax.name == "3d" if count == 3 else len(ax.lines) == 5 + count
    with pytest.raises(ValueError, match="two objectives for a band"):
        plots.attainment(front)


def test_the_command_line_runs_a_front(tmp_path, capsys):
    out, picture, log = (str(tmp_path / name) for name in ("front.npz", "front.png", "log.csv"))
    words = ["run", str(ROOT / "problems" / "two_bar_truss.py"), "-a", "nsga2", "--points", "10"]
    assert (
        main([*words, "--max-evals=200", "--json", "--out", out, "--plot", picture, "--log", log])
        == 0
    )
    report = json.loads(capsys.readouterr().out)
    assert [[row["volume"], row["stress"]] for row in report["front"]] == kept(
        jaxpso.load(out)
    ).tolist()
    assert (tmp_path / "front.png").stat().st_size and len(
        (tmp_path / "log.csv").read_text().splitlines()
    ) == 201


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--black-box"]])
def test_it_finds_out_that_a_file_has_several_objectives_also_when_it_resumes(
    flags, tmp_path, capsys
):
    words = ["run", str(ROOT / "problems" / "two_bar_truss.py"), "--max-evals=300", *flags]
    for _ in range(2):
        assert main([*words, "--checkpoint", str(tmp_path / "run.npz")]) == 0
        assert "A front of" in capsys.readouterr().out


@pytest.mark.slow
def test_the_command_line_compares_fronts(tmp_path, capsys):
    words = ["compare", "mw3", "mw14", "-a", "nsga2", "-a", "mopso", "--runs=3", "--max-evals=1000"]
    assert main([*words, "--indicator=igd", "--points=20", "--out", str(tmp_path)]) == 0
    assert "IGD (smaller is better)" in capsys.readouterr().out
    assert {"mw3.png", "mw14.png", "paper.tex", "ranks.csv"} <= {
        path.name for path in tmp_path.iterdir()
    }
