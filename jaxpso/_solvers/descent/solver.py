"""SQP as a local solver: a descent's requests, and their translation out of its frame."""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.batching import select
from jaxpso._core.feasibility import Quality
from jaxpso._engine.embedding import Embedding
from jaxpso._engine.requests import (
    Best,
    Computation,
    JacobianRequest,
    Loop,
    Mode,
    Request,
    ValuesRequest,
)
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.descent import (
    differences,
    equalities,
    jacobians,
    noise,
    planning,
    stalls,
    trials,
)
from jaxpso._solvers.descent.frame import Frame, list_free_variables, needs_a_frame
from jaxpso._solvers.descent.state import DERIVATIVES, PLANS, TRIALS, Descent, Phase, begin_descent
from jaxpso._solvers.integers.cuts import Linearisation
from jaxpso._solvers.local import DescentEnd, DescentStart, LocalSolver
from jaxpso._solvers.situation import Situation
from jaxpso._solvers.sqp import limits
from jaxpso._solvers.sqp.state import SqpSettings

# A descent's computing is charged as one Jacobian for so many operations of the QP solver. Tuned.
_QP_OPERATIONS_PER_JACOBIAN = 1e6


class FramedDescent(NamedTuple):
    """A descent, and its `frame` if its coordinates may differ from the problem's."""

    descent: Descent
    frame: Frame | None


@dataclasses.dataclass(frozen=True)
class SqpSolver(LocalSolver[FramedDescent]):
    """Sequential quadratic programming with dense matrices, and moves in the integer variables."""

    settings: SqpSettings = dataclasses.field(default_factory=SqpSettings)

    def use_workers(self, problem: FlatProblem, situation: Situation) -> Self:
        # Workers that would be idle can evaluate a trial's finite differences together with the
        # trial, unless a precondition may move the trial away from them.
        has_idle_workers = situation.workers > 1 and 1 + problem.box.size < 2 * situation.workers
        if not has_idle_workers or situation.has_precondition:
            return self
        settings = dataclasses.replace(self.settings, probes_ahead=True)
        return dataclasses.replace(self, settings=settings)

    def begin(self, problem: FlatProblem, start: DescentStart) -> FramedDescent:
        frame, box = start.frame, problem.box
        point = frame.start[list_free_variables(box)]
        descent = begin_descent(
            frame.problem(problem), point, start.trust_radius, start.is_brief, start.owes_jacobian
        )
        return FramedDescent(descent, frame if needs_a_frame(box) else None)

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[FramedDescent]]:
        requests = _list_requests(len(list_free_variables(problem.box)), self.settings, mode)
        kind = _InFrame if needs_a_frame(problem.box) else Embedding[FramedDescent, Descent]
        return kind("descent").wrap_loops([Loop(requests, is_local=True)])

    def stop(self, state: FramedDescent) -> FramedDescent:
        return state._replace(descent=state.descent.to(Phase.DONE))

    def summarise(self, problem: FlatProblem, state: FramedDescent) -> DescentEnd:
        sqp, own = state.descent.sqp, state.frame.problem(problem) if state.frame else problem
        violation = jnp.maximum(one_sided.residuals(problem, sqp.values), 0).sum()
        operations = sqp.iterations * float(limits.estimate_factorisation(problem))
        return DescentEnd(
            quality=select(
                state.descent.has_started, Quality(violation, sqp.objective), Quality.worst()
            ),
            is_unfinished=sqp.iterations >= stalls.most_iterations(own),
            jacobian_cost=own.box.size,
            computing=operations / _QP_OPERATIONS_PER_JACOBIAN,
            linearise=functools.partial(_linearise, problem, state),
        )


