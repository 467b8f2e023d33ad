"""A swarm's state, and one generation of it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core import checks, draws
from jaxpso._core.batching import branch_on_cpu, select, select_rarely
from jaxpso._core.clock import Clock
from jaxpso._core.draws import Draws
from jaxpso._core.kernels import add_excesses, confine, materialise_on_accelerator
from jaxpso._core.part import Part, whole
from jaxpso._engine.requests import Best, Loop, Mode, ValuesRequest
from jaxpso._engine.search import Facts, Particles, Search, View, check_report
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso.constraints import Handler, Score
from jaxpso.swarm._flock import Adjustment, Flight, Flock, Move, Report, Start, check_part
from jaxpso.swarm._topologies import Topology, winner

# Until some point is valid, the window on an unbounded variable grows by its starting width in
# this many generations.
_GENERATIONS_TO_WIDEN = 4
# A position within this many roundings of a starting point's still stands for that point.
_ROUNDINGS_OF_A_START = 8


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
        report: what the swarm's `report` gave for the last generation.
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
    report: dict[str, jax.Array] | None = None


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
        report: `report(flock)` gives a dict of figures for `history.report`, as `Diversity()` does.
    """

    handler: Handler
    topology: Topology
    move: Move
    mutation: Adjustment | tuple[Adjustment, ...] | None
    boundary: Adjustment
    start: Start
    size: int = whole()
    budget: int = whole()
    report: Report | None = None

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
        functions += [] if self.report is None else [("report", self.report)]
        for argument, part in functions:
            check_part(argument, part)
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


class SwarmSearch(Search[SwarmState]):
    """A swarm as a search.

    Attributes:
        generations: how many the budget allows, the starting swarm included. It is compiled in if
            it is a `FixedCount`.
        first_size: how many particles of the starting swarm are evaluated, if not all.
    """

    swarm: Swarm
    generations: Any
    first_size: int | None = None

    @property
    def facts(self) -> Facts:
        return Facts(
            self.swarm.size, is_generational=True, is_light=True, handles_early_failures=True
        )

    def start(self, problem: FlatProblem, key: jax.Array) -> SwarmState:
        return start_swarm(self.swarm, problem, draws.from_jax_key(key), problem.x0)

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[SwarmState]]:
        count = None if self.first_size is None else self._count
        return [
            Loop(
                [
                    ValuesRequest(
                        self.swarm.size, find_points, self._tell, count=count, move=move_particles
                    )
                ]
            )
        ]

    def view(self, state: SwarmState) -> View:
        return view_swarm(self.swarm, state)

    def forget_values(self, problem: FlatProblem, state: SwarmState, best: jax.Array) -> SwarmState:
        """Have the personal bests evaluated again, since the functions have changed."""
        unknown = jax.tree.map(lambda scores: jnp.full_like(scores, jnp.inf), state.best_score)
        return state._replace(position=state.personal_best, best_score=unknown)

    def _tell(
        self, problem: FlatProblem, state: SwarmState, values: Values, best: Best
    ) -> SwarmState:
        score = _score(self.swarm, values.objective, *problem.tolerances.excess(values))
        new = _update_bests(self.swarm, state, score, Clock(state.generation, self.generations))
        clock = Clock(state.generation + 1, self.generations)
        return _move(self.swarm, problem.box, new, score, clock)

    def _count(self, state: SwarmState) -> jax.Array:
        assert self.first_size is not None
        return jnp.where(state.generation == 0, self.first_size, self.swarm.size).astype(jnp.int32)


def find_points(problem: FlatProblem, state: SwarmState) -> jax.Array:
    """Return the points for which the particles' positions stand, as columns."""
    box, position, given = problem.box, state.position, problem.starting_points
    points = box.points(position)
    if not given or box.is_linear:
        return points
    # A starting point is evaluated as it was given, not as the search's scale rounds it.
    rounding = _ROUNDINGS_OF_A_START * jnp.finfo(position.dtype).eps
    same = jnp.isclose(position[:, :given], box.positions(problem.x0), rounding, 0)
    same &= state.generation == 0
    return points.at[:, :given].set(jnp.where(same, problem.x0, points[:, :given]))


def move_particles(
    problem: FlatProblem, state: SwarmState, points: jax.Array, is_moved: jax.Array
) -> SwarmState:
    """Put some of the particles at these points."""
    return state._replace(
        position=jnp.where(is_moved, problem.box.positions(points), state.position)
    )


def view_swarm(swarm: Swarm, state: SwarmState) -> View:
    """Show a swarm's state to the engine."""

    def find_leader() -> jax.Array:
        leads = functools.partial(_compare, swarm.handler.leads, state.handler)
        return winner(state.best_score, leads)

    score = state.best_score
    particles = Particles(
        state.position,
        state.velocity,
        state.personal_best,
        score.objective,
        score.total,
        find_leader,
    )
    return View(state.generation, state.handler, state.report, particles)


