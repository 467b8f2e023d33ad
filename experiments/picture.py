"""Draw the README's picture, `docs/swarm.png`."""

from pathlib import Path

import jax
from matplotlib import pyplot

import jaxpso

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    figure, (left, right) = pyplot.subplots(ncols=2, figsize=(11, 3.6), layout="constrained")
    problem = jaxpso.suites.get("g24")
    state = jaxpso.init(problem, jaxpso.psoepc(), key=0)
    for _ in range(3):
        state = jaxpso.step(state)
    jaxpso.plots.plane(problem, state, ax=left).set_title("g24: a swarm after three generations")

    names = ["hybrid", "psoepc", "deps", "ipso", "micro_pso"]
    study = jaxpso.compare(names, "g09", runs=25, max_evals=100_000, history=True)
    optimum = jaxpso.suites.get("g09").optimum
    jaxpso.plots.convergence(study.results["g09"], optimum=optimum, ax=right)
    right.set_title("g09: 25 runs of each algorithm")
    figure.savefig(Path(__file__).parents[1] / "docs" / "swarm.png", dpi=90)
