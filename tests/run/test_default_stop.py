"""With no budget, dear functions are called only until their best value is confirmed."""

import jax
import numpy as np
import pytest

import jaxpso
from jaxpso import Problem


def bowl(x):
    return ((x - 0.3) ** 2).sum()


def simulated(x):
    """The same bowl, at the end of two thousand steps."""
    return bowl(jax.lax.scan(lambda y, _: ((y + x) / 2, None), 0 * x, length=2000)[0])


EASY = jaxpso.black_box(Problem(bowl, [-5] * 3, 5), vectorized=False)


@pytest.mark.parametrize("problem", [EASY, Problem(simulated, [-5] * 3, 5)], ids=["box", "dear"])
def test_an_easy_problem_stops_soon(problem):
    result = jaxpso.minimize(problem, milestone=1e-9)
    assert result.reason == "converged" and result.fun < 1e-12
    assert result.evals < 20 * result.milestone_evals


def test_solve_stops_too():
    result = jaxpso.solve(Problem(simulated, [-5] * 3, 5), key=0)
    assert result.reason == "converged" and result.fun < 1e-12 and result.evals < 2000


def test_cheap_functions_and_a_given_budget_spend_it_all():
    assert jaxpso.minimize(Problem(bowl, [-5] * 3, 5)).reason == "max_evals"
    assert jaxpso.minimize(EASY, max_evals=4000).evals > 3950


@pytest.mark.parametrize(("scale", "constant"), [(1, 0), (1e-12, 0), (1, 1e8)])
def test_local_minima_do_not_agree_in_any_units(scale, constant):
    def rastrigin(x):
        return constant + scale * (x**2 + 10 - 10 * np.cos(2 * np.pi * x)).sum(axis=-1)

    problem = jaxpso.black_box(Problem(rastrigin, [-4.0] * 2, 5.5), vectorized=True)
    result = jaxpso.minimize(problem, runs=5)
    assert set(result.reason) == {"converged"} and abs(result.x).max() < 0.01


def test_local_minima_do_not_agree_beside_huge_values():
    def walled(x):
        return (x**2 + 10 - 10 * np.cos(2 * np.pi * x) + (x / 6) ** 60).sum(axis=-1)

    problem = jaxpso.black_box(Problem(walled, [-30.0] * 2, 35), vectorized=True)
    assert abs(jaxpso.minimize(problem, runs=5).x).max() < 0.01


def test_a_plateau_confirms_nothing():
    def dip(x):
        return np.minimum(((x - 3) ** 2).sum(axis=-1), 0.5)

    result = jaxpso.minimize(jaxpso.black_box(Problem(dip, [-9] * 2, 9), vectorized=True), runs=8)
    assert result.fun.max() < 1e-9


@pytest.mark.slow
def test_a_checkpoint_stops_at_the_same_call_and_goes_on_with_a_budget(tmp_path):
    path, whole = tmp_path / "c.npz", jaxpso.minimize(EASY)

    def ends_soon(x):
        calls.append(x)
        if len(calls) == 300:
            raise KeyboardInterrupt
        return bowl(x)

    calls, problem = [], jaxpso.black_box(Problem(ends_soon, [-5] * 3, 5))
    with pytest.raises(KeyboardInterrupt):
        jaxpso.minimize(problem, checkpoint=path)
    result = jaxpso.minimize(problem, checkpoint=path)
    assert (result.evals, result.reason) == (whole.evals, "converged")
    budget = result.settings["max_evals"]
    assert jaxpso.minimize(problem, checkpoint=path, max_evals=budget).evals > budget - 50


def test_a_checkpoint_of_a_small_budget_goes_on_until_it_is_confirmed(tmp_path):
    jaxpso.minimize(EASY, checkpoint=tmp_path / "c.npz", max_evals=30)
    result = jaxpso.minimize(EASY, checkpoint=tmp_path / "c.npz")
    assert result.reason == "converged" and result.fun < 1e-12 and result.evals < 3000
