"""The default solver's own test for convergence, which `differential_evolution` uses.

A run has converged once it has had no real gain for a while. That patience is shorter where few
digits are asked for, and shortest once descents from independent starts have confirmed the best
value. The numbers are tuned on `experiments/scipy_calls.py`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.batching import select
from jaxpso._core.layout import choose_array_module
from jaxpso._core.part import Part, static
from jaxpso._engine.embedding import Embedding
from jaxpso._engine.record import fill_with_nan
from jaxpso._engine.requests import Best, Computation, Loop, Mode, ValuesRequest
from jaxpso._engine.search import Facts, Particles, Search, View
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.default.search import HybridSearch
from jaxpso._solvers.default.turns import HybridState

# The usual patience, in iterations without a gain.
_IDLE_ITERATIONS, _IDLE_ITERATIONS_PER_VARIABLE = 3, 2.2
# The "log fall" is log((first median objective - best) / tolerance): how much accuracy `tol` asks
# for. The patience is the usual one at the usual log fall, and grows as this power of it.
_USUAL_LOG_FALL, _MOST_LOG_FALL, _GROWTH_WITH_LOG_FALL = 4.5, 12, 1.4
_TIMES_LONGER_IF_HARD = 4
# A run waits this much longer until a second descent has ended at the best value. At a kink each
# ends at another value, and gains come far apart.
_TIMES_LONGER_UNTIL_REPEATED = 4
# So many different minima suggest that there are more.
_MINIMA_IF_RUGGED, _TIMES_LONGER_IF_RUGGED = 4, 1.6
# Two values this close belong to one optimum. The second is in units of the objective.
_RELATIVE_AGREEMENT, _ABSOLUTE_AGREEMENT = 1e-6, 1e-10
# How many descents from independent starts must end at the best value, to confirm it.
_CONFIRMATIONS, _CONFIRMATIONS_IF_HARD, _CONFIRMATIONS_WITH_EQUALITIES = 2, 4, 8
_CONFIRMATIONS_IF_HARD_AND_ALL_AGREE = 2
# The ends of so many descents are remembered: the latest ones.
_ENDS_REMEMBERED = 64


class StoppingRule(Part):
    """When a run has converged.

    Attributes:
        tol, atol: the accuracy that is asked of the objective: relative, and absolute.
        per_iteration: the evaluations in an iteration, which is the unit of the patience.
        variables: how many variables are free.
        is_hard: whether the problem has constraints, integers, or bounds of many decades. It then
            gets more patience and needs more descents, and agreement in the swarm does not count.
    """

    tol: float
    atol: float
    per_iteration: int
    variables: int
    is_hard: bool = static()

    @property
    def longest_patience(self) -> int:
        """The most evaluations that it ever waits for a gain."""
        return int(self.scale_patience(_MOST_LOG_FALL) * _TIMES_LONGER_UNTIL_REPEATED)

    def scale_patience(self, log_fall: Any) -> Any:
        """Return the patience, in evaluations, for this log fall."""
        iterations = _IDLE_ITERATIONS + _IDLE_ITERATIONS_PER_VARIABLE * self.variables
        iterations *= _TIMES_LONGER_IF_HARD if self.is_hard else 1
        return (
            self.per_iteration * iterations * (log_fall / _USUAL_LOG_FALL) ** _GROWTH_WITH_LOG_FALL
        )

    def measure_agreement(self, particles: Particles) -> jax.Array:
        """Return SciPy's measure of convergence, which reaches 1 when the personal bests agree."""
        xp, values = choose_array_module(particles.best_objective), particles.best_objective
        with np.errstate(all="ignore"):
            spread, allowed = values.std(), self.atol + self.tol * abs(values.mean())
            agreement = xp.where(spread == 0, xp.inf, allowed / spread)
        return xp.where(particles.best_violation.any(), 0, agreement)


class Evidence(NamedTuple):
    """What a run has shown of its convergence.

    Attributes:
        ends, is_independent: the final objectives of the latest descents, with NaN for none, and
            whether each had an independent start.
        descents: how many have ended.
        activity: whose turn it was at the last test.
        typical: the median objective of the first generation that had usable values.
        is_due: whether there have been evaluations since the last test.
        is_refined: whether some descent has ended at the best value.
        has_converged: the outcome of the last test.
    """

    ends: jax.Array
    is_independent: jax.Array
    descents: jax.Array
    activity: jax.Array
    typical: jax.Array
    is_due: jax.Array
    is_refined: jax.Array
    has_converged: jax.Array


class StoppingState(NamedTuple):
    """The default solver's state, and the evidence for its convergence."""

    inner: HybridState
    evidence: Evidence


@dataclasses.dataclass(frozen=True)
class _Tested(Embedding[StoppingState, HybridState]):
    """Makes a test due after every evaluation."""

    def tell(
        self,
        inner: ValuesRequest[HybridState],
        problem: FlatProblem,
        state: StoppingState,
        values: Values,
        best: Best,
    ) -> StoppingState:
        state = super().tell(inner, problem, state, values, best)
        return state._replace(evidence=state.evidence._replace(is_due=jnp.asarray(True)))


