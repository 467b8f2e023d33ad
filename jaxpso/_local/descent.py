"""The state of one descent by sequential quadratic programming, and the figures read off it.

Values are one vector: the objective, the inequalities, the equalities. The *sides* are the
constraints as upper limits, an equality having become the two edges of its tolerance band.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._base.layout import precision
from jaxpso._local.differences import Differences, forward_differences
from jaxpso._local.qp import Iterate, no_iterate
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem


class Need(enum.IntEnum):
    """The request that a descent waits for."""

    NOTHING = 0
    VALUES = 1
    JACOBIAN = 2
    PLAN = 3
    RETRY = 4
    NOISE = 5


class Phase(enum.IntEnum):
    """The kind of the descent's next trial."""

    START = 0  # Accepted if it has finite values.
    LINE = 1  # On the line of the quadratic programme's step.
    CORRECTION = 2  # The same step, bent to follow the constraints' curvature.
    STALLED = 3  # None: the line search has no more to give.
    LANDING = 4  # The variables that are next to a bound, put on it.
    NUDGE = 5  # One variable moved, to end a violation of the size of rounding.
    NEIGHBOUR = 6  # Other values of the integer variables.


class Line(NamedTuple):
    """A line search, whose trials are `point + length * step + length**2 * bend`.

    Attributes:
        gain: the fall of the merit function for a length of one, to first order.
        error: how far each side was off its tangent at the first trial.
        failures: the trials that were rejected.
        scouts: the trials that were good enough, but passed over in the hope of a better one.
        fallback: the length of the last of those, and the merit function's rise there.
    """

    step: jax.Array
    bend: jax.Array
    length: jax.Array
    gain: jax.Array
    error: jax.Array
    failures: jax.Array
    scouts: jax.Array
    fallback: jax.Array


def new_line(step: jax.Array, gain: jax.Array, error: jax.Array) -> Line:
    """A line search whose first trial is the whole step."""
    zero = jnp.zeros((), jnp.int32)
    return Line(step, 0 * step, jnp.ones(()), gain, error, zero, zero, jnp.zeros(2))


class Descent(NamedTuple):
    """One descent. Only the Hessian and the radius are measured in units; all else is the user's.

    Attributes:
        need, phase: a `Need` and a `Phase`.
        trial: the point to evaluate next.
        point, values, jacobian: the last accepted point, and the functions there.
        move: the step that led there; zero if it says nothing of the curvature.
        unit: each variable's, which follows its size.
        scale: each side's factor, for a gradient of about one.
        hessian: the BFGS estimate for the Lagrangian.
        renew: whether to start the Hessian and the scales afresh.
        origin: the objective, and its steepest slope, when that was last done.
        renewals: how often a stall has done it.
        multipliers: the sides', from the last quadratic programme.
        weights: Powell's running weights for the sides, in the merit function.
        prices: the weights by which `trial` will be judged.
        radius: the limit on a step. A start may bring its own.
        steps: how many have been planned, integer neighbours aside.
        idle: how many in a row gained no more than noise or rounding.
        programme: how far the last quadratic programme has come.
        neighbour, last_neighbour: the next integer neighbour to try, and where to give up.
        leaps: whether the next step is to the linear relaxation's optimum, whatever it finds.
        leapt: whether the first one was.
        key: the source of the random numbers with which that optimum is rounded.
    """

    need: jax.Array
    phase: jax.Array
    trial: jax.Array
    point: jax.Array
    values: jax.Array
    jacobian: jax.Array
    move: jax.Array
    unit: jax.Array
    scale: jax.Array
    hessian: jax.Array
    renew: jax.Array
    origin: jax.Array
    renewals: jax.Array
    multipliers: jax.Array
    weights: jax.Array
    prices: jax.Array
    radius: jax.Array
    steps: jax.Array
    idle: jax.Array
    line: Line
    programme: Iterate
    differences: Differences
    neighbour: jax.Array
    last_neighbour: jax.Array
    leaps: jax.Array
    leapt: jax.Array
    key: jax.Array

    def at(self, need: Any, phase: Any = None, **changes: Any) -> "Descent":
        """The descent with this need, perhaps in another phase, and with other changes."""
        phase = self.phase if phase is None else phase
        changes |= {"need": need, "phase": phase}
        for name, value in changes.items():
            if not isinstance(value, tuple):
                changes[name] = jnp.asarray(value, getattr(self, name).dtype)
        return self._replace(**changes)


