"""The published figures, and the one rule by which ours are judged against them."""

import csv
import math
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

VERDICTS = "better", "as good", "cannot tell", "worse", "nobody feasible"


class Published(NamedTuple):
    """One row of a paper's table. The figures are text, which keeps their printed digits."""

    runs: int
    feasible: int
    mean: str
    deviation: str
    worst: str = ""
    violation: str = ""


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
            row["worst"],
            row.get("violation", ""),
        )
        for row in read_rows(paper)
    }


def verdict(values: np.ndarray, runs: int, theirs: Published) -> str:
    """One of `VERDICTS`, for the objectives of the feasible ones among our `runs`.

    Every allowance comes from the paper's figures and the numbers of runs, never from our results.
    So a higher mean or a wider scatter can only harm, and so can an infeasible run where the paper
    had none. Where it had some, both means are of the feasible runs alone.
    """
    if not theirs.feasible:
        return "better" if len(values) else "nobody feasible"
    share, ours = theirs.feasible / theirs.runs, len(values) / runs
    allowed = 3 * math.sqrt(share * (1 - share) * (1 / theirs.runs + 1 / runs))
    if not ours or ours < share - allowed:
        return "worse"
    if ours > share + allowed:
        return "better"
    mean, digit = float(np.mean(values)), 10.0 ** int(Decimal(theirs.mean).as_tuple().exponent)
    above = mean - float(theirs.mean)
    if not theirs.deviation or theirs.feasible < 2:
        beyond_all = theirs.worst and mean > float(theirs.worst) + digit
        return "as good" if above <= digit else "worse" if beyond_all else "cannot tell"
    allowed = digit + 3 * float(theirs.deviation) * math.sqrt((1 / theirs.runs + 1 / runs) / share)
    return "worse" if above > allowed else "better" if above < -allowed else "as good"