@dataclasses.dataclass(frozen=True)
class _InFrame(Embedding[FramedDescent, Descent]):
    """Translates points and Jacobians between a descent's frame and the problem's coordinates."""

    def convert_problem(self, problem: FlatProblem, state: FramedDescent) -> FlatProblem:
        assert state.frame is not None
        return state.frame.problem(problem)

    def points(
        self, inner: ValuesRequest[Descent], problem: FlatProblem, state: FramedDescent
    ) -> jax.Array:
        assert state.frame is not None
        leave_frame = functools.partial(state.frame.point, problem.box)
        return jax.vmap(leave_frame, 1, 1)(super().points(inner, problem, state))

    def move(
        self,
        inner: ValuesRequest[Descent],
        problem: FlatProblem,
        state: FramedDescent,
        points: jax.Array,
        is_moved: jax.Array,
    ) -> FramedDescent:
        assert state.frame is not None
        scaled = jax.vmap(functools.partial(state.frame.scaled, problem.box), 1, 1)(points)
        return super().move(
            inner, problem, state, scaled[list_free_variables(problem.box)], is_moved
        )

    def tell_jacobian(
        self,
        inner: JacobianRequest[Descent],
        problem: FlatProblem,
        state: FramedDescent,
        jacobian: Values,
    ) -> FramedDescent:
        assert state.frame is not None
        stretch = state.frame.derivatives(problem.box, state.descent.sqp.point)
        free = list_free_variables(problem.box)
        in_frame = jax.tree.map(lambda rows: rows[..., free] * stretch, jacobian)
        return super().tell_jacobian(inner, problem, state, in_frame)


def _list_requests(variables: int, settings: SqpSettings, mode: Mode) -> list[Request[Descent]]:
    """List a descent's requests: a trial, the derivatives if that is accepted, and a plan."""

    def tell_trial(problem: FlatProblem, descent: Descent, values: Values, best: Best) -> Descent:
        own = equalities.pose_at_iterate(problem, descent.sqp)
        return trials.tell(own, settings, descent, jnp.vstack(values)[:, 0])

    def tell_jacobian(problem: FlatProblem, descent: Descent, jacobian: Values) -> Descent:
        return jacobians.tell(problem, settings, descent, jnp.vstack(jacobian))

    def plan(problem: FlatProblem, descent: Descent, best: Best) -> Descent:
        own = equalities.pose_at_iterate(problem, descent.sqp)
        return planning.plan(own, settings, mode, descent, best)

    trial: ValuesRequest[Descent] = ValuesRequest(
        size=1,
        points=lambda problem, descent: descent.sqp.trial[:, None],
        tell=tell_trial,
        is_wanted=lambda descent: descent.is_between(*TRIALS),
        move=_move_trial,
        equality_tol=_find_equality_tol,
    )
    planned = Computation[Descent](lambda descent: descent.is_between(*PLANS), plan)
    if mode.exact_jacobians:
        exact = JacobianRequest[Descent](
            lambda descent: descent.is_between(*DERIVATIVES), variables, tell_jacobian
        )
        return [dataclasses.replace(trial, jacobian=exact), planned]
    if settings.probes_ahead:
        trial = _add_probes(variables, settings, trial)
    return [trial, *_list_differences(variables, settings), planned]


def _move_trial(
    problem: FlatProblem, descent: Descent, points: jax.Array, is_moved: jax.Array
) -> Descent:
    return descent.try_point(descent.phase, jnp.where(is_moved[0], points[:, 0], descent.sqp.trial))


def _find_equality_tol(problem: FlatProblem, descent: Descent) -> jax.Array:
    """Return the stricter of the tolerances at the iterate and at the trial.

    Both are found from the iterate's gradient, which may not hold at a trial that is far from it.
    """
    sqp = descent.sqp
    return jnp.minimum(
        *(equalities.find_tolerances(problem, sqp, x) for x in (sqp.point, sqp.trial))
    )


