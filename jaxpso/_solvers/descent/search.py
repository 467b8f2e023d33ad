"""A descent as a search: its requests, and the sizes that it can take."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpso._core.batching import select
from jaxpso._core.part import static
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
from jaxpso._engine.search import Search
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.descent import differences, equalities, jacobians, noise, planning, trials
from jaxpso._solvers.descent import frame as frames
from jaxpso._solvers.descent.frame import Frame
from jaxpso._solvers.descent.framed import framed_requests
from jaxpso._solvers.descent.settings import LocalSolver
from jaxpso._solvers.descent.state import DERIVATIVES, PLANS, TRIALS, Descent, Phase, begin
from jaxpso._solvers.sqp.limits import why_too_large

REVISIONS = {"descent": 5}


class DescentSearch(Search):
    """One descent, from the flat point `x0`."""

    x0: Any
    local: LocalSolver = static(LocalSolver())

    def start(self, problem: FlatProblem, key: Any) -> SearchState:
        frame = Frame(self.x0, jnp.asarray(False))
        return started(problem, frame._replace(start=frame.scaled(problem.box, self.x0)))

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop]:
        return [descent_loop(problem, self.local, mode)]

    def generation_size(self, problem: FlatProblem) -> int:
        return 1

    def revisions(self) -> dict[str, int]:
        return REVISIONS

    @property
    def ends_on_equalities(self) -> bool:
        return True

    @property
    def follows_edges(self) -> bool:
        return True

    def start_after(self, problem: FlatProblem, key: Any, provisional: SearchState) -> SearchState:
        last: Descent = provisional["descent"]
        descent = begin(own_problem(problem, provisional), last.sqp.trial)
        return provisional | {"descent": descent._replace(failures=last.failures)}

    def suited_to(self, problem: FlatProblem) -> Search:
        if reason := why_too_large(problem):
            raise ValueError(f"problem: {reason}")
        return self


def started(problem: FlatProblem, frame: Frame, **options: Any) -> SearchState:
    """The state's parts for a descent from the frame's start. The options are `begin`'s."""
    descent = begin(frame.problem(problem), frame.start[frames.moved(problem.box)], **options)
    return {"descent": descent} | ({"frame": frame} if frames.is_needed(problem.box) else {})


def own_problem(problem: FlatProblem, state: SearchState) -> FlatProblem:
    """The problem in the coordinates of the state's descent."""
    return state["frame"].problem(problem) if "frame" in state else problem


def descent_loop(problem: FlatProblem, settings: LocalSolver, mode: Mode) -> Loop:
    """The requests of `state["descent"]`: a trial, the Jacobian if that is accepted, and a plan."""
    if not frames.is_needed(problem.box):
        return Loop(_requests(problem, settings, mode), is_local=True)

    def in_frame(frame: Frame) -> list[Request]:
        return _requests(frame.problem(problem), settings, mode)

    return Loop(framed_requests(problem.box, in_frame), is_local=True)


def _requests(problem: FlatProblem, settings: LocalSolver, mode: Mode) -> list[Request]:
    trial = _values_request(
        is_wanted=lambda descent: descent.is_between(*TRIALS),
        size=1,
        points=lambda descent: descent.sqp.trial[:, None],
        tell=lambda descent, values: trials.tell(
            equalities.at_the_iterate(problem, descent.sqp), settings, descent, values[:, 0]
        ),
    )

    def equality_tol(state: SearchState) -> jax.Array:
        # The gradient is that of the iterate, so a trial that is far from it gets the stricter.
        sqp = state["descent"].sqp
        return jnp.minimum(
            *(equalities.tolerances_at(problem, sqp, x) for x in (sqp.point, sqp.trial))
        )

    trial = trial._replace(equality_tol=equality_tol)

    def moved(state: SearchState, points: jax.Array, is_moved: jax.Array) -> SearchState:
        descent = state["descent"]
        trial = jnp.where(is_moved[0], points[:, 0], descent.sqp.trial)
        return state | {"descent": descent.trying(descent.phase, trial)}

    if settings.probes_ahead:
        trial = _with_probes(problem, settings, trial)
    else:
        trial = trial._replace(moved=moved)

    def plan(state: SearchState, best: Best) -> SearchState:
        own = equalities.at_the_iterate(problem, state["descent"].sqp)
        return state | {"descent": planning.plan(own, settings, mode, state["descent"], best)}

    if mode.exact_jacobians:
        derivatives = _exact(problem, settings, trial)
    else:
        derivatives = _by_differences(problem, settings)
    planned = Computation(lambda state: state["descent"].is_between(*PLANS), plan)
    return [trial, *derivatives, planned]


