import numpy as np
import pytest
from matplotlib import pyplot
from PIL import Image
from support import DISC, made_result

import jaxpso
from jaxpso import History, plots

HISTORY = History(
    evals=np.tile([10, 20, 30], (3, 1)),
    fun=np.array([[9.0, 5, 1], [9, 7, 3], [9, 9, 2]]),
    violation=np.array([[1.0, 0, 0], [1, 0, 0], [0, 0, 0]]),
    handler={},
    report={},
)
RESULT = made_result([1, 3, 2], history=HISTORY)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_convergence_is_the_median_from_when_most_runs_are_feasible():
    given = pyplot.subplots()[1]
    assert plots.convergence(RESULT, optimum=1, ax=given) is given
    assert given.lines[0].get_xydata().tolist() == [[20, 6], [30, 1]]
    assert len({line.get_color() for line in plots.convergence(RESULT, ax=given).lines}) == 2


def test_solved_counts_the_runs_at_their_target():
    line = plots.solved(RESULT, target=5).lines[0].get_xydata()
    np.testing.assert_allclose(line[1:4], [[20, 1 / 3], [30, 2 / 3], [30, 1]])


def test_spread_shows_feasible_runs_and_counts_them():
    ax = plots.spread({"a": made_result([1, 2, -7], [0, 0, 1]), "b": made_result([1], 1)})
    assert ax.collections[0].get_offsets()[:, 1].tolist() == [1, 2]
    assert [text.get_text() for text in ax.get_xticklabels()] == [
        "a\n2/3 feasible",
        "b\n0/1 feasible",
    ]


def test_labels_stay_text():
    ax = plots.convergence({r"$\bad{$": RESULT, "_mine": RESULT})
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().texts] == [r"\$\bad{\$", " _mine"]


@pytest.mark.parametrize(
    "draw",
    [
        lambda ax: plots.convergence(dict.fromkeys("abcdefg", RESULT), ax=ax),
        lambda ax: plots.plane(DISC, jaxpso.init(DISC, jaxpso.pso(), key=0), resolution=9, ax=ax),
    ],
    ids=["lines", "plane"],
)
def test_the_legend_is_on_the_page_and_covers_nothing_where_there_is_room(draw):
    own, plain = draw(None), draw(pyplot.subplots()[1])
    for ax in own, plain:
        ax.figure.canvas.draw()
        assert ax.get_legend().get_window_extent().x1 <= ax.figure.bbox.x1
    assert not own.get_legend().get_window_extent().overlaps(own.get_window_extent())


def test_the_violation_falls_to_a_zero_that_is_on_its_axis():
    ax = plots.violation(RESULT)
    assert ax.lines[0].get_xydata().tolist() == [[10, 1], [20, 0], [30, 0]]
    assert ax.get_yscale() == "symlog" and ax.get_ylim()[0] < 0


def test_lines_that_coincide_differ_in_dashes_markers_and_their_places():
    ax = plots.solved(dict.fromkeys("abcdefg", RESULT), target=5)
    assert len({line.get_marker() for line in ax.lines}) == 7
    assert len({str(line._unscaled_dash_pattern) for line in ax.lines}) == 7
    places = np.concatenate([marks.get_offsets()[:, 0] for marks in ax.collections])
    assert len(set(places)) == len(places) >= 21


def test_targets_pool_the_problems_on_which_anyone_is_feasible():
    never = made_result([1, 1, 1], 1, history=HISTORY._replace(violation=np.ones((3, 3))))
    results = {"p": {"a": RESULT, "b": never}, "hopeless": {"a": never, "b": never}}
    # Of 24 targets, three are to be feasible, one run ends at the best and one within 1 of it.
    ours, theirs = (dict(line.get_xydata()[1:]) for line in plots.targets(results).lines)
    assert (ours, theirs) == ({10: 1 / 24, 20: 3 / 24, 30: 11 / 24, 100: 11 / 24}, {100: 0})
    assert plots.targets(results, optima={"p": -1}).lines[0].get_ydata()[-1] == 3 / 24
    with pytest.raises(TypeError, match=r"study\.results"):
        plots.targets(results["p"])


def test_a_crescent_thinner_than_the_grid_has_both_edges_and_a_close_view():
    problem, best = jaxpso.suites.get("g06"), np.array([14.095, 0.84296])
    ax = plots.plane(problem, made_result([0], x=best[None]), close=True, resolution=20)
    for edge, centre, radius in zip(ax.collections[-4:-2], (5, 6), (10, 9.1), strict=True):
        points = edge.get_paths()[0].vertices
        np.testing.assert_allclose(np.linalg.norm(points - [centre, 5], axis=1), radius, atol=1e-3)
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    assert (np.ptp(limits, axis=1) < 3).all() and (abs(limits - best[:, None]) > 0.5).all()


def test_the_plane_draws_the_constraints_edge_and_the_swarm():
    state = jaxpso.init(DISC, jaxpso.pso(), key=0)
    *_, edge, particles, _ = plots.plane(DISC, state).collections
    np.testing.assert_allclose(np.linalg.norm(edge.get_paths()[0].vertices, axis=1), 1, atol=1e-3)
    np.testing.assert_array_equal(particles.get_offsets(), state.position)


def test_the_animation_has_a_frame_for_each_generation(tmp_path):
    plots.animate(DISC, jaxpso.pso(), generations=3, resolution=20).save(
        tmp_path / "a.gif", "pillow"
    )
    with Image.open(tmp_path / "a.gif") as picture:
        assert picture.n_frames == 4


def test_what_is_missing_is_named():
    with pytest.raises(ValueError, match="history=True"):
        plots.convergence(made_result([1]))
    with pytest.raises(ValueError, match="target is needed"):
        plots.solved(RESULT)
    with pytest.raises(ValueError, match="two variables"):
        plots.plane(jaxpso.suites.get("g07"))


def test_the_median_of_two_runs_is_the_tables_and_an_absent_line_is_explained():
    infeasible = made_result([1, 3, 2], 1, history=HISTORY._replace(violation=np.ones((3, 3))))
    ax = plots.convergence({"two": RESULT[:2], "none": infeasible})
    assert ax.lines[0].get_ydata()[-1] == RESULT[:2].summary().median == 2
    assert ax.get_legend().texts[1].get_text() == "none (0/3 feasible)"
