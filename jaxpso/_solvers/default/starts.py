"""The starting points of descents, other than those that the explorers offer."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.draws import Draws
from jaxpso._engine.requests import Best
from jaxpso._problem.box import Box

# All tuned. The trust radius for a start that was chosen for its basin, so that the first step does
# not leave that basin.
SMALL_RADIUS = 0.03
# The noise around the best point, as a share of each range. It varies, since basins' sizes do.
_LEAST_NOISE, _MOST_NOISE = 0.03, 0.3
# With fewer integers, the swarm and the neighbourhood search do as well as the outer approximation,
# which then gets a smaller share of the budget.
_INTEGERS_FOR_A_MODEL_TO_LEAD, _SHARE_OF_A_MODEL_THAT_FOLLOWS = 12, 2.0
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
        is_ready: whether it may be taken now.
        trust_radius: the limit on the descent's first step.
    """

    point: jax.Array
    is_ready: Any = True
    trust_radius: Any = 1.0


class Counts(NamedTuple):
    """How many descents have ended: of every kind, and from one kind of start."""

    every: jax.Array
    own: jax.Array


@dataclasses.dataclass(frozen=True)
class Start:
    """A kind of starting point, with its `share` of the descents' budget."""

    share: float = 1.0

    def suited_to(self, box: Box) -> Self | None:
        """The start for this box, or `None` if it is of no use there."""
        return self

    def offer(self, box: Box, best: Best, counts: Counts, random: Draws) -> Offer:
        """A point, after so many descents."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Anywhere(Start):
    """A uniform point. In a vast range, one of any order of magnitude."""

    def offer(self, box: Box, best: Best, counts: Counts, random: Draws) -> Offer:
        lower, upper = _bounds(box)
        most_decades = jnp.where(best.violation > 0, _MOST_DECADES_IF_INFEASIBLE, _MOST_DECADES)
        decades = jnp.minimum(counts.every / _DESCENTS_PER_DECADE, most_decades)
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

    def offer(self, box: Box, best: Best, counts: Counts, random: Draws) -> Offer:
        lower, upper = _bounds(box)
        lengths = jnp.where(_is_treated_as_vast(box, random), box.unit(best.point), upper - lower)
        # An integer gets half a unit more, or rounding would undo the noise.
        noise = lengths * random.log_uniform(_LEAST_NOISE, _MOST_NOISE) + box.integer / 2
        point = best.point + noise * random.between(-1, 1, (box.size,))
        return Offer(point, trust_radius=SMALL_RADIUS)


@dataclasses.dataclass(frozen=True)
class OtherOption(Start):
    """The run's best point with one choice changed. It cycles through all choices' options."""

    share: float = 8.0

    def suited_to(self, box: Box) -> Self | None:
        return self if box.places.choices else None

    def offer(self, box: Box, best: Best, counts: Counts, random: Draws) -> Offer:
        choices = np.array(box.places.choices)
        options = (box.upper[choices] + 1).astype(jnp.int32)
        ends = jnp.cumsum(options)
        number = counts.own % ends[-1]
        option = number - (ends - options)
        is_changed = (option >= 0) & (number < ends)
        chosen = jnp.where(is_changed, option, best.point[choices])
        return Offer(best.point.at[choices].set(chosen))


@dataclasses.dataclass(frozen=True)
class Exchange(Start):
    """The run's best point with two rows of one array exchanged, as when two parts trade places."""

    share: float = 3.0

    def suited_to(self, box: Box) -> Self | None:
        return self if box.matrices else None

    def offer(self, box: Box, best: Best, counts: Counts, random: Draws) -> Offer:
        matrices = jnp.array(box.matrices, jnp.int32)
        start, rows, length = matrices[random.integers((), len(box.matrices))]
        first = random.integers((), rows)
        second = (first + 1 + random.integers((), rows - 1)) % rows
        place = jnp.arange(box.size, dtype=jnp.int32)
        row = (place - start) // length
        shift = (second - first) * length * ((row == first).astype(jnp.int32) - (row == second))
        return Offer(best.point[place + shift], trust_radius=SMALL_RADIUS)


@dataclasses.dataclass(frozen=True)
class OuterApproximation(Start):
    """The solution of a mixed-integer linear model, which is built from earlier descents.

    If it `leads`, its descents are favoured over the explorers.
    """

    share: float = 12.0
    leads: bool = True

    def suited_to(self, box: Box) -> Self | None:
        integers = len(box.integers) - len(box.places.unordered)
        if integers >= _INTEGERS_FOR_A_MODEL_TO_LEAD:
            return self
        if integers:
            return dataclasses.replace(self, share=_SHARE_OF_A_MODEL_THAT_FOLLOWS, leads=False)
        return None

    def offer(self, box: Box, best: Best, counts: Counts, random: Draws) -> Offer:
        # This point is a placeholder. If the start is chosen, `turns` solves the master problem.
        return Offer(best.point, is_ready=counts.every > 0)


STARTS: tuple[Start, ...] = Anywhere(), NearBest(), OtherOption(), Exchange(), OuterApproximation()


def _bounds(box: Box) -> tuple[jax.Array, jax.Array]:
    """The bounds, with as much room for an integer's first and last values as for the others."""
    return box.lower - 0.5 * box.integer, box.upper + 0.5 * box.integer


def _is_treated_as_vast(box: Box, random: Draws) -> jax.Array:
    """The variables with no bound, and for half of the starts those with a vast range too."""
    is_vast = box.upper - box.lower > _VAST * box.unit(box.centre)
    return box.open | (is_vast & (random.uniform() < 0.5))