def begin(problem: FlatProblem, point: jax.Array) -> Descent:
    """A descent that starts at `point`."""
    box, rows = problem.box, 1 + sum(problem.counts)
    count, no = jnp.zeros((), jnp.int32), jnp.asarray(False)
    by_side, by_variable = jnp.zeros(rows - 1 + problem.counts[1]), jnp.zeros(box.size)
    return Descent(
        need=count + Need.VALUES.value,
        phase=count + Phase.START.value,
        trial=point,
        point=point,
        values=jnp.zeros(rows),
        jacobian=jnp.zeros((rows, box.size)),
        move=by_variable,
        unit=by_variable + 1,
        scale=by_side + 1,
        hessian=jnp.eye(box.size),
        renew=~no,
        origin=jnp.ones(2),
        renewals=count,
        multipliers=by_side,
        weights=by_side,
        prices=by_side,
        radius=jnp.ones(()),
        steps=count,
        idle=count,
        line=new_line(by_variable, jnp.zeros(()), by_side),
        programme=no_iterate(box.size, len(by_side)),
        differences=forward_differences(rows, box.size),
        neighbour=count,
        last_neighbour=count,
        leaps=no,
        leapt=no,
        key=jnp.zeros(2, jnp.uint32),
    )


def choose(condition: Any, then: enum.IntEnum, otherwise: Any) -> jax.Array:
    """One of two needs, or of two phases."""
    return jnp.where(condition, np.int32(then), jnp.asarray(otherwise, jnp.int32))


def eps() -> float:
    """The working precision's relative rounding."""
    return float(np.finfo(precision()).eps)


def all_integer(problem: FlatProblem) -> bool:
    """Whether no variable is continuous."""
    return len(problem.box.integers) == problem.box.size


def sides(problem: FlatProblem, rows: jax.Array) -> jax.Array:
    """The sides' rows, from those of the values or of the Jacobian."""
    return jnp.concatenate([rows[1:], -rows[1 + problem.counts[0] :]])


def row_weights(problem: FlatProblem, by_side: jax.Array, sign: int = -1) -> jax.Array:
    """A weight for each row of the values, the objective's being one, from those of the sides."""
    own, mirrored = jnp.split(by_side, [sum(problem.counts)])
    return jnp.concatenate([jnp.ones(1), own + sign * jnp.pad(mirrored, (problem.counts[0], 0))])


def limits(problem: FlatProblem) -> jax.Array:
    """The most that each side may be."""
    each = map(jnp.broadcast_to, problem.tolerances, [(count,) for count in problem.counts])
    inequality, equality = each
    return jnp.concatenate([inequality, equality, equality]).astype(float)


def rounding(problem: FlatProblem, descent: Descent) -> jax.Array:
    """How much each value changes if the continuous variables are rounded otherwise."""
    return eps() * abs(descent.jacobian) @ (abs(descent.point) * ~problem.box.integer)


def margins(problem: FlatProblem, descent: Descent) -> jax.Array:
    """How far inside its limit each side is aimed.

    Without the margin a point is feasible under `jit` and not when the user checks it in NumPy.
    """
    most = limits(problem)
    if all_integer(problem):
        return 0 * most
    margin = max(4, 3e-13 / eps()) * rounding(problem, descent) + descent.differences.noise
    margin = jnp.maximum(abs(sides(problem, margin)), 1e-5 * most)
    return jnp.where(
        np.arange(len(most)) < problem.counts[0], margin, jnp.minimum(margin, most / 2)
    )


def least_gain(problem: FlatProblem, descent: Descent) -> jax.Array:
    """The fall of the merit function that is lost in rounding, or not worth a step."""
    size, slope = abs(descent.values[0]), descent.origin[1]
    lost = row_weights(problem, descent.weights, 1) @ rounding(problem, descent) + 4 * eps() * size
    return jnp.maximum(lost + eps() ** 2 * slope, eps() ** 0.8 * jnp.minimum(size, slope))


def merit_noise(problem: FlatProblem, descent: Descent) -> jax.Array:
    """The noise in the merit function, where it has been measured."""
    return row_weights(problem, descent.weights, 1) @ descent.differences.noise


def interior(box: Box, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The bounds near a point, a hair inside. Only a descent that has converged lands on them.

    On a bound a square root has no gradient, and a logarithm may raise an exception.
    """
    hair = jnp.minimum(4 * eps() * box.unit(point), (box.upper - box.lower) / 2) * ~box.integer
    return box.lower + hair, box.upper - hair


def off_the_bounds(problem: FlatProblem, descent: Descent) -> Descent:
    """The descent, starting again from its trial, a hair inside the bounds."""
    trial = jnp.clip(descent.trial, *interior(problem.box, descent.trial))
    return descent.at(Need.VALUES, Phase.START, trial=trial)
