"""Fuentes Cabrera and Coello's swarm."""

from typing import Unpack

from jaxpso._solvers.papers.parts import Parts, assemble
from jaxpso.constraints import FeasibilityRule
from jaxpso.swarm import (
    Midpoint,
    NonUniform,
    RandomInertia,
    RandomNeighbours,
    Reinitialise,
    Swarm,
    Uniform,
)


def micro_pso(*, size: int = 5, **parts: Unpack[Parts]) -> Swarm:
    """Five particles, kept diverse by mutation and by scattering the worst two now and then.

    From Fuentes Cabrera and Coello, "Handling Constraints in Particle Swarm Optimization using a
    Small Population Size". The default budget is 240,000 evaluations.

    >>> algorithm = jaxpso.micro_pso(topology=jaxpso.swarm.Ring())

    Args:
        size: the number of particles.
        **parts: a `handler`, `topology`, `move`, `mutation`, `boundary` or `start` to use instead;
            or a `report`.
    """
    own = Parts(
        handler=FeasibilityRule(),
        topology=RandomNeighbours(count=2),
        move=RandomInertia(cognitive=1.8, social=1.8),
        mutation=(NonUniform(rate=0.1, exponent=5), Reinitialise(every=100, count=2)),
        boundary=Midpoint(),
        start=Uniform(speed=0.5),
    )
    return assemble(own | parts, size=size, budget=240_000)
