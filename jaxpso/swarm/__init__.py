"""The swarm's generation, and the parts that plug into it.

A generation chooses leaders (`topology`), moves (`move`), mutates (`mutation`), returns to the box
(`boundary`), evaluates, and lets the `handler` update the personal bests. Arrays have one row for
each variable and one column for each particle.

>>> from jaxpso import constraints, swarm
>>> algorithm = jaxpso.psoepc(topology=swarm.Star(), handler=constraints.FeasibilityRule())
>>> algorithm.replace(boundary=swarm.Clip()).boundary
Clip()
"""

from jaxpso._core.clock import Ramp
from jaxpso._core.draws import Draws
from jaxpso._core.part import Part, static
from jaxpso.swarm._boundaries import Clip, Halve, Midpoint, Periodic
from jaxpso.swarm._engine import Swarm
from jaxpso.swarm._flock import Flight, Flock
from jaxpso.swarm._moves import (
    Alternate,
    BestDifference,
    Oscillating,
    RandomInertia,
    ShortestWay,
    Velocity,
    constriction_factor,
)
from jaxpso.swarm._mutations import Differential, MixedDifferential, NonUniform, Reinitialise
from jaxpso.swarm._reports import Diversity
from jaxpso.swarm._starts import Sobol, Uniform
from jaxpso.swarm._topologies import Blocks, RandomNeighbours, Ring, Star, Topology

__all__ = [
    "Alternate",
    "BestDifference",
    "Blocks",
    "Clip",
    "Differential",
    "Diversity",
    "Draws",
    "Flight",
    "Flock",
    "Halve",
    "Midpoint",
    "MixedDifferential",
    "NonUniform",
    "Oscillating",
    "Part",
    "Periodic",
    "Ramp",
    "RandomInertia",
    "RandomNeighbours",
    "Reinitialise",
    "Ring",
    "ShortestWay",
    "Sobol",
    "Star",
    "Swarm",
    "Topology",
    "Uniform",
    "Velocity",
    "constriction_factor",
    "static",
]