def _add_probes(
    variables: int, settings: SqpSettings, trial: ValuesRequest[Descent]
) -> ValuesRequest[Descent]:
    """Extend the request for a trial by the first round of finite differences around it."""

    def has_probes(descent: Descent) -> jax.Array:
        return descent.is_in(Phase.TRY_START, Phase.TRY_STEP)

    def find_points(problem: FlatProblem, descent: Descent) -> jax.Array:
        probes = differences.place_probes(problem.box, descent.sqp.trial, descent.differences)
        return jnp.hstack([trial.points(problem, descent), probes])

    def tell(problem: FlatProblem, descent: Descent, values: Values, best: Best) -> Descent:
        told = trial.tell(problem, descent, jax.tree.map(lambda rows: rows[..., :1], values), best)
        wanted = differences.place_probes(problem.box, told.sqp.point, told.differences)
        are_wanted = (wanted == find_points(problem, descent)[:, 1:]).all()
        are_wanted &= has_probes(descent) & told.is_in(Phase.JACOBIAN)
        probed = jacobians.tell_probes(problem, settings, told, jnp.vstack(values)[:, 1:])
        return select(are_wanted, probed, told)

    def count(descent: Descent) -> jax.Array:
        return jnp.where(has_probes(descent), 1 + variables, 1).astype(jnp.int32)

    return dataclasses.replace(
        trial, size=1 + variables, points=find_points, tell=tell, count=count, move=None
    )


def _list_differences(variables: int, settings: SqpSettings) -> list[ValuesRequest[Descent]]:
    """List the requests that stand in for an exact Jacobian."""

    def tell_probes(problem: FlatProblem, descent: Descent, values: Values, best: Best) -> Descent:
        return jacobians.tell_probes(problem, settings, descent, jnp.vstack(values))

    def tell_retry(problem: FlatProblem, descent: Descent, values: Values, best: Best) -> Descent:
        return jacobians.tell_retry(problem, settings, descent, jnp.vstack(values))

    def tell_noise(problem: FlatProblem, descent: Descent, values: Values, best: Best) -> Descent:
        return jacobians.tell_noise(problem, descent, jnp.vstack(values))

    probes: ValuesRequest[Descent] = ValuesRequest(
        size=variables,
        points=lambda problem, descent: differences.place_probes(
            problem.box, descent.sqp.point, descent.differences
        ),
        tell=tell_probes,
        is_wanted=lambda descent: descent.is_in(Phase.JACOBIAN),
    )
    retry: ValuesRequest[Descent] = ValuesRequest(
        size=1,
        points=lambda problem, descent: differences.place_retry(
            problem.box, descent.sqp.point, descent.differences
        ),
        tell=tell_retry,
        is_wanted=lambda descent: descent.is_in(Phase.RETRY_PROBE),
        is_rare=True,
    )
    line: ValuesRequest[Descent] = ValuesRequest(
        size=noise.POINTS,
        points=lambda problem, descent: noise.points(problem.box, descent.sqp.point, descent.noise),
        tell=tell_noise,
        is_wanted=lambda descent: descent.is_in(Phase.MEASURE_NOISE),
        is_rare=True,
    )
    return [probes, retry, line]


def _linearise(problem: FlatProblem, state: FramedDescent) -> Linearisation:
    """Return the descent's last Jacobian, in the problem's own coordinates."""
    box, descent = problem.box, state.descent
    (point, values), jacobian = descent.integers.linearised, descent.sqp.jacobian
    if frame := state.frame:
        jacobian /= frame.derivatives(box, point)
        jacobian = jnp.zeros((len(values), box.size)).at[:, list_free_variables(box)].set(jacobian)
        point = frame.point(box, point)
    # An equality is relaxed to the side that its multiplier shows, or else to the violated side.
    weights = one_sided.lagrangian_weights(problem, descent.sqp.multipliers)
    is_equality = np.arange(len(values)) > problem.counts[0]
    is_lower_side = is_equality & (jnp.where(weights != 0, weights, values) < 0)
    return Linearisation(point, values, jacobian, jnp.where(is_lower_side, -1.0, 1.0))
