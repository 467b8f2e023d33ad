"""Simulated annealing in the discrete variables, from the run's best point.

A generation holds random neighbours of the current point, and one of them, or the point itself,
is drawn by Boltzmann's weights. The temperature follows the spread of the neighbours' objectives,
so that no function's units matter.

A *sweep* tries every move of the choices and permutations in turn, and takes each that gains, until
none does. One follows each long cooling, and the run ends with one from its best point.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpso._core.batching import select
from jaxpso._core.draws import Draws
from jaxpso._core.feasibility import beats, find_best
from jaxpso._core.part import static
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.adapters.search import Generation
from jaxpso._solvers.adapters.space import PointValues, Space
from jaxpso._solvers.cmaes import penalty
from jaxpso._solvers.default.explorers.explorer import EndOfTurn, FromBestExplorer
from jaxpso._solvers.incumbent import Incumbent
from jaxpso._solvers.moves import UNIFORMS_PER_MOVE, Moves
from jaxpso.swarm._engine import SwarmSearch

# First guesses, checked on round trips and assignments. Temperatures are shares of the spread.
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 0.4, 0.01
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

# The last sweep gets the budget for so many passes over the moves, but no more than this share.
_PASSES_OF_THE_LAST_SWEEP, _MOST_SHARE_OF_THE_LAST_SWEEP = 4, 0.25

_CURRENT_ROW, _NO_SWEEP = 0, -1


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
        move, idle: the number of a sweep's next move, and how many have failed since its last gain.
            Outside a sweep, `idle` is negative.
        swept: the point at which the last sweep ended.
        generations_left: about how many it will still get before the last sweep.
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
    move: jax.Array
    idle: jax.Array
    swept: jax.Array
    generations_left: jax.Array


class Annealing(Algorithm):
    """The annealing, in generations of `size` points."""

    size: int = static(50)
    moves: Moves = static(Moves())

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
            move=jnp.int32(0),
            idle=jnp.int32(_NO_SWEEP),
            swept=best.point,
            generations_left=jnp.full((), jnp.inf, float),
        )

    def ask(self, state: AnnealingState, key: jax.Array) -> tuple[jax.Array, AnnealingState]:
        random = Draws(key)
        current = jnp.where(state.generation == 0, state.best.point, state.current)
        move, space = self.moves.draw(random.uniform((self.size, UNIFORMS_PER_MOVE))), state.space
        if self.moves.places.unordered:
            numbers = state.move + jnp.arange(self.size, dtype=jnp.int32) - 1
            move = select(state.idle >= 0, self.moves.enumerate(numbers, space.upper), move)
        points = self.moves.apply(jnp.tile(current, (self.size, 1)), move, space.lower, space.upper)
        points = points.at[_CURRENT_ROW].set(current)
        gumbel = -jnp.log(-jnp.log(random.uniform((self.size,))))
        return points, state._replace(noise=gumbel)

    def tell(self, state: AnnealingState, points: jax.Array, values: PointValues) -> AnnealingState:
        state = state._replace(best=state.best.update(points, values))
        cooled = self._cool(state, points, values)
        if not self.moves.places.unordered:
            return cooled
        state = select(state.idle >= 0, self._sweep(state, points, values), cooled)
        is_unswept = (state.best.point != state.swept)[np.array(self.moves.places.unordered)].any()
        last = state._replace(
            current=state.best.point, generation=jnp.int32(1), move=jnp.int32(0), idle=jnp.int32(0)
        )
        is_away = (state.idle < 0) | (state.best.point != state.current).any()
        return select((state.generations_left <= 0) & is_unswept & is_away, last, state)

    def _sweep(
        self, state: AnnealingState, points: jax.Array, values: PointValues
    ) -> AnnealingState:
        """Take the best move if it gains, and then try the same moves again."""
        chosen = find_best(values.violation, values.objective)
        gains = beats(*((values.violation[k], values.objective[k]) for k in (chosen, _CURRENT_ROW)))
        tried, count = self.size - 1, self.moves.count(state.space.upper)
        state = state._replace(
            current=points[jnp.where(gains, chosen, _CURRENT_ROW)],
            move=(state.move + tried * ~gains) % count,
            idle=jnp.where(gains, 0, state.idle + tried),
        )
        return select(state.idle >= count, self._end(state)._replace(swept=state.current), state)

    def _end(self, state: AnnealingState) -> AnnealingState:
        """Offer the current point to a descent, and begin a longer cooling that fits the budget."""
        pairs = int(state.space.integer.sum()) ** 2
        longest = _LEAST_GENERATIONS + _MOST_EVALS_PER_PAIR * pairs / self.size
        length, left = jnp.minimum(_GROWTH * state.length, longest), state.generations_left
        return state._replace(
            generation=jnp.int32(0),
            length=jnp.where((left > 0) & (left < 2 * length), jnp.maximum(left, 1), length),
            last_end=state.current,
            is_offered=jnp.asarray(True),
            idle=jnp.int32(_NO_SWEEP),
        )

    def _cool(
        self, state: AnnealingState, points: jax.Array, values: PointValues
    ) -> AnnealingState:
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
            current=points[chosen],
            spread=spread,
            weights=jnp.clip(state.weights * factors, _LEAST_WEIGHT, _MOST_WEIGHT),
            generation=state.generation + 1,
        )
        ended = self._end(state)
        if self.moves.places.unordered:
            is_long = state.length * self.size >= _PASSES_OF_THE_LAST_SWEEP * self.moves.count(
                state.space.upper
            )
            ended = select(is_long, state._replace(move=jnp.int32(0), idle=jnp.int32(0)), ended)
        return select(state.generation >= state.length, ended, state)


class AnnealingExplorer(FromBestExplorer):
    """The annealing as an explorer.

    Attributes:
        max_evals: the run's budget.
    """

    name: str = static("annealing")
    max_evals: int | None = None

    def prepare(self, problem: FlatProblem, swarm: SwarmSearch) -> Self | None:
        prepared = super().prepare(problem, swarm)
        return prepared and prepared.replace(max_evals=swarm.generations * swarm.swarm.size)

    def choose_algorithm(self, problem: FlatProblem, size: int) -> Algorithm | None:
        box = problem.box
        is_useful = len(box.places.unordered) > 0 or len(box.integers) >= _LEAST_INTEGERS
        moves = Moves.of(box)
        return Annealing(size, moves) if is_useful and moves.variables else None

    def waits_on(self, problem: FlatProblem) -> bool:
        # No descent moves a permutation.
        return self.waits and not problem.box.places.permutations

    def find_share(self, problem: FlatProblem, state: Generation) -> ArrayLike:
        box = problem.box
        share_permuted = len(box.places.permuted) / box.size
        share = _SHARE_IF_ALL_INTEGER * float(box.integer.mean())
        return self.share * (share + _SHARE_IF_ALL_PERMUTED * share_permuted)

    def end_turn(self, problem: FlatProblem, state: Generation, end: EndOfTurn) -> Generation:
        state, algorithm = super().end_turn(problem, state, end), self.search.algorithm
        assert self.max_evals is not None
        sweep = _PASSES_OF_THE_LAST_SWEEP * algorithm.moves.count(state.state.space.upper)
        left = (
            self.max_evals
            - end.best.evals
            - jnp.minimum(sweep, _MOST_SHARE_OF_THE_LAST_SWEEP * self.max_evals)
        )
        share_so_far = (1 + state.number) * algorithm.size / (algorithm.size + end.best.evals)
        generations = (left * share_so_far / algorithm.size).astype(float)
        return state._replace(state=state.state._replace(generations_left=generations))
