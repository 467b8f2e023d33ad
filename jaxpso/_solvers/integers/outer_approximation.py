"""Duran and Grossmann's outer approximation, as a source of starting points.

Its master problem is linear: all the functions at one point, and the cuts from earlier ones. The
solution gives the integers for the next descent, which gives new cuts. For a convex problem that
ends at the optimum. For the sake of the others, each master problem is drawn at random: its point,
which integers are held, and whether it must promise a gain.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import select
from jaxpso._core.draws import Draws
from jaxpso._core.kernels import in_full_precision
from jaxpso._engine.requests import Best
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.integers import branch_and_bound, cuts
from jaxpso._solvers.integers.branch_and_bound import LinearProgram
from jaxpso._solvers.integers.cuts import Cuts, Linearisation
from jaxpso._solvers.integers.simplex import Bounds

# First guesses, checked on MINLPLib and on assignments. The chances that a master problem:
_AT_BEST = 0.6  # is built at the best descent's end, and not at the latest;
_ALL_FREE = 0.4  # holds no integer where it is;
_FORCED_CHANGE = 0.25  # must change one integer, and then need not promise a gain;
_ONE_SIDED = 0.5  # keeps only one side of each nonlinear equality;
_NEARBY = 0.2  # limits the step of each integer;
_DEPTH_FIRST = 0.3  # and is searched depth first.
_LEAST_SHARE_HELD, _MOST_SHARE_HELD = 0.3, 0.9
# A solution must promise to gain this share of the best objective.
_LEAST_GAIN = 1e-6
# The cost of violating the nonlinear constraints, relative to the objective's steepest slope.
_ELASTIC_PENALTY = 100.0
# A real variable may move by this many times its scale. The square of it bounds the two variables
# that the master problem adds.
_LONGEST_STEP = 1e3
# The limit on the tableau's operations is drawn from this range, and that on pivots is fixed.
_LEAST_OPERATIONS, _MOST_OPERATIONS, _MOST_PIVOTS = 3e7, 3e8, 20_000
_MOST_PIVOTS_PER_INTEGER = 200
# A scaled tolerance below this is taken as zero, since using it would make the integers fractional.
_LEAST_SCALED_TOLERANCE = 1e-3


class Proposal(NamedTuple):
    """A starting point, whether it is worth a descent, and the operations that it has taken."""

    point: jax.Array
    is_promising: jax.Array
    operations: jax.Array


def tableau_size(problem: FlatProblem) -> int:
    """Return the number of entries in the master problem's tableau."""
    return (sum(problem.counts) + cuts.capacity(problem)) * (problem.box.size + 2)


@in_full_precision
def propose(
    problem: FlatProblem, pool: Cuts, best: Best, random: Draws, is_wanted: Any
) -> Proposal:
    """Return the solution of a master problem. Unless it `is_wanted`, no pivot is made."""
    box, integers = problem.box, np.array(problem.box.integers)
    base = select(random.uniform() < _AT_BEST, pool.best, pool.latest)
    unit = jnp.where(box.integer, 1, box.unit(base.point))
    is_forced = random.uniform() < _FORCED_CHANGE
    steps = _limit_steps(problem, base, unit, is_forced, random)
    to_beat = best.objective - _LEAST_GAIN * abs(best.objective)
    to_beat = jnp.where((best.violation > 0) | is_forced, jnp.inf, to_beat)
    program = _pose_master_problem(problem, pool, base, unit, steps, to_beat, random)

    def was_tried(whole_steps: jax.Array) -> jax.Array:
        return (pool.assignments == cuts.digest(base.point[integers] + whole_steps)).any()

    size = tableau_size(problem)
    most_pivots = random.log_uniform(_LEAST_OPERATIONS, _MOST_OPERATIONS) / size
    most_pivots = jnp.minimum(
        most_pivots, min(_MOST_PIVOTS, _MOST_PIVOTS_PER_INTEGER * len(integers))
    )
    found = branch_and_bound.solve(
        program, integers, was_tried, is_wanted * most_pivots, random.uniform() < _DEPTH_FIRST
    )
    point = base.point + unit * jnp.nan_to_num(found.point[: box.size])
    return Proposal(point, found.is_found | (best.violation > 0), found.steps * float(size))


