"""pymoo's algorithms for several objectives."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from pymoo.algorithms.moo.cmopso import CMOPSO
from pymoo.algorithms.moo.ctaea import CTAEA
from pymoo.algorithms.moo.mopso_cd import MOPSO_CD
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

import jaxpso
from experiments import kept
from jaxpso import pareto

POINTS, RUNS = 100, 11
MW_BUDGET = 60_000
REFERENCE = 1.1


def _ctaea(objectives: int) -> CTAEA:
    if objectives == 2:
        return CTAEA(get_reference_directions("das-dennis", 2, n_partitions=POINTS - 1))
    return CTAEA(get_reference_directions("energy", objectives, POINTS, seed=0))


RIVALS: dict[str, Callable[[int], Any]] = {
    "NSGA-II": lambda objectives: NSGA2(POINTS),
    "C-TAEA": _ctaea,
    "MOPSO-CD": lambda objectives: MOPSO_CD(POINTS, archive_size=POINTS),
    "CMOPSO": lambda objectives: CMOPSO(POINTS),
}


def hypervolumes(fronts: list[np.ndarray], true_front: np.ndarray) -> np.ndarray:
    """Those of the fronts, on scales on which the true front reaches from zero to one."""
    least, extent = true_front.min(axis=0), np.ptp(true_front, axis=0)
    reference = np.full(len(least), REFERENCE)
    return np.array([pareto.hypervolume((rows - least) / extent, reference) for rows in fronts])


def front(rival: str, name: str, max_evals: int, seed: int) -> np.ndarray:
    """The feasible rows of one run's front, on pymoo's own version of a problem."""
    problem = get_problem(name)
    algorithm = RIVALS[rival](problem.n_obj)
    try:
        found = minimize(problem, algorithm, ("n_eval", max_evals), seed=seed, copy_algorithm=False)
    except ValueError as error:
        if "cannot be empty" not in str(error):
            raise
        # CMOPSO fails when it has no leader to draw. It is credited with what it has found.
        print(f"{rival} failed on {name} after {algorithm.evaluator.n_eval} calls", file=sys.stderr)
        found = algorithm.result()
    return np.zeros((0, problem.n_obj)) if found.F is None else found.F[found.CV[:, 0] <= 0]


def _measured_on_mw(place: kept.Place) -> str:
    name, rival = place
    fronts = [front(rival, name, MW_BUDGET, seed) for seed in range(RUNS)]
    return " ".join(map(str, hypervolumes(fronts, jaxpso.suites.get(name).optimum).round(6)))


def on_mw(names: list[str]) -> dict[kept.Place, np.ndarray]:
    """The hypervolume of each run of each rival, on these problems."""
    cells = kept.cells("mw", names, RIVALS, _measured_on_mw)
    return {place: np.array(cell.split(), float) for place, cell in cells.items()}
