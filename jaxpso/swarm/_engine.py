"""The one generation loop. It proposes positions and is told their values."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import checks, draws
from jaxpso._core.batching import either, select, when
from jaxpso._core.box import Box
from jaxpso._core.clock import Clock
from jaxpso._core.draws import Draws
from jaxpso._core.kernels import add_rows, confine, stored_mask
from jaxpso._core.part import Part, whole
from jaxpso.constraints import Handler, Score
from jaxpso.swarm._flock import Adjustment, Flight, Flock, Move, Start
from jaxpso.swarm._topologies import Topology, winner


class SwarmState(NamedTuple):
    """A swarm between generations. Arrays have one column for each particle.

    Attributes:
        key: the source of the next generation's random numbers.
        generation: how many generations have been evaluated since the swarm started.
        position: the positions to evaluate next.
        velocity: the velocities that led there.
        personal_best: each particle's best position.
        best_score: the values there.
        handler: the constraint handler's state.
        topology: the topology's state.
        previous: the flight before this one, for a move that looks back.
    """

    key: jax.Array
    generation: jax.Array
    position: jax.Array
    velocity: jax.Array
    personal_best: jax.Array
    best_score: Score
    handler: Any
    topology: Any
    previous: Flight | None


class Swarm(Part):
    """A swarm algorithm, as the parts it is made of. `jaxpso.pso` and its siblings make one.

    Attributes:
        handler: decides which of two points is better.
        topology: chooses the leaders.
        move: `move(flock)` gives the next `Flight`.
        mutation: `mutation(flock, flight)` changes it. `None`, one, or a tuple applied in turn.
        boundary: `boundary(flock, flight)` brings it back into the box.
        start: `start(random, lower, upper, size)` gives the first flight.
        size: the number of particles.
        budget: the default `max_evals`.
    """

    handler: Handler
    topology: Topology
    move: Move
    mutation: Adjustment | tuple[Adjustment, ...] | None
    boundary: Adjustment
    start: Start
    size: int = whole()
    budget: int = whole()

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.instance("handler", self.handler, Handler, "a handler, such as FeasibilityRule()")
        checks.instance("topology", self.topology, Topology, "a topology, such as Ring()")
        functions: list[tuple[str, Any]] = [
            ("move", self.move),
            ("boundary", self.boundary),
            ("start", self.start),
        ]
        functions += [("mutation", mutation) for mutation in self._mutations]
        for argument, part in functions:
            if isinstance(part, type) or not callable(part):
                raise TypeError(f"{argument} must be a part from jaxpso.swarm, got {part!r}")
        for argument, part in [*functions, ("topology", self.topology)]:
            if self.size < (least := getattr(part, "least_size", 1)):
                raise ValueError(
                    f"size must be at least {least} for the {argument} {type(part).__name__},"
                    f" got {self.size}"
                )

    @property
    def _mutations(self) -> tuple[Adjustment, ...]:
        if isinstance(self.mutation, tuple | list):
            return tuple(self.mutation)
        return () if self.mutation is None else (self.mutation,)


def launch(
    swarm: Swarm, box: Box, key: jax.Array, constraints: tuple[int, int], x0: Any = None
) -> SwarmState:
    """A new swarm, for so many inequalities and equalities. `x0` replaces its first particles."""
    random, (lower, upper) = Draws(key), box.airspace()
    position, velocity = swarm.start(random, lower, upper, swarm.size)
    position = jnp.clip(position, lower, upper)
    if x0 is not None:
        position = position.at[:, : x0.shape[1]].set(x0)
    excess = [jnp.zeros((count, swarm.size)) for count in constraints]
    unknown = _score(swarm, jnp.full(swarm.size, jnp.inf, float), *excess)
    handler = jax.eval_shape(swarm.handler.init, unknown)
    return SwarmState(
        key=draws.successor(key),
        generation=jnp.zeros((), jnp.int32),
        position=position,
        velocity=velocity,
        personal_best=position,
        best_score=unknown,
        handler=jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), handler),
        topology=swarm.topology.init(random, swarm.size),
        previous=Flight(position, velocity) if getattr(swarm.move, "looks_back", False) else None,
    )


def fly(
    swarm: Swarm,
    box: Box,
    state: SwarmState,
    objective: jax.Array,
    excess: tuple[jax.Array, jax.Array],
    generations: int,
) -> SwarmState:
    """Learn from the values at `state.position`, then move on to the next positions."""
    score = _score(swarm, objective, *excess)
    state = _remember(swarm, state, score, Clock(state.generation, generations))
    return _move(swarm, box, state, score, Clock(state.generation + 1, generations))


def champion(swarm: Swarm, state: SwarmState) -> jax.Array:
    """The index of the personal best that the handler would choose to lead the whole swarm."""
    return winner(state.best_score, functools.partial(_compare, swarm.handler.leads, state.handler))


def _score(swarm: Swarm, objective: jax.Array, inequality: jax.Array, equality: jax.Array) -> Score:
    score = Score(objective, swarm.handler.measure(inequality, equality))
    # From the excess itself, since a user's measure might swallow a NaN.
    total = add_rows(inequality) + add_rows(equality)
    valid = jnp.isfinite(objective) & jnp.isfinite(total) & jnp.isfinite(score.total)
    return jax.tree.map(lambda a: jnp.where(valid, a, jnp.inf), score)


def _compare(prefers: Any, state: Any, a: Score, b: Score) -> jax.Array:
    """A handler's comparison, except that an invalid point always loses."""
    return a.valid & (~b.valid | prefers(state, a, b))


