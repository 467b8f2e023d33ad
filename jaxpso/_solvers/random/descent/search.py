"""The stochastic descent as a search: its starting point, and the requests of each step."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import draws
from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import apply_if
from jaxpso._core.draws import Draws
from jaxpso._core.feasibility import find_best
from jaxpso._core.kernels import in_full_precision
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
from jaxpso._solvers.random.descent.scout import WIDE_STEP, Scout
from jaxpso._solvers.random.descent.state import (
    Noise,
    Scouting,
    StochasticPhase,
    StochasticState,
    clip,
    convert_to_points,
    measure_widths,
)
from jaxpso._solvers.random.validated import SamplingSearch, Stage

# A step takes one sample at the iterate for every so many evaluations in the budget, within limits.
_EVALS_PER_SAMPLE, _LEAST_SAMPLES, _MOST_SAMPLES = 10_000, 4, 128
# The limit on those samples times the number of variables.
_MOST_COORDINATES = 2**21
_SAMPLES_PER_CLOSE_PAIR = 16
# The starting point is the best of some candidates: one for every so many evaluations, within
# limits. Their distances from the likely points fall from the whole box to this share of it.
_EVALS_PER_CANDIDATE, _LEAST_CANDIDATES, _MOST_CANDIDATES, _SAMPLES_PER_CANDIDATE = 40, 4, 32, 4
_LEAST_REACH = 1e-5
# The best candidate's distance is the scout's first step size. Without a scout, the descent's units
# are this many times as long.
_UNITS_PER_REACH = 30.0
# After a scout, those units are so many of its standard deviations.
_UNITS_PER_DEVIATION = 5.0
# A variable that lies within so many of them from a bound gets an axis of its own.
_NEAR_A_BOUND = 2.0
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
        scout: what comes before the descent, if anything.
    """

    max_evals: int = static()
    samples: int = static()
    candidates: int = static()
    scout: Scout | None = static()

    @classmethod
    def of(cls, problem: FlatProblem, max_evals: int) -> "StochasticDescent":
        """Make the search for a problem and a budget."""
        most = min(_MOST_SAMPLES, _MOST_COORDINATES // problem.box.size)
        samples = max(min(max_evals // _EVALS_PER_SAMPLE, most), _LEAST_SAMPLES)
        drawn = np.clip(max_evals // _EVALS_PER_CANDIDATE, _LEAST_CANDIDATES, _MOST_CANDIDATES)
        candidates = problem.starting_points + int(drawn)
        return cls(max_evals, samples, candidates, Scout.of(problem.box.size, max_evals))

    @property
    def facts(self) -> Facts:
        return Facts(self.least_step)

    @property
    def least_step(self) -> int:
        return max(self._price_phases())

    def _price_phases(self) -> list[int]:
        """Return the most evaluations of a step that begins in each phase."""
        descending = 3 * self._pairs.close + 2 * self._pairs.wide + self.samples
        scouting = self.scout.columns if self.scout else 0
        return [self.candidates * _SAMPLES_PER_CANDIDATE, descending, 0, 0, scouting]

    @property
    def _pairs(self) -> Pairs:
        return Pairs(close=math.ceil(self.samples / _SAMPLES_PER_CLOSE_PAIR), wide=self.samples)

    def start(self, problem: FlatProblem, key: jax.Array) -> StochasticState:
        box, per_constraint = problem.box, jnp.zeros(one_sided.count(problem))
        per_function = jnp.zeros(1 + sum(problem.counts))
        position = box.positions(box.centre[:, None])[:, 0]
        widths = measure_widths(box)
        axes, inverse = (
            jnp.diag(each) if self.scout else each
            for each in (widths, jnp.where(widths > 0, 1 / widths, 0))
        )
        return StochasticState(
            phase=jnp.int32(StochasticPhase.CANDIDATES),
            key=draws.from_jax_key(key),
            scouting=self.scout
            and self.scout.begin(problem, position, jnp.ones(()), draws.from_jax_key(key)),
            position=position,
            axes=axes,
            inverse=inverse,
            reach=jnp.ones(()),
            trend=jnp.zeros_like(position),
            average=position,
            averaged=jnp.zeros(()),
            refuge=position,
            adam=step.adam().init(position),
            smoothing=jnp.full((), _FIRST_SMOOTHING, float),
            gradient=jnp.zeros_like(position),
            means=per_function,
            noise=Noise(*[per_function] * len(Noise._fields))._replace(
                least=per_function + jnp.inf, most=per_function - jnp.inf
            ),
            multipliers=Multipliers(*[per_constraint] * len(Multipliers._fields)),
            has_gradients=jnp.asarray(True),
            is_lost=jnp.asarray(False),
            stage=Stage(*jnp.ones(len(Stage._fields))),
            evals=jnp.zeros(()),
            first_evals=jnp.zeros(()),
        )

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[StochasticState]]:
        pairs, scout, evals = self._pairs, self.scout, self._price_phases()[StochasticPhase.PAIRS]
        budget = step.StepBudget(self.max_evals, self.samples, evals)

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
            scaled = pull_back(gradient)[0]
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
        first = [Loop([candidates])]
        if scout:
            generation = _request_samples(
                StochasticPhase.SCOUTING,
                scout.sample_numbers(),
                lambda problem, descent: scout.points(problem, cast(Scouting, descent.scouting)),
                self._tell_scout,
            )
            first.append(Loop([generation]))
        if not mode.exact_jacobians:
            return [
                *first,
                Loop([around, centre, Computation(wants_gradient, step_without_gradient)]),
            ]
        gradient = JacobianRequest(wants_gradient, 0, tell_gradient, _weigh_smooth_functions)
        return [*first, Loop([around, dataclasses.replace(centre, jacobian=gradient)])]

    def price_step(self, problem: FlatProblem, state: StochasticState) -> jax.Array:
        return jnp.array(self._price_phases(), jnp.int32)[state.phase]

    def choose_point(self, problem: FlatProblem, state: StochasticState) -> jax.Array:
        return convert_to_points(problem.box, state.average[:, None])[:, 0]

    def find_jumps(self, state: StochasticState) -> jax.Array:
        return state.noise.jumps

    def begin_stage(
        self, problem: FlatProblem, state: StochasticState, stage: Stage
    ) -> StochasticState:
        is_in_a_step = self.price_step(problem, state) == 0
        return state._replace(
            stage=jax.tree.map(lambda a: a.astype(float), stage),
            averaged=jnp.zeros(()),
            phase=jnp.where(is_in_a_step, StochasticPhase.PAIRS.value, state.phase),
        )

    def _list_reaches(self, problem: FlatProblem) -> np.ndarray:
        """Return each candidate's distance from its likely point, as a share of the box.

        That of a point of `x0` counts as the least, since nothing near it has been found better.
        """
        given = problem.starting_points
        drawn = np.geomspace(1, _LEAST_REACH, self.candidates - given)
        return np.append([_LEAST_REACH] * given, drawn)

    def _draw_candidates(self, problem: FlatProblem, descent: StochasticState) -> jax.Array:
        """Return the candidates for the starting point: any of `x0`, and then random points.

        Each random one is drawn from a smaller box than the last. The boxes shrink towards `x0`.
        Without that they shrink alternately towards the middle of the bounds, and towards the point
        within them that is nearest to zero.
        """
        box, given = problem.box, problem.starting_points
        lower, upper = box.search_bounds()
        centres = jnp.hstack([(lower + upper) / 2, box.positions(box.centre[:, None])])
        centres = box.positions(problem.x0) if given else centres
        likely = centres[:, np.arange(self.candidates) % centres.shape[1]]
        anywhere = Draws(descent.key).between(lower, upper, (box.size, self.candidates))
        points = box.points(
            likely + jnp.asarray(self._list_reaches(problem), float) * (anywhere - likely)
        )
        return points.at[:, :given].set(problem.x0) if given else points

    def _choose_start(
        self, problem: FlatProblem, descent: StochasticState, rows: jax.Array
    ) -> StochasticState:
        """Start at the best candidate, or at the best of `x0`. The best of all sets the scale."""
        means = rows.reshape(len(rows), -1, _SAMPLES_PER_CANDIDATE).mean(axis=2)
        is_usable = jnp.isfinite(means).all(axis=0)
        residuals = jax.vmap(functools.partial(one_sided.residuals, problem), 1, 1)(means)
        violations = jnp.where(is_usable, jnp.maximum(residuals, 0).sum(axis=0), jnp.inf)
        objectives, reaches = (
            jnp.where(is_usable, means[0], jnp.inf),
            jnp.asarray(self._list_reaches(problem), float),
        )
        reach = reaches[find_best(violations, objectives)]
        units = jnp.minimum(_UNITS_PER_REACH * reach, 1)

        is_given = is_usable & (np.arange(self.candidates) < problem.starting_points)
        may_start = jnp.where(is_given.any(), is_given, reaches <= units)
        index = find_best(
            jnp.where(may_start, violations, jnp.inf), jnp.where(may_start, objectives, jnp.inf)
        )
        position = problem.box.positions(self._draw_candidates(problem, descent))[:, index]
        is_near = jnp.repeat(may_start, _SAMPLES_PER_CANDIDATE)
        spreads = jnp.nanstd(jnp.where(jnp.isfinite(rows) & is_near, rows, jnp.nan), axis=1)
        # A function that has not varied is measured by its size.
        sizes = abs(means[:, index])
        spreads = jnp.where(spreads > 0, spreads, jnp.where(sizes > 0, sizes, 1))
        scales = spreads[0] / abs(one_sided.of(problem, spreads))
        following = StochasticPhase.SCOUTING if self.scout else StochasticPhase.PAIRS
        phase = jnp.where(is_usable.any(), following.value, StochasticPhase.CANDIDATES.value)
        descent = _move_to(descent, position)._replace(
            phase=phase.astype(jnp.int32),
            key=draws.derive_key(descent.key),
            multipliers=descent.multipliers._replace(scales=_FIRST_MULTIPLIER * scales),
        )
        if self.scout:
            step_size = jnp.minimum(reach, WIDE_STEP)
            return descent._replace(
                scouting=self.scout.begin(problem, position, step_size, descent.key)
            )
        axes = units * measure_widths(problem.box)
        return descent._replace(axes=axes, inverse=jnp.where(axes > 0, 1 / axes, 0))

    def _tell_scout(
        self, problem: FlatProblem, descent: StochasticState, rows: jax.Array
    ) -> StochasticState:
        """Give the scout some samples. Once it has had its share, the descent takes over."""
        assert self.scout is not None and descent.scouting is not None
        key = draws.derive_key(descent.key)
        scouting = self.scout.tell(problem, descent.scouting, rows, draws.derive_key(key, 1))
        descent = _move_to(descent, scouting.position)._replace(key=key, scouting=scouting)
        return apply_if(
            descent.evals >= self.scout.evals, functools.partial(_take_over, problem), descent
        )


def _move_to(descent: StochasticState, position: jax.Array) -> StochasticState:
    return descent._replace(position=position, average=position, refuge=position)


@in_full_precision
def _take_over(problem: FlatProblem, descent: StochasticState) -> StochasticState:
    """Begin the descent in the coordinates of the scout's distribution.

    Its first multipliers make each constraint vary there as much as the objective.
    """
    assert descent.scouting is not None
    last, spreads = descent.scouting.distribution, descent.scouting.spreads
    deviations = jnp.linalg.norm(last.factor, axis=1)
    rows, deviations = (
        last.factor / jnp.where(deviations > 0, deviations, 1)[:, None],
        last.step_size * deviations,
    )
    around = descent.position[:, None] + _NEAR_A_BOUND * jnp.outer(deviations, jnp.array([-1, 1]))
    rows *= (clip(problem.box, around) == around).all(axis=1, keepdims=True)
    # A triangular factor of the same correlations is easily inverted.
    identity = jnp.eye(len(rows))
    root = jnp.linalg.cholesky(
        jnp.where(identity > 0, 1 + Accuracy.half_of_the_digits, rows @ rows.T)
    )
    units = _UNITS_PER_DEVIATION * math.sqrt(len(rows)) * deviations
    balanced = spreads[0] / abs(one_sided.of(problem, spreads))
    scales = jnp.where((balanced > 0) & (balanced < jnp.inf), balanced, descent.multipliers.scales)
    return descent._replace(
        phase=jnp.int32(StochasticPhase.PAIRS),
        first_evals=descent.evals,
        axes=units[:, None] * root,
        inverse=jax.scipy.linalg.solve_triangular(root, identity, lower=True)
        * jnp.where(units > 0, 1 / units, 0),
        multipliers=descent.multipliers._replace(scales=scales),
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
