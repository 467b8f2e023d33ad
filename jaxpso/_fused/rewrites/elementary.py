"""Elementary functions by polynomials, which work on whole vectors. The C library takes one number.

Each is within four units in the last place. As in XLA, a subnormal number counts as zero.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Constants as sums of parts. All but the last have so few digits that their small multiples are
# exact (Cody and Waite's reduction).
_LOG_OF_TWO = 0.693359375, -2.1219444005469057e-4
_HALF_PI = 1.5707963267341256, 6.077100506303966e-11, 2.0222662487111665e-21, 8.4784276603689e-32
_LARGEST_REDUCED_ANGLE = 1e5
# The terms of each series that reach the last place, by the number of bits in a float.
_TERMS_OF_EXP, _TERMS_OF_LOG, _TERMS_OF_SINE = {32: 7, 64: 13}, {32: 4, 64: 10}, 8
_TERMS_OF_ATAN = {32: 8, 64: 19}
# `erf_inv(x) / x` is smooth in `w = -log(1 - x²)` near zero, and in its root beyond (Giles, 2010).
# These are the ends of the pieces in `w`, and the degrees of their polynomials.
_PIECES_OF_ERF_INV = {32: ((5, 9), (17, 9)), 64: ((6.25, 24), (16, 20), (37, 18))}
_SAMPLES_OF_ERF_INV = 1024  # Their rounding errors average out.


def _polynomial(x: Array, coefficients: Sequence[Any]) -> Array:
    """Horner's rule. The constant term comes first."""
    return functools.reduce(lambda total, each: total * x + each, coefficients[::-1])


def _bits(x: Array) -> int:
    return 8 * x.dtype.itemsize


def _as_integer(x: Any) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"int{_bits(x)}"))


def integer_power(x: Array, y: int) -> Array:
    if y < 0:
        return 1 / integer_power(x, -y)
    if y <= 1:
        return x if y else jnp.ones_like(x)
    root = integer_power(x, y // 2)
    return root * root * x if y % 2 else root * root


def half_power(x: Array) -> Array:
    """`x ** 0.5`, which differs from the root at minus infinity and at minus zero."""
    return jnp.where(x == -np.inf, np.inf, abs(jnp.sqrt(x)))


def _power_of_two(exponent: Array) -> Array:
    """Return two to a power that is a whole number within the range of the float type."""
    info = np.finfo(exponent.dtype)
    # This sum has the biased exponent in its last bits.
    biased = _as_integer(exponent + (2.0**info.nmant + info.maxexp - 1))
    return lax.bitcast_convert_type(biased << info.nmant, exponent.dtype)


def _parts_of_exp(x: Array) -> tuple[Array, Array, Array]:
    """Numbers `a`, `b` and `r` for which `exp(x)` is `a * b * (1 + r)`.

    The first two are powers of two. Their product alone might overflow or vanish too soon.
    """
    limit = 1.1 * math.log(np.finfo(x.dtype).max)
    x = jnp.clip(x, -limit, limit)
    doublings = jnp.round(x * (1 / math.log(2)))
    rest = x - doublings * _LOG_OF_TWO[0] - doublings * _LOG_OF_TWO[1]
    series = [1 / math.factorial(n) for n in range(2, _TERMS_OF_EXP[_bits(x)] + 1)]
    half = jnp.floor(doublings * 0.5)
    change = rest + rest * rest * _polynomial(rest, series)
    return _power_of_two(half), _power_of_two(doublings - half), change


def _exp(x: Array) -> Array:
    first, second, change = _parts_of_exp(x)
    return (first + first * change) * second


def _expm1(x: Array) -> Array:
    first, second, change = _parts_of_exp(x)
    scale = first * second
    return jnp.where(x < 50, scale * change + (scale - 1), (first + first * change) * second)


def _tanh(x: Array) -> Array:
    grown = _expm1(2 * jnp.minimum(abs(x), 20))
    size = grown / (grown + 2)
    return jnp.where(x < 0, -size, size)


def _log(x: Array) -> Array:
    info = np.finfo(x.dtype)
    # It is a power of two, times a mantissa between the roots of a half and of two.
    least_mantissa = np.asarray(math.sqrt(0.5), x.dtype).view(f"int{info.bits}")
    beyond = _as_integer(x) - least_mantissa
    doublings = (beyond >> info.nmant).astype(np.int32).astype(x.dtype)
    mantissa = lax.bitcast_convert_type((beyond & (2**info.nmant - 1)) + least_mantissa, x.dtype)
    # log(1 + f) is 2 atanh(s). Only a correction to `f` is summed, so it rounds little.
    f = mantissa - 1
    s = f / (f + 2)
    series = [2 / (2 * n + 3) for n in range(_TERMS_OF_LOG[info.bits])]
    correction = s * (f - s * s * _polynomial(s * s, series))
    usual = doublings * _LOG_OF_TWO[0] + (f - (correction - doublings * _LOG_OF_TWO[1]))
    unusual = jnp.where(abs(x) < info.tiny, -np.inf, jnp.where(x > 0, x, np.nan))
    return jnp.where((x >= info.tiny) & (x < np.inf), usual, unusual)


def _log1p(x: Array) -> Array:
    total = 1 + x
    is_usual = (x > -1) & (x < 1 / np.finfo(x.dtype).eps)
    return _log(total) + jnp.where(is_usual, (x - (total - 1)) / total, 0)


def trigonometric(angle: Array, name: str) -> tuple[Array, Array]:
    """Return which angles in float64 are too large, and for the others their `sin`, `cos`
    or `tan`.
    """
    quarters = jnp.round(angle * (2 / math.pi))
    rest = functools.reduce(lambda left, part: left - quarters * part, _HALF_PI, angle)
    square, terms = rest * rest, range(1, _TERMS_OF_SINE + 1)
    odd = _polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in terms])
    even = _polynomial(square, [(-1) ** n / math.factorial(2 * n) for n in terms])
    sine, cosine = rest + rest * square * odd, 1 + square * even
    # This sum has the whole number in its last bits.
    quadrant = _as_integer(quarters + (1.5 * 2.0**52 + (name == "cos")))
    is_even, is_large = quadrant & 1 == 0, abs(angle) > _LARGEST_REDUCED_ANGLE
    size = jnp.where(is_even, sine, cosine)
    if name == "tan":
        return is_large, size / jnp.where(is_even, cosine, -sine)
    return is_large, jnp.where(quadrant & 2 == 0, size, -size)


