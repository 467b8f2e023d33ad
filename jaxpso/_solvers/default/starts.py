"""The starting points of descents, other than those that the explorers offer."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpso._core.draws import Draws
from jaxpso._engine.requests import Best
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.descent.frame import Frame
from jaxpso._solvers.lbfgs.descent import choose_units
from jaxpso._solvers.local import DescentEnd

# All tuned. The trust radius for a start that was chosen for its basin, so that the first step does
# not leave that basin.
SMALL_RADIUS = 0.03
# The noise around the best point, as a share of each range. It varies, since basins' sizes do.
_LEAST_NOISE, _MOST_NOISE = 0.03, 0.3
# The standard deviation of the noise of `AtBest`, in each variable's units.
_NOISE_AT_THE_BEST = 0.01
# A range of so many times a variable's scale is vast: a uniform point would always be huge.
_VAST = 1e3
# In a vast range a start lies within so many of `Box.spread` from the centre, times a log-uniform
# multiple of at least one.
_SPREADS = 5
# For a variable with no bound, the largest multiple gains a decade every so many descents. Its
# limit is lower once a feasible point is known, since functions overflow far from the centre.
_DESCENTS_PER_DECADE, _MOST_DECADES_IF_INFEASIBLE, _MOST_DECADES = 6, 9, 2


class Offer(NamedTuple):
    """A starting point for a descent.

    Attributes:
        point: where to start.
        is_ready: whether it may be taken now. If one that was chosen is not, the turn is wasted.
        trust_radius, is_brief: as in `DescentStart`.
    """

    point: jax.Array
    is_ready: ArrayLike = True
    trust_radius: ArrayLike = 1.0
    is_brief: ArrayLike = False


class Occasion(NamedTuple):
    """What a `Start` knows when it is asked for a point.

    Attributes:
        problem: the whole problem.
        frame: the scales of the coming descent, on which the point is to be given.
        best: the run's best point, in the problem's own coordinates.
        descents, own_descents: how many have ended: of every kind, and from this kind of start.
        is_chosen: whether the point will be used. Every start is asked at every turn.
        random: a source of random numbers.
    """

    problem: FlatProblem
    frame: Frame
    best: Best
    descents: jax.Array
    own_descents: jax.Array
    is_chosen: jax.Array
    random: Draws

    @property
    def box(self) -> Box:
        """The box on the frame's scales."""
        return self.frame.scale_box(self.problem.box)

    @property
    def best_point(self) -> jax.Array:
        """The best point on the frame's scales."""
        return self.frame.scaled(self.problem.box, self.best.point)


@dataclasses.dataclass(frozen=True)
class Start:
    """A kind of starting point. A simple one defines `choose`, and one with a memory `offer`.

    Attributes:
        share: its share of the descents' budget.
        is_guided: whether its descents are favoured over the explorers.
        is_independent: whether its points owe nothing to earlier descents or explorers.
        needs_jacobians: whether it learns from the Jacobians at the ends of descents. It is then
            not ready until one has ended.
    """

    share: float = 1.0
    is_guided: bool = False
    is_independent: ClassVar[bool] = False
    needs_jacobians: ClassVar[bool] = False

    def prepare(self, box: Box) -> Self | None:
        """Return the start for this box, or `None` if it is of no use there."""
        return self

    def choose(self, occasion: Occasion) -> Offer:
        """Choose a point."""
        raise NotImplementedError

    def make_memory(self, problem: FlatProblem) -> Any:
        """Return what it remembers before any descent: a pytree of arrays."""
        return None

    def offer(self, occasion: Occasion, memory: Any) -> tuple[Offer, Any]:
        """Choose a point, and return the memory too."""
        return self.choose(occasion), memory

    def learn(
        self, problem: FlatProblem, memory: Any, was_descent: jax.Array, end: DescentEnd
    ) -> Any:
        """Update the memory after any turn. If that `was_descent`, `end` is what it came to."""
        return memory

    def count_computing(self, memory: Any) -> ArrayLike:
        """Return the time that its last offer took, as a number of Jacobians."""
        return 0.0


