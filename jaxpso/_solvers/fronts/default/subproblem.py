"""A scalar subproblem: minimise a weighted sum of the objectives, under a limit on each."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import select
from jaxpso._core.feasibility import Quality, beats
from jaxpso._core.kernels import add_rows
from jaxpso._engine.archive import Archive
from jaxpso._engine.embedding import Embedding
from jaxpso._engine.requests import (
    Best,
    Computation,
    JacobianRequest,
    Loop,
    Mode,
    ValuesRequest,
)
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.descent.frame import Frame
from jaxpso._solvers.descent.solver import FramedDescent, SqpSolver
from jaxpso._solvers.descent.state import Phase
from jaxpso._solvers.local import DescentStart
from jaxpso._solvers.sqp.margins import move_off_bounds
from jaxpso._solvers.sqp.state import Sqp, SqpSettings

# Each descent has its own subproblem, so none gives up for being worse than the run's best point.
LOCAL_SOLVER = SqpSolver(SqpSettings(gives_up=False, starts_near_a_minimum=True))
_MOST_ITERATIONS, _MOST_ITERATIONS_PER_VARIABLE = 60, 2  # Tuned.


class Scalarisation(NamedTuple):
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
        """Return its values, from the problem's.

        The limits become inequalities after the problem's.
        """
        # The offset of one keeps the objective from zero, since SQP's tolerances are relative.
        scaled = 1 + (values.objective - self.origin[:, None]) / self.unit[:, None]
        excess = (values.objective - self.limits[:, None]) / self.unit[:, None] - _slack()
        return self._combine(values, scaled, jnp.where(self.limits[:, None] < jnp.inf, excess, -1))

    def jacobian(self, jacobian: Values) -> Values:
        """Return its Jacobian, from the problem's."""
        scaled = jacobian.objective / self.unit[:, None]
        has_weight = self.weights[:, None] > 0
        slopes = jnp.where(self.limits[:, None] < jnp.inf, scaled, 0)
        return self._combine(jacobian, jnp.where(has_weight, scaled, 0), slopes)

    def _combine(self, values: Values, scaled: jax.Array, of_limits: jax.Array) -> Values:
        inequality = jnp.concatenate([values.inequality, of_limits])
        return Values(add_rows(self.weights[:, None] * scaled), inequality, values.equality)


def _slack() -> float:
    """Return how far each limit is relaxed.

    One at an objective's minimum would leave no interior.
    """
    return Accuracy.improvement / 2


class BestTrial(NamedTuple):
    """A descent's best trial so far.

    Attributes:
        trial: an archive of that one point.
        violation: of the problem's constraints and of the subproblem's limits.
        objective: the subproblem's objective.
    """

    trial: Archive
    violation: jax.Array
    objective: jax.Array


def make_scalar_problem(problem: FlatProblem) -> FlatProblem:
    """Return the problem that a descent sees."""
    limited = problem.add_inequalities(problem.objectives)
    return limited.replace(constraints=dataclasses.replace(limited.constraints, objective=None))


class ScalarDescent(NamedTuple):
    """A descent on a subproblem, and its best trial so far."""

    local: FramedDescent
    subproblem: Scalarisation
    outcome: BestTrial

    @property
    def sqp(self) -> Sqp:
        """The descent's iterate, and its model."""
        return self.local.descent.sqp

    def stop(self) -> "ScalarDescent":
        """Make the descent want nothing more."""
        return self._replace(local=LOCAL_SOLVER.stop(self.local))


def begin_scalar_descent(
    problem: FlatProblem, subproblem: Scalarisation, point: jax.Array, trust_radius: ArrayLike
) -> ScalarDescent:
    """Begin a descent on a subproblem. The integer variables stay as they are."""
    frame = Frame(point, jnp.asarray(True))
    scaled = move_off_bounds(frame.scale_box(problem.box), frame.scaled(problem.box, point))
    start = DescentStart(frame._replace(start=scaled), trust_radius, is_brief=True)
    return ScalarDescent(
        local=LOCAL_SOLVER.begin(make_scalar_problem(problem), start),
        subproblem=subproblem._replace(is_exact=jnp.asarray(subproblem.is_exact)),
        outcome=BestTrial(Archive.empty(problem, 1), *Quality.worst()),
    )


def list_scalar_loops(problem: FlatProblem, mode: Mode) -> list[Loop[ScalarDescent]]:
    """List a descent's requests, which are answered with the problem's own values."""
    loops = LOCAL_SOLVER.loops(make_scalar_problem(problem), mode)
    return _Scalarising("local").wrap_loops(loops)


