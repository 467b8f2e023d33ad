"""The compiled loop: the driver that answers a search's requests inside a traced program."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.batching import count_over_batch, max_over_batch, select
from jaxpso._engine.evaluator import Differentiable, Evaluator
from jaxpso._engine.plan import Batching, Plan
from jaxpso._engine.requests import Computation, JacobianRequest, Loop, Mode, Request, ValuesRequest
from jaxpso._engine.run import AnyRequest, Run, compute, tell, tell_jacobian
from jaxpso._engine.task import Task
from jaxpso._jax.control_flow import hoist_invariants
from jaxpso._jax.custom_rules import refuse_derivative
from jaxpso._problem.traced import Traced

# Roughly the solver's own operations in a generation, and in a local solver's subproblem.
_GENERATION_WORK, _SUBPROBLEM_WORK = 5e4, 1e6
# In lock step, a batch stays with its explorers, or with its descents, while more than this share
# of its runs wait there. A round of descents is the more expensive.
_LEAST_SHARE_EXPLORING, _LEAST_SHARE_DESCENDING = 0.15, 0.45
_NO_DERIVATIVE = (
    "step has a derivative only for a swarm or an Algorithm, and not for a local solver's"
    " iterations. For the derivative of a minimum, use solve"
)


class _Carry(NamedTuple):
    """A run, and the work that it may still do, in units of one generation's."""

    run: Run
    work_left: Any


class _Driver:
    """Answers the requests of one task. Its methods are traced.

    Args:
        task, evaluator: the run's.
        lock_step: whether no round may branch.
        may_follow_tell: whether the run may come from `tell`, which can leave it between a trial
            and that trial's Jacobian.
    """

    def __init__(
        self,
        task: Task,
        evaluator: Evaluator,
        lock_step: bool = False,
        may_follow_tell: bool = False,
    ) -> None:
        self._may_follow_tell = may_follow_tell
        self._task, self._evaluator, self._lock_step = task, evaluator, lock_step
        self.loops = task.loops(Mode(evaluator.is_exact, lock_step))

    def make_round(self, loop: Loop[Any], run: Run) -> Run:
        """Answer each request of a loop once, if it is wanted."""
        # A loop of one request for values goes round only while that is wanted, and needs no test.
        is_certain = len(loop.requests) == len(loop.values_requests) == 1 and not self._lock_step
        is_certain &= all(map(self._always_follows, loop.jacobians))
        for request in loop.requests:
            answer = functools.partial(self._answer, request)
            run = answer(run) if is_certain else self._answer_if_wanted(request, answer, run)
        return run

    def make_rounds(self, loop: Loop[Any], count: int, carry: _Carry) -> _Carry:
        """Make `count` rounds of a loop, and charge their work."""
        if count > 1:
            run = _repeat_rounds(functools.partial(self.make_round, loop), count, carry.run)
        else:
            run = self.make_round(loop, carry.run)
        return _Carry(run, carry.work_left - count * self._estimate_work(loop))

    def _answer_if_wanted(self, request: AnyRequest, answer: Callable[[Run], Run], run: Run) -> Run:
        """Apply `answer` if the run waits for the request, or for the Jacobian that follows it."""
        is_wanted = _wants([request], run)
        if self._lock_step and not (isinstance(request, ValuesRequest) and request.is_rare):
            return select(is_wanted, answer(run), run)
        return jax.lax.cond(max_over_batch(is_wanted), answer, lambda run: run, run)

    def _answer(self, request: Request[Any], run: Run) -> Run:
        if isinstance(request, Computation):
            return compute(self._task, request, run)
        points = request.points(self._task.pose_problem(run.record), run.search)
        keys = request.keys(run.search) if request.keys else None
        if request.jacobian:
            return self._answer_with_jacobian(request, request.jacobian, points[:, 0], keys, run)
        count = request.count(run.search) if request.count else None
        return tell(self._task, request, run, self._evaluator.evaluate(points, count, keys))

    def _answer_with_jacobian(
        self,
        trial: ValuesRequest[Any],
        jacobian: JacobianRequest[Any],
        point: jax.Array,
        keys: jax.Array | None,
        run: Run,
    ) -> Run:
        """Tell the values at one point, and if it is then wanted, their Jacobian."""
        values, differentiate = self._evaluator.linearise(point, keys)

        def answer_jacobian(run: Run) -> Run:
            problem = self._task.pose_problem(run.record)
            weights = jacobian.weights(problem, run.search) if jacobian.weights else None
            return tell_jacobian(self._task, jacobian, run, differentiate(weights))

        told = tell(self._task, trial, run, values)
        run = select(run.wants(trial), told, run) if self._may_follow_tell else told
        if self._always_follows(jacobian):
            return answer_jacobian(run)
        return self._answer_if_wanted(jacobian, answer_jacobian, run)

    def _always_follows(self, jacobian: JacobianRequest[Any]) -> bool:
        """Whether a Jacobian always follows its trial. A `cond` for it would copy a large state."""
        return jacobian.weights is not None and not (self._lock_step or self._may_follow_tell)

    def _estimate_work(self, loop: Loop[Any]) -> float:
        """Estimate the work of one round of a loop, in units of one generation's."""
        evals = sum(request.size for request in loop.values_requests if not request.is_rare)
        evals += sum(jacobian.cost for jacobian in loop.jacobians)
        own_work = _SUBPROBLEM_WORK if loop.is_local else _GENERATION_WORK
        generation = self._task.facts.generation_size * self._evaluator.work + _GENERATION_WORK
        return (evals * self._evaluator.work + own_work) / generation


