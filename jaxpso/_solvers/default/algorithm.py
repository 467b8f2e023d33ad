"""The default solver's constructor and settings."""

import dataclasses
from typing import Any, Unpack

from jaxpso._core import checks
from jaxpso._core.part import Part, describe_part, static
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.default.explorers import EXPLORERS
from jaxpso._solvers.default.explorers.explorer import Explorer
from jaxpso._solvers.default.explorers.swarm import SwarmExplorer
from jaxpso._solvers.default.outer_approximation import OuterApproximation
from jaxpso._solvers.default.scheduler import Scheduler
from jaxpso._solvers.default.starts import Anywhere, Exchange, NearBest, OtherOption, Start
from jaxpso._solvers.descent.solver import SqpSolver
from jaxpso._solvers.local import LocalSolver
from jaxpso._solvers.papers.parts import Parts, assemble
from jaxpso.constraints import FeasibilityRule
from jaxpso.swarm import Midpoint, MixedDifferential, Ring, Swarm, Uniform, Velocity

_STARTS = Anywhere(), NearBest(), OtherOption(), Exchange(), OuterApproximation()


class Hybrid(Part):
    """Explorers that take turns with SQP refinement. `jaxpso.hybrid` makes one.

    Attributes:
        swarm: any swarm. Its `budget`, times the square root of the number of variables, is the
            default `max_evals`.
        explorers: the global searches, the swarm's first. Any `Algorithm` may be added, as in
            `solver.replace(explorers=(*solver.explorers, jaxpso.lshade()))`.
    """

    swarm: Swarm
    explorers: tuple[Explorer[Any] | Algorithm, ...] = EXPLORERS
    _starts: tuple[Start, ...] = static(_STARTS)
    _local: LocalSolver[Any] = static(SqpSolver())
    _scheduler: Scheduler = static(Scheduler())

    def __post_init__(self) -> None:
        checks.instance("swarm", self.swarm, Swarm, "a swarm, such as jaxpso.pso()")
        checks.instance("explorers", self.explorers, tuple | list, "a tuple")
        vars(self)["explorers"] = tuple(self.explorers)
        for each in self.explorers:
            checks.instance("explorers", each, Explorer | Algorithm, "algorithms, such as lshade()")
        if not (self.explorers and isinstance(self.explorers[0], SwarmExplorer)):
            raise ValueError("explorers must begin with the swarm's, which is explorers[0]")

    @property
    def size(self) -> int:
        """The number of particles."""
        return self.swarm.size

    def __repr__(self) -> str:
        return f"Hybrid(swarm={self.swarm!r}{self._describe_changes() or ''})"

    def _describe_changes(self) -> str | None:
        """Return the fields that differ from the default solver's, as text."""
        if checks.is_traced(self.explorers):
            return ", explorers=..."
        changes = [
            f", {field.name}={describe_part(getattr(self, field.name))}"
            for field in dataclasses.fields(self)[1:]  # type: ignore[arg-type]
            if describe_part(getattr(self, field.name)) != describe_part(field.default)
        ]
        return "".join(changes) or None


def hybrid(*, size: int = 50, **parts: Unpack[Parts]) -> Hybrid:
    """The default solver: a swarm and other explorers find the basin, and SQP finishes it.

    CMA-ES, a coordinate scan and annealing explore beside the swarm. They take turns with
    descents, which are runs of SQP from several kinds of point, and which get less of the budget
    once they stop improving the best point. The default budget is 30,000 evaluations times the
    square root of the number of variables; a Jacobian counts one for each variable. Beyond 1,000
    variables it descends without matrices, beside a diagonal CMA-ES, and a point's gradient comes
    with it.

    Any budget is accepted. A black box with a small one is searched on models, which are fitted to
    all its calls so far.

    >>> result = jaxpso.minimize(jaxpso.suites.get("g07"), jaxpso.hybrid(), max_evals=500)
    >>> round(float(result.fun), 6)
    24.306209

    Args:
        size: the number of particles.
        **parts: for the swarm alone: a `handler`, `topology`, `move`, `mutation`, `boundary` or
            `start` to use instead of its own, or a `report` of figures for the history.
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
