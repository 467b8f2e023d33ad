"""A descent's transitions once the values at its trial point are known."""

import jax
import jax.numpy as jnp

from jaxpso._core.batching import select
from jaxpso._core.kernels import in_full_precision
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.descent import kinks, polish
from jaxpso._solvers.descent.state import Descent, Phase
from jaxpso._solvers.integers import neighbours
from jaxpso._solvers.sqp import line_search, merit
from jaxpso._solvers.sqp.line_search import Verdict
from jaxpso._solvers.sqp.margins import move_off_bounds
from jaxpso._solvers.sqp.merit import Comparison
from jaxpso._solvers.sqp.state import SqpSettings, move_to_trial

_MOST_FAILED_STARTS = 3

_PHASE_AFTER = {
    Verdict.ACCEPTED: Phase.JACOBIAN,
    Verdict.ANOTHER_TRIAL: Phase.TRY_STEP,
    Verdict.CORRECTION: Phase.PLAN_CORRECTION,
    Verdict.FAILED: Phase.STALLED,
}


@in_full_precision
def tell(
    problem: FlatProblem, settings: SqpSettings, descent: Descent, values: jax.Array
) -> Descent:
    """Return the descent once it has accepted or rejected its trial, whose values these are."""
    weights = descent.sqp.penalty_weights
    if descent.integers:
        own_weights = descent.integers.neighbours.penalty_weights
        weights = jnp.where(descent.is_in(Phase.TRY_NEIGHBOUR), own_weights, weights)
    trial = merit.compare(problem, descent.sqp, values, weights)
    accepted = _accept(problem, descent, values)

    on_bounds = select(polish.accepts_bounds(trial), accepted, descent)
    outcomes = {
        Phase.TRY_START: _judge_start(problem, descent, accepted, trial),
        Phase.TRY_NULL_STEP: select(
            trial.is_finite,
            descent.to(Phase.JACOBIAN, sqp=kinks.accept_null_step(descent.sqp, values)),
            descent.to(Phase.PLAN_REPAIR),
        ),
        Phase.TRY_BOUNDS: on_bounds.to(Phase.PLAN_REPAIR),
        Phase.TRY_REPAIR: _judge_repair(problem, descent, accepted, trial),
    }
    if descent.integers:
        outcomes[Phase.TRY_NEIGHBOUR] = _judge_neighbour(problem, descent, accepted, trial)
    return descent.choose_by_phase(
        outcomes, otherwise=_judge_step(problem, settings, descent, trial)
    )


def _accept(problem: FlatProblem, descent: Descent, values: jax.Array) -> Descent:
    """Give the descent with its trial as the iterate, all of whose neighbours are then untried."""
    integers = descent.integers
    if integers:
        integers = integers._replace(neighbours=neighbours.recentre(problem, integers.neighbours))
    return descent._replace(
        sqp=move_to_trial(descent.sqp, values),
        has_started=jnp.asarray(True),
        failures=jnp.zeros_like(descent.failures),
        integers=integers,
    )


def _choose_phase(problem: FlatProblem, descent: Descent) -> jax.Array:
    """Return where every variable is an integer, only the last point has a use for its Jacobian."""
    if not problem.box.integer.all():
        return jnp.int32(Phase.JACOBIAN)
    return select(
        descent.integers.is_ending, jnp.int32(Phase.JACOBIAN), jnp.int32(Phase.PLAN_NEIGHBOUR)
    )


def _judge_start(
    problem: FlatProblem, descent: Descent, accepted: Descent, trial: Comparison
) -> Descent:
    # A failed start is tried again, moved off any bounds. It may also have failed by chance.
    again = descent.try_point(Phase.TRY_START, move_off_bounds(problem.box, descent.sqp.trial))
    again = again._replace(failures=descent.failures + 1)
    failed = select(again.failures < _MOST_FAILED_STARTS, again, again.to(Phase.DONE))
    return select(trial.is_finite, accepted.to(_choose_phase(problem, descent)), failed)


def _judge_step(
    problem: FlatProblem, settings: SqpSettings, descent: Descent, trial: Comparison
) -> Descent:
    sqp, verdict = line_search.judge(problem, settings, descent.sqp, trial)
    phase = jax.lax.select_n(verdict, *(jnp.int32(_PHASE_AFTER[each]) for each in Verdict))
    return descent.to(phase, sqp=sqp)


def _judge_repair(
    problem: FlatProblem, descent: Descent, accepted: Descent, trial: Comparison
) -> Descent:
    rejected = descent._replace(failures=descent.failures + 1)
    return select(polish.accepts_repair(problem, descent.sqp, trial), accepted, rejected).to(
        Phase.PLAN_REPAIR
    )


def _judge_neighbour(
    problem: FlatProblem, descent: Descent, accepted: Descent, trial: Comparison
) -> Descent:
    sqp = accepted.sqp._replace(trust_radius=jnp.ones_like(accepted.sqp.trust_radius))
    longer = accepted.integers._replace(
        neighbours=neighbours.lengthen(accepted.integers.neighbours)
    )
    accepted = accepted.to(_choose_phase(problem, descent), sqp=sqp, integers=longer)
    next_one = descent.integers._replace(neighbours=neighbours.go_on(descent.integers.neighbours))
    rejected = descent.to(Phase.PLAN_NEIGHBOUR, integers=next_one)
    return select(neighbours.accepts(problem, descent.sqp, trial), accepted, rejected)
