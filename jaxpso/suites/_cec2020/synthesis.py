"""CEC 2020 problems rc08 to rc14: process synthesis and design, all with integer variables.

The organisers bound a binary variable by -0.51 and 1.49. Its values are the whole numbers in that
range, 0 and 1, although the functions round anything up to -0.5 to -1, as theirs do.
"""

import jax.numpy as jnp
from jax import Array

from jaxpso._problem.problem import Problem
from jaxpso.suites._benchmark import Benchmark
from jaxpso.suites._cec2020.common import benchmark, whole


def rc08() -> Benchmark:
    """A linear cost of one continuous and one binary variable."""

    def objective(x: Array) -> Array:
        return 2 * x[0] + whole(x[1])

    def inequality(x: Array) -> Array:
        x1, y = x[0], whole(x[1])
        return jnp.stack([1.25 - x1**2 - y, x1 + y - 1.6])

    problem = Problem(
        objective,
        [0, -0.51],
        [1.6, 1.49],
        inequality=inequality,
        integer=[False, True],
        optimum=2.0,
    )
    return benchmark("Process synthesis in two variables", problem)


def rc09() -> Benchmark:
    """A linear cost on an exponential curve, with one binary variable."""

    def objective(x: Array) -> Array:
        return 2 * x[0] + x[1] - whole(x[2])

    def inequality(x: Array) -> Array:
        return jnp.stack([x[1] - x[0] + whole(x[2])])

    def equality(x: Array) -> Array:
        return jnp.stack([x[0] - 2 * jnp.exp(-x[1])])

    problem = Problem(
        objective,
        [0.5, 0.5, -0.51],
        [1.4, 1.4, 1.49],
        inequality=inequality,
        equality=equality,
        integer=[False, False, True],
        optimum=2.557654574,
    )
    return benchmark("Process synthesis and design", problem)


def rc10() -> Benchmark:
    """A quadratic cost in a region that is not convex, with one binary variable."""

    def objective(x: Array) -> Array:
        return 5 * (x[0] - 0.5) ** 2 - 0.7 * whole(x[2]) + 0.8

    def inequality(x: Array) -> Array:
        x1, x2, y = x[0], x[1], whole(x[2])
        return jnp.stack([-jnp.exp(x1 - 0.2) - x2, x2 + 1.1 * y + 1, x1 - y - 0.2])

    problem = Problem(
        objective,
        [0.2, -2.22554, -0.51],
        [1, -1, 1.49],
        inequality=inequality,
        integer=[False, False, True],
        optimum=1.0765430833,
    )
    return benchmark("Process flow sheeting", problem)


def rc11() -> Benchmark:
    """The cheaper of two reactors, with its feed and its volume."""

    def objective(x: Array) -> Array:
        y1, y2 = whole(x[4:6])
        return 7.5 * y1 + 5.5 * y2 + 7 * x[2] + 6 * x[3] + 5 * x[6]

    def inequality(x: Array) -> Array:
        feed, volume, built = x[:2], x[2:4], whole(x[4:6])
        return jnp.concatenate([volume - 10 * built, feed - 20 * built])

    def equality(x: Array) -> Array:
        feed, volume, built = x[:2], x[2:4], whole(x[4:6])
        made = jnp.array([0.9, 0.8]) * (1 - jnp.exp(-jnp.array([0.5, 0.4]) * volume)) * feed
        return jnp.stack(
            [built.sum() - 1, made.sum() - 10, feed.sum() - x[6], jnp.sum(made * built) - 10]
        )

    problem = Problem(
        objective,
        [0, 0, 0, 0, -0.51, -0.51, 0],
        [20, 20, 10, 10, 1.49, 1.49, 40],
        inequality=inequality,
        equality=equality,
        integer=[False] * 4 + [True, True, False],
        optimum=99.238463653,
    )
    return benchmark("Choice between two reactors", problem)


