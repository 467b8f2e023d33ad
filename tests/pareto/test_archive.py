"""Dominance, crowding and the archive, against brute force and against pymoo."""

import jax
import numpy as np
import pytest
from fronts import dominates
from hypothesis import given
from hypothesis import strategies as st
from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting
from scipy import stats

from jaxpso._core.draws import Draws
from jaxpso._engine import dominance
from jaxpso._results.indicators import keep_undominated
from jaxpso._solvers.fronts import nsga2, variation

SEEDS = st.integers(0, 2**32 - 1)
by_spacing = jax.jit(dominance.rank_by_spacing)


def population(seed, objectives, count=40):
    """Rows with many ties and twins, of which some are infeasible and some have failed."""
    random = np.random.default_rng(seed)
    rows = random.integers(0, random.choice([4, 1000]), (count, objectives)).astype(float)
    violation = random.choice([0, 0.5, 2, np.inf], count, p=random.dirichlet([3, 1, 1, 1]))
    return np.where(np.isinf(violation)[:, None], np.nan, rows), violation


@pytest.mark.parametrize(("objectives", "count"), [(2, 40), (3, 40), (5, 40), (2, 600)])
@given(seed=SEEDS)
def test_the_order_is_the_undominated_then_the_dominated_then_the_infeasible(
    objectives, count, seed
):
    rows, violation = population(seed, objectives, count)
    order, is_kept, _ = map(np.asarray, by_spacing(rows.T, violation))
    is_feasible = violation == 0
    has_earlier_twin = np.triu((rows[:, None] == rows).all(axis=-1), 1)
    dominators = (dominates(rows, rows) | has_earlier_twin)[is_feasible].sum(axis=0)
    np.testing.assert_array_equal(is_kept, is_feasible & (dominators == 0))
    assert sorted(order) == list(range(count))
    keys = list(zip(violation[order], (dominators * is_feasible)[order], strict=True))
    assert keys == sorted(keys)
    if is_feasible.any():
        best = rows[order[: objectives + 1]][is_kept[order[: objectives + 1]]].min(axis=0)
        np.testing.assert_array_equal(best, rows[is_feasible].min(axis=0))


@given(seed=SEEDS)
def test_cutting_the_order_short_keeps_the_points_that_are_farthest_apart(seed):
    along = np.random.default_rng(seed).random(40)
    ranking = by_spacing(np.stack([along, 1 - along]), np.zeros(40))
    distances = abs(along[:, None] - along) * 2**0.5 / np.ptp(along)
    to_an_earlier = np.where(np.tri(40, k=-1), distances, np.inf).min(axis=1)
    np.testing.assert_allclose(ranking.spacing, to_an_earlier, atol=1e-6)
    inner = [
        index for index in np.asarray(ranking.order) if along.min() < along[index] < along.max()
    ]
    assert (np.diff(np.minimum(to_an_earlier[inner], 9)) <= 1e-6).all()


@given(seed=SEEDS)
def test_with_credit_no_kept_point_dominates_another_and_some_point_is_kept(seed):
    random = np.random.default_rng(seed)
    rows, grade = random.random((40, 2)), random.integers(0, 4, 40).astype("int32")
    ranking = by_spacing(rows.T, np.zeros(40), grade, np.full(2, random.choice([0.01, 0.3, 2])))
    survivors = rows[np.asarray(ranking.kept)]
    assert len(survivors) and not dominates(survivors, survivors).any()


front_numbers = jax.jit(nsga2.number_fronts, static_argnums=2)
crowding_distances = jax.jit(nsga2.measure_crowding)


@pytest.mark.parametrize("objectives", [2, 4])
@given(seed=SEEDS)
def test_fronts_and_crowding_distances_are_pymoos(objectives, seed):
    rows = np.random.default_rng(seed).random((40, objectives))
    numbers = front_numbers(rows.T, np.ones(40, bool), 40)
    distances = np.asarray(crowding_distances(rows.T, numbers))
    for number, members in enumerate(NonDominatedSorting().do(rows)):
        assert (np.asarray(numbers)[members] == number).all()
        # pymoo takes the mean over the objectives, and has no distance in a front of one.
        theirs = objectives * calc_crowding_distance(rows[members]) if len(members) > 1 else np.inf
        np.testing.assert_allclose(distances[members], theirs)


@pytest.mark.parametrize("objectives", [2, 3, 5])
@given(seed=SEEDS)
def test_the_undominated_rows_are_those_of_brute_force(objectives, seed):
    rows = np.random.default_rng(seed).integers(0, 30, (300, objectives)).astype(float)
    expected = np.unique(rows[~dominates(rows, rows).any(axis=0)], axis=0)
    np.testing.assert_array_equal(keep_undominated(rows), expected)


def test_crossovers_spread_factor_has_the_papers_distribution():
    ones, wide = np.ones((1, 20_000)), (np.full((1, 1), -1e6), np.full((1, 1), 1e6))
    children = variation.simulated_binary_crossover(
        (-ones, ones), wide, 0.9, 2.0, Draws(jax.random.key(0))
    )
    first, second = np.asarray(children).reshape(2, -1)
    is_crossed = abs(first) != 1
    assert is_crossed.mean() == pytest.approx(0.45, abs=0.01)
    np.testing.assert_allclose(first, -second)
    fit = stats.kstest(abs(first[is_crossed]), lambda b: np.where(b < 1, b**3 / 2, 1 - b**-3 / 2))
    assert fit.pvalue > 0.01


def test_a_mutations_step_has_the_papers_distribution_cut_off_at_the_bound():
    start, box = np.full((1, 20_000), 0.2), (np.zeros((1, 1)), np.ones((1, 1)))
    steps = (
        np.asarray(variation.polynomial_mutation(start, box, 1.0, 3.0, Draws(jax.random.key(0))))
        - 0.2
    )
    assert (steps > 0).mean() == pytest.approx(0.5, abs=0.01)
    for side, room in (steps[steps > 0], 0.8), (-steps[steps < 0], 0.2):
        fit = stats.kstest(side, lambda d, room=room: (1 - (1 - d) ** 4) / (1 - (1 - room) ** 4))
        assert fit.pvalue > 0.01
