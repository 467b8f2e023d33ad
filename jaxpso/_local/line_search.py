"""A descent's line search, on an l1 merit function."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._base.batching import select
from jaxpso._base.kernels import in_full_precision
from jaxpso._local.descent import (
    Descent,
    Need,
    Phase,
    all_integer,
    choose,
    interior,
    least_gain,
    limits,
    margins,
    merit_noise,
    off_the_bounds,
    sides,
)
from jaxpso._local.neighbours import neighbour_count
from jaxpso._problem.flat import FlatProblem
from jaxpso.constraints._handler import lexicographic

_VARIABLES_PER_SCOUT, _MOST_SCOUTS = 10, 2


@in_full_precision
def judge(problem: FlatProblem, descent: Descent, values: jax.Array) -> Descent:
    """Accept or reject the trial, whose values these are, by the l1 merit function."""
    box, line, phase, most = problem.box, descent.line, descent.phase, limits(problem)
    new, old = sides(problem, values), sides(problem, descent.values)
    aims, move = most - margins(problem, descent), descent.trial - descent.point
    excess = jnp.maximum(new - aims, 0)
    rise = values[0] - descent.values[0] + descent.prices @ (excess - jnp.maximum(old - aims, 0))
    violation, before = (descent.scale @ jnp.maximum(each - most, 0) for each in (new, old))
    finite = jnp.isfinite(values[0] + violation)
    least, noise = least_gain(problem, descent), merit_noise(problem, descent)
    starts, hops, nudges = (phase == p.value for p in (Phase.START, Phase.NEIGHBOUR, Phase.NUDGE))
    searches, lands = phase == Phase.LINE.value, phase == Phase.LANDING.value

    # A step back to feasibility counts even where the merit function cannot see it.
    better = (rise < searches * 2 * noise) | (searches & (violation < before / 2) & (rise < least))
    better = jnp.where(
        lands, rise < 10 * (least + noise), jnp.where(nudges, violation < before, better)
    )
    if all_integer(problem):
        better = lexicographic((violation, values[0]), (before, descent.values[0]))
    accepted = finite & (starts | better)

    only_hops = all_integer(problem) & ~descent.leaps
    reach = abs(move / descent.unit).max()
    radius = jnp.where(
        line.length < 1, jnp.maximum(descent.radius / 4, 2 * reach), 4 * descent.radius
    )
    moved = descent.at(
        choose(only_hops | nudges | lands, Need.PLAN, Need.JACOBIAN),
        choose(only_hops, Phase.NEIGHBOUR, choose(starts | hops, Phase.LINE, phase)),
        point=descent.trial,
        values=values,
        move=jnp.where(searches, move, 0),
        radius=jnp.where(searches, jnp.minimum(radius, 1), jnp.where(starts, descent.radius, 1)),
        idle=jnp.where(searches & (rise > -noise - 10 * least), descent.idle + 1, 0),
        line=line._replace(failures=jnp.zeros_like(line.failures)),
        last_neighbour=descent.neighbour + neighbour_count(len(box.integers)),
    )

    # Back to the least point of the parabola through the merit function, or more boldly each time.
    failures, gain = line.failures + 1, line.length * line.gain
    share = jnp.clip(gain / (2 * (gain + rise)), 0.1 ** jnp.clip(failures - 1, 1, 3), 0.5)
    length = line.length * jnp.where(finite & ~jnp.isnan(share), share, 0.6**failures)
    shorter = _on_the_line(problem, descent, length)
    spent = (length * line.gain < least) | (failures > 10) | (shorter == descent.point).all()
    curved = (failures == 1) & (~finite | (descent.prices @ excess > rise / 2)) & (len(new) > 0)
    error = new - old - sides(problem, descent.jacobian) @ move
    # Functions often fail just beyond an inequality, so with no values, guess that those curve in.
    guess = 4 * ((move / descent.unit) ** 2).sum() / descent.scale
    error = jnp.where(finite, error, guess * (np.arange(len(new)) < problem.counts[0]))
    stayed = descent.at(
        choose(starts, Need.NOTHING, choose(searches & ~spent & ~curved, Need.VALUES, Need.PLAN)),
        choose(searches & curved, Phase.CORRECTION, choose(searches & spent, Phase.STALLED, phase)),
        trial=shorter,
        line=line._replace(length=length, error=jnp.nan_to_num(error), failures=failures * ~lands),
        neighbour=descent.neighbour + hops,
    )
    # A start that has no values is tried again: off the bounds, or in case it failed by chance.
    again = off_the_bounds(problem, descent)._replace(line=line._replace(failures=failures))
    judged = select(accepted, moved, select(starts & (failures < 3), again, stayed))
    rise = jnp.where(finite, rise, jnp.inf)
    return _scouted(problem, descent, judged, rise, accepted & (-rise > 1e3 * (least + noise)))


def _scouted(
    problem: FlatProblem, descent: Descent, judged: Descent, rise: jax.Array, gained: jax.Array
) -> Descent:
    """The descent with another trial on its line, if a far better one is likely; else `judged`.

    In many variables a trial costs little beside the Jacobian that follows. One that is worse than
    the last sends the search back there, since a Jacobian is always that of the latest trial.
    """
    line, most = descent.line, min(problem.box.size // _VARIABLES_PER_SCOUT, _MOST_SCOUTS)
    if not most:
        return judged
    gain, (last_length, last_rise) = line.length * line.gain, line.fallback
    factor = jnp.where(gain + rise > gain / 8, gain / (2 * (gain + rise)), 4)
    hopes = gained & (line.scouts < most) & (abs(factor - 1) > 0.15)
    worse = (line.scouts > 0) & (line.scouts <= most) & ~(rise < last_rise)
    line = line._replace(
        length=jnp.where(worse, last_length, line.length * factor),
        scouts=jnp.where(worse, most + 1, line.scouts + 1),
        fallback=jnp.stack([line.length, rise]),
    )
    scouting = descent._replace(trial=_on_the_line(problem, descent, line.length), line=line)
    return select((descent.phase == Phase.LINE.value) & (worse | hopes), scouting, judged)


def _on_the_line(problem: FlatProblem, descent: Descent, length: jax.Array) -> jax.Array:
    point = descent.point + length * descent.line.step + length**2 * descent.line.bend
    return jnp.clip(point, *interior(problem.box, descent.point))
