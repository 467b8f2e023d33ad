"""Whether one algorithm's runs are better than another's, by SciPy's rank tests."""

import math
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from jaxpso._results.result import Result

Test: TypeAlias = Literal["wilcoxon", "mann-whitney", "kruskal-wallis"]
TESTS = {
    "wilcoxon": "Wilcoxon signed-rank",
    "mann-whitney": "Mann-Whitney",
    "kruskal-wallis": "Kruskal-Wallis",
}
# With fewer runs, a test cannot reach 5%, even if every run of one algorithm is the better.
FEWEST_RUNS = {"wilcoxon": 6, "mann-whitney": 4, "kruskal-wallis": 3}
_SIGNIFICANT, _HIGHLY_SIGNIFICANT = 0.05, 0.01
# Runs within this relative tolerance found the same optimum, and differ by rounding alone.
_ROUNDING_IN_FLOAT64, _ROUNDING_IN_FLOAT32 = 1e-10, 1e-5


def remove_rounding(values: Any, results: Sequence[Result]) -> np.ndarray:
    """Give the values, with those made equal that differ only by the rounding of these results."""
    in_float32 = any(np.asarray(result.fun).dtype == np.float32 for result in results)
    tolerance = _ROUNDING_IN_FLOAT32 if in_float32 else _ROUNDING_IN_FLOAT64
    merged = np.array(values, float)
    least = -np.inf
    for index in np.argsort(merged):
        if not math.isclose(merged[index], least, rel_tol=tolerance):
            least = merged[index]
        merged[index] = least
    return merged


def make_samples(results: Sequence[Result]) -> list[np.ndarray]:
    """Return one number for each run of each result, ordered by the feasibility rule.

    A feasible run has its objective. The others come after all of those, by their violation.
    """
    from scipy.stats import rankdata

    def pooled(field: str) -> np.ndarray:
        values = np.concatenate([np.ravel(getattr(result, field)) for result in results])
        return remove_rounding(values, results)

    fun, violation = pooled("fun"), pooled("violation")
    feasible = violation == 0
    worst, best = (fun[feasible].max(), fun[feasible].min()) if feasible.any() else (0, 0)
    # Wide enough that a difference in feasibility ranks above differences in the objective.
    gap = max(worst - best, abs(worst), 1)
    values = np.where(feasible, fun, worst + gap * rankdata(violation, method="dense"))
    return np.split(values, np.cumsum([np.size(result.fun) for result in results])[:-1])


def run_kruskal_wallis_test(groups: Sequence[np.ndarray]) -> float:
    """Return the p-value that all the groups are alike; 1 if every number is the same."""
    from scipy import stats

    return float(stats.kruskal(*groups).pvalue) if np.ptp(np.concatenate(groups)) else 1.0


def choose_sign(result: Result, reference: Result, test: str) -> str:
    """`++` or `+` if `result` is better at the 1% or 5% level, `--` or `-` if worse, else `=`."""
    from scipy import stats

    ours, theirs = make_samples([result, reference])
    p_value: Any
    if test == "wilcoxon":
        if len(ours) != len(theirs):
            raise ValueError(
                f"test 'wilcoxon' pairs the runs, but there are {len(ours)} against {len(theirs)}:"
                " use 'mann-whitney'"
            )
        differences = (theirs - ours)[theirs != ours]
        if not len(differences):
            return "="
        p_value = stats.wilcoxon(differences).pvalue
        lead = np.sign(differences) @ stats.rankdata(abs(differences))
    else:
        ranks = stats.mannwhitneyu(theirs, ours)
        p_value = (
            ranks.pvalue if test == "mann-whitney" else run_kruskal_wallis_test([ours, theirs])
        )
        lead = ranks.statistic - len(ours) * len(theirs) / 2
    if not p_value < _SIGNIFICANT:
        return "="
    return ("+" if lead > 0 else "-") * (2 if p_value < _HIGHLY_SIGNIFICANT else 1)
