"""CMA-ES with restarts, for bounds and constraints, on the public interface of an `Algorithm`."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import checks
from jaxpso._core.batching import apply_if
from jaxpso._core.kernels import in_full_precision, rank_entries
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.adapters.space import PointValues, Space, widen_bounds
from jaxpso._solvers.cmaes import distribution, penalty, restarts
from jaxpso._solvers.cmaes.distribution import Distribution, Parameters
from jaxpso._solvers.cmaes.restarts import Restart, Stagnation
from jaxpso._solvers.incumbent import Incumbent
from jaxpso.swarm import Draws, static

# In more variables, no likely budget is enough to learn a whole covariance matrix.
MOST_VARIABLES_FOR_A_MATRIX = 200
LEAST_SIZE = 4
# Auger and Hansen's IPOP doubles the population at a restart. Here it stops doubling once the
# budget would pay for too few generations.
_MOST_DOUBLINGS, _LEAST_GENERATIONS = 5, 300
# Limits on the growth of the step size's logarithm in one generation. The constraints' safety
# margins move with the population's spread, and the evolution path mistakes that for a long slope.
# The lower limit, which guards against this, is tuned on the cornered bowls.
_MOST_GROWTH, _MOST_GROWTH_WITH_CONSTRAINTS = 1.0, 0.05
# On a plateau the ranks say nothing, so the step size grows until the points reach its edge.
_GROWTH_ON_A_PLATEAU = 0.3
# In many variables the first step size is multiplied by this over `sqrt(variables)`. Tuned.
_SHORT_STEP = 4.0
# Up to this population size, comparing all pairs is faster than sorting.
_MOST_TO_RANK_BY_PAIRS = 512


class CmaesState(NamedTuple):
    """The state.

    Attributes:
        space: the problem's.
        distribution: the one that is being sampled.
        z, y: this generation's samples, in rows: standard normal, and shaped by the covariance.
        weights: the penalty's, or the Lagrangian's multipliers; zero at a start.
        progress: of the search since its last start.
        restarts: the number of restarts so far.
        restart_key: the source of the next restart's random numbers.
        best: the best point known.
    """

    space: Space
    distribution: Distribution
    z: jax.Array
    y: jax.Array
    weights: jax.Array
    progress: Stagnation
    restarts: jax.Array
    restart_key: jax.Array
    best: Incumbent


class Cmaes(Algorithm):
    """CMA-ES. `jaxpso.cmaes` makes one.

    Attributes:
        size, diagonal: as for `jaxpso.cmaes`.
        restarts_locally: whether to cycle through every kind of `Restart` even without constraints.
    """

    size: int | None = static(None)
    diagonal: bool | None = static(None)
    restarts_locally: bool = static(False)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.instance("diagonal", self.diagonal, bool | None, "True, False or None")
        if self.size is not None:
            checks.count("size", self.size, LEAST_SIZE)

    def init(self, space: Space, key: jax.Array) -> CmaesState:
        random, best = Draws(key), Incumbent.unknown(space)
        samples = jnp.zeros((self._sizes(space)[-1], space.variables))
        return CmaesState(
            space=space,
            distribution=self._make_distribution(
                space, jnp.int32(Restart.WIDE), best.point, random
            ),
            z=samples,
            y=samples,
            weights=penalty.make_zero_weights(space),
            progress=Stagnation.at_start(),
            restarts=jnp.zeros((), jnp.int32),
            restart_key=random.bits((2,)),
            best=best,
        )

    @in_full_precision
    def ask(self, state: CmaesState, key: jax.Array) -> tuple[jax.Array, CmaesState]:
        random, current = Draws(key), state.distribution
        z = random.normal(state.z.shape)
        y = current.shape_samples(z)
        points = reflect(state.space, current.mean + current.step_size * y)
        return points, state._replace(z=z, y=y, restart_key=random.bits((2,)))

    @in_full_precision
    def tell(self, state: CmaesState, points: jax.Array, values: PointValues) -> CmaesState:
        space, start = state.space, self._start(state.space, state.restarts)
        merits, weights = self._merits_and_weights(state, values)
        best = state.best.update(points, values)
        adapted = self._adapt(state, merits)
        # The first generation may hold the user's `x0`, which was not drawn from the distribution.
        # So the mean moves to that generation's best point.
        is_first = (state.best.quality.violation == jnp.inf) & (best.quality.violation < jnp.inf)
        adapted = adapted._replace(mean=jnp.where(is_first, best.point, adapted.mean))

        merit_spread = penalty.spread(merits)
        extent = (state.distribution.step_size * abs(state.y) / _widths(space)).max()
        improves = best.quality.clearly_beats(state.best.quality)
        progress = state.progress.after(merit_spread, extent, improves)
        is_over = restarts.has_converged(start, merits.min(), merit_spread, extent, best.quality)
        is_over |= restarts.has_failed(space.variables, extent, progress)

        following = state._replace(
            distribution=adapted, weights=weights, progress=progress, best=best
        )
        last_mean = state.distribution.mean
        return apply_if(is_over, lambda ended: self._restart(ended, last_mean), following)

    def active(self, state: CmaesState) -> jax.Array:
        return jnp.asarray(self._sizes(state.space))[self._doublings(state)]

    def report(self, state: CmaesState) -> dict[str, Any]:
        is_active = jnp.arange(len(state.y)) < self.active(state)
        offsets = state.y - state.y.mean(axis=0, where=is_active[:, None])
        distances = jnp.linalg.norm(offsets / _widths(state.space), axis=1)
        return {
            "diversity": state.distribution.step_size * distances.mean(where=is_active),
            "step_size": state.distribution.step_size,
            "size": self.active(state),
            "restarts": state.restarts,
        }

    def _merits_and_weights(
        self, state: CmaesState, values: PointValues
    ) -> tuple[jax.Array, jax.Array]:
        """Return what the generation is ranked by, and the constraints' next weights."""
        space, weights = state.space, state.weights
        is_relaxed = self._start(space, state.restarts) == Restart.RELAXED.value

        def by_penalty(_: Any) -> tuple[jax.Array, jax.Array]:
            return penalty.merits_and_weights(space, values, weights, is_relaxed)

        def by_lagrangian(_: Any) -> tuple[jax.Array, jax.Array]:
            return penalty.merits_and_multipliers(space, values, weights)

        # With equalities, the Lagrangian would trap the search on the first component of the
        # feasible set that it meets.
        if space.equalities or not space.inequalities:
            return by_penalty(None)
        is_augmented = restarts.is_augmented(state.restarts)
        found = apply_if(is_augmented, by_lagrangian, (values.objective, weights))
        return apply_if(~is_augmented, by_penalty, found)

    def _adapt(self, state: CmaesState, merits: jax.Array) -> Distribution:
        """Return the distribution after a generation with these merits."""
        most_growth = _MOST_GROWTH_WITH_CONSTRAINTS if len(state.weights) else _MOST_GROWTH
        rates, places = self._parameters(state), rank_entries(merits, _MOST_TO_RANK_BY_PAIRS)
        new = distribution.update(state.distribution, rates, state.z, state.y, places, most_growth)
        ties_for_best = (merits == merits.min()).sum()
        is_on_a_plateau = ties_for_best > self.active(state) // 2
        growth = jnp.where(is_on_a_plateau, math.exp(_GROWTH_ON_A_PLATEAU), 1)
        return new._replace(step_size=new.step_size * growth)

    def _restart(self, state: CmaesState, last_mean: jax.Array) -> CmaesState:
        space, count = state.space, state.restarts + 1
        start = self._start(space, count)
        follows_relaxed = start == Restart.AFTER_RELAXED.value
        near = jnp.where(follows_relaxed, reflect(space, last_mean), state.best.point)
        return state._replace(
            distribution=self._make_distribution(space, start, near, Draws(state.restart_key)),
            weights=penalty.make_zero_weights(space),
            progress=Stagnation.at_start(),
            restarts=count,
        )

    def _make_distribution(
        self, space: Space, start: jax.Array, near: jax.Array, random: Draws
    ) -> Distribution:
        lower, upper = widen_bounds(space)
        mean, step_size = restarts.mean_and_step_size(start, lower, upper, near, random)
        if space.variables > MOST_VARIABLES_FOR_A_MATRIX:
            # Step-size control is slow in many variables, where the best step is short.
            step_size *= _SHORT_STEP / math.sqrt(space.variables)
        return Distribution.centre_on(mean, step_size, upper - lower, self._is_diagonal(space))

    def _is_diagonal(self, space: Space) -> bool:
        if self.diagonal is None:
            return space.variables > MOST_VARIABLES_FOR_A_MATRIX
        return self.diagonal

    def _kinds_of_start(self, space: Space) -> int:
        """Return how many kinds of `Restart` the restarts cycle through."""
        has_constraints = space.inequalities + space.equalities > 0
        return len(Restart) if has_constraints or self.restarts_locally else 1

    def _start(self, space: Space, restarts: jax.Array) -> jax.Array:
        return restarts % self._kinds_of_start(space)

    def _sizes(self, space: Space) -> list[int]:
        """Return the population size after no doubling, after one, and so on."""
        if self.size is not None:
            return [self.size]
        first = distribution.default_size(space.variables)
        larger = [first * 2**power for power in range(1, _MOST_DOUBLINGS + 1)]
        return [first, *(size for size in larger if size * _LEAST_GENERATIONS <= space.max_evals)]

    def _doublings(self, state: CmaesState) -> Any:
        """Return how often the population has doubled: once for each full cycle of restarts."""
        most = len(self._sizes(state.space)) - 1
        if most == 0:
            return 0
        return jnp.minimum(state.restarts // self._kinds_of_start(state.space), most)

    def _parameters(self, state: CmaesState) -> Parameters:
        space, rows = state.space, len(state.z)
        for_each_size = [
            distribution.parameters(space.variables, size, rows, self._is_diagonal(space))
            for size in self._sizes(space)
        ]
        doublings = self._doublings(state)
        return jax.tree.map(
            lambda *each: jnp.asarray(np.stack(each), float)[doublings], *for_each_size
        )


def _widths(space: Space) -> jax.Array:
    lower, upper = widen_bounds(space)
    return jnp.where(upper > lower, upper - lower, 1)


def reflect(space: Space, points: jax.Array) -> jax.Array:
    """Points, mirrored at the bounds until they are inside."""
    lower, upper = widen_bounds(space)
    period = 2 * _widths(space)
    overshoot = points - jnp.where(points < lower, lower, upper)
    overshoot = abs(overshoot - period * jnp.round(overshoot / period))
    mirrored = jnp.where(points < lower, lower + overshoot, upper - overshoot)
    is_inside = (lower <= points) & (points <= upper)
    return jnp.where(is_inside, points, jnp.fmin(jnp.fmax(mirrored, lower), upper))


def cmaes(*, size: int | None = None, diagonal: bool | None = None) -> Algorithm:
    """Hansen's CMA-ES, with negative weights and restarts, for bounds and constraints.

    Points are mirrored at the bounds. They are ranked under an l1 penalty whose weights adapt, or
    in some searches by an augmented Lagrangian. Without constraints every restart is over the
    whole box. With them, restarts take turns: over the whole box; the same with the constraints
    relaxed; around where that ended; and around the best point. It reports its `diversity`,
    `step_size`, `size` and `restarts`.

    >>> result = jaxpso.minimize(jaxpso.suites.get("g09"), jaxpso.cmaes(), max_evals=20_000)
    >>> round(float(result.fun), 2)
    680.63

    Args:
        size: a fixed population. By default it starts at `4 + 3 ln(variables)`, and doubles with
            each new round of restarts, up to five times.
        diagonal: whether the covariance is diagonal, which takes linear time and memory. By default
            it is beyond 200 variables.
    """
    return Cmaes(size, diagonal)
