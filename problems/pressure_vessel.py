"""The cheapest cylindrical vessel with hemispherical heads that holds 750 cubic feet.

Plate comes in steps of 1/16 inch, so `shell` and `head` are thicknesses counted in sixteenths. The
inner `radius`, and the `length` of the cylinder, are in inches.

The problem is from Sandgren (1990), "Nonlinear integer and discrete programming in mechanical
design optimization", in the form of Coello (2000), "Use of a self-adaptive penalty approach for
engineering optimization problems". Lower costs in print allow any thickness, or a longer cylinder.

Best known: 6059.714335, with 13 and 7 sixteenths, a radius of 42.098446 and a length of 176.636596.
"""

import jax.numpy as jnp
from jax import Array

import jaxpso

PLATE_STEP = 1 / 16  # in
CAPACITY = 750 * 12**3  # in^3


def cost(x: dict[str, Array]) -> Array:
    """The cost of material, forming and welding."""
    shell, head = PLATE_STEP * x["shell"], PLATE_STEP * x["head"]
    radius, length = x["radius"], x["length"]
    return (
        0.6224 * shell * radius * length
        + 1.7781 * head * radius**2
        + 3.1661 * shell**2 * length
        + 19.84 * shell**2 * radius
    )


def limits(x: dict[str, Array]) -> dict[str, Array]:
    """Each is met where it is at most zero."""
    radius, length = x["radius"], x["length"]
    volume = jnp.pi * radius**2 * (length + 4 / 3 * radius)
    return {
        "shell_thickness": 0.0193 * radius - PLATE_STEP * x["shell"],
        "head_thickness": 0.00954 * radius - PLATE_STEP * x["head"],
        "volume": 1 - volume / CAPACITY,
        "length": length / 240 - 1,  # the bounds imply it, but the published form has it
    }


problem = jaxpso.Problem(
    cost,
    lower={"shell": 1, "head": 1, "radius": 10.0, "length": 10.0},
    upper={"shell": 99, "head": 99, "radius": 200.0, "length": 200.0},
    integer={"shell": True, "head": True, "radius": False, "length": False},
    inequality=limits,
    name="pressure vessel",
    optimum=6059.714335,
)
