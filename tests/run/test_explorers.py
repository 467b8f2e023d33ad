"""The default solver's explorers, each on its own, and its scheduler."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DISC, flat_and_traced

import jaxpso
from jaxpso import Problem
from jaxpso._engine.requests import Best
from jaxpso._solvers.default.explorers.annealing import AnnealingExplorer
from jaxpso._solvers.default.explorers.scan import Scan
from jaxpso._solvers.default.scheduler import DescentOutcome, Scheduler, make_first_schedule
from jaxpso.variables import Choice, Integer, Permutation

EXPLORERS, ACTIVITIES = 3, 7


def test_the_scan_finds_nearly_every_basin_of_a_sum_although_each_change_breaks_an_equality():
    centre, seen = np.linspace(-3, 3, 12), []

    def rastrigin(x):
        seen.append((((x - centre) ** 2 - 10 * np.cos(2 * np.pi * (x - centre))).sum(axis=1), x))
        return seen[-1][0]

    problem = Problem(rastrigin, [-5] * 12, 5, equality=lambda x: x.sum(axis=1))
    jaxpso.minimize(jaxpso.black_box(problem, vectorized=True), Scan(), max_evals=15_000)
    objective, x = map(np.concatenate, zip(*seen, strict=True))
    # The best of as many uniform points has about four variables in the right basin.
    assert (abs(x[objective.argmin()] - centre) < 0.25).sum() >= 10


@pytest.mark.parametrize(
    ("variable", "is_annealed"),
    [
        (Integer(np.zeros(9), 50), False),
        (Integer(np.zeros(12), 50), True),
        (Choice([1.0, 2.0, 4.0]), True),
        (Permutation(4), True),
    ],
)
def test_a_few_plain_integers_are_left_to_the_swarm(variable, is_annealed):
    problem, _ = flat_and_traced(Problem(lambda x: jnp.sum(x**2.0), variables=variable))
    assert (AnnealingExplorer().choose_algorithm(problem, 50) is not None) == is_annealed


class Oracle(jaxpso.Algorithm):
    """It knows where the needle is, and counts only its first row."""

    size: int = jaxpso.swarm.static(70)

    def init(self, space, key):
        return ()

    def ask(self, state, key):
        return jnp.full((self.size, 2), 0.123), state

    def tell(self, state, points, values):
        return state

    def active(self, state):
        return 1


@pytest.mark.slow
def test_any_algorithm_can_be_added_as_an_explorer():
    needle = Problem(lambda x: 1 + x @ x - 2 * (x == 0.123).all(), [-1, -1], 1)
    solver = jaxpso.hybrid(size=10)
    solver = solver.replace(explorers=(solver.explorers[0], Oracle()))
    found = jaxpso.minimize(needle, solver, max_evals=4000)
    assert found.x.tolist() == [0.123, 0.123] and "Oracle" in found.settings["solver"]
    with pytest.raises(ValueError, match="explorers must begin with the swarm's"):
        jaxpso.minimize(DISC, solver.replace(explorers=(Oracle(),)))


@jax.jit
def evaluations_by_activity(gainful, objective):
    """Turns of 1,000 evaluations each. One activity always gains; descents end at `objective`."""
    scheduler, shares = Scheduler(), jnp.ones(ACTIVITIES)

    def one_turn(carry, _):
        schedule, best = carry
        gain, was_descent = schedule.activity == gainful, schedule.activity >= EXPLORERS
        best = best._replace(objective=best.objective - gain, evals=best.evals + 1000)
        outcome = DescentOutcome(objective, 0, jnp.asarray(False))
        ended = scheduler.end_turn(schedule, best, shares, was_descent, outcome)
        return (scheduler.begin_turn(ended, shares > 0, EXPLORERS, 50), best), schedule.activity

    schedule = make_first_schedule(jnp.array([1, 2], jnp.uint32), ACTIVITIES)
    first = schedule, Best(*jnp.zeros(3), jnp.zeros((), int))
    return 1000 * jnp.bincount(jax.lax.scan(one_turn, first, length=500)[1], length=ACTIVITIES)


@pytest.mark.parametrize(("gainful", "other"), [(2, 0), (5, 4)])
def test_activities_with_equal_shares_get_equal_evaluations_whichever_gains(gainful, other):
    evals = evaluations_by_activity(gainful, 1.0)
    assert evals[gainful] / evals[other] == pytest.approx(1, rel=0.05)


def test_descents_that_keep_ending_at_the_best_value_give_way():
    agreeing, differing = (evaluations_by_activity(-1, end)[EXPLORERS:].sum() for end in (0.0, 1.0))
    assert 0 < agreeing < differing / 3
