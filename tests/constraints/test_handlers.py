"""Expected values are worked out from the papers' equations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpso import constraints as c
from jaxpso.constraints import Clock, Score

INF = np.inf
NOW = Clock(1, 100)


def score(objective, violation):
    return Score(jnp.array(objective, float), jnp.array(violation, float))


def adapted(handler, new, best, clock=NOW):
    return handler.update(handler.init(best), new, best, clock)


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        (c.Sum(), [5.5, 0]),
        (c.Sum(power=2), [13.25, 0]),
        (c.Sum(weights=[1, 10, 100]), [307, 0]),
        (c.Largest(), [3, 0]),
        (c.Staged(), [300 * 4 + 100 * 0.5 + 300 * 9, 0]),
        (c.ByKind(), [[2.5, 0], [3, 0]]),
        (c.Each(), [[2, 0], [0.5, 0], [3, 0]]),
    ],
)
def test_measures(measure, expected):
    assert measure(jnp.array([[2, 0], [0.5, 0]]), jnp.array([[3.0, 0]])).tolist() == expected


def test_the_stages_change_where_the_paper_says():
    q = jnp.array([[0.0009, 0.001, 0.1, 0.11, 1, 1.1]])
    np.testing.assert_allclose(c.Staged()(q, q[:0]), [0.009, 0.02, 2, 11, 100, 363])


def test_the_feasibility_rule():
    a, b = score([1, 9, 9, 1, 1], [0, 0, 1, 2, 0]), score([2, 1, 1, 9, 1], [0, 1, 2, 1, 0])
    assert c.FeasibilityRule().prefers(None, a, b).tolist() == [True, True, True, False, False]


def test_dominance_keeps_the_older_of_two_incomparable_points():
    new = score([0, 0, 9, 0, 9, 1], [[3, 1, 1, 2, 0, 0], [1, 3, 2, 2, 0, 0]])
    old = score([5] * 6, [[2, 2, 2, 2, 0, 0], [2, 2, 2, 2, 0, 0]])
    assert c.Dominance().prefers(None, new, old).tolist() == [0, 0, 1, 0, 0, 1]


@pytest.mark.parametrize(
    ("handler", "expected"),
    [
        (c.DeathPenalty(), [1, INF]),
        (c.StaticPenalty(10), [1, 32]),
        (c.StaticPenalty(optax.linear_schedule(0, 60, 6)), [1, 92]),
        (c.DynamicPenalty(), [1, 2 + (0.5 * 4) ** 2 * 3]),
        (c.MultistagePenalty(), [1, 2 + 8 * 3]),
        (c.MultistagePenalty(exponent=0.5), [1, 2 + 2 * 3]),
    ],
)
def test_penalties_in_the_fourth_iteration(handler, expected):
    points = score([1, 2], [0, 3])
    state = adapted(handler, points, points, Clock(3, 100))
    assert handler.penalised(state, points).tolist() == expected


def test_tessema_and_yen():
    # The NaN point, the last, must change nothing.
    points = score([0, 10, 5, INF], [[4, 0, 1, INF], [0, 0, 2, INF]])
    handler = c.TessemaYen()
    expected = [0.5 + 2 / 3 * 0.5, 1, np.hypot(0.5, 0.625) + 2 / 3 * 0.625 + 0.5 / 3]
    np.testing.assert_allclose(
        handler.penalised(adapted(handler, points, points), points)[:3], expected
    )
    infeasible = score([0, 10], [[4, 1]])
    assert handler.penalised(handler.init(infeasible), infeasible).tolist() == [1, 0.25]


def test_barbosa_and_lemonge():
    points = score([-9, 0, -3, INF], [[3, 0, 0, INF], [0, 0, 6, INF]])
    handler = c.BarbosaLemonge()
    state = adapted(handler, points, points)
    np.testing.assert_allclose(state.coefficients, [4 * 1 / 5, 4 * 2 / 5])
    np.testing.assert_allclose(handler.penalised(state, points)[:3], [-4 + 2.4, 0, -3 + 9.6])


# Four trade-offs, whose coefficients are 1, 2, 4 and 8; a plain win; and an invalid point.
NEW = score([8, 1, -4, 2, -1, INF], [0, 0, 2, 0, 0, INF])
BEST = score([0, 0, 0, 0, 0, 0], [1, 1, 1, 1, 1, 1])


@pytest.mark.parametrize(
    ("rate", "coefficient"),
    [(0, 0), (0.125, 0.5), (0.25, 1), (0.5, 2), (0.625, 3), (0.9, 6.4), (1, 8), (1.5, 12)],
)
def test_equation_29(rate, coefficient):
    state = adapted(c.EquivalentPenalty(rate, adaptive=False), NEW, BEST)
    assert state.coefficient == pytest.approx(coefficient)


def test_equation_32_raises_the_rate_once_some_best_is_feasible():
    assert adapted(c.EquivalentPenalty(), NEW, BEST).coefficient == pytest.approx(6.4)
    best = BEST._replace(violation=BEST.violation.at[4:].set(0))
    rate = 0.9 + 0.1 * (1 - 2 / 6)
    assert adapted(c.EquivalentPenalty(), NEW, best).coefficient == pytest.approx(
        4 + 4 * (4 * rate - 3)
    )


def test_with_no_trade_off_the_coefficient_stays():
    handler = c.EquivalentPenalty()
    state = adapted(handler, NEW, BEST)
    assert handler.update(state, BEST, BEST, NOW) == state


@given(st.sampled_from([3, 50, 200]), st.floats(0, 1), st.integers(0, 999))
def test_the_coefficient_interpolates_the_sorted_list(size, rate, seed):
    ties = np.random.default_rng(seed).integers(-3, 12, size).astype(float)
    ties[0] = 1
    new, best = score(ties, np.zeros(size)), score(np.zeros(size), np.ones(size))
    ordered = np.concatenate([[0], np.sort(ties[ties > 0])])
    expected = np.interp(rate * (len(ordered) - 1), np.arange(len(ordered)), ordered)
    state = jax.jit(adapted, static_argnums=3)(c.EquivalentPenalty(rate, False), new, best, NOW)
    assert state.coefficient == pytest.approx(expected)


def test_the_epsilon_level_falls_from_a_quantile_to_zero():
    points = score([0] * 11, [*range(10, 0, -1), INF])._replace(
        objective=jnp.array([0] * 10 + [INF])
    )
    handler = c.EpsilonConstrained(quantile=0.2, until=0.5, exponent=2)
    levels = [adapted(handler, points, points, Clock(t, 100)).threshold for t in (0, 25, 50, 80)]
    assert levels == [2, 0.5, 0, 0]
    a, b = score([1, 1], [2, 3]), score([5, 5], [0, 0])
    assert handler.prefers(handler.init(points), a, b).tolist() == [True, False]


@pytest.mark.parametrize(
    ("inside", "generation", "forcing", "factor"),
    [
        (1, 1, True, 1.382),
        (2, 1, True, 1),
        (3, 1, True, 0.618),
        (2, 50, True, 0.618),
        (2, 50, False, 1),
    ],
)
def test_adaptive_relaxation(inside, generation, forcing, factor):
    handler = c.AdaptiveRelaxation(forcing)
    state = handler.init(score([0, 0, INF], [3, 10, INF]))
    best = score([0] * 4, [1] * inside + [20] * (4 - inside))
    assert handler.update(state, best, best, Clock(generation, 100)).threshold == 10 * factor


def test_stochastic_ranking_ignores_violations_at_its_rate_and_is_antisymmetric():
    random, handler = np.random.default_rng(0), c.StochasticRanking(0.45)
    a = score(random.uniform(0, 1, 20_000), random.uniform(1, 2, 20_000))
    b = score(random.uniform(2, 3, 20_000), np.zeros(20_000))
    state = adapted(handler, a, b)
    wins = handler.prefers(state, a, b)
    assert wins.mean() == pytest.approx(0.45, abs=0.015)
    assert (wins != handler.prefers(state, b, a)).all()
    assert (wins != handler.prefers(adapted(handler, a, b, Clock(2, 100)), a, b)).mean() > 0.45
    assert handler.prefers(state, a._replace(violation=b.violation), b).all()


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_normalised_violations_do_not_depend_on_a_constraints_unit(unit):
    def wins(inner, inequality, equality):
        handler = c.Normalised(inner)
        score = Score(jnp.zeros(3), handler.measure(jnp.array(inequality), jnp.array(equality)))
        state = handler.update(handler.init(score), score, score, Clock(1, 9))
        first, second = (jax.tree.map(lambda a, i=i: a[..., i], score) for i in (0, 1))
        return bool(handler.prefers(state, first, second))

    # As shares of the third point's, the first has 0.1 + 0.1 + 0.5, and the second 0.8 + 0 + 0.1.
    rows = [[1.0, 8, 10], [unit, 0, 10 * unit]], [[5.0, 1, 10]]
    assert wins(c.FeasibilityRule(), *rows) and not wins(c.Dominance(), *rows)
    assert wins(c.Dominance(), rows[0], [[1.0, 1, 10]])
    with pytest.raises(ValueError, match="no weights"):
        c.Normalised(c.FeasibilityRule(measure=c.Sum(weights=[1])))
