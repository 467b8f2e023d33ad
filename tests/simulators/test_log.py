"""The log of evaluations, and the `aux` of the best point."""

import csv
import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import python

import jaxpso
from jaxpso import Evaluation, Problem, black_box, minimize
from jaxpso.variables import Choice, Real

SWARM = jaxpso.pso(size=10)


def with_aux(x, centre):
    return Evaluation(((x - centre) ** 2).sum(), {"rim": x @ x - 1}, aux={"twice": 2 * x})


TRACED = Problem(with_aux, [-2, -2], 2, args=3.0)


def test_an_evaluation_unpacks_into_three():
    objective, inequality, equality = evaluation = Evaluation(1.0, 2.0, aux={"a": 3.0})
    assert (objective, inequality, equality, evaluation.aux) == (1, 2, None, {"a": 3})
    assert jax.tree.map(lambda a: 2 * a, evaluation).aux == {"a": 6}


@pytest.mark.parametrize("problem", [TRACED, black_box(TRACED)], ids=["traced", "black box"])
def test_the_log_has_every_evaluation_of_every_run(problem, tmp_path):
    centres = np.array([3.0, -1.0])
    result = minimize(problem, SWARM, max_evals=2500, runs=3, instances=centres, log=True)
    log = result.log.to_pandas()
    x = log[["x[0]", "x[1]"]].to_numpy()
    np.testing.assert_array_equal(log.evals, np.tile(np.arange(1, 2501), 6))
    np.testing.assert_allclose(log.fun, ((x.T - centres[log.instance]) ** 2).sum(axis=0))
    np.testing.assert_allclose(log["inequality.rim"], (x**2).sum(axis=1) - 1, atol=1e-14)
    np.testing.assert_array_equal(log["aux.twice[1]"], 2 * x[:, 1])
    least = log[log.feasible].groupby(["instance", "run"]).fun.min()
    np.testing.assert_array_equal(least, np.ravel(result.fun))
    np.testing.assert_array_equal(result.aux["twice"], 2 * result.x)
    assert ("seconds" in log) == ("failed" in log) == (problem is not TRACED)

    assert result[1][2].log.rows == log[-2500:].to_numpy().tolist()
    assert len(result.best.log.rows) == 2 * 2500
    result.save(tmp_path / "result.npz")
    loaded = jaxpso.load(tmp_path / "result.npz")
    assert loaded.log == result.log and loaded[0].log == result[0].log
    np.testing.assert_array_equal(loaded.aux["twice"], result.aux["twice"])
    assert repr(result.log).startswith("15,000 evaluations") and len(repr(result.log)) < 5000


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "runs"), [(jaxpso.hybrid(), 1), (jaxpso.lshade(), 40)])
def test_a_log_changes_nothing_and_survives_a_checkpoint(algorithm, runs, tmp_path):
    options = {"max_evals": 3000, "runs": runs}
    plain = minimize(TRACED, algorithm, **options)
    options |= {"log": True, "checkpoint": tmp_path / "c"}
    assert minimize(TRACED, algorithm, callback=lambda _: True, **options).reason[0] == "callback"
    logged = minimize(TRACED, algorithm, **options)
    np.testing.assert_allclose(logged.fun, plain.fun, rtol=1e-6)
    log = logged.log.to_pandas()
    assert not log.duplicated(["run", "evals"]).any()
    np.testing.assert_array_equal(log[log.feasible].groupby("run").fun.min(), logged.fun)
    # An exact Jacobian counts as evaluations, but has no row.
    assert 0.5 * logged.evals.sum() < len(log) <= logged.evals.sum()


