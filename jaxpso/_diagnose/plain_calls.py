"""The check of an answer against the user's own functions, called without tracing.

A search runs a compiled copy of the functions. This check shows any difference between that copy
and the original at the answer, whatever its cause.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxpso._core.layout import precision
from jaxpso._core.warn import FLOAT64_REMEDY
from jaxpso._jax.on_host import call_on_host
from jaxpso._jax.program import trace_afresh
from jaxpso._problem.args import Args
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.mistakes import BLACK_BOX_REMEDY
from jaxpso._problem.problem import Problem
from jaxpso._problem.traced import Traced
from jaxpso._problem.values import ValueLayouts, Values, flatten_evaluation
from jaxpso._problem.variables.tree import as_in_python

# An accelerator multiplies float32 matrices to 11 bits, in an order that depends on the batch.
_EPSILON_OF_AN_ACCELERATOR = 2.0**-11
# The error allowed, in units of epsilon, in a value that no small step in the point changes.
_ROUNDINGS = 16
_MOST_NAMED = 3

_PlainCall: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""Gives all the functions' values at a flat point, in one array."""


class _PlainOutcome(NamedTuple):
    """The outcome of a plain call.

    Attributes:
        values: what it gave.
        wrong: which of them differ from the reported ones by more than rounding.
        repeats: false if a second call gave other values.
    """

    values: np.ndarray
    wrong: np.ndarray
    repeats: bool


def find_disagreement(
    problem: Problem, flat: FlatProblem, functions: Traced, point: np.ndarray, values: Values
) -> str | None:
    """Return how the functions differ from these `values` beyond rounding, and the likely cause."""
    if not np.isfinite(point).all():
        return None
    reported = np.hstack(values).astype(float)

    as_traced = functools.partial(_as_traced, problem, functions)

    def compare(call: _PlainCall) -> _PlainOutcome | None:
        try:
            return _compare(call, flat.box, functions, point, reported)
        except Exception:
            return None  # They cannot be called in this way.

    # The functions gave their own warnings when they were traced.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        found = (
            compare(lambda point: _call(problem, flat, point, np.asarray, quickly=True))
            or compare(lambda point: _call(problem, flat, point, jax.device_put, quickly=True))
            or compare(lambda point: _call(as_traced(), flat, point, jax.device_put, quickly=True))
        )
        if found and not found.wrong.any():
            return None
        # A disagreement stands only if JAX itself shows it, one operation at a time.
        with trace_afresh():
            found = (
                compare(lambda point: _call(problem, flat, point, jax.device_put))
                or compare(lambda point: _call(as_traced(), flat, point, jax.device_put))
                or found
            )
    if not (found and found.wrong.any()):
        return None
    several = flat.constraints.objective
    names = [*(several.names("fun") if several else ["the objective"]), *flat.constraints.names()]
    listed = [
        f"{names[row]} is {found.values[row]:.9g}, not {reported[row]:.9g}"
        for row in np.flatnonzero(found.wrong)[:_MOST_NAMED]
    ]
    return (
        "Called plainly at its best point, the problem's functions disagree with their compiled"
        f" form: {'; '.join(listed)}. {_guess_cause(problem, found.repeats)}"
    )


def _call(
    problem: Problem,
    flat: FlatProblem,
    point: np.ndarray,
    as_array: Callable[[np.ndarray], Any],
    quickly: bool = False,
) -> np.ndarray:
    """Return all the functions' values, given `x` as NumPy's arrays or as JAX's."""
    x = as_in_python(problem.variables, flat.box.layout.unflatten(point.astype(precision())))
    x = jax.tree.map(lambda leaf: leaf if type(leaf) is int else as_array(leaf), x)
    # NumPy code may write into its arguments.
    args = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, problem.args)

    def evaluate() -> tuple[Values, ValueLayouts]:
        return flatten_evaluation(
            problem._with(args=args).evaluate(x), (), bool(problem._front_size)
        )

    values, constraints = call_on_host(evaluate) if quickly else evaluate()
    if constraints != flat.constraints:
        return np.full(flat.constraints.width, np.nan)
    return np.hstack(values).astype(float)


def _as_traced(problem: Problem, functions: Traced) -> Problem:
    """Return the problem with JAX's arrays in `args`, for functions that call such
    methods as `astype`.
    """
    leaves, structure = jax.tree.flatten(problem.args)
    for place, leaf in functions.convert_data({p: leaves[p] for p in functions.args}).items():
        leaves[place] = jax.device_put(leaf)
    return problem._with(args=jax.tree.unflatten(structure, leaves))


def _compare(
    call: _PlainCall, box: Box, functions: Traced, point: np.ndarray, reported: np.ndarray
) -> _PlainOutcome:
    """Compare a plain call with the reported values, to half of the digits."""
    epsilon = max(functions.costs.epsilon, float(np.finfo(precision()).eps))
    if jax.default_backend() != "cpu" and precision() == np.float32:
        epsilon = max(epsilon, _EPSILON_OF_AN_ACCELERATOR)
    values = call(point)
    wrong = ~np.isclose(values, reported, rtol=epsilon**0.5, atol=0, equal_nan=True)
    if not wrong.any():
        return _PlainOutcome(values, wrong, repeats=True)
    # A callback may well be noisy, and its noise then counts as rounding below.
    if not (functions.costs.is_opaque or np.array_equal(call(point), values, equal_nan=True)):
        return _PlainOutcome(values, wrong, repeats=False)

    # A relative test fails for a value near zero, such as an active constraint's, whose terms
    # cancel. Allow it instead the change that a relative step of about sqrt(epsilon) causes.
    rounding = np.zeros_like(values)
    for step, factor in _list_small_steps(box, point, 2 * epsilon**0.5):
        change = factor * abs(call(np.clip(point + step, box.lower, box.upper)) - values)
        rounding = np.maximum(rounding, np.where(np.isfinite(change), change, 0))
        if not (wrong := wrong & ~(abs(values - reported) <= rounding)).any():
            break
    wrong &= (rounding > 0) | ~(abs(values - reported) <= _ROUNDINGS * epsilon)
    return _PlainOutcome(values, wrong, repeats=True)


def _list_small_steps(
    box: Box, point: np.ndarray, share: float
) -> Iterator[tuple[np.ndarray, float]]:
    """Steps of this relative length, each with a factor for the change in the values.

    An integer variable takes a whole step, so its factor is `share`.
    """
    uneven = np.random.default_rng(0).uniform(0.5, 1, box.size)
    lengths = share * uneven * np.maximum(box.sizes(point), abs(point))
    alternating = (-1) ** np.arange(box.size)
    for signs in alternating, -1, 1, -alternating:
        if not box.integer.all():
            yield np.where(box.integer, 0, signs * lengths), 1.0
        if (is_counted := box.integer & ~box.mask(box.places.unordered)).any():
            yield signs * is_counted, share


def _guess_cause(problem: Problem, repeats: bool) -> str:
    if not repeats:
        return (
            "They give other values at every call, so they are random or keep a state, which"
            f" tracing froze. Fix their random numbers, or {BLACK_BOX_REMEDY}"
        )
    causes = [
        "a global, an attribute or an array that was edited after they were traced",
        "Python code that treats a traced value otherwise than a number",
    ]
    if Args(problem.args, {}).has_whole_numbers:
        causes.insert(0, "whole numbers in args that overflow (write them as floats)")
    if precision() == np.float32:
        causes.append(f"the range of float32 ({FLOAT64_REMEDY})")
    return f"Likely causes: {'; '.join(causes)}"
