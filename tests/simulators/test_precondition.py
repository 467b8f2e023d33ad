"""A precondition keeps the simulator from points where it would crash."""

import numpy as np
import pytest
from scipy.optimize import dual_annealing

import jaxpso
from jaxpso import Problem, black_box, minimize


def guarded(calls):
    """The point of the unit disc that is nearest to (3, 4). Outside it the simulator crashes."""

    def simulate(x):
        assert x @ x <= 1
        calls.append(x)
        return float(np.sum((x - [3, 4]) ** 2))

    return black_box(Problem(simulate, [-2, -2], 2), precondition=lambda x: x @ x - 1)


def annealing(evaluate, lower, upper, seed):
    dual_annealing(lambda x: evaluate(x).objective, np.column_stack([lower, upper]), rng=seed)


@pytest.mark.parametrize(
    ("algorithm", "max_evals", "accuracy"),
    [
        (jaxpso.hybrid(), 40, 1e-5),
        pytest.param(jaxpso.hybrid(), 600, 1e-5, marks=pytest.mark.slow),
        (jaxpso.pso(size=10), 400, 1e-2),
        (jaxpso.cmaes(), 400, 1e-2),
        (jaxpso.external(annealing), 400, 1e-2),
    ],
    ids=["models", "hybrid", "pso", "cmaes", "external"],
)
def test_an_optimum_on_the_edge_is_reached_from_within(algorithm, max_evals, accuracy):
    calls = []
    result = minimize(guarded(calls), algorithm, max_evals=max_evals)
    assert len(calls) == result.evals and result.inequality is None
    assert result.fun == pytest.approx(16, abs=accuracy)


def test_in_either_precision_and_from_a_start_that_breaks_it(precision):
    result = minimize(guarded([]), max_evals=40, x0=[-1.5, 1.5])
    assert result.fun == pytest.approx(16, abs=1e-5 if precision == "float64" else 1e-2)


def test_refine_and_pictures_keep_to_it():
    problem = guarded([])
    rough = minimize(problem, jaxpso.pso(size=10), max_evals=20)
    assert jaxpso.refine(problem, rough).fun == pytest.approx(16, abs=1e-5)
    assert jaxpso.plots.plane(problem, rough, resolution=12).collections


def test_one_that_nothing_meets_ends_in_a_message():
    problem = black_box(Problem(lambda x: 1 / 0, [-2, -2], 2), precondition=lambda x: 1 + x @ x)
    with pytest.raises(ValueError, match="precondition: no point was found that meets it"):
        minimize(problem, max_evals=40)


def test_it_keeps_a_default_argument_and_outlasts_a_second_black_box():
    problem = jaxpso.Problem(lambda x, aim: (x - aim) ** 2, 0, 10, args=8.0)
    guarded = jaxpso.black_box(problem, precondition=lambda x, limit=3.0: x - limit)
    result = jaxpso.minimize(jaxpso.black_box(guarded), jaxpso.pso(size=5), max_evals=50, log=True)
    assert 2.99 < result.log.to_pandas().x.max() <= 3


@pytest.mark.parametrize(
    "edited",
    [lambda x: x @ x - 1.1, lambda x: 1 if abs(x - [0.6, 0.8]).max() < 0.01 else x @ x - 1],
    ids=["everywhere", "only at the best point"],
)
def test_a_checkpoint_refuses_an_edited_one(edited, tmp_path):
    problem, path = guarded([]), tmp_path / "study.npz"
    minimize(problem, max_evals=40, checkpoint=path)
    with pytest.raises(ValueError, match="these differ: the precondition"):
        minimize(black_box(problem, precondition=edited), max_evals=50, checkpoint=path)
    assert minimize(problem, max_evals=40, checkpoint=path).evals == 40


def test_a_checkpoint_of_a_front_refuses_an_edited_one(tmp_path):
    def front(least, max_evals):
        problem = black_box(Problem(np.copy, [0, 0], 4), precondition=lambda x: least - x.sum())
        options = {"points": 4, "max_evals": max_evals, "checkpoint": tmp_path / "front.npz"}
        return jaxpso.pareto.minimize(problem, jaxpso.pareto.nsga2(), **options)

    front(1, 20)
    with pytest.raises(ValueError, match="these differ: the precondition"):
        front(2, 40)
    assert front(1, 40).evals == 40
