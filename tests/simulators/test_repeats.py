"""The default solver calls a black box's best point again, and never reports the luckiest call."""

import numpy as np
import pytest

from jaxpso import Evaluation, Problem, black_box, minimize


def disc(calls, noise=0.0, seed=0):
    luck = np.random.default_rng(seed)

    def simulate(x):
        calls.append((x, -x.sum() + noise * luck.normal(), x @ x - 1 + noise * luck.normal()))
        return Evaluation(*calls[-1][1:], aux=len(calls))

    return black_box(Problem(simulate, [0, 0], 2))


@pytest.mark.parametrize("budget", [2, 30])
def test_the_last_call_of_the_budget_is_at_the_best_point(budget, tmp_path):
    calls, options = [], {"max_evals": budget, "log": True, "checkpoint": tmp_path / "c"}
    result = minimize(disc(calls), **options)
    assert len(calls) == result.evals == len(result.log.rows) == budget
    assert (calls[-1][0] == result.x).all() and result.standard_error is None
    assert minimize(disc(calls), **options).evals == budget


def test_a_noisy_one_gets_fresh_values_which_a_checkpoint_keeps(tmp_path):
    calls, options = [], {"max_evals": 60, "history": True, "checkpoint": tmp_path / "c"}
    result = minimize(disc(calls, 0.05), **options)
    assert (result.fun, result.inequality, result.aux) == (*calls[-1][1:], 60)
    assert result.standard_error.objective > 0 and result.history.fun[-1] == result.fun
    assert minimize(disc([], 0.05, seed=1), **options).fun == result.fun


def test_its_values_are_unbiased_and_its_verdict_is_safe():
    result = minimize(disc([], 0.05), max_evals=60, runs=40)
    errors = result.fun + result.x.sum(axis=1)
    assert abs(errors.mean()) < 3 * 0.05 / np.sqrt(40)
    truly_violated = (result.x**2).sum(axis=1) > 1
    assert truly_violated.sum() > 10 and (result.feasible & truly_violated).sum() <= 4


def test_a_run_that_stops_early_spends_more_calls_on_the_estimate():
    calls = []
    result = minimize(disc(calls, 0.05), max_evals=400, target=-1.0)
    assert result.fun == pytest.approx(np.mean([call[1] for call in calls[-30:]]))
    assert result.standard_error.objective == pytest.approx(0.05 / np.sqrt(30), rel=0.5)
