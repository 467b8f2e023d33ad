"""The cheapest cantilever, welded to a wall, that carries 6,000 lb at 14 inches.

The variables are the thickness and length of the weld, and the height and width of the bar, all in
inches. Stresses are in psi, and the cost in dollars.

This is the form with seven constraints, from Coello (2000), "Use of a self-adaptive penalty
approach for engineering optimization problems". Other forms change the weld's polar moment or the
buckling load, and have other optima. Stresses and loads are divided by their limits.

Best known: 1.724852, with a weld of 0.205730 by 3.470489 and a bar of 9.036624 by 0.205730.
"""

import jax.numpy as jnp
from jax import Array

import jaxpso

LOAD = 6000.0  # lb
SPAN = 14.0  # in
YOUNGS_MODULUS = 30e6  # psi
SHEAR_MODULUS = 12e6  # psi


def bar_cost(x: dict[str, Array]) -> Array:
    """The cost of the bar, which overlaps the wall by the length of the weld."""
    return 0.04811 * x["bar_height"] * x["bar_width"] * (SPAN + x["weld_length"])


def cost(x: dict[str, Array]) -> Array:
    """The cost of the weld and the bar."""
    return 1.10471 * x["weld_thickness"] ** 2 * x["weld_length"] + bar_cost(x)


def weld_shear(thickness: Array, length: Array, bar_height: Array) -> Array:
    """The greatest shear stress in the weld, from the load and from its moment."""
    throat_area = jnp.sqrt(2) * thickness * length
    offset = (thickness + bar_height) / 2
    radius = jnp.hypot(length / 2, offset)
    polar_moment = 2 * throat_area * (length**2 / 12 + offset**2)
    direct = LOAD / throat_area
    torsional = LOAD * (SPAN + length / 2) * radius / polar_moment
    return jnp.sqrt(direct**2 + direct * torsional * length / radius + torsional**2)


def limits(x: dict[str, Array]) -> dict[str, Array]:
    """Each is met where it is at most zero."""
    thickness, height, width = x["weld_thickness"], x["bar_height"], x["bar_width"]
    bending = 6 * LOAD * SPAN / (width * height**2)
    deflection = 4 * LOAD * SPAN**3 / (YOUNGS_MODULUS * width * height**3)
    correction = 1 - height / (2 * SPAN) * jnp.sqrt(YOUNGS_MODULUS / (4 * SHEAR_MODULUS))
    buckling_load = 4.013 * YOUNGS_MODULUS * height * width**3 / (6 * SPAN**2) * correction
    return {
        "shear_stress": weld_shear(thickness, x["weld_length"], height) / 13600 - 1,
        "bending_stress": bending / 30000 - 1,
        "weld_within_bar": thickness - width,
        "material_cost": 0.10471 * thickness**2 + bar_cost(x) - 5,
        "thinnest_weld": 0.125 - thickness,
        "deflection": deflection - 0.25,
        "buckling": 1 - buckling_load / LOAD,
    }


problem = jaxpso.Problem(
    cost,
    lower={"weld_thickness": 0.1, "weld_length": 0.1, "bar_height": 0.1, "bar_width": 0.1},
    upper={"weld_thickness": 2.0, "weld_length": 10.0, "bar_height": 10.0, "bar_width": 2.0},
    inequality=limits,
    name="welded beam",
    optimum=1.724852,
)
