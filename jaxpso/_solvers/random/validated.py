"""A search of random functions in stages, each of which ends by validating the search's point.

A validation takes fresh samples, which have played no part in choosing that point, or in the `race`
that it must first win. Only its figures are reported. The stages grow geometrically, so a history,
a target and an early stop all have unbiased estimates too.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import draws
from jaxpso._core.batching import apply_if, select
from jaxpso._core.part import static
from jaxpso._engine.embedding import Embedding
from jaxpso._engine.record import fill_with_nan
from jaxpso._engine.requests import Best, Loop, Mode, ValuesRequest
from jaxpso._engine.search import Earlier, Estimate, Facts, Search, View, keep_if_it_fits
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.random import confidence
from jaxpso._solvers.random.confidence import Moments
from jaxpso._solvers.random.race import Race, count_entrants

S = TypeVar("S")

# All tuned. The shares of the budget at which the stages end.
_ENDS = 1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1
# The share of a stage that goes to its validation, and the same for the last stage.
_SHARE_VALIDATING, _SHARE_VALIDATING_AT_THE_END = 0.1, 0.2
_LEAST_FRESH_SAMPLES, _LEAST_STEPS_IN_A_STAGE = 30, 4
# An early stage sets its safety margins as if its validation had at least this share of the last
# one's samples.
_LEAST_SHARE_FOR_MARGINS = 1 / 16
# A race has this share of the validation's samples, unless its entrants would get too few each.
_SHARE_RACING, _LEAST_SAMPLES_IN_A_RACE = 0.2, 4
_SAMPLES_AT_ONCE = 256
_BRANCH_OF_VALIDATION, _BRANCH_OF_RACES = 3, 5


class Stage(NamedTuple):
    """One stage, or several along a first axis.

    Attributes:
        start, search_end, race_end, end: the run's evaluations when it begins, races, validates,
            and ends.
        fresh: the size of the validation sample that the search's safety margins assume.
    """

    start: Any
    search_end: Any
    race_end: Any
    end: Any
    fresh: Any


class SamplingSearch(Search[S]):
    """A search that `Validated` can run. A step is a few requests, after which it can pause."""

    @property
    def least_step(self) -> int:
        """The evaluations of its cheapest step."""
        raise NotImplementedError

    def price_step(self, problem: FlatProblem, state: S) -> jax.Array:
        """Return the most evaluations of its next step; zero if it is in the middle of one."""
        raise NotImplementedError

    def choose_point(self, problem: FlatProblem, state: S) -> jax.Array:
        """Return the point that it would answer with now."""
        raise NotImplementedError

    def find_jumps(self, state: S) -> jax.Array:
        """Return, for each function, the last range that its samples at one point have had."""
        raise NotImplementedError

    def begin_stage(self, problem: FlatProblem, state: S, stage: Stage) -> S:
        """Return the state with which to begin a stage."""
        raise NotImplementedError


def plan_stages(max_evals: int, least_step: int) -> Stage:
    """Divide a budget into stages. One that would end too early to be of use joins the next."""
    least = 2 * max(_LEAST_STEPS_IN_A_STAGE * least_step, _LEAST_FRESH_SAMPLES / _SHARE_VALIDATING)
    ends = np.array([end for end in np.multiply(_ENDS[:-1], max_evals) if end >= least], int)
    ends = np.append(ends, max_evals)
    starts = np.append(0, ends[:-1])
    shares = np.where(ends < max_evals, _SHARE_VALIDATING, _SHARE_VALIDATING_AT_THE_END)
    fresh = np.maximum(shares * (ends - starts), _LEAST_FRESH_SAMPLES).astype(int)
    fresh_for_margins = np.maximum(fresh, _LEAST_SHARE_FOR_MARGINS * fresh[-1])
    racing = (_SHARE_RACING * fresh).astype(int) * (max_evals > least)
    return Stage(starts, ends - fresh - racing, ends - fresh, ends, fresh_for_margins)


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


class ValidatedState(NamedTuple):
    """The states of the inner search, the validation and the race."""

    inner: Any
    validation: Validation
    race: Race


@dataclasses.dataclass(frozen=True)
class _Watched(Embedding[ValidatedState, Any]):
    """Lets the validation see all the values that the inner search is told."""

    def tell(
        self,
        inner: ValuesRequest[Any],
        problem: FlatProblem,
        state: ValidatedState,
        values: Values,
        best: Best,
    ) -> ValidatedState:
        return super().tell(inner, problem, _note_values(state, values, best), values, best)


class Validated(Search[ValidatedState]):
    """Runs an `inner` search in stages, and validates its point at the end of each."""

    inner: SamplingSearch[Any]
    max_evals: int = static()

    @classmethod
    def of(cls, inner: SamplingSearch[Any], max_evals: int) -> "Validated":
        """Make the search, or refuse a budget that is too small for it."""
        needed = (inner.least_step + 2 * _LEAST_FRESH_SAMPLES) / (1 - _SHARE_VALIDATING_AT_THE_END)
        if max_evals < needed:
            raise ValueError(
                f"max_evals must be at least {int(np.ceil(needed))} for random functions, since"
                f" fresh samples have to judge the answer; got {max_evals}"
            )
        return cls(inner, max_evals)

    @property
    def facts(self) -> Facts:
        return Facts(self.inner.facts.generation_size, is_matrix_free=True)

    def start(self, problem: FlatProblem, key: jax.Array) -> ValidatedState:
        functions, words = 1 + sum(problem.counts), draws.from_jax_key(key)
        unknown, no = fill_with_nan(functions), jnp.asarray(False)
        validation = Validation(
            key=words,
            evals=jnp.zeros((), int),
            stage=jnp.int32(0),
            moments=Moments.none(functions),
            estimate=Estimate(
                fill_with_nan(problem.box.size), unknown, unknown, jnp.full((), jnp.inf, float), no
            ),
            extremes=fill_with_nan(2, functions),
        )
        inner = self.inner.start(problem, draws.to_jax_key(words))
        race = Race.after(problem, self.inner.choose_point(problem, inner))
        return self._begin_stage(problem, ValidatedState(inner, validation, race))

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[ValidatedState]]:
        entrants = count_entrants(problem)
        keys_at_once = max(_SAMPLES_AT_ONCE // entrants, 1)
        size = max(_SAMPLES_AT_ONCE, entrants)
        columns = np.arange(size)

        def has_searched(state: ValidatedState) -> jax.Array:
            cost = self.inner.price_step(problem, state.inner)
            room = self._find_stage(state.validation.stage).search_end - state.validation.evals
            return (cost > 0) & (cost > room)

        def count_keys(state: ValidatedState) -> jax.Array:
            """Return how many keys of the race this request has; none if the race is over."""
            room = self._find_stage(state.validation.stage).race_end - state.validation.evals
            left = jnp.maximum(room // entrants, 0)
            has_enough = state.race.moments.count + left >= _LEAST_SAMPLES_IN_A_RACE
            return jnp.minimum(left * has_enough, keys_at_once).astype(jnp.int32)

        def count(state: ValidatedState) -> jax.Array:
            keys = count_keys(state)
            return jnp.where(keys > 0, keys * entrants, self._count_fresh(state))

        def find_points(problem: FlatProblem, state: ValidatedState) -> jax.Array:
            points = _recall_answer(state).list_entrants(
                problem, self.inner.choose_point(problem, state.inner)
            )
            winner = self._choose_answer(problem, state)
            return jnp.where(count_keys(state) > 0, points[:, columns % entrants], winner[:, None])

        def find_keys(state: ValidatedState) -> jax.Array:
            validation, end = state.validation, self._find_stage(state.validation.stage).end
            of_race = (
                _derive_stream(validation.key, end, _BRANCH_OF_RACES),
                state.race.moments.count + columns // entrants,
            )
            fresh = _derive_stream(validation.key, end), validation.moments.count + columns
            return draws.sample_keys(*select(count_keys(state) > 0, of_race, fresh))

        def tell(
            problem: FlatProblem, state: ValidatedState, values: Values, best: Best
        ) -> ValidatedState:
            rows, keys, validation = jnp.vstack(values), count_keys(state), state.validation
            by_entrant = rows[:, : keys_at_once * entrants].reshape(len(rows), -1, entrants).mT
            raced = state._replace(race=state.race.add_samples(by_entrant, keys))
            moments = validation.moments.add_samples(rows, self._count_fresh(state))
            race = state.race._replace(winner=self._choose_answer(problem, state))
            validated = state._replace(validation=validation._replace(moments=moments), race=race)
            state = _note_values(select(keys > 0, raced, validated), values, best)
            is_over = best.evals >= self._find_stage(validation.stage).end
            return apply_if(is_over, functools.partial(self._end_stage, problem), state)

        # The race and the validation share a request, which saves a copy of the functions.
        judging = ValuesRequest(size, find_points, tell, has_searched, count, keys=find_keys)
        watched = _Watched("inner", lambda state: ~has_searched(state))
        return [*watched.wrap_loops(self.inner.loops(problem, mode)), Loop([judging])]

    def view(self, state: ValidatedState) -> View:
        return self.inner.view(state.inner)._replace(estimate=state.validation.estimate)

    def resume(
        self, problem: FlatProblem, earlier: Earlier, fresh: ValidatedState, mode: Mode
    ) -> ValidatedState:
        saved: ValidatedState = earlier.state
        return self._begin_stage(
            problem, saved._replace(inner=keep_if_it_fits(saved.inner, fresh.inner))
        )

    def find_last_sample(self, key: jax.Array) -> tuple[jax.Array, int]:
        """For a run with this key, return the stream and the size of its last validation."""
        stages = plan_stages(self.max_evals, self.inner.least_step)
        stream = _derive_stream(draws.from_jax_key(key), jnp.asarray(stages.end[-1]))
        return stream, int(stages.end[-1] - stages.race_end[-1])

    def _find_stage(self, number: jax.Array) -> Stage:
        stages = plan_stages(self.max_evals, self.inner.least_step)
        return Stage(*(jnp.asarray(each).at[number].get(mode="clip") for each in stages))

    def _begin_stage(self, problem: FlatProblem, state: ValidatedState) -> ValidatedState:
        """Begin the stage to which the run's count of evaluations belongs."""
        validation, ends = state.validation, plan_stages(self.max_evals, self.inner.least_step).end
        number = (validation.evals >= ends).sum(dtype=jnp.int32)
        moments = Moments.none(*validation.moments.mean.shape)
        inner = self.inner.begin_stage(problem, state.inner, self._find_stage(number))
        validation = validation._replace(stage=number, moments=moments)
        return ValidatedState(inner, validation, Race.after(problem, state.race.winner))

    def _count_fresh(self, state: ValidatedState) -> jax.Array:
        left = self._find_stage(state.validation.stage).end - state.validation.evals
        return jnp.clip(left, 1, _SAMPLES_AT_ONCE).astype(jnp.int32)

    def _choose_answer(self, problem: FlatProblem, state: ValidatedState) -> jax.Array:
        """Return the point to validate: the race's winner, or without a race the search's own."""
        race, point = state.race, self.inner.choose_point(problem, state.inner)
        moments = jax.tree.map(jnp.transpose, race.moments)  # The functions go last.
        winner = race.find_winner(problem, self._find_jumps(state, moments).T)
        chosen = _recall_answer(state).list_entrants(problem, point)[
            :, winner * (race.moments.count > 0)
        ]
        is_settled = (state.validation.moments.count > 0) & (race.moments.count > 0)
        return jnp.where(is_settled, race.winner, chosen)

    def _find_jumps(self, state: ValidatedState, moments: Moments) -> jax.Array:
        """Return how far each function's samples at one point may be apart."""
        jumps = moments.jumps(self.inner.find_jumps(state.inner))
        # A chance constraint, `failed - risk`, takes only the values `-risk` and `1 - risk`. Any
        # function that looks like one may jump by 1, even if no sample has shown a failure.
        least, most = state.validation.extremes
        may_be_minus_a_risk = (least > -1) & (least < 0)
        has_indicator_range = (most == least) | jnp.isclose(most, least + 1)
        is_at_an_extreme = jnp.isclose(moments.least, least) | jnp.isclose(moments.least, most)
        return jnp.where(may_be_minus_a_risk & has_indicator_range & is_at_an_extreme, 1, jumps)

    def _end_stage(self, problem: FlatProblem, state: ValidatedState) -> ValidatedState:
        """Make the estimate of the stage that has ended, and begin the next."""
        moments, point = state.validation.moments, state.race.winner
        jumps = self._find_jumps(state, moments)
        widths = confidence.half_widths(problem, moments.deviation, jumps, moments.count)
        estimate = Estimate(
            point=point,
            means=moments.mean,
            errors=moments.deviation / jnp.sqrt(moments.count),
            violation=confidence.violation(problem, moments.mean, widths),
            is_new=jnp.asarray(True),
        )
        # After a change of budget, a stage may end before it has drawn most of its sample.
        stage = self._find_stage(state.validation.stage)
        enough = jnp.maximum(_LEAST_FRESH_SAMPLES, (stage.end - stage.race_end) // 2)
        estimate = select(moments.count >= enough, estimate, state.validation.estimate)
        validation = state.validation._replace(estimate=estimate)
        return self._begin_stage(problem, state._replace(validation=validation))


def _recall_answer(state: ValidatedState) -> Race:
    """Return the race, with the last validated point as the winner to beat, if there is one."""
    answer = state.validation.estimate.point
    return state.race._replace(winner=jnp.where(jnp.isnan(answer), state.race.winner, answer))


def _note_values(state: ValidatedState, values: Values, best: Best) -> ValidatedState:
    """Bring the count and the functions' extremes up to date. The last estimate is now old."""
    validation = state.validation
    seen = jnp.hstack([jnp.vstack(values), validation.extremes.T])
    validation = validation._replace(
        evals=best.evals,
        estimate=validation.estimate._replace(is_new=jnp.asarray(False)),
        extremes=jnp.stack([jnp.nanmin(seen, axis=1), jnp.nanmax(seen, axis=1)]),
    )
    return state._replace(validation=validation)


def _derive_stream(
    key: jax.Array, end: jax.Array, branch: int = _BRANCH_OF_VALIDATION
) -> jax.Array:
    """Return the source of the keys that judge the stage that has this `end`."""
    return draws.sample_keys(draws.derive_key(key, branch=branch), end)
