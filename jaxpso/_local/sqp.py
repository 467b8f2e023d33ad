"""Sequential quadratic programming with a trust region, one request at a time.

A descent never calls the user's functions. It asks for the values at `trial` (`judge` is told
them), then for the Jacobian if it moved there (`learn`), and then solves a quadratic programme for
its next trial (`plan`). Once the continuous variables have settled, it tries integer neighbours.

Steps are measured in the unit box. Row 0 of every array of rows is the objective; the others
should be at most zero, an equality having become the two edges of its tolerance band.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.batching import select
from jaxpso._core.box import Box
from jaxpso._core.values import Tolerances, Values
from jaxpso._local.neighbours import neighbour_count, next_neighbour
from jaxpso._local.qp import elastic_price, solve_qp
from jaxpso.constraints._handler import lexicographic


class Need(enum.IntEnum):
    """What a descent waits for."""

    NOTHING = 0
    VALUES = 1
    JACOBIAN = 2
    PLAN = 3


class Descent(NamedTuple):
    """One local search.

    Attributes:
        need: a `Need`.
        trial: the point to evaluate next.
        point, values: the last accepted point, and the values there.
        step: how the continuous variables last moved; zero after an integer moved.
        jacobian: of the scaled rows at `point`, in the unit box.
        scale: each row's factor, set once by its first gradient.
        hessian: the BFGS estimate for the Lagrangian.
        multipliers: of the last quadratic programme.
        weights: Powell's running weights for the constraints.
        prices: the weights by which `trial` will be judged.
        radius: of the trust region.
        steps: how many trials have been made, failed neighbours aside.
        settled: whether the continuous variables have converged.
        neighbour, last_neighbour: the next integer neighbour to try, and where to give up.
    """

    need: jax.Array
    trial: jax.Array
    point: jax.Array
    values: Values
    step: jax.Array
    jacobian: jax.Array
    scale: jax.Array
    hessian: jax.Array
    multipliers: jax.Array
    weights: jax.Array
    prices: jax.Array
    radius: jax.Array
    steps: jax.Array
    settled: jax.Array
    neighbour: jax.Array
    last_neighbour: jax.Array


# The work of one iteration of the quadratic programme at 500 variables and 500 constraint rows.
_MOST_WORK = 500**2 * 1000


def too_large(box: Box, constraints: tuple[int, int]) -> str | None:
    """Why a problem is beyond dense refinement, if it is."""
    variables, rows = len(_free(box)), constraints[0] + 2 * constraints[1]
    if variables <= 500 and variables**2 * (variables + rows) <= _MOST_WORK:
        return None
    return (
        f"{variables} continuous variables with {sum(constraints)} constraints are beyond dense"
        " refinement, whose limit is 500 variables, or fewer with many constraints"
    )


def _free(box: Box) -> np.ndarray:
    return np.flatnonzero(~box.integer)


def _take(array: jax.Array, box: Box) -> jax.Array:
    """The continuous variables' entries along the last axis."""
    return array[..., _free(box)] if box.integers else array


def _eps() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def _interior(box: Box) -> tuple[jax.Array, jax.Array]:
    """The bounds, inset by a hair: a square root or a logarithm has no gradient on them."""
    inset = 4 * _eps() * (box.upper - box.lower) * ~box.integer
    return box.lower + inset, box.upper - inset


def _need(need: Need) -> jax.Array:
    return jnp.asarray(need.value, jnp.int32)


def begin(box: Box, point: jax.Array, constraints: tuple[int, int]) -> Descent:
    """A descent that starts at `point`, for so many inequalities and equalities."""
    point = jnp.clip(point, *_interior(box))
    free, rows = len(_free(box)), constraints[0] + 2 * constraints[1]
    return Descent(
        need=_need(Need.VALUES),
        trial=point,
        point=point,
        values=Values(jnp.zeros(()), jnp.zeros(constraints[0]), jnp.zeros(constraints[1])),
        step=jnp.zeros(free),
        jacobian=jnp.zeros((1 + rows, box.size if free else 0)),
        scale=jnp.ones(1 + rows),
        hessian=jnp.eye(free),
        multipliers=jnp.zeros(rows),
        weights=jnp.zeros(rows),
        prices=jnp.zeros(rows),
        radius=jnp.ones(()),
        steps=jnp.zeros((), jnp.int32),
        settled=jnp.asarray(free == 0),
        neighbour=jnp.zeros((), jnp.int32),
        last_neighbour=jnp.zeros((), jnp.int32),
    )


