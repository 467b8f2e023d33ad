import collections
import dataclasses
import json
import math
import os

import chex
import jax
import numpy as np
import pytest
from support import ROOT, made_result

import jaxpso
from jaxpso._core.layout import enable_x64

Pair = collections.namedtuple("Pair", "left right")


def test_the_best_run_follows_the_feasibility_rule():
    assert made_result([1, 5, 3, np.nan], [0.5, 0, 0, np.inf]).best.fun == 3
    assert made_result([1, 5, np.nan], [0.5, 0.2, np.inf]).best.fun == 5
    assert made_result([np.nan, 5], [np.inf, np.inf]).best.fun == 5
    assert made_result([[4, 2], [1, 3]]).best.x.tolist() == [1, -1]


def test_runs_index_like_a_sequence():
    result = made_result([1, 2, 3])
    assert [float(run.fun) for run in result] == [1, 2, 3]
    assert (len(result[1:]), result[-1].x.tolist(), result[0].reason) == (2, [3, -3], "max_evals")
    with pytest.raises(IndexError):
        result[3]
    with pytest.raises(TypeError, match="single run"):
        result[0][0]


def test_the_summary_covers_feasible_runs_only():
    summary = made_result([1, 2, 6, -50], [0, 0, 0, 1]).summary()
    assert (summary.best, summary.median, summary.mean, summary.worst) == (1, 2, 3, 6)
    assert summary.deviation == pytest.approx(math.sqrt(7))
    assert (summary.share_feasible, summary.feasible_runs) == (0.75, 3)
    assert "3 (75%)" in str(summary)


def test_a_report_with_no_feasible_point_says_so_first_and_names_the_constraints():
    constraints = {"inequality": {"stress": np.array([2.5]), "fine": np.array([-1.0])}}
    result = made_result([1], 2.75, equality={"mass": np.array([-0.2501])}, **constraints)
    for report in result, result[0], result.summary():
        first, *rest = str(report).splitlines()
        assert first.startswith("No feasible point")
        assert [line.strip() for line in rest[:2]] == ["stress by 2.5", "mass by 0.25"]
    assert math.isnan(result.summary().mean)


def test_saved_structures_come_back_as_they_were(tmp_path):
    x = {"a/b": [np.ones((2, 3)), (np.zeros(2),)], "a_b": {3: np.arange(2.0)}, "header": None}
    result = made_result([1, 2], x=x, settings={"seed": 7})
    result.save(tmp_path / "result")
    loaded = jaxpso.load(tmp_path / "result")
    chex.assert_trees_all_equal(loaded, result, strict=True)
    assert loaded.settings == {"seed": 7}
    assert os.listdir(tmp_path) == ["result"]


def test_other_pytrees_need_an_example(tmp_path):
    result = made_result([1, 2], x={"ends": Pair(np.ones(2), np.zeros(2))})
    result.save(tmp_path / "r.npz")
    with pytest.raises(ValueError, match=r"like: the file holds a Pair"):
        jaxpso.load(tmp_path / "r.npz")
    chex.assert_trees_all_equal(
        jaxpso.load(tmp_path / "r.npz", like=Pair(0, 0)), result, strict=True
    )


def test_float64_survives_loading_without_x64(tmp_path):
    made_result([0.1]).save(tmp_path / "r.npz")
    with enable_x64(False):
        assert float(jaxpso.load(tmp_path / "r.npz").best.fun) == 0.1


def test_numpy_alone_reads_a_saved_result(tmp_path):
    made_result([1, 2]).save(tmp_path / "r.npz")
    with np.load(tmp_path / "r.npz", allow_pickle=False) as file:
        header = json.loads(file["header"].item())
        assert (file["fun"].tolist(), file["inequality.rim"].tolist()) == ([1, 2], [0, 0])
    assert (header["format"], header["written_by"]["jax"]) == (4, jax.__version__)


def test_a_file_of_format_1_opens_whole():
    """`result-1.npz` holds two runs on the disc problem. It must never be written again."""
    result = jaxpso.load(ROOT / "tests/data/result-1.npz")
    np.testing.assert_allclose(result.x, [[0.6, 0.8]] * 2, atol=1e-5)
    np.testing.assert_allclose(result.fun, 16, atol=1e-9)
    np.testing.assert_allclose(result.inequality["rim"], 0, atol=1e-9)
    np.testing.assert_array_equal(result.history.fun[:, -1], result.fun)
    assert result.history.handler["coefficient"].shape == (2, 128)
    assert (result.evals.tolist(), result.reason.tolist()) == ([20_000] * 2, ["max_evals"] * 2)
    assert (result.settings["seed"], result.settings["algorithm"]["size"]) == (3, 50)
    unset = [f.name for f in dataclasses.fields(result) if getattr(result, f.name) is None]
    assert unset == ["equality", "aux", "log", "standard_error", "_chosen"]


def test_a_file_of_format_2_opens_whole():
    """`result-2.npz` holds three runs on each of two discs. It must never be written again."""
    result = jaxpso.load(ROOT / "tests/data/result-2.npz")
    np.testing.assert_allclose(result.fun, [[16] * 3, [9] * 3])
    np.testing.assert_allclose(result.x, [[[0.6, 0.8]] * 3, [[1.2, 1.6]] * 3], atol=1e-5)
    np.testing.assert_array_equal(result.history.fun[..., -1], result.fun)
    np.testing.assert_array_equal(result.inequality_tol["rim"], np.zeros((2, 3)))
    assert (result.settings["seed"], result.settings["instances"]) == (7, 2)
    np.testing.assert_allclose(result.best.fun, [16, 9])


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "r.npz", header=json.dumps({"format": 5}))
    with pytest.raises(ValueError, match="format 5, newer"):
        jaxpso.load(tmp_path / "r.npz")
