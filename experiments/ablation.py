"""What each part of the default solver is worth: the same runs, with one part taken out."""

import argparse
import functools
import statistics
from typing import Any

import jaxpso
from experiments import competitions, families, kinds
from experiments.contest import Entry, cec2006_entry, chosen, play
from experiments.landscapes import landscape
from experiments.processes import side_by_side
from jaxpso._solvers.default.outer_approximation import OuterApproximation
from jaxpso._solvers.default.starts import Exchange, NearBest, OtherOption
from jaxpso._solvers.descent.solver import SqpSolver
from jaxpso._solvers.sqp.state import SqpSettings

RUNS = 10


def _with_explorer(name: str, **changes: Any) -> dict[str, Any]:
    """The explorers with one of them changed, or with no changes, left out."""
    explorers = [
        each.replace(**changes) if each.name == name else each
        for each in jaxpso.hybrid().explorers
        if changes or each.name != name
    ]
    return {"explorers": tuple(explorers)}


def _without_start(kind: type) -> dict[str, Any]:
    return {"_starts": tuple(each for each in jaxpso.hybrid()._starts if type(each) is not kind)}


# Each part, the fields of the solver without it, and the problems on which it should matter.
PARTS: dict[str, tuple[dict[str, Any], list[str]]] = {
    # It must still evaluate the starting points.
    "the swarm": (_with_explorer("swarm", share=1e-9, descent_share=0), ["g02", "rc22"]),
    "CMA-ES": (_with_explorer("strategy"), ["c10", "c25", "plateau"]),
    "the coordinate scan": (_with_explorer("scan"), ["c04", "c07", "c20"]),
    "starts near the best": (_without_start(NearBest), ["rc46", "rc48", "rc49"]),
    "abandoning slow descents": (
        {"_local": SqpSolver(SqpSettings(gives_up=False))},
        ["g02", "rc48", "rc49"],
    ),
    "the outer approximation": (_without_start(OuterApproximation), ["assignment"]),
    "the annealing": (_with_explorer("annealing"), ["round trip"]),
    "starts with another option": (_without_start(OtherOption), ["catalogue"]),
    "exchanges of rows": (_without_start(Exchange), ["circles"]),
    "null steps": ({"_local": SqpSolver(SqpSettings(null_steps_per_variable=0))}, ["battery"]),
}


def solver_without(part: str | None) -> jaxpso.Hybrid:
    """The default solver, less this part."""
    return jaxpso.hybrid().replace(**PARTS[part][0]) if part else jaxpso.hybrid()


def _entry(name: str, data: str, runs: int) -> Entry:
    own = {
        "plateau": functools.partial(families.plateau, "rotated steps", 40),
        "rosenbrock": functools.partial(landscape, "rosenbrock", 100),
        "assignment": functools.partial(families.assignment, 0),
        "round trip": functools.partial(kinds.round_trip, 16, 0),
        "catalogue": families.catalogue,
        "circles": families.circles,
        "battery": families.battery,
    }
    if name in own:
        return Entry("exact", own[name], runs, 200_000, own[name]().optimum + 1e-8)
    if name in jaxpso.suites.names("cec2006"):
        return cec2006_entry(name, "exact", runs, 500_000)
    mark = (competitions.cec2020(data) | competitions.cec2017(data))[name]
    return mark.entry("exact", runs, None)


def _cost(job: tuple[str | None, Entry]) -> tuple[int, float]:
    """The successes, and the evaluations for each. With none, half of one is counted."""
    part, entry = job
    ends = play(entry._replace(default_solver=functools.partial(solver_without, part)))
    successes = int((ends.values <= entry.target).sum())
    return successes, float(ends.evals.sum()) / max(successes, 0.5)


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder of CEC 2017's files")
    parser.add_argument("--part", nargs="+", choices=PARTS, help="only these")
    parser.add_argument("--runs", type=int, default=RUNS, help="of each problem")
    options = parser.parse_args()
    parts = chosen(list(PARTS), options.part)
    jobs = list({(each, name): 0 for p in parts for name in PARTS[p][1] for each in (None, p)})
    work = [(part, _entry(name, options.data, options.runs)) for part, name in jobs]
    costs = dict(zip(jobs, side_by_side(_cost, work, each=1), strict=True))
    rows = []
    for part in parts:
        names = PARTS[part][1]
        successes = (sum(costs[each, name][0] for name in names) for each in (None, part))
        ratio = statistics.geometric_mean(costs[part, n][1] / costs[None, n][1] for n in names)
        rows.append([part, ", ".join(names), *successes, round(ratio, 2)])
    columns = ["part", "problems", "successes with", "without", "times the evaluations without"]
    print(jaxpso.Table(columns, rows, f"{options.runs} runs of each problem").to_markdown())


if __name__ == "__main__":
    main()
