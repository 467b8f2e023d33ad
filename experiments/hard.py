"""The default solver on problems that are large, discrete, flat or kinked, beside its rivals.

The solver's settings were chosen on instances 0 of these families, and on assignments 0, 1, 10 and
11, so the tables use others. Rosenbrock's has instance 0 too.
"""

import argparse
import functools
import time

import jax
import numpy as np

import jaxpso
from experiments import families
from experiments.contest import RIVALS, Entry, hold, shown
from experiments.landscapes import landscape
from experiments.machine import describe

RUNS, BUDGET, SOLVED, NEAR = 5, 100_000, 1e-8, 1e-6


def rosenbrock() -> jaxpso.Table:
    """The evaluations to solve it, rotated, in 100 variables."""
    solvers, instances = ["exact", "black box", "SLSQP"], range(5)

    def entry(instance: int, solver: str) -> Entry:
        problem = functools.partial(landscape, "rosenbrock", 100, instance)
        return Entry(solver, problem, RUNS, 3 * BUDGET, SOLVED, solver in RIVALS)

    ends = hold({(i, s): entry(i, s) for i in instances for s in solvers})

    def median(solver: str, *among: int) -> str:
        each = [
            np.where(e.values <= SOLVED, e.evals, np.inf) for e in (ends[i, solver] for i in among)
        ]
        middle = f"{np.median(each):,.0f}" if np.isfinite(np.median(each)) else "unsolved"
        return f"{middle} ({np.isfinite(each).sum()}/{np.size(each)})"

    rows = [[str(i), *(median(solver, i) for solver in solvers)] for i in instances]
    rows.append(["all", *(median(solver, *instances) for solver in solvers)])
    return jaxpso.Table(["instance", *solvers], rows, f"Median evaluations of {RUNS} runs (solved)")


def assignment() -> jaxpso.Table:
    """20 jobs for 5 people, on the default budget."""
    solvers, instances = ["exact", "black box"], range(2, 8)
    problems = {i: functools.partial(families.assignment, i) for i in instances}
    best = {i: round(problems[i]().optimum) for i in instances}
    ends = hold(
        {(i, s): Entry(s, problems[i], RUNS, None, best[i]) for i in instances for s in solvers}
    )
    rows = [
        [i, "CD"[i % 2], best[i], *(f"{ends[i, s].median / best[i] - 1:.1%}" for s in solvers)]
        for i in instances
    ]
    title = f"How far the median of {RUNS} runs is above the optimum"
    return jaxpso.Table(["instance", "type", "milp", *solvers], rows, title)


def plan() -> jaxpso.Table:
    """600 variables and 300 equalities, on the default budget, compilation included."""
    rows = []
    for instance in range(1, 1 + RUNS):
        problem, start = families.production_plan(instance), time.perf_counter()
        result = jaxpso.minimize(problem)
        error = float(result.fun) / problem.optimum - 1 if result.feasible else np.inf
        rows.append([instance, shown(error, 2), round(time.perf_counter() - start)])
    return jaxpso.Table(["instance", "relative to linprog", "seconds"], rows, describe())


def plateaus() -> jaxpso.Table:
    """Objectives that are flat almost everywhere. The optimum is 0."""
    solvers, sizes = ["exact", "psoepc"], (6, 20, 40)
    ends = hold(
        {
            ((name, n), s): Entry(
                s, functools.partial(families.plateau, name, n, 1), RUNS, BUDGET, SOLVED
            )
            for name in families.PLATEAUS
            for n in sizes
            for s in solvers
        }
    )
    rows = [
        [name, *(" : ".join(shown(ends[(name, n), s].median, 3) for s in solvers) for n in sizes)]
        for name in families.PLATEAUS
    ]
    title = f"hybrid : psoepc, each the median of {RUNS} runs of {BUDGET:,} evaluations"
    return jaxpso.Table(["objective", *(f"{n} variables" for n in sizes)], rows, title)


def black_boxes(solvers: list[str], runs: int) -> jaxpso.Table:
    """Bowls in 20 variables, in a corner of many constraints. Each run has its own instance."""
    kinds = [(5, True), (20, False), (50, False)]
    target, instances = families.CORNER + SOLVED, range(1, 1 + runs)
    ends = hold(
        {
            ((name, *kind, i), s): Entry(
                s, functools.partial(families.cornered, name, *kind, i), 1, BUDGET, target, True
            )
            for s in solvers
            for name in families.BOWLS
            for kind in kinds
            for i in instances
        }
    )

    def counts(*problems: tuple[str, int, bool]) -> list[str]:
        """A rival may come near and miss the last digits, so a looser count stands beside."""
        values = ([ends[(*p, i), s].median for p in problems for i in instances] for s in solvers)
        return [
            f"{sum(v <= target for v in each)} ({sum(v <= families.CORNER + NEAR for v in each)})"
            for each in values
        ]

    problems = [(name, *kind) for name in families.BOWLS for kind in kinds]
    rows = [[p[0] + ", warped" * p[2], p[1], *counts(p)] for p in problems]
    rows.append([f"all {runs * len(problems)}", None, *counts(*problems)])
    title = f"Runs of {runs} that come within {SOLVED} ({NEAR}) in {BUDGET:,} calls"
    return jaxpso.Table(["objective", "constraints", *solvers], rows, title)


def main() -> None:
    """The command line."""
    tables = {
        "rosenbrock": rosenbrock,
        "assignment": assignment,
        "plan": plan,
        "plateaus": plateaus,
        "black-boxes": lambda: black_boxes(options.solver, options.runs),
    }
    solvers = ["black box", "pycma", "COBYLA"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument(
        "--solver",
        nargs="+",
        choices=["black box", *RIVALS],
        default=solvers,
        help="for black-boxes",
    )
    parser.add_argument("--runs", type=int, default=RUNS, help="for black-boxes")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.tables:
        print(tables[name]().to_markdown(), flush=True)


if __name__ == "__main__":
    main()
