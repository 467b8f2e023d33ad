"""Moves: the updates of velocity and position."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxpso._core import checks
from jaxpso._core.batching import branch_on_cpu
from jaxpso._core.clock import Number, Setting
from jaxpso._core.kernels import confine, rotate_columns
from jaxpso._core.part import Part, setting, whole
from jaxpso.swarm._flock import Flight, Flock, Move, check_part


def constriction_factor(cognitive: Number, social: Number) -> Number:
    """Clerc and Kennedy's factor for two acceleration constants whose sum exceeds 4.

    >>> round(jaxpso.swarm.constriction_factor(2.05, 2.05), 4)
    0.7298
    """
    total = checks.number("cognitive + social", cognitive + social, low=4)
    return 2 / (total - 2 + (total**2 - 4 * total) ** 0.5)


def _pull(flock: Flock, cognitive: Any, social: Any) -> jax.Array:
    """Towards the personal best and the leader, with fresh random factors for each coordinate."""
    own, shared = (flock.random.uniform(flock.position.shape) for _ in range(2))
    to_personal_best = cognitive * own * (flock.personal_best - flock.position)
    to_leader = social * shared * (flock.leader - flock.position)
    return to_personal_best + to_leader


def _moved(flock: Flock, velocity: jax.Array) -> Flight:
    return Flight(flock.position + velocity, velocity)


class Velocity(Part):
    """The standard update: `v = constriction * (inertia * v + pulls)`, then `x = x + v`.

    The defaults equal the constriction model with `c1 = c2 = 2.05`.

    Args:
        inertia: the weight `w` of the old velocity.
        cognitive, social: the pulls `c1` towards the personal best and `c2` towards the leader.
            Either may be negative.
        constriction: the factor on the whole velocity.
        max_speed: a limit on each coordinate's speed, in the variable's own units.
        max_share: a limit as a share of each variable's range.
    """

    inertia: Setting = setting(0.729)
    cognitive: Setting = setting(1.49445)
    social: Setting = setting(1.49445)
    constriction: Setting = setting(1.0, low=0)
    max_speed: Setting | None = setting(None, low=0)
    max_share: Setting | None = setting(None, low=0)

    def __call__(self, flock: Flock) -> Flight:
        """The next positions and velocities."""
        read = flock.clock.read
        pull = _pull(flock, read(self.cognitive), read(self.social))
        velocity = read(self.constriction) * (read(self.inertia) * flock.velocity + pull)
        limits = (self.max_speed, 1), (self.max_share, flock.upper - flock.lower)
        for limit, unit in limits:
            if limit is not None:
                velocity = confine(velocity, -read(limit) * unit, read(limit) * unit)
        return _moved(flock, velocity)


class RandomInertia(Part):
    """Micro-PSO's update: each coordinate's inertia is uniform between 0 and 1."""

    cognitive: Setting = setting(1.8)
    social: Setting = setting(1.8)

    def __call__(self, flock: Flock) -> Flight:
        """The next positions and velocities."""
        pull = _pull(flock, flock.clock.read(self.cognitive), flock.clock.read(self.social))
        return _moved(flock, flock.random.uniform(pull.shape) * flock.velocity + pull)


class Oscillating(Part):
    """IPSO's update: constriction, with an oscillating share of the particles slowed down.

    At progress `y`, a particle keeps the given constants with probability
    `constriction + sin(4 pi y) / 10.3`. Otherwise `k` and `c2` are both scaled by `y**4`.
    """

    constriction: Setting = setting(0.729, low=0)
    cognitive: Setting = setting(2.7)
    social: Setting = setting(2.5)

    def __call__(self, flock: Flock) -> Flight:
        """The next positions and velocities."""
        read, progress = flock.clock.read, flock.clock.progress
        share = read(self.constriction) + jnp.sin(4 * jnp.pi * progress) / 10.3
        fixed = flock.random.uniform(flock.position.shape[1:]) < share
        pace = jnp.where(fixed, 1, progress**4)
        pull = _pull(flock, read(self.cognitive), pace * read(self.social))
        velocity = pace * read(self.constriction) * (flock.velocity + pull)
        return _moved(flock, velocity)


def crossing(flock: Flock, rate: Setting) -> jax.Array:
    """Binomial crossover: which coordinates change. In every particle at least one does."""
    variables, size = flock.position.shape
    certain = jnp.arange(variables)[:, None] == flock.random.integers((size,), variables)
    return certain | (flock.random.uniform((variables, size)) < flock.clock.read(rate))


class BestDifference(Part):
    """Xie, Zhang and Bi's DE rule (equation 3): the leader plus differences of personal bests.

    Args:
        crossover: the chance `CR` that a coordinate changes. One always does; the others keep the
            personal best's value.
        differences: how many differences, `N_V`, are averaged.
    """

    crossover: Setting = setting(0.9, low=0, high=1)
    differences: int = whole(2)

    def __call__(self, flock: Flock) -> Flight:
        """The next positions, with the velocities as they were."""
        own = flock.personal_best
        others = rotate_columns(
            own, list(flock.random.integers((2 * self.differences,), own.shape[1]))
        )
        step = (sum(others[::2]) - sum(others[1::2])) / self.differences
        trial = jnp.where(crossing(flock, self.crossover), flock.leader + step, own)
        return Flight(trial, flock.velocity)


class ShortestWay(Part):
    """Another move, pulled the shorter way round a box whose bounds are `Periodic`.

    With this reading, Xie, Zhang and Bi's plain swarm does as well as in their paper:

    >>> from jaxpso.swarm import ShortestWay, Velocity
    >>> algorithm = jaxpso.deps(move=ShortestWay(Velocity(0.4, 2.0, 2.0)))

    Args:
        move: the move to wrap. It sees the periodic images of the personal best and of the leader
            that are nearest to the particle.
    """

    move: Move

    def __post_init__(self) -> None:
        check_part("move", self.move)

    @property
    def looks_back(self) -> bool:
        """Whether the wrapped move needs the previous generation's flight."""
        return getattr(self.move, "looks_back", False)

    def __call__(self, flock: Flock) -> Flight:
        """The next positions and velocities."""
        width = jnp.where(flock.upper > flock.lower, flock.upper - flock.lower, 1)
        own, leader = (
            aim - width * jnp.round((aim - flock.position) / width)
            for aim in (flock.personal_best, flock.leader)
        )
        return self.move(flock._replace(personal_best=own, leader=leader))


class Alternate(Part):
    """One move in odd generations and another in even ones, as a DEPS agent does.

    They share the personal bests, but each goes on from its own last position and velocity.
    """

    odd: Move
    even: Move
    looks_back: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_part("odd", self.odd)
        check_part("even", self.even)

    def __call__(self, flock: Flock) -> Flight:
        """The next positions and velocities."""
        assert flock.previous is not None
        own = flock._replace(position=flock.previous.position, velocity=flock.previous.velocity)
        odd = flock.clock.generation % 2 == 1
        return branch_on_cpu(odd, lambda: self.odd(own), lambda: self.even(own))
