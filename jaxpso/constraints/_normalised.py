"""Another handler, on violations that are each measured against their own largest."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpso._core import checks
from jaxpso._core.clock import Clock
from jaxpso._core.part import Part
from jaxpso.constraints._handler import Handler, Measure, Score, measured_by
from jaxpso.constraints._rules import FeasibilityRule


class _InHalves(Part):
    """Every violation, in two halves of equal length: the inequalities', and the equalities'.

    The shorter half is padded with zeros, so that the two can be split without knowing the counts.
    """

    def __call__(self, inequality: jax.Array, equality: jax.Array) -> jax.Array:
        most = max(len(inequality), len(equality))
        halves = (jnp.pad(rows, ((0, most - len(rows)), (0, 0))) for rows in (inequality, equality))
        return jnp.concatenate(list(halves))


class Normalised(Handler):
    """A handler that sees each violation as a share of its largest in the latest generation.

    No constraint then outweighs another by its units. With this reading of its "normalized"
    violation, IPSO is feasible on g21, as in its paper:

    >>> from jaxpso.constraints import Dominance, Normalised
    >>> algorithm = jaxpso.ipso(handler=Normalised(Dominance()))

    Args:
        handler: any other. Its own `measure` is applied to those shares, and may have no weights.
    """

    handler: Handler = FeasibilityRule()
    measure: Measure = measured_by(_InHalves())

    def __post_init__(self) -> None:
        checks.instance("handler", self.handler, Handler, "a handler, such as FeasibilityRule()")
        if not isinstance(self.measure, _InHalves):
            raise TypeError("measure belongs to the handler inside Normalised")
        if getattr(self.handler.measure, "weights", None) is not None:
            raise ValueError("handler must have no weights, since Normalised chooses its own")

    def init(self, score: Score) -> dict[str, Any]:
        largest = _largest(score, 1)
        return {"largest": largest, "handler": self.handler.init(self._normalised(largest, score))}

    def update(self, state: Any, new: Score, best: Score, clock: Clock) -> dict[str, Any]:
        largest = _largest(new, state["largest"])
        scores = self._normalised(largest, new), self._normalised(largest, best)
        inner = self.handler.update(state["handler"], *scores, clock)
        return {"largest": largest, "handler": inner}

    def prefers(self, state: Any, a: Score, b: Score) -> jax.Array:
        scores = (self._normalised(state["largest"], each) for each in (a, b))
        return self.handler.prefers(state["handler"], *scores)

    def leads(self, state: Any, a: Score, b: Score) -> jax.Array:
        scores = (self._normalised(state["largest"], each) for each in (a, b))
        return self.handler.leads(state["handler"], *scores)

    def _normalised(self, largest: jax.Array, score: Score) -> Score:
        """The score that the inner handler sees."""
        shares = jnp.split((score.violation.T / largest).T, 2)
        violation = self.handler.measure(*shares)
        return Score(score.objective, jnp.where(score.valid, violation, jnp.inf))


def _largest(score: Score, otherwise: Any) -> jax.Array:
    """Each constraint's largest violation; `otherwise` for one that no point violates."""
    largest = jnp.where(score.valid, score.violation, 0).max(axis=1)
    return jnp.where(largest > 0, largest, otherwise)
