"""Each paper's experiment: its variants, its settings for particular problems, and its claims."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jaxpso
from jaxpso import constraints, swarm


class Setup(NamedTuple):
    """One cell of a paper's table."""

    problem: jaxpso.Problem
    algorithm: swarm.Swarm
    max_evals: int | None = None


class Paper(NamedTuple):
    """A paper.

    Attributes:
        setup: from the names of a variant and a problem, as in the paper's data file.
        best: the variant that the paper recommends.
        quick: a problem for a quick look.
        claims: each of its conclusions, as (words, the better variant, the worse variant).
        from_leader: it reports the swarm's penalised leader, feasible or not.
        reread: turns an algorithm into that of another reading of the paper, for every problem.
    """

    setup: Callable[[str, str], Setup]
    best: str
    quick: str
    claims: tuple[tuple[str, str, str], ...] = ()
    from_leader: bool = False
    reread: Callable[[swarm.Swarm], swarm.Swarm] | None = None


def _psoepc(variant: str, name: str) -> Setup:
    method, topology = variant.split()
    algorithm = jaxpso.psoepc(topology=swarm.Ring() if topology == "(ring)" else swarm.Star())
    if "EPC" not in method:
        algorithm = algorithm.replace(handler=constraints.FeasibilityRule())
    if not method.endswith("m"):
        algorithm = algorithm.replace(mutation=None)
    return Setup(jaxpso.suites.get(name), algorithm)


def _as_the_highest_priority(algorithm: swarm.Swarm) -> swarm.Swarm:
    if not isinstance(algorithm.handler, constraints.FeasibilityRule):
        return algorithm
    return algorithm.replace(handler=constraints.EquivalentPenalty(1.0, adaptive=False))


def _micro_pso(variant: str, name: str) -> Setup:
    tolerance = 1e-5 if name in ("g04", "g05", "g06", "g07") else 1e-4
    problem = jaxpso.suites.get(name).replace(inequality_tol=tolerance, equality_tol=tolerance)
    return Setup(problem, jaxpso.micro_pso())


def _multistage_pso(variant: str, name: str) -> Setup:
    # The text gives h(k) = k**1.5 for problems 4 and 5 too, and with it they end feasible. Its
    # infeasible figures for them are the minimum of the penalty with h(k) = 1.
    exponent = {"tp1": 0.5, "tp4": 0, "tp5": 0}.get(name, 1.5)
    algorithm = jaxpso.multistage_pso(
        variant={"PSO-In": "inertia", "PSO-Co": "constriction", "PSO-Bo": "both"}[variant],
        handler=constraints.MultistagePenalty(exponent=exponent),
    )
    return Setup(jaxpso.suites.get(name), algorithm)


def _ipso(variant: str, name: str) -> Setup:
    algorithm = jaxpso.ipso()
    if variant != "IPSO":
        shape, update = variant.split()
        topology = swarm.Star() if shape == "star" else swarm.Blocks(8)
        algorithm = jaxpso.ipso(variant=update, topology=topology)
    return Setup(jaxpso.suites.get(name), algorithm)


def _normalised(algorithm: swarm.Swarm) -> swarm.Swarm:
    return algorithm.replace(handler=constraints.Normalised(algorithm.handler))


def _the_shortest_way(algorithm: swarm.Swarm) -> swarm.Swarm:
    def wrapped(move: Any) -> Any:
        if isinstance(move, swarm.Alternate):
            return move.replace(odd=wrapped(move.odd))
        return swarm.ShortestWay(move) if isinstance(move, swarm.Velocity) else move

    return algorithm.replace(move=wrapped(algorithm.move))


def _deps(variant: str, name: str) -> Setup:
    agent, rule = variant.split()
    handler = constraints.FeasibilityRule()
    if rule != "BCH":
        handler = constraints.AdaptiveRelaxation(forcing=rule == "ACR#2")
    budget = 350_000 if rule == "BCH" or name == "g03" else 140_000
    return Setup(
        jaxpso.suites.get(name), jaxpso.deps(variant=agent.lower(), handler=handler), budget
    )


PAPERS = {
    "psoepc": Paper(
        _psoepc,
        best="PSOEPCm (ring)",
        quick="g06",
        reread=_as_the_highest_priority,
        claims=(
            ("EPC helps", "PSOEPCm (ring)", "PSOm (ring)"),
            ("mutation helps", "PSOEPCm (ring)", "PSOEPC (ring)"),
            ("the ring helps", "PSOEPCm (ring)", "PSOEPCm (gbest)"),
        ),
    ),
    "micro_pso": Paper(_micro_pso, best="Micro-PSO", quick="g06"),
    "multistage_pso": Paper(_multistage_pso, best="PSO-Co", quick="tp1", from_leader=True),
    "ipso": Paper(
        _ipso,
        best="IPSO",
        quick="g24",
        reread=_normalised,
        claims=(
            ("blocks beat the star, with constriction", "blocks constriction", "star constriction"),
            ("blocks beat the star, with inertia", "blocks inertia", "star inertia"),
            ("IPSO improves on its base", "IPSO", "blocks constriction"),
        ),
    ),
    "deps": Paper(
        _deps,
        best="DEPS ACR#2",
        quick="g13",
        reread=_the_shortest_way,
        claims=tuple(
            (f"ACR#2 beats BCH for {agent}", f"{agent} ACR#2", f"{agent} BCH")
            for agent in ("DEPS", "DE", "PS")
        ),
    ),
}
