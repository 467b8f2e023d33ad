"""A scalar subproblem: minimise a weighted sum of the objectives, under a limit on each."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import select
from jaxpso._core.kernels import add_rows
from jaxpso._engine.archive import Archive
from jaxpso._engine.requests import (
    Best,
    Computation,
    JacobianRequest,
    Loop,
    Mode,
    Request,
    SearchState,
    ValuesRequest,
)
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.descent import search as descent_search
from jaxpso._solvers.descent.frame import Frame
from jaxpso._solvers.descent.settings import LocalSolver
from jaxpso._solvers.descent.state import Phase
from jaxpso._solvers.fronts.default.warm_start import is_at_a_kink
from jaxpso._solvers.sqp.margins import off_the_bounds
from jaxpso.constraints._handler import lexicographic

# Each descent has its own subproblem, so none gives up for being worse than the run's best point.
_LOCAL_SOLVER = LocalSolver(gives_up=False, starts_near_a_minimum=True)
_MOST_ITERATIONS, _MOST_ITERATIONS_PER_VARIABLE = 60, 2  # Tuned.


class Subproblem(NamedTuple):
    """What a descent is to solve.

    Attributes:
        weights: the weights of the scaled objectives.
        limits: upper limits on the unscaled objectives; infinite for none.
        origin, unit: the objectives' scales.
        is_exact: whether to go on to the last digit, and not only until the point is on the front.
    """

    weights: jax.Array
    limits: jax.Array
    origin: jax.Array
    unit: jax.Array
    is_exact: Any = False

    def values(self, values: Values) -> Values:
        """Its values, from the problem's. The limits become inequalities after the problem's."""
        # The offset of one keeps the objective from zero, since SQP's tolerances are relative.
        scaled = 1 + (values.objective - self.origin[:, None]) / self.unit[:, None]
        excess = (values.objective - self.limits[:, None]) / self.unit[:, None] - _slack()
        return self._combined(values, scaled, jnp.where(self.limits[:, None] < jnp.inf, excess, -1))

    def jacobian(self, jacobian: Values) -> Values:
        """Its Jacobian, from the problem's."""
        scaled = jacobian.objective / self.unit[:, None]
        has_weight = self.weights[:, None] > 0
        slopes = jnp.where(self.limits[:, None] < jnp.inf, scaled, 0)
        return self._combined(jacobian, jnp.where(has_weight, scaled, 0), slopes)

    def _combined(self, values: Values, scaled: jax.Array, of_limits: jax.Array) -> Values:
        inequality = jnp.concatenate([values.inequality, of_limits])
        return Values(add_rows(self.weights[:, None] * scaled), inequality, values.equality)


def _slack() -> float:
    """How far each limit is relaxed. One at an objective's minimum would leave no interior."""
    return Accuracy.improvement / 2


class Outcome(NamedTuple):
    """A descent's best trial so far.

    Attributes:
        trial: an archive of that one point.
        violation: of the problem's constraints and of the subproblem's limits.
        objective: the subproblem's objective.
    """

    trial: Archive
    violation: jax.Array
    objective: jax.Array


def scalar_problem(problem: FlatProblem) -> FlatProblem:
    """The problem that a descent sees."""
    limited = problem.with_more_inequalities(problem.objectives)
    return limited.replace(constraints=dataclasses.replace(limited.constraints, objective=None))


def started(
    problem: FlatProblem, subproblem: Subproblem, point: jax.Array, trust_radius: Any
) -> SearchState:
    """The parts of a search's state for a descent on a subproblem. Integers stay as they are."""
    frame = Frame(point, jnp.asarray(True))
    scaled = off_the_bounds(frame.scaled_box(problem.box), frame.scaled(problem.box, point))
    options = {"trust_radius": trust_radius, "is_brief": True}
    parts = descent_search.started(scalar_problem(problem), frame._replace(start=scaled), **options)
    nothing = Outcome(Archive.empty(problem, 1), *jnp.full(2, jnp.inf, float))
    return parts | {
        "subproblem": subproblem._replace(is_exact=jnp.asarray(subproblem.is_exact)),
        "outcome": nothing,
    }


