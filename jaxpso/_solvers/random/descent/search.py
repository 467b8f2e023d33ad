"""The stochastic descent as a search: its starting point, and the requests of each step."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxpso._core import draws
from jaxpso._core.draws import Draws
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
from jaxpso._problem import one_sided
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.incumbent import best_index
from jaxpso._solvers.random.descent import coordinates, step
from jaxpso._solvers.random.descent.multipliers import Multipliers
from jaxpso._solvers.random.descent.pairs import Pairs
from jaxpso._solvers.random.descent.state import Descent, Noise, Phase
from jaxpso._solvers.random.validated import SamplingSearch, Stage
from jaxpso.swarm._engine import SwarmSearch

# A step takes one sample at the iterate for every so many evaluations in the budget, within limits.
_EVALS_PER_SAMPLE, _LEAST_SAMPLES, _MOST_SAMPLES = 10_000, 4, 128
# The limit on those samples times the number of variables.
_MOST_COORDINATES = 2**21
_SAMPLES_PER_CLOSE_PAIR = 16
# Without `x0`, the starting point is the best of so many candidates.
_CANDIDATES, _SAMPLES_PER_CANDIDATE = 16, 4
# The first candidate may lie anywhere in the box, and the last only in this share of each range.
_LEAST_REACH = 0.01
# The standard deviation of the first wide pairs' offsets.
_FIRST_SMOOTHING = 0.05
# A share of the multiplier under which a constraint varies as much as the objective. It is low, so
# that the objective chooses the side on which an obstacle is passed.
_FIRST_MULTIPLIER = 0.02


class StochasticDescent(SamplingSearch):
    """The descent, as a search that `Validated` can run.

    Attributes:
        alone: the default solver's swarm. It never runs, but holds the settings and `x0`.
        max_evals: the budget.
        changes: as in `HybridSearch`.
    """

    alone: SwarmSearch
    max_evals: int = static()
    changes: str | None = static()

    def _samples(self, problem: FlatProblem) -> int:
        """How many samples a step takes at the iterate. It has as many wide pairs."""
        most = min(_MOST_SAMPLES, _MOST_COORDINATES // problem.box.size)
        return max(min(self.max_evals // _EVALS_PER_SAMPLE, most), _LEAST_SAMPLES)

    def _pairs(self, problem: FlatProblem) -> Pairs:
        samples = self._samples(problem)
        return Pairs(close=math.ceil(samples / _SAMPLES_PER_CLOSE_PAIR), wide=samples)

    def _candidates(self) -> int:
        return _CANDIDATES if self.alone.x0 is None else self.alone.x0.shape[1]

    def least_step(self, problem: FlatProblem) -> int:
        pairs = self._pairs(problem)
        evals = 3 * pairs.close + 2 * pairs.wide + self._samples(problem)
        return max(evals, self._candidates() * _SAMPLES_PER_CANDIDATE)

    def step_cost(self, problem: FlatProblem, state: SearchState) -> jax.Array:
        is_between_steps = state["descent"].phase <= Phase.PAIRS.value
        return is_between_steps * self.least_step(problem)

    def start(self, problem: FlatProblem, key: Any) -> SearchState:
        box, per_constraint = problem.box, jnp.zeros(one_sided.count(problem))
        per_function = jnp.zeros(1 + sum(problem.counts))
        position = box.positions(box.centre[:, None])[:, 0]
        descent = Descent(
            phase=jnp.int32(Phase.CANDIDATES),
            key=draws.from_jax_key(key),
            position=position,
            average=position,
            averaged=jnp.zeros(()),
            refuge=position,
            adam=step.adam().init(position),
            smoothing=jnp.full((), _FIRST_SMOOTHING, float),
            gradient=jnp.zeros_like(position),
            means=per_function,
            noise=Noise(*[per_function] * len(Noise._fields)),
            multipliers=Multipliers(*[per_constraint] * len(Multipliers._fields)),
            has_gradients=jnp.asarray(True),
            is_lost=jnp.asarray(False),
            stage=Stage(*jnp.ones(len(Stage._fields))),
            evals=jnp.zeros(()),
        )
        return {"descent": descent}

    def in_stage(self, problem: FlatProblem, state: SearchState, stage: Stage) -> SearchState:
        descent = state["descent"]._replace(stage=jax.tree.map(lambda a: a.astype(float), stage))
        phase = jnp.minimum(descent.phase, Phase.PAIRS.value)
        return state | {"descent": descent._replace(averaged=jnp.zeros(()), phase=phase)}

    def candidate(self, problem: FlatProblem, state: SearchState) -> jax.Array:
        return coordinates.points_at(problem.box, state["descent"].average[:, None])[:, 0]

    def jumps(self, state: SearchState) -> jax.Array:
        return state["descent"].noise.jumps

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop]:
        box, samples, pairs = problem.box, self._samples(problem), self._pairs(problem)
        budget = step.Budget(self.max_evals, samples, self.least_step(problem))

        def waits_for(phase: Phase, state: SearchState) -> jax.Array:
            return state["descent"].phase == phase.value

        def request(phase: Phase, numbers: jax.Array, points: Any, tell: Any) -> ValuesRequest:
            """A request for the samples with these numbers. Both functions take a `Descent`."""

            def tell_state(state: SearchState, values: Values, best: Best) -> SearchState:
                descent = state["descent"]._replace(evals=best.evals.astype(float))
                return state | {"descent": tell(descent, jnp.vstack(values))}

            return ValuesRequest(
                is_wanted=functools.partial(waits_for, phase),
                size=len(numbers),
                points=lambda state: points(state["descent"]),
                tell=tell_state,
                keys=lambda state: draws.sample_keys(state["descent"].key, numbers),
            )

        candidates = request(
            Phase.CANDIDATES,
            jnp.tile(jnp.arange(_SAMPLES_PER_CANDIDATE), self._candidates()),
            lambda descent: jnp.repeat(self._starts(box, descent), _SAMPLES_PER_CANDIDATE, axis=1),
            functools.partial(self._after_candidates, problem),
        )
        around = request(
            Phase.PAIRS,
            pairs.sample_numbers(),
            functools.partial(pairs.points, box),
            functools.partial(pairs.tell, problem),
        )._replace(count=lambda state: pairs.columns_needed(state["descent"]))
        centre = request(
            Phase.CENTRE,
            pairs.close + pairs.wide + jnp.arange(samples),
            lambda descent: jnp.tile(
                coordinates.points_at(box, descent.position[:, None]), samples
            ),
            step.with_samples,
        )

        def weights(state: SearchState) -> Values:
            descent = state["descent"]
            rows = descent.multipliers.lagrangian_weights(problem) * ~descent.is_smoothed
            return Values.of_rows(rows, problem.counts[0])

        def tell_gradient(state: SearchState, gradient: Any) -> SearchState:
            descent = state["descent"]
            _, pull_back = jax.vjp(lambda at: box.points(at[:, None])[:, 0], descent.position)
            scaled = pull_back(gradient)[0] * coordinates.widths(box)
            exact = jnp.where(descent.is_smoothed.all(), 0, scaled)
            return state | {"descent": step.stepped(problem, budget, descent, exact)}

        def step_without_gradient(state: SearchState, best: Best) -> SearchState:
            descent = state["descent"]._replace(has_gradients=jnp.asarray(False))
            return state | {"descent": step.stepped(problem, budget, descent, 0.0)}

        wants_gradient = functools.partial(waits_for, Phase.GRADIENT)
        gradient: Request = Computation(wants_gradient, step_without_gradient)
        if mode.exact_jacobians:
            gradient = JacobianRequest(wants_gradient, 0, centre, tell_gradient, weights)
        return [Loop([candidates]), Loop([around, centre, gradient])]

    def _starts(self, box: Box, descent: Descent) -> jax.Array:
        """The candidates for the starting point: `x0`, or else random points.

        Each random one is drawn from a smaller box than the last. The boxes shrink alternately
        towards the middle of the bounds, and towards the point within them that is nearest to zero.
        """
        if self.alone.x0 is not None:
            return self.alone.x0
        lower, upper = box.search_bounds()
        is_odd = jnp.arange(_CANDIDATES) % 2 == 1
        likely = jnp.where(is_odd, box.positions(box.centre[:, None]), (lower + upper) / 2)
        anywhere = Draws(descent.key).between(lower, upper, (box.size, _CANDIDATES))
        reach = jnp.geomspace(1, _LEAST_REACH, _CANDIDATES)
        return box.points(likely + reach * (anywhere - likely))

    def _after_candidates(self, problem: FlatProblem, descent: Descent, rows: jax.Array) -> Descent:
        """The descent from the best candidate, with multipliers scaled to the functions."""
        means = rows.reshape(len(rows), -1, _SAMPLES_PER_CANDIDATE).mean(axis=2)
        is_usable = jnp.isfinite(means).all(axis=0)
        residuals = jax.vmap(functools.partial(one_sided.residuals, problem), 1, 1)(means)
        violations = jnp.where(is_usable, jnp.maximum(residuals, 0).sum(axis=0), jnp.inf)
        index = best_index(violations, jnp.where(is_usable, means[0], jnp.inf))
        position = problem.box.positions(self._starts(problem.box, descent))[:, index]

        spreads = jnp.nanstd(jnp.where(jnp.isfinite(rows), rows, jnp.nan), axis=1)
        # A function that has not varied is measured by its size.
        sizes = abs(means[:, index])
        spreads = jnp.where(spreads > 0, spreads, jnp.where(sizes > 0, sizes, 1))
        scales = spreads[0] / abs(one_sided.of(problem, spreads))
        phase = jnp.where(is_usable.any(), Phase.PAIRS.value, Phase.CANDIDATES.value)
        return descent._replace(
            phase=phase.astype(jnp.int32),
            key=draws.successor(descent.key),
            position=position,
            average=position,
            refuge=position,
            multipliers=descent.multipliers._replace(scales=_FIRST_MULTIPLIER * scales),
        )

    def generation_size(self, problem: FlatProblem) -> int:
        return self.least_step(problem)

    def revisions(self) -> dict[str, int]:
        return {"stochastic descent": 1}

    def settings(self) -> dict[str, Any]:
        return self.alone.settings() | {"refines": True, "solver": self.changes}

    def starting_points(self) -> Any:
        return self.alone.x0

    def starting_from(self, x0: Any) -> Search:
        return self.replace(alone=self.alone.starting_from(x0))