@dataclasses.dataclass(frozen=True)
class _Scalarising(Embedding[ScalarDescent, FramedDescent]):
    """Turns the problem's values into the subproblem's, and keeps the descent's best trial."""

    def convert_problem(self, problem: FlatProblem, state: ScalarDescent) -> FlatProblem:
        return make_scalar_problem(problem)

    def tell(
        self,
        inner: ValuesRequest[FramedDescent],
        problem: FlatProblem,
        state: ScalarDescent,
        values: Values,
        best: Best,
    ) -> ScalarDescent:
        own = state.subproblem.values(values)
        told = super().tell(inner, problem, state, own, _make_unbeatable(best))
        if inner.move is None:  # These are finite differences, and not a trial.
            return told

        trial = Archive.of(problem, self.points(inner, problem, state), values)
        beyond_limits = jnp.maximum(own.inequality[-problem.objectives :] - _slack() / 2, 0).sum()
        violation = jnp.where(
            trial.violation[0] < jnp.inf, trial.violation[0] + beyond_limits, jnp.inf
        )
        new, old = BestTrial(trial, violation, own.objective[0]), state.outcome
        is_better = beats((new.violation, new.objective), (old.violation, old.objective))
        return told._replace(outcome=select(is_better, new, old))

    def tell_jacobian(
        self,
        inner: JacobianRequest[FramedDescent],
        problem: FlatProblem,
        state: ScalarDescent,
        jacobian: Values,
    ) -> ScalarDescent:
        return super().tell_jacobian(inner, problem, state, state.subproblem.jacobian(jacobian))

    def compute(
        self,
        inner: Computation[FramedDescent],
        problem: FlatProblem,
        state: ScalarDescent,
        best: Best,
    ) -> ScalarDescent:
        planned = super().compute(inner, problem, state, _make_unbeatable(best))
        was_planning = state.local.descent.is_in(Phase.PLAN_STEP)
        is_new_step = was_planning & planned.local.descent.is_in(Phase.TRY_STEP)
        most_iterations = _MOST_ITERATIONS + _MOST_ITERATIONS_PER_VARIABLE * len(
            planned.sqp.hessian
        )
        ends = (is_new_step & _is_on_the_front(planned)) | (
            planned.sqp.iterations >= most_iterations
        )
        return select(ends, planned.stop(), planned)


def _make_unbeatable(best: Best) -> Best:
    """Make a best point that no descent can beat, so that none polishes or tries other integers."""
    return best._replace(objective=jnp.full((), -jnp.inf, float), violation=jnp.zeros(()))


def _is_on_the_front(state: ScalarDescent) -> jax.Array:
    """Whether the step that a descent has planned would bring its best trial no nearer to that."""
    sqp, outcome = state.sqp, state.outcome
    # The gradient of the Lagrangian must be small too, in case the Hessian is far too large.
    gradient = (sqp.hessian * (sqp.line.step / sqp.variable_scale)).sum(axis=1)
    expects_little = sqp.line.expected_decrease < Accuracy.improvement
    is_stationary = (gradient**2).sum() < Accuracy.next_to_a_bound
    gains_little = expects_little & (is_stationary | is_at_a_kink(sqp))
    is_good = (outcome.violation == 0) & (outcome.objective <= sqp.objective + Accuracy.improvement)
    return gains_little & is_good & ~state.subproblem.is_exact


# The largest entry of a smooth function's Hessian, as a multiple of its initial slope. Tuned.
_MOST_CURVATURE = 1e5


def is_at_a_kink(sqp: Sqp) -> jax.Array:
    """Whether a descent's Hessian has a curvature that a smooth function would not give it."""
    return ~(sqp.hessian.max() < _MOST_CURVATURE * sqp.initial_slope)


class WarmStart(NamedTuple):
    """Some fields of `Sqp`. It `needs_reset` if there is nothing to hand over."""

    hessian: jax.Array
    variable_scale: jax.Array
    constraint_scale: jax.Array
    initial_slope: jax.Array
    needs_reset: jax.Array

    @classmethod
    def of(cls, sqp: Sqp) -> "WarmStart":
        """Return the warm start from a finished descent.

        A Hessian from a kink is of no use elsewhere.
        """
        taken = cls(*(getattr(sqp, name) for name in cls._fields))
        return taken._replace(needs_reset=sqp.needs_reset | is_at_a_kink(sqp))

    def apply_to(self, new: Sqp, is_wanted: jax.Array) -> Sqp:
        """Return a new descent's state, warm-started if that `is_wanted` and is possible."""
        return select(is_wanted & ~self.needs_reset, new._replace(**self._asdict()), new)
