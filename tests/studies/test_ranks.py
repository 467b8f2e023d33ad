import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import made_result

from jaxpso import Study
from jaxpso._studies import ranking, significance


@given(st.integers(0, 9999))
def test_friedman_agrees_with_scipy_also_with_ties(seed):
    values = np.random.default_rng(seed).integers(0, 4, (7, 4))
    expected = stats.friedmanchisquare(*values.T).pvalue
    assert ranking.run_friedman_test(stats.rankdata(values, axis=1)) == pytest.approx(expected)


def test_holm_multiplies_by_what_is_left_and_never_falls():
    adjusted = ranking.correct_by_holm(np.array([0.04, 0.01, 0.6, 0.011, 0.7]))
    np.testing.assert_allclose(adjusted, [0.12, 0.05, 1, 0.05, 1])


def test_feasibility_ranks_before_the_mean_and_rounding_is_a_tie():
    results = [
        made_result([-9, -9], [0, 1]),
        made_result([5, 5]),
        made_result([5 + 1e-13, 5]),
        made_result([0, 0], 2),
        made_result([np.nan] * 2, np.inf),
        made_result([7, 7], 1),
    ]
    assert ranking.assign_places(results).tolist() == [3, 1.5, 1.5, 5, 6, 4]


def test_the_ranks_of_algorithms_that_are_always_in_one_order():
    row = {"c": made_result([3]), "a": made_result([1]), "b": made_result([2])}
    rows = Study({f"p{i}": row for i in range(8)} | {"cut short": {"c": row["c"]}}).ranks().rows
    # The mean ranks' standard error is 0.5, and Friedman's statistic 16 on two degrees of freedom.
    near, far, overall = 2 * 2 * stats.norm.sf(2), 3 * 2 * stats.norm.sf(4), np.exp(-8)
    near, far, overall = (pytest.approx(p, rel=5e-3) for p in (near, far, overall))
    assert rows[0] == ["a", 1, None, near, far, overall]
    assert rows[2] == ["c", 3, far, near, None, overall]
    same = Study({name: dict.fromkeys("ab", row["a"]) for name in "pq"}).ranks().rows
    assert same[0] == ["a", 1.5, None, 1, 1]
    with pytest.raises(ValueError, match="at least 2"):
        Study({"p": row}).ranks()


@pytest.mark.parametrize(("dtype", "expected"), [(np.float32, "="), (np.float64, "++")])
def test_a_sign_ignores_the_rounding_of_its_precision(dtype, expected):
    lower, higher = (made_result(np.full(20, fun)) for fun in (100, 100.00002))
    lower, higher = (dataclasses.replace(r, fun=r.fun.astype(dtype)) for r in (lower, higher))
    assert significance.choose_sign(lower, higher, "wilcoxon") == expected
