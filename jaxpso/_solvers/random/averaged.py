"""Any swarm or `Algorithm` on random functions, by the means of samples that its points share.

Within a stage every point has the same keys, so the algorithm sees an ordinary problem. Each stage
has new keys, and more of them. What the algorithm remembers is then stale: a swarm evaluates its
personal bests again, and any other algorithm starts again from its last points.
"""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import draws
from jaxpso._core.batching import apply_if, select
from jaxpso._core.feasibility import Quality, beats, find_best
from jaxpso._core.part import FixedCount
from jaxpso._engine.requests import Best, Loop, Mode, ValuesRequest
from jaxpso._engine.search import Facts, Search, View, find_first_request
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.adapters.search import AlgorithmSearch
from jaxpso._solvers.incumbent import Incumbent
from jaxpso._solvers.random import confidence
from jaxpso._solvers.random.confidence import Moments
from jaxpso._solvers.random.validated import SamplingSearch, Stage, plan_stages
from jaxpso.swarm._engine import Swarm, SwarmSearch

# All tuned. The generations in a stage: a fixed number, plus some for each variable.
_GENERATIONS, _GENERATIONS_PER_VARIABLE = 10, 2
# The least number of points in a stage, for each variable.
_POINTS_PER_VARIABLE = 150
# Further variables make a stage no longer.
_MOST_VARIABLES_COUNTED = 20
# A request has at most this many samples, unless one generation has more points.
_SAMPLES_AT_ONCE = 256
_BRANCH_OF_SAMPLES = 4


class Sample(NamedTuple):
    """The state of the sampling, which is kept beside the algorithm's own.

    Attributes:
        stream: the source of the stage's keys.
        size: the number of samples at each point.
        fresh: as in `Stage`.
        moments: the statistics of the generation's samples so far, by function and point.
        jumps: see `SamplingSearch.find_jumps`.
        best: the stage's best point, judged by its means plus their safety margins.
    """

    stream: jax.Array
    size: jax.Array
    fresh: jax.Array
    moments: Moments
    jumps: jax.Array
    best: Incumbent


class AveragedState(NamedTuple):
    """The algorithm's own state, and that of the sampling."""

    algorithm: Any
    sample: Sample


