"""CEC 2020 problems rc45 to rc50: synchronous optimal pulse-width modulation of inverters."""

import math

import jax.numpy as jnp
from jax import Array

from jaxpso._problem.problem import Problem
from jaxpso.suites._benchmark import Benchmark
from jaxpso.suites._cec2020.common import benchmark
from jaxpso.suites._root import root

# The odd harmonics up to 97 that are not multiples of three. The organisers leave out the 89th.
_HARMONICS = tuple(k for k in range(5, 98, 2) if k % 3 and k != 89)


def _inverter(levels: int, modulation: float, switches: str, optimum: float) -> Benchmark:
    """The harmonic distortion of an inverter, from its switching angles in degrees.

    The angles must ascend, and must give the fundamental its amplitude.

    Args:
        levels: the number of voltage levels.
        modulation: the fundamental's amplitude, as a fraction of the largest.
        switches: for each angle, whether the voltage steps up or down there.
        optimum: the best-known distortion.
    """
    steps = (levels - 1) // 2
    signs = [1 if switch == "+" else -1 for switch in switches]
    norm = steps * math.sqrt(sum(k**-4 for k in _HARMONICS))

    def amplitudes(x: Array, orders: Array) -> Array:
        return jnp.sum(jnp.array(signs) * jnp.cos(jnp.outer(orders, jnp.radians(x))), axis=1)

    def objective(x: Array) -> Array:
        orders = jnp.array(_HARMONICS)
        return root(jnp.sum((amplitudes(x, orders) / orders**2) ** 2)) / norm

    def inequality(x: Array) -> Array:
        return x[:-1] - x[1:] + 1e-6

    def equality(x: Array) -> Array:
        return amplitudes(x, jnp.ones(1)) - steps * modulation

    lower, upper = [0] * len(signs), [90] * len(signs)
    problem = Problem(
        objective, lower, upper, inequality=inequality, equality=equality, optimum=optimum
    )
    return benchmark(f"Pulse-width modulation of an inverter with {levels} levels", problem)


def rc45() -> Benchmark:
    """An inverter with 3 levels and 25 angles."""
    return _inverter(3, 0.32, "+-+-+-+-+-+-+-+-+-+-+-+-+", optimum=0.03073936)


def rc46() -> Benchmark:
    """An inverter with 5 levels and 25 angles."""
    return _inverter(5, 0.32, "+-++-+-+--+-++-+-+--+-++-", optimum=0.020240335)


def rc47() -> Benchmark:
    """An inverter with 7 levels and 25 angles."""
    return _inverter(7, 0.36, "+-+++---++--+++---++--+++", optimum=0.012783068)


def rc48() -> Benchmark:
    """An inverter with 9 levels and 30 angles."""
    return _inverter(9, 0.32, "++++-+---+--++++-+---+--++++-+", optimum=0.016787535766)


def rc49() -> Benchmark:
    """An inverter with 11 levels and 30 angles."""
    return _inverter(11, 0.3333, "+-+++---++++--+---++++-++--+--", optimum=0.00931187418)


def rc50() -> Benchmark:
    """An inverter with 13 levels and 30 angles."""
    return _inverter(13, 0.32, "+++-+-+-++++----+-+-++++---+-+", optimum=0.01505147)


BUILDERS = (rc45, rc46, rc47, rc48, rc49, rc50)
