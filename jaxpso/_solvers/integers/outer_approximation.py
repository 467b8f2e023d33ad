"""Duran and Grossmann's outer approximation, as a source of starting points.

Its master problem is linear: all the functions at one point, and the cuts from earlier ones. The
solution gives the integers for the next descent, which gives new cuts. For a convex problem that
ends at the optimum. For the sake of the others, each master problem is drawn at random: its point,
which integers are held, and whether it must promise a gain. Where branch and bound proves too slow,
more are held, as in a large neighbourhood search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import draws
from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import select
from jaxpso._core.draws import Draws
from jaxpso._core.kernels import in_full_precision
from jaxpso._engine.requests import Best
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.integers import branch_and_bound, cuts
from jaxpso._solvers.integers.branch_and_bound import LinearProgram
from jaxpso._solvers.integers.cuts import Cuts, Linearisation
from jaxpso._solvers.integers.simplex import Bounds

# All tuned on MINLPLib, on assignments and on lot sizes. The chances that a master problem:
_AT_BEST = 0.6  # is built at the best descent's end, and not at the latest;
_ALL_FREE = 0.4  # holds as few integers as it can afford to;
_WINDOW = 0.5  # leaves those free that lie side by side;
_FORCED_CHANGE = 0.1  # must change one integer, and then need not promise a gain;
_ONE_SIDED = 0.5  # keeps only one side of each nonlinear equality;
_NEARBY = 0.2  # limits the step of each integer;
_DEPTH_FIRST = 0.3  # and is searched depth first.
_LEAST_SHARE_HELD, _MOST_SHARE_HELD = 0.3, 0.9
# The factors on the limit on the share that is free, and the least number that it must allow.
_SHRINKING, _GROWTH, _LEAST_FREE = 0.85, 1.05, 4
_MOST_ROUNDS_OF_CUTS = 7
# Posing a master problem takes about as long as this many pivots.
_PIVOTS_TO_POSE = 20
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
    """The outcome of a master problem.

    Attributes:
        point, is_promising: a starting point, and whether it is worth a descent.
        operations: the work that it has taken.
        most_free: the limit on the share of the integers that the next one leaves free.
    """

    point: jax.Array
    is_promising: jax.Array
    operations: jax.Array
    most_free: jax.Array


def tableau_size(problem: FlatProblem) -> int:
    """Return the number of entries in the master problem's tableau."""
    return (sum(problem.counts) + cuts.capacity(problem)) * (problem.box.size + 2)


@in_full_precision
def propose(
    problem: FlatProblem,
    pool: Cuts,
    best: Best,
    most_free: jax.Array,
    random: Draws,
    is_wanted: Any,
) -> Proposal:
    """Solve master problems until one promises something. Unless that `is_wanted`, solve none."""
    size = tableau_size(problem)
    most_pivots = random.log_uniform(_LEAST_OPERATIONS, _MOST_OPERATIONS) / size
    most_pivots = jnp.minimum(
        most_pivots, min(_MOST_PIVOTS, _MOST_PIVOTS_PER_INTEGER * len(problem.box.integers))
    )

    def goes_on(state: tuple[Proposal, jax.Array]) -> jax.Array:
        return is_wanted & ~state[0].is_promising & (state[0].operations < most_pivots * size)

    def try_another(state: tuple[Proposal, jax.Array]) -> tuple[Proposal, jax.Array]:
        last, key = state
        new = _solve_master(problem, pool, best, last.most_free, most_pivots, Draws(key))
        return new._replace(operations=last.operations + new.operations), draws.derive_key(key)

    nothing = Proposal(best.point, jnp.asarray(False), jnp.zeros(()), most_free)
    return jax.lax.while_loop(goes_on, try_another, (nothing, random.bits((2,))))[0]


def _solve_master(
    problem: FlatProblem,
    pool: Cuts,
    best: Best,
    most_free: jax.Array,
    most_pivots: jax.Array,
    random: Draws,
) -> Proposal:
    """Draw one master problem, and solve it within so many pivots."""
    box, integers = problem.box, np.array(problem.box.integers)
    is_at_best, is_forced = random.uniform() < _AT_BEST, random.uniform() < _FORCED_CHANGE
    base = select(is_at_best, pool.best, pool.latest)
    unit = jnp.where(box.integer, 1, box.unit(base.point))
    wanted = 1 - random.between(_LEAST_SHARE_HELD, _MOST_SHARE_HELD) * (
        random.uniform() >= _ALL_FREE
    )
    share_free = jnp.minimum(wanted, most_free)
    steps = _limit_steps(problem, base, unit, is_forced, share_free, random)
    to_beat = best.objective - _LEAST_GAIN * abs(best.objective)
    to_beat = jnp.where((best.violation > 0) | is_forced, jnp.inf, to_beat)
    program = _pose_master_problem(problem, pool, base, unit, steps, to_beat, random)

    def was_tried(whole_steps: jax.Array) -> jax.Array:
        return (pool.assignments == cuts.digest(base.point[integers] + whole_steps)).any()

    is_depth_first, rounds = (
        random.uniform() < _DEPTH_FIRST,
        random.integers((), _MOST_ROUNDS_OF_CUTS + 1),
    )
    found = branch_and_bound.solve(
        program, integers, was_tried, most_pivots, is_depth_first, rounds
    )
    point = base.point + unit * jnp.nan_to_num(found.point[: box.size])

    # The limit falls after a tree that was too large, and rises after one that it has kept small.
    if_too_large = _SHRINKING * jnp.sqrt(share_free * most_free)
    if_solved = most_free * jnp.where(wanted > most_free, _GROWTH, 1)
    most_free = jnp.where(found.steps >= most_pivots, if_too_large, if_solved)
    return Proposal(
        point=point,
        is_promising=found.is_found | (best.violation > 0),
        operations=(found.steps + _PIVOTS_TO_POSE) * float(tableau_size(problem)),
        most_free=jnp.minimum(jnp.maximum(most_free, _LEAST_FREE / len(integers)), 1),
    )


def _limit_steps(
    problem: FlatProblem,
    base: Linearisation,
    unit: jax.Array,
    is_forced: jax.Array,
    share_free: jax.Array,
    random: Draws,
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

    is_free = is_ordered & (_draw_keys(box, random) < share_free)
    is_held = box.integer & ~is_changed & ~is_free
    return Bounds(
        jnp.where(is_held, 0, jnp.where(is_changed & goes_up, 1, lower)),
        jnp.where(is_held, 0, jnp.where(is_changed & ~goes_up, -1, upper)),
    )


def _draw_keys(box: Box, random: Draws) -> jax.Array:
    """Return a uniform number for each variable. Those with the least stay free.

    They may rise along one axis of each array, so that a window of it stays free, such
    as some weeks of a plan.
    """
    along_axes = []
    for shape in box.layout.shapes:
        shares = (np.indices(shape or (1,)).T / (shape or 1)).T
        along_axes.append(shares[[0, -1]].reshape(2, -1))
    places = jnp.asarray(np.hstack(along_axes), float)[random.integers((), 2)]
    in_order = (places + random.uniform()) % 1
    return jnp.where(random.uniform() < _WINDOW, in_order, random.uniform((box.size,)))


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
