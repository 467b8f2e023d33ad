"""Ma and Wang's 14 problems with several objectives, in 15 variables.

Ma and Wang (2019), "Evolutionary Constrained Multiobjective Optimization: Test Suite Construction
and Performance Comparisons". The formulas are those of the authors' program, as pymoo has it.

The first one or two variables give a point's position along a surface. The others give a distance,
of at least one, by which that surface is scaled. The constraints see only the objectives.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpso._core.layout import choose_array_module
from jaxpso._problem.problem import Problem
from jaxpso._problem.values import Evaluation
from jaxpso.suites._benchmark import Benchmark
from jaxpso.suites._mw_fronts import true_front

VARIABLES, BUDGET = 15, 60_000


# The distances. Each takes `x`, and the index of its first variable that is not a position.


def _biased(xp: Any, x: Any, first: int) -> Any:
    best = 0.5 + np.arange(first, VARIABLES) / (2 * VARIABLES)
    misses = x[first:] ** (VARIABLES - first - 1) - best
    return 1 - xp.expm1(-10 * misses**2).sum()


def _multimodal(xp: Any, x: Any, first: int) -> Any:
    depths = -xp.expm1(-10 * (x[first:] - np.arange(first, VARIABLES) / VARIABLES) ** 2)
    return 1 + (0.1 / VARIABLES * depths**2 + 3 * xp.sin(np.pi * depths) ** 2).sum()


def _linked(xp: Any, x: Any, first: int) -> Any:
    return 1 + 2 * ((x[first:] + (x[first - 1 : -1] - 0.5) ** 2 - 1) ** 2).sum()


# The problems. Each takes a distance and the positions, and gives objectives and inequalities.


def _sine_along_the_diagonal(xp: Any, f1: Any, f2: Any, frequency: float) -> Any:
    return xp.sin(frequency * np.pi * np.sqrt(2) * (f2 - f1))


def _mw1(xp: Any, g: Any, t: Any) -> Any:
    f1, f2 = t, g - 0.85 * t
    return [f1, f2], [f1 + f2 - 1 - 0.5 * _sine_along_the_diagonal(xp, f1, f2, 2) ** 8]


def _mw2(xp: Any, g: Any, t: Any) -> Any:
    f1, f2 = t, g - t
    return [f1, f2], [f1 + f2 - 1 - 0.5 * _sine_along_the_diagonal(xp, f1, f2, 3) ** 8]


def _mw3(xp: Any, g: Any, t: Any) -> Any:
    f1, f2 = t, g - t
    sine = _sine_along_the_diagonal(xp, f1, f2, 0.75)
    return [f1, f2], [f1 + f2 - (1.05 + 0.45 * sine**6), 0.85 + 0.3 * sine**2 - (f1 + f2)]


def _mw4(xp: Any, g: Any, t: Any, u: Any) -> Any:
    f1, f2, f3 = g * (1 - t) * (1 - u), g * (1 - t) * u, g * t
    return [f1, f2, f3], [f1 + f2 + f3 - 1 - 0.4 * xp.sin(2.5 * np.pi * (f3 - f1 - f2)) ** 8]


def _on_a_circle(xp: Any, g: Any, t: Any, radius: float) -> tuple[Any, Any, Any]:
    """Two objectives, and their angle."""
    height = xp.sqrt(xp.maximum((radius - t) * (radius + t), 0))
    return g * t, g * height, xp.arctan2(height, t)


def _mw5(xp: Any, g: Any, t: Any) -> Any:
    f1, f2, angle = _on_a_circle(xp, g, t, 1)
    wave, square = xp.sin(6 * (np.pi / 2 - 2 * abs(angle - np.pi / 4)) ** 3), f1**2 + f2**2
    outer, inner = 1.7 - 0.2 * xp.sin(2 * angle), (1 + 0.5 * wave, 1 - 0.45 * wave)
    return [f1, f2], [square - outer**2, *(radius**2 - square for radius in inner)]


def _mw6(xp: Any, g: Any, t: Any) -> Any:
    f1, f2, angle = _on_a_circle(xp, g, t, 1.1)
    bump = xp.cos(6 * angle**4) ** 10
    return [f1, f2], [(f1 / (1 + 0.15 * bump)) ** 2 + (f2 / (1 + 0.75 * bump)) ** 2 - 1]


def _mw7(xp: Any, g: Any, t: Any) -> Any:
    f1, f2, angle = _on_a_circle(xp, g, t, 1)
    bump, square = xp.sin(4 * angle) ** 8, f1**2 + f2**2
    return [f1, f2], [square - (1.2 + 0.4 * bump**2) ** 2, (1.15 - 0.2 * bump) ** 2 - square]


def _mw8(xp: Any, g: Any, t: Any, u: Any) -> Any:
    latitude, longitude = np.pi / 2 * t, np.pi / 2 * u
    level = g * xp.cos(latitude)
    objectives = [level * xp.cos(longitude), level * xp.sin(longitude), g * xp.sin(latitude)]
    return objectives, [g**2 - (1.25 - 0.5 * xp.sin(6 * latitude) ** 2) ** 2]


def _between(f2: Any, one: Any, other: Any) -> Any:
    """A value that is negative where `f2` lies between two curves."""
    return (one - f2) * (other - f2)


def _mw9(xp: Any, g: Any, t: Any) -> Any:
    f1, f2 = g * t, g * (1 - t**0.6)
    first = _between(f2, 1 - 0.64 * f1**2, 1 - 0.36 * f1**2)
    second = _between(f2, 1.35**2 - (f1 + 0.35) ** 2, 1.15**2 - (f1 + 0.15) ** 2)
    return [f1, f2], [xp.minimum(first, second)]


def _mw10(xp: Any, g: Any, t: Any) -> Any:
    f1, f2 = g * t**VARIABLES, g * (1 - t ** (2 * VARIABLES))
    return [f1, f2], [
        -_between(f2, 2 - 4 * f1**2, 2 - 8 * f1**2),
        _between(f2, 2 - 2 * f1**2, 2 - 16 * f1**2),
        _between(f2, 1 - f1**2, 1.2 - 1.2 * f1**2),
    ]


def _mw11(xp: Any, g: Any, t: Any) -> Any:
    f1, f2, _ = _on_a_circle(xp, g, t, np.sqrt(2))
    return [f1, f2], [
        -_between(f2, 3 - f1**2, 3 - 2 * f1**2),
        _between(f2, 3 - 0.625 * f1**2, 3 - 7 * f1**2),
        -_between(f2, 1.62 - 0.18 * f1**2, 1.125 - 0.125 * f1**2),
        _between(f2, 2.07 - 0.23 * f1**2, 0.63 - 0.07 * f1**2),
    ]


def _mw12(xp: Any, g: Any, t: Any) -> Any:
    f1, f2 = g * t, g * (0.85 - 0.8 * t - 0.08 * abs(xp.sin(3.2 * np.pi * t)))

    def wavy_line(height: float, slope: float, width: float) -> Any:
        return height - slope * f1 + 0.08 * xp.sin(2 * np.pi * (f2 / height - f1 / width))

    return [f1, f2], [
        -_between(f2, wavy_line(1, 0.625, 1.6), wavy_line(1.4, 0.875, 1.6)),
        _between(f2, wavy_line(1, 0.8, 1.5), wavy_line(1.8, 1.125, 1.6)),
    ]


def _mw13(xp: Any, g: Any, t: Any) -> Any:
    f1, f2 = g * t, g * (5 - xp.exp(t) - 0.5 * abs(xp.sin(3 * np.pi * t)))
    wave = 5 - 0.5 * xp.sin(3 * np.pi * f1)
    return [f1, f2], [
        -_between(f2, wave - (1 + f1 + f1**2 / 2), wave - (1 + 0.7 * f1)),
        _between(f2, wave - xp.exp(f1), wave - (1 + 0.4 * f1)),
    ]


def _mw14(xp: Any, g: Any, t: Any, u: Any) -> Any:
    wave = 1.5 * (xp.sin(1.1 * np.pi * t**2) + xp.sin(1.1 * np.pi * u**2))
    f3 = g * (12 - xp.exp(t) - xp.exp(u) - wave) / 2
    return [t, u, f3], [f3 - (10.2 - t - u - (t**2 + u**2) / 2 - wave) / 2]


@dataclasses.dataclass(frozen=True)
class _Formulas:
    """One problem, whose variables reach from zero to `upper`. Call it with a point."""

    surface: Callable[..., Any]
    distance: Callable[..., Any]
    upper: float = 1.0
    positions: int = 1

    def __call__(self, x: Any) -> Evaluation:
        xp = choose_array_module(x)
        x = xp.asarray(x)
        g = self.distance(xp, x, self.positions)
        return Evaluation(*map(xp.stack, self.surface(xp, g, *x[: self.positions])))


_FORMULAS = {
    "mw1": _Formulas(_mw1, _biased),
    "mw2": _Formulas(_mw2, _multimodal),
    "mw3": _Formulas(_mw3, _linked),
    "mw4": _Formulas(_mw4, _biased, positions=2),
    "mw5": _Formulas(_mw5, _biased),
    "mw6": _Formulas(_mw6, _multimodal, upper=1.1),
    "mw7": _Formulas(_mw7, _linked),
    "mw8": _Formulas(_mw8, _multimodal, positions=2),
    "mw9": _Formulas(_mw9, _biased),
    "mw10": _Formulas(_mw10, _multimodal),
    "mw11": _Formulas(_mw11, _linked, upper=np.sqrt(2)),
    "mw12": _Formulas(_mw12, _biased),
    "mw13": _Formulas(_mw13, _multimodal, upper=1.5),
    "mw14": _Formulas(_mw14, _linked, upper=1.5, positions=2),
}
NAMES = tuple(_FORMULAS)


@functools.cache
def build(name: str, with_front: bool = True) -> Benchmark:
    """The benchmark with this name. Its `optimum` is its true front, which takes a moment."""
    formulas = _FORMULAS[name]
    surface = functools.partial(formulas.surface, np)
    front = true_front(surface, formulas.positions, formulas.upper) if with_front else None
    upper = np.full(VARIABLES, formulas.upper)
    problem = Problem(formulas, 0 * upper, upper, name=name, optimum=front)
    return Benchmark(problem, None, f"{formulas.positions + 1} objectives", BUDGET)
