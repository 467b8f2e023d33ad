"""CEC 2020 mechanical design: gears, pulleys and a clutch."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._problem.problem import Problem
from jaxpso._problem.values import Evaluation
from jaxpso.suites._benchmark import Benchmark
from jaxpso.suites._cec2020.common import benchmark, choose, whole
from jaxpso.suites._root import root

_UNDEFINED = 1e6  # The organisers' value for a constraint that is complex or infinite.


def rc15() -> Benchmark:
    """The weight of a speed reducer. The number of teeth, x3, is continuous."""

    def objective(x: Array) -> Array:
        width, module, teeth, length, diameter = x[0], x[1], x[2], x[3:5], x[5:]
        gears = 0.7854 * width * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
        return gears + jnp.sum(diameter**2 * (7.477 * diameter + 0.7854 * length - 1.508 * width))

    def inequality(x: Array) -> Array:
        width, module, teeth, length, diameter = x[0], x[1], x[2], x[3:5], x[5:]
        pitch = module * teeth
        moment = jnp.sqrt((745 * length / pitch) ** 2 + jnp.array([16.91e6, 157.5e6]))
        return jnp.hstack(
            [
                27 - width * module * pitch,
                397.5 - width * pitch**2,
                1.93 - pitch * diameter**4 / length**3,
                10 * moment / diameter**3 - jnp.array([1100, 850]),
                pitch - 40,
                5 - width / module,
                width / module - 12,
                jnp.array([1.5, 1.1]) * diameter - length + 1.9,
            ]
        )

    lower, upper = [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5]
    problem = Problem(objective, lower, upper, inequality=inequality, optimum=2994.4244658)
    return benchmark("Speed reducer", problem)


def rc21() -> Benchmark:
    """The mass of a clutch brake. All variables are continuous, even the number of surfaces."""
    omega = 250 * math.pi / 30

    def objective(x: Array) -> Array:
        inner, outer, thickness, _, surfaces = x
        return 7.8e-6 * math.pi * (outer**2 - inner**2) * thickness * (surfaces + 1)

    def inequality(x: Array) -> Array:
        inner, outer, thickness, force, surfaces = x
        squares, cubes = outer**2 - inner**2, outer**3 - inner**3
        pressure = force / (math.pi * squares)
        # The organisers divide by the product of the squares, not their difference.
        speed = omega * 2 / 3 * cubes / (outer * inner) ** 2
        torque = 2 / 3 * 0.6 * force * surfaces * cubes / squares
        time = 55 * omega / (torque + 3)
        return jnp.stack(
            [
                inner - outer + 20,
                (surfaces + 1) * (thickness + 0.5) - 30,
                pressure - 1,
                pressure * speed - 10,
                speed - 10,
                time - 15,
                60 - torque,
                -time,
            ]
        )

    lower, upper = [60, 90, 1, 0, 2], [80, 110, 3, 1000, 9]
    problem = Problem(objective, lower, upper, inequality=inequality, optimum=0.2352424579)
    return benchmark("Multiple-disc clutch brake", problem)


def rc22() -> Benchmark:
    """The largest signed error in the three ratios of a planetary gear train.

    The variables are six numbers of teeth, then indices of the number of planets and two modules.
    The report's objective takes the errors' absolute values, but the program's does not.

    The eighth inequality is 1e6 where the gears' centres cannot form a triangle. The organisers'
    program gives that to every point of a batch that holds one such; here each point stands alone.
    """

    def objective(x: Array) -> Array:
        n1, n2, n3, n4, _, n6 = whole(x[:6])
        second = n6 * (n1 * n3 + n2 * n4) / (n1 * n3 * (n6 - n4))
        return jnp.max(jnp.stack([n6 / n4 - 3.11, second - 1.84, 3.11 - n2 * n6 / (n1 * n3)]))

    def planets(x: Array) -> Array:
        return whole(x[6]) + 2

    def inequality(x: Array) -> Array:
        n1, n2, n3, n4, n5, n6 = whole(x[:6])
        m1, m2 = choose([1.75, 2, 2.25, 2.5, 2.75, 3], x[7:])
        sector = math.pi / planets(x)
        a, b, c = n6 - n3, n4 + n5, n3 + n5
        # Whole numbers, so that the test for a triangle is exact.
        top, bottom = a**2 + b**2 - c**2, 2 * a * b
        triangle = (jnp.abs(top) <= jnp.abs(bottom)) & (bottom != 0)
        angle = jnp.arccos(jnp.clip(top / jnp.where(triangle, bottom, 1), -1, 1))
        clash = (c + 2.5) ** 2 - (a**2 + b**2 - bottom * jnp.cos(2 * sector - angle))
        return jnp.stack(
            [
                m2 * (n6 + 2.5) - 220,
                m1 * (n1 + 2 * n2 + 2) - 220,
                m2 * (n4 + 2 * n5 + 2) - 220,
                jnp.abs(m1 * (n1 + n2) - m2 * a) - m1 - m2,
                n2 + 2.5 - (n1 + n2) * jnp.sin(sector),
                n3 + 2.5 - a * jnp.sin(sector),
                n5 + 2.5 - b * jnp.sin(sector),
                jnp.where(triangle, clash, _UNDEFINED),
                2 * n3 + n4 + 5 - n6,
                2 * n5 + n4 + 5 - n6,
            ]
        )

    def equality(x: Array) -> Array:
        return jnp.stack([jnp.fmod(whole(x[5]) - whole(x[3]), planets(x))])

    problem = Problem(
        objective,
        [16.51, 13.51, 13.51, 16.51, 13.51, 47.51, 0.51, 0.51, 0.51],
        [96.49, 54.49, 51.49, 46.49, 51.49, 124.49, 3.49, 6.49, 6.49],
        inequality=inequality,
        equality=equality,
        integer=True,
        optimum=0.52576870748,
    )
    return benchmark("Planetary gear train", problem)


def rc23() -> Benchmark:
    """The weight of a pulley with four steps, from their diameters and width in millimetres."""
    distance = 3

    def evaluate(x: Array) -> Evaluation:
        diameter, width = 1e-3 * x[:4], 1e-3 * x[4]
        speed = jnp.array([750.0, 450.0, 250.0, 150.0])
        ratio = speed / 350
        weight = 7200 * math.pi / 4 * width * jnp.sum(diameter**2 * (1 + ratio**2))
        step = (ratio - 1) * diameter
        tension = jnp.exp(0.35 * (math.pi - 2 * jnp.arcsin(step / (2 * distance))))
        power = 1.75e6 * 8e-3 * width * (1 - 1 / tension) * math.pi * diameter * speed / 60
        # Each belt's length, less the two spans that all of them share.
        belt = math.pi / 2 * diameter * (1 + ratio) + step**2 / (4 * distance)
        inequality = jnp.concatenate([2 - tension, 0.75 * 745.6998 - power])
        return Evaluation(weight, inequality, belt[0] - belt[1:])

    problem = Problem(evaluate, [0] * 5, [60, 60, 90, 90, 90], optimum=16.069868725)
    return benchmark("Step-cone pulley", problem)


def rc26() -> Benchmark:
    """The volume of a gearbox with four stages, under 86 inequalities.

    The variables are each stage's pinion and gear teeth, then indices of four face widths, five
    abscissas and five ordinates. As in the organisers' program, every centre distance is measured
    from the first pinion, a stress is 1e6 where that distance is zero, and inequalities 79 and 80
    count the pinion of the stage before.
    """
    widths = (3.175, 5.715, 8.255, 12.7)
    sin, cos = math.sin(math.radians(20)), math.cos(math.radians(20))
    service = 55.9 * 1.5 * 1.6
    bending_limit = 2090 * 0.2 / (0.0167 * service)
    contact_limit = (3290 / 464) ** 2 * sin * cos / (0.0334 * service)

    def reach(teeth: Array) -> Array:
        return teeth * jnp.sqrt(sin**2 / 4 + 1 / teeth + 1 / teeth**2)

    def inside(centres: Array, radius: Array) -> Array:
        return jnp.stack([centres + radius - 127, radius - centres], axis=1).ravel()

    def evaluate(x: Array) -> Evaluation:
        pinion, gear = whole(x[:8]).reshape(4, 2).T
        teeth = pinion + gear
        width = choose(widths, x[8:12])
        grid = whole(x[12:]).reshape(2, 5)
        distance = 12.7 * root(jnp.sum((grid[:, 1:] - grid[:, :1]) ** 2, axis=0))
        radius = distance / teeth  # Of a pitch circle, for each tooth.
        volume = math.pi / 1000 * jnp.sum(width * radius**2 * (pinion**2 + gear**2))

        speed = 5000 * jnp.cumprod(jnp.hstack([1, pinion])) / jnp.cumprod(jnp.hstack([1, gear]))
        apart = distance > 0
        load = 366000 / (math.pi * speed[:4]) + 2 * radius * pinion
        bending = load / (4 * width * pinion * jnp.where(apart, radius, 1) ** 2)
        contact = bending * teeth / (pinion * gear)

        # A row for each face width, which is zero in the stages that have another width.
        others = jnp.array([np.delete(widths, row) for row in range(4)])
        chosen = jnp.prod(width - others[:, :, None], axis=1) * jnp.array([[-1], [1], [-1], [1]])
        fewest = jnp.outer(jnp.array([0.945, 0.646, 0.504, 0]), distance)
        most = jnp.outer(jnp.array([1.812, 0.945, 0.646, 0.504]), distance)
        counted = gear + pinion[np.array([[0, 1, 2, 3], [0, 1, 2, 3], [0, 1, 1, 2], [0, 1, 2, 3]])]

        inequality = jnp.hstack(
            [
                jnp.where(apart, bending - bending_limit, _UNDEFINED),
                jnp.where(apart, contact - contact_limit, _UNDEFINED),
                1.4 * math.pi * cos + sin * teeth / 2 - reach(pinion) - reach(gear),
                25.4 - 2 * radius * pinion,
                25.4 - 2 * radius * gear,
                inside(12.7 * grid[:, np.array([0, 2, 3, 4])], (pinion + 2) * radius),
                inside(12.7 * grid[:, 1:], (gear + 2) * radius),
                jnp.ravel((fewest - teeth) * chosen),
                jnp.ravel((counted - most) * chosen),
                245 - speed[4],
                speed[4] - 255,
            ]
        )
        return Evaluation(volume, inequality)

    lower, upper = [6.51] * 8 + [0.51] * 14, [76.49] * 8 + [4.49] * 4 + [9.49] * 10
    problem = Problem(evaluate, lower, upper, integer=True, optimum=35.359231973)
    return benchmark("Four-stage gearbox", problem)


def rc31() -> Benchmark:
    """The squared error in a gear train's ratio, with no constraints.

    The organisers' program does not round the numbers of teeth, so the error can reach zero.
    """

    def objective(x: Array) -> Array:
        return (x[0] * x[1] / (x[2] * x[3]) - 1 / 6.931) ** 2

    return benchmark("Gear train", Problem(objective, [12] * 4, [60] * 4, optimum=0.0))


BUILDERS = (rc15, rc21, rc22, rc23, rc26, rc31)
