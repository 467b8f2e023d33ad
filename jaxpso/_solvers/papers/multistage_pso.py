"""Parsopoulos and Vrahatis's swarm."""

from typing import Literal, Unpack

from jaxpso._core import checks
from jaxpso._solvers.papers.parts import Parts, assemble, warn_if_replaced
from jaxpso.constraints import MultistagePenalty
from jaxpso.swarm import Clip, Ramp, Star, Swarm, Uniform, Velocity


def multistage_pso(
    *,
    size: int = 100,
    variant: Literal["constriction", "inertia", "both"] = "constriction",
    **parts: Unpack[Parts],
) -> Swarm:
    """A star swarm under a non-stationary multi-stage penalty.

    From Parsopoulos and Vrahatis, "Particle Swarm Optimization Method for Constrained Optimization
    Problems". Its speed limit of 4 is in the variables' own units. The default budget is 100,000
    evaluations.

    >>> algorithm = jaxpso.multistage_pso(variant="both", start=jaxpso.swarm.Sobol())

    Args:
        size: the number of particles.
        variant: `"constriction"` (PSO-Co, a factor of 0.73), `"inertia"` (PSO-In, falling from 1.2
            to 0.1) or `"both"` (PSO-Bo).
        **parts: a `handler`, `topology`, `move`, `mutation`, `boundary` or `start` to use instead;
            or a `report`.
    """
    checks.known("variant", variant, ["constriction", "inertia", "both"])
    warn_if_replaced(parts, "move", variant=variant != "constriction")
    own = Parts(
        handler=MultistagePenalty(exponent=1.5),
        topology=Star(),
        move=Velocity(
            inertia=1.0 if variant == "constriction" else Ramp(1.2, 0.1),
            constriction=1.0 if variant == "inertia" else 0.73,
            cognitive=2.0,
            social=2.0,
            max_speed=4.0,
        ),
        mutation=None,
        boundary=Clip(),
        start=Uniform(speed=0.5),
    )
    return assemble(own | parts, size=size, budget=100_000)
