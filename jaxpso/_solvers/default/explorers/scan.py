"""The coordinate scan: from the run's best point, one variable at a time is drawn anew.

Where the variables hardly interact, it finds each one's basin in a few dozen evaluations. No change
of one variable keeps an equality, so constraints are only penalised, and a descent then restores
feasibility.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.draws import Draws
from jaxpso._core.part import static
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.adapters.space import PointValues, Space, widen_bounds
from jaxpso._solvers.cmaes import penalty
from jaxpso._solvers.default.explorers.explorer import FromBestExplorer
from jaxpso._solvers.default.starts import SMALL_RADIUS
from jaxpso._solvers.incumbent import Incumbent

# All tuned on CEC 2017. A scan ends after so many draws for each variable without a gain, or after
# so many in all.
_MOST_IDLE_DRAWS, _MOST_DRAWS = 40, 400
# Half of the draws cover a variable's whole range. The others cover a share of it, down to this.
_LEAST_REACH = 1 / 30
# A gain must be this share of the objective's spread over a generation.
_LEAST_GAIN = 1e-3
# This share of the scans put feasibility first. In the others the first penalty weights lie between
# these multiples of the balanced ones.
_SHARE_OF_STRICT_SCANS, _LEAST_STRICTNESS, _MOST_STRICTNESS = 1 / 3, 0.01, 3.0
# A weight grows while its constraint is violated, and otherwise decays. The centre therefore
# crosses the constraint to and fro: one change violates it, and another restores it.
_WEIGHT_GROWTH, _WEIGHT_DECAY = 1.1, 0.9

# The rows of a generation that change no single variable.
_CENTRE_ROW, _MERGED_ROW = 0, 1


class ScanState(NamedTuple):
    """The state of the scan.

    Attributes:
        space: the problem's.
        best: the best point known, at which each scan begins.
        centre: the point whose variables are drawn anew.
        merged: the last centre with all of its changes that gained, made at once.
        is_changed: for each point of this generation, which variable was drawn anew.
        strictness: the multiple of the balanced weights with which a new scan would begin.
        weights: the penalty's.
        generations, idle: the generations of this scan, and those since its last gain.
        last_end: the centre at which the last scan that gained anything ended.
        is_offered: whether that point waits for a descent.
    """

    space: Space
    best: Incumbent
    centre: jax.Array
    merged: jax.Array
    is_changed: jax.Array
    strictness: jax.Array
    weights: jax.Array
    generations: jax.Array
    idle: jax.Array
    last_end: jax.Array
    is_offered: jax.Array


class Scan(Algorithm):
    """The scan, in generations of `size` points."""

    size: int = static(50)

    def init(self, space: Space, key: jax.Array) -> ScanState:
        best = Incumbent.unknown(space)
        return ScanState(
            space=space,
            best=best,
            centre=best.point,
            merged=best.point,
            is_changed=jnp.zeros((self.size, space.variables), bool),
            strictness=jnp.ones(()),
            weights=penalty.make_zero_weights(space),
            # The first generation is drawn before any best point is known, and belongs to no scan.
            generations=jnp.int32(-1),
            idle=jnp.int32(0),
            last_end=best.point,
            is_offered=jnp.asarray(False),
        )

    def ask(self, state: ScanState, key: jax.Array) -> tuple[jax.Array, ScanState]:
        space, random, row = state.space, Draws(key), jnp.arange(self.size)[:, None]
        begins = state.generations == 0
        centre = jnp.where(begins, state.best.point, state.centre)
        merged = jnp.where(begins, state.best.point, state.merged)

        lower, upper = widen_bounds(space)
        share = jnp.minimum(random.log_uniform(_LEAST_REACH, 1 / _LEAST_REACH, row.shape), 1)
        reach = share * (upper - lower) + space.integer
        low, high = jnp.maximum(lower, centre - reach), jnp.minimum(upper, centre + reach)
        drawn = random.between(low, high, row.shape)

        variable = (row + random.integers((), space.variables)) % space.variables
        is_changed = (jnp.arange(space.variables) == variable) & (row > _MERGED_ROW)
        points = jnp.where(is_changed, drawn, jnp.where(row == _MERGED_ROW, merged, centre))

        is_strict = random.uniform() < _SHARE_OF_STRICT_SCANS
        lenient = random.log_uniform(_LEAST_STRICTNESS, _MOST_STRICTNESS)
        strictness = jnp.where(is_strict, 1 / Accuracy.half_of_the_digits, lenient)
        return points, state._replace(is_changed=is_changed, strictness=strictness)

    def tell(self, state: ScanState, points: jax.Array, values: PointValues) -> ScanState:
        residuals = penalty.residuals(state.space, values)
        objective_spread = penalty.spread(values.objective)
        balanced = penalty.balance_weights(objective_spread, penalty.spread(residuals))
        weights = jnp.where(state.generations == 0, state.strictness * balanced, state.weights)
        merits = penalty.penalise(values.objective, residuals, weights)

        # A tie goes to the last point, so that the centre wanders over a plateau.
        centre = points[self.size - 1 - jnp.argmin(merits[::-1])]
        by_variable = jnp.where(state.is_changed, merits[:, None], jnp.inf)
        best_draws = jnp.take_along_axis(points, by_variable.argmin(axis=0)[None], axis=0)[0]
        merged = jnp.where(by_variable.min(axis=0) < merits[_CENTRE_ROW], best_draws, centre)

        has_gained = merits.min() < merits[_CENTRE_ROW] - _LEAST_GAIN * objective_spread
        generations = state.generations + 1
        idle = jnp.where(has_gained | (generations == 0), 0, state.idle + 1)
        draws_per_generation = self.size / state.space.variables
        is_over = idle * draws_per_generation > _MOST_IDLE_DRAWS
        is_over |= generations * draws_per_generation > _MOST_DRAWS
        ends_with_a_gain = is_over & (idle < generations)

        is_violated = residuals[:, _CENTRE_ROW] > 0
        return state._replace(
            best=state.best.update(points, values),
            centre=centre,
            merged=merged,
            weights=weights * jnp.where(is_violated, _WEIGHT_GROWTH, _WEIGHT_DECAY),
            generations=jnp.where(is_over, 0, generations),
            idle=jnp.where(is_over, 0, idle),
            last_end=jnp.where(ends_with_a_gain, centre, state.last_end),
            is_offered=state.is_offered | ends_with_a_gain,
        )


class ScanExplorer(FromBestExplorer):
    """The scan as an explorer."""

    name: str = static("scan")
    trust_radius: float = static(SMALL_RADIUS)

    def choose_algorithm(self, problem: FlatProblem, size: int) -> Algorithm:
        return Scan(size)
