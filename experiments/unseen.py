"""The default solver beside `psoepc()` and SciPy's `differential_evolution`, on `landscapes`.

Every solver has the same budget. The solver's settings were chosen on instance 0, so this uses 1.
"""

import argparse

import jax
import numpy as np

import jaxpso
from experiments import rivals
from experiments.landscapes import LANDSCAPES, landscape
from experiments.machine import describe

RUNS, BUDGET, SOLVED, INSTANCE = 5, 100_000, 1e-8, 1
SCIPY_RUNS = 3  # Each takes far longer than ours.


def medians(name: str, variables: int) -> list[float]:
    """Each solver's median error. Below `SOLVED` all count alike."""
    problem, plain = (landscape(name, variables, INSTANCE, xp) for xp in (jax.numpy, np))
    ends = []
    for algorithm in jaxpso.hybrid(), jaxpso.psoepc():
        result = jaxpso.minimize(problem, algorithm, runs=RUNS, max_evals=BUDGET, target=SOLVED)
        ends.append(np.where(result.feasible, result.fun, np.inf))

    def values(x: np.ndarray) -> tuple[np.ndarray, ...]:
        return plain.objective(x), plain.inequality(x), np.zeros((len(x), 0))

    fresh = (rivals.Counted(values, plain, BUDGET, SOLVED) for _ in range(SCIPY_RUNS))
    ends.append([each.run(rivals.scipy_de, seed).best for seed, each in enumerate(fresh)])
    return [max(float(np.median(errors)), SOLVED) for errors in ends]


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variables", type=int, nargs="+", default=[5, 20, 40])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = []
    for variables in options.variables:
        for name in LANDSCAPES:
            ours, *others = medians(name, variables)
            outcome = "wins" if ours < min(others) else "ties" if ours == min(others) else "loses"
            shown = ("solved" if error == SOLVED else f"{error:.2g}" for error in (ours, *others))
            rows.append([name, variables, *shown, outcome])
    columns = ["landscape", "variables", "hybrid", "psoepc", "differential_evolution", "hybrid"]
    title = (
        f"Median error of {RUNS} runs (SciPy: {SCIPY_RUNS}) of {BUDGET:,} evaluations: {describe()}"
    )
    print(jaxpso.Table(columns, rows, title).to_markdown())


if __name__ == "__main__":
    main()
