"""A search of random functions in stages, each of which ends by validating the search's point.

A validation takes fresh samples, which have played no part in choosing that point. Only its figures
are reported. The stages grow geometrically, so a history, a target and an early stop all have
unbiased estimates too.
"""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import draws
from jaxpso._core.batching import select, when
from jaxpso._core.part import static
from jaxpso._engine.requests import (
    Best,
    JacobianRequest,
    Loop,
    Mode,
    Request,
    SearchState,
    ValuesRequest,
)
from jaxpso._engine.search import Estimate, Reported, Search
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.random import confidence
from jaxpso._solvers.random.confidence import Moments

# All tuned. The shares of the budget at which the stages end.
_ENDS = 1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1
# The share of a stage that goes to its validation, and the same for the last stage.
_SHARE_VALIDATING, _SHARE_VALIDATING_AT_THE_END = 0.1, 0.2
_LEAST_FRESH_SAMPLES, _LEAST_STEPS_IN_A_STAGE = 30, 4
# An early stage sets its safety margins as if its validation had at least this share of the last
# one's samples.
_LEAST_SHARE_FOR_MARGINS = 1 / 16
_SAMPLES_AT_ONCE = 256
_BRANCH_OF_VALIDATION = 3


class Stage(NamedTuple):
    """One stage, or several along a first axis.

    Attributes:
        start, search_end, end: the run's evaluations when it begins, validates, and ends.
        fresh: the size of the validation sample that the search's safety margins assume.
    """

    start: Any
    search_end: Any
    end: Any
    fresh: Any


class SamplingSearch(Search):
    """A search that `Validated` can run. A step is a few requests, after which it can pause."""

    def least_step(self, problem: FlatProblem) -> int:
        """The evaluations of its cheapest step."""
        raise NotImplementedError

    def step_cost(self, problem: FlatProblem, state: SearchState) -> jax.Array:
        """The most evaluations of its next step; zero if it is in the middle of one."""
        raise NotImplementedError

    def candidate(self, problem: FlatProblem, state: SearchState) -> jax.Array:
        """The point that it would answer with now."""
        raise NotImplementedError

    def jumps(self, state: SearchState) -> jax.Array:
        """For each function, the last range that its samples at one point have had."""
        raise NotImplementedError

    def for_stages(self, problem: FlatProblem, stages: Stage) -> "SamplingSearch":
        """The search, once it knows all its stages."""
        return self

    def in_stage(self, problem: FlatProblem, state: SearchState, stage: Stage) -> SearchState:
        """The state with which to begin a stage."""
        raise NotImplementedError


class Validation(NamedTuple):
    """The state of the validation, which is kept beside the inner search's own.

    Attributes:
        key: the run's key, from which every sample's key is derived.
        evals: the run's count of evaluations.
        stage: the number of the current stage.
        moments: the statistics of this stage's fresh samples so far.
        estimate: the result of the last validation.
        extremes: each function's least and greatest value in the whole run.
    """

    key: jax.Array
    evals: jax.Array
    stage: jax.Array
    moments: Moments
    estimate: Estimate
    extremes: jax.Array


