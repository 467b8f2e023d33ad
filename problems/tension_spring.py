"""The lightest coil spring that meets limits on deflection, stress, surge frequency and size.

The variables are the diameter of the wire and the mean diameter of the coil, in inches, and the
number of active coils, which need not be whole. The objective is proportional to the weight.

The problem is from Arora (1989), "Introduction to Optimum Design". Its constants have the load and
the material folded in.

Best known: 0.012665233, with diameters of 0.051689 and 0.356718, and 11.288966 coils.
"""

from jax import Array

import jaxpso


def weight(x: dict[str, Array]) -> Array:
    """The volume of the wire, with two inactive coils, without the factor `pi**2 / 4`."""
    return (x["coils"] + 2) * x["coil_diameter"] * x["wire_diameter"] ** 2


def limits(x: dict[str, Array]) -> dict[str, Array]:
    """Each is met where it is at most zero."""
    wire, coil, coils = x["wire_diameter"], x["coil_diameter"], x["coils"]
    shear = coil * (4 * coil - wire) / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2)
    return {
        "deflection": 1 - coil**3 * coils / (71785 * wire**4),
        "shear_stress": shear - 1,
        "surge_frequency": 1 - 140.45 * wire / (coil**2 * coils),
        "outer_diameter": (wire + coil) / 1.5 - 1,
    }


problem = jaxpso.Problem(
    weight,
    lower={"wire_diameter": 0.05, "coil_diameter": 0.25, "coils": 2.0},
    upper={"wire_diameter": 2.0, "coil_diameter": 1.3, "coils": 15.0},
    inequality=limits,
    name="tension spring",
    optimum=0.012665233,
)
