"""Fresh calls at a black box's best point, and what a run reports if they disagree with it.

The best of many noisy calls is the luckiest, so its values are no estimate of anything.
"""

from typing import NamedTuple

import numpy as np

from jaxpso._problem.tolerances import Tolerances
from jaxpso._problem.values import Values

_CONFIDENCE = 0.95


class Repeat(NamedTuple):
    """The fresh calls at the best point of one run.

    Attributes:
        evals: the run's count once they had been made. A run that has gone on needs new ones.
        values: a row for each call.
        is_noisy: whether they disagree with the best point's values.
    """

    evals: int
    values: np.ndarray
    is_noisy: bool

    @staticmethod
    def as_saved(repeats: "dict[int, Repeat]") -> dict[str, np.ndarray] | None:
        """The repeats of some runs, as the arrays of a checkpoint."""
        if not repeats:
            return None
        figures = [(run, r.evals, len(r.values), r.is_noisy) for run, r in repeats.items()]
        values = np.concatenate([each.values for each in repeats.values()])
        return {"figures": np.array(figures, np.int64), "values": values}

    @classmethod
    def from_saved(cls, saved: dict[str, np.ndarray] | None) -> "dict[int, Repeat]":
        """The inverse of `as_saved`."""
        if saved is None:
            return {}
        pieces = np.split(saved["values"], np.cumsum(saved["figures"][:, 2])[:-1])
        return {
            run: cls(evals, values, bool(is_noisy))
            for (run, evals, _, is_noisy), values in zip(
                saved["figures"].tolist(), pieces, strict=True
            )
        }

    def estimate(self, luckiest: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each function's mean, its standard error, and the half-width of its confidence interval.

        The `luckiest` call counts towards the deviation alone, which it can only make too large.
        """
        from scipy import stats

        usable = self.values[np.isfinite(self.values).all(axis=1)]
        errors = np.std([luckiest, *usable], axis=0, ddof=1) / np.sqrt(len(usable))
        return usable.mean(axis=0), errors, stats.t.ppf(_CONFIDENCE, len(usable)) * errors


def violation_with_confidence(tolerances: Tolerances, means: Values, widths: Values) -> float:
    """The violation, as for random functions: see `confidence.violation`."""
    inequality = means.inequality + widths.inequality - tolerances.inequality
    equality = abs(means.equality) - widths.equality - tolerances.equality
    return float(np.maximum(inequality, 0).sum() + np.maximum(equality, 0).sum())
