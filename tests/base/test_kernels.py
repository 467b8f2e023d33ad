"""The array operations that stand in for XLA's slower ones."""

import numpy as np
import pytest
from scipy.stats import rankdata

from jaxpso._core.kernels import rank_entries


@pytest.mark.parametrize("most_by_pairs", [0, 100])
@pytest.mark.parametrize("shape", [(40,), (40, 3)])
def test_ranks_agree_with_scipy_and_break_ties_by_order(shape, most_by_pairs):
    values = np.random.default_rng(0).integers(0, 5, shape).astype(float)
    values[-2:] = np.inf
    expected = rankdata(values, "ordinal", axis=0) - 1
    np.testing.assert_array_equal(rank_entries(values, most_by_pairs), expected)
