"""Takahama and Sakai's swarm."""

from typing import Unpack

from jaxpso._solvers.papers.parts import Parts, assemble
from jaxpso.constraints import EquivalentPenalty
from jaxpso.swarm import Differential, Midpoint, Ring, Swarm, Uniform, Velocity


def psoepc(*, size: int = 50, **parts: Unpack[Parts]) -> Swarm:
    """A ring swarm with the equivalent penalty coefficient and a differential mutation.

    From Takahama and Sakai, "Constrained Optimization by Improved Particle Swarm Optimization with
    the Equivalent Penalty Coefficient Method". The default budget is 200,000 evaluations.

    Their Table 2 varies three parts. This is its plainest variant, "PSO (gbest)":

    >>> from jaxpso import constraints, swarm
    >>> algorithm = jaxpso.psoepc(
    ...     handler=constraints.FeasibilityRule(), mutation=None, topology=swarm.Star()
    ... )

    Args:
        size: the number of particles.
        **parts: a `handler`, `topology`, `move`, `mutation`, `boundary` or `start` to use instead;
            or a `report`.
    """
    own = Parts(
        handler=EquivalentPenalty(priority=0.9),
        topology=Ring(),
        move=Velocity(inertia=0.729, cognitive=1.49445, social=1.49445, max_share=0.5),
        mutation=Differential(rate=0.25, least_scale=0.4, most_scale=0.9),
        boundary=Midpoint(),
        start=Uniform(speed=0.5),
    )
    return assemble(own | parts, size=size, budget=200_000)
