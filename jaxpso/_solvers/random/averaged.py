"""Any swarm or `Algorithm` on random functions, by the means of samples that its points share.

Within a stage every point has the same keys, so the algorithm sees an ordinary problem. Each stage
has new keys, and more of them. What the algorithm remembers is then stale: a swarm evaluates its
personal bests again, and any other algorithm starts again from its last points.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import draws
from jaxpso._core.batching import select, when
from jaxpso._core.part import FixedCount, static
from jaxpso._engine.requests import Best, Loop, Mode, SearchState, ValuesRequest
from jaxpso._engine.search import Reported, Search
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.adapters.search import AlgorithmSearch
from jaxpso._solvers.incumbent import Incumbent, Quality, best_index
from jaxpso._solvers.random import confidence
from jaxpso._solvers.random.confidence import Moments
from jaxpso._solvers.random.validated import SamplingSearch, Stage
from jaxpso.constraints._handler import lexicographic
from jaxpso.swarm._engine import SwarmSearch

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
        jumps: see `SamplingSearch.jumps`.
        best: the stage's best point, judged by its means plus their safety margins.
    """

    stream: jax.Array
    size: jax.Array
    fresh: jax.Array
    moments: Moments
    jumps: jax.Array
    best: Incumbent


class Averaged(SamplingSearch):
    """Runs an `algorithm` on the sample means of the functions.

    Attributes:
        labels: the settings to report in place of the algorithm's own, as pairs.
    """

    algorithm: SwarmSearch | AlgorithmSearch
    labels: tuple[tuple[str, Any], ...] = static(())

    def suited_to(self, problem: FlatProblem) -> Search:
        if isinstance(self.algorithm, SwarmSearch):
            return self
        # An algorithm's size may depend on its budget, which is that of one stage.
        suited = self._with_budget(problem, _POINTS_PER_VARIABLE * problem.box.size)
        return self._with_budget(problem, suited._points_in_a_stage(problem))

    def _with_budget(self, problem: FlatProblem, points: int) -> "Averaged":
        return self.replace(
            algorithm=self.algorithm.replace(max_evals=points, size=0).suited_to(problem)
        )

    def for_stages(self, problem: FlatProblem, stages: Stage) -> SamplingSearch:
        if isinstance(self.algorithm, AlgorithmSearch):
            return self
        budgets = stages.search_end - stages.start
        sizes = np.maximum(budgets // self._points_in_a_stage(problem), 1)
        generations = int((budgets // (sizes * self.least_step(problem))).sum())
        return self.replace(algorithm=self.algorithm.replace(generations=FixedCount(generations)))

    def _points_in_a_stage(self, problem: FlatProblem) -> int:
        variables = min(problem.box.size, _MOST_VARIABLES_COUNTED)
        generations = _GENERATIONS + _GENERATIONS_PER_VARIABLE * variables
        return max(generations * self.least_step(problem), _POINTS_PER_VARIABLE * variables)

    def least_step(self, problem: FlatProblem) -> int:
        return self.algorithm.generation_size(problem)

    def _active(self, problem: FlatProblem, state: SearchState) -> Any:
        """The number of points in the current generation."""
        if self.algorithm.varies_in_size:
            return self.algorithm.count(state)
        return self.least_step(problem)

    def step_cost(self, problem: FlatProblem, state: SearchState) -> jax.Array:
        sample, active = state["sample"], self._active(problem, state)
        # An algorithm that has converged leaves the rest of its stage to the validation.
        cost = jnp.where(active > 0, active * sample.size, jnp.iinfo(jnp.int32).max)
        return jnp.where(sample.moments.count > 0, 0, cost)

    def start(self, problem: FlatProblem, key: Any) -> SearchState:
        functions, state = 1 + sum(problem.counts), self.algorithm.start(problem, key)
        sample = Sample(
            stream=draws.successor(draws.from_jax_key(key), branch=_BRANCH_OF_SAMPLES),
            size=jnp.zeros((), int),
            fresh=jnp.ones(()),
            moments=Moments.none(functions, self.least_step(problem)),
            jumps=jnp.zeros(functions),
            best=Incumbent(self.algorithm.points(problem, state)[:, 0], Quality.worst()),
        )
        return state | {"sample": sample}

    def in_stage(self, problem: FlatProblem, state: SearchState, stage: Stage) -> SearchState:
        last: Sample = state["sample"]
        sample = last._replace(
            stream=draws.successor(last.stream),
            size=jnp.maximum(
                (stage.search_end - stage.start) // self._points_in_a_stage(problem), 1
            ),
            fresh=stage.fresh.astype(float),
            moments=Moments.none(*last.moments.mean.shape),
            best=last.best._replace(quality=Quality.worst()),
        )
        refreshed = self.algorithm.refreshed(problem, state, last.best.point)
        return select(last.size > 0, refreshed, state) | {"sample": sample}

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop]:
        points = self.least_step(problem)
        most_per_point = max(_SAMPLES_AT_ONCE // points, 1)
        columns = jnp.arange(points * most_per_point)

        def per_point(state: SearchState) -> jax.Array:
            """The samples at each point in this request. They lie in adjacent columns."""
            return jnp.clip(state["sample"].size - state["sample"].moments.count, 1, most_per_point)

        def keys(state: SearchState) -> jax.Array:
            sample = state["sample"]
            return draws.sample_keys(
                sample.stream, sample.moments.count + columns % per_point(state)
            )

        def repeated_points(state: SearchState) -> jax.Array:
            owners = jnp.minimum(columns // per_point(state), points - 1)
            return self.algorithm.points(problem, state)[:, owners]

        def tell(state: SearchState, values: Values, best: Best) -> SearchState:
            sample, places = state["sample"], jnp.arange(points)[:, None] * per_point(state)
            by_point = jnp.vstack(values)[:, places + jnp.arange(most_per_point)]
            sample = sample._replace(moments=sample.moments.with_more(by_point, per_point(state)))
            is_complete = sample.moments.count >= sample.size
            return when(
                is_complete,
                functools.partial(self._after_generation, problem),
                state | {"sample": sample},
            )

        request = ValuesRequest(
            is_wanted=lambda state: jnp.asarray(True),
            size=len(columns),
            points=repeated_points,
            tell=tell,
            count=lambda state: (self._active(problem, state) * per_point(state)).astype(jnp.int32),
            keys=keys,
        )
        return [Loop([request])]

    def _after_generation(self, problem: FlatProblem, state: SearchState) -> SearchState:
        """The state once the algorithm has its generation's means, with their margins."""
        sample: Sample = state["sample"]
        moments = sample.moments
        ranges = moments.jumps(jnp.full_like(moments.mean, jnp.nan))
        jumps = jnp.where(jnp.isnan(ranges).all(axis=1), sample.jumps, jnp.nanmin(ranges, axis=1))
        margins = confidence.margins(problem, moments.deviation.T, jumps, sample.size, sample.fresh)
        rows = moments.mean + margins.T
        values = Values.of_rows(rows, problem.counts[0])

        is_usable = jnp.isfinite(rows).all(axis=0)
        violations = jnp.where(is_usable, problem.tolerances.violation(values), jnp.inf)
        index = best_index(violations, jnp.where(is_usable, values.objective, jnp.inf))
        quality = Quality(violations[index], values.objective[index])
        found = Incumbent(self.algorithm.points(problem, state)[:, index], quality)
        sample = sample._replace(
            moments=Moments.none(*moments.mean.shape),
            jumps=jumps,
            best=select(lexicographic(quality, sample.best.quality), found, sample.best),
        )
        return self.algorithm.tell(problem, state, values) | {"sample": sample}

    def candidate(self, problem: FlatProblem, state: SearchState) -> jax.Array:
        return state["sample"].best.point

    def jumps(self, state: SearchState) -> jax.Array:
        return state["sample"].jumps

    def before_constraints(self) -> Search:
        return self.replace(algorithm=self.algorithm.before_constraints())

    def generation_size(self, problem: FlatProblem) -> int:
        return max(self.least_step(problem), _SAMPLES_AT_ONCE)

    def revisions(self) -> dict[str, int]:
        return self.algorithm.revisions() | {"sample": 1}

    def settings(self) -> dict[str, Any]:
        return self.algorithm.settings() | dict(self.labels)

    def starting_points(self) -> Any:
        return self.algorithm.x0

    def starting_from(self, x0: Any) -> Search:
        return self.replace(algorithm=self.algorithm.starting_from(x0))

    def reported(self, state: SearchState) -> Reported:
        return self.algorithm.reported(state)

    def swarm_of(self, state: SearchState) -> tuple[Any, Any] | None:
        return self.algorithm.swarm_of(state)
