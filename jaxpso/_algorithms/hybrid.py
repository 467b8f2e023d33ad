"""The default solver: a swarm with restarts, taking turns with SQP."""

import math
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp

from jaxpso._algorithms.parts import Parts, assemble
from jaxpso._core import draws
from jaxpso._core.box import Box
from jaxpso._core.draws import Draws
from jaxpso._core.part import Part
from jaxpso.constraints import FeasibilityRule
from jaxpso.swarm import Differential, Midpoint, Ring, Swarm, Uniform, Velocity


class Hybrid(Part):
    """A swarm that takes turns with local refinement. `jaxpso.hybrid` makes one.

    Attributes:
        swarm: the swarm.
    """

    swarm: Swarm

    @property
    def size(self) -> int:
        """The number of particles."""
        return self.swarm.size

    def budget_for(self, variables: int) -> int:
        """The default `max_evals`."""
        return round(self.swarm.budget * math.sqrt(variables), -3).__trunc__()


def hybrid(*, size: int = 50, **parts: Unpack[Parts]) -> Hybrid:
    """The default solver: a swarm finds the basin, and sequential quadratic programming ends it.
    """
    own = Parts(
        handler=FeasibilityRule(),
        topology=Ring(),
        move=Velocity(max_share=0.5),
        mutation=Differential(rate=0.25),
        boundary=Midpoint(),
        start=Uniform(speed=0.5),
    )
    return Hybrid(assemble(own | parts, size=size, budget=30_000))