def _stack(values: Values) -> jax.Array:
    objective, inequality, equality = values
    return jnp.concatenate([objective[None], inequality, equality, -equality])


def _limits(descent: Descent, tolerances: Tolerances) -> jax.Array:
    """The most that each constraint's row may be."""
    inequalities = len(descent.values.inequality)
    is_inequality = np.arange(len(descent.weights)) < inequalities
    return jnp.where(is_inequality, tolerances.inequality, tolerances.equality)


def _aims(descent: Descent, box: Box, tolerances: Tolerances) -> jax.Array:
    """The scaled limits, drawn in by more than the rounding error of a row.

    Without the margin a point is feasible under `jit` and not when the user checks it in NumPy.
    """
    limits = descent.scale[1:] * _limits(descent, tolerances)
    if not len(_free(box)):
        return limits
    width = jnp.where(box.upper > box.lower, box.upper - box.lower, jnp.inf)
    sensitivity = _take(jnp.abs(descent.jacobian[1:] * descent.point / width), box).sum(axis=1)
    margin = jnp.maximum(_eps() ** MARGIN * sensitivity, 1e-5 * limits)
    is_equality = np.arange(len(limits)) >= len(descent.values.inequality)
    return limits - jnp.where(is_equality, jnp.minimum(margin, limits / 2), margin)

MARGIN = 0.8

def judge(descent: Descent, values: Values, box: Box, tolerances: Tolerances) -> Descent:
    """Accept or reject the trial, whose values these are, by the l1 merit function."""
    aims, first = _aims(descent, box, tolerances), descent.steps == 0
    new, old = descent.scale * _stack(values), descent.scale * _stack(descent.values)
    new_excess, old_excess = jnp.maximum(new[1:] - aims, 0), jnp.maximum(old[1:] - aims, 0)
    continuous = len(_free(box)) > 0
    if continuous:
        better = new[0] - old[0] + descent.prices @ (new_excess - old_excess) < 0
    else:
        better = lexicographic((new_excess.sum(), new[0]), (old_excess.sum(), old[0]))
    accepted = jnp.isfinite(new[0] + new_excess.sum()) & (first | better)

    width = jnp.where(box.upper > box.lower, box.upper - box.lower, 1)
    step = _take((descent.trial - descent.point) / width, box)
    length = jnp.abs(step).max(initial=0)
    hopped = (box.integer & (descent.trial != descent.point)).any()
    moved = descent._replace(
        need=_need(Need.JACOBIAN if continuous else Need.PLAN),
        point=descent.trial,
        values=values,
        step=jnp.where(hopped, 0, step),
        radius=jnp.where(hopped, 1, jnp.maximum(descent.radius, 2 * length)),
        steps=descent.steps + 1,
        settled=jnp.asarray(not continuous),
        last_neighbour=descent.neighbour + neighbour_count(len(box.integers)),
    )
    stayed = descent._replace(
        need=jnp.where(first, _need(Need.NOTHING), _need(Need.PLAN)),
        radius=length / 4,
        steps=descent.steps + ~hopped,
        neighbour=descent.neighbour + hopped,
    )
    return select(accepted, moved, stayed)


def learn(descent: Descent, jacobian: Values, box: Box) -> Descent:
    """Take in the Jacobian at the point just accepted, and update the Hessian by damped BFGS."""
    slopes = _stack(jacobian) * (box.upper - box.lower)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    steepest = jnp.abs(slopes).max(axis=1)
    first_scale = jnp.where(jnp.isfinite(1 / steepest), 1 / steepest, 1)
    scale = jnp.where(descent.steps == 1, first_scale, descent.scale)
    slopes *= scale[:, None]

    # Multipliers near the elastic price mean an infeasible subproblem, not curvature.
    sound = descent.multipliers.max(initial=0) < elastic_price() / 2
    lagrangian = jnp.concatenate([jnp.ones(1), jnp.where(sound, descent.multipliers, 0)])
    change = _take(lagrangian @ (slopes - descent.jacobian), box)
    hessian = _damped_bfgs(descent.hessian, descent.step, change)
    return descent._replace(need=_need(Need.PLAN), jacobian=slopes, scale=scale, hessian=hessian)