class Averaged(SamplingSearch[AveragedState]):
    """Runs an `algorithm` on the sample means of the functions."""

    algorithm: SwarmSearch | AlgorithmSearch

    @classmethod
    def of_swarm(cls, swarm: Swarm, problem: FlatProblem, max_evals: int) -> "Averaged":
        """Make the search for a swarm, whose schedules run over all the stages."""
        stages = plan_stages(max_evals, swarm.size)
        budgets = stages.search_end - stages.start
        sizes = np.maximum(budgets // _count_points_in_a_stage(problem, swarm.size), 1)
        generations = int((budgets // (sizes * swarm.size)).sum())
        return cls(SwarmSearch(swarm, FixedCount(max(generations, 1))))

    @classmethod
    def of_algorithm(cls, algorithm: Algorithm, problem: FlatProblem, reports: bool) -> "Averaged":
        """Make the search for an algorithm.

        Its size may depend on its budget, that of one stage.
        """
        size = AlgorithmSearch.of(algorithm, problem, _POINTS_PER_VARIABLE * problem.box.size).size
        return cls(
            AlgorithmSearch.of(algorithm, problem, _count_points_in_a_stage(problem, size), reports)
        )

    @property
    def facts(self) -> Facts:
        return Facts(max(self.least_step, _SAMPLES_AT_ONCE))

    @property
    def least_step(self) -> int:
        return self.algorithm.facts.generation_size

    def start(self, problem: FlatProblem, key: jax.Array) -> AveragedState:
        functions, state = 1 + sum(problem.counts), self.algorithm.start(problem, key)
        first_point = self._find_generation(problem).points(problem, state)[:, 0]
        sample = Sample(
            stream=draws.derive_key(draws.from_jax_key(key), branch=_BRANCH_OF_SAMPLES),
            size=jnp.zeros((), int),
            fresh=jnp.ones(()),
            moments=Moments.none(functions, self.least_step),
            jumps=jnp.zeros(functions),
            best=Incumbent(first_point, Quality.worst()),
        )
        return AveragedState(state, sample)

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[AveragedState]]:
        generation, points = self._find_generation(problem), self.least_step
        most_per_point = max(_SAMPLES_AT_ONCE // points, 1)
        columns = np.arange(points * most_per_point)

        def count_per_point(state: AveragedState) -> jax.Array:
            """Count the samples at each point in this request. They lie in adjacent columns."""
            return jnp.clip(state.sample.size - state.sample.moments.count, 1, most_per_point)

        def count(state: AveragedState) -> jax.Array:
            return (generation.count_points(state.algorithm) * count_per_point(state)).astype(
                jnp.int32
            )

        def find_keys(state: AveragedState) -> jax.Array:
            numbers = state.sample.moments.count + columns % count_per_point(state)
            return draws.sample_keys(state.sample.stream, numbers)

        def repeat_points(problem: FlatProblem, state: AveragedState) -> jax.Array:
            owners = jnp.minimum(columns // count_per_point(state), points - 1)
            return generation.points(problem, state.algorithm)[:, owners]

        def tell(
            problem: FlatProblem, state: AveragedState, values: Values, best: Best
        ) -> AveragedState:
            sample, per_point = state.sample, count_per_point(state)
            places = jnp.arange(points)[:, None] * per_point + jnp.arange(most_per_point)
            sample = sample._replace(
                moments=sample.moments.add_samples(jnp.vstack(values)[:, places], per_point)
            )
            tell_means = functools.partial(self._tell_means, problem, best)
            return apply_if(
                sample.moments.count >= sample.size, tell_means, state._replace(sample=sample)
            )

        return [
            Loop([ValuesRequest(len(columns), repeat_points, tell, count=count, keys=find_keys)])
        ]

    def view(self, state: AveragedState) -> View:
        return self.algorithm.view(state.algorithm)

    def price_step(self, problem: FlatProblem, state: AveragedState) -> jax.Array:
        sample, active = state.sample, self._find_generation(problem).count_points(state.algorithm)
        # An algorithm that has converged leaves the rest of its stage to the validation.
        cost = jnp.where(active > 0, active * sample.size, jnp.iinfo(jnp.int32).max)
        return jnp.where(sample.moments.count > 0, 0, cost)

    def choose_point(self, problem: FlatProblem, state: AveragedState) -> jax.Array:
        return state.sample.best.point

    def find_jumps(self, state: AveragedState) -> jax.Array:
        return state.sample.jumps

    def begin_stage(
        self, problem: FlatProblem, state: AveragedState, stage: Stage
    ) -> AveragedState:
        last, points = state.sample, _count_points_in_a_stage(problem, self.least_step)
        sample = last._replace(
            stream=draws.derive_key(last.stream),
            size=jnp.maximum((stage.search_end - stage.start) // points, 1),
            fresh=stage.fresh.astype(float),
            moments=Moments.none(*last.moments.mean.shape),
            best=last.best._replace(quality=Quality.worst()),
        )
        forgetful = self.algorithm.forget_values(problem, state.algorithm, last.best.point)
        return AveragedState(select(last.size > 0, forgetful, state.algorithm), sample)

    def _find_generation(self, problem: FlatProblem) -> ValuesRequest[Any]:
        return find_first_request(cast(Search[Any], self.algorithm), problem)

    def _tell_means(self, problem: FlatProblem, best: Best, state: AveragedState) -> AveragedState:
        """Tell the algorithm its generation's means, with their safety margins."""
        sample, moments, generation = (
            state.sample,
            state.sample.moments,
            self._find_generation(problem),
        )
        ranges = moments.jumps(jnp.full_like(moments.mean, jnp.nan))
        jumps = jnp.where(jnp.isnan(ranges).all(axis=1), sample.jumps, jnp.nanmin(ranges, axis=1))
        margins = confidence.margins(problem, moments.deviation.T, jumps, sample.size, sample.fresh)
        values = problem.constraints.split(moments.mean + margins.T)

        violations = problem.tolerances.judge(values)
        index = find_best(violations, values.objective)
        quality = Quality(violations[index], values.objective[index])
        found = Incumbent(generation.points(problem, state.algorithm)[:, index], quality)
        sample = sample._replace(
            moments=Moments.none(*moments.mean.shape),
            jumps=jumps,
            best=select(beats(quality, sample.best.quality), found, sample.best),
        )
        return AveragedState(generation.tell(problem, state.algorithm, values, best), sample)


def _count_points_in_a_stage(problem: FlatProblem, generation_size: int) -> int:
    variables = min(problem.box.size, _MOST_VARIABLES_COUNTED)
    generations = _GENERATIONS + _GENERATIONS_PER_VARIABLE * variables
    return max(generations * generation_size, _POINTS_PER_VARIABLE * variables)
