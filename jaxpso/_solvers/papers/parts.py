"""The replaceable parts, as keywords of every swarm's constructor."""

from typing import TypedDict

from jaxpso._core import checks
from jaxpso._core.warn import warn
from jaxpso.constraints import Handler
from jaxpso.swarm import Swarm, Topology
from jaxpso.swarm._flock import Adjustment, Move, Report, Start


class Parts(TypedDict, total=False):
    """The parts that every swarm's constructor lets its caller replace."""

    handler: Handler
    topology: Topology
    move: Move
    mutation: Adjustment | tuple[Adjustment, ...] | None
    boundary: Adjustment
    start: Start
    report: Report | None


def warn_if_replaced(parts: Parts, part: str, **given: bool) -> None:
    """Warn of the settings that were `given` for a part, if the caller has replaced that part."""
    if part in parts and (names := [name for name, is_given in given.items() if is_given]):
        warn(f"{part}= replaces the algorithm's own {part}, so its {', '.join(names)} is not used")


def assemble(parts: Parts, size: int, budget: int) -> Swarm:
    """Return the swarm made of these parts."""
    for name in parts:
        checks.known("argument", name, Parts.__annotations__)
    return Swarm(size=size, budget=budget, **parts)
