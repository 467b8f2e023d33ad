"""Mezura-Montes and Flores-Mendoza's swarm."""

from typing import Literal, Unpack

from jaxpso._core import checks
from jaxpso._solvers.papers.parts import Parts, assemble, warn_if_replaced
from jaxpso.constraints import Dominance, FeasibilityRule
from jaxpso.swarm import Blocks, Halve, Oscillating, Swarm, Uniform, Velocity


def ipso(
    *,
    size: int = 80,
    variant: Literal["improved", "constriction", "inertia"] = "improved",
    **parts: Unpack[Parts],
) -> Swarm:
    """Eight blocks of particles, some of them slowed, comparing violations by dominance.

    From Mezura-Montes and Flores-Mendoza, "Improved Particle Swarm Optimization in Constrained
    Numerical Search Spaces". The default budget is 160,000 evaluations.

    Their four baselines are the other two variants, in blocks or in a star:

    >>> baseline = jaxpso.ipso(variant="inertia", topology=jaxpso.swarm.Star())

    Args:
        size: the number of particles.
        variant: `"improved"` is IPSO. `"constriction"` and `"inertia"` are plain updates under the
            feasibility rule.
        **parts: a `handler`, `topology`, `move`, `mutation`, `boundary` or `start` to use instead;
            or a `report`.
    """
    checks.known("variant", variant, ["improved", "constriction", "inertia"])
    warn_if_replaced(parts, "move", variant=variant != "improved")
    own = Parts(
        handler=Dominance(),
        topology=Blocks(count=8),
        move=Oscillating(constriction=0.729, cognitive=2.7, social=2.5),
        mutation=None,
        boundary=Halve(),
        start=Uniform(speed=0.0),
    )
    if variant != "improved":
        inertia, constriction = (0.7, 1.0) if variant == "inertia" else (1.0, 0.729)
        move = Velocity(inertia, cognitive=2.7, social=2.5, constriction=constriction)
        own |= Parts(handler=FeasibilityRule(), move=move)
    return assemble(own | parts, size=size, budget=160_000)
