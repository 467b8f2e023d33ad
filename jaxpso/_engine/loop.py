"""The traced driver: it answers any search's requests inside a compiled program."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.batching import batch_count, batch_max, select
from jaxpso._engine.evaluator import Evaluator, Inline
from jaxpso._engine.plan import Batching, Execution
from jaxpso._engine.requests import (
    Computation,
    JacobianRequest,
    Loop,
    Mode,
    Request,
    ValuesRequest,
    most_cost,
)
from jaxpso._engine.run import Run, as_it_stands, compute, tell, tell_jacobian
from jaxpso._engine.task import Task
from jaxpso._jax.invariants import hoisted
from jaxpso._problem.traced import Traced

# Roughly the solver's own operations in a generation, and in a local solver's subproblem.
_GENERATION_WORK, _SUBPROBLEM_WORK = 5e4, 1e6
# In lock step, a batch stays with its explorers, or with its descents, while more than this share
# of its runs wait there. A round of descents is the more expensive.
_LEAST_SHARE_EXPLORING, _LEAST_SHARE_DESCENDING = 0.15, 0.45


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

    def round(self, loop: Loop, run: Run) -> Run:
        """The run after one round of a loop."""
        jacobians = [each for each in loop.requests if isinstance(each, JacobianRequest)]
        for request in loop.requests:
            if isinstance(request, JacobianRequest):
                continue
            paired = [each for each in jacobians if each.after is request]
            answer: Any = self._answer_with_jacobian if paired else self._answer
            answer = functools.partial(answer, request, *paired)
            # A loop of one request for values goes round only while that is wanted.
            is_only = len(loop.requests) == 1 + any(map(self._is_certain, paired))
            is_certain = is_only and loop.evaluates and not self._lock_step
            run = answer(run) if is_certain else self._if_wanted([request, *paired], answer, run)
        return run

    def rounds(self, loop: Loop, count: int, carry: _Carry) -> _Carry:
        """The carry after `count` rounds of a loop."""
        if count > 1:
            run = _repeated(functools.partial(self.round, loop), count, carry.run)
        else:
            run = self.round(loop, carry.run)
        return _Carry(run, carry.work_left - count * self._generations_worth(loop))

    def _if_wanted(self, requests: list[Request], answer: Callable[[Run], Run], run: Run) -> Run:
        is_rare = isinstance(requests[0], ValuesRequest) and requests[0].is_rare
        if self._lock_step and not is_rare:
            return select(_wants(requests, run), answer(run), run)
        return jax.lax.cond(batch_max(_wants(requests, run)), answer, lambda run: run, run)

    def _answer(self, request: ValuesRequest | Computation, run: Run) -> Run:
        if isinstance(request, Computation):
            return compute(self._task, request, run)
        points, count = request.points(run.search), request.count and request.count(run.search)
        values = self._evaluator.evaluate(points, count, request.keys and request.keys(run.search))
        return tell(self._task, request, run, values)

    def _answer_with_jacobian(self, trial: ValuesRequest, slopes: JacobianRequest, run: Run) -> Run:
        """Tell the values at one point, and if it is then wanted, their Jacobian."""
        point, keys = trial.points(run.search)[:, 0], trial.keys and trial.keys(run.search)
        values, differentiate = self._evaluator.linearise(point, keys)

        def with_slopes(run: Run) -> Run:
            weigh = as_it_stands(self._task, slopes, run.record).weights
            return tell_jacobian(
                self._task, slopes, run, differentiate(weigh and weigh(run.search))
            )

        told = tell(self._task, trial, run, values)
        run = select(run.wants(trial), told, run) if self._may_follow_tell else told
        return (
            with_slopes(run)
            if self._is_certain(slopes)
            else self._if_wanted([slopes], with_slopes, run)
        )

    def _is_certain(self, slopes: JacobianRequest) -> bool:
        """Whether a Jacobian always follows its trial. A `cond` for it would copy a large state."""
        return slopes.weights is not None and not (self._lock_step or self._may_follow_tell)

    def _generations_worth(self, loop: Loop) -> float:
        """The work of one round of a loop, in units of one generation's."""
        work = self._evaluator.work
        usual = (each for each in loop.requests if not getattr(each, "is_rare", False))
        own_work = _SUBPROBLEM_WORK if loop.is_local else _GENERATION_WORK
        generation = self._task.generation_size * work + _GENERATION_WORK
        return (sum(map(most_cost, usual)) * work + own_work) / generation


