"""The default solver beside Optuna and pymoo, on designs with mixed variables and few calls."""

import argparse
import functools
import time

import moocore
import numpy as np

import jaxpso
from experiments import few_call_rivals, kept
from experiments.mixed_designs import DESIGNS, FRONTS, Design

RUNS = 11
# Optuna's Gaussian process would take days to choose 600 calls for each run of each front.
RIVALS = {
    "designs": {60: ("TPE", "GP"), 300: ("TPE", "GP")},
    "fronts": {80: ("TPE", "GP", "pymoo"), 600: ("TPE", "pymoo")},
}


def judge(design: Design, rows: np.ndarray) -> float:
    """The best feasible objective among some calls; for a front, minus their hypervolume."""
    objectives, excesses = np.split(rows, [len(design.objectives)], axis=1)
    feasible = objectives[np.isfinite(rows).all(axis=1) & (excesses <= 0).all(axis=1)]
    if not design.corners:
        return feasible.min(initial=np.inf)
    best, worst = np.array(design.corners)
    return -moocore.hypervolume((feasible - best) / (worst - best), ref=np.full(len(best), 1.1))


def _run_ours(design: Design, calls: int, seed: int) -> np.ndarray:
    rows = []

    def simulate(**x: object) -> dict[str, float] | None:
        rows.append(np.concatenate(design.evaluate(x)))
        return design.simulate(**x)

    minimize = jaxpso.pareto.minimize if design.corners else jaxpso.minimize
    problem = design._replace(simulate=simulate).as_problem()
    minimize(problem, max_evals=calls, seed=seed, progress=False)
    return np.array(rows)


def _measure(table: str, place: kept.Place) -> str:
    """A solver's median. Ours comes with its milliseconds for each call."""
    (name, calls), solver, start = place[0].split(", "), place[1], time.process_time()
    design = (DESIGNS if table == "designs" else FRONTS)[name]
    run = {"default": _run_ours, "pymoo": few_call_rivals.run_pymoo}.get(
        solver, functools.partial(few_call_rivals.run_optuna, f"{solver}Sampler")
    )
    median = np.median([judge(design, run(design, int(calls), seed)) for seed in range(RUNS)])
    milliseconds = 1000 * (time.process_time() - start) / RUNS / int(calls)
    return f"{abs(median):.5g}" + f" {milliseconds:.0f}" * (solver == "default")


def compare(table: str) -> jaxpso.Table:
    """The medians of every solver on every problem, at both budgets."""
    names, sign = (DESIGNS, 1) if table == "designs" else (FRONTS, -1)
    columns, rows, wins, slowest = ["problem"], [[name] for name in names], [], 0
    for calls, rivals in RIVALS[table].items():
        keys, measure = [f"{name}, {calls}" for name in names], functools.partial(_measure, table)
        cells = kept.beside_ours(f"few calls: {table}", keys, ["default"], rivals, measure)
        columns += [f"default, {calls} calls", *(f"{rival}, {calls}" for rival in rivals)]
        wins.append(0)
        for row, key in zip(rows, keys, strict=True):
            (ours, milliseconds), theirs = (
                cells[key, "default"].split(),
                [cells[key, r] for r in rivals],
            )
            wins[-1] += all(sign * float(ours) <= sign * float(each) for each in theirs)
            slowest = max(slowest, int(milliseconds))
            row += [ours, *theirs]
    figure = "objectives" if sign > 0 else "hypervolumes"
    title = f"Median {figure}. The default is behind no rival on {wins[0]} and on {wins[1]}"
    return jaxpso.Table(
        columns, rows, f"{title} of {len(rows)}, and takes at most {slowest} ms a call"
    )


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=RIVALS)
    print(compare(parser.parse_args().table).to_markdown())


if __name__ == "__main__":
    main()
