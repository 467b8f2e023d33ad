"""Mutations, which change positions after the move."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxpso._core.batching import apply_if, select
from jaxpso._core.clock import Number, Setting
from jaxpso._core.draws import Draws
from jaxpso._core.kernels import rotate_columns
from jaxpso._core.part import Part, setting, whole
from jaxpso.constraints import Score
from jaxpso.swarm._flock import Flight, Flock
from jaxpso.swarm._moves import crossing
from jaxpso.swarm._starts import Uniform
from jaxpso.swarm._topologies import MOST_FOR_ALL_PAIRS, winner


def donors(random: Draws, positions: jax.Array) -> list[jax.Array]:
    """For each particle, the positions of three others, distinct and uniform.

    They are found at three random offsets in index, which all particles share in a generation.
    """
    size = positions.shape[-1]
    first, second, third = (1 + random.integers((), size - 1 - taken) for taken in range(3))
    # Skipping the offsets already taken, in rising order, keeps the draw uniform.
    second += second >= first
    third += third >= jnp.minimum(first, second)
    third += third >= jnp.maximum(first, second)
    return rotate_columns(positions, [first, second, third])


def _scales(flock: Flock, least: Setting, most: Setting) -> jax.Array:
    low, high = flock.clock.read(least), flock.clock.read(most)
    return low + (high - low) * flock.random.uniform(flock.position.shape[1:])


class Differential(Part):
    """PSOEPC's mutation (equation 34): jump to `a + F (b - c)`, three other personal bests.

    The particle's velocity becomes the jump.

    Args:
        rate: the chance `Pm` that a particle mutates in place of moving.
        least_scale, most_scale: `F` is uniform between them.
    """

    rate: Setting = setting(0.25, low=0, high=1)
    least_scale: Setting = setting(0.4, low=0)
    most_scale: Setting = setting(0.9, low=0)
    least_size: ClassVar[int] = 4

    def __call__(self, flock: Flock, flight: Flight) -> Flight:
        """The flight with some particles mutated."""
        base, plus, minus = donors(flock.random, flock.personal_best)
        scale = _scales(flock, self.least_scale, self.most_scale)
        mutant = base + scale * (plus - minus)
        mutates = flock.random.uniform(scale.shape) < flock.clock.read(self.rate)
        return select(mutates, Flight(mutant, mutant - flock.position), flight)


class MixedDifferential(Part):
    """The default solver's mutation: half of the mutants suit rotated problems, half separable.

    With three other personal bests `a`, `b` and `c`, a whole mutant is
    `own + F (leader - own) + F (b - c)`, from the particle's own best. The other kind takes a few
    coordinates from `a + F (b - c)`, and the rest from its own best. A mutant starts at rest.

    Args:
        rate: the chance that a particle mutates in place of moving.
        whole_share: the chance that a mutant is whole.
        crossover: the chance that the other kind changes a coordinate. One always changes.
        least_scale, most_scale: `F` is uniform between them.
    """

    rate: Setting = setting(0.75, low=0, high=1)
    whole_share: Setting = setting(0.5, low=0, high=1)
    crossover: Setting = setting(0.1, low=0, high=1)
    least_scale: Setting = setting(0.4, low=0)
    most_scale: Setting = setting(1.0, low=0)
    least_size: ClassVar[int] = 4

    def __call__(self, flock: Flock, flight: Flight) -> Flight:
        """The flight with some particles mutated."""
        own, random, read = flock.personal_best, flock.random, flock.clock.read
        base, plus, minus = donors(random, own)
        scale = _scales(flock, self.least_scale, self.most_scale)
        toss = random.uniform(scale.shape)
        is_whole = toss < read(self.rate) * read(self.whole_share)
        base = jnp.where(is_whole, own + scale * (flock.leader - own), base)
        changed = is_whole | crossing(flock, self.crossover)
        mutant = jnp.where(changed, base + scale * (plus - minus), own)
        return select(toss < read(self.rate), Flight(mutant, jnp.zeros_like(own)), flight)


class NonUniform(Part):
    """Michalewicz's mutation: a step towards a bound, which shrinks to nothing over the run.

    The step is the share `1 - r**((1 - progress)**exponent)` of the way, for a uniform `r`.

    Args:
        rate: the chance that a coordinate mutates.
        exponent: `b`, how fast the steps shrink.
    """

    rate: Setting = setting(0.1, low=0, high=1)
    exponent: Number = setting(5.0, low=0, varies=False)

    def __call__(self, flock: Flock, flight: Flight) -> Flight:
        """The flight with some coordinates mutated."""
        position, rate = flight.position, flock.clock.read(self.rate)
        power = jnp.maximum(1 - flock.clock.progress, 0) ** self.exponent

        # One draw decides three things. A coordinate mutates if `toss` is between -1 and 1. Then
        # its sign is the direction, and its magnitude is the uniform `r`. float32 halves the time,
        # `expm1` keeps the smallest steps accurate, and the tiny addend keeps the logarithm finite.
        toss = ((2 * flock.random.uniform(position.shape) - 1) * (1 / rate)).astype(jnp.float32)
        share = -jnp.expm1(power.astype(jnp.float32) * jnp.log(jnp.abs(toss) + 1e-30))
        share = jnp.where(jnp.abs(toss) < 1, jnp.copysign(share, toss), 0)
        room = jnp.where(share > 0, flock.upper - position, position - flock.lower)
        return flight._replace(position=position + share * room)


class Reinitialise(Part):
    """Now and then, scatter the worst particles. They keep their personal bests.

    Args:
        every: generations between scatterings.
        count: how many particles are scattered.
    """

    every: int = whole(100)
    count: int = whole(2)

    @property
    def least_size(self) -> int:
        """The smallest swarm in which some particle stays."""
        return self.count + 1

    def __call__(self, flock: Flock, flight: Flight) -> Flight:
        """The flight, with the worst particles at random positions and velocities if it is time."""
        size = flight.position.shape[1]

        def scatter(flight: Flight) -> Flight:
            find_worst = self._by_defeats if size <= MOST_FOR_ALL_PAIRS else self._by_tournaments
            worst = find_worst(flock)
            return select(worst, Uniform()(flock.random, flock.lower, flock.upper, size), flight)

        return apply_if(flock.clock.generation % self.every == 0, scatter, flight)

    def _by_defeats(self, flock: Flock) -> jax.Array:
        """The particles that lose to the most others."""
        size = flock.position.shape[1]

        def square(array: jax.Array) -> jax.Array:
            return jnp.broadcast_to(array, (*array.shape[:-2], size, size))

        rivals = jax.tree.map(lambda a: square(a[..., :, None]), flock.score)
        selves = jax.tree.map(lambda a: square(a[..., None, :]), flock.score)
        defeats = flock.prefers(rivals, selves).sum(axis=0)
        return jnp.argsort(jnp.argsort(defeats)) >= size - self.count

    def _by_tournaments(self, flock: Flock) -> jax.Array:
        """The worst particles, by one tournament each. Those found so far get the best score."""
        first, place = winner(flock.score, flock.prefers), jnp.arange(flock.position.shape[1])
        best = jax.tree.map(lambda a: a[..., first, None], flock.score)

        def is_worse(a: Score, b: Score) -> jax.Array:
            return flock.prefers(b, a)

        def add(_: int, worst: jax.Array) -> jax.Array:
            loser = winner(select(worst, best, flock.score), is_worse)
            return worst | (place == loser)

        return jax.lax.fori_loop(0, self.count, add, place < 0)