def start_swarm(swarm: Swarm, problem: FlatProblem, key: jax.Array, x0: Any = None) -> SwarmState:
    """A new swarm. `x0` replaces its first particles."""
    random, (lower, upper) = Draws(key), problem.box.search_bounds()
    position, velocity = swarm.start(random, lower, upper, swarm.size)
    position = jnp.clip(position, lower, upper)
    if x0 is not None:
        position = position.at[:, : x0.shape[1]].set(problem.box.positions(x0))
    excess = [jnp.zeros((count, swarm.size)) for count in problem.counts]
    unknown = _score(swarm, jnp.full(swarm.size, jnp.inf, float), *excess)
    handler = jax.eval_shape(swarm.handler.init, unknown)
    state = SwarmState(
        key=draws.derive_key(key),
        generation=jnp.zeros((), jnp.int32),
        position=position,
        velocity=velocity,
        personal_best=position,
        best_score=unknown,
        handler=jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), handler),
        topology=swarm.topology.init(random, swarm.size),
        previous=Flight(position, velocity) if getattr(swarm.move, "looks_back", False) else None,
    )
    if swarm.report is None:
        return state
    moved = jax.eval_shape(lambda: _move(swarm, problem.box, state, unknown, Clock(1, 1)))
    return state._replace(report=jax.tree.map(jnp.zeros_like, moved.report))


def _score(swarm: Swarm, objective: jax.Array, inequality: jax.Array, equality: jax.Array) -> Score:
    score = Score(objective, swarm.handler.measure(inequality, equality))
    # Validity is judged by the raw violations too, since a user's measure might hide a NaN.
    excess = add_excesses(inequality, equality)
    valid = jnp.isfinite(objective) & jnp.isfinite(excess) & jnp.isfinite(score.total)
    return jax.tree.map(lambda a: jnp.where(valid, a, jnp.inf), score)


def _compare(prefers: Any, state: Any, a: Score, b: Score) -> jax.Array:
    """A handler's comparison, except that an invalid point always loses."""
    return a.valid & (~b.valid | prefers(state, a, b))


def _update_bests(swarm: Swarm, state: SwarmState, score: Score, clock: Clock) -> SwarmState:
    """Adapt the handler, and update the personal bests."""
    handler, best = swarm.handler, state.best_score

    def as_state(tree: Any) -> Any:
        return jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), tree, state.handler)

    adapted = state.handler
    if jax.tree.leaves(adapted):
        adapted = branch_on_cpu(
            clock.generation == 0,
            lambda: as_state(handler.init(score)),
            lambda: as_state(handler.update(state.handler, score, best, clock)),
        )
    # It only decides comparisons, and the infinite scores in it would make a derivative NaN.
    adapted = jax.lax.stop_gradient(adapted)
    improved = _compare(handler.prefers, adapted, score, best)
    bests = select(improved, (state.position, score), (state.personal_best, best))
    personal_best, best_score = materialise_on_accelerator(bests)
    return state._replace(handler=adapted, personal_best=personal_best, best_score=best_score)


def _move(swarm: Swarm, box: Box, state: SwarmState, score: Score, clock: Clock) -> SwarmState:
    """Choose leaders, and follow them."""
    leads = functools.partial(_compare, swarm.handler.leads, state.handler)
    leader, topology = swarm.topology.leaders(
        state.topology, state.personal_best, state.best_score, leads
    )
    return follow(swarm, box, state._replace(topology=topology), score, leader, clock)


def follow(
    swarm: Swarm, box: Box, state: SwarmState, score: Score, leader: jax.Array, clock: Clock
) -> SwarmState:
    """Move after these leaders, mutate, and return to the box. `score` is that of the positions."""
    # The window on an open variable follows the swarm, and widens until something is valid.
    reach: Any = 1
    if not box.closed:
        widened = clock.generation / _GENERATIONS_TO_WIDEN + 1
        reach = jnp.where(state.best_score.valid.any(), 1, widened)
    lower, upper = box.search_bounds(state.personal_best, reach)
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
    position = select_rarely(lost, lambda: _scatter(flock, lost), confine(position, lower, upper))
    return state._replace(
        key=draws.derive_key(state.key),
        generation=clock.generation,
        position=position,
        velocity=jnp.where(jnp.isfinite(velocity), velocity, 0),
        previous=state.previous and Flight(state.position, state.velocity),
        report=swarm.report and check_report("report", swarm.report(flock)),
    )


def _scatter(flock: Flock, lost: jax.Array) -> jax.Array:
    """Positions for particles that have seen nothing valid, and so have no best to return to.

    Half of the time a particle samples the whole box. Otherwise it samples a copy of the box that
    is shrunk towards its leader by a random factor.
    """
    anywhere = flock.lower + (flock.upper - flock.lower) * flock.random.uniform(flock.leader.shape)
    # `lost` is 1 wherever the result is used. Taking it as the cap lets an accelerator fuse this
    # line into the kernel that computes the other per-particle arrays.
    reach = jnp.minimum(2 * flock.random.uniform(lost.shape), lost) ** 4
    return confine(flock.leader + reach * (anywhere - flock.leader), flock.lower, flock.upper)
