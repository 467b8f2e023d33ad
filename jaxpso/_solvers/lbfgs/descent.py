"""A descent without matrices: L-BFGS on an augmented Lagrangian, projected onto the bounds.

Every trial is evaluated together with one gradient, that of the Lagrangian, in reverse mode. The
pair counts as one evaluation.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import choose_first, select
from jaxpso._core.draws import Draws
from jaxpso._core.feasibility import Quality
from jaxpso._core.kernels import in_full_precision
from jaxpso._engine.requests import (
    Best,
    Computation,
    JacobianRequest,
    Loop,
    Mode,
    ValuesRequest,
)
from jaxpso._problem import one_sided
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.descent.frame import list_free_variables
from jaxpso._solvers.lbfgs.lagrangian import Lagrangian
from jaxpso._solvers.local import DescentEnd, DescentStart, LocalSolver

# The random directions along which the lengths of gradients are estimated.
PROBES = 8
# Nocedal and Wright's: the pairs that L-BFGS keeps, Armijo's share, and the limits on backtracking.
_MEMORY, _SUFFICIENT_DECREASE, _LEAST_SHARE, _MOST_SHARE = 10, 1e-4, 0.1, 0.5

# The rest are tuned. Lengths are in `choose_units`.
_PROBE_LENGTH, _FIRST_STEP, _LONGEST_STEP = 1e-3, 0.1, 10.0
_SIZES_IN_A_UNIT = 10
# An inner iteration ends once its projected gradient is this share of the multipliers' update.
_SHARE_OF_ERROR = 0.1
# It has stalled after this many trials in which neither the value has fallen by more than a few
# roundings, nor the projected gradient to this share of its least.
_MOST_IDLE_TRIALS, _ROUNDINGS, _GAIN_IN_SLOPE = 20, 4, 0.9


class LbfgsPhase(enum.IntEnum):
    """What a descent waits for."""

    DONE = 0
    PROBES = enum.auto()  # The values around its point, which show the gradients' lengths.
    TRIAL = enum.auto()  # The values at `trial`.
    GRADIENT = enum.auto()  # The Lagrangian's gradient there.


class LbfgsIterate(NamedTuple):
    """A point, the functions' values, and the Lagrangian's gradient by variables in
    `choose_units`.
    """

    point: jax.Array
    values: jax.Array
    gradient: jax.Array


class LbfgsState(NamedTuple):
    """The state of one descent.

    Attributes:
        phase: a `LbfgsPhase`.
        lagrangian: what it minimises at present.
        current, trial: the last point that was accepted, and the one that is being tried.
        is_new: whether the Lagrangian has changed, so that the trial is the current point again.
        direction, length: of the line search.
        memory: the state of optax's L-BFGS.
        last_pair: its last step, and the gradient's change over that.
        least_slope: the least norm of the projected gradient in this inner iteration.
        idle: how many trials in a row have made no progress.
        has_gradients: false once a driver has failed to give one.
    """

    phase: jax.Array
    lagrangian: Lagrangian
    current: LbfgsIterate
    trial: LbfgsIterate
    is_new: jax.Array
    direction: jax.Array
    length: jax.Array
    memory: Any
    last_pair: tuple[jax.Array, jax.Array]
    least_slope: jax.Array
    idle: jax.Array
    has_gradients: jax.Array

    def is_in(self, phase: LbfgsPhase) -> jax.Array:
        """Whether it is in this phase."""
        return self.phase == phase.value

    def to(self, phase: LbfgsPhase, **changes: Any) -> "LbfgsState":
        """Return the descent in another phase, and with other changes."""
        return self._replace(phase=jnp.int32(phase), **changes)


def _lbfgs() -> Any:
    import optax  # It is slow to import, and few jobs need it.

    return optax.scale_by_lbfgs(_MEMORY)


def choose_units(box: Box) -> jax.Array:
    """Return each variable's unit of length. It depends on the bounds alone, not on the point."""
    width, least = box.upper - box.lower, abs(jnp.clip(0, box.lower, box.upper))
    return jnp.where(width > 0, jnp.minimum(width, _SIZES_IN_A_UNIT * jnp.maximum(least, 1)), 1)


def fixed_draws() -> Draws:
    """Random numbers that are the same in every run, for estimates that need no seed."""
    return Draws(jnp.array([1, 2], jnp.uint32))


def _begin(problem: FlatProblem, point: jax.Array) -> LbfgsState:
    """Return a descent that starts at this point."""
    functions, zeros = 1 + sum(problem.counts), jnp.zeros_like(point)
    start = LbfgsIterate(point, jnp.full(functions, jnp.nan, float), zeros)
    return LbfgsState(
        phase=jnp.int32(LbfgsPhase.PROBES),
        lagrangian=Lagrangian.at_start(problem, jnp.ones(functions)),
        current=start,
        trial=start,
        is_new=jnp.asarray(True),
        direction=zeros,
        length=jnp.ones(()),
        memory=_lbfgs().init(point),
        last_pair=(zeros, zeros),
        least_slope=jnp.full((), jnp.inf, float),
        idle=jnp.int32(0),
        has_gradients=jnp.asarray(True),
    )


