import numpy as np
import pytest

from experiments.papers import PAPERS
from experiments.reproduce import reproduce
from experiments.verdict import Published, published, verdict


@pytest.mark.parametrize("paper", PAPERS)
def test_quick_mode_is_no_worse_than_the_paper(paper):
    comparison = reproduce(paper, quick=True)[0]
    assert [row[-1] for row in comparison.rows] in (["agrees"], ["better"])


@pytest.mark.parametrize("paper", PAPERS)
def test_every_published_variant_is_a_different_algorithm(paper):
    variants = {variant: problem for variant, problem in published(paper)}
    algorithms = {repr(PAPERS[paper].setup(*row).algorithm) for row in variants.items()}
    assert len(algorithms) == len(variants)


@pytest.mark.parametrize(
    ("values", "theirs", "expected"),
    [
        ([1.04] * 25, Published(25, 25, "1.0", "0", ""), "agrees"),
        ([1.04] * 25, Published(25, 25, "1.00", "0", ""), "worse"),
        ([1.5] * 25, Published(25, 25, "1.000", "1", ""), "agrees"),
        ([0.3] * 25, Published(25, 25, "1.000", "1", ""), "better"),
        ([0.3] * 10, Published(25, 25, "1.000", "1", ""), "worse"),
        ([9.0] * 25, Published(25, 0, "", "", ""), "better"),
        ([], Published(25, 0, "", "", ""), "agrees"),
    ],
)
def test_the_verdict_allows_for_noise_and_printed_digits(values, theirs, expected):
    assert verdict(np.array(values), 25, theirs) == expected
