"""The scout: CMA-ES on sample means, which finds where the descent starts, and its coordinates.

A generation's points share their keys, and each generation has new ones. While noise hides the
differences between the points, their samples and the step size grow, as in the uncertainty handling
of CMA-ES. Where shared keys cancel the noise, the search converges, and then starts again.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import draws
from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import apply_if, select
from jaxpso._core.draws import Draws
from jaxpso._core.feasibility import beats, find_best
from jaxpso._core.kernels import in_full_precision
from jaxpso._engine.dominance import sort_indices
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.adapters.space import PointValues, make_point_values, make_space
from jaxpso._solvers.cmaes import distribution, penalty
from jaxpso._solvers.cmaes.algorithm import reflect
from jaxpso._solvers.cmaes.distribution import Distribution
from jaxpso._solvers.random.confidence import update_mean
from jaxpso._solvers.random.descent.state import Scouting, measure_widths

# All tuned. In more variables there is no scout.
_MOST_VARIABLES = 40
# It gets this share of the budget. If that would pay for too few generations, it gets more.
_SHARE, _MOST_SHARE = 0.25, 0.6
_GENERATIONS, _GENERATIONS_PER_VARIABLE = 100, 30
# The population grows with the budget, as long as that pays for so many times those generations.
_SEARCHES_PAID_FOR, _MOST_SIZE = 4, 64
# The samples at a point grow no further than to leave the budget this share of those generations.
_LEAST_SHARE_OF_GENERATIONS = 0.4
# The changes in the logarithms of the samples and of the step size, in a generation that is noisy.
_GROWTH_OF_SAMPLES, _GROWTH_IF_NOISY = 0.05, 0.05
# The limit on the growth of the step size's logarithm, and its growth on a plateau.
_MOST_GROWTH = 0.3
# The step size of a restart, and the greatest of all, as shares of each variable's range.
WIDE_STEP, _MOST_STEP = 0.25, 0.5
# A search has converged once its merits, or its points, agree to this share of their digits.
_SHARE_OF_DIGITS = 0.6
# A search is lost if more than this share of its points violate an inequality.
_SHARE_IF_LOST = 0.6
_DECAY_OF_SPREADS = 0.9
_KEYS = 2


class Scout(NamedTuple):
    """The scout's settings.

    A request has two keys for each point. The first point is the best at which a search has ended.

    Attributes:
        size: the population.
        evals: the run's count at which the descent takes over.
        most_requests: the limit on those of one generation.
    """

    size: int
    evals: int
    most_requests: float

    @classmethod
    def of(cls, variables: int, max_evals: int) -> "Scout | None":
        """Return the settings for a budget, or `None` if there are too many variables."""
        if variables > _MOST_VARIABLES:
            return None
        generations = _GENERATIONS + _GENERATIONS_PER_VARIABLE * variables
        affordable = _SHARE * max_evals / (_SEARCHES_PAID_FOR * _KEYS * generations)
        size = int(np.clip(affordable, distribution.default_size(variables), _MOST_SIZE))
        needed = _KEYS * size * generations
        evals = int(np.clip(needed, _SHARE * max_evals, _MOST_SHARE * max_evals))
        return cls(size, evals, max(evals / needed / _LEAST_SHARE_OF_GENERATIONS, 1))

    @property
    def columns(self) -> int:
        """The evaluations of one request."""
        return _KEYS * (1 + self.size)

    def sample_numbers(self) -> np.ndarray:
        """For each column, the number of the sample whose key it gets."""
        return np.arange(self.columns) % _KEYS

    def begin(
        self, problem: FlatProblem, position: jax.Array, step: jax.Array, key: jax.Array
    ) -> Scouting:
        """Return the state of a search around a position. The `step` is a share of the box."""
        functions, variables = 1 + sum(problem.counts), problem.box.size
        return Scouting(
            distribution=Distribution.centre_on(position, step, measure_widths(problem.box), False),
            z=Draws(key).normal((self.size, variables)),
            weights=jnp.zeros(one_sided.count(problem)),
            spreads=jnp.zeros(functions),
            requests=jnp.ones(()),
            made=jnp.zeros(()),
            sums=jnp.zeros((functions, 1 + self.size)),
            squares=jnp.zeros((2, functions)),
            refuge=position,
            best=position,
            has_best=jnp.asarray(False),
            is_behind=jnp.asarray(False),
        )

    @in_full_precision
    def points(self, problem: FlatProblem, state: Scouting) -> jax.Array:
        """Return the points to evaluate, as columns."""
        current = state.distribution
        rows = current.mean + current.step_size * current.shape_samples(state.z)
        rows = jnp.vstack([state.best, reflect(make_space(problem, 0), rows)])
        return jnp.repeat(problem.box.points(rows.T), _KEYS, axis=1)

    def tell(
        self, problem: FlatProblem, state: Scouting, rows: jax.Array, key: jax.Array
    ) -> Scouting:
        """Add a request's samples, a row for each function. They may complete the generation."""
        first, second = rows[:, ::_KEYS], rows[:, 1::_KEYS]
        halves = jnp.nan_to_num((first - second)[:, 1:] / 2, posinf=0, neginf=0)
        squares = jnp.stack([halves.var(axis=1), (halves**2).mean(axis=1)])
        state = state._replace(
            made=state.made + 1,
            sums=state.sums + (first + second) / 2,
            squares=state.squares + squares,
        )
        is_complete = state.made + 0.5 >= state.requests
        return apply_if(is_complete, lambda whole: self._adapt(problem, whole, key), state)

    @in_full_precision
    def _adapt(self, problem: FlatProblem, state: Scouting, key: jax.Array) -> Scouting:
        """Return the next generation, or that of a new search if this one has converged."""
        space, old, means = make_space(problem, 0), state.distribution, state.sums / state.made
        every = make_point_values(problem, problem.constraints.split(means))
        values: PointValues = jax.tree.map(lambda array: array[1:], every)
        merits, weights = penalty.merits_and_weights(
            space, values, state.weights, jnp.asarray(False)
        )
        spreads, y = penalty.spread(means[:, 1:]), old.shape_samples(state.z)
        is_noisy = _is_noisy(problem, state, spreads, penalty.residuals(space, values))
        order = _rank(problem, state, old.mean + old.step_size * y, values, merits)

        rates = distribution.parameters(space.variables, self.size, self.size, False)
        rates = jax.tree.map(lambda each: jnp.asarray(each, float), rates)
        new = distribution.update(old, rates, state.z, y, order.places, _MOST_GROWTH)
        new = select(order.is_flat, old._replace(mean=new.mean), new)
        growth = jnp.where(
            order.is_flat, _MOST_GROWTH * ~order.is_returning, is_noisy * _GROWTH_IF_NOISY
        )
        new = _fit_into_box(problem, new._replace(step_size=new.step_size * jnp.exp(growth)))

        leader = 1 + find_best(values.violation, values.objective)
        held, found = ((every.violation[k], every.objective[k]) for k in (0, leader))
        is_behind = state.has_best & beats(held, found)
        requests = state.requests * jnp.exp(jnp.where(is_noisy, 1, -0.5) * _GROWTH_OF_SAMPLES)
        going_on = state._replace(
            distribution=new,
            z=Draws(key).normal(state.z.shape),
            weights=weights,
            spreads=update_mean(state.spreads, spreads, _DECAY_OF_SPREADS),
            requests=jnp.clip(requests, 1, self.most_requests),
            made=jnp.zeros(()),
            sums=jnp.zeros_like(state.sums),
            squares=jnp.zeros_like(state.squares),
            refuge=jnp.where((values.violation == 0).mean() >= 0.5, old.mean, state.refuge),
            is_behind=is_behind,
        )

        end = reflect(space, old.mean + old.step_size * y[leader - 1])
        anew = self._restart(problem, jnp.where(is_behind, state.best, end), key)
        has_converged = _has_converged(problem, new, merits) & ~order.is_flat & ~order.is_lost
        return select(has_converged, anew, going_on)

    def _restart(self, problem: FlatProblem, best: jax.Array, key: jax.Array) -> Scouting:
        """Return a search over the whole box, which remembers the `best` position so far."""
        lower, upper = (bound[:, 0] for bound in problem.box.search_bounds())
        anywhere, yes = (
            Draws(draws.derive_key(key, 1)).between(lower, upper, lower.shape),
            jnp.asarray(True),
        )
        anew = self.begin(problem, anywhere, jnp.asarray(WIDE_STEP), key)
        return anew._replace(refuge=best, best=best, has_best=yes, is_behind=yes)


