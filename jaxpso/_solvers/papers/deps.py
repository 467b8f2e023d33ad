"""Xie, Zhang and Bi's swarm."""

from typing import Literal, Unpack

from jaxpso._core import checks
from jaxpso._solvers.papers.parts import Parts, assemble, warn_if_replaced
from jaxpso.constraints import AdaptiveRelaxation
from jaxpso.swarm import Alternate, BestDifference, Periodic, Star, Swarm, Uniform, Velocity
from jaxpso.swarm._flock import Move


def deps(
    *, size: int = 70, variant: Literal["deps", "de", "ps"] = "deps", **parts: Unpack[Parts]
) -> Swarm:
    """A swarm's move and differential evolution's in turn, under adaptively relaxed constraints.

    From Xie, Zhang and Bi, "Handling Equality Constraints by Adaptive Relaxing Rule for Swarm
    Algorithms". The default budget is 350,000 evaluations, the larger of their two, and the
    default handler is their ACR#2.

    Their BCH rule is `FeasibilityRule()`. This is ACR#1, with weights for two constraints:

    >>> from jaxpso.constraints import AdaptiveRelaxation, Sum
    >>> handler = AdaptiveRelaxation(forcing=False, measure=Sum(weights=[1, 10]))
    >>> algorithm = jaxpso.deps(handler=handler)

    Args:
        size: the number of agents.
        variant: `"deps"` alternates the two rules; `"de"` and `"ps"` use one alone.
        **parts: a `handler`, `topology`, `move`, `mutation`, `boundary` or `start` to use instead;
            or a `report`.
    """
    swarm_rule = Velocity(inertia=0.4, cognitive=2.0, social=2.0)
    evolution_rule = BestDifference(crossover=0.9, differences=2)
    moves: dict[str, Move] = {
        "deps": Alternate(odd=swarm_rule, even=evolution_rule),
        "de": evolution_rule,
        "ps": swarm_rule,
    }
    checks.known("variant", variant, moves)
    warn_if_replaced(parts, "move", variant=variant != "deps")
    own = Parts(
        handler=AdaptiveRelaxation(forcing=True),
        topology=Star(),
        move=moves[variant],
        mutation=None,
        boundary=Periodic(),
        start=Uniform(speed=0.5),
    )
    return assemble(own | parts, size=size, budget=350_000)
