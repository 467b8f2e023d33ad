"""Constrained problems that are ill-conditioned, rugged or not smooth, in any number of variables.

Each is a classic function of `z`, the point less a random centre, most of them rotated. A random
half-space through the centre is feasible, and the objective slopes out of it, so that constraint
is active at the optimum, whose value is 0. A ball cuts off the box's corners.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.stats import ortho_group

import jaxpso


def graded(z: Any, condition: float) -> Any:
    """The variables, scaled by factors that rise evenly in their logarithm from 1."""
    return z * condition ** (np.arange(z.shape[-1]) / (z.shape[-1] - 1))


def _rastrigin(z: Any, xp: Any) -> Any:
    return (z**2 + 10 * (1 - xp.cos(2 * np.pi * z))).sum(-1)


def _ackley(z: Any, xp: Any) -> Any:
    z = 6 * z
    bowl = 20 * (1 - xp.exp(-0.2 * xp.sqrt((z**2).mean(-1))))
    return bowl + np.e - xp.exp(xp.cos(2 * np.pi * z).mean(-1))


def _rosenbrock(z: Any, xp: Any) -> Any:
    return (100 * ((z[..., :-1] + 1) ** 2 - z[..., 1:] - 1) ** 2 + z[..., :-1] ** 2).sum(-1)


def _ridge(z: Any, xp: Any) -> Any:
    return z[..., 0] ** 2 + 100 * xp.sqrt((z[..., 1:] ** 2).sum(-1))


# Each takes z and an array module, so that SciPy can have it in NumPy. "Plain" is not rotated.
LANDSCAPES: dict[str, Callable[[Any, Any], Any]] = {
    "ellipsoid": lambda z, xp: (graded(z, 1e3) ** 2).sum(-1),
    "rosenbrock": _rosenbrock,
    "rastrigin": _rastrigin,
    "plain rastrigin": _rastrigin,
    "ackley": _ackley,
    "absolute sum": lambda z, xp: xp.abs(graded(z, 10)).sum(-1),
    "plain absolute sum": lambda z, xp: xp.abs(z).sum(-1),
    "largest": lambda z, xp: xp.abs(z).max(-1),
    "sharp ridge": _ridge,
    "steps": lambda z, xp: (xp.floor(xp.abs(graded(z, 10)) + 0.5) ** 2).sum(-1),
}


def landscape(name: str, variables: int, instance: int = 0, xp: Any = jnp) -> jaxpso.Problem:
    """One instance. With `xp=numpy` its functions also take points along a leading axis."""
    random = np.random.default_rng([instance, variables])
    centre = random.uniform(-3, 3, variables)
    rotation = ortho_group.rvs(variables, random_state=random)
    normal = ortho_group.rvs(variables, random_state=random)[0]

    def objective(x: Any) -> Any:
        z = x - centre
        return LANDSCAPES[name](z if name.startswith("plain") else z @ rotation, xp) + z @ normal

    def inequality(x: Any) -> Any:
        return xp.stack([(centre - x) @ normal, (x**2).mean(-1) - 10], axis=-1)

    return jaxpso.Problem(
        objective, [-5] * variables, 5, inequality=inequality, name=name, optimum=0.0
    )
