"""NSGA-II."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import checks, draws
from jaxpso._core.batching import max_over_batch
from jaxpso._core.clock import Number
from jaxpso._core.draws import Draws
from jaxpso._core.kernels import add_rows
from jaxpso._core.part import Part, setting, static
from jaxpso._engine.archive import Archive
from jaxpso._engine.dominance import dominates, map_points, sort_indices
from jaxpso._engine.requests import Best, Loop, Mode, ValuesRequest
from jaxpso._engine.search import Facts, Search, View
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.fronts import variation
from jaxpso._solvers.fronts.variation import Offspring


class Nsga2(Part):
    """The settings of NSGA-II. `nsga2` explains them."""

    size: int | None = static()
    crossover_rate: Number = setting(low=0, high=1, varies=False)
    crossover_index: Number = setting(low=0, varies=False)
    mutation_rate: Number | None = setting(None, low=0, high=1, varies=False)
    mutation_index: Number = setting(20.0, low=0, varies=False)


def nsga2(
    *,
    size: int | None = None,
    crossover_rate: float = 0.9,
    crossover_index: float = 20.0,
    mutation_rate: float | None = None,
    mutation_index: float = 20.0,
) -> Nsga2:
    """NSGA-II, the genetic algorithm that papers on several objectives compare with.

    Binary tournaments choose the parents, which are crossed and mutated. Parents and offspring are
    then sorted into fronts, and by crowding distance within a front, and the better half survives.
    A feasible point beats an infeasible one, and of two infeasible ones the less violating wins.
    The result is the last population.

    It follows Deb, Pratap, Agarwal and Meyarivan (2002), "A Fast and Elitist Multiobjective Genetic
    Algorithm: NSGA-II", with the real coding and its settings.

    >>> front = jaxpso.pareto.minimize(jaxpso.suites.get("mw3"), jaxpso.pareto.nsga2())
    >>> int(front.kept.sum()) > 90
    True

    Args:
        size: that of the population; by default, the front's `points`.
        crossover_rate, crossover_index: the chance `pc` that a pair of parents undergoes simulated
            binary crossover, and its distribution index.
        mutation_rate, mutation_index: the chance `pm` that a variable undergoes polynomial
            mutation, by default one over their number; and its distribution index.
    """
    size = None if size is None else checks.count("size", size, least=2)
    return Nsga2(size, crossover_rate, crossover_index, mutation_rate, mutation_index)


def number_fronts(objectives: jax.Array, is_feasible: jax.Array, wanted: int) -> jax.Array:
    """Non-dominated sorting: the number of each feasible point's front, from 0.

    It stops once `wanted` points are sorted. All the rest then share the next number.
    """

    def has_too_few(carry: tuple[jax.Array, jax.Array]) -> jax.Array:
        is_left = carry[1]
        return max_over_batch(is_left.any() & ((is_feasible & ~is_left).sum() < wanted))

    def without_a_front(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        numbers, is_left = carry
        left = jnp.where(is_left, objectives, jnp.inf)
        is_left &= map_points(lambda own: dominates(left, own).sum(dtype=jnp.int32), left) > 0
        return numbers + is_left, is_left

    start = jnp.zeros(len(is_feasible)), is_feasible
    return jax.lax.while_loop(has_too_few, without_a_front, start)[0]


def measure_crowding(objectives: jax.Array, fronts: jax.Array) -> jax.Array:
    """Return the sum over the objectives of the gap between a point's two neighbours in its front.

    Each gap is a share of the front's range. The ends of a front have an infinite distance.
    """

    def gaps(row: jax.Array) -> jax.Array:
        order = sort_indices(fronts, jnp.nan_to_num(row))
        values, is_first = row[order], jnp.diff(fronts[order], prepend=-1) != 0
        is_last, group = jnp.roll(is_first, -1), fronts[order].astype(jnp.int32)
        signed_ends = jnp.where(is_last, values, 0) - jnp.where(is_first, values, 0)
        extent = jnp.zeros(len(row) + 1).at[group].add(signed_ends)[group]
        inner = (jnp.roll(values, -1) - jnp.roll(values, 1)) / jnp.where(extent > 0, extent, 1)
        return jnp.zeros_like(row).at[order].set(jnp.where(is_first | is_last, jnp.inf, inner))

    return add_rows(jnp.stack([gaps(row) for row in objectives]))


def select_survivors(population: Archive, offspring: Archive) -> Archive:
    """Return the next population, in the order of the crowded comparison."""
    both = population.join(offspring)
    is_feasible = both.violation == 0
    numbers = number_fronts(both.objectives, is_feasible, population.size)
    crowding = measure_crowding(both.objectives, jnp.where(is_feasible, numbers, both.size))
    # One sort key. A feasible point's is negative: its front, plus a fraction that falls as its
    # crowding distance grows. An infeasible point's is its violation.
    if_feasible = numbers - both.size - 1 + 0.5 / (1 + crowding)
    order = sort_indices(jnp.where(is_feasible, if_feasible, both.violation))
    return both._replace(kept=is_feasible & (numbers == 0)).at(order[: population.size])


class Nsga2State(NamedTuple):
    """The generation that waits for its values, and the survivors of the earlier ones."""

    offspring: Offspring
    population: Archive


class Nsga2Search(Search[Nsga2State]):
    """NSGA-II as a search, for a front of so many points."""

    algorithm: Nsga2
    front_size: int = static()

    @property
    def facts(self) -> Facts:
        return Facts(
            self.algorithm.size or self.front_size,
            is_generational=True,
            handles_early_failures=True,
        )

    def start(self, problem: FlatProblem, key: jax.Array) -> Nsga2State:
        size = self.facts.generation_size
        offspring = Offspring.first(problem.box, draws.from_jax_key(key), size, problem.x0)
        return Nsga2State(offspring, Archive.empty(problem, size))

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[Nsga2State]]:
        def move(
            problem: FlatProblem, state: Nsga2State, points: jax.Array, is_moved: jax.Array
        ) -> Nsga2State:
            return state._replace(offspring=state.offspring._replace(points=points))

        generation: ValuesRequest[Nsga2State] = ValuesRequest(
            size=self.facts.generation_size,
            points=lambda problem, state: state.offspring.points,
            tell=self._tell,
            move=move,
        )
        return [Loop([generation])]

    def view(self, state: Nsga2State) -> View:
        return View(state.offspring.number, front=state.population.first(self.front_size))

    def _tell(
        self, problem: FlatProblem, state: Nsga2State, values: Values, best: Best
    ) -> Nsga2State:
        last = state.offspring
        population = select_survivors(state.population, Archive.of(problem, last.points, values))
        children = self._breed(problem, population, Draws(last.key))
        return Nsga2State(last.make_next(problem.box, children, population.usable > 0), population)

    def _breed(self, problem: FlatProblem, population: Archive, random: Draws) -> jax.Array:
        own, box, size = self.algorithm, problem.box, population.size
        positions = variation.find_positions(box, population, random)
        bounds = box.search_bounds(positions)

        def parents() -> jax.Array:
            winners = variation.hold_tournaments(random, (size + 1) // 2, population.usable)
            return positions[:, winners]

        crossed = variation.simulated_binary_crossover(
            (parents(), parents()), bounds, own.crossover_rate, own.crossover_index, random
        )
        rate = 1 / box.size if own.mutation_rate is None else own.mutation_rate
        return variation.polynomial_mutation(
            crossed[:, :size], bounds, rate, own.mutation_index, random
        )
