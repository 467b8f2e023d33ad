"""Starts from an outer approximation: a mixed-integer linear model, built from earlier descents."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpso._core.batching import select
from jaxpso._core.feasibility import Quality
from jaxpso._core.kernels import in_full_precision
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.default.starts import Occasion, Offer, Start
from jaxpso._solvers.integers import cuts
from jaxpso._solvers.integers.cuts import Cuts
from jaxpso._solvers.integers.outer_approximation import propose
from jaxpso._solvers.local import DescentEnd

# All tuned. With fewer integers, the swarm and the search of neighbours do as well as the model,
# which then gets a smaller share of the budget.
_INTEGERS_FOR_A_MODEL_TO_LEAD, _SHARE_OF_A_MODEL_THAT_FOLLOWS = 12, 2.0
# Its computing is charged as one Jacobian for so many operations of the simplex method.
_SIMPLEX_OPERATIONS_PER_JACOBIAN = 1e7


class OuterModel(NamedTuple):
    """What the outer approximation remembers.

    Attributes:
        pool: the cuts.
        best: the quality of the best descent so far.
        operations: the work of the master problem that chose this turn's start, if one did.
        most_free: as in `Proposal`.
    """

    pool: Cuts
    best: Quality
    operations: jax.Array
    most_free: jax.Array


@dataclasses.dataclass(frozen=True)
class OuterApproximation(Start):
    """The solution of the model's master problem. Every descent adds cuts to the model."""

    share: float = 12.0
    is_guided: bool = True
    needs_jacobians = True

    def prepare(self, box: Box) -> Self | None:
        integers = len(box.integers) - len(box.places.unordered)
        if integers >= _INTEGERS_FOR_A_MODEL_TO_LEAD:
            return self
        if integers:
            return dataclasses.replace(self, share=_SHARE_OF_A_MODEL_THAT_FOLLOWS, is_guided=False)
        return None

    def make_memory(self, problem: FlatProblem) -> OuterModel:
        return OuterModel(
            cuts.make_empty_pool(problem), Quality.worst(), jnp.zeros(()), jnp.ones(())
        )

    def offer(self, occasion: Occasion, memory: OuterModel) -> tuple[Offer, OuterModel]:
        problem, is_chosen = occasion.problem, occasion.is_chosen
        proposal = propose(
            problem, memory.pool, occasion.best, memory.most_free, occasion.random, is_chosen
        )
        whole_numbers = jnp.round(proposal.point[np.array(problem.box.integers)])
        is_tried = is_chosen & proposal.is_promising
        pool = select(is_tried, cuts.add_assignment(memory.pool, whole_numbers), memory.pool)

        offer = Offer(
            occasion.frame.scaled(problem.box, proposal.point), proposal.is_promising, is_brief=True
        )
        most_free = jnp.where(is_chosen, proposal.most_free, memory.most_free)
        return offer, memory._replace(
            pool=pool, operations=proposal.operations, most_free=most_free
        )

    @in_full_precision
    def learn(
        self, problem: FlatProblem, memory: OuterModel, was_descent: jax.Array, end: DescentEnd
    ) -> OuterModel:
        if end.linearise is None:
            return memory
        new, quality = end.linearise(), end.rounded_quality
        is_best = quality.clearly_beats(memory.best)
        pool = cuts.add_linearisation(problem, memory.pool, new, is_best)
        learnt = memory._replace(pool=pool, best=select(is_best, quality, memory.best))
        return select(was_descent & jnp.isfinite(new.values[0]), learnt, memory)

    def count_computing(self, memory: OuterModel) -> ArrayLike:
        return memory.operations / _SIMPLEX_OPERATIONS_PER_JACOBIAN
