"""L-SHADE: Tanabe and Fukunaga, "Improving the Search Performance of SHADE Using Linear
Population Size Reduction" (CEC 2014). It uses only the public interface of an
`Algorithm`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import checks
from jaxpso._core.part import setting, whole
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.adapters.space import PointValues, Space, widen_bounds
from jaxpso.constraints import Clock, FeasibilityRule, Handler, Score
from jaxpso.swarm import Draws, static

# The paper's settings.
_MEMBERS_PER_VARIABLE, _FINAL_SIZE = 18, 4
_FIRST_MEMORY, _SPREAD_AROUND_MEMORY = 0.5, 0.1
_LEAST_BEST_MEMBERS = 2
# The paper's terminal value. A slot of the memory that holds it gives a crossover rate of zero.
_TERMINAL = -1.0


class LShadeState(NamedTuple):
    """The state. The population's first `size` rows are its members, the best first.

    Attributes:
        space: the problem's.
        evals: the evaluations so far.
        population, score, size: the members, their values, and how many there are.
        archive, archive_size: parents that lost to their trials, and how many there are.
        scale_memory, crossover_memory: `M_F` and `M_CR`.
        memory_index: the slot `k` that is written next.
        scales, crossover_rates: each trial's `F` and `CR`.
        archive_draw: a uniform number that decides where a full archive is overwritten.
        handler: the constraint handler's state.
    """

    space: Space
    evals: jax.Array
    population: jax.Array
    score: Score
    size: jax.Array
    archive: jax.Array
    archive_size: jax.Array
    scale_memory: jax.Array
    crossover_memory: jax.Array
    memory_index: jax.Array
    scales: jax.Array
    crossover_rates: jax.Array
    archive_draw: jax.Array
    handler: Any


class LShade(Algorithm):
    """L-SHADE. `jaxpso.lshade` makes one, and explains the fields."""

    size: int | None = static(None)
    handler: Handler = FeasibilityRule()
    best_share: float = setting(0.11, low=0, high=1, varies=False)
    archive_factor: float = static(2.6)
    memory_size: int = whole(6)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.instance("handler", self.handler, Handler, "a handler, such as FeasibilityRule()")
        checks.number("archive_factor", self.archive_factor, low=0)
        if self.size is not None:
            checks.count("size", self.size, _FINAL_SIZE)

    def init(self, space: Space, key: jax.Array) -> LShadeState:
        size = self.size or max(
            min(_MEMBERS_PER_VARIABLE * space.variables, space.max_evals), _FINAL_SIZE
        )
        population = Draws(key).between(*widen_bounds(space), (size, space.variables))
        no_excess = jnp.zeros((space.inequalities, size)), jnp.zeros((space.equalities, size))
        score = Score(jnp.full(size, jnp.inf), self.handler.measure(*no_excess) + jnp.inf)
        zero = jnp.zeros((), jnp.int32)
        return LShadeState(
            space=space,
            evals=jnp.zeros((), int),
            population=population,
            score=score,
            size=zero + size,
            archive=jnp.zeros((max(round(self.archive_factor * size), 1), space.variables)),
            archive_size=zero,
            scale_memory=jnp.full(self.memory_size, _FIRST_MEMORY),
            crossover_memory=jnp.full(self.memory_size, _FIRST_MEMORY),
            memory_index=zero,
            scales=jnp.zeros(size),
            crossover_rates=jnp.zeros(size),
            archive_draw=jnp.zeros(()),
            handler=jax.tree.map(jnp.zeros_like, jax.eval_shape(self.handler.init, score)),
        )

    def ask(self, state: LShadeState, key: jax.Array) -> tuple[jax.Array, LShadeState]:
        random, parents = Draws(key), state.population
        scales, crossover_rates = _control_parameters(state, random)
        mutants = self._current_to_pbest(state, random, scales)

        # Halfway from the parent to a bound that is crossed (equation 4).
        inside = jnp.clip(mutants, *widen_bounds(state.space))
        mutants = jnp.where(inside == mutants, mutants, (inside + parents) / 2)

        # Binomial crossover (equation 5).
        rows, variables = parents.shape
        is_certain = jnp.arange(variables) == random.integers((rows, 1), variables)
        crosses = is_certain | (random.uniform(parents.shape) <= crossover_rates[:, None])
        trials = jnp.where(crosses, mutants, parents)
        points = jnp.where(state.evals == 0, parents, trials)
        return points, state._replace(
            scales=scales, crossover_rates=crossover_rates, archive_draw=random.uniform()
        )

    def tell(self, state: LShadeState, points: jax.Array, values: PointValues) -> LShadeState:
        trials, parents = values.score(self.handler), state.score
        state = state._replace(handler=jax.lax.stop_gradient(self._adapt_handler(state, trials)))

        # Selection (equation 6). Only a trial that is strictly better is a success.
        is_preferred = self.handler.prefers(state.handler, trials, parents)
        succeeds = trials.valid & parents.valid & is_preferred
        ties = (trials.objective == parents.objective) & (trials.total == parents.total)
        replaces = succeeds | ties | ~parents.valid
        state = self._archive_losers(state, succeeds)
        state = _remember(state, _improvements(trials, parents, succeeds))
        state = state._replace(
            evals=state.evals + state.size,
            population=jnp.where(replaces[:, None], points, state.population),
            score=jax.tree.map(lambda new, old: jnp.where(replaces, new, old), trials, parents),
        )
        return self._reduce(state)

    def active(self, state: LShadeState) -> jax.Array:
        return state.size

    def report(self, state: LShadeState) -> dict[str, Any]:
        is_member = (jnp.arange(len(state.population)) < state.size)[:, None]
        width = state.space.upper - state.space.lower
        offsets = state.population - state.population.mean(axis=0, where=is_member)
        distances = jnp.linalg.norm(offsets / jnp.where(width > 0, width, 1), axis=1)
        return {
            "diversity": distances.mean(where=is_member[:, 0]),
            "size": state.size,
            "scale": state.scale_memory.mean(),
            "crossover": jnp.maximum(state.crossover_memory, 0).mean(),
        }

    def _current_to_pbest(self, state: LShadeState, random: Draws, scales: jax.Array) -> jax.Array:
        """Return the mutants `x + F (pbest - x) + F (first - second)` (equation 3)."""
        population, size = state.population, state.size
        own = jnp.arange(len(population))
        best_members = jnp.maximum(jnp.round(self.best_share * size), _LEAST_BEST_MEMBERS)
        pbest = population[random.integers(own.shape, best_members.astype(jnp.int32))]

        # Stepping over the indices that are taken, in rising order, keeps each draw uniform.
        first = random.integers(own.shape, size - 1)
        first += first >= own
        second = random.integers(own.shape, size + state.archive_size - 2)
        second += second >= jnp.minimum(own, first)
        second += second >= jnp.maximum(own, first)
        is_archived = (second >= size)[:, None]
        seconds = jnp.where(is_archived, state.archive[second - size], population[second])
        return population + scales[:, None] * (pbest - population + population[first] - seconds)

    def _adapt_handler(self, state: LShadeState, trials: Score) -> Any:
        # Generations shrink, so the handler's clock counts evaluations, in units of the first size.
        first_size = len(state.population)
        generations = max(state.space.max_evals // first_size, 1)
        clock = Clock((state.evals // first_size).astype(jnp.int32), generations)
        first = self.handler.init(trials)
        later = self.handler.update(state.handler, trials, state.score, clock)
        return jax.tree.map(lambda a, b: jnp.where(state.evals == 0, a, b), first, later)

    def _archive_capacity(self, size: jax.Array) -> jax.Array:
        return jnp.round(self.archive_factor * size).astype(jnp.int32)

    def _archive_losers(self, state: LShadeState, succeeds: jax.Array) -> LShadeState:
        """Return the state with the beaten parents archived.

        A full archive loses random members.
        """
        capacity = self._archive_capacity(state.size)
        slots = state.archive_size + jnp.cumsum(succeeds) - 1
        offset = (state.archive_draw * capacity).astype(jnp.int32)
        slots = jnp.where(slots < capacity, slots, (slots + offset) % jnp.maximum(capacity, 1))
        slots = jnp.where(succeeds, slots, len(state.archive))
        return state._replace(
            archive=state.archive.at[slots].set(state.population, mode="drop"),
            archive_size=jnp.minimum(state.archive_size + succeeds.sum(), capacity),
        )

    def _reduce(self, state: LShadeState) -> LShadeState:
        """Return the state with its members sorted, and the worst removed (equation 10)."""
        first_size = len(state.population)
        progress = state.evals / state.space.max_evals
        size = jnp.round(first_size + (_FINAL_SIZE - first_size) * progress).astype(jnp.int32)
        size = jnp.maximum(size, _FINAL_SIZE)
        ranks = self.handler.ranks(state.handler, state.score)
        order = jnp.zeros_like(ranks).at[ranks].set(jnp.arange(first_size, dtype=ranks.dtype))
        is_member = jnp.arange(first_size) < size
        return state._replace(
            population=state.population[order],
            score=jax.tree.map(lambda a: jnp.where(is_member, a[..., order], jnp.inf), state.score),
            size=size,
            archive_size=jnp.minimum(state.archive_size, self._archive_capacity(size)),
        )


def _control_parameters(state: LShadeState, random: Draws) -> tuple[jax.Array, jax.Array]:
    """Return each trial's `F` and `CR`, around a random slot of the memory (equations 1 and 2)."""
    shape = state.scales.shape
    slots = random.integers(shape, len(state.scale_memory))

    mean = state.crossover_memory[slots]
    rates = jnp.clip(mean + _SPREAD_AROUND_MEMORY * random.normal(shape), 0, 1)
    rates = jnp.where(mean == _TERMINAL, 0, rates)

    # The paper draws from a Cauchy distribution until the result is positive. This inverts it.
    median = state.scale_memory[slots]
    angles = random.between(jnp.arctan(-median / _SPREAD_AROUND_MEMORY), jnp.pi / 2, shape)
    scales = jnp.minimum(abs(median + _SPREAD_AROUND_MEMORY * jnp.tan(angles)), 1)
    return scales, rates


