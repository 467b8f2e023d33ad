"""The default solver beside `psoepc()` and SciPy's `differential_evolution`, on `landscapes`.

Every solver has the same budget. The solver's settings were chosen on instance 0, so this uses 1.
"""

import argparse
import functools

import jaxpso
from experiments.contest import RIVALS, Entry, hold, shown
from experiments.landscapes import LANDSCAPES, landscape
from experiments.machine import describe

RUNS, BUDGET, SOLVED, INSTANCE = 5, 100_000, 1e-8, 1
SCIPY_RUNS = 3  # Each takes far longer than ours.
SOLVERS = "exact", "black box", "psoepc", "SciPy's DE"


def _entry(name: str, variables: int, solver: str) -> Entry:
    problem, is_rival = functools.partial(landscape, name, variables, INSTANCE), solver in RIVALS
    return Entry(solver, problem, SCIPY_RUNS if is_rival else RUNS, BUDGET, SOLVED, is_rival)


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variables", type=int, nargs="+", default=[5, 20, 40])
    problems = [(name, n) for n in parser.parse_args().variables for name in LANDSCAPES]
    ends, rows = hold({(p, s): _entry(*p, s) for p in problems for s in SOLVERS}), []
    for problem in problems:
        errors = [max(ends[problem, solver].median, SOLVED) for solver in SOLVERS]
        ours, other = errors[1], min(errors[2:])
        outcome = "wins" if ours < other else "ties" if ours == other else "loses"
        rows.append(
            [*problem, *("solved" if e == SOLVED else shown(e, 2) for e in errors), outcome]
        )
    title = (
        f"Median error of {RUNS} runs (SciPy: {SCIPY_RUNS}) of {BUDGET:,} evaluations: {describe()}"
    )
    columns = ["landscape", "variables", *SOLVERS, "the black box"]
    print(jaxpso.Table(columns, rows, title).to_markdown())


if __name__ == "__main__":
    main()
