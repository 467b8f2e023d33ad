"""The check, at the answer, of the tolerances that a run has measured for its equalities.

In a generous box an equality's typical size may be far above its size at the answer. A search may
never learn that, above all with no local solver. Its best point is then not to be called feasible.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.accuracy import Accuracy
from jaxpso._engine.keepers import Keeper, change_gauge
from jaxpso._engine.record import Record
from jaxpso._engine.task import Task
from jaxpso._problem.box import Box
from jaxpso._problem.values import Values

# A tolerance may be at most this share of the equality's terms.
_WIDEST_SHARE = 0.01
# A variable below this share of its size counts as zero. Differences take steps of this share too.
_SMALL_SHARE = 0.01
_DIRECTIONS = 4
_ROUNDINGS = 1000


def needs_a_check(task: Task) -> bool:
    """Whether a task's runs need the check. A front has no one answer, nor is a sample a value."""
    return task.problem.measures_equalities and type(task.keeper) is Keeper


def place_probes(box: Box, point: jax.Array) -> jax.Array:
    """Return the columns at which the equalities show their terms.

    The first is the point, with zero for each variable that only the tolerance keeps from zero.
    """
    is_next_to_zero = (abs(point) < _SMALL_SHARE * box.sizes(point)) & ~box.integer
    base = jnp.where(is_next_to_zero, jnp.clip(0, box.lower, box.upper), point)
    signs = np.random.default_rng(0).choice([-1, 1], (box.size, _DIRECTIONS))
    signs[:, 0], signs[:, 1] = 1, -1
    steps = _SMALL_SHARE * (base * ~box.integer)[:, None] * np.pad(signs, ((0, 0), (1, 0)))
    return jnp.clip(base[:, None] + steps, box.lower[:, None], box.upper[:, None])


def check_tolerances(
    task: Task, record: Record, evaluate: Callable[[jax.Array], Values], error: Any = 0.0
) -> Record:
    """Return the record, judged again by any narrower tolerance that the terms at its
    best point call for.

    `evaluate` gives the values at some columns. Their changes may have this relative `error`.
    """
    assert record.gauge is not None
    rows = evaluate(place_probes(task.problem.box, record.point)).equality
    changes = jnp.nanmax(abs(rows[:, 1:] - rows[:, :1]), axis=1)
    terms = abs(rows[:, 0]) + changes / _SMALL_SHARE
    # If the terms all vanish, as those of `x[0] = 0` do, the typical size is the only one there is.
    doubt = error * abs(record.values.equality - rows[:, 0]) + record.gauge.least_tolerance
    if task.problem.box.integers:  # Their terms do not show in the changes, but they round.
        doubt += _ROUNDINGS * Accuracy.epsilon * jnp.nan_to_num(record.gauge.typical)
    is_too_wide = (terms > doubt) & (record.gauge.tolerance > _WIDEST_SHARE * terms)
    tolerance = jnp.where(is_too_wide, _WIDEST_SHARE * terms, record.gauge.tolerance)
    return change_gauge(task.problem, record, record.gauge._replace(tolerance=tolerance))