class _Order(NamedTuple):
    """A generation's order of merit.

    Attributes:
        places: each point's, from 0 for the best.
        is_lost: whether most points fail, or violate an inequality.
        is_flat: whether most of them tie for the first place.
        is_returning: whether it is lost, and its refuge lies beyond its points.
    """

    places: jax.Array
    is_lost: jax.Array
    is_flat: jax.Array
    is_returning: jax.Array


def _rank(
    problem: FlatProblem, state: Scouting, rows: jax.Array, values: PointValues, merits: jax.Array
) -> _Order:
    """Rank the positions by their merits; or if they are lost, by violation and the way back.

    A chance constraint levels off, so no penalty would bring back a search that has crossed it.
    """
    excess = jnp.where(merits < jnp.inf, values.inequality_excess.sum(axis=1), jnp.inf)
    is_lost = (excess > 0).mean() > _SHARE_IF_LOST
    distances = jnp.linalg.norm((rows - state.refuge) / _measure_units(problem), axis=1)
    ranked = jnp.where(is_lost, excess, merits)
    return _Order(
        places=jnp.argsort(sort_indices(ranked, jnp.where(excess > 0, distances, merits))),
        is_lost=is_lost,
        is_flat=(ranked == ranked.min()).mean() > 0.5,
        is_returning=is_lost & (2 * distances.min() > distances.max()),
    )


