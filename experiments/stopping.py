"""What the default stop costs: the guard's problems as black boxes, with it and without.

To save time they are compiled, though without derivatives, and the solver takes them to be dear.
"""

import argparse
from typing import Any
from unittest import mock

import numpy as np

import jaxpso
from experiments import guard
from experiments.contest import chosen, without_derivatives
from experiments.processes import side_by_side

RUNS = 20


def _row(name: str) -> list[Any]:
    entry = guard.entries()[name]()
    problem = without_derivatives(entry.problem())
    with mock.patch("jaxpso._jobs.setup.are_dear", return_value=True):
        stopped = jaxpso.minimize(problem, runs=RUNS)
    budget = stopped.settings["max_evals"]
    whole = jaxpso.minimize(problem, runs=RUNS, max_evals=budget, target=entry.target)
    solved = (int((each.feasible & (each.fun <= entry.target)).sum()) for each in (whole, stopped))
    return [name, *solved, budget, int(np.median(stopped.evals))]


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problem", nargs="+", choices=guard.entries(), help="only these")
    rows = list(side_by_side(_row, chosen(list(guard.entries()), parser.parse_args().problem)))
    rows.append(["all", *(sum(column) for column in list(zip(*rows, strict=True))[1:])])
    columns = ["problem", "solved on the whole budget", "with the stop", "budget", "median calls"]
    print(jaxpso.Table(columns, rows, f"{RUNS} runs of each").to_markdown())


if __name__ == "__main__":
    main()
