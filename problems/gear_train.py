"""Four gears, of 12 to 60 teeth each, whose two stages come closest to a ratio of 1/6.931.

Every variable is a whole number of teeth, and only the bounds constrain them.

The problem is from Sandgren (1990), "Nonlinear integer and discrete programming in mechanical
design optimization".

Best known: 2.7008571e-12, with drivers of 16 and 19 teeth and followers of 43 and 49, each pair in
either order. Trying all 49^4 trains shows that none is better.
"""

from jax import Array

import jaxpso

GEARS = ("driver_1", "follower_1", "driver_2", "follower_2")


def squared_error(teeth: dict[str, Array]) -> Array:
    """How far the train's ratio is from the one wanted."""
    ratio = teeth["driver_1"] * teeth["driver_2"] / (teeth["follower_1"] * teeth["follower_2"])
    return (1 / 6.931 - ratio) ** 2


problem = jaxpso.Problem(
    squared_error,
    lower=dict.fromkeys(GEARS, 12),
    upper=dict.fromkeys(GEARS, 60),
    integer=dict.fromkeys(GEARS, True),
    name="gear train",
    optimum=2.7008571e-12,
)
