"""The default solver beside pycma on random problems, in tight boxes and in generous ones."""

import argparse
import warnings

import numpy as np

import jaxpso
from experiments import kept
from experiments.machine import digits
from experiments.random_problems import PROBLEMS, RandomProblem

RUNS, BUDGET = 11, 30_000
# pycma's values are means: of so many samples under a constraint, and of more as its noise handler
# asks, up to this many times as many.
_SAMPLES_UNDER_A_CONSTRAINT, _MOST_REPEATS = 25, 30
_BOXES = "tight", "wide"


def _run_pycma(problem: RandomProblem, is_wide: bool, is_strict: bool, seed: int) -> np.ndarray:
    """The last mean of CMA-ES with its noise handler, under a penalty or the feasibility rule."""
    import cma

    random, (lower, upper) = np.random.default_rng(seed), problem.find_bounds(is_wide)
    samples = _SAMPLES_UNDER_A_CONSTRAINT if problem.price else 1

    def penalised(x: np.ndarray) -> float:
        normals = random.normal(size=(samples, problem.normals))
        objective, *excess = np.mean([problem.sample(np, x, each) for each in normals], axis=0)
        violation = max([0, *excess])
        return (
            1e12 * (1 + violation)
            if violation and is_strict
            else objective + problem.price * violation
        )

    options = {"bounds": [lower, upper], "maxfevals": BUDGET // samples, "seed": seed + 1}
    options |= {"verbose": -9, "tolstagnation": BUDGET, "maxiter": BUDGET}
    handler = cma.NoiseHandler(problem.variables, [1, 1, _MOST_REPEATS], np.mean)
    start, step = random.uniform(lower, upper), (upper - lower)[0] / 4
    with warnings.catch_warnings(action="ignore"):
        return cma.fmin2(penalised, start, step, options, noise_handler=handler)[1].result.xfavorite


def _measure(place: kept.Place) -> str:
    """The median gap of a solver's runs. Under a constraint, pycma gets its better rule."""
    (name, box), solver = place[0].split(", "), place[1]
    problem, is_wide = PROBLEMS[name], box == "wide"
    if solver == "pycma":
        rules = [False, True] if problem.price else [False]
        tries = [[_run_pycma(problem, is_wide, rule, s) for s in range(RUNS)] for rule in rules]
    else:
        posed = problem.as_problem(is_wide)
        tries = [jaxpso.minimize(posed, max_evals=BUDGET, runs=RUNS, progress=False).x]
    return str(digits(min(np.median([*map(problem.measure_gap, runs)]) for runs in tries), 2))


def main() -> None:
    """The command line."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    rows, solvers = [f"{name}, {box}" for name in PROBLEMS for box in _BOXES], ["default", "pycma"]
    cells = kept.beside_ours("noise", rows, solvers[:1], solvers[1:], _measure)
    wins = sum(float(cells[row, "default"]) <= float(cells[row, "pycma"]) for row in rows)
    table = [
        [name, *(cells[f"{name}, {box}", s] for box in _BOXES for s in solvers)]
        for name in PROBLEMS
    ]
    columns = ["problem", *(f"{solver}, {box} box" for box in _BOXES for solver in solvers)]
    title = (
        f"Median gaps after {BUDGET:,} samples: the default is no worse in {wins} of {len(rows)}"
    )
    print(jaxpso.Table(columns, table, title).to_markdown())


if __name__ == "__main__":
    main()
