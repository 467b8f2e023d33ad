"""Three smooth designs with two objectives, and how far a point is from each one's true front."""

import runpy
from collections.abc import Callable
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from pymoo.problems import get_problem
from scipy.optimize import minimize
from scipy.spatial import KDTree

import jaxpso
from jaxpso._results.indicators import keep_undominated

FILES = {"truss2d": "two_bar_truss.py", "welded_beam": "stiff_welded_beam.py"}
_PROBLEMS = Path(__file__).parent.parent / "problems"
_STEPS = np.linspace(0, 1, 200_001)


def _osy(x: jnp.ndarray) -> jaxpso.Evaluation:
    """Osyczka and Kundu's problem, whose front has five pieces."""
    squares = (x[:5] - np.array([2, 2, 1, 4, 1])) ** 2
    inequality = [
        2 - x[0] - x[1],
        x[0] + x[1] - 6,
        x[1] - x[0] - 2,
        x[0] - 3 * x[1] - 2,
        (x[2] - 3) ** 2 + x[3] - 4,
        4 - (x[4] - 3) ** 2 - x[5],
    ]
    return jaxpso.Evaluation([-squares @ np.array([25, 1, 1, 1, 1]), x @ x], inequality)


def problem(name: str) -> jaxpso.Problem:
    """Our version of the problem that pymoo has under this name."""
    if name == "osy":
        return jaxpso.Problem(_osy, [0, 0, 1, 0, 1, 0], [10, 10, 5, 6, 5, 10])
    return runpy.run_path(str(_PROBLEMS / FILES[name]))["problem"]


def _truss_front() -> np.ndarray:
    """A hyperbola, and then the designs whose short bar is as thick as it may be."""
    volume, depth = 0.004 * (5**0.5 / 0.2) ** _STEPS, 2 + _STEPS
    stress = 8000 * np.hypot(1, depth) / depth
    thick = np.column_stack([100 * (4 + depth**2) / depth / stress, stress])
    return np.vstack([np.column_stack([volume, 400 / volume]), thick])


def _osy_front() -> np.ndarray:
    """What is undominated of five lines of designs."""
    ends = [
        ([5, 1, 1, 0, 5, 0], [5, 1, 5, 0, 5, 0]),
        ([5, 1, 1, 0, 1, 0], [5, 1, 5, 0, 1, 0]),
        ([2, 0, 1, 0, 1, 0], [5, 1, 1, 0, 1, 0]),
        ([0, 2, 1, 0, 1, 0], [0, 2, 5, 0, 1, 0]),
        ([0, 2, 1, 0, 1, 0], [1, 1, 1, 0, 1, 0]),
    ]
    x = np.vstack([start + _STEPS[:, None] * np.subtract(end, start) for start, end in ends])
    return keep_undominated(get_problem("osy").evaluate(x, return_values_of=["F"]))


def _from_a_curve(curve: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    extent = np.ptp(curve, axis=0)
    scaled = curve / extent
    tree = KDTree(scaled)

    def distances(rows: np.ndarray) -> np.ndarray:
        """To the nearer of the two segments that meet at the nearest vertex."""
        point, nearest, found = rows / extent, tree.query(rows / extent)[1], []
        for other in np.maximum(nearest - 1, 0), np.minimum(nearest + 1, len(curve) - 1):
            offset, along = point - scaled[nearest], scaled[other] - scaled[nearest]
            share = (offset * along).sum(axis=1) / np.maximum((along**2).sum(axis=1), 1e-300)
            found.append(np.linalg.norm(offset - share.clip(0, 1)[:, None] * along, axis=1))
        return np.minimum(*found)

    return distances


def _from_the_beams_front(rows: np.ndarray) -> np.ndarray:
    """It has no closed form. This is the cost that SciPy's SLSQP saves at each deflection."""
    beam, extent = get_problem("welded_beam"), np.ptp(rows[:, 0])

    def values(x: np.ndarray) -> dict[str, np.ndarray]:
        beam._evaluate(x[None], out := {})
        return {name: array[0] for name, array in out.items()}

    def least_cost(deflection: float, start: list[float]) -> float:
        def room(x: np.ndarray) -> np.ndarray:
            return np.append(-values(x)["G"], 1 - values(x)["F"][1] / deflection)

        found = minimize(
            lambda x: values(x)["F"][0],
            start,
            method="SLSQP",
            bounds=np.column_stack([beam.xl, beam.xu]),
            constraints={"type": "ineq", "fun": room},
            options={"ftol": 1e-11, "maxiter": 200},
        )
        return found.fun if room(found.x).min() > -1e-9 else np.inf

    starts = [0.3, 5, 9, 0.3], [1, 1, 10, 3], [0.4, 3, 10, 0.5]
    best = [min(least_cost(deflection, start) for start in starts) for deflection in rows[:, 1]]
    return abs(rows[:, 0] - best) / extent


def distance_from_the_front(name: str) -> Callable[[np.ndarray], np.ndarray]:
    """A function of rows of objectives: each one's distance, in extents of the true front."""
    if name == "welded_beam":
        return _from_the_beams_front
    return _from_a_curve(_osy_front() if name == "osy" else _truss_front())
