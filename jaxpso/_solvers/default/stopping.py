"""The default solver's own test for convergence.

It ends a run of dear functions that was given no budget, and one of `differential_evolution`. A run
has converged once it has had no real gain for a while. That patience is shorter where few digits
are asked for, and shortest once descents from independent starts have confirmed the best value. The
numbers are tuned on `experiments/scipy_calls.py` and `experiments/stopping.py`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import select
from jaxpso._core.feasibility import Quality
from jaxpso._core.layout import choose_array_module
from jaxpso._core.part import Part, static
from jaxpso._engine.embedding import Embedding
from jaxpso._engine.record import Gain, fill_with_nan
from jaxpso._engine.requests import Best, Computation, JacobianRequest, Loop, Mode, ValuesRequest
from jaxpso._engine.search import Earlier, Facts, Particles, Search, View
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
# Two values this close belong to one optimum. The second is in units of the objective, or of its
# fall if that is less than one.
_RELATIVE_AGREEMENT, _ABSOLUTE_AGREEMENT = 1e-6, 1e-10
# How many descents from independent starts must end at the best value, to confirm it.
_CONFIRMATIONS, _CONFIRMATIONS_IF_HARD, _CONFIRMATIONS_WITH_EQUALITIES = 2, 4, 8
_CONFIRMATIONS_IF_HARD_AND_ALL_AGREE = 2
# Where the user has asked for no accuracy, so many descents confirm a value. They all miss a basin
# that fills a quarter of the box in one run of ten. An iteration is then SciPy's usual one.
_CONFIRMATIONS_IF_THOROUGH, _ITERATION_PER_VARIABLE = 8, 15
_REFUND = 3.0  # Confirming descents then go on while over a quarter of them succeed.
_ROUNDINGS, _MOST_FALL_THAT_ROUNDS = 50, 1e6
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
        is_thorough: whether to ask for the most evidence, whatever `tol` is.
    """

    tol: float
    atol: float
    per_iteration: int
    variables: int
    is_hard: bool = static()
    is_thorough: bool = static(False)

    @classmethod
    def by_default(cls, problem: FlatProblem) -> "StoppingRule":
        """Return the rule for a user who has asked for no accuracy, and so wants the minimum."""
        box = problem.box
        is_hard = bool(sum(problem.counts) or box.integers or box.wide)
        per_iteration = _ITERATION_PER_VARIABLE * box.size
        return cls(_RELATIVE_AGREEMENT, 0.0, per_iteration, box.size, is_hard, True)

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
        agreement: how far a value may be above the best, and belong to the same optimum.
        typical: the median objective of the first generation that had usable values.
        gain: the run's last real gain.
        is_due: whether there have been evaluations since the last test.
        is_refined: whether some descent has ended at the best value.
        has_converged: the outcome of the last test.
    """

    ends: jax.Array
    is_independent: jax.Array
    descents: jax.Array
    agreement: jax.Array
    typical: jax.Array
    gain: Gain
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
        # A Jacobian comes from the same pass through the functions, so no test may come between.
        awaits_jacobian = inner.jacobian.is_wanted(state.inner) if inner.jacobian else False
        return state._replace(
            evidence=state.evidence._replace(is_due=jnp.logical_not(awaits_jacobian))
        )

    def tell_jacobian(
        self,
        inner: JacobianRequest[HybridState],
        problem: FlatProblem,
        state: StoppingState,
        jacobian: Any,
    ) -> StoppingState:
        state = super().tell_jacobian(inner, problem, state, jacobian)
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
        gain = Gain(jnp.zeros((), int), *Quality.worst())
        evidence = Evidence(
            ends, is_independent, zero, jnp.zeros(()), fill_with_nan(), gain, no, no, no
        )
        return StoppingState(self.inner.start(problem, key), evidence)

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[StoppingState]]:
        tested = _Tested(
            "inner", lambda state: ~(state.evidence.is_due | state.evidence.has_converged)
        )
        test = Computation[StoppingState](lambda state: state.evidence.is_due, self._test)
        *others, turns = tested.wrap_loops(self.inner.loops(problem, mode))
        turn = Computation(turns.requests[0].is_wanted, self._change_turn)
        return [*others, Loop([test]), Loop([turn])]

    def view(self, state: StoppingState) -> View:
        return self.inner.view(state.inner)

    def resume(
        self, problem: FlatProblem, earlier: Earlier, fresh: StoppingState, mode: Mode
    ) -> StoppingState:
        inner = self.inner.resume(problem, earlier, fresh.inner, mode)
        return fresh._replace(inner=inner)

    def is_exploring(self, state: StoppingState) -> bool:
        """Whether a concrete state waits for an explorer's generation, and not for a descent."""
        return not self.inner.team.is_descent(state.inner.schedule.activity)

    def _test(self, problem: FlatProblem, state: StoppingState, best: Best) -> StoppingState:
        """Bring the evidence up to date, and decide whether the run has converged."""
        rule, particles = self.rule, self.view(state).particles
        assert particles is not None
        evidence = state.evidence
        usable = jnp.where(
            jnp.isfinite(particles.best_objective), particles.best_objective, jnp.nan
        )
        typical = jnp.where(jnp.isnan(evidence.typical), jnp.nanmedian(usable), evidence.typical)
        gain = evidence.gain.update(best.evals, best.quality, typical)
        evidence = evidence._replace(typical=typical, gain=gain)

        # Neither small units, nor a large constant, nor a huge first value may make minima agree.
        fall, size = abs(typical - best.objective), abs(best.objective)
        agreement = rule.atol + jnp.minimum(rule.tol, _RELATIVE_AGREEMENT) * jnp.minimum(size, fall)
        agreement += _ABSOLUTE_AGREEMENT * jnp.minimum(fall, 1)
        agreement += (
            _ROUNDINGS * Accuracy.epsilon * (size + jnp.minimum(fall, _MOST_FALL_THAT_ROUNDS))
        )
        is_at_best = evidence.ends <= best.objective + agreement
        is_confirmed = self._is_confirmed(problem, evidence, is_at_best, particles)
        patience = jnp.where(
            is_confirmed, rule.per_iteration, self._find_patience(evidence, is_at_best, best)
        )
        has_converged = (best.violation == 0) & (best.evals - gain.evals >= patience)
        if rule.is_thorough:  # On a plateau, all descents agree where they begin.
            has_converged &= fall > agreement
        evidence = evidence._replace(
            agreement=agreement,
            is_due=jnp.asarray(False),
            is_refined=is_at_best.any(),
            has_converged=has_converged,
        )
        inner = self._cut_confirmation_short(problem, state.inner, best, agreement)
        return StoppingState(select(is_at_best.any(), inner, state.inner), evidence)

    def _cut_confirmation_short(
        self, problem: FlatProblem, state: HybridState, best: Best, agreement: jax.Array
    ) -> HybridState:
        """End an independent descent that has come to the best value, which is polished already."""
        team = self.inner.team
        objective = team.local.summarise(problem, state.local).feasible_objective
        confirms = team.is_independent(state.schedule.activity)
        confirms &= abs(objective - best.objective) <= agreement
        return state._replace(local=select(confirms, team.local.stop(state.local), state.local))

    def _change_turn(self, problem: FlatProblem, state: StoppingState, best: Best) -> StoppingState:
        """Go on to the default solver's next turn. If a descent has ended, remember where."""
        team, evidence, before = self.inner.team, state.evidence, state.inner.schedule
        objective = team.local.summarise(problem, state.inner.local).feasible_objective
        place = evidence.descents % _ENDS_REMEMBERED
        is_independent = team.is_independent(before.activity)
        noted = evidence._replace(
            ends=evidence.ends.at[place].set(objective),
            is_independent=evidence.is_independent.at[place].set(is_independent),
            descents=evidence.descents + 1,
        )
        ended = team.end_turn(problem, state.inner, best)
        if self.rule.is_thorough:
            confirms = is_independent & (objective <= best.objective + evidence.agreement)
            confirms &= abs(evidence.typical - objective) > evidence.agreement
            rewarded = team.scheduler.reward_descent(before, ended.schedule, _REFUND)
            ended = ended._replace(schedule=select(confirms, rewarded, ended.schedule))
        evidence = select(team.is_descent(before.activity), noted, evidence)
        return StoppingState(team.begin_turn(problem, ended, best), evidence)

    def _is_confirmed(
        self, problem: FlatProblem, evidence: Evidence, is_at_best: jax.Array, particles: Particles
    ) -> jax.Array:
        """Whether enough independent descents, or else the whole swarm, agree on the best value."""
        independent = (is_at_best & evidence.is_independent).sum()
        all_agree = (is_at_best | jnp.isnan(evidence.ends)).all()
        if self.rule.is_hard:
            usual = _CONFIRMATIONS_WITH_EQUALITIES if problem.counts[1] else _CONFIRMATIONS_IF_HARD
            needed = jnp.where(all_agree, _CONFIRMATIONS_IF_HARD_AND_ALL_AGREE, usual)
        else:
            needed = jnp.where(all_agree, 1, _CONFIRMATIONS)
            swarm_agrees = is_at_best.any() & (self.rule.measure_agreement(particles) >= 1)
            independent += swarm_agrees * needed
        return independent >= (_CONFIRMATIONS_IF_THOROUGH if self.rule.is_thorough else needed)

    def _find_patience(self, evidence: Evidence, is_at_best: jax.Array, best: Best) -> jax.Array:
        """Return how many evaluations without a gain end a run whose best is not confirmed."""
        rule = self.rule
        # As under SciPy's test, the more accuracy `tol` asks for, the longer the run.
        allowed = rule.atol + rule.tol * abs(best.objective) + jnp.finfo(best.objective.dtype).tiny
        log_fall = jnp.log(jnp.maximum(abs(evidence.typical - best.objective), allowed)) - jnp.log(
            allowed
        )
        least = _USUAL_LOG_FALL * (1 if rule.is_hard else 0.5)
        least = _MOST_LOG_FALL if rule.is_thorough else least
        patience = rule.scale_patience(jnp.clip(log_fall, least, _MOST_LOG_FALL))
        if not rule.is_hard:
            patience *= jnp.where(
                _count_minima(evidence.ends) >= _MINIMA_IF_RUGGED, _TIMES_LONGER_IF_RUGGED, 1
            )
        repeats = is_at_best & evidence.is_independent if rule.is_thorough else is_at_best
        return patience * jnp.where(repeats.sum() >= 2, 1, _TIMES_LONGER_UNTIL_REPEATED)


def _count_minima(ends: jax.Array) -> jax.Array:
    """Count the different values at which descents have ended."""
    values = jnp.sort(jnp.where(jnp.isfinite(ends), ends, jnp.nan))
    agreement = _RELATIVE_AGREEMENT * abs(values[:-1]) + _ABSOLUTE_AGREEMENT
    return 1 + (jnp.diff(values) > agreement).sum()
