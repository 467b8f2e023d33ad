import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ortho_group, rankdata

from jaxpso import Problem
from jaxpso._algorithms.hybrid import scan, strategy, turns
from jaxpso._algorithms.hybrid.turns import Kind
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.tolerances import Tolerances
from jaxpso._problem.values import flatten_evaluation
from jaxpso._search import Best

KEY = jnp.array([1, 2], jnp.uint32)


def explore(problem, start, points, tell, rounds):
    """Every point that an explorer asks for, with its objective and its violation."""
    box = Box.of(problem)
    constraints = flatten_evaluation(problem.evaluate(box.centre))[1]
    flat = FlatProblem(box, Tolerances(0.0, 1e-4), None).knowing(constraints)
    evaluate = jax.vmap(lambda x: flatten_evaluation(problem.evaluate(x))[0], -1, -1)
    nothing = Best(jnp.asarray(box.centre), jnp.inf, jnp.inf, 0)

    def one_round(state, _):
        x = points(state, box)
        values = evaluate(x)
        seen = x.T, values.objective, flat.tolerances.violation(values)
        return tell(state, flat, values, nothing), seen

    seen = jax.lax.scan(one_round, start(flat), length=rounds)[1]
    return [np.concatenate(each) for each in seen]


def test_the_strategy_reaches_a_kinked_corner_from_inside_whatever_the_units():
    # The least of sum(w |z|) with z[:3] >= 1 is w[:3].sum(). One variable is fixed, and some fail.
    turn, weights = ortho_group.rvs(5, random_state=0), np.array([1, 10, 100, 1e3, 3])
    problem = Problem(
        lambda x: jnp.where(x[0] > 4, jnp.nan, weights @ abs(x[:5] @ turn)),
        [-5] * 5 + [2],
        [5] * 5 + [2],
        inequality=lambda x: np.array([1e-6, 1, 1e6]) * (1 - (x[:5] @ turn)[:3]),
    )
    x, objective, violation = explore(
        problem,
        lambda flat: strategy.start(flat, KEY, 50, jnp.int32(0), flat.box.centre),
        strategy.points,
        functools.partial(strategy.tell, leads=False),
        rounds=300,
    )
    assert (abs(x[:, :5]) <= 5).all() and (x[:, 5] == 2).all()
    assert np.nanmin(objective[violation == 0]) == pytest.approx(111, abs=1e-7)


def test_the_scan_finds_every_basin_of_a_sum_although_each_change_breaks_an_equality():
    centre = np.linspace(-3, 3, 12)
    problem = Problem(
        lambda x: ((x - centre) ** 2 - 10 * jnp.cos(2 * np.pi * (x - centre))).sum(),
        [-5] * 12,
        5,
        equality=jnp.sum,
    )
    x, objective, _ = explore(
        problem,
        lambda flat: scan.start(flat, KEY),
        functools.partial(scan.points, size=50),
        scan.tell,
        rounds=300,
    )
    assert abs(x[objective.argmin()] - centre).max() < 0.25


@pytest.mark.parametrize("size", [7, 300])
def test_ranks_agree_with_scipy_and_break_ties_by_order(size):
    values = np.append(np.random.default_rng(size).integers(0, 5, size - 2), [np.inf, np.inf])
    np.testing.assert_array_equal(strategy._ranks(values), rankdata(values, "ordinal") - 1)


@given(st.integers(0, 9999))
def test_a_position_is_mirrored_into_the_box(seed):
    position = np.random.default_rng(seed).normal(size=(1, 8)) * 20
    triangle_wave = 1 + 2 / np.pi * np.arccos(np.cos(np.pi * (position - 1) / 2))
    box = Box.of(Problem(jnp.sum, [1], [3]))
    np.testing.assert_allclose(strategy._reflected(box, position), triangle_wave, atol=1e-6)


@jax.jit
def evaluations_by_kind(gainful, objective):
    """Turns of 1,000 evaluations each. One kind always gains, and descents end at `objective`."""

    def one_turn(carry, _):
        turn, best = carry
        best = best._replace(
            objective=best.objective - (turn.kind == gainful), evals=best.evals + 1000
        )
        settled = turns.settled(turn, best, jnp.ones(len(Kind)), turns.Outcome(objective, 0, False))
        return (turns.following(settled, jnp.ones(len(Kind), bool), 50), best), turn.kind

    first = turns.first_turn(KEY), Best(*jnp.zeros(3), jnp.zeros((), int))
    return 1000 * jnp.bincount(jax.lax.scan(one_turn, first, length=500)[1], length=len(Kind))


def test_a_kind_of_turn_that_gains_gets_four_times_the_share_of_its_like():
    for kind, other in (Kind.SCAN, Kind.SWARM), (Kind.NEARBY, Kind.ANYWHERE):
        evals = evaluations_by_kind(kind.value, 1.0)
        assert evals[kind] / evals[other] == pytest.approx(4, rel=0.25)


def test_descents_that_keep_ending_at_the_best_value_give_way():
    agreeing, differing = (evaluations_by_kind(-1, end)[Kind.LEADER :].sum() for end in (0.0, 1.0))
    assert 0 < agreeing < differing / 3