def test_text_and_failures_and_names_stay_as_they_are():
    def simulate(x):
        if x["fun"] > 0.8:
            return np.nan
        return Evaluation(x["fun"] + x["metal"], aux={"status": "=ok", "steps": 3})

    variables = {"fun": Real(0, 1), "metal": Choice({"tin": 1.0, "@lead": 2.0})}
    result = minimize(
        black_box(Problem(simulate, variables=variables)), SWARM, max_evals=50, log=True
    )
    assert (result.aux["status"], result.aux["steps"]) == ("=ok", 3) and "=ok" in repr(result)
    rows = list(csv.DictReader(io.StringIO(result.log.to_csv())))
    assert {row["metal"] for row in rows} == {"tin", "'@lead"}
    cells = {(float(row["x.fun"]) > 0.8, row["failed"], row["aux.status"]) for row in rows}
    assert cells == {(True, "True", ""), (False, "False", "'=ok")}


def test_a_log_beyond_memory_is_refused_before_any_call():
    problem = black_box(Problem(lambda x: 1 / 0, [0] * 50, 1))
    with pytest.raises(ValueError, match="log=True is beyond memory"):
        minimize(problem, SWARM, max_evals=10**9, runs=1000, log=True)


def test_a_log_that_begins_in_a_later_sitting_says_so(tmp_path):
    minimize(black_box(TRACED), SWARM, max_evals=20, checkpoint=tmp_path / "c")
    with pytest.warns(UserWarning, match="log lacks"):
        result = minimize(
            black_box(TRACED), SWARM, max_evals=30, checkpoint=tmp_path / "c", log=True
        )
    assert result.log.to_pandas().evals.tolist() == list(range(21, 31))


def test_aux_has_derivatives_through_solve():
    def twice(centre):
        problem = Problem(with_aux, [-2, -2], 2, args=centre)
        return jaxpso.solve(problem, key=0, max_evals=200).aux["twice"][0]

    np.testing.assert_allclose(jax.value_and_grad(twice)(0.25), (0.5, 2), rtol=1e-6)


@pytest.mark.parametrize("problem", [TRACED, black_box(TRACED)], ids=["traced", "black box"])
def test_steps_and_refine_give_the_aux_of_their_best_point(problem):
    state = jaxpso.init(problem, SWARM, key=0, max_evals=60)
    while not state.done:
        state = jaxpso.step(state)
        np.testing.assert_array_equal(state.result.aux["twice"], 2 * state.result.x)
    refined = jaxpso.refine(problem, state.result)
    np.testing.assert_allclose(refined.aux["twice"], [2**0.5] * 2, rtol=1e-6)


def test_tell_takes_an_aux_for_each_point():
    state = jaxpso.init(Problem(None, [-2, -2], 2), SWARM, key=0, max_evals=60)
    while not state.done:
        x = jaxpso.ask(state)
        state = jaxpso.tell(state, Evaluation((x**2).sum(axis=1), aux=[x, x[:, 0]]))
        np.testing.assert_array_equal(state.result.aux[0], state.result.x)


def test_text_in_a_traced_aux_is_refused_by_name():
    with pytest.raises(TypeError, match="aux at note must be numbers"):
        minimize(Problem(lambda x: Evaluation(jnp.sum(x), aux={"note": "ok"}), [0], 1), SWARM)


def test_any_table_becomes_a_data_frame():
    frame = jaxpso.Table(["name", "value"], [["a", 1.5], ["b", None]]).to_pandas()
    assert frame.name.tolist() == ["a", "b"] and frame.value.isna().tolist() == [False, True]


@pytest.mark.slow
def test_the_command_line_writes_a_log_from_its_workers(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    source = "import jaxpso\nproblem = jaxpso.Problem(lambda x: float(x @ x), [-1, -1], 1)\n"
    (tmp_path / "bowl.py").write_text(source)
    flags = [
        "--workers",
        "2",
        "--timeout",
        "60",
        "--max-evals",
        "12",
        "--log",
        tmp_path / "log.csv",
    ]
    assert python("-m", "jaxpso", "run", tmp_path / "bowl.py", *flags).returncode == 0
    rows = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
    assert len(rows) == 12 and min(float(row["fun"]) for row in rows) < 1e-9