def descent_loop(problem: FlatProblem, mode: Mode) -> Loop:
    """A descent's requests, which are answered with the problem's own values."""
    loop = descent_search.descent_loop(scalar_problem(problem), _LOCAL_SOLVER, mode)
    trial, *others = loop.requests
    assert isinstance(trial, ValuesRequest)
    own_trial = trial._replace(tell=functools.partial(_tell_trial, problem, trial))

    def translated(request: Request) -> Request:
        if isinstance(request, ValuesRequest):
            return request._replace(tell=functools.partial(_tell, request))
        if isinstance(request, JacobianRequest):
            return request._replace(
                after=own_trial, tell=functools.partial(_tell_jacobian, request)
            )
        assert isinstance(request, Computation)
        return request._replace(compute=functools.partial(_plan, request))

    return loop._replace(requests=[own_trial, *map(translated, others)])


def _unbeatable(best: Best) -> Best:
    """A best point that no descent can beat, so that none polishes or tries other integers."""
    return best._replace(objective=jnp.full((), -jnp.inf, float), violation=jnp.zeros(()))


def _tell(request: ValuesRequest, state: SearchState, values: Values, best: Best) -> SearchState:
    return request.tell(state, state["subproblem"].values(values), _unbeatable(best))


def _tell_jacobian(request: JacobianRequest, state: SearchState, jacobian: Values) -> SearchState:
    return request.tell(state, state["subproblem"].jacobian(jacobian))


def _tell_trial(
    problem: FlatProblem, request: ValuesRequest, state: SearchState, values: Values, best: Best
) -> SearchState:
    """The state after a trial point, which becomes the `Outcome` if it is the best so far."""
    trial = Archive.of(problem, request.points(state), values)
    own = state["subproblem"].values(values)
    beyond_limits = jnp.maximum(own.inequality[-problem.objectives :] - _slack() / 2, 0).sum()
    violation = jnp.where(trial.violation[0] < jnp.inf, trial.violation[0] + beyond_limits, jnp.inf)
    new, old = Outcome(trial, violation, own.objective[0]), state["outcome"]
    is_better = lexicographic((new.violation, new.objective), (old.violation, old.objective))
    outcome = select(is_better, new, old)
    return _tell(request, state, values, best) | {"outcome": outcome}


def _plan(request: Computation, state: SearchState, best: Best) -> SearchState:
    """The descent's next step, unless that would bring its best trial no nearer to the front."""
    planned = request.compute(state, _unbeatable(best))
    descent, outcome = planned["descent"], state["outcome"]
    is_new_step = state["descent"].is_in(Phase.PLAN_STEP) & descent.is_in(Phase.TRY_STEP)
    sqp = descent.sqp
    # The gradient of the Lagrangian must be small too, in case the Hessian is far too large.
    gradient = (sqp.hessian * (sqp.line.step / sqp.variable_scale)).sum(axis=1)
    expects_little = sqp.line.expected_decrease < Accuracy.improvement
    is_stationary = (gradient**2).sum() < Accuracy.next_to_a_bound
    gains_little = expects_little & (is_stationary | is_at_a_kink(sqp))
    is_feasible = outcome.violation == 0
    has_a_good_trial = is_feasible & (outcome.objective <= sqp.objective + Accuracy.improvement)
    has_converged = is_new_step & gains_little & has_a_good_trial & ~state["subproblem"].is_exact
    most_iterations = _MOST_ITERATIONS + _MOST_ITERATIONS_PER_VARIABLE * len(gradient)
    ends = has_converged | (sqp.iterations >= most_iterations)
    return planned | {"descent": select(ends, descent.to(Phase.DONE), descent)}