def _repeat_rounds(once: Callable[[Run], Run], count: int, run: Run) -> Run:
    """Make `count` rounds, in as few kernels as possible.

    Each key is carried as two scalars. Its words depend on each other, so XLA could not update one
    array of both in place, and would copy it in every round.
    """
    structure, once = jax.tree.structure(run), hoist_invariants(once, run)

    def split_keys(run: Run) -> list[Any]:
        leaves = jax.tree.leaves(run)
        return [(a[0], a[1]) if (a.shape, a.dtype) == ((2,), jnp.uint32) else a for a in leaves]

    def join_keys(leaves: list[Any]) -> Run:
        joined = (jnp.stack(a) if type(a) is tuple else a for a in leaves)
        return jax.tree.unflatten(structure, joined)

    last = jax.lax.fori_loop(
        0, count, lambda _, leaves: split_keys(once(join_keys(leaves))), split_keys(run)
    )
    return join_keys(last)


def _wants(requests: Sequence[AnyRequest], run: Run) -> jax.Array:
    """Whether a run waits for any of these requests, or for a Jacobian that follows one."""
    jacobians = [
        each.jacobian for each in requests if isinstance(each, ValuesRequest) and each.jacobian
    ]
    return functools.reduce(operator.or_, map(run.wants, [*requests, *jacobians]))


def advance_one_round(task: Task, functions: Traced, run: Run) -> Run:
    """Make one round of the loop that the run waits in, and any computing that then follows."""
    if task.facts.has_local_solver:
        task, functions, run = refuse_derivative(_NO_DERIVATIVE, (task, functions, run))
    driver = _Driver(task, Differentiable(task, functions), may_follow_tell=True)
    evaluating = [loop for loop in driver.loops if loop.values_requests]
    index = jnp.argmax(jnp.array([*(_wants(loop.requests, run) for loop in evaluating), True]))
    branches = [functools.partial(driver.make_round, loop) for loop in evaluating]
    run = jax.lax.switch(index, [*branches, lambda run: run], run)
    for loop in driver.loops:
        run = run if loop.values_requests else driver.make_round(loop, run)
    return run


def advance_run(
    task: Task, evaluator: Evaluator, plan: Plan, run: Run, work: Any = math.inf
) -> Run:
    """Advance a run until it stops, or by about `work` generations of computing.

    How a run is cut into such calls, and what shares its batch, changes nothing in it.
    """
    driver = _Driver(task, evaluator, plan.batching == Batching.LOCK_STEP)
    carry = _Carry(run, jnp.asarray(work, float))
    if plan.batching == Batching.LOCK_STEP:
        return _advance_in_lock_step(driver, carry, plan.rounds_per_check)
    return _advance(driver, carry, plan.rounds_per_check)


def _repeat_while(
    is_wanted: Callable[[Run], Any], body: Callable[[_Carry], _Carry], carry: _Carry
) -> _Carry:
    """Repeat while some run of the batch wants it, and there is work left."""
    return jax.lax.while_loop(
        lambda carry: max_over_batch(is_wanted(carry.run)) & (carry.work_left > 0), body, carry
    )


def _advance(driver: _Driver, carry: _Carry, rounds_per_check: int) -> Run:
    def serve_every_loop(carry: _Carry) -> _Carry:
        for loop in driver.loops:
            if loop.values_requests:
                body = functools.partial(driver.make_rounds, loop, rounds_per_check)
                carry = _repeat_while(functools.partial(_wants, loop.requests), body, carry)
            else:
                carry = carry._replace(run=driver.make_round(loop, carry.run))
        return carry

    if len(driver.loops) == 1:
        return serve_every_loop(carry).run
    return _repeat_while(lambda run: run.can_evaluate, serve_every_loop, carry).run


def _advance_in_lock_step(driver: _Driver, carry: _Carry, rounds_per_check: int) -> Run:
    """`advance_run` for an accelerator, which branches only between blocks of equal rounds.

    The batch stays with its descents, or with its explorers, until few of its runs are left there,
    so that runs change between the two together. Of either kind of loop, it serves the one that
    most runs wait in.
    """
    loops = [loop for loop in driver.loops if loop.values_requests]
    is_local = np.array([loop.is_local for loop in loops])
    blocks = [
        functools.partial(driver.make_rounds, loop, rounds_per_check // (2 if loop.is_local else 1))
        for loop in loops
    ]

    def serve(state: tuple[_Carry, jax.Array]) -> tuple[_Carry, jax.Array]:
        carry, was_local = state
        waiting = count_over_batch(jnp.stack([_wants(loop.requests, carry.run) for loop in loops]))
        is_of_same_kind = is_local == was_local
        least_share = jnp.where(was_local, _LEAST_SHARE_DESCENDING, _LEAST_SHARE_EXPLORING)
        stays = (waiting * is_of_same_kind).sum() > least_share * waiting.sum()
        index = jax.lax.argmax(waiting * (is_of_same_kind == stays), 0, jnp.int32)
        carry = jax.lax.switch(index, blocks, carry)
        for loop in driver.loops:
            if not loop.values_requests:
                carry = carry._replace(run=driver.make_round(loop, carry.run))
        return carry, jnp.asarray(is_local)[index]

    def goes_on(state: tuple[_Carry, jax.Array]) -> jax.Array:
        return max_over_batch(state[0].run.can_evaluate) & (state[0].work_left > 0)

    return jax.lax.while_loop(goes_on, serve, (carry, jnp.asarray(False)))[0].run