def _with_probes(
    problem: FlatProblem, settings: LocalSolver, trial: ValuesRequest
) -> ValuesRequest:
    """The request for a trial, and for the first round of finite differences around it."""

    def probes(point: jax.Array, descent: Descent) -> jax.Array:
        return differences.probes(problem.box, point, descent.differences)

    def has_probes(state: SearchState) -> jax.Array:
        return state["descent"].is_in(Phase.TRY_START, Phase.TRY_STEP)

    def points(state: SearchState) -> jax.Array:
        descent = state["descent"]
        return jnp.hstack([trial.points(state), probes(descent.sqp.trial, descent)])

    def tell(state: SearchState, values: Values, best: Best) -> SearchState:
        told = trial.tell(state, jax.tree.map(lambda rows: rows[..., :1], values), best)["descent"]
        are_wanted = (probes(told.sqp.point, told) == points(state)[:, 1:]).all()
        are_wanted &= has_probes(state) & told.is_in(Phase.JACOBIAN)
        probed = jacobians.tell_probes(problem, settings, told, _as_rows(values)[:, 1:])
        return state | {"descent": select(are_wanted, probed, told)}

    size = 1 + problem.box.size
    return trial._replace(
        size=size,
        points=points,
        tell=tell,
        count=lambda state: jnp.where(has_probes(state), size, 1).astype(jnp.int32),
    )


def _exact(problem: FlatProblem, settings: LocalSolver, trial: ValuesRequest) -> list[Request]:
    def tell(state: SearchState, jacobian: Values) -> SearchState:
        descent = jacobians.tell(problem, settings, state["descent"], _as_rows(jacobian))
        return state | {"descent": descent}

    def is_wanted(state: SearchState) -> jax.Array:
        return state["descent"].is_between(*DERIVATIVES)

    return [JacobianRequest(is_wanted, problem.box.size, trial, tell)]


def _by_differences(problem: FlatProblem, settings: LocalSolver) -> list[Request]:
    box = problem.box
    probes = _values_request(
        is_wanted=lambda descent: descent.is_in(Phase.JACOBIAN),
        size=box.size,
        points=lambda descent: differences.probes(box, descent.sqp.point, descent.differences),
        tell=lambda descent, values: jacobians.tell_probes(problem, settings, descent, values),
    )
    retry = _values_request(
        is_wanted=lambda descent: descent.is_in(Phase.RETRY_PROBE),
        size=1,
        points=lambda descent: differences.retry_point(box, descent.sqp.point, descent.differences),
        tell=lambda descent, values: jacobians.tell_retry(problem, settings, descent, values),
    )
    line = _values_request(
        is_wanted=lambda descent: descent.is_in(Phase.MEASURE_NOISE),
        size=noise.POINTS,
        points=lambda descent: noise.points(box, descent.sqp.point, descent.noise),
        tell=lambda descent, values: jacobians.tell_noise(problem, descent, values),
    )
    return [probes, retry._replace(is_rare=True), line._replace(is_rare=True)]


def _values_request(
    is_wanted: Callable[[Descent], jax.Array],
    size: int,
    points: Callable[[Descent], jax.Array],
    tell: Callable[[Descent, jax.Array], Descent],
) -> ValuesRequest:
    """A request on the whole search's state, from functions of the descent's alone."""

    def tell_state(state: SearchState, values: Values, best: Best) -> SearchState:
        return state | {"descent": tell(state["descent"], _as_rows(values))}

    return ValuesRequest(
        is_wanted=lambda state: is_wanted(state["descent"]),
        size=size,
        points=lambda state: points(state["descent"]),
        tell=tell_state,
    )


def _as_rows(values: Values) -> jax.Array:
    return jnp.concatenate([values.objective[None], values.inequality, values.equality])


def resumed(descent: Descent, mode: Mode) -> Descent:
    """A saved descent for a continued run. One that waits for an exact Jacobian is ended.

    That Jacobian comes only together with its trial point, and the budget ended between the two.
    """
    is_cut_off = descent.is_between(*DERIVATIVES) & mode.exact_jacobians
    return select(is_cut_off, descent.to(Phase.DONE), descent)
