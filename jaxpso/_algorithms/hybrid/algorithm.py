"""The default solver's constructor and settings."""

import math
from typing import Any, Unpack

from jaxpso._algorithms.hybrid import turns
from jaxpso._algorithms.hybrid.search import HybridSearch
from jaxpso._algorithms.parts import Parts, assemble
from jaxpso._base import checks
from jaxpso._base.part import Part
from jaxpso.constraints import FeasibilityRule
from jaxpso.swarm import Midpoint, MixedDifferential, Ring, Swarm, Uniform, Velocity


class Hybrid(Part):
    """A swarm that takes turns with SQP refinement. `jaxpso.hybrid` makes one.

    Attributes:
        swarm: any swarm. Its `budget`, times the square root of the number of variables, is the
            default `max_evals`.
    """

    swarm: Swarm

    def __post_init__(self) -> None:
        checks.instance("swarm", self.swarm, Swarm, "a swarm, such as jaxpso.pso()")

    @property
    def size(self) -> int:
        """The number of particles."""
        return self.swarm.size

    def _budget(self, variables: int) -> int:
        return 1000 * math.ceil(self.swarm.budget * math.sqrt(variables) / 1000)

    def _search(self, x0: Any, max_evals: int) -> HybridSearch:
        return HybridSearch(self.swarm._search(x0, max_evals), turns.shares())


def hybrid(*, size: int = 50, **parts: Unpack[Parts]) -> Hybrid:
    """The default solver: a swarm and other explorers find the basin, and SQP finishes it.

    An evolution strategy and a coordinate scan explore beside the swarm. They take turns with
    descents from several kinds of start, and whichever improves the best point gets more of the
    budget. The default budget is 30,000 evaluations times the square root of the number of
    variables; a Jacobian counts one for each variable. Beyond 1,000 variables the swarm runs
    alone, with a warning.

    >>> result = jaxpso.minimize(jaxpso.suites.get("g07"), jaxpso.hybrid(), max_evals=500)
    >>> round(float(result.fun), 6)
    24.306209

    Args:
        size: the number of particles.
        **parts: a `handler`, `topology`, `move`, `mutation`, `boundary` or `start` to use instead.
    """
    own = Parts(
        handler=FeasibilityRule(),
        topology=Ring(),
        move=Velocity(inertia=0.729, cognitive=1.49445, social=1.49445, max_share=0.5),
        mutation=MixedDifferential(),
        boundary=Midpoint(),
        start=Uniform(speed=0.5),
    )
    return Hybrid(assemble(own | parts, size=size, budget=30_000))