def _limit_steps(
    problem: FlatProblem, base: Linearisation, unit: jax.Array, is_forced: jax.Array, random: Draws
) -> Bounds:
    """Return the scaled steps that stay within the bounds, with some of the integers held."""
    box, shape = problem.box, base.point.shape
    is_ordered = box.integer & ~box.mask(box.places.unordered)
    reach = jnp.where(box.integer, jnp.floor(box.unit(base.point)), _LONGEST_STEP)
    if_nearby = jnp.round(random.log_uniform(1, jnp.maximum(reach, 1)))
    reach = jnp.where(box.integer & (random.uniform() < _NEARBY), if_nearby, reach)
    lower = jnp.maximum((box.lower - base.point) / unit, -reach)
    upper = jnp.minimum((box.upper - base.point) / unit, reach)

    can_change = is_ordered & (lower < upper)
    forced = jnp.argmax(jnp.where(can_change, random.uniform(shape), -1))
    is_changed = is_forced & can_change & (jnp.arange(box.size) == forced)
    goes_up = (lower == 0) | ((upper > 0) & (random.uniform() < 0.5))

    share_held = random.between(_LEAST_SHARE_HELD, _MOST_SHARE_HELD)
    share_held = jnp.where(random.uniform() < _ALL_FREE, 0, share_held)
    is_held = box.integer & ~is_changed & ((random.uniform(shape) < share_held) | ~is_ordered)
    return Bounds(
        jnp.where(is_held, 0, jnp.where(is_changed & goes_up, 1, lower)),
        jnp.where(is_held, 0, jnp.where(is_changed & ~goes_up, -1, upper)),
    )


def _pose_master_problem(
    problem: FlatProblem,
    pool: Cuts,
    base: Linearisation,
    unit: jax.Array,
    steps: Bounds,
    to_beat: jax.Array,
    random: Draws,
) -> LinearProgram:
    """Return the linear program in the scaled steps from the base, and in two more variables.

    One is how far the objective's cuts lie above its tangent at the base. The other is the largest
    violation of a nonlinear constraint's cuts, which are elastic since they may be wrong.
    """
    gradient = base.jacobian[0] * unit
    objective_scale = jnp.where(gradient.any(), abs(gradient).max(), 1)
    tolerances = jnp.concatenate(
        [jnp.zeros(1), *map(jnp.full, problem.counts, problem.tolerances)], dtype=float
    )
    is_equality = np.arange(len(tolerances)) > problem.counts[0]
    is_one_sided = ~is_equality | (pool.is_nonlinear & (random.uniform() < _ONE_SIDED))

    # The constraints at the base, and then the cuts. Each is `offset + slopes @ step <= 0`.
    functions = jnp.concatenate([jnp.arange(1, len(tolerances), dtype=jnp.int32), pool.functions])
    slopes = jnp.concatenate([(base.signs[:, None] * base.jacobian)[1:], pool.slopes]) * unit
    offsets = jnp.concatenate(
        [(base.signs * base.values)[1:], pool.constants + pool.slopes @ base.point]
    )
    is_objective = functions == 0
    slopes -= is_objective[:, None] * gradient
    offsets -= is_objective * base.values[0]
    is_in_use = jnp.concatenate([jnp.ones(len(tolerances) - 1, bool), pool.signs != 0])
    is_in_use &= jnp.isfinite(offsets + slopes.sum(axis=1))
    is_two_sided = jnp.pad(~is_one_sided[1:], (0, len(pool.signs)))
    is_elastic = pool.is_nonlinear[functions] & ~is_objective & ~is_two_sided

    scales = jnp.maximum(abs(slopes).max(axis=1), is_objective * objective_scale)
    is_in_use &= scales > 0
    rows = jnp.column_stack([slopes, -objective_scale * is_objective, -scales * is_elastic])
    room = tolerances[functions] / scales
    room = jnp.where(room > _LEAST_SCALED_TOLERANCE, room, 0)
    lower = jnp.where(is_in_use & is_two_sided, -offsets / scales - room, -jnp.inf)
    upper = jnp.where(is_in_use, -offsets / scales + room, jnp.inf)

    # Costs that differ a little keep the simplex method from stalling on ties.
    costs = jnp.append(gradient / objective_scale, jnp.array([1, _ELASTIC_PENALTY]))
    costs += Accuracy.lp_perturbation * random.between(-1, 1, costs.shape)
    return LinearProgram(
        costs=costs,
        rows=jnp.where(is_in_use[:, None], rows / scales[:, None], 0),
        bounds=Bounds(
            jnp.concatenate([steps.lower, jnp.zeros(2), lower]),
            jnp.concatenate([steps.upper, jnp.full(2, _LONGEST_STEP**2), upper]),
        ),
        cutoff=(to_beat - base.values[0]) / objective_scale,
    )
