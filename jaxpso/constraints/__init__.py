"""Constraint handlers: pure functions of objective and violation arrays.

Any handler works in any swarm, and on its own arrays in any other optimiser:

>>> from jaxpso.constraints import Clock, EquivalentPenalty, Score
>>> new = Score(objective=jnp.array([1.0, 5.0]), violation=jnp.array([2.0, 0.0]))
>>> best = Score(objective=jnp.array([3.0, 1.0]), violation=jnp.array([0.0, 1.0]))
>>> handler = EquivalentPenalty()
>>> state = handler.update(handler.init(best), new, best, Clock(1, 100))
>>> handler.prefers(state, new, best).tolist()
[False, False]
"""

from jaxpso._core.clock import Clock
from jaxpso.constraints._adaptive import BarbosaLemonge, TessemaYen
from jaxpso.constraints._equivalent import EquivalentPenalty
from jaxpso.constraints._handler import Handler, Penalty, Score
from jaxpso.constraints._measures import ByKind, Each, Largest, Staged, Sum
from jaxpso.constraints._normalised import Normalised
from jaxpso.constraints._penalties import (
    DeathPenalty,
    DynamicPenalty,
    MultistagePenalty,
    StaticPenalty,
)
from jaxpso.constraints._relaxed import AdaptiveRelaxation, EpsilonConstrained
from jaxpso.constraints._rules import Dominance, FeasibilityRule, StochasticRanking

__all__ = [
    "AdaptiveRelaxation",
    "BarbosaLemonge",
    "ByKind",
    "Clock",
    "DeathPenalty",
    "Dominance",
    "DynamicPenalty",
    "Each",
    "EpsilonConstrained",
    "EquivalentPenalty",
    "FeasibilityRule",
    "Handler",
    "Largest",
    "MultistagePenalty",
    "Normalised",
    "Penalty",
    "Score",
    "Staged",
    "StaticPenalty",
    "StochasticRanking",
    "Sum",
    "TessemaYen",
]
