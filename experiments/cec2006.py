"""The default solver under the protocol of CEC 2006: 25 runs of at most 500,000 evaluations."""

import argparse
import functools
import statistics
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pygmo

import jaxpso
from experiments import kept, rivals
from experiments.contest import Entry, cec2006_entry, hold, play
from experiments.machine import describe, digits
from experiments.processes import side_by_side
from experiments.verdict import read_rows
from jaxpso._solvers.catalogue import PARTICLE_SWARMS

PROBLEMS = [name for name in jaxpso.suites.names("cec2006") if name != "g20"]
RUNS, BUDGET = 25, 500_000
SHORT_RUNS, SHORT_BUDGET, PAPERS_BUDGET = 5, 50_000, 200_000
OURS = "exact", "black box"


def protocol(names: Sequence[str]) -> jaxpso.Table:
    """The successes, and the evaluations for each, beside the competition's winner."""
    winner = {row["problem"]: int(row["evals"]) for row in read_rows("epsilon_de")}
    entries = {(name, s): cec2006_entry(name, s, RUNS, BUDGET) for name in names for s in OURS}
    ends = hold(entries)

    def columns_of(solver: str) -> list[list[Any]]:
        counts = [int((ends[n, solver].values <= entries[n, solver].target).sum()) for n in names]
        # A failed run's evaluations are charged to the successful ones.
        means = {
            name: round(int(ends[name, solver].evals.sum()) / count) if count else None
            for name, count in zip(names, counts, strict=True)
        }
        ratios = [digits(winner[n] / means[n]) if n in winner and means[n] else None for n in names]
        # The mean may leave out only the problems that the winner never solved.
        compared = [ratio for name, ratio in zip(names, ratios, strict=True) if name in winner]
        overall = (
            digits(statistics.geometric_mean(compared)) if compared and all(compared) else None
        )
        return [[*counts, sum(counts)], [*means.values(), None], [*ratios, overall]]

    columns = [[*names, "all (geometric mean)"], [*map(winner.get, names), None]]
    titles = ["problem", "the winner's evals"]
    for solver in OURS:
        columns += columns_of(solver)
        titles += [f"{solver}: successes", "evals", "times fewer"]
    return jaxpso.Table(titles, list(zip(*columns, strict=True)), describe())


def _in_float32(name: str) -> list[Any]:
    problem = jaxpso.suites.get(name)
    unit = max(1, abs(problem.optimum))
    target = problem.optimum + 1e-6 * unit
    result = jaxpso.minimize(problem, runs=RUNS, target=target, dtype="float32")
    feasible = np.asarray(result.feasible)
    error = np.where(feasible, (np.asarray(result.fun, float) - problem.optimum) / unit, np.inf)
    return [name, *(int(each.sum()) for each in (feasible, error <= 1e-4, error <= 1e-6))]


def single_precision(names: Sequence[str]) -> jaxpso.Table:
    """What float32 reaches on the default budget, as an error relative to max(1, |optimum|)."""
    columns = ["problem", f"feasible, of {RUNS}", "within 1e-4", "within 1e-6"]
    return jaxpso.Table(columns, list(side_by_side(_in_float32, names)))


def _short_runs(place: kept.Place) -> str:
    entry = cec2006_entry(*place, SHORT_RUNS, SHORT_BUDGET)
    end = play(entry)
    evals = end.evals[end.values <= entry.target]
    return f"{len(evals)} ({evals.mean():,.0f})" if len(evals) else "0"


def against_scipy(names: Sequence[str]) -> jaxpso.Table:
    """Ours as a black box, and SciPy's solvers, each restarted until the budget is spent."""
    others = "SciPy's DE", "SLSQP"
    cells = kept.beside_ours("cec2006", names, ["black box"], others, _short_runs)
    rows = [[name, *(cells[name, solver] for solver in ("black box", *others))] for name in names]
    return jaxpso.Table(["problem", "ours", *others], rows)


def against_the_papers() -> jaxpso.Table:
    """Each swarm's wins and losses against the default solver, and its mean rank."""
    names = jaxpso.suites.names("cec2006")
    solvers = {name: "exact" if name == "hybrid" else name for name in PARTICLE_SWARMS}
    ends = hold(
        {
            (name, label): Entry(s, functools.partial(jaxpso.suites.get, name), RUNS, PAPERS_BUDGET)
            for name in names
            for label, s in solvers.items()
        }
    )
    study = jaxpso.Study({name: {s: ends[name, s].result for s in solvers} for name in names})
    signs = study.signs("hybrid").to_pandas().set_index("problem")
    ranks = study.ranks().to_pandas().set_index("algorithm")
    rows = []
    for name, rank in ranks["mean rank"].items():
        if name == "hybrid":
            rows.append([name, None, None, None, digits(rank), None, None])
        else:
            wins = ", ".join(signs.index[signs[name].isin(["+", "++"])])
            rows.append(
                [name, *signs[name][-3:], digits(rank), digits(ranks.hybrid[name], 2), wins]
            )
    columns = ["algorithm", "better", "no different", "worse", "mean rank", "p", "better on"]
    return jaxpso.Table(columns, rows)


def record() -> jaxpso.Table:
    """A point of g22 below its listed record, and pygmo's values there."""
    x = np.array(jaxpso.minimize(jaxpso.suites.get("g22")).x)
    (f,), g, h = rivals.cec2006("g22")(x[None])
    rows = [["objective", f], ["inequality", g.max()], ["largest |equality|", abs(h).max()]]
    listed = pygmo.problem(pygmo.cec2006(22)).fitness(pygmo.cec2006(22).best_known())[0]
    return jaxpso.Table(
        ["by pygmo", "value"], [*rows, ["listed record", listed]], f"x = {x.tolist()}"
    )


def main() -> None:
    """The command line."""
    tables = {
        "protocol": protocol,
        "float32": single_precision,
        "scipy": against_scipy,
        "papers": lambda names: against_the_papers(),
        "g22": lambda names: record(),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--problem", action="append", choices=PROBLEMS, help="only this problem")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.tables:
        print(tables[name](options.problem or PROBLEMS).to_markdown(), flush=True)


if __name__ == "__main__":
    main()
