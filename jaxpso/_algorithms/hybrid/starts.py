"""The points from which the default solver's descents start."""

import jax
import jax.numpy as jnp

from jaxpso._algorithms.hybrid.turns import Kind, Turn
from jaxpso._base.draws import Draws
from jaxpso._local.descent import Descent, begin, interior
from jaxpso._problem.flat import FlatProblem
from jaxpso._search import Best


def new_descent(
    problem: FlatProblem, turn: Turn, best: Best, explored: dict[Kind, jax.Array]
) -> Descent:
    """The descent of this turn. `explored` has the points that the explorers offer."""
    box, random = problem.box, Draws(turn.key)
    lower, upper = box.lower - 0.5 * box.integer, box.upper + 0.5 * box.integer
    uniform, unit = 2 * random.uniform(lower.shape) - 1, box.unit(box.centre)
    # In a box that dwarfs its centre's unit, every other start has a size from anywhere between.
    vast = box.open | ((upper - lower > 1e3 * unit) & (random.uniform() < 0.5))
    # With no bound they spread ever wider, but not far once they need not: functions overflow.
    digits = jnp.minimum(turn.descents / 6, jnp.where(best.violation > 0, 9, 2))
    most = jnp.where(box.open, 10.0**digits, (upper - lower) / unit)
    span = jnp.where(vast, box.spread * 5 * most ** random.uniform(), jnp.inf)
    low, high = jnp.maximum(lower, box.centre - span), jnp.minimum(upper, box.centre + span)
    anywhere = low + (high - low) * (uniform + 1) / 2
    # Basins come in all sizes, so the noise does too; an integer needs half a unit to notice it.
    reach = 0.3 * 0.1 ** random.uniform()
    noise = reach * jnp.where(vast, box.unit(best.point), upper - lower) + 0.5 * box.integer
    starts = explored | {Kind.ANYWHERE: anywhere, Kind.NEARBY: best.point + noise * uniform}
    start = jax.lax.select_n(turn.kind, *(starts.get(kind, best.point) for kind in Kind))
    start = box.snap(jnp.clip(start, box.lower, box.upper)[:, None])[:, 0]
    descent = begin(problem, jnp.clip(start, *interior(box, start)))
    # A start that was chosen for its basin must not leave it at the first step. A leap's model may
    # hold over the whole box, or only nearby.
    leaps = turn.kind == Kind.LEAP.value
    radius = jnp.where(turn.kind >= Kind.NEARBY.value, 0.03, 1)
    radius = jnp.where(leaps, jnp.minimum(30 ** (1 - 2 * random.uniform()), 1), radius)
    return descent.at(descent.need, leaps=leaps, key=random.bits((2,)), radius=radius)
