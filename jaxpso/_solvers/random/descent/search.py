"""The stochastic descent as a search: its starting point, and the requests of each step."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import draws
from jaxpso._core.draws import Draws
from jaxpso._core.feasibility import find_best
from jaxpso._core.layout import Array
from jaxpso._core.part import static
from jaxpso._engine.requests import (
    Best,
    Computation,
    JacobianRequest,
    Loop,
    Mode,
    ValuesRequest,
)
from jaxpso._engine.search import Facts
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.random.descent import step
from jaxpso._solvers.random.descent.multipliers import Multipliers
from jaxpso._solvers.random.descent.pairs import Pairs
from jaxpso._solvers.random.descent.state import (
    Noise,
    StochasticPhase,
    StochasticState,
    convert_to_points,
    measure_widths,
)
from jaxpso._solvers.random.validated import SamplingSearch, Stage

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


class StochasticDescent(SamplingSearch[StochasticState]):
    """The descent, as a search that `Validated` can run.

    Attributes:
        max_evals: the budget.
        samples: how many a step takes at the iterate. It has as many wide pairs.
        candidates: how many points are tried for the start.
    """

    max_evals: int = static()
    samples: int = static()
    candidates: int = static()

    @classmethod
    def of(cls, problem: FlatProblem, max_evals: int) -> "StochasticDescent":
        """Make the search for a problem and a budget."""
        most = min(_MOST_SAMPLES, _MOST_COORDINATES // problem.box.size)
        samples = max(min(max_evals // _EVALS_PER_SAMPLE, most), _LEAST_SAMPLES)
        return cls(max_evals, samples, problem.starting_points or _CANDIDATES)

    @property
    def facts(self) -> Facts:
        return Facts(self.least_step)

    @property
    def least_step(self) -> int:
        evals = 3 * self._pairs.close + 2 * self._pairs.wide + self.samples
        return max(evals, self.candidates * _SAMPLES_PER_CANDIDATE)

    @property
    def _pairs(self) -> Pairs:
        return Pairs(close=math.ceil(self.samples / _SAMPLES_PER_CLOSE_PAIR), wide=self.samples)

    def start(self, problem: FlatProblem, key: jax.Array) -> StochasticState:
        box, per_constraint = problem.box, jnp.zeros(one_sided.count(problem))
        per_function = jnp.zeros(1 + sum(problem.counts))
        position = box.positions(box.centre[:, None])[:, 0]
        return StochasticState(
            phase=jnp.int32(StochasticPhase.CANDIDATES),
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

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[StochasticState]]:
        pairs, budget = self._pairs, step.StepBudget(self.max_evals, self.samples, self.least_step)

        def repeat_candidates(problem: FlatProblem, descent: StochasticState) -> jax.Array:
            return jnp.repeat(
                self._draw_candidates(problem, descent), _SAMPLES_PER_CANDIDATE, axis=1
            )

        def repeat_iterate(problem: FlatProblem, descent: StochasticState) -> jax.Array:
            return jnp.tile(convert_to_points(problem.box, descent.position[:, None]), self.samples)

        def tell_gradient(
            problem: FlatProblem, descent: StochasticState, gradient: jax.Array
        ) -> StochasticState:
            _, pull_back = jax.vjp(
                lambda at: problem.box.points(at[:, None])[:, 0], descent.position
            )
            scaled = pull_back(gradient)[0] * measure_widths(problem.box)
            return step.take_step(
                problem, budget, descent, jnp.where(descent.is_smoothed.all(), 0, scaled)
            )

        def step_without_gradient(
            problem: FlatProblem, descent: StochasticState, best: Best
        ) -> StochasticState:
            return step.take_step(
                problem, budget, descent._replace(has_gradients=jnp.asarray(False)), 0.0
            )

        candidates = _request_samples(
            StochasticPhase.CANDIDATES,
            np.tile(np.arange(_SAMPLES_PER_CANDIDATE), self.candidates),
            repeat_candidates,
            self._choose_start,
        )
        around = _request_samples(
            StochasticPhase.PAIRS,
            pairs.sample_numbers(),
            lambda problem, descent: pairs.points(problem.box, descent),
            pairs.tell,
        )
        around = dataclasses.replace(around, count=pairs.columns_needed)
        centre = _request_samples(
            StochasticPhase.CENTRE,
            pairs.close + pairs.wide + np.arange(self.samples),
            repeat_iterate,
            lambda problem, descent, rows: step.tell_samples(descent, rows),
        )
        wants_gradient = functools.partial(_is_in, StochasticPhase.GRADIENT)
        if not mode.exact_jacobians:
            return [
                Loop([candidates]),
                Loop([around, centre, Computation(wants_gradient, step_without_gradient)]),
            ]
        gradient = JacobianRequest(wants_gradient, 0, tell_gradient, _weigh_smooth_functions)
        return [Loop([candidates]), Loop([around, dataclasses.replace(centre, jacobian=gradient)])]

    def price_step(self, problem: FlatProblem, state: StochasticState) -> jax.Array:
        is_between_steps = state.phase <= StochasticPhase.PAIRS.value
        return is_between_steps * self.least_step

    def choose_point(self, problem: FlatProblem, state: StochasticState) -> jax.Array:
        return convert_to_points(problem.box, state.average[:, None])[:, 0]

    def find_jumps(self, state: StochasticState) -> jax.Array:
        return state.noise.jumps

    def begin_stage(
        self, problem: FlatProblem, state: StochasticState, stage: Stage
    ) -> StochasticState:
        return state._replace(
            stage=jax.tree.map(lambda a: a.astype(float), stage),
            averaged=jnp.zeros(()),
            phase=jnp.minimum(state.phase, StochasticPhase.PAIRS.value),
        )

    def _draw_candidates(self, problem: FlatProblem, descent: StochasticState) -> jax.Array:
        """Return the candidates for the starting point: `x0`, or else random points.

        Each random one is drawn from a smaller box than the last. The boxes shrink alternately
        towards the middle of the bounds, and towards the point within them that is nearest to zero.
        """
        if problem.x0 is not None:
            return problem.x0
        box = problem.box
        lower, upper = box.search_bounds()
        is_odd = jnp.arange(_CANDIDATES) % 2 == 1
        likely = jnp.where(is_odd, box.positions(box.centre[:, None]), (lower + upper) / 2)
        anywhere = Draws(descent.key).between(lower, upper, (box.size, _CANDIDATES))
        reach = jnp.geomspace(1, _LEAST_REACH, _CANDIDATES)
        return box.points(likely + reach * (anywhere - likely))

    def _choose_start(
        self, problem: FlatProblem, descent: StochasticState, rows: jax.Array
    ) -> StochasticState:
        """Start at the best candidate, with multipliers scaled to the functions."""
        means = rows.reshape(len(rows), -1, _SAMPLES_PER_CANDIDATE).mean(axis=2)
        is_usable = jnp.isfinite(means).all(axis=0)
        residuals = jax.vmap(functools.partial(one_sided.residuals, problem), 1, 1)(means)
        violations = jnp.where(is_usable, jnp.maximum(residuals, 0).sum(axis=0), jnp.inf)
        index = find_best(violations, jnp.where(is_usable, means[0], jnp.inf))
        position = problem.box.positions(self._draw_candidates(problem, descent))[:, index]

        spreads = jnp.nanstd(jnp.where(jnp.isfinite(rows), rows, jnp.nan), axis=1)
        # A function that has not varied is measured by its size.
        sizes = abs(means[:, index])
        spreads = jnp.where(spreads > 0, spreads, jnp.where(sizes > 0, sizes, 1))
        scales = spreads[0] / abs(one_sided.of(problem, spreads))
        phase = jnp.where(
            is_usable.any(), StochasticPhase.PAIRS.value, StochasticPhase.CANDIDATES.value
        )
        return descent._replace(
            phase=phase.astype(jnp.int32),
            key=draws.derive_key(descent.key),
            position=position,
            average=position,
            refuge=position,
            multipliers=descent.multipliers._replace(scales=_FIRST_MULTIPLIER * scales),
        )


def _is_in(phase: StochasticPhase, descent: StochasticState) -> jax.Array:
    return descent.phase == phase.value


def _request_samples(
    phase: StochasticPhase,
    numbers: Array,
    points: Callable[[FlatProblem, StochasticState], jax.Array],
    tell_rows: Callable[[FlatProblem, StochasticState, jax.Array], StochasticState],
) -> ValuesRequest[StochasticState]:
    """Make the request of one phase, for the step's samples that have these numbers."""

    def tell(
        problem: FlatProblem, descent: StochasticState, values: Values, best: Best
    ) -> StochasticState:
        return tell_rows(
            problem, descent._replace(evals=best.evals.astype(float)), jnp.vstack(values)
        )

    def find_keys(descent: StochasticState) -> jax.Array:
        return draws.sample_keys(descent.key, jnp.asarray(numbers))

    return ValuesRequest(
        len(numbers), points, tell, functools.partial(_is_in, phase), keys=find_keys
    )


def _weigh_smooth_functions(problem: FlatProblem, descent: StochasticState) -> Values:
    """Return each function's weight in the Lagrangian, or zero if its gradient comes from pairs."""
    return problem.constraints.split(
        descent.multipliers.lagrangian_weights(problem) * ~descent.is_smoothed
    )