class Validated(Search):
    """Runs an `inner` search in stages, and validates its point at the end of each.

    Attributes:
        max_evals: the budget.
        is_provisional: whether the constraints are still unknown. Every answer then restarts it.
    """

    inner: SamplingSearch
    max_evals: int = static()
    is_provisional: bool = static(False)

    def suited_to(self, problem: FlatProblem) -> Search:
        inner = self.inner.suited_to(problem)
        assert isinstance(inner, SamplingSearch)
        share_searching = 1 - _SHARE_VALIDATING_AT_THE_END
        least = (inner.least_step(problem) + 2 * _LEAST_FRESH_SAMPLES) / share_searching
        if self.max_evals < least:
            raise ValueError(
                f"max_evals must be at least {int(np.ceil(least))} for random functions, since"
                f" fresh samples have to judge the answer; got {self.max_evals}"
            )
        suited = self.replace(inner=inner)
        return self.replace(inner=inner.for_stages(problem, suited.stages(problem)))

    def stages(self, problem: FlatProblem) -> Stage:
        """All the stages. One that would end too early to be useful is merged with the next."""
        steps = _LEAST_STEPS_IN_A_STAGE * self.inner.least_step(problem)
        least = 2 * max(steps, _LEAST_FRESH_SAMPLES / _SHARE_VALIDATING)
        ends = np.array(
            [end for end in np.multiply(_ENDS[:-1], self.max_evals) if end >= least], int
        )
        ends = np.append(ends, self.max_evals)
        starts = np.append(0, ends[:-1])
        shares = np.where(ends < self.max_evals, _SHARE_VALIDATING, _SHARE_VALIDATING_AT_THE_END)
        fresh = np.maximum(shares * (ends - starts), _LEAST_FRESH_SAMPLES).astype(int)
        fresh_for_margins = np.maximum(fresh, _LEAST_SHARE_FOR_MARGINS * fresh[-1])
        return Stage(starts, ends - fresh, ends, fresh_for_margins)

    def last_sample(self, problem: FlatProblem, key: Any) -> tuple[jax.Array, int]:
        """For a run with this key, the stream of its last validation, and that sample's size."""
        stages = self.stages(problem)
        stream = _stream(draws.from_jax_key(key), jnp.asarray(stages.end[-1]))
        return stream, int(stages.end[-1] - stages.search_end[-1])

    def _stage(self, problem: FlatProblem, number: Any) -> Stage:
        return Stage(
            *(jnp.asarray(each).at[number].get(mode="clip") for each in self.stages(problem))
        )

    def start(self, problem: FlatProblem, key: Any) -> SearchState:
        return self._started(problem, draws.from_jax_key(key), jnp.zeros((), int))

    def _started(self, problem: FlatProblem, key: jax.Array, evals: jax.Array) -> SearchState:
        functions = 1 + sum(problem.counts)
        unknown = jnp.full(functions, jnp.nan, float)
        nowhere = jnp.full(problem.box.size, jnp.nan, float)
        violation = jnp.full((), jnp.inf, float)
        estimate = Estimate(nowhere, unknown, unknown, violation, jnp.asarray(False))
        own_key = jnp.where(evals == 0, key, draws.sample_keys(key, evals))
        state = self.inner.start(problem, draws.to_jax_key(own_key))
        validation = Validation(
            key, evals, jnp.int32(0), Moments.none(functions), estimate, jnp.stack([unknown] * 2)
        )
        return self._in_its_stage(problem, state | {"validation": validation})

    def _in_its_stage(self, problem: FlatProblem, state: SearchState) -> SearchState:
        """The state at the beginning of the stage to which its count of evaluations belongs."""
        validation: Validation = state["validation"]
        number = (validation.evals >= self.stages(problem).end).sum(dtype=jnp.int32)
        moments = Moments.none(*validation.moments.mean.shape)
        state = self.inner.in_stage(problem, state, self._stage(problem, number))
        return state | {"validation": validation._replace(stage=number, moments=moments)}

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop]:
        def is_validating(state: SearchState) -> jax.Array:
            validation, cost = state["validation"], self.inner.step_cost(problem, state)
            room = self._stage(problem, validation.stage).search_end - validation.evals
            return (cost > 0) & (cost > room)

        def count(state: SearchState) -> jax.Array:
            validation = state["validation"]
            left = self._stage(problem, validation.stage).end - validation.evals
            return jnp.clip(left, 1, _SAMPLES_AT_ONCE).astype(jnp.int32)

        def points(state: SearchState) -> jax.Array:
            return jnp.tile(self.inner.candidate(problem, state)[:, None], _SAMPLES_AT_ONCE)

        def keys(state: SearchState) -> jax.Array:
            validation = state["validation"]
            stream = _stream(validation.key, self._stage(problem, validation.stage).end)
            return draws.sample_keys(
                stream, validation.moments.count + jnp.arange(_SAMPLES_AT_ONCE)
            )

        def tell(state: SearchState, values: Values, best: Best) -> SearchState:
            validation = state["validation"]
            moments = validation.moments.with_more(jnp.vstack(values), count(state))
            state = state | {"validation": validation._replace(moments=moments, evals=best.evals)}
            is_over = best.evals >= self._stage(problem, validation.stage).end
            return when(is_over, functools.partial(self._validated, problem), state)

        def paused(request: Request) -> Request:
            def is_wanted(state: SearchState) -> jax.Array:
                return ~is_validating(state) & request.is_wanted(state)

            return request._replace(is_wanted=is_wanted)

        fresh = ValuesRequest(is_validating, _SAMPLES_AT_ONCE, points, tell, count, keys=keys)
        loops = []
        for loop in (*self.inner.loops(problem, mode), Loop([fresh])):
            requests = [each if each is fresh else paused(each) for each in loop.requests]
            loops.append(loop._replace(requests=self._counting(problem, requests)))
        return loops

    def _counting(self, problem: FlatProblem, requests: list[Request]) -> list[Request]:
        """The requests, wrapped to record the count of evaluations and the functions' extremes."""

        def tell(
            request: ValuesRequest, state: SearchState, values: Values, best: Best
        ) -> SearchState:
            validation = state["validation"]
            if self.is_provisional:
                return self._started(problem, validation.key, best.evals)
            estimate = validation.estimate._replace(is_new=jnp.asarray(False))
            seen = jnp.hstack([jnp.vstack(values), validation.extremes.T])
            extremes = jnp.stack([jnp.nanmin(seen, axis=1), jnp.nanmax(seen, axis=1)])
            validation = validation._replace(estimate=estimate, extremes=extremes)
            told = request.tell(state | {"validation": validation}, values, best)
            return told | {"validation": told["validation"]._replace(evals=best.evals)}

        counting: list[Request] = []
        for request in requests:
            if isinstance(request, ValuesRequest):
                request = request._replace(tell=functools.partial(tell, request))
            elif isinstance(request, JacobianRequest):
                request = request._replace(after=cast(ValuesRequest, counting[-1]))
            counting.append(request)
        return counting

    def _validated(self, problem: FlatProblem, state: SearchState) -> SearchState:
        """The state in the next stage, with the estimate of the one that has ended."""
        moments: Moments = state["validation"].moments
        jumps = moments.jumps(self.inner.jumps(state))
        # A chance constraint, `failed - risk`, takes only the values `-risk` and `1 - risk`. Any
        # function that looks like one may jump by 1, even if no sample has shown a failure.
        least, most = state["validation"].extremes
        may_be_minus_a_risk = (least > -1) & (least < 0)
        has_indicator_range = (most == least) | jnp.isclose(most, least + 1)
        is_at_an_extreme = jnp.isclose(moments.least, least) | jnp.isclose(moments.least, most)
        jumps = jnp.where(may_be_minus_a_risk & has_indicator_range & is_at_an_extreme, 1, jumps)
        widths = confidence.half_widths(problem, moments.deviation, jumps, moments.count)
        estimate = Estimate(
            point=self.inner.candidate(problem, state),
            means=moments.mean,
            errors=moments.deviation / jnp.sqrt(moments.count),
            violation=confidence.violation(problem, moments.mean, widths),
            is_new=jnp.asarray(True),
        )
        # After a change of budget, a stage may end before it has drawn most of its sample.
        stage = self._stage(problem, state["validation"].stage)
        enough = jnp.maximum(_LEAST_FRESH_SAMPLES, (stage.end - stage.search_end) // 2)
        estimate = select(moments.count >= enough, estimate, state["validation"].estimate)
        validation = state["validation"]._replace(estimate=estimate)
        return self._in_its_stage(problem, state | {"validation": validation})

    def passed_to(
        self,
        later: Search,
        problem: FlatProblem,
        saved: SearchState,
        fresh: SearchState,
        mode: Mode,
        best: Best,
    ) -> SearchState:
        assert isinstance(later, Validated)
        state = later.inner.continued(self.inner, saved, fresh, mode)
        return later._in_its_stage(problem, state | {"validation": saved["validation"]})

    def before_constraints(self) -> Search:
        return self.replace(inner=self.inner.before_constraints(), is_provisional=True)

    def start_after(self, problem: FlatProblem, key: Any, provisional: SearchState) -> SearchState:
        return self._started(
            problem, provisional["validation"].key, provisional["validation"].evals
        )

    @property
    def is_random(self) -> bool:
        return True

    def estimate(self, state: SearchState) -> Estimate:
        return state["validation"].estimate

    @property
    def is_matrix_free(self) -> bool:
        return True

    @property
    def takes_any_budget(self) -> bool:
        return True  # `suited_to` has already refused a budget that is too small.

    def generation_size(self, problem: FlatProblem) -> int:
        return self.inner.generation_size(problem)

    def revisions(self) -> dict[str, int]:
        return self.inner.revisions() | {"validation": 1}

    def settings(self) -> dict[str, Any]:
        return self.inner.settings()

    def starting_points(self) -> Any:
        return self.inner.starting_points()

    def starting_from(self, x0: Any) -> Search:
        return self.replace(inner=self.inner.starting_from(x0))

    def reported(self, state: SearchState) -> Reported:
        return self.inner.reported(state)

    def swarm_of(self, state: SearchState) -> tuple[Any, Any] | None:
        return self.inner.swarm_of(state)


def _stream(key: jax.Array, end: jax.Array) -> jax.Array:
    """The source of the keys of the validation that ends at this count of evaluations."""
    return draws.sample_keys(draws.successor(key, branch=_BRANCH_OF_VALIDATION), end)