def _is_noisy(
    problem: FlatProblem, state: Scouting, spreads: jax.Array, residuals: jax.Array
) -> jax.Array:
    """Whether noise hides the objective's differences, or the place of a constraint that is near.

    Noise that all the points share does not affect their order, but it does move a constraint.
    """
    own_noise, whole_noise = jnp.sqrt(state.squares) / state.made
    noise, spread = (abs(one_sided.of(problem, each)) for each in (whole_noise, spreads))
    is_near = jnp.nanmax(residuals, axis=1) > -2 * noise
    return (2 * own_noise[0] > spreads[0]) | (is_near & (2 * noise > spread)).any()


def _measure_units(problem: FlatProblem) -> jax.Array:
    widths = measure_widths(problem.box)
    return jnp.where(widths > 0, widths, 1)


def _fit_into_box(problem: FlatProblem, wide: Distribution) -> Distribution:
    """Mirror a distribution until its mean is in the box, and limit its step size."""
    mirror = functools.partial(reflect, make_space(problem, 0))
    mean, sides = jax.jvp(mirror, (wide.mean,), (jnp.ones_like(wide.mean),))
    extent = (jnp.linalg.norm(wide.factor, axis=1) / _measure_units(problem)).max()
    return wide._replace(
        mean=mean,
        step_size=jnp.minimum(wide.step_size, _MOST_STEP / extent),
        factor=jnp.where(sides[:, None] < 0, -wide.factor, wide.factor),
    )


def _has_converged(problem: FlatProblem, new: Distribution, merits: jax.Array) -> jax.Array:
    digits = Accuracy.epsilon**_SHARE_OF_DIGITS
    deviations = new.step_size * jnp.linalg.norm(new.factor, axis=1)
    points_agree = (
        deviations <= digits * jnp.maximum(abs(new.mean), digits * _measure_units(problem))
    ).all()
    return points_agree | (penalty.spread(merits) < digits * abs(merits.min()))