def _remember(swarm: Swarm, state: SwarmState, score: Score, clock: Clock) -> SwarmState:
    """Adapt the handler, and update the personal bests."""
    handler, best = swarm.handler, state.best_score

    def as_state(tree: Any) -> Any:
        return jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), tree, state.handler)

    adapted = state.handler
    if jax.tree.leaves(adapted):
        adapted = either(
            clock.generation == 0,
            lambda: as_state(handler.init(score)),
            lambda: as_state(handler.update(state.handler, score, best, clock)),
        )
    improved = stored_mask(_compare(handler.prefers, adapted, score, best))
    return state._replace(
        handler=adapted,
        personal_best=jnp.where(improved, state.position, state.personal_best),
        best_score=select(improved, score, best),
    )


def _move(swarm: Swarm, box: Box, state: SwarmState, score: Score, clock: Clock) -> SwarmState:
    """Choose leaders, move, mutate, and return to the box."""
    lower, upper = box.airspace()
    leads = functools.partial(_compare, swarm.handler.leads, state.handler)
    leader, topology = swarm.topology.leaders(
        state.topology, state.personal_best, state.best_score, leads
    )
    flock = Flock(
        position=state.position,
        velocity=state.velocity,
        score=score,
        personal_best=state.personal_best,
        leader=leader,
        previous=state.previous,
        lower=lower,
        upper=upper,
        clock=clock,
        random=Draws(state.key),
        prefers=functools.partial(_compare, swarm.handler.prefers, state.handler),
    )
    flight = swarm.move(flock)
    for mutation in swarm._mutations:
        flight = mutation(flock, flight)
    position, velocity = swarm.boundary(flock, flight)
    lost = ~state.best_score.valid
    position = when(
        lost.any(),
        lambda position: jnp.where(lost, _search(flock), position),
        confine(position, lower, upper),
    )
    return state._replace(
        key=draws.successor(state.key),
        generation=clock.generation,
        position=position,
        velocity=jnp.where(jnp.isfinite(velocity), velocity, 0),
        topology=topology,
        previous=state.previous and Flight(state.position, state.velocity),
    )


def _search(flock: Flock) -> jax.Array:
    """Positions for particles that have seen nothing valid, and so have no best to return to.

    They sample the whole box half of the time, and else ever closer to their leaders.
    """
    anywhere = flock.lower + (flock.upper - flock.lower) * flock.random.uniform(flock.leader.shape)
    reach = jnp.minimum(2 * flock.random.uniform(flock.leader.shape[1:]), 1) ** 4
    return confine(flock.leader + reach * (anywhere - flock.leader), flock.lower, flock.upper)
