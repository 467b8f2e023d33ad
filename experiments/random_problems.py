"""Random problems whose true means are known, each for a tight box and for a generous one.

A sample takes standard normal numbers, and works on NumPy's arrays and on JAX's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jaxpso

WIDENING = 1000


class RandomProblem(NamedTuple):
    """A problem whose box is `[lower, upper]` in every variable, or that times `WIDENING`.

    Attributes:
        sample: gives the objective and any one inequality, from `xp`, `x` and `normals` numbers.
        truth: gives their means at `x`.
        least: the least mean objective of a feasible point.
        price: what a unit of violation counts for, which is twice the constraint's multiplier.
        shares_noise: if false, two points never get the same noise, as in a physical experiment.
    """

    sample: Callable[[Any, Any, Any], tuple[Any, ...]]
    truth: Callable[[np.ndarray], tuple[float, ...]]
    least: float
    variables: int
    normals: int
    lower: float
    upper: float
    shares_noise: bool = True
    price: float = 0.0

    def find_bounds(self, is_wide: bool) -> np.ndarray:
        """Return the lower and the upper bounds, as rows."""
        factor = WIDENING if is_wide else 1
        return factor * np.outer([self.lower, self.upper], np.ones(self.variables))

    def as_problem(self, is_wide: bool) -> jaxpso.Problem:
        """The problem, traced."""

        def sample(x: jax.Array, key: jax.Array) -> jaxpso.Evaluation:
            if not self.shares_noise:
                words = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), jnp.uint32)
                key = jax.random.fold_in(key, words.sum(dtype=jnp.uint32))
            return jaxpso.Evaluation(*self.sample(jnp, x, jax.random.normal(key, (self.normals,))))

        return jaxpso.Problem(sample, *self.find_bounds(is_wide), random=True)

    def measure_gap(self, x: np.ndarray) -> float:
        """Return how far a point's true objective is from the least, with any violation priced."""
        objective, *excess = self.truth(np.asarray(x, float))
        return abs(objective - self.least) + self.price * max([0, *excess])


def _add_noise(
    function: Callable[[Any, Any], Any], deviation: float, variables: int, *box: float, shares: bool
) -> RandomProblem:
    return RandomProblem(
        lambda xp, x, z: (function(xp, x) + deviation * z[0],),
        lambda x: (function(np, x),),
        0.0,
        variables,
        1,
        *box,
        shares,
    )


def _valley(xp: Any, x: Any) -> Any:
    return (50 * (x[1:] - x[:-1] ** 2 / 1.5) ** 2 + (1.5 - x[:-1]) ** 2).sum()


_TURN = stats.ortho_group.rvs(8, random_state=1)
_CENTRE = np.linspace(-1.5, 2.5, 8)


def _ellipsoid(xp: Any, x: Any) -> Any:
    return np.geomspace(1, 1e3, 8) @ (_TURN @ (x - _CENTRE)) ** 2


def _ripples(xp: Any, x: Any) -> Any:
    offsets = x - _CENTRE[2:7]
    return (offsets**2 + 2 - 2 * xp.cos(5 * offsets)).sum()


def _rates(xp: Any, x: Any) -> Any:
    return (xp.log((x + 1e-3) / np.array([0.2, 0.6, 1.5, 4, 7])) ** 2).sum()


def _stocks() -> RandomProblem:
    """Six newsvendors with lognormal demands."""
    medians, costs, spread = np.geomspace(5, 60, 6), np.linspace(0.15, 0.7, 6), 0.5

    def truth(x: np.ndarray) -> tuple[float]:
        with np.errstate(divide="ignore"):
            z = np.log(x / medians) / spread
        sold = medians * np.exp(spread**2 / 2) * stats.norm.cdf(z - spread) + x * stats.norm.sf(z)
        return (costs @ x - sold.sum(),)

    def sample(xp: Any, x: Any, z: Any) -> tuple[Any]:
        return (costs @ x - xp.minimum(x, medians * xp.exp(spread * z)).sum(),)

    (least,) = truth(medians * np.exp(spread * stats.norm.isf(costs)))
    return RandomProblem(sample, truth, least, 6, 6, 0, 150)


def _regression() -> RandomProblem:
    """The squared error of a linear model on one observation, whose features are correlated."""
    mixing = np.linalg.cholesky(0.9 ** abs(np.subtract.outer(np.arange(12), np.arange(12))))
    weights = np.cos(np.arange(12))
    return RandomProblem(
        lambda xp, x, z: (((x - weights) @ mixing @ z[1:] + z[0]) ** 2,),
        lambda x: (1 + (((x - weights) @ mixing) ** 2).sum(),),
        1.0,
        12,
        13,
        -3,
        3,
    )


def _constrain(sample: Any, truth: Any, start: np.ndarray, *box: float) -> RandomProblem:
    """Pose a problem with one constraint, whose true means SLSQP solves from a start."""

    def solve(limit: float) -> float:
        slack = {"type": "ineq", "fun": lambda x: limit - truth(x)[1]}
        bounds = [box] * len(start)
        return optimize.minimize(
            lambda x: truth(x)[0], start, bounds=bounds, constraints=slack, tol=1e-12
        ).fun

    price = 2 * (solve(0) - solve(1e-3)) / 1e-3
    return RandomProblem(sample, truth, solve(0), len(start), len(start), *box, price=price)


def _load() -> RandomProblem:
    """The gain from four loads with normal weights, which may exceed a capacity in 2% of cases."""
    gains, means, spreads = np.random.default_rng(4).uniform(0.5, 1.5, (3, 4))

    def truth(x: np.ndarray) -> tuple[float, float]:
        slack = (10 - means @ x) / (np.linalg.norm(spreads * x) + 1e-300)
        return -gains @ x, stats.norm.isf(0.02) - slack

    def sample(xp: Any, x: Any, z: Any) -> tuple[Any, Any]:
        return -gains @ x, ((means + spreads * z) @ x > 10) - 0.02

    return _constrain(sample, truth, np.ones(4), 0, 5)


def _tolerances() -> RandomProblem:
    """Five parts are made with errors. Their mean squared misfit is least under a mean stress."""
    targets, levers = np.array([2.0, -1, 3, 0.5, 1.5]), np.array([1.0, 3, 0.5, 2, 1])

    def truth(x: np.ndarray) -> tuple[float, float]:
        return ((x - targets) ** 2).sum() + 5 * 0.09, levers @ (x**2 + 0.09) - 6

    def sample(xp: Any, x: Any, z: Any) -> tuple[Any, Any]:
        made = x + 0.3 * z
        return ((made - targets) ** 2).sum(), levers @ made**2 - 6

    return _constrain(sample, truth, np.zeros(5), -4, 4)


# The second half was set aside while the solver's settings were chosen.
PROBLEMS = {
    "curved valley": _add_noise(_valley, 0.3, 5, -4, 4, shares=True),
    "measured ellipsoid": _add_noise(_ellipsoid, 1.0, 8, -5, 5, shares=False),
    "stocks": _stocks(),
    "load at risk": _load(),
    "ripples": _add_noise(_ripples, 0.5, 5, -5, 5, shares=True),
    "measured rates": _add_noise(_rates, 0.1, 5, 0, 10, shares=False),
    "regression": _regression(),
    "tolerances": _tolerances(),
}
