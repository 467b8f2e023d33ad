"""Algorithms ranked over many problems: Friedman's test, and Holm's correction for the pairs."""

from collections.abc import Sequence

import numpy as np

from jaxpso._results.result import Result
from jaxpso._studies.significance import remove_rounding


def assign_places(results: Sequence[Result]) -> np.ndarray:
    """Return each result's rank on one problem, from 1.

    Those that tie share the mean of their ranks.

    The larger share of feasible runs wins, and then the lower mean: of their objectives, or if
    there are none, of the violations.
    """
    from scipy.stats import rankdata

    summaries = [result.summary() for result in results]
    means = [
        summary.mean if summary.feasible_runs else np.mean(np.asarray(result.violation))
        for result, summary in zip(results, summaries, strict=True)
    ]
    shares = [-summary.share_feasible for summary in summaries]
    keys = list(zip(shares, remove_rounding(means, results), strict=True))
    return rankdata([sorted(keys).index(each) for each in keys])


def run_friedman_test(ranks: np.ndarray) -> float:
    """Return the p-value that all columns are alike, with ties allowed for.

    A row is one problem's ranks.

    SciPy's refuses two columns, and has no answer where all tie.
    """
    from scipy.stats import chi2

    count = ranks.shape[1]
    centred = ranks - (count + 1) / 2
    if not centred.any():
        return 1.0
    statistic = (count - 1) * (centred.sum(axis=0) ** 2).sum() / (centred**2).sum()
    return float(chi2.sf(statistic, count - 1))


def correct_by_holm(p_values: np.ndarray) -> np.ndarray:
    """Return the p-values, adjusted for multiple comparisons by Holm's step-down method."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def compare_pairs(ranks: np.ndarray) -> np.ndarray:
    """For each two columns, the adjusted p-value that their mean ranks are alike."""
    from scipy.stats import norm

    (problems, count), means = ranks.shape, ranks.mean(axis=0)
    first, second = np.triu_indices(count, 1)
    standard_error = (count * (count + 1) / (6 * problems)) ** 0.5
    table = np.full((count, count), np.nan)
    p_values = 2 * norm.sf(abs(means[first] - means[second]) / standard_error)
    table[first, second] = table[second, first] = correct_by_holm(p_values)
    return table