def _improvements(trials: Score, parents: Score, succeeds: jax.Array) -> jax.Array:
    """Return the weights of the successes (equations 8 and 9).

    The paper has no constraints. Here a change in violation counts in place of one in the
    objective, each as a share of the largest of its kind.
    """
    changes_violation = trials.total != parents.total

    def shares(changes: jax.Array, is_counted: jax.Array) -> jax.Array:
        changes = jnp.where(succeeds & is_counted, abs(changes), 0)
        return changes / jnp.where(changes.any(), changes.max(), 1)

    of_objective = shares(trials.objective - parents.objective, ~changes_violation)
    return of_objective + shares(trials.total - parents.total, changes_violation)


def _remember(state: LShadeState, weights: jax.Array) -> LShadeState:
    """Return the state with the successful parameters in memory (algorithm 1, and equation 7)."""

    def lehmer_mean(values: jax.Array) -> jax.Array:
        total = (weights * values).sum()
        return (weights * values**2).sum() / jnp.where(total > 0, total, 1)

    index = state.memory_index
    was_terminal = state.crossover_memory[index] == _TERMINAL
    has_a_positive_rate = (weights * state.crossover_rates).any()
    is_terminal = was_terminal | ~has_a_positive_rate
    crossover = jnp.where(is_terminal, _TERMINAL, lehmer_mean(state.crossover_rates))
    is_written = weights.any() & (jnp.arange(len(state.scale_memory)) == index)
    return state._replace(
        scale_memory=jnp.where(is_written, lehmer_mean(state.scales), state.scale_memory),
        crossover_memory=jnp.where(is_written, crossover, state.crossover_memory),
        memory_index=(index + weights.any()) % len(state.scale_memory),
    )


def lshade(
    *,
    size: int | None = None,
    handler: Handler | None = None,
    best_share: float = 0.11,
    archive_factor: float = 2.6,
    memory_size: int = 6,
) -> Algorithm:
    """Tanabe and Fukunaga's L-SHADE, under any constraint handler.

    It is differential evolution that remembers which scales and crossover rates have succeeded, and
    whose population shrinks linearly to four over the budget. It reports its `diversity`, its
    `size`, and the mean `scale` and `crossover` rate in its memory.

    >>> result = jaxpso.minimize(jaxpso.suites.get("g06"), jaxpso.lshade())
    >>> round(float(result.fun), 3)
    -6961.814

    Args:
        size: the first population; by default 18 for each variable.
        handler: compares a trial with its parent, and ranks the members; by default
            `FeasibilityRule()`.
        best_share: `p`, the share of the population from which each mutant's leader is drawn.
        archive_factor: the archive's size, as a multiple of the population's.
        memory_size: `H`, how many generations' successes are remembered.
    """
    handler = FeasibilityRule() if handler is None else handler
    return LShade(size, handler, best_share, archive_factor, memory_size)