def rc12() -> Benchmark:
    """Three continuous and four binary variables.

    The organisers' program raises `x1 - 1` to the power 22, not 2. In float32 the objective is
    therefore infinite above x1 = 57, far from the feasible x1 <= 1.2.
    """

    def objective(x: Array) -> Array:
        (x1, x2, x3), y = x[:3], whole(x[3:])
        discrete = jnp.sum((y[:3] - 1) ** 2) - jnp.log1p(y[3])
        return discrete + (x1 - 1) ** 22 + (x2 - 2) ** 2 + (x3 - 3) ** 2

    def inequality(x: Array) -> Array:
        (x1, x2, x3), (y1, y2, y3, y4) = x[:3], whole(x[3:])
        return jnp.stack(
            [
                x1 + x2 + x3 + y1 + y2 + y3 - 5,
                x1**2 + x2**2 + x3**2 + y3**2 - 5.5,
                x1 + y1 - 1.2,
                x2 + y2 - 1.8,
                x3 + y3 - 2.5,
                x1 + y4 - 1.2,
                x2**2 + y2**2 - 1.64,
                x3**2 + y3**2 - 4.25,
                x3**2 + y2**2 - 4.64,
            ]
        )

    problem = Problem(
        objective,
        [0] * 3 + [-0.51] * 4,
        [100] * 3 + [1.49] * 4,
        inequality=inequality,
        integer=[False] * 3 + [True] * 4,
        optimum=2.9248305537,
    )
    return benchmark("Process synthesis in seven variables", problem)


def rc13() -> Benchmark:
    """A relative of Himmelblau's problem, with two integer variables.

    The organisers' program squares y1 in the first constraint, which is then never active. The
    listed best, 26887, is rounded down, so that no run could reach it.
    """

    def objective(x: Array) -> Array:
        x1, x3, y1 = x[0], x[2], whole(x[3])
        return 40792.141 - 5.357854 * x1**2 - (0.835689 * x3 + 37.29329) * y1

    def inequality(x: Array) -> Array:
        (x1, x2, x3), (y1, y2) = x[:3], whole(x[3:])
        u = 85.334407 + 0.0056858 * y2 * x3 + 0.0006262 * y1 * x2 - 0.0022053 * y1**2 * x3
        v = 80.51249 + 0.0071317 * y2 * x3 + 0.0029955 * y1 * x2 + 0.0021813 * x1**2
        w = 9.300961 + 0.0047026 * y1 * x2 + 0.0012547 * y1 * x1 + 0.0019085 * x1 * x2
        return jnp.stack([u - 92, v - 110, w - 25])

    problem = Problem(
        objective,
        [27, 27, 27, 77.51, 32.51],
        [45, 45, 45, 102.49, 45.49],
        inequality=inequality,
        integer=[False] * 3 + [True] * 2,
        optimum=26887.422211,
    )
    return benchmark("Process design", problem)


def rc14() -> Benchmark:
    """The cost of a batch plant that makes two products in three stages."""

    def objective(x: Array) -> Array:
        return 250 * jnp.sum(whole(x[:3]) * x[3:6] ** 0.6)

    def inequality(x: Array) -> Array:
        units, volume, cycle, batch = whole(x[:3]), x[3:6], x[6:8], x[8:]
        demand = jnp.array([40000, 20000])
        size = jnp.array([[2, 3, 4], [4, 6, 3]])
        hours = jnp.array([[8, 20, 8], [16, 4, 4]])
        return jnp.hstack(
            [
                jnp.sum(demand * cycle / batch) - 6000,
                jnp.sum(size * batch[:, None], axis=0) - volume,
                jnp.ravel(hours - jnp.outer(cycle, units)),
            ]
        )

    problem = Problem(
        objective,
        [0.51] * 3 + [250] * 3 + [6, 4, 40, 10],
        [3.49] * 3 + [2500] * 3 + [20, 16, 700, 450],
        inequality=inequality,
        integer=[True] * 3 + [False] * 7,
        optimum=53638.942722,
    )
    return benchmark("Multi-product batch plant", problem)


BUILDERS = (rc08, rc09, rc10, rc11, rc12, rc13, rc14)
