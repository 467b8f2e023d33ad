"""The feasibility rule: less violation wins, and of equal violations the lower objective.

Every function here works on JAX's arrays and on NumPy's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.layout import Array, choose_array_module


class Quality(NamedTuple):
    """A point's total violation, and its objective."""

    violation: jax.Array
    objective: jax.Array

    @classmethod
    def worst(cls) -> "Quality":
        """Return the quality that every evaluated point beats."""
        return cls(jnp.full((), jnp.inf, float), jnp.full((), jnp.inf, float))

    def clearly_beats(self, other: "Quality") -> jax.Array:
        """Whether it is better by more than two descents to one minimum would differ."""
        violation, objective = (value + Accuracy.improvement * abs(value) for value in self)
        is_no_less_feasible = self.violation <= other.violation
        return (violation < other.violation) | (is_no_less_feasible & (objective < other.objective))


def beats(first: Sequence[jax.Array], second: Sequence[jax.Array]) -> jax.Array:
    """Whether the first pair of a violation and an objective is strictly the better one."""
    return (first[0] < second[0]) | ((first[0] == second[0]) & (first[1] < second[1]))


def find_best(violation: Array, objective: Array) -> jax.Array:
    """Return the index of the best point along the last axis. A tie goes to the earliest."""
    xp = choose_array_module((violation, objective))
    is_candidate = (violation == violation.min(axis=-1, keepdims=True)) & ~xp.isnan(objective)
    least = xp.where(is_candidate, objective, xp.inf).min(axis=-1, keepdims=True)
    return xp.argmax(is_candidate & (objective == least), axis=-1)


def mark_failures(violation: Array, objective: Array) -> jax.Array:
    """Make the violation infinite for exactly the points that have failed.

    A point has failed if its violation is NaN, or any of its objectives is not finite. A violation
    that is itself infinite becomes the largest float, so that such a point beats a failed one.
    Several objectives lie along a first axis.
    """
    xp = choose_array_module((violation, objective))
    is_finite = xp.isfinite(objective)
    if objective.ndim > violation.ndim:
        is_finite = is_finite.all(axis=0)
    capped = xp.minimum(violation, xp.finfo(violation.dtype).max)
    return xp.where(is_finite & ~xp.isnan(violation), capped, xp.inf)


def restore_infinity(violation: Array) -> jax.Array:
    """Undo the cap of `mark_failures`, to show a violation to a user."""
    xp = choose_array_module(violation)
    return xp.where(violation < xp.finfo(violation.dtype).max, violation, xp.inf)