@dataclasses.dataclass(frozen=True)
class LbfgsSolver(LocalSolver[LbfgsState]):
    """The descent as a local solver. It leaves the integer variables as they are."""

    is_matrix_free = True

    def begin(self, problem: FlatProblem, start: DescentStart) -> LbfgsState:
        free = start.frame.start[list_free_variables(problem.box)]
        return _begin(problem, start.frame.point(problem.box, free))

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[LbfgsState]]:
        def wants_gradient(descent: LbfgsState) -> jax.Array:
            return descent.is_in(LbfgsPhase.GRADIENT)

        probes: ValuesRequest[LbfgsState] = ValuesRequest(
            size=PROBES,
            points=lambda problem, descent: _place_probes(problem.box, descent.current.point),
            tell=lambda problem, descent, values, best: _tell_probes(
                problem, descent, jnp.vstack(values)
            ),
            is_wanted=lambda descent: descent.is_in(LbfgsPhase.PROBES),
        )
        trial: ValuesRequest[LbfgsState] = ValuesRequest(
            size=1,
            points=lambda problem, descent: descent.trial.point[:, None],
            tell=_tell_trial,
            is_wanted=lambda descent: descent.is_in(LbfgsPhase.TRIAL),
        )
        if not mode.exact_jacobians:
            return [
                Loop([probes]),
                Loop([trial, Computation(wants_gradient, _give_up)], is_local=True),
            ]
        gradient = JacobianRequest(wants_gradient, 0, _tell_gradient, _weigh_functions)
        return [
            Loop([probes]),
            Loop([dataclasses.replace(trial, jacobian=gradient)], is_local=True),
        ]

    def stop(self, state: LbfgsState) -> LbfgsState:
        return state.to(LbfgsPhase.DONE)

    def summarise(self, problem: FlatProblem, state: LbfgsState) -> DescentEnd:
        values = state.current.values
        violation = jnp.maximum(one_sided.residuals(problem, values), 0).sum()
        quality = select(jnp.isfinite(values).all(), Quality(violation, values[0]), Quality.worst())
        return DescentEnd(quality, can_descend=state.has_gradients)


def _tell_trial(
    problem: FlatProblem, descent: LbfgsState, values: Values, best: Best
) -> LbfgsState:
    return descent.to(
        LbfgsPhase.GRADIENT, trial=descent.trial._replace(values=jnp.vstack(values)[:, 0])
    )


def _weigh_functions(problem: FlatProblem, descent: LbfgsState) -> Values:
    """Return each function's weight in the augmented Lagrangian's gradient at the trial."""
    return problem.constraints.split(descent.lagrangian.weights(problem, descent.trial.values))


def _give_up(problem: FlatProblem, descent: LbfgsState, best: Best) -> LbfgsState:
    return descent.to(LbfgsPhase.DONE, has_gradients=jnp.asarray(False))


def _place_probes(box: Box, point: jax.Array) -> jax.Array:
    """Return the point, and then others at random steps from it, as columns."""
    random = fixed_draws()
    steps = random.normal((box.size, PROBES)) * (np.arange(PROBES) > 0) * ~box.integer[:, None]
    steps *= _PROBE_LENGTH * choose_units(box)[:, None]
    lower, upper, here = box.lower[:, None], box.upper[:, None], point[:, None]
    is_outside = (here + steps < lower) | (here + steps > upper)
    return jnp.clip(here + jnp.where(is_outside, -steps, steps), lower, upper)


def _tell_probes(problem: FlatProblem, descent: LbfgsState, values: jax.Array) -> LbfgsState:
    # A function's root-mean-square change over standard normal steps is its gradient's length.
    lengths = jnp.sqrt(jnp.nanmean((values[:, 1:] - values[:, :1]) ** 2, axis=1)) / _PROBE_LENGTH
    first, later = Lagrangian.at_start(problem, lengths), descent.lagrangian
    lagrangian = select(later.updates == 0, first, later.rescale(problem, lengths))
    return descent.to(LbfgsPhase.TRIAL, lagrangian=lagrangian)