def _repeated(once: Callable[[Run], Run], count: int, run: Run) -> Run:
    """The run after `count` rounds, in as few kernels as possible.

    Each key is carried as two scalars. Its words depend on each other, so XLA could not update one
    array of both in place, and would copy it in every round.
    """
    structure, once = jax.tree.structure(run), hoisted(once, run)

    def apart(run: Run) -> list[Any]:
        leaves = jax.tree.leaves(run)
        return [(a[0], a[1]) if (a.shape, a.dtype) == ((2,), jnp.uint32) else a for a in leaves]

    def together(leaves: list[Any]) -> Run:
        joined = (jnp.stack(a) if type(a) is tuple else a for a in leaves)
        return jax.tree.unflatten(structure, joined)

    last = jax.lax.fori_loop(0, count, lambda _, leaves: apart(once(together(leaves))), apart(run))
    return together(last)


def _wants(requests: list[Request], run: Run) -> jax.Array:
    return functools.reduce(operator.or_, map(run.wants, requests))


def step(task: Task, functions: Traced, run: Run) -> Run:
    """The run after one round of the loop that it waits in, and any computing that then follows."""
    driver = _Driver(task, Inline(task, functions), may_follow_tell=True)
    evaluating = [loop for loop in driver.loops if loop.evaluates]
    index = jnp.argmax(jnp.array([*(_wants(loop.requests, run) for loop in evaluating), True]))
    branches = [functools.partial(driver.round, loop) for loop in evaluating]
    run = jax.lax.switch(index, [*branches, lambda run: run], run)
    for loop in driver.loops:
        run = run if loop.evaluates else driver.round(loop, run)
    return run


def advance(
    task: Task, evaluator: Evaluator, execution: Execution, run: Run, work: Any = math.inf
) -> Run:
    """The run once it has stopped, or after about as much work as `work` generations.

    How a run is cut into such calls, and what shares its batch, changes nothing in it.
    """
    driver = _Driver(task, evaluator, execution.batching == Batching.LOCK_STEP)
    carry = _Carry(run, jnp.asarray(work, float))
    if execution.batching == Batching.LOCK_STEP:
        return _advance_in_lock_step(driver, carry, execution.rounds_per_check)
    return _advance(driver, carry, execution.rounds_per_check)


def _repeat(
    is_wanted: Callable[[Run], Any], body: Callable[[_Carry], _Carry], carry: _Carry
) -> _Carry:
    """Repeat while some run of the batch wants it, and there is work left."""
    return jax.lax.while_loop(
        lambda carry: batch_max(is_wanted(carry.run)) & (carry.work_left > 0), body, carry
    )


def _advance(driver: _Driver, carry: _Carry, rounds_per_check: int) -> Run:
    def every_loop(carry: _Carry) -> _Carry:
        for loop in driver.loops:
            if loop.evaluates:
                body = functools.partial(driver.rounds, loop, rounds_per_check)
                carry = _repeat(functools.partial(_wants, loop.requests), body, carry)
            else:
                carry = carry._replace(run=driver.round(loop, carry.run))
        return carry

    if len(driver.loops) == 1:
        return every_loop(carry).run
    return _repeat(lambda run: run.can_evaluate, every_loop, carry).run


def _advance_in_lock_step(driver: _Driver, carry: _Carry, rounds_per_check: int) -> Run:
    """`advance` for an accelerator, which branches only between blocks of equal rounds.

    The batch stays with its descents, or with its explorers, until few of its runs are left there,
    so that runs change between the two together. Of either kind of loop, it serves the one that
    most runs wait in.
    """
    loops = [loop for loop in driver.loops if loop.evaluates]
    is_local = np.array([loop.is_local for loop in loops])
    blocks = [
        functools.partial(driver.rounds, loop, rounds_per_check // (2 if loop.is_local else 1))
        for loop in loops
    ]

    def serve(state: tuple[_Carry, jax.Array]) -> tuple[_Carry, jax.Array]:
        carry, was_local = state
        waiting = batch_count(jnp.stack([_wants(loop.requests, carry.run) for loop in loops]))
        is_of_same_kind = is_local == was_local
        least_share = jnp.where(was_local, _LEAST_SHARE_DESCENDING, _LEAST_SHARE_EXPLORING)
        stays = (waiting * is_of_same_kind).sum() > least_share * waiting.sum()
        index = jax.lax.argmax(waiting * (is_of_same_kind == stays), 0, jnp.int32)
        carry = jax.lax.switch(index, blocks, carry)
        for loop in driver.loops:
            if not loop.evaluates:
                carry = carry._replace(run=driver.round(loop, carry.run))
        return carry, jnp.asarray(is_local)[index]

    def goes_on(state: tuple[_Carry, jax.Array]) -> jax.Array:
        return batch_max(state[0].run.can_evaluate) & (state[0].work_left > 0)

    return jax.lax.while_loop(goes_on, serve, (carry, jnp.asarray(False)))[0].run
