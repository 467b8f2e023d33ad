"""A particle swarm for several objectives."""

from typing import NamedTuple, TypedDict, Unpack

import jax
import jax.numpy as jnp

from jaxpso._core import checks, draws
from jaxpso._core.batching import select
from jaxpso._core.clock import Clock
from jaxpso._core.draws import Draws
from jaxpso._core.kernels import add_rows
from jaxpso._core.part import Part, static
from jaxpso._engine.archive import Archive
from jaxpso._engine.dominance import dominates, normalise
from jaxpso._engine.requests import Best, Loop, Mode, ValuesRequest
from jaxpso._engine.search import Facts, Search, View
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.fronts.variation import hold_tournaments
from jaxpso.constraints import FeasibilityRule, Score
from jaxpso.swarm import Clip, MixedDifferential, Star, Swarm, Uniform, Velocity
from jaxpso.swarm._engine import (
    SwarmState,
    find_points,
    follow,
    move_particles,
    start_swarm,
    view_swarm,
)
from jaxpso.swarm._flock import Adjustment, Move, Report, Start

# Leaders are drawn from the undominated points, but from at least this share of the archive. Tuned
# on MW.
_LEAST_SHARE_THAT_LEADS = 0.2
_BRANCH_OF_LEADERS = 1


class MopsoParts(TypedDict, total=False):
    """The parts of a swarm that suit several objectives."""

    move: Move
    mutation: Adjustment | tuple[Adjustment, ...] | None
    boundary: Adjustment
    start: Start
    report: Report | None


class Mopso(Part):
    """A `swarm` whose leaders come from an archive. Its handler and topology are not used."""

    swarm: Swarm

    @property
    def size(self) -> int:
        """The number of particles."""
        return self.swarm.size


def mopso(*, size: int = 100, **parts: Unpack[MopsoParts]) -> Mopso:
    """A particle swarm whose leaders come from an archive of undominated points.

    The archive has the front's `points` places. Where more points are undominated, the most crowded
    are dropped. Each particle follows the winner of a binary tournament, which favours the sparse
    parts of the front. A new position replaces its personal best unless that is better: less
    violating, or else dominating. While nothing is feasible, the least violating points lead.

    >>> algorithm = jaxpso.pareto.mopso(mutation=jaxpso.swarm.NonUniform())

    Args:
        size: the number of particles.
        **parts: a `move`, `mutation`, `boundary` or `start` from `jaxpso.swarm` to use instead of
            its own; or a `report`.
    """
    for name in parts:
        checks.known("argument", name, MopsoParts.__annotations__)
    own = MopsoParts(
        move=Velocity(inertia=0.4, cognitive=1.49445, social=1.49445, max_share=0.5),
        mutation=MixedDifferential(rate=0.5, whole_share=0.3),
        boundary=Clip(),
        start=Uniform(speed=0.5),
    )
    return Mopso(Swarm(FeasibilityRule(), Star(), size=size, budget=size, **own | parts))


class MopsoState(NamedTuple):
    """A swarm, the archive that its leaders come from, and its personal bests' objectives."""

    swarm: SwarmState
    archive: Archive
    best_objectives: jax.Array


class MopsoSearch(Search[MopsoState]):
    """A `swarm` that makes so many `generations`, with an archive of `front_size` points."""

    swarm: Swarm
    generations: int = static()
    front_size: int = static()

    @property
    def facts(self) -> Facts:
        return Facts(self.swarm.size, is_generational=True, handles_early_failures=True)

    def start(self, problem: FlatProblem, key: jax.Array) -> MopsoState:
        return MopsoState(
            swarm=start_swarm(self.swarm, problem, draws.from_jax_key(key), problem.x0),
            archive=Archive.empty(problem, self.front_size),
            best_objectives=jnp.full((problem.objectives, self.swarm.size), jnp.inf, float),
        )

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[MopsoState]]:
        def move(
            problem: FlatProblem, state: MopsoState, points: jax.Array, is_moved: jax.Array
        ) -> MopsoState:
            return state._replace(swarm=move_particles(problem, state.swarm, points, is_moved))

        generation: ValuesRequest[MopsoState] = ValuesRequest(
            size=self.swarm.size,
            points=lambda problem, state: find_points(problem, state.swarm),
            tell=self._tell,
            move=move,
        )
        return [Loop([generation])]

    def view(self, state: MopsoState) -> View:
        return view_swarm(self.swarm, state.swarm)._replace(front=state.archive)

    def _tell(
        self, problem: FlatProblem, state: MopsoState, values: Values, best: Best
    ) -> MopsoState:
        old, new = state.swarm, Archive.of(problem, find_points(problem, state.swarm), values)
        archive = state.archive.merge(new)

        best_violation = old.best_score.violation
        is_dominated = (new.violation == 0) & dominates(state.best_objectives, new.objectives)
        is_worse = jnp.where(
            new.violation == best_violation, is_dominated, new.violation > best_violation
        )
        score = _score(new)
        personal_best, best_score, best_objectives = select(
            score.valid & ~is_worse,
            (old.position, score, new.objectives),
            (old.personal_best, old.best_score, state.best_objectives),
        )

        swarm = old._replace(personal_best=personal_best, best_score=best_score)
        leader = _choose_leaders(problem, archive, swarm)
        clock = Clock(old.generation + 1, self.generations)
        return MopsoState(
            follow(self.swarm, problem.box, swarm, score, leader, clock), archive, best_objectives
        )


def _score(new: Archive) -> Score:
    """For parts that compare particles: the sum of the normalised objectives, and the violation."""
    is_valid = new.violation < jnp.inf
    return Score(
        jnp.where(is_valid, add_rows(normalise(new.objectives, is_valid)), jnp.inf), new.violation
    )


def _choose_leaders(problem: FlatProblem, archive: Archive, swarm: SwarmState) -> jax.Array:
    """Return a leader's position for each particle; its personal best if every point has failed."""
    least = jnp.minimum(archive.usable, int(_LEAST_SHARE_THAT_LEADS * archive.size))
    entrants = jnp.maximum(archive.kept.sum(dtype=jnp.int32), least)
    random = Draws(draws.derive_key(swarm.key, _BRANCH_OF_LEADERS))
    winners = hold_tournaments(random, swarm.position.shape[1], entrants)
    positions = problem.box.positions(archive.points[:, winners])
    return jnp.where(archive.usable > 0, positions, swarm.personal_best)
