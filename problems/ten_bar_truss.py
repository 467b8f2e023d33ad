r"""The lightest ten-bar cantilever truss, with its stiffness equations solved at every point.

    wall 5-----3-----1
         | \ / | \ / |      two square bays of 360 inches
         | / \ | / \ |
    wall 6-----4-----2      100 kips hang from each of joints 2 and 4

The variables are the bars' cross-sections, in square inches. No stress may exceed 25 ksi, and no
joint may move more than 2 inches along either axis. The weight is in pounds.

The truss is from Venkayya (1971), "Design of optimum structures". A local minimum near 5076.7
catches many searches.

Best known: 5060.85, with areas of 30.52, 0.1, 23.20, 15.22, 0.1, 0.551, 7.457, 21.04, 21.53, 0.1.
"""

import math

import jax.numpy as jnp
from jax import Array

import jaxpso

YOUNGS_MODULUS = 1e4  # ksi
DENSITY = 0.1  # lb/in^3
JOINTS = {1: (720, 360), 2: (720, 0), 3: (360, 360), 4: (360, 0), 5: (0, 360), 6: (0, 0)}  # in
BARS = [(5, 3), (3, 1), (6, 4), (4, 2), (3, 4), (1, 2), (5, 4), (6, 3), (3, 2), (4, 1)]
LOADS = {1: (0, 0), 2: (0, -100), 3: (0, 0), 4: (0, -100)}  # kips, at each joint that can move


def stretch(start: int, end: int) -> list[float]:
    """How much a bar lengthens when each free joint moves an inch along each axis."""
    length = math.dist(JOINTS[start], JOINTS[end])
    direction = [(b - a) / length for a, b in zip(JOINTS[start], JOINTS[end], strict=True)]
    sign = {start: -1, end: 1}
    return [sign.get(joint, 0) * cosine for joint in LOADS for cosine in direction]


LENGTHS = [math.dist(JOINTS[start], JOINTS[end]) for start, end in BARS]
STRETCH = [stretch(start, end) for start, end in BARS]


def weight(x: dict[str, Array]) -> Array:
    """The weight of the bars."""
    return DENSITY * jnp.sum(x["area"] * jnp.array(LENGTHS))


def limits(x: dict[str, Array]) -> dict[str, Array]:
    """Each is met where it is at most zero: one for each bar, and two for each free joint."""
    stretches, lengths = jnp.array(STRETCH), jnp.array(LENGTHS)
    stiffness = stretches.T * (YOUNGS_MODULUS * x["area"] / lengths) @ stretches
    displacement = jnp.linalg.solve(stiffness, jnp.array(list(LOADS.values()), float).ravel())
    stress = YOUNGS_MODULUS * (stretches @ displacement) / lengths
    return {"stress": jnp.abs(stress) / 25 - 1, "displacement": jnp.abs(displacement) / 2 - 1}


problem = jaxpso.Problem(
    weight,
    lower={"area": [0.1] * len(BARS)},
    upper={"area": [35.0] * len(BARS)},
    inequality=limits,
    name="ten-bar truss",
    optimum=5060.85,
)
