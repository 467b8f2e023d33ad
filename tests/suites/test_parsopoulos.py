"""The problems of Parsopoulos and Vrahatis, against the paper's values."""

import numpy as np
import pytest
from scipy.optimize import minimize

from jaxpso import suites

PRINTED = {"tp1": 1.3934651, "tp2": -6961.81381, "tp3": 680.630057, "tp4": -30665.538, "tp6": -213}


@pytest.mark.parametrize(("name", "printed"), PRINTED.items())
def test_best_known_point_is_feasible_and_gives_the_printed_value(name, printed):
    problem, x = suites.get(name), suites.best_known(name)
    assert problem.optimum == printed
    assert float(problem.objective(x)) == pytest.approx(printed, rel=1e-7)
    assert np.all((np.asarray(problem.lower) <= x) & (x <= np.asarray(problem.upper)))
    assert np.max(problem.inequality(x)) <= 1e-10
    if problem.equality:
        assert np.max(np.abs(problem.equality(x))) <= 1e-10


@pytest.mark.parametrize("name", suites.names("parsopoulos"))
def test_every_constraint_has_the_papers_tolerance(name):
    problem = suites.get(name)
    assert problem.inequality_tol == problem.equality_tol == 1e-5


@pytest.mark.parametrize(("name", "best"), [("tp1", 1.393431), ("tp2", -6961.837)])
def test_using_all_the_tolerance_gives_the_best_result_of_table_1(name, best):
    problem = suites.get(name)

    def slack(x):
        h = problem.equality(x) if problem.equality else np.empty(0)
        return 1e-5 - np.concatenate([problem.inequality(x), h, -h])

    found = minimize(
        lambda x: problem.objective(x) / abs(best),
        suites.best_known(name),
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack},
        tol=1e-12,
    )
    assert problem.objective(found.x) == pytest.approx(best, rel=5e-7)


def test_tp5_differs_from_tp4_in_two_terms_of_the_first_pair_of_constraints():
    tp4, tp5 = suites.get("tp4"), suites.get("tp5")
    x1, x2, x3, x4, x5 = x = np.array([80.0, 35.0, 30.0, 40.0, 44.0])
    change = 0.0056858 * (x2 * x3 - x2 * x5) + (0.00026 - 0.0006262) * x1 * x4
    assert tp5.objective(x) == tp4.objective(x)
    np.testing.assert_allclose(
        tp5.inequality(x) - tp4.inequality(x), [change, -change, 0, 0, 0, 0], atol=1e-12
    )


def test_tp5_has_no_listed_solution():
    assert suites.get("tp5").optimum is None
    with pytest.raises(ValueError, match="tp5 has no best-known point"):
        suites.best_known("tp5")


def test_tp6_at_all_ones_is_the_sum_of_the_papers_coefficients():
    problem, x = suites.get("tp6"), np.ones(6)
    assert problem.objective(x) == -38
    np.testing.assert_array_equal(problem.inequality(x), [8.5, 1])