@dataclasses.dataclass(frozen=True)
class Anywhere(Start):
    """A uniform point. In a vast range, one of any order of magnitude."""

    is_independent = True

    def choose(self, occasion: Occasion) -> Offer:
        box, random = occasion.box, occasion.random
        lower, upper = _widen_bounds(box)
        most_decades = jnp.where(
            occasion.best.violation > 0, _MOST_DECADES_IF_INFEASIBLE, _MOST_DECADES
        )
        decades = jnp.minimum(occasion.descents / _DESCENTS_PER_DECADE, most_decades)
        most_multiple = jnp.where(box.open, 10.0**decades, (upper - lower) / box.unit(box.centre))
        reach = _SPREADS * box.spread * random.log_uniform(1, most_multiple)
        reach = jnp.where(_is_treated_as_vast(box, random), reach, jnp.inf)
        lower = jnp.maximum(lower, box.centre - reach)
        upper = jnp.minimum(upper, box.centre + reach)
        return Offer(random.between(lower, upper, (box.size,)))


@dataclasses.dataclass(frozen=True)
class NearBest(Start):
    """The run's best point plus uniform noise."""

    share: float = 3.0

    def choose(self, occasion: Occasion) -> Offer:
        box, best, random = occasion.box, occasion.best_point, occasion.random
        lower, upper = _widen_bounds(box)
        lengths = jnp.where(_is_treated_as_vast(box, random), box.unit(best), upper - lower)
        # An integer gets half a unit more, or rounding would undo the noise.
        noise = lengths * random.log_uniform(_LEAST_NOISE, _MOST_NOISE) + box.integer / 2
        point = best + noise * random.between(-1, 1, (box.size,))
        return Offer(point, trust_radius=SMALL_RADIUS)


@dataclasses.dataclass(frozen=True)
class OtherOption(Start):
    """The run's best point with one choice changed. It cycles through all choices' options."""

    share: float = 8.0

    def prepare(self, box: Box) -> Self | None:
        return self if box.places.choices else None

    def choose(self, occasion: Occasion) -> Offer:
        box, best = occasion.box, occasion.best_point
        choices = np.array(box.places.choices)
        options = (box.upper[choices] + 1).astype(jnp.int32)
        ends = jnp.cumsum(options)
        number = occasion.own_descents % ends[-1]
        option = number - (ends - options)
        is_changed = (option >= 0) & (number < ends)
        chosen = jnp.where(is_changed, option, best[choices])
        return Offer(best.at[choices].set(chosen))


@dataclasses.dataclass(frozen=True)
class Exchange(Start):
    """The run's best point with two rows of one array exchanged, as when two parts trade places."""

    share: float = 3.0

    def prepare(self, box: Box) -> Self | None:
        return self if box.matrices else None

    def choose(self, occasion: Occasion) -> Offer:
        box, best, random = occasion.box, occasion.best_point, occasion.random
        matrices = jnp.array(box.matrices, jnp.int32)
        start, rows, length = matrices[random.integers((), len(box.matrices))]
        first = random.integers((), rows)
        second = (first + 1 + random.integers((), rows - 1)) % rows
        place = jnp.arange(box.size, dtype=jnp.int32)
        row = (place - start) // length
        shift = (second - first) * length * ((row == first).astype(jnp.int32) - (row == second))
        return Offer(best[place + shift], trust_radius=SMALL_RADIUS)


@dataclasses.dataclass(frozen=True)
class AtBest(Start):
    """The run's best point: exactly for the first descent, and later with a little noise."""

    def choose(self, occasion: Occasion) -> Offer:
        box, is_later = occasion.box, occasion.descents > 0
        noise = occasion.random.normal((box.size,)) * ~box.integer * is_later
        return Offer(occasion.best_point + _NOISE_AT_THE_BEST * choose_units(box) * noise)


def _widen_bounds(box: Box) -> tuple[jax.Array, jax.Array]:
    """Return the bounds, with as much room for an integer's first and last values as for
    the others.
    """
    return box.lower - 0.5 * box.integer, box.upper + 0.5 * box.integer


def _is_treated_as_vast(box: Box, random: Draws) -> jax.Array:
    """Give the variables with no bound, and for half of the starts those with a vast range too."""
    is_vast = box.upper - box.lower > _VAST * box.unit(box.centre)
    return box.open | (is_vast & (random.uniform() < 0.5))