def _atan(x: Array) -> Array:
    """Return the angle is a multiple of an eighth of a turn, plus one whose series is short."""
    size = abs(x)
    is_steep, is_flat = size > 1 + math.sqrt(2), size < math.sqrt(2) - 1
    above = jnp.where(is_flat, size, jnp.where(is_steep, -1, size - 1))
    rest = above / jnp.where(is_flat, 1, jnp.where(is_steep, size, size + 1))
    series = [(-1) ** n / (2 * n + 1) for n in range(1, _TERMS_OF_ATAN[_bits(x)] + 1)]
    eighths = jnp.where(is_flat, 0, jnp.where(is_steep, 2, jnp.ones_like(x)))
    angle = eighths * (math.pi / 4) + (rest + rest * rest * rest * _polynomial(rest * rest, series))
    return jnp.where(x < 0, -angle, angle)


def _ratio_of_erf_inv(w: np.ndarray) -> np.ndarray:
    """`erf_inv(x) / x` for some `w = -log(1 - x²)`, by SciPy."""
    from scipy import special

    x = np.sqrt(-np.expm1(-w))
    return np.where(x < 0.5, special.erfinv(x), special.erfcinv(np.exp(-w) / (1 + x))) / x


@functools.cache
def _fit_erf_inv(low: float, high: float, degree: int) -> list[float]:
    """Return the polynomial for one piece, in a variable from -1 to 1.

    Beyond zero its ends are roots.
    """
    # A turn has so many steps, and the samples lie at the odd steps of its first half.
    steps = 4 * _SAMPLES_OF_ERF_INV
    cosines, odd = np.cos(np.arange(steps) * (2 * np.pi / steps)), np.arange(1, steps // 2, 2)
    places = low + (high - low) * (cosines[odd] + 1) / 2
    ratios = _ratio_of_erf_inv(places**2 if low else places)
    # Chebyshev's series, summed exactly. Rounding in the sums would show in the last places.
    terms = (cosines[n * odd % steps] * (ratios - ratios.mean()) for n in range(degree + 1))
    series = np.array([*map(math.fsum, terms)]) * 2 / len(odd)
    series[0] = series[0] / 2 + ratios.mean()
    return np.polynomial.chebyshev.cheb2poly(series).tolist()


def _erf_inv(x: Array) -> Array:
    w, low = -_log((1 - x) * (1 + x)), 0.0
    root, ratio = jnp.sqrt(w), jnp.zeros_like(x)
    for high, degree in _PIECES_OF_ERF_INV[_bits(x)]:
        place, start, end = (root, math.sqrt(low), math.sqrt(high)) if low else (w, low, high)
        scaled = (place - (start + end) / 2) * (2 / (end - start))
        own = _polynomial(scaled, _fit_erf_inv(start, end, degree))
        ratio, low = jnp.where(w < low, ratio, own) if low else own, high
    return jnp.where(abs(x) == 1, np.inf, ratio) * x


def _sign(x: Array) -> Array:
    one = jnp.ones_like(x)
    return jnp.where(x > 0, one, jnp.where(x < 0, -one, x))


def _of_one_operand(function: Callable[[Array], Array]) -> Callable[..., Array]:
    """Return a rewrite that needs none of its primitive's parameters, such as `accuracy`."""
    return lambda x, **parameters: function(x)


_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "tanh": _tanh,
    "atan": _atan,
    "exp2": lambda x: jnp.power(2, x),
    "erf_inv": _erf_inv,
    "sign": _sign,
    "logistic": lambda x: 1 / (1 + _exp(-x)),
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / jnp.sqrt(x),
    "is_finite": lambda x: abs(x) < np.inf,
}
REWRITES: dict[str, Callable[..., Any]] = {
    **{name: _of_one_operand(function) for name, function in _FUNCTIONS.items()},
    "integer_pow": integer_power,
    "fmuladd": lambda a, b, c: a * b + c,
    "clamp": lambda low, x, high: jax.lax.min(jax.lax.max(x, low), high),
    "polynomial": lambda x, *terms, **parameters: _polynomial(x, terms) + jnp.zeros_like(x),
}
