"""What each part of the default solver is worth: the same runs, with one part taken out."""

import argparse
import contextlib
import functools
import statistics
from typing import Any
from unittest import mock

import numpy as np

import jaxpso
from experiments import competitions, families
from experiments.contest import Entry, chosen, play, side_by_side
from experiments.landscapes import landscape
from jaxpso._algorithms.hybrid import turns
from jaxpso._algorithms.hybrid.turns import Kind
from jaxpso._local import hessian, leap, line_search, sqp

RUNS = 10


def _starved(*kinds: Kind) -> Any:
    return mock.patch.dict(turns.SHARES, dict.fromkeys(kinds, 1e-9))


def _without_scouts() -> Any:
    return mock.patch.object(line_search, "_MOST_SCOUTS", 0)


# Each part, how to take it out, and the problems on which it should matter.
PARTS: dict[str, tuple[Any, list[str]]] = {
    "the swarm": (lambda: _starved(Kind.SWARM, Kind.LEADER), ["g02", "rc22"]),
    "the strategy": (lambda: _starved(Kind.STRATEGY, Kind.MEAN), ["c10", "c25", "plateau"]),
    "the scan": (lambda: _starved(Kind.SCAN, Kind.SCANNED), ["c04", "c07", "c20"]),
    "starts near the best": (lambda: _starved(Kind.NEARBY), ["rc46", "rc48", "rc49"]),
    "starts from the strategy's mean": (lambda: _starved(Kind.MEAN), ["c10", "c16", "c25"]),
    "the discount for gains": (
        lambda: mock.patch.object(turns, "_DISCOUNT", 1),
        ["g02", "c10", "plateau"],
    ),
    "giving up": (
        lambda: mock.patch.object(sqp, "_is_hopeless", lambda *_: False),
        ["g02", "rc48", "rc49"],
    ),
    "further trials on a line": (_without_scouts, ["rosenbrock", "c02", "rc48"]),
    "the same, in a single basin": (_without_scouts, ["c01", "c05", "g19"]),
    "the low first Hessian": (
        lambda: mock.patch.object(hessian, "_MOST_VARIABLES_AT_FULL_CURVATURE", np.inf),
        ["rosenbrock", "rc48"],
    ),
    "the walk on the linear model": (
        lambda: mock.patch.object(leap, "_MOVES_PER_VARIABLE", 0),
        ["assignment"],
    ),
}


def _entry(name: str, data: str) -> Entry:
    own = {
        "plateau": functools.partial(families.plateau, "rotated steps", 40),
        "rosenbrock": functools.partial(landscape, "rosenbrock", 100),
        "assignment": functools.partial(families.assignment, 0),
    }
    if name in own:
        return Entry("exact", own[name], RUNS, 200_000, own[name]().optimum + 1e-8)
    if name in jaxpso.suites.names("cec2006"):
        problem = functools.partial(jaxpso.suites.get, name)
        return Entry("exact", problem, RUNS, 500_000, problem().optimum + 1e-4)
    mark = (competitions.cec2020(data) | competitions.cec2017(data))[name]
    return mark.entry("exact", RUNS, None)


def _cost(job: tuple[str | None, Entry]) -> tuple[int, float]:
    """The successes, and the evaluations for each. With none, half of one is counted."""
    part, entry = job
    with PARTS[part][0]() if part else contextlib.nullcontext():
        ends = play(entry)
    successes = int((ends.values <= entry.target).sum())
    return successes, float(ends.evals.sum()) / max(successes, 0.5)


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="the folder of CEC 2017's files")
    parser.add_argument("--part", nargs="+", choices=PARTS, help="only these")
    options = parser.parse_args()
    parts = chosen(list(PARTS), options.part)
    jobs = list({(each, name): 0 for p in parts for name in PARTS[p][1] for each in (None, p)})
    work = [(part, _entry(name, options.data)) for part, name in jobs]
    costs = dict(zip(jobs, side_by_side(_cost, work, each=1), strict=True))
    rows = []
    for part in parts:
        names = PARTS[part][1]
        successes = (sum(costs[each, name][0] for name in names) for each in (None, part))
        ratio = statistics.geometric_mean(costs[part, n][1] / costs[None, n][1] for n in names)
        rows.append([part, ", ".join(names), *successes, round(ratio, 2)])
    columns = ["part", "problems", "successes with", "without", "times the evaluations without"]
    print(jaxpso.Table(columns, rows, f"{RUNS} runs of each problem").to_markdown())


if __name__ == "__main__":
    main()
