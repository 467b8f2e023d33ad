"""The published figures, and the one rule by which ours are judged against them."""

import csv
import math
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

RULE = (
    "A row agrees if the shares of feasible runs do (Fisher's exact test, p > 0.003), and the means"
    " of the feasible runs differ by no more than three standard errors of their difference plus"
    " one unit in the paper's last printed digit. Ours stands in for a missing deviation."
)


class Published(NamedTuple):
    """One row of a paper's table. The figures are text, which keeps their printed digits."""

    runs: int
    feasible: int
    mean: str
    deviation: str
    violation: str


def read_rows(name: str) -> list[dict[str, str]]:
    """The rows of a data file in `published/`, below the comments that cite its source."""
    text = (Path(__file__).parent / "published" / f"{name}.csv").read_text(encoding="utf-8")
    return list(csv.DictReader(line for line in text.splitlines() if not line.startswith("#")))


def published(paper: str) -> dict[tuple[str, str], Published]:
    """A paper's rows, by variant and problem."""
    return {
        (row["variant"], row["problem"]): Published(
            int(row["runs"]),
            int(row["feasible"] or row["runs"]),
            row["mean"],
            row["deviation"],
            row.get("violation", ""),
        )
        for row in read_rows(paper)
    }


def verdict(values: np.ndarray, runs: int, theirs: Published) -> str:
    """`agrees`, `better` or `worse`, for the objectives of the feasible ones among our `runs`."""
    count = len(values)
    shares = [[count, runs - count], [theirs.feasible, theirs.runs - theirs.feasible]]
    if stats.fisher_exact(shares).pvalue <= 0.003:
        return "better" if count / runs > theirs.feasible / theirs.runs else "worse"
    if not count or not theirs.feasible:
        return "agrees"
    ours = float(np.std(values, ddof=1)) if count > 1 else 0.0
    deviation = float(theirs.deviation) if theirs.deviation else ours
    error = math.sqrt(ours**2 / count + deviation**2 / theirs.feasible)
    last_digit = 10.0 ** int(Decimal(theirs.mean).as_tuple().exponent)
    difference = float(np.mean(values)) - float(theirs.mean)
    if abs(difference) <= 3 * error + last_digit:
        return "agrees"
    return "better" if difference < 0 else "worse"
