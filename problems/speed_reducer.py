"""The lightest gearbox of one pinion, one gear and their two shafts.

The variables are the face width and module of the teeth, the whole number of teeth on the pinion,
and each shaft's length between bearings and diameter. Lengths are in centimetres.

The problem is from Golinski (1973), "An adaptive optimization system applied to machine synthesis".
Here the second shaft may be as short as 7.3. Sources that start it at 7.8 reach 2996.348.

Best known: 2994.471066, with a face width of 3.5, a module of 0.7, 17 teeth, shaft lengths of 7.3
and 7.715320, and diameters of 3.350215 and 5.286654.
"""

import jax.numpy as jnp
from jax import Array

import jaxpso

BOUNDS = {
    "face_width": (2.6, 3.6),
    "module": (0.7, 0.8),
    "teeth": (17, 28),
    "length_1": (7.3, 8.3),
    "length_2": (7.3, 8.3),
    "diameter_1": (2.9, 3.9),
    "diameter_2": (5.0, 5.5),
}


def weight(x: dict[str, Array]) -> Array:
    """The volume of the gears and shafts, which stands for their weight."""
    width, module, teeth, length_1, length_2, diameter_1, diameter_2 = (x[name] for name in BOUNDS)
    return (
        0.7854 * width * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
        - 1.508 * width * (diameter_1**2 + diameter_2**2)
        + 7.4777 * (diameter_1**3 + diameter_2**3)
        + 0.7854 * (length_1 * diameter_1**2 + length_2 * diameter_2**2)
    )


def limits(x: dict[str, Array]) -> dict[str, Array]:
    """Each is met where it is at most zero."""
    width, module, teeth, length_1, length_2, diameter_1, diameter_2 = (x[name] for name in BOUNDS)
    pinion = module * teeth  # its pitch diameter
    moment_1 = jnp.sqrt((745 * length_1 / pinion) ** 2 + 16.9e6)
    moment_2 = jnp.sqrt((745 * length_2 / pinion) ** 2 + 157.5e6)
    return {
        "tooth_bending": 27 / (width * module * pinion) - 1,
        "tooth_contact": 397.5 / (width * pinion**2) - 1,
        "deflection_1": 1.93 * length_1**3 / (pinion * diameter_1**4) - 1,
        "deflection_2": 1.93 * length_2**3 / (pinion * diameter_2**4) - 1,
        "stress_1": moment_1 / (110 * diameter_1**3) - 1,
        "stress_2": moment_2 / (85 * diameter_2**3) - 1,
        "pinion_size": pinion / 40 - 1,
        "narrowest_face": 5 * module / width - 1,
        "widest_face": width / (12 * module) - 1,
        "shortest_shaft_1": (1.5 * diameter_1 + 1.9) / length_1 - 1,
        "shortest_shaft_2": (1.1 * diameter_2 + 1.9) / length_2 - 1,
    }


problem = jaxpso.Problem(
    weight,
    lower={name: low for name, (low, _) in BOUNDS.items()},
    upper={name: high for name, (_, high) in BOUNDS.items()},
    integer={name: name == "teeth" for name in BOUNDS},
    inequality=limits,
    name="speed reducer",
    optimum=2994.471066,
)
