"""The mathematics of CEC 2017, as the organisers' program of September 2024 computes it.

Each formula takes `z`: the point less its shift, times a matrix where the problem has one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso.suites._root import root

Formula = Callable[[Array], Array]

_TOLERANCE = 1e-4  # On the equalities. It lowers the optima of c08, c09, c10, c15 and c24.


class Definition(NamedTuple):
    """A problem, apart from its size and its data.

    Attributes:
        bound: every variable lies between this and its negative.
        reach: likewise for the organisers' shift.
        conditions: the condition number of each of their matrices. The constraints share one
            matrix, or have one each.
        rotated_objective: whether the objective uses the matrix too.
        solution: given the size, the optimum and the value of every `z[i]` at a point that
            attains it, where these have a closed form.
    """

    title: str
    objective: Formula
    inequality: tuple[Formula, ...] = ()
    equality: tuple[Formula, ...] = ()
    bound: float = 100.0
    reach: float = 50.0
    conditions: tuple[float, ...] = ()
    rotated_objective: bool = False
    solution: Callable[[int], tuple[float, float]] | None = None


def _squares(z: Array) -> Array:
    return jnp.sum(z**2)


def _magnitudes(z: Array) -> Array:
    return jnp.sum(jnp.abs(z))


def _largest_magnitude(z: Array) -> Array:
    return jnp.max(jnp.abs(z))


def _partial_sums(z: Array) -> Array:
    return _squares(jnp.cumsum(z))


def _steps(z: Array) -> Array:
    return _squares(jnp.diff(z))


def _valley(z: Array) -> Array:
    return _squares(z[:-1] ** 2 - z[1:])


def _rosenbrock(z: Array) -> Array:
    return 100 * _valley(z) + _squares(z[:-1] - 1)


def _rastrigin(z: Array) -> Array:
    return jnp.sum(z**2 + 10 * (1 - jnp.cos(2 * jnp.pi * z)))


def _stepped_rastrigin(z: Array) -> Array:
    # Ties round away from zero, where `jnp.round` would go to the even side.
    size = jnp.abs(z)
    return _rastrigin(jnp.where(size < 0.5, z, jnp.floor(2 * size + 0.5) / 2))


def _ackley(z: Array) -> Array:
    funnel = 20 * (1 - jnp.exp(-0.2 * root(jnp.mean(z**2))))
    return funnel + (jnp.e - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * z))))


def _griewank(z: Array) -> Array:
    return _squares(z) / 4000 + 1 - jnp.prod(jnp.cos(z / jnp.sqrt(jnp.arange(1, z.size + 1))))


def _schaffer(z: Array) -> Array:
    radius = root(z**2 + jnp.roll(z, -1) ** 2)
    return jnp.sum(0.5 + (jnp.sin(radius) ** 2 - 0.5) / (1 + 0.001 * radius) ** 2)


def _wide_wells(z: Array) -> Array:
    return jnp.sum(z**2 - 5000 * jnp.cos(0.1 * jnp.pi * z) - 4000)


def _narrow_wells(z: Array) -> Array:
    return jnp.sum(z**2 - 50 * jnp.cos(2 * jnp.pi * z) - 40)


def _sines(z: Array, frequency: float = 1) -> Array:
    return jnp.sum(z * jnp.sin(frequency * z))


def _cosines(z: Array, frequency: float = 1) -> Array:
    return jnp.sum(z * jnp.cos(frequency * z))


def _root_sines(z: Array) -> Array:
    return jnp.sum(z * jnp.sin(2 * root(jnp.abs(z))))


def _wavy_slope(z: Array) -> Array:
    return jnp.sum(z + 100 * (1 - jnp.cos(z / 2)))


def _ball(z: Array) -> Array:
    return _squares(z) - 100 * z.size


def _wave(a: Array) -> Array:
    return jnp.cos(a) + jnp.sin(a)


def _c16_equality(z: Array) -> Array:
    wave = _wave(_magnitudes(z))
    return wave**2 - jnp.exp(wave) + (jnp.e - 1)


def _c17_inequality(z: Array) -> Array:
    others = _squares(z) - z**2
    return 1 - jnp.sum(jnp.sign(jnp.abs(z) - others - 1))


def _c19_inequality(z: Array) -> Array:
    """Positive everywhere: each term is at least `10 * (e**5 - 1)`."""
    radius = root(z[:-1] ** 2 + z[1:] ** 2)
    return 10 * jnp.sum(math.exp(5) - jnp.exp(-0.2 * radius))


def _c20_inequality(z: Array) -> Array:
    cos = jnp.cos(jnp.sum(z))
    return cos**2 - cos / 4 - 0.125


def _zero_at_zero(n: int) -> tuple[float, float]:
    return 0.0, 0.0


def _partial_sums_solution(n: int) -> tuple[float, float]:
    """The least `max(z)`. If that is `t < 0`, the k-th partial sum is at most `k * t`."""
    t = -math.sqrt(_TOLERANCE / sum(k**2 for k in range(1, n + 1)))
    return t, t


def _c09_solution(n: int) -> tuple[float, float]:
    """The least `max(z)`. If that is `t < 0`, each term of the equality is `(t*t - t)**2` or more.

    An even count of negative factors breaks the inequality, so then `t` is zero.
    """
    if n // 2 % 2 == 0:
        return 0.0, 0.0
    t = (1 - math.sqrt(1 + 4 * math.sqrt(_TOLERANCE / (n // 2 - 1)))) / 2
    return t, t


def _c15_solution(n: int) -> tuple[float, float]:
    """The least positive `t` at which `cos(t) + sin(t)` is within the tolerance."""
    t = 3 * math.pi / 4 - math.asin(_TOLERANCE / math.sqrt(2))
    return t, t


DEFINITIONS: dict[int, Definition] = {
    1: Definition("Partial sums in wells", _partial_sums, (_wide_wells,), solution=_zero_at_zero),
    2: Definition(
        "Partial sums in rotated wells",
        _partial_sums,
        inequality=(_wide_wells,),
        conditions=(3,),
        solution=_zero_at_zero,
    ),
    3: Definition(
        "Partial sums in wells, with an equality",
        _partial_sums,
        inequality=(_wide_wells,),
        equality=(lambda z: -_sines(z, 0.1 * jnp.pi),),
        solution=_zero_at_zero,
    ),
    4: Definition(
        "Rastrigin under two sums of sines",
        _rastrigin,
        inequality=(lambda z: -_sines(z, 2), _sines),
        bound=10,
        reach=5,
        solution=_zero_at_zero,  # An isolated feasible point.
    ),
    5: Definition(
        "Rosenbrock in two sets of rotated wells",
        _rosenbrock,
        inequality=(_narrow_wells, _narrow_wells),
        bound=10,
        reach=5,
        conditions=(3, 5),
    ),
    6: Definition(
        "Rastrigin with six equalities",
        _rastrigin,
        equality=(
            lambda z: -_sines(z),
            lambda z: _sines(z, jnp.pi),
            lambda z: -_cosines(z),
            lambda z: _cosines(z, jnp.pi),
            _root_sines,
            lambda z: -_root_sines(z),
        ),
        bound=20,
        reach=10,
        solution=_zero_at_zero,
    ),
    7: Definition(
        "A sum of sines on a wavy surface",
        _sines,
        equality=(_wavy_slope, lambda z: -_wavy_slope(z)),
        bound=50,
        reach=10,
    ),
    8: Definition(
        "Largest variable, with alternate partial sums",
        jnp.max,
        equality=(lambda z: _partial_sums(z[::2]), lambda z: _partial_sums(z[1::2])),
        reach=10,
        solution=lambda n: _partial_sums_solution(n // 2),
    ),
    9: Definition(
        "Largest variable, with a product and a valley",
        jnp.max,
        inequality=(lambda z: jnp.prod(z[1::2]),),
        equality=(lambda z: _valley(z[::2]),),
        bound=10,
        reach=10,
        solution=_c09_solution,
    ),
    10: Definition(
        "Largest variable, with partial sums and steps",
        jnp.max,
        equality=(_partial_sums, _steps),
        solution=_partial_sums_solution,
    ),
    11: Definition("A sum, with a product and steps", jnp.sum, (jnp.prod,), (_steps,), reach=10),
    12: Definition(
        "Rastrigin between a diamond and a sphere",
        _rastrigin,
        inequality=(lambda z: 4 - _magnitudes(z), lambda z: _squares(z) - 4),
    ),
    13: Definition(
        "Rosenbrock under Rastrigin, in a slab",
        _rosenbrock,
        inequality=(
            lambda z: _rastrigin(z) - 100,
            lambda z: jnp.sum(z) - 2 * z.size,
            lambda z: 5 - jnp.sum(z),
        ),
        solution=lambda n: (0.0, 1.0),
    ),
    14: Definition(
        "Ackley on two caps of a sphere",
        _ackley,
        inequality=(lambda z: _squares(z[1:]) + 1 - jnp.abs(z[0]),),
        equality=(lambda z: _squares(z) - 4,),
    ),
    15: Definition(
        "Largest magnitude on nested cubes",
        _largest_magnitude,
        inequality=(_ball,),
        equality=(lambda z: _wave(_largest_magnitude(z)),),
        solution=_c15_solution,
    ),
    16: Definition(
        "Sum of magnitudes on nested diamonds",
        _magnitudes,
        inequality=(_ball,),
        equality=(_c16_equality,),
        solution=_zero_at_zero,
    ),
    17: Definition(
        "Griewank on a sphere, under a sum of signs",
        _griewank,
        inequality=(_c17_inequality,),
        equality=(lambda z: _squares(z) - 4 * z.size,),
    ),
    18: Definition(
        "Stepped Rastrigin in a valley",
        _stepped_rastrigin,
        inequality=(lambda z: 1 - _magnitudes(z), _ball),
        equality=(lambda z: 100 * _valley(z) + jnp.prod(jnp.sin(jnp.pi * (z - 1)) ** 2),),
    ),
    19: Definition(
        "Roots and sines of cubes, never feasible",
        lambda z: jnp.sum(root(jnp.abs(z)) + 2 * jnp.sin(z**3)),
        inequality=(_c19_inequality, lambda z: _squares(jnp.sin(2 * z)) - z.size / 2),
        bound=50,
    ),
    20: Definition(
        "Schaffer in parallel slabs",
        _schaffer,
        inequality=(_c20_inequality, lambda z: jnp.exp(jnp.cos(jnp.sum(z))) - math.exp(0.25)),
    ),
}
"""The problems by number. Those from 21 to 28 are those from 12 to 19, rotated."""

DEFINITIONS |= {
    number + 9: plain._replace(
        title=f"{plain.title} (rotated)", conditions=(3,), rotated_objective=True
    )
    for number, plain in DEFINITIONS.items()
    if 12 <= number <= 19
}
