"""A particle swarm for several objectives."""

from typing import Any, TypedDict, Unpack

import jax
import jax.numpy as jnp

from jaxpso._core import checks, draws
from jaxpso._core.batching import select
from jaxpso._core.clock import Clock
from jaxpso._core.draws import Draws
from jaxpso._core.kernels import add_rows
from jaxpso._core.part import Part, description, static
from jaxpso._engine.archive import Archive
from jaxpso._engine.dominance import dominates, normalised
from jaxpso._engine.requests import SearchState
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.fronts.variation import tournament_winners
from jaxpso.constraints import FeasibilityRule, Score
from jaxpso.swarm import Clip, MixedDifferential, Star, Swarm, Uniform, Velocity
from jaxpso.swarm._engine import SwarmSearch, SwarmState, follow
from jaxpso.swarm._flock import Adjustment, Move, Report, Start

# Leaders are drawn from the undominated points, but from at least this share of the archive. Tuned
# on MW.
_LEAST_SHARE_THAT_LEADS = 0.2
_BRANCH_OF_LEADERS = 1


class Parts(TypedDict, total=False):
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


def mopso(*, size: int = 100, **parts: Unpack[Parts]) -> Mopso:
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
        checks.known("argument", name, Parts.__annotations__)
    own = Parts(
        move=Velocity(inertia=0.4, cognitive=1.49445, social=1.49445, max_share=0.5),
        mutation=MixedDifferential(rate=0.5, whole_share=0.3),
        boundary=Clip(),
        start=Uniform(speed=0.5),
    )
    return Mopso(Swarm(FeasibilityRule(), Star(), size=size, budget=size, **own | parts))


class MopsoSearch(SwarmSearch):
    """A swarm's search, with an archive of `front_size` points and personal bests' objectives."""

    front_size: int = static(0)

    def start(self, problem: FlatProblem, key: jax.Array) -> SearchState:
        return super().start(problem, key) | {
            "archive": Archive.empty(problem, self.front_size),
            "best_objectives": jnp.full((problem.objectives, self.swarm.size), jnp.inf, float),
        }

    def tell(self, problem: FlatProblem, state: SearchState, values: Values) -> SearchState:
        old: SwarmState = state["swarm"]
        new = Archive.of(problem, self.points(problem, state), values)
        archive = state["archive"].merged(new)

        best_violation = old.best_score.violation
        is_dominated = (new.violation == 0) & dominates(state["best_objectives"], new.objectives)
        is_worse = jnp.where(
            new.violation == best_violation, is_dominated, new.violation > best_violation
        )
        score = _score(new)
        personal_best, best_score, best_objectives = select(
            score.valid & ~is_worse,
            (old.position, score, new.objectives),
            (old.personal_best, old.best_score, state["best_objectives"]),
        )
        swarm = old._replace(personal_best=personal_best, best_score=best_score)
        leader = _leaders(problem, archive, swarm)
        clock = Clock(old.generation + 1, self.generations)
        swarm = follow(self.swarm, problem.box, swarm, score, leader, clock)
        return {"swarm": swarm, "archive": archive, "best_objectives": best_objectives}

    def front(self, state: SearchState) -> Archive:
        return state["archive"]

    def revisions(self) -> dict[str, int]:
        return super().revisions() | {"archive": 1, "best_objectives": 1}

    def settings(self) -> dict[str, Any]:
        return {"algorithm": description(Mopso(self.swarm)), "refines": False}

    def start_after(self, problem: FlatProblem, key: Any, provisional: SearchState) -> SearchState:
        return self.start(problem, key) | super().start_after(problem, key, provisional)


def _score(new: Archive) -> Score:
    """For parts that compare particles: the sum of the normalised objectives, and the violation."""
    is_valid = new.violation < jnp.inf
    return Score(
        jnp.where(is_valid, add_rows(normalised(new.objectives, is_valid)), jnp.inf), new.violation
    )


def _leaders(problem: FlatProblem, archive: Archive, swarm: SwarmState) -> jax.Array:
    """A leader's position for each particle; its personal best if every point has failed."""
    least = jnp.minimum(archive.usable, int(_LEAST_SHARE_THAT_LEADS * archive.size))
    entrants = jnp.maximum(archive.kept.sum(dtype=jnp.int32), least)
    random = Draws(draws.successor(swarm.key, _BRANCH_OF_LEADERS))
    winners = tournament_winners(random, swarm.position.shape[1], entrants)
    positions = problem.box.positions(archive.points[:, winners])
    return jnp.where(archive.usable > 0, positions, swarm.personal_best)
