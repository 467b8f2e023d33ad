"""Simulated annealing in the discrete variables, from the run's best point.

A generation holds random neighbours of the current point, and one of them, or the point itself,
is drawn by Boltzmann's weights. The temperature follows the spread of the neighbours' objectives,
so that no function's units matter.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpso._core.batching import select
from jaxpso._core.draws import Draws
from jaxpso._core.part import static
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.variables.tree import Places
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.adapters.search import Generation
from jaxpso._solvers.adapters.space import PointValues, Space
from jaxpso._solvers.cmaes import penalty
from jaxpso._solvers.default.explorers.explorer import FromBestExplorer
from jaxpso._solvers.incumbent import Incumbent

# First guesses, checked on round trips and assignments. Temperatures are shares of the spread.
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 0.4, 0.04
# A cooling is one pass from the first temperature to the last. The first has so many evaluations
# for each integer. Each is longer than the last by a factor, up to so many for each pair of them.
_EVALS_PER_VARIABLE, _GROWTH, _MOST_EVALS_PER_PAIR = 50, 1.6, 100
# Each cooling also has a fixed number of generations.
_LEAST_GENERATIONS = 2
# The weight of a new generation in the running mean of the spread.
_SMOOTHING = 0.2
# A penalty weight grows while the current point violates its constraint, and otherwise decays.
_WEIGHT_GROWTH, _WEIGHT_DECAY = 1.1, 0.98
_FIRST_WEIGHT, _LEAST_WEIGHT, _MOST_WEIGHT = 1.0, 0.1, 1e6
# The share of the explorers' budget grows with the shares of permuted and of integer variables.
_SHARE_IF_ALL_PERMUTED, _SHARE_IF_ALL_INTEGER = 30.0, 2.0
# With fewer plain integers the swarm does better alone. On CEC 2020's gear train, with nine, the
# annealing lowered the share of successful runs from a half to a third.
_LEAST_INTEGERS = 12

_CURRENT_ROW = 0


class _Move(enum.IntEnum):
    """The moves, each of which takes two variables. The last two differ for a permutation."""

    # The two exchange their values.
    SWAP = 0
    # The first takes a step of any size. In a permutation it is moved to the second's place.
    STEP = 1
    # The two take opposite steps. In a permutation the entries between them are reversed.
    TRANSFER = 2


class AnnealingState(NamedTuple):
    """The state of the annealing.

    Attributes:
        space: the problem's.
        best: the best point known, at which each cooling begins.
        current: the point whose neighbours are drawn.
        spread: of the neighbours' objectives, smoothed over the generations.
        weights: the penalty's, as multiples of the balanced ones.
        generation, length: the generations that this cooling has had, and is to have.
        noise: Gumbel noise, which turns an `argmin` into a draw by Boltzmann's weights.
        last_end: the point at which the last cooling ended.
        is_offered: whether that point waits for a descent.
    """

    space: Space
    best: Incumbent
    current: jax.Array
    spread: jax.Array
    weights: jax.Array
    generation: jax.Array
    length: jax.Array
    noise: jax.Array
    last_end: jax.Array
    is_offered: jax.Array


class Annealing(Algorithm):
    """The annealing, in generations of `size` points. `places` has each integer's kind."""

    size: int = static(50)
    places: Places = static(Places())

    def init(self, space: Space, key: jax.Array) -> AnnealingState:
        best, integers = Incumbent.unknown(space), int(space.integer.sum())
        return AnnealingState(
            space=space,
            best=best,
            current=best.point,
            spread=jnp.zeros(()),
            weights=penalty.make_zero_weights(space) + _FIRST_WEIGHT,
            # The first generation is drawn before any best point is known.
            generation=jnp.int32(-1),
            length=jnp.asarray(_LEAST_GENERATIONS + _EVALS_PER_VARIABLE * integers / self.size),
            noise=jnp.zeros(self.size),
            last_end=best.point,
            is_offered=jnp.asarray(False),
        )

    def ask(self, state: AnnealingState, key: jax.Array) -> tuple[jax.Array, AnnealingState]:
        random = Draws(key)
        current = jnp.where(state.generation == 0, state.best.point, state.current)
        points = self._neighbours(state.space, current, random).at[_CURRENT_ROW].set(current)
        gumbel = -jnp.log(-jnp.log(random.uniform((self.size,))))
        return points, state._replace(noise=gumbel)

    def tell(self, state: AnnealingState, points: jax.Array, values: PointValues) -> AnnealingState:
        residuals, spread = penalty.residuals(state.space, values), penalty.spread(values.objective)
        smoothed = state.spread + _SMOOTHING * (spread - state.spread)
        spread = jnp.where(state.generation > 0, smoothed, spread)
        weights = state.weights * penalty.balance_weights(spread, penalty.spread(residuals))
        merits = penalty.penalise(values.objective, residuals, weights)

        cooling = (_LAST_TEMPERATURE / _FIRST_TEMPERATURE) ** (state.generation / state.length)
        temperature = _FIRST_TEMPERATURE * cooling * jnp.where(spread > 0, spread, 1)
        chosen = jnp.argmin(merits - temperature * state.noise)
        factors = jnp.where(residuals[:, chosen] > 0, _WEIGHT_GROWTH, _WEIGHT_DECAY)
        state = state._replace(
            best=state.best.update(points, values),
            current=points[chosen],
            spread=spread,
            weights=jnp.clip(state.weights * factors, _LEAST_WEIGHT, _MOST_WEIGHT),
            generation=state.generation + 1,
        )
        pairs = int(state.space.integer.sum()) ** 2
        longest = _LEAST_GENERATIONS + _MOST_EVALS_PER_PAIR * pairs / self.size
        ended = state._replace(
            generation=jnp.int32(0),
            length=jnp.minimum(_GROWTH * state.length, longest),
            last_end=state.current,
            is_offered=jnp.asarray(True),
        )
        return select(state.generation >= state.length, ended, state)

    def _neighbours(self, space: Space, point: jax.Array, random: Draws) -> jax.Array:
        """Return a generation of points, each one move away."""
        first, second = self._pairs(space, random)
        move = random.integers(first.shape, len(_Move))
        place = jnp.arange(space.variables, dtype=jnp.int32)
        is_permuted = jnp.asarray(np.isin(np.arange(space.variables), self.places.permuted))[first]
        is_a_choice = jnp.asarray(np.isin(np.arange(space.variables), self.places.choices))[first]

        # The moves that rearrange values, as the index from which each variable takes its own.
        is_between = (place >= jnp.minimum(first, second)) & (place <= jnp.maximum(first, second))
        swapped = jnp.where(place == first, second, jnp.where(place == second, first, place))
        inserted = jnp.where(place == second, first, place + is_between * jnp.sign(second - first))
        mirrored = jnp.where(is_between, first + second - place, place)
        permuted = jnp.where(move == _Move.STEP.value, inserted, mirrored)
        swaps = (move == _Move.SWAP.value) & ~is_a_choice & (point[first] != point[second])
        rearranged = point[jnp.where(swaps, swapped, jnp.where(is_permuted, permuted, place))]

        # The moves that change values.
        width = (space.upper - space.lower)[first]
        length = jnp.floor(random.log_uniform(1, width + 1, first.shape))
        goes_up = (random.uniform(first.shape) < 0.5) | (point[first] <= space.lower[first])
        step = jnp.where(goes_up & (point[first] < space.upper[first]), length, -length)
        options_ahead = jnp.floor(random.uniform(first.shape) * width)
        other_option = (point[first] + 1 + options_ahead) % (width + 1)
        step = jnp.where(is_a_choice, other_option - point[first], step)
        transfers = (move == _Move.TRANSFER.value) & ~is_a_choice & (first != second)
        stepped = point + step * (place == first) - step * (transfers & (place == second))
        return jnp.where(swaps | is_permuted, rearranged, stepped)

    def _pairs(self, space: Space, random: Draws) -> tuple[jax.Array, jax.Array]:
        """For each point two variables, as columns: of one permutation, or two plain integers."""
        ordered = np.setdiff1d(np.flatnonzero(space.integer), self.places.unordered)
        groups: list[Any] = [
            *self.places.permutations,
            *([index] for index in self.places.choices),
            ordered,
        ]
        lengths = np.array([len(group) for group in groups])
        members, starts, sizes = (
            jnp.asarray(table, jnp.int32)
            for table in (
                np.concatenate(groups),
                np.repeat(np.cumsum(lengths) - lengths, lengths),
                np.repeat(lengths, lengths),
            )
        )
        first = random.integers((self.size, 1), len(members))
        start, size = starts[first], sizes[first]
        distance = 1 + random.integers(first.shape, jnp.maximum(size - 1, 1))
        return members[first], members[start + (first - start + distance) % size]


class AnnealingExplorer(FromBestExplorer):
    """The annealing as an explorer."""

    name: str = static("annealing")

    def choose_algorithm(self, problem: FlatProblem, size: int) -> Algorithm | None:
        box = problem.box
        is_useful = len(box.places.unordered) > 0 or len(box.integers) >= _LEAST_INTEGERS
        return Annealing(size, box.places) if is_useful else None

    def waits_on(self, problem: FlatProblem) -> bool:
        # No descent moves a permutation.
        return self.waits and not problem.box.places.permutations

    def find_share(self, problem: FlatProblem, state: Generation) -> ArrayLike:
        box = problem.box
        share_permuted = len(box.places.permuted) / box.size
        share = _SHARE_IF_ALL_INTEGER * float(box.integer.mean())
        return self.share * (share + _SHARE_IF_ALL_PERMUTED * share_permuted)
