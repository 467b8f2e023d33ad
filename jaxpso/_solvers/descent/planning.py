"""The choice of a descent's next trial point.

Steps, corrections and integer neighbours all solve the same subproblem with different
options, so that a compiled program holds the QP solver only once.
"""

import jax.numpy as jnp
import numpy as np

from jaxpso._core.batching import select
from jaxpso._core.kernels import in_full_precision
from jaxpso._engine.requests import Best, Mode
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.descent import stalls
from jaxpso._solvers.descent.state import PLANS, Descent, Phase, choose_phase_after_sqp
from jaxpso._solvers.integers import neighbours
from jaxpso._solvers.sqp import hessian, iteration, qp, subproblem
from jaxpso._solvers.sqp.state import SqpSettings
from jaxpso._solvers.sqp.subproblem import Options, Step

_MOST_NEIGHBOURS_IF_BRIEF = 500  # Tuned on assignments.
# After so many iterations, an infeasible subproblem suggests that no point is feasible.
_ITERATIONS_TO_FEASIBILITY = 15


@in_full_precision
def plan(
    problem: FlatProblem, settings: SqpSettings, mode: Mode, waiting: Descent, best: Best
) -> Descent:
    """Return the descent with its next trial, or with a remedy for a stall, or at its end."""
    descent = waiting._replace(sqp=hessian.refresh(problem, settings, waiting.sqp))
    descent, options = _set_options(problem, descent, best)
    descent, step = _solve_subproblem(problem, descent, options, mode.lock_step)

    planned = _use_subproblem(problem, settings, descent, step, best)
    has_stalled = planned.is_in(Phase.STALLED, Phase.PLAN_REPAIR)
    planned = select(has_stalled, stalls.remedy(problem, settings, mode, planned, best), planned)

    iterations = descent.sqp.iterations + ~waiting.is_in(Phase.PLAN_NEIGHBOUR)
    planned = planned._replace(sqp=planned.sqp._replace(iterations=iterations))
    if not settings.is_alone:
        is_over = stalls.is_out_of_iterations(problem, descent.sqp, best)
        planned = select(is_over, planned.to(Phase.DONE), planned)
    if not mode.lock_step:
        return planned
    # An unfinished subproblem is built again in the next round, and its solution goes on.
    return select(descent.qp.is_solved, planned, waiting._replace(qp=descent.qp))


def _set_options(problem: FlatProblem, descent: Descent, best: Best) -> tuple[Descent, Options]:
    """Return the descent at its next integer neighbour, if it wants one, and its
    subproblem's options.
    """
    sqp, integers = descent.sqp, descent.integers
    options = {Phase.PLAN_CORRECTION: iteration.correction_options(problem, sqp)}
    if integers:
        wants_neighbour = descent.is_in(Phase.PLAN_NEIGHBOUR)
        is_behind = (sqp.objective > best.objective) & (best.violation == 0)
        usual = neighbours.most_neighbours(problem)
        if_brief = jnp.where(is_behind, 0, min(usual, _MOST_NEIGHBOURS_IF_BRIEF))
        most = jnp.where(integers.is_brief, if_brief, usual)
        chosen, step, is_left = neighbours.choose(
            problem, integers.neighbours, sqp.point, wants_neighbour, most
        )
        descent = descent._replace(integers=integers._replace(neighbours=chosen))
        descent = select(wants_neighbour & ~is_left, _end_descent(problem, descent), descent)
        options[Phase.PLAN_NEIGHBOUR] = neighbours.options(problem, sqp, step)
    return descent, descent.choose_by_phase(
        options, otherwise=subproblem.plain_options(problem, sqp)
    )


def _end_descent(problem: FlatProblem, descent: Descent) -> Descent:
    """Return the descent after its last neighbour.

    A Jacobian is only ever taken at the latest trial. So an all-integer descent that must end with
    one first evaluates its final point again.
    """
    if not problem.box.integer.all():
        return descent.to(Phase.DONE)
    again = descent._replace(integers=descent.integers._replace(is_ending=jnp.asarray(True)))
    again = again.try_point(Phase.TRY_START, descent.sqp.point)
    return select(descent.integers.owes_jacobian, again, descent.to(Phase.DONE))


def _solve_subproblem(
    problem: FlatProblem, descent: Descent, options: Options, lock_step: bool
) -> tuple[Descent, Step]:
    """Return the descent with its QP solver's last iterate, and the subproblem's step."""
    built = subproblem.build(problem, descent.sqp, options)
    has_subproblem = descent.is_between(*PLANS) & ~descent.is_in(Phase.STALLED, Phase.PLAN_REPAIR)
    is_wanted = has_subproblem & options.is_free.any()
    real = np.flatnonzero(~problem.box.integer)
    solution, last = qp.resume_in(real, built.program, descent.qp, is_wanted, lock_step)
    return descent._replace(qp=last), subproblem.read(problem, descent.sqp, built, solution)


def _use_subproblem(
    problem: FlatProblem, settings: SqpSettings, descent: Descent, step: Step, best: Best
) -> Descent:
    """Return the descent once it has used the step as its phase asks.

    In other phases it is unchanged.
    """
    searching = iteration.begin_line_search(descent.sqp, step)
    has_converged = iteration.has_converged(problem, descent.sqp, searching, step)
    is_stuck = (
        step.is_infeasible
        & (best.violation > 0)
        & (searching.iterations >= _ITERATIONS_TO_FEASIBILITY)
    )
    searching = searching._replace(seeks_least_violation=searching.seeks_least_violation | is_stuck)
    stepped = descent.to(Phase.TRY_STEP, sqp=searching)
    outcomes = {
        Phase.PLAN_STEP: select(has_converged, stepped.to(Phase.STALLED), stepped),
        Phase.PLAN_CORRECTION: descent.to(
            Phase.TRY_STEP, sqp=iteration.apply_correction(descent.sqp, step)
        ),
    }
    if descent.integers:
        outcomes[Phase.PLAN_NEIGHBOUR] = _try_neighbour(descent, step)
    planned = descent.choose_by_phase(outcomes, otherwise=descent)
    if settings.is_alone or not settings.gives_up:
        return planned
    is_in_sqp = descent.is_in(Phase.PLAN_STEP, Phase.PLAN_CORRECTION)
    gives_up = is_in_sqp & stalls.cannot_catch_up(problem, descent.sqp, planned.sqp, best)
    return select(gives_up, planned.to(choose_phase_after_sqp(problem)), planned)


def _try_neighbour(descent: Descent, step: Step) -> Descent:
    weighted = neighbours.set_weights(descent.integers.neighbours, descent.sqp, step)
    descent = descent._replace(integers=descent.integers._replace(neighbours=weighted))
    return descent.try_point(Phase.TRY_NEIGHBOUR, step.trial)