def _damped_bfgs(hessian: jax.Array, step: jax.Array, change: jax.Array) -> jax.Array:
    """Powell's update, which stays positive definite. A zero step changes nothing."""
    expected = hessian @ step
    curvature, seen = step @ expected, step @ change
    share = jnp.where(seen < 0.2 * curvature, 0.8 * curvature / (curvature - seen), 1)
    change = share * change + (1 - share) * expected
    gain = jnp.outer(change, change) / (step @ change)
    updated = hessian + gain - jnp.outer(expected, expected) / curvature
    return jnp.where((curvature > 0) & jnp.isfinite(updated.sum()), updated, hessian)


def plan(descent: Descent, box: Box, tolerances: Tolerances) -> Descent:
    """Choose the next trial, or finish."""
    hop, exhausted = jnp.zeros(box.size), descent.settled
    if box.integers:
        integers = np.array(box.integers)
        # A neighbour costs a quadratic programme where there are continuous variables too.
        most = 4_000 if len(_free(box)) else 40_000
        stop = jnp.where(descent.settled, jnp.minimum(descent.last_neighbour, most), 0)
        room = (descent.point - box.lower)[integers], (box.upper - descent.point)[integers]
        neighbour, change = next_neighbour(descent.neighbour, stop, *room)
        hop = hop.at[integers].set(jnp.where(descent.settled, change, 0))
        exhausted &= neighbour >= stop
        descent = descent._replace(neighbour=neighbour)
    if len(_free(box)):
        descent = _newton_trial(descent, hop, box, tolerances)
    else:
        descent = descent._replace(trial=descent.point + hop)
    finished = exhausted if box.integers else descent.settled
    finished |= descent.steps >= STEPS + PER * box.size
    return descent._replace(
        need=jnp.where(finished, _need(Need.NOTHING), _need(Need.VALUES)),
        trial=jnp.clip(descent.trial, *_interior(box)),
    )

STEPS, PER = 100, 10

def _newton_trial(descent: Descent, hop: jax.Array, box: Box, tolerances: Tolerances) -> Descent:
    """The trial that is best by the quadratic model, the integers having changed by `hop`."""
    width = box.upper - box.lower
    unit = jnp.where(width > 0, width, 1)
    rows = descent.scale[1:] * _stack(descent.values)[1:]
    offsets = rows - _aims(descent, box, tolerances)
    if box.integers:
        offsets += descent.jacobian[1:] @ (hop / unit)
    radius = jnp.where(descent.settled, 1, descent.radius)
    lower, upper = (
        _take(jnp.where(width > 0, jnp.clip((bound - descent.point) / unit, -radius, radius), end), box)
        for bound, end in zip(_interior(box), (-1, 1), strict=True)
    )
    slopes = _take(descent.jacobian, box)
    step, multipliers, _, _ = solve_qp(
        descent.hessian, slopes[0], slopes[1:], offsets, lower, upper, descent.need == Need.PLAN.value
    )
    weights = jnp.maximum(multipliers, (descent.weights + multipliers) / 2)

    relief = jnp.maximum(offsets, 0) - jnp.maximum(offsets + slopes[1:] @ step, 0)
    predicted = weights @ relief - step @ (slopes[0] + descent.hessian @ step / 2)
    feasible = (rows <= descent.scale[1:] * _limits(descent, tolerances)).all()
    converged = feasible & (predicted < _eps() ** STOP)
    converged |= ~(jnp.abs(step).max() > TINY * _eps())
    move = jnp.zeros(box.size).at[_free(box)].set(step) if box.integers else step
    return descent._replace(
        trial=descent.point + hop + move * width,
        multipliers=multipliers,
        # A neighbour's weights must not outlive it. It also pays for breaking a constraint that
        # the linear model had thought safe, whose weight may be zero.
        weights=jnp.where(descent.settled, descent.weights, weights),
        prices=jnp.where(descent.settled, weights + 10, weights),
        settled=descent.settled | converged,
    )

STOP = 0.8
TINY = 8
