"""Few calls with integers, choices and logarithms, for one objective or several."""

import moocore
import numpy as np
import pytest
from scipy import optimize, stats

from jaxpso import Evaluation, Problem, black_box, minimize, pareto
from jaxpso._solvers.models.acquisition import _log_expected_excess
from jaxpso._solvers.models.domain import Features
from jaxpso._solvers.models.gaussian_process import Kernel, Process, Warp
from jaxpso.variables import Choice, Integer, Log, Real

PRICES = {"oak": 3.0, "pine": 1.0, "steel": 5.0}
STRENGTHS = {"oak": 4.0, "pine": 1.0, "steel": 5.5}
SHELF = {"wood": Choice(list(PRICES)), "boards": Integer(1, 300, log=True), "depth": Log(0.01, 10)}


def shelf(x):
    cost = PRICES[x["wood"]] * x["boards"] * x["depth"] + 0.2 * x["boards"]
    return cost, 40 / (STRENGTHS[x["wood"]] * x["boards"] ** 1.5 * x["depth"] ** 1.2)


@pytest.mark.parametrize("workers", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_a_material_a_count_and_a_size_take_sixty_calls(workers):
    def cost_at_the_limit(wood, boards):
        depth = shelf({"wood": wood, "boards": boards, "depth": 1})[1] ** (1 / 1.2)
        return shelf({"wood": wood, "boards": boards, "depth": max(depth, 0.01)})[0]

    least = min(cost_at_the_limit(wood, boards) for wood in PRICES for boards in range(4, 301))
    problem = Problem(lambda x: Evaluation(shelf(x)[0], shelf(x)[1] - 1), variables=SHELF)
    problem = black_box(problem, workers=workers) if workers > 1 else black_box(problem)
    result = minimize(problem, max_evals=60, runs=3)
    assert result.feasible.all() and (result.evals == 60).all()
    assert np.median(result.fun) < 1.001 * least


def test_an_equality_is_met_beside_an_integer():
    def on_a_circle(x):
        return Evaluation((x["n"] - 2.3) ** 2 + x["y"].sum(), equality=x["y"] @ x["y"] - x["n"])

    problem = Problem(on_a_circle, variables={"n": Integer(1, 6), "y": Real(-3, [3, 3])})
    result = minimize(black_box(problem), max_evals=120, runs=3)
    assert result.feasible.all() and abs(np.median(result.fun) - (0.7**2 - 6**0.5)) < 0.06


def test_a_front_takes_sixty_calls():
    def bowls(x):
        return [((x - 0.2) ** 2).sum(), ((x - 0.8) ** 2).sum()]

    line = np.linspace(0.2, 0.8, 500)[:, None] * np.ones(3)
    exact = moocore.hypervolume([bowls(x) for x in line], ref=[1.2, 1.2])
    front = pareto.minimize(black_box(Problem(bowls, [0] * 3, 1)), max_evals=60)
    assert front.evals == 60 and pareto.hypervolume(front, [1.2, 1.2]) > 0.97 * exact


def test_a_front_of_few_calls_goes_on_with_many(tmp_path):
    problem, path = (
        black_box(Problem(lambda x: list(np.log(shelf(x))), variables=SHELF)),
        tmp_path / "c",
    )
    volumes = [
        pareto.hypervolume(pareto.minimize(problem, max_evals=calls, checkpoint=path), [10, 10])
        for calls in (15, 30, 3000)
    ]
    assert 0 < volumes[0] < volumes[1] < volumes[2]


def test_the_expected_excess_is_that_of_a_normal_variable():
    means = np.array([-6.0, -1, 0, 0.5, 4])
    expected = means * stats.norm.cdf(means) + stats.norm.pdf(means)
    np.testing.assert_allclose(np.exp(_log_expected_excess(means)), expected, rtol=1e-6)


def describe(rows):
    return Features(rows, rows, np.arange(rows.shape[1]))


@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_has_its_gradient_and_a_belief_leaves_the_mean(seed):
    rows, others = np.random.default_rng(seed).uniform(size=(2, 15, 2))
    values = np.exp(np.sin(4 * rows[:, 0]) + rows[:, 1])

    def fit(logs):
        kernel = Kernel(np.exp(logs[:2]), np.exp(logs[2]), False)
        return Process(kernel, describe(rows), values, Warp.list_for(values))

    logs = np.array([0.5, -0.3, -6.0])
    process, by_differences = fit(logs), optimize.approx_fprime(logs, lambda at: fit(at).cost, 1e-6)
    np.testing.assert_allclose(process.differentiate_cost(np.arange(2)), by_differences, rtol=1e-3)

    means, deviations = process.predict(describe(others))
    process.believe(describe(others[:1]))
    later_means, later_deviations = process.predict(describe(others))
    np.testing.assert_allclose(later_means, means)
    assert (later_deviations <= deviations).all() and later_deviations[0] < deviations[0]
