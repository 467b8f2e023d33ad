import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments.papers import PAPERS
from experiments.reproduce import reproduce
from experiments.verdict import VERDICTS, Published, published, verdict


@pytest.mark.parametrize("paper", PAPERS)
def test_quick_mode_is_no_worse_than_the_paper(paper):
    comparison = reproduce(paper, quick=True)[0]
    assert [row[-1] for row in comparison.rows] in (["as good"], ["better"])


@pytest.mark.parametrize("paper", PAPERS)
def test_every_published_variant_is_a_different_algorithm(paper):
    variants = {variant: problem for variant, problem in published(paper)}
    algorithms = {repr(PAPERS[paper].setup(*row).algorithm) for row in variants.items()}
    assert len(algorithms) == len(variants)


@pytest.mark.parametrize(
    ("values", "theirs", "expected"),
    [
        ([1.04] * 30, Published(30, 30, "1.0", "0"), "as good"),
        ([1.04] * 30, Published(30, 30, "1.00", "0"), "worse"),
        # Three standard errors of the difference are 3 * sqrt(2 / 30) = 0.775.
        ([1.77] * 30, Published(30, 30, "1.000", "1"), "as good"),
        ([1.78] * 30, Published(30, 30, "1.000", "1"), "worse"),
        ([0.22] * 30, Published(30, 30, "1.000", "1"), "better"),
        # One failed run, or a few wild ones, must not widen their own excuse.
        ([-1.0005] * 29 + [-0.3], Published(30, 30, "-1.0004987", "3.26e-06"), "worse"),
        ([0.5] * 28 + [12, 12], Published(50, 50, "0.81335", "3.81E-01"), "worse"),
        ([0.0] * 29, Published(30, 30, "1.000", "1"), "worse"),
        ([1.0] * 10, Published(30, 15, "1.000", "1"), "as good"),
        ([0.0] * 3, Published(30, 15, "1.000", "1"), "worse"),
        ([9.0] * 28, Published(30, 15, "1.000", "1"), "better"),
        ([], Published(30, 1, "1.000", ""), "worse"),
        ([0.5] * 30, Published(30, 30, "1.000", ""), "as good"),
        ([-90, 93] * 15, Published(30, 30, "1.000", ""), "cannot tell"),
        ([1.5] * 30, Published(30, 30, "1.000", "", worst="1.4"), "worse"),
        ([9.0], Published(30, 0, "", ""), "better"),
        ([], Published(30, 0, "", ""), "nobody feasible"),
    ],
)
def test_the_verdict_allows_only_for_the_papers_own_noise_and_digits(values, theirs, expected):
    assert verdict(np.array(values), 30, theirs) == expected


@given(st.integers(0, 9999), st.sampled_from(["", "0", "0.3"]), st.sampled_from([12, 30]))
def test_a_worse_or_more_scattered_result_never_gains(seed, deviation, feasible):
    random, theirs = np.random.default_rng(seed), Published(30, feasible, "1.00", deviation, "1.2")
    values = random.normal(random.uniform(0.6, 1.4), 0.2, random.choice([feasible, 30]))
    mean = values.mean()
    harmed = [
        values + random.exponential(1, len(values)) * (random.random(len(values)) < 0.2),
        mean + 100 * (values - mean),
        np.full(len(values) - random.integers(1, 9), mean),
    ]
    before, *after = (VERDICTS.index(verdict(each, 30, theirs)) for each in (values, *harmed))
    assert min(after) >= before