@in_full_precision
def _tell_gradient(problem: FlatProblem, descent: LbfgsState, gradient: jax.Array) -> LbfgsState:
    """Return the descent with its next trial: further back on the line, or on a new one."""
    box, lagrangian, current = problem.box, descent.lagrangian, descent.current
    trial = descent.trial._replace(gradient=jnp.where(box.integer, 0, gradient * choose_units(box)))
    (before, size), (after, _) = (lagrangian.value(problem, at.values) for at in (current, trial))
    rounding = _ROUNDINGS * Accuracy.epsilon * size
    expected = current.gradient @ ((trial.point - current.point) / choose_units(box))
    is_finite = jnp.isfinite(after + trial.gradient.sum())
    decreases = after <= before + _SUFFICIENT_DECREASE * jnp.minimum(expected, 0) + rounding
    is_accepted = is_finite & (decreases | descent.is_new)

    slope = jnp.linalg.norm(trial.gradient * _is_free(box, trial))
    has_less_slope = is_accepted & (slope < _GAIN_IN_SLOPE * descent.least_slope)
    has_gained = has_less_slope | (is_accepted & (after < before - rounding))
    # The least of the parabola through the two values and the slope.
    share = -expected / (2 * (after - before - expected))
    share = jnp.where(
        is_finite & (share > 0), jnp.clip(share, _LEAST_SHARE, _MOST_SHARE), _LEAST_SHARE
    )
    judged = descent._replace(
        trial=trial,
        length=share * descent.length,
        least_slope=jnp.where(has_less_slope, slope, descent.least_slope),
        idle=jnp.where(has_gained, 0, descent.idle + 1),
    )
    # Selecting between two L-BFGS memories would copy them. So the memory is always updated: after
    # a rejected trial, with its last pair again.
    moved = _on_a_new_line(box, judged, is_accepted)
    judged = select(is_accepted, moved, judged._replace(memory=moved.memory))

    values = judged.current.values
    error = lagrangian.penalty * jnp.linalg.norm(lagrangian.errors(problem, values))
    has_stalled = (judged.idle > _MOST_IDLE_TRIALS) | ~judged.direction.any()
    is_solved = has_stalled | (is_accepted & ~descent.is_new & (slope <= _SHARE_OF_ERROR * error))
    step = jnp.where(is_solved, 0, judged.length * judged.direction * choose_units(box))
    following = judged.to(
        LbfgsPhase.TRIAL,
        lagrangian=select(is_solved, lagrangian.update(problem, values), lagrangian),
        trial=trial._replace(point=jnp.clip(judged.current.point + step, box.lower, box.upper)),
        is_new=is_solved,
        least_slope=jnp.where(is_solved, jnp.inf, judged.least_slope),
    )
    has_converged = has_stalled & lagrangian.is_exact(problem, values)
    is_out_of_updates = is_solved & lagrangian.is_last(problem, values)
    has_failed = descent.is_new & ~is_finite
    is_over = has_converged | is_out_of_updates | has_failed
    # Slow progress may be due to gradient lengths measured far away, so they are measured again.
    has_grown = following.lagrangian.growths > lagrangian.growths
    phase = choose_first(
        (is_over, jnp.int32(LbfgsPhase.DONE)),
        (has_grown, jnp.int32(LbfgsPhase.PROBES)),
        otherwise=following.phase,
    )
    return following._replace(phase=phase)


def _is_free(box: Box, at: LbfgsIterate) -> jax.Array:
    """Return the real variables that no bound stops from going downhill."""
    is_held = jnp.where(at.gradient > 0, at.point <= box.lower, at.point >= box.upper)
    return ~(is_held | box.integer | (box.lower == box.upper))


def _on_a_new_line(box: Box, descent: LbfgsState, is_accepted: jax.Array) -> LbfgsState:
    """Return the descent that has moved to its trial, with L-BFGS's direction in the free
    variables.
    """
    old, new = descent.current, select(is_accepted, descent.trial, descent.current)
    is_free = _is_free(box, new)
    gradient = new.gradient * is_free
    pair = (new.point - old.point) / choose_units(box), new.gradient - old.gradient
    # After a rejected trial, or a change of the Lagrangian, there is no new pair: reuse the last.
    step, change = (
        each * is_free for each in select(is_accepted & ~descent.is_new, pair, descent.last_pair)
    )
    # Without positive curvature, substitute a gradient change that makes the next step twice as
    # long as this one.
    step_size, change_size = jnp.linalg.norm(step), jnp.linalg.norm(change)
    is_curved = step @ change > Accuracy.half_of_the_digits * step_size * change_size
    substitute = step * jnp.linalg.norm(gradient) / (2 * jnp.where(step_size > 0, step_size, 1))
    change = jnp.where(is_curved, change, substitute)

    # optax takes its pair as the differences from the last point and gradient in its state.
    memory = descent.memory._replace(params=-step, updates=gradient - change)
    uphill, memory = _lbfgs().update(gradient, memory, jnp.zeros_like(step))
    direction = -jnp.nan_to_num(uphill) * is_free
    longest = abs(direction).max()
    most = _LONGEST_STEP * jnp.maximum(abs(new.point / choose_units(box)).max(), 1)
    wanted = jnp.where(step_size > 0, jnp.minimum(longest, most), _FIRST_STEP)
    return descent._replace(
        current=new,
        direction=direction * wanted / jnp.where(longest > 0, longest, 1),
        length=jnp.ones_like(descent.length),
        memory=memory,
        last_pair=(step, change),
    )