class SelfStopping(Search[StoppingState]):
    """The default solver, which wants nothing more once a `rule` says that it has converged."""

    inner: HybridSearch
    rule: StoppingRule

    @property
    def facts(self) -> Facts:
        return self.inner.facts

    def start(self, problem: FlatProblem, key: jax.Array) -> StoppingState:
        zero, no = jnp.int32(0), jnp.asarray(False)
        ends, is_independent = fill_with_nan(_ENDS_REMEMBERED), jnp.zeros(_ENDS_REMEMBERED, bool)
        evidence = Evidence(ends, is_independent, zero, zero, fill_with_nan(), no, no, no)
        return StoppingState(self.inner.start(problem, key), evidence)

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[StoppingState]]:
        tested = _Tested(
            "inner", lambda state: ~(state.evidence.is_due | state.evidence.has_converged)
        )
        test = Computation[StoppingState](lambda state: state.evidence.is_due, self._test)
        return [*tested.wrap_loops(self.inner.loops(problem, mode)), Loop([test])]

    def view(self, state: StoppingState) -> View:
        return self.inner.view(state.inner)

    def is_exploring(self, state: StoppingState) -> bool:
        """Whether a concrete state waits for an explorer's generation, and not for a descent."""
        return not self.inner.team.is_descent(state.inner.schedule.activity)

    def _test(self, problem: FlatProblem, state: StoppingState, best: Best) -> StoppingState:
        """Bring the evidence up to date, and decide whether the run has converged."""
        rule, particles = self.rule, self.view(state).particles
        assert particles is not None
        evidence = self._note_descent(problem, state)
        usable = jnp.where(
            jnp.isfinite(particles.best_objective), particles.best_objective, jnp.nan
        )
        typical = jnp.where(jnp.isnan(evidence.typical), jnp.nanmedian(usable), evidence.typical)
        evidence = evidence._replace(typical=typical)

        relative = jnp.minimum(rule.tol, _RELATIVE_AGREEMENT) * abs(best.objective)
        is_at_best = evidence.ends <= best.objective + rule.atol + relative + _ABSOLUTE_AGREEMENT
        is_confirmed = self._is_confirmed(problem, evidence, is_at_best, particles)
        patience = jnp.where(
            is_confirmed, rule.per_iteration, self._find_patience(evidence, is_at_best, best)
        )
        has_converged = (best.violation == 0) & (best.idle_evals >= patience)
        evidence = evidence._replace(
            is_due=jnp.asarray(False), is_refined=is_at_best.any(), has_converged=has_converged
        )
        return state._replace(evidence=evidence)

    def _note_descent(self, problem: FlatProblem, state: StoppingState) -> Evidence:
        """Remember the end of a descent. Its state is kept through the explorer's turn after it."""
        team, evidence, activity = self.inner.team, state.evidence, state.inner.schedule.activity
        objective = team.local.summarise(problem, state.inner.local).feasible_objective
        place = evidence.descents % _ENDS_REMEMBERED
        noted = evidence._replace(
            ends=evidence.ends.at[place].set(objective),
            is_independent=evidence.is_independent.at[place].set(
                team.is_independent(evidence.activity)
            ),
            descents=evidence.descents + 1,
        )
        has_ended = team.is_descent(evidence.activity) & ~team.is_descent(activity)
        return select(has_ended, noted, evidence)._replace(activity=activity)

    def _is_confirmed(
        self, problem: FlatProblem, evidence: Evidence, is_at_best: jax.Array, particles: Particles
    ) -> jax.Array:
        """Whether enough independent descents, or else the whole swarm, agree on the best value."""
        independent = (is_at_best & evidence.is_independent).sum()
        all_agree = (is_at_best | jnp.isnan(evidence.ends)).all()
        if self.rule.is_hard:
            needed = _CONFIRMATIONS_WITH_EQUALITIES if problem.counts[1] else _CONFIRMATIONS_IF_HARD
            return independent >= jnp.where(all_agree, _CONFIRMATIONS_IF_HARD_AND_ALL_AGREE, needed)
        swarm_agrees = is_at_best.any() & (self.rule.measure_agreement(particles) >= 1)
        return swarm_agrees | (independent >= jnp.where(all_agree, 1, _CONFIRMATIONS))

    def _find_patience(self, evidence: Evidence, is_at_best: jax.Array, best: Best) -> jax.Array:
        """Return how many evaluations without a gain end a run whose best is not confirmed."""
        rule = self.rule
        # As under SciPy's test, the more accuracy `tol` asks for, the longer the run.
        allowed = rule.atol + rule.tol * abs(best.objective) + jnp.finfo(best.objective.dtype).tiny
        log_fall = jnp.log(jnp.maximum(abs(evidence.typical - best.objective), allowed)) - jnp.log(
            allowed
        )
        least = _USUAL_LOG_FALL * (1 if rule.is_hard else 0.5)
        patience = rule.scale_patience(jnp.clip(log_fall, least, _MOST_LOG_FALL))
        if not rule.is_hard:
            patience *= jnp.where(
                _count_minima(evidence.ends) >= _MINIMA_IF_RUGGED, _TIMES_LONGER_IF_RUGGED, 1
            )
        return patience * jnp.where(is_at_best.sum() >= 2, 1, _TIMES_LONGER_UNTIL_REPEATED)


def _count_minima(ends: jax.Array) -> jax.Array:
    """Count the different values at which descents have ended."""
    values = jnp.sort(jnp.where(jnp.isfinite(ends), ends, jnp.nan))
    agreement = _RELATIVE_AGREEMENT * abs(values[:-1]) + _ABSOLUTE_AGREEMENT
    return 1 + (jnp.diff(values) > agreement).sum()
