"""The default solver under the protocol of CEC 2006: 25 runs of at most 500,000 evaluations."""

import argparse
import functools
import math
import statistics
from collections.abc import Sequence

import jax
import numpy as np
import pygmo

import jaxpso
from experiments import rivals
from experiments.contest import Entry, hold, without_derivatives
from experiments.machine import describe, digits
from experiments.verdict import read_rows
from jaxpso._base.compat import enable_x64

PROBLEMS = [name for name in jaxpso.suites.names("cec2006") if name != "g20"]
RUNS, BUDGET, TOLERANCE = 25, 500_000, 1e-4


def protocol(names: Sequence[str], black_box: bool) -> jaxpso.Table:
    """Successes and mean evaluations, beside the competition's winner."""
    winner = {row["problem"]: int(row["evals"]) for row in read_rows("epsilon_de")}
    rows = []
    for name in names:
        problem = jaxpso.suites.get(name)
        options = {"runs": RUNS, "max_evals": BUDGET, "target": problem.optimum + TOLERANCE}
        result = jaxpso.minimize(without_derivatives(problem) if black_box else problem, **options)
        successes = int((result.reason == "target").sum())
        # A failed run's evaluations are charged to the successful ones.
        mean = float(result.evals.sum()) / successes if successes else math.inf
        ratio = digits(winner[name] / mean) if name in winner else None
        rows.append([name, successes, round(mean) if successes else None, winner.get(name), ratio])
    ratios = [row[-1] for row in rows if row[-1] is not None]
    overall = digits(statistics.geometric_mean(ratios)) if ratios and all(ratios) else None
    columns = ["problem", f"successes of {RUNS}", "mean evals", "the winner's", "times fewer"]
    title = f"{'Black boxes' if black_box else 'Exact derivatives'}: {describe()}"
    return jaxpso.Table(columns, [*rows, ["geometric mean", None, None, None, overall]], title)


def single_precision(names: Sequence[str]) -> jaxpso.Table:
    """What float32 reaches on the default budget, as an error relative to max(1, |optimum|)."""
    rows = []
    for name in names:
        problem = jaxpso.suites.get(name)
        unit = max(1, abs(problem.optimum))
        with enable_x64(False):
            result = jaxpso.minimize(problem, runs=RUNS, target=problem.optimum + 1e-6 * unit)
        feasible = np.asarray(result.feasible)
        error = np.where(feasible, (np.asarray(result.fun, float) - problem.optimum) / unit, np.inf)
        counts = (int(each.sum()) for each in (feasible, error <= 1e-4, error <= 1e-6))
        rows.append([name, *counts])
    columns = ["problem", f"feasible of {RUNS}", "within 1e-4", "within 1e-6"]
    return jaxpso.Table(columns, rows, f"float32: {describe()}")


def against_scipy(names: Sequence[str], runs: int = 5, budget: int = 50_000) -> jaxpso.Table:
    """Ours as a black box, and SciPy's solvers, each restarted until the budget is spent."""
    solvers = {"ours": "black box", "SciPy's DE": "SciPy's DE", "SLSQP": "SLSQP"}
    entries = {}
    for name in names:
        problem = functools.partial(jaxpso.suites.get, name)
        target = problem().optimum + TOLERANCE
        for solver in solvers.values():
            entries[name, solver] = Entry(solver, problem, runs, budget, target)
    ends = hold(entries)

    def cell(name: str, solver: str) -> str:
        end = ends[name, solver]
        evals = end.evals[end.values <= entries[name, solver].target]
        return f"{len(evals)} ({evals.mean():,.0f})" if len(evals) else "0"

    rows = [[name, *(cell(name, solver) for solver in solvers.values())] for name in names]
    title = f"Successes of {runs} within {budget:,} evaluations, and their mean evaluations"
    return jaxpso.Table(["problem", *solvers], rows, title)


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
        "exact": lambda names: protocol(names, black_box=False),
        "black-box": lambda names: protocol(names, black_box=True),
        "float32": single_precision,
        "scipy": against_scipy,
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
