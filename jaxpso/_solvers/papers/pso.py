"""The plain particle swarm."""

from typing import Unpack

from jaxpso._core.clock import Setting
from jaxpso._solvers.papers.parts import Parts, assemble, warn_if_replaced
from jaxpso.constraints import FeasibilityRule
from jaxpso.swarm import Midpoint, Ring, Swarm, Uniform, Velocity

# Clerc and Kennedy's constriction, written as an inertia and two pulls.
_INERTIA, _PULL = 0.729, 1.49445


def pso(
    *,
    size: int = 50,
    inertia: Setting = _INERTIA,
    cognitive: Setting = _PULL,
    social: Setting = _PULL,
    **parts: Unpack[Parts],
) -> Swarm:
    """The plain swarm: constriction settings, a ring, and the feasibility rule.

    Each coordinate moves by `v = w v + c1 r1 (personal best - x) + c2 r2 (leader - x)`, at most
    half its range. The default budget is 200,000 evaluations.

    >>> algorithm = jaxpso.pso(inertia=jaxpso.swarm.Ramp(0.9, 0.4), topology=jaxpso.swarm.Star())

    Args:
        size: the number of particles.
        inertia: `w`.
        cognitive, social: `c1` and `c2`.
        **parts: a `handler`, `topology`, `move`, `mutation`, `boundary` or `start` to use instead;
            or a `report`.
    """
    warn_if_replaced(
        parts,
        "move",
        inertia=inertia is not _INERTIA,
        cognitive=cognitive is not _PULL,
        social=social is not _PULL,
    )
    own = Parts(
        handler=FeasibilityRule(),
        topology=Ring(),
        move=Velocity(inertia, cognitive, social, max_share=0.5),
        mutation=None,
        boundary=Midpoint(),
        start=Uniform(speed=0.5),
    )
    return assemble(own | parts, size=size, budget=200_000)
