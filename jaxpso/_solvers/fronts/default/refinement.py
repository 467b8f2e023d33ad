"""One round of refinement: the ends, then the holes, and for two objectives the empty slots."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import choose_first, select
from jaxpso._core.draws import Draws
from jaxpso._engine.archive import Archive
from jaxpso._engine.dominance import square_distances
from jaxpso._problem.box import Box
from jaxpso._solvers.fronts.default import curve, ends, holes
from jaxpso._solvers.fronts.default.pool import Grade, GradedArchive
from jaxpso._solvers.fronts.default.subproblem import BestTrial
from jaxpso._solvers.fronts.default.targets import Target, distance_of_designs

# All tuned. With two objectives, slots are filled once no hole has more room than so many distances
# between slots, or than this share of the whole front.
_ROOM_OF_A_HOLE, _MOST_ROOM = 2.0, 0.2
# After the slots, an unrefined point is refined if its room is this share of their distance.
_ROOM_OF_A_STRAY = 0.65
# A descent may have left its parents' branch of solutions if it ends farther from its start than
# this share of the distance between them.
_SHARE_OFF_THE_LINE = 0.25
# The first trust radius is the distance between the parents. These are its value if they are the
# same point, and its lower limit otherwise.
_RADIUS_AT_ONE_POINT, _LEAST_RADIUS = 0.03, 1e-3
# The limit on the descents for each end beyond its first two.
_MOST_FURTHER_RESTARTS = 5
# The limit on a round's targets: so many for each point of the front, and so many more.
_TARGETS_PER_POINT, _TARGETS_FOR_GAPS = 3, 30


class Purpose(enum.IntEnum):
    """What a descent is for."""

    END = 0  # The first stage of an end.
    SECOND_STAGE = 1  # The second stage of that end.
    TARGET = 2  # A target, from a point between its parents.
    ONE_PARENT = 3  # The same target, from one parent.
    OTHER_PARENT = 4  # The same target, from the other parent.


class Refinement(NamedTuple):
    """The state of a round.

    Attributes:
        target, kind: those of the descent under way.
        tries_both: whether to start from each parent, since the start between them has failed.
        ends_done: how many of the descents for the ends are past.
        earlier, count: the places of the round's targets, as columns, and their number.
    """

    target: Target
    kind: jax.Array
    tries_both: jax.Array
    ends_done: jax.Array
    earlier: jax.Array
    count: jax.Array  # type: ignore[assignment]

    @classmethod
    def new(cls, pool: GradedArchive, points: int) -> "Refinement":
        """Return a round that has not begun, for a front of so many points."""
        zero, no = jnp.zeros((), jnp.int32), jnp.asarray(False)
        shape = len(pool.archive.objectives), _TARGETS_PER_POINT * points + _TARGETS_FOR_GAPS
        nowhere = jnp.full(shape, jnp.inf, float)
        return cls(Target.between(pool, no, 0, 0, 0.0, 0), zero, no, zero, nowhere, zero)

    def is_of(self, kind: Purpose) -> jax.Array:
        """Whether its descent is of this kind."""
        return self.kind == kind.value

    def at(self, target: Target, kind: Purpose, **changes: Any) -> "Refinement":
        """Return the round with another descent."""
        return self._replace(target=target, kind=jnp.int32(kind), **changes)

    def trust_radius(self, box: Box) -> jax.Array:
        """Return the limit on the first step of its descent."""
        between = jnp.clip(distance_of_designs(box, *self.target.parents), _LEAST_RADIUS, 1)
        is_for_an_end = self.kind < Purpose.TARGET.value
        has_one_parent = (self.target.parents[0] == self.target.parents[1]).all()
        return jnp.where(is_for_an_end, 1, jnp.where(has_one_parent, _RADIUS_AT_ONE_POINT, between))


def enter_outcome(pool: GradedArchive, round_: Refinement, outcome: BestTrial) -> GradedArchive:
    """Return the pool with the best trial of a descent that has ended.

    After a first stage it may still be dominated, and so does not count as refined. The end of a
    piece of a curve enters with the highest grade, or a placed point beside it would crowd it out.
    """
    is_an_end = round_.is_of(Purpose.SECOND_STAGE)
    if len(pool.archive.objectives) == 2:
        is_an_end |= _has_an_inactive_limit(pool, round_.target, outcome.trial.objectives[:, 0])
    grade = jnp.where(is_an_end, Grade.END.value, Grade.REFINED.value)
    is_refined = (outcome.violation == 0) & ~round_.is_of(Purpose.END)
    return pool.merge(outcome.trial, jnp.where(is_refined, grade, Grade.FOUND.value))


def _has_an_inactive_limit(pool: GradedArchive, target: Target, reached: jax.Array) -> jax.Array:
    """Whether a descent has ended short of a limit, as it does if its target lies in a gap."""
    slack = (target.subproblem.limits - reached) / pool.scales[1]
    return ((slack < jnp.inf) & (slack > Accuracy.near_a_constraint)).any()


def choose_sequel(
    box: Box, pool: GradedArchive, round_: Refinement, outcome: BestTrial
) -> Refinement:
    """Return the round at the descent that follows from this outcome, if its target `exists`."""
    target, is_solved = round_.target, outcome.violation == 0
    point, reached = outcome.trial.points[:, 0], outcome.trial.objectives[:, 0]

    second_stage = target._replace(
        exists=is_solved & ends.holds_the_record(pool, target.subproblem, reached),
        subproblem=ends.pose_second_stage(pool, target.subproblem, reached),
        parents=jnp.stack([point, point]),
    )

    origin, unit = pool.scales
    refined = jnp.where(pool.is_refined, pool.scaled, jnp.inf)
    distance = jnp.sqrt(square_distances(refined, (reached - origin) / unit).min())
    is_on_the_front = is_solved & (distance < Accuracy.near_a_constraint)
    ends_a_piece = is_on_the_front & _has_an_inactive_limit(pool, target, reached)

    # Two neighbours on the front may be quite different designs, and either may be the better here.
    first, second = target.parents
    length = distance_of_designs(box, first, second)
    distance_moved = distance_of_designs(box, target.start(box), point)
    is_off_the_line = distance_moved > _SHARE_OFF_THE_LINE * length
    differ_in_integers = ((first != second) & box.integer).any()
    is_in_doubt = (length > 0) & (is_off_the_line | differ_in_integers | ~is_on_the_front)
    to_second = distance_of_designs(box, second, point)
    to_first = distance_of_designs(box, first, point)
    share = (is_on_the_front & (to_second > to_first)).astype(float)
    from_one = target._replace(exists=is_in_doubt & ~ends_a_piece, share=share)
    from_other = target._replace(exists=round_.tries_both & ~ends_a_piece, share=1 - target.share)

    return choose_first(
        (round_.is_of(Purpose.END), round_.at(second_stage, Purpose.SECOND_STAGE)),
        (
            round_.is_of(Purpose.TARGET),
            round_.at(from_one, Purpose.ONE_PARENT, tries_both=~is_on_the_front),
        ),
        (round_.is_of(Purpose.ONE_PARENT), round_.at(from_other, Purpose.OTHER_PARENT)),
        otherwise=round_._replace(target=target._replace(exists=jnp.asarray(False))),
    )


def choose_next_end(
    box: Box,
    pool: GradedArchive,
    scouts: Archive,
    round_: Refinement,
    may_restart: jax.Array,
    random: Draws,
) -> Refinement:
    """Return the round at the next end that needs a descent, if there is one.

    Each end gets a descent from its best point, and one from a new start, which is a uniform point
    or a scout. It gets more from new starts while the round `may_restart`.
    """
    best = ends.find_best_indices(pool, pool.archive.kept)
    count = len(best)
    further = jnp.full(_MOST_FURTHER_RESTARTS * count, may_restart & (round_.count == 0))
    is_needed = jnp.hstack([pool.grade[best] != Grade.END.value, jnp.ones(count, bool), further])
    is_needed &= jnp.arange(len(is_needed)) >= round_.ends_done
    turn = jax.lax.argmax(is_needed, 0, jnp.int32)

    uniform = box.points(random.between(*box.search_bounds(), (box.size, 1)))[:, 0]
    scout = scouts.points[:, random.integers((), scouts.usable)]
    anew = jnp.where(random.uniform() < 0.5, uniform, scout)
    point = jnp.where(turn < count, pool.archive.points[:, best[turn % count]], anew)
    subproblem, parents = ends.pose_first_stage(pool, turn % count), jnp.stack([point, point])
    target = round_.target._replace(exists=is_needed[turn], subproblem=subproblem, parents=parents)
    return round_.at(target, Purpose.END, ends_done=turn + 1)


def choose_next_target(
    box: Box, pool: GradedArchive, round_: Refinement, points: int
) -> tuple[GradedArchive, Refinement]:
    """Return the pool with its grades up to date, and the round at its next target, if
    there is one.
    """
    is_an_end = jnp.isin(
        jnp.arange(pool.archive.size), ends.find_best_indices(pool, pool.is_refined)
    )
    was_an_end = (pool.grade == Grade.END.value) & ~is_an_end
    lower_grade = Grade.PLACED if len(pool.archive.objectives) == 2 else Grade.REFINED
    pool = pool._replace(grade=jnp.where(was_an_end, lower_grade.value, pool.grade))

    found, least_room = holes.list_candidates(pool, round_.earlier), Accuracy.near_a_constraint
    if len(pool.archive.objectives) == 2:
        line = curve.fit_curve(pool, found, points)
        hole = holes.find_widest(
            pool, found, jnp.clip(_ROOM_OF_A_HOLE * line.distance, least_room, _MOST_ROOM)
        )
        slot = curve.find_empty_slot(pool, line, points, round_.earlier)
        slot = slot._replace(exists=slot.exists & (line.distance > least_room))
        stray = holes.find_widest(
            pool,
            holes.keep_unrefined(found),
            jnp.maximum(_ROOM_OF_A_STRAY * line.distance, least_room),
        )
        suspect = curve.find_suspect(box, pool, line, round_.earlier)
        target = choose_first(
            (hole.exists, hole), (slot.exists, slot), (stray.exists, stray), otherwise=suspect
        )
        pool = select(hole.exists, pool, curve.regrade(pool, line))
    else:
        target = holes.find_widest(
            pool, found, jnp.maximum(holes.estimate_room(pool, points), least_room)
        )

    target = target._replace(exists=target.exists & (round_.count < round_.earlier.shape[1]))
    earlier = round_.earlier.at[:, round_.count].set(target.place, mode="drop")
    return pool, round_.at(target, Purpose.TARGET, earlier=earlier, count=round_.count + 1)
