"""Any of evosax's algorithms as an `Algorithm`. evosax is imported only when one is made."""

import dataclasses
import functools
import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import checks
from jaxpso._core.batching import select
from jaxpso._core.layout import precision
from jaxpso._core.part import static, whole
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.adapters.space import PointValues, Space
from jaxpso.constraints import Clock, FeasibilityRule, Handler, Score

# evosax sees the box as [-2, 2], so that its usual standard deviation of 1 is a quarter of a range.
_HALF_WIDTH = 2.0
# The fields in which evosax's states remember the fitness of earlier points.
_REMEMBERED = "fitness", "fitness_best", "best_fitness", "best_fitness_shaped", "epoch_best_fitness"


class EvosaxState(NamedTuple):
    """The state.

    Attributes:
        space: the problem's.
        generation: how many have been evaluated.
        inner: evosax's own state.
        remembered: the scores of the points whose fitness `inner` holds, field after field.
        handler: the constraint handler's state.
        last: the scores of the last generation.
        key: for the next call of evosax's `tell`.
    """

    space: Space
    generation: jax.Array
    inner: Any
    remembered: Score
    handler: Any
    last: Score
    key: jax.Array


class Evosax(Algorithm):
    """An adapter. `jaxpso.from_evosax` makes one.

    Attributes:
        kind, size, handler: as for `jaxpso.from_evosax`.
        arguments: the settings for the constructor of `kind`.
        params: the settings that replace its default parameters.
    """

    kind: Any = None
    size: int = whole(50)
    handler: Handler = FeasibilityRule()
    arguments: tuple[tuple[str, Any], ...] = static(())
    params: dict[str, Any] = dataclasses.field(default_factory=dict)

    def init(self, space: Space, key: jax.Array) -> EvosaxState:
        algorithm, params = self._instantiate(space)
        point_key, own_key, later_key = jax.random.split(key, 3)
        points = _draw_uniform(point_key, self.size, space)
        if _keeps_a_population(self.kind):
            inner = algorithm.init(own_key, points, jnp.zeros(self.size), params)
        else:
            # The first mean lies in the middle half of the box.
            inner = algorithm.init(own_key, points[0] / 2, params)
        last = self._make_unknown_scores(space, self.size)
        return EvosaxState(
            space=space,
            generation=jnp.zeros((), jnp.int32),
            inner=inner,
            remembered=self._make_unknown_scores(space, len(_read_fitness(inner))),
            handler=jax.tree.map(jnp.zeros_like, jax.eval_shape(self.handler.init, last)),
            last=last,
            key=later_key,
        )

    def ask(self, state: EvosaxState, key: jax.Array) -> tuple[jax.Array, EvosaxState]:
        space, (algorithm, params) = state.space, self._instantiate(state.space)
        own_key, later_key = jax.random.split(key)
        points, inner = algorithm.ask(own_key, state.inner, params)
        if _keeps_a_population(self.kind):
            points = jnp.where(state.generation == 0, state.inner.population, points)
        shares = (points / _HALF_WIDTH + 1) / 2
        points = space.lower + shares * (space.upper - space.lower)
        # Some algorithms reorder what they remember as they ask.
        remembered = _look_up_scores(inner, _read_fitness(state.inner), state.remembered)
        return points, state._replace(inner=inner, remembered=remembered, key=later_key)

    def tell(self, state: EvosaxState, points: jax.Array, values: PointValues) -> EvosaxState:
        space, (algorithm, params) = state.space, self._instantiate(state.space)
        width = jnp.where(space.upper > space.lower, space.upper - space.lower, 1)
        points = (2 * (points - space.lower) / width - 1) * _HALF_WIDTH
        score, is_first = values.score(self.handler), state.generation == 0
        clock = Clock(state.generation, space.max_evals // self.size)
        handler = self.handler.update(state.handler, score, state.last, clock)
        handler = select(is_first, self.handler.init(score), handler)

        together = jax.tree.map(lambda *a: jnp.concatenate(a, axis=-1), score, state.remembered)
        fitness = _convert_ranks(self.handler.ranks(handler, together), self.size)
        if not space.inequalities + space.equalities:
            # Some algorithms use the differences between values, which ranks would hide.
            fitness = jnp.where(jnp.isfinite(together.objective).all(), together.objective, fitness)
        new, old = fitness[: self.size], fitness[self.size :]
        inner, _ = algorithm.tell(state.key, points, new, _write_fitness(state.inner, old), params)
        if _keeps_a_population(self.kind):
            inner = select(is_first, algorithm.init(state.key, points, new, params), inner)

        remembered = _look_up_scores(inner, fitness, together)
        return EvosaxState(
            space, state.generation + 1, inner, remembered, handler, score, state.key
        )

    def _make_unknown_scores(self, space: Space, count: int) -> Score:
        """Return the scores of so many points that have not been evaluated."""
        no_excess = jnp.zeros((space.inequalities, count)), jnp.zeros((space.equalities, count))
        return Score(jnp.full(count, jnp.inf), self.handler.measure(*no_excess) + jnp.inf)

    def _instantiate(self, space: Space) -> tuple[Any, Any]:
        """evosax's algorithm for this space, and its parameters."""
        made, defaults = _make_instance(
            self.kind, self.size, space.variables, self.arguments, precision()
        )
        return made, defaults.replace(**self.params)


@functools.lru_cache
def _make_instance(
    kind: Any, size: int, variables: int, arguments: Any, dtype: Any
) -> tuple[Any, Any]:
    # evosax compiles its methods again for each instance, and some constructors need numbers.
    with jax.ensure_compile_time_eval():
        made = kind(population_size=size, solution=jnp.zeros(variables, dtype), **dict(arguments))
        return made, made.default_params


def _keeps_a_population(kind: Any) -> bool:
    return "population" in inspect.signature(kind.init).parameters


def _draw_uniform(key: jax.Array, size: int, space: Space) -> jax.Array:
    return jax.random.uniform(key, (size, space.variables), float, -_HALF_WIDTH, _HALF_WIDTH)


def _convert_ranks(ranks: jax.Array, size: int) -> jax.Array:
    """Return a fitness for a generation of this `size`, and then for the remembered points.

    The generation gets its own ranks, from 0. A remembered point gets a fraction between two of
    those, in its true order among all.
    """
    new_ranks = jnp.sort(ranks[:size])
    better_new_points = jnp.searchsorted(new_ranks, ranks).astype(float)
    between = better_new_points - 1 + (ranks + 1) / (len(ranks) + 1)
    return jnp.where(jnp.arange(len(ranks)) < size, better_new_points, between)


def _read_fitness(inner: Any) -> jax.Array:
    """Return all the fitness values that an evosax state remembers, as one vector."""
    names = [name for name in _REMEMBERED if hasattr(inner, name)]
    return jnp.concatenate([jnp.ravel(getattr(inner, name)) for name in names])


def _look_up_scores(inner: Any, fitness: jax.Array, scores: Score) -> Score:
    """Give the scores of the points that an evosax state remembers, among some with this `fitness`.

    Points with one fitness have one score, so a fitness shows which point it is of.
    """
    held = _read_fitness(inner)[:, None]
    chosen = jnp.where(held == fitness, 0, abs(held - fitness)).argmin(axis=1)
    return jax.tree.map(lambda array: array[..., chosen], scores)


def _write_fitness(inner: Any, fitness: jax.Array) -> Any:
    """Return the evosax state with those values replaced."""
    for name in _REMEMBERED:
        if hasattr(inner, name):
            old = jnp.asarray(getattr(inner, name))
            inner = inner.replace(**{name: fitness[: old.size].reshape(old.shape)})
            fitness = fitness[old.size :]
    return inner


def from_evosax(
    kind: Any, *, size: int = 50, handler: Handler | None = None, **settings: Any
) -> Algorithm:
    """One of evosax's algorithms, under bounds and any constraint handler.

    With no constraints, its fitness is the objective. Otherwise it is each generation's ranks under
    the handler, from 0, and any earlier points that it remembers are ranked again among those. It
    sees every variable's range as [-2, 2], so a standard deviation of 1 is a quarter of that range.

    >>> from evosax.algorithms import DifferentialEvolution
    >>> algorithm = jaxpso.from_evosax(DifferentialEvolution, size=30, crossover_rate=0.8)
    >>> round(float(jaxpso.minimize(jaxpso.suites.get("g24"), algorithm).fun), 3)
    -5.508

    Args:
        kind: the class, such as `evosax.algorithms.CMA_ES`.
        size: its population size.
        handler: ranks the points; by default `FeasibilityRule()`.
        **settings: arguments of the class's constructor, and fields of its `Params`. The latter can
            be swept.
    """
    is_algorithm = all(hasattr(kind, name) for name in ("ask", "tell", "default_params"))
    if not (isinstance(kind, type) and is_algorithm):
        raise TypeError(
            f"kind must be a class from evosax.algorithms, such as CMA_ES, got {kind!r}"
        )
    if "num_populations" in inspect.signature(kind).parameters:
        raise TypeError(f"from_evosax cannot take {kind.__name__}, which has several populations")
    handler = FeasibilityRule() if handler is None else handler
    checks.instance("handler", handler, Handler, "a handler, such as FeasibilityRule()")
    size = checks.count("size", size)
    accepted = set(inspect.signature(kind).parameters) - {"population_size", "solution"}
    arguments = tuple((name, value) for name, value in settings.items() if name in accepted)
    params = {name: value for name, value in settings.items() if name not in accepted}
    if params:
        # The names of the parameters are the same in any number of variables.
        defaults = _make_instance(kind, size, size, arguments, precision())[1]
        names = [field.name for field in dataclasses.fields(defaults)]
        for name in params:
            checks.known(f"setting of {kind.__name__}", name, [*names, *sorted(accepted)])
    return Evosax(kind=kind, size=size, handler=handler, arguments=arguments, params=params)
