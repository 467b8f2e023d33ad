"""CEC 2020 problem rc44: the layout of a wind farm."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._problem.problem import Problem
from jaxpso.suites._benchmark import Benchmark
from jaxpso.suites._cec2020.common import benchmark
from jaxpso.suites._root import root

_RADIUS = 40  # Of a rotor.
_SPREAD = 0.01  # The growth of a wake's radius with distance.
_THRUST = 0.8
# For each sector of 15 degrees: the Weibull scale of the wind's speed, and the share of the time.
_SCALES = (
    7, 5, 5, 5, 5, 4, 5, 6, 7, 7, 8, 9.5, 10, 8.5, 8.5, 6.5, 4.6, 2.6, 8, 5, 6.4, 5.2, 4.5, 3.9,
)  # fmt: skip
_SHARES = (
    0.0003, 0.0072, 0.0237, 0.0242, 0.0222, 0.0301, 0.0397, 0.0268, 0.0626, 0.0801, 0.1025, 0.1445,
    0.1909, 0.1162, 0.0793, 0.0082, 0.0041, 0.0008, 0.0010, 0.0005, 0.0013, 0.0031, 0.0085, 0.0222,
)  # fmt: skip


def _deficits(x: Array) -> Array:
    """The fraction of the wind's speed that wakes take, for each sector and turbine."""
    angle = np.radians(np.arange(7.5, 360, 15))[:, None, None]
    cos, sin = jnp.asarray(np.cos(angle)), jnp.asarray(np.sin(angle))
    dx, dy = x[0::2, None] - x[0::2], x[1::2, None] - x[1::2]
    behind, aside = cos * dx + sin * dy, jnp.abs(cos * dy - sin * dx)
    shaded = (behind > 0) & (aside < 2 * _RADIUS + _SPREAD * behind)
    single = (1 - math.sqrt(1 - _THRUST)) / (1 + _SPREAD / _RADIUS * behind) ** 2
    return root(jnp.sum(jnp.where(shaded, single**2, 0), axis=2))


def _mean_power(scale: Array) -> Array:
    """A turbine's mean power in winds of a Weibull distribution with shape 2 and this scale."""
    # Steps of 0.3 from the cut-in speed to the rated one, then one step to the cut-out speed.
    edges = np.append(np.linspace(3.5, 14, 36), 25)
    middles = (edges[:35] + edges[1:36]) / 2
    power = 1500 * np.append(1 / (1 + 5 * np.exp(7.5 - middles)), 1)
    rises = np.diff(power, prepend=0, append=0)
    faster = jnp.exp(-jnp.asarray(edges**2) / scale[..., None] ** 2)
    return jnp.sum(jnp.asarray(rises) * faster, axis=-1)


def rc44() -> Benchmark:
    """The mean power of 15 turbines, negated. It jumps where a turbine enters a wake.

    The variables are each turbine's two coordinates in turn. The organisers' program keeps only
    the first 14 turbines apart, so there are 91 inequalities rather than 105.
    """

    def objective(x: Array) -> Array:
        power = _mean_power(jnp.array(_SCALES)[:, None] * (1 - _deficits(x)))
        return -jnp.sum(jnp.array(_SHARES)[:, None] * power)

    def inequality(x: Array) -> Array:
        sites = x.reshape(15, 2)
        first, second = np.triu_indices(14, 1)
        return 5 * _RADIUS - root(jnp.sum((sites[first] - sites[second]) ** 2, axis=1))

    problem = Problem(objective, [40] * 30, [1960] * 30, inequality=inequality, optimum=-6273.1715)
    return benchmark("Wind farm layout", problem)


BUILDERS = (rc44,)
