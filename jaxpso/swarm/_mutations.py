"""Changes to a flight after the move."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxpso._core.batching import select, when
from jaxpso._core.clock import Number, Setting
from jaxpso._core.draws import Draws
from jaxpso._core.kernels import rotations, stored, stored_mask
from jaxpso._core.part import Part, setting, whole
from jaxpso.swarm._flock import Flight, Flock
from jaxpso.swarm._starts import Uniform


def donors(random: Draws, positions: jax.Array) -> list[jax.Array]:
    """For each particle, the positions of three others, distinct and uniform.

    They lie at three random distances around the swarm, which all particles share in a generation.
    """
    size = positions.shape[-1]
    first, second, third = (1 + random.integers((), size - 1 - taken) for taken in range(3))
    # Stepping over the distances already taken, in rising order, keeps the draw uniform.
    second += second >= first
    third += third >= jnp.minimum(first, second)
    third += third >= jnp.maximum(first, second)
    return rotations(positions, [first, second, third])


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
        best, random, read = flock.personal_best, flock.random, flock.clock.read
        size = best.shape[1]
        base, plus, minus = donors(random, best)
        least = read(self.least_scale)
        scale = stored(least + (read(self.most_scale) - least) * random.uniform((size,)))
        mutant = base + scale * (plus - minus)
        mutates = stored_mask(random.uniform((size,)) < read(self.rate))
        return select(mutates, Flight(mutant, mutant - flock.position), flight)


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
        toss = flock.random.uniform(position.shape)
        bound = jnp.where(toss < rate / 2, flock.lower, flock.upper)
        power = jnp.maximum(1 - flock.clock.progress, 0) ** self.exponent
        share = 1 - flock.random.uniform(position.shape) ** power
        mutant = position + share * (bound - position)
        return flight._replace(position=jnp.where(toss < rate, mutant, position))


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
            rivals = jax.tree.map(lambda a: a[..., :, None], flock.score)
            selves = jax.tree.map(lambda a: a[..., None, :], flock.score)
            defeats = flock.prefers(*jax.tree.map(_square, (rivals, selves))).sum(axis=0)
            worst = jnp.argsort(jnp.argsort(defeats)) >= size - self.count
            return select(worst, Uniform()(flock.random, flock.lower, flock.upper, size), flight)

        def _square(array: jax.Array) -> jax.Array:
            return jnp.broadcast_to(array, (*array.shape[:-2], size, size))

        return when(flock.clock.generation % self.every == 0, scatter, flight)
