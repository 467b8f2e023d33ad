"""The phases of a descent, and its state."""

import enum
import functools
import operator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxpso._core.batching import choose_first
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.descent import differences, noise
from jaxpso._solvers.integers import neighbours
from jaxpso._solvers.sqp import qp
from jaxpso._solvers.sqp import state as sqp_state
from jaxpso._solvers.sqp.state import Sqp

T = TypeVar("T")


class Phase(enum.IntEnum):
    """What a descent waits for."""

    DONE = 0

    # The values at `sqp.trial`, which is:
    TRY_START = enum.auto()  # a starting point, accepted if its values are finite;
    TRY_STEP = enum.auto()  # a point of the line search;
    TRY_NULL_STEP = enum.auto()  # a point just beyond a kink, accepted even if it is worse;
    TRY_BOUNDS = enum.auto()  # the iterate, with variables put on the bounds that they are next to;
    TRY_REPAIR = enum.auto()  # the iterate, with one variable moved to end a tiny violation;
    TRY_NEIGHBOUR = enum.auto()  # a point with other values of the integer variables.

    # Derivatives at `sqp.point`:
    JACOBIAN = enum.auto()  # exact, or a round of finite differences;
    RETRY_PROBE = enum.auto()  # one point of those, again;
    MEASURE_NOISE = enum.auto()  # the values along a short line.

    # The choice of the next trial, which comes from:
    PLAN_STEP = enum.auto()  # the subproblem;
    PLAN_CORRECTION = enum.auto()  # the subproblem with a second-order correction;
    PLAN_NEIGHBOUR = enum.auto()  # the subproblem after a change to the integer variables;
    STALLED = enum.auto()  # a remedy, since SQP has converged or its line search has failed;
    PLAN_REPAIR = enum.auto()  # a repair, if there is a tiny violation.


TRIALS = Phase.TRY_START, Phase.TRY_NEIGHBOUR
"""The first and the last phase that wait for a trial's values."""
DERIVATIVES = Phase.JACOBIAN, Phase.MEASURE_NOISE
PLANS = Phase.PLAN_STEP, Phase.PLAN_REPAIR


class Integers(NamedTuple):
    """The state of the moves in the integer variables.

    Attributes:
        is_brief: whether to try fewer neighbours, and none while the run has a better point.
        owes_jacobian: whether the descent must end with a Jacobian even if it has no real variable.
        is_ending: whether it waits for that last Jacobian, or for the trial before it.
        linearised: the point of the latest Jacobian, and the values there; NaN before the first.
        neighbours: the state of the local search.
    """

    is_brief: jax.Array
    owes_jacobian: jax.Array
    is_ending: jax.Array
    linearised: tuple[jax.Array, jax.Array]
    neighbours: neighbours.Neighbours


class Descent(NamedTuple):
    """The state of one descent.

    Attributes:
        phase: a `Phase`.
        sqp: the iterate, and its model.
        qp: how far the latest subproblem has been solved.
        has_started: whether a starting point has been accepted.
        failures: how many starting points, or repairs, have failed in a row.
        resets: how often a stall has reset the Hessian.
        null_steps: how many null steps it has taken, to get past kinks.
        differences, noise: the states of the finite differences, and of measuring the noise.
        integers: `None` unless there are integer variables.
    """

    phase: jax.Array
    sqp: Sqp
    qp: qp.QpIterate
    has_started: jax.Array
    failures: jax.Array
    resets: jax.Array
    null_steps: jax.Array
    differences: differences.Differences
    noise: noise.Measurements
    integers: Any

    def is_in(self, *phases: Phase) -> jax.Array:
        """Whether it is in one of these phases."""
        return functools.reduce(operator.or_, (self.phase == phase.value for phase in phases))

    def is_between(self, first: Phase, last: Phase) -> jax.Array:
        """Whether it is in one of these phases, or one between them."""
        return (self.phase >= first.value) & (self.phase <= last.value)

    def to(self, phase: Phase | jax.Array, **changes: Any) -> "Descent":
        """Return the descent in another phase, and with other changes."""
        return self._replace(phase=jnp.asarray(phase, jnp.int32), **changes)

    def try_point(self, phase: Phase | jax.Array, trial: jax.Array) -> "Descent":
        """Return the descent in a phase that waits for the values at `trial`."""
        return self.to(phase, sqp=self.sqp._replace(trial=trial))

    def choose_by_phase(self, outcomes: dict[Phase, T], otherwise: T) -> T:
        """Return the outcome for the phase that it is in."""
        cases = [(self.is_in(phase), outcome) for phase, outcome in outcomes.items()]
        return choose_first(*cases, otherwise=otherwise)


def begin_descent(
    problem: FlatProblem,
    point: jax.Array,
    trust_radius: Any = 1.0,
    is_brief: Any = False,
    owes_jacobian: bool = False,
) -> Descent:
    """Return a descent that starts at `point`. `Integers` explains the last two arguments."""
    zero, no = jnp.zeros((), jnp.int32), jnp.asarray(False)
    integers = None
    if problem.box.integers:
        unknown = point, jnp.full(1 + sum(problem.counts), jnp.nan, float)
        flags = jnp.asarray(is_brief), jnp.asarray(owes_jacobian), no
        integers = Integers(*flags, unknown, neighbours.start(problem))
    return Descent(
        phase=jnp.int32(Phase.TRY_START),
        sqp=sqp_state.start(problem, point, trust_radius),
        qp=qp.initial_iterate(int((~problem.box.integer).sum()), one_sided.count(problem)),
        has_started=no,
        failures=zero,
        resets=zero,
        null_steps=zero,
        differences=differences.forward_differences(1 + sum(problem.counts), problem.box.size),
        noise=noise.unmeasured(),
        integers=integers,
    )


def choose_phase_after_sqp(problem: FlatProblem) -> Phase:
    """Return the phase that follows once the continuous variables are final."""
    return Phase.PLAN_NEIGHBOUR if problem.box.integers else Phase.DONE
