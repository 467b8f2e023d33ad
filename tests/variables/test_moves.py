"""The simple moves in discrete variables, and the searches that rest on them."""

import itertools

import jax.numpy as jnp
import moocore
import numpy as np
import pytest

from experiments import discrete_fronts
from jaxpso import Problem, cmaes, minimize, pareto, pso
from jaxpso._problem.box import Box
from jaxpso._solvers.moves import UNIFORMS_PER_MOVE, Moves
from jaxpso.variables import Choice, Integer, Permutation, Real


def list_neighbours(order):
    """Every swap, every move of one entry, and every reversal."""
    for i, j in itertools.permutations(range(len(order)), 2):
        swapped, moved, (low, high) = list(order), list(order), sorted((i, j))
        swapped[i], swapped[j] = order[j], order[i]
        moved.insert(j, moved.pop(i))
        mirrored = [*order[:low], *order[low : high + 1][::-1], *order[high + 1 :]]
        yield from map(tuple, (swapped, moved, mirrored))


def test_a_sweep_makes_every_simple_move():
    box = Box.of(Problem(None, variables=[Permutation(5), Choice(range(7))]))
    moves, order = Moves.of(box), [3, 0, 4, 1, 2]
    numbers = np.arange(moves.count(box.upper))
    points = np.tile([*order, 2.0], (len(numbers), 1))
    made = moves.apply(points, moves.enumerate(numbers, box.upper), box.lower, box.upper)
    expected = {(*each, 2) for each in list_neighbours(order)} | {(*order, k) for k in range(7)}
    assert set(map(tuple, made)) | {(*order, 2)} == expected


@pytest.mark.parametrize("seed", range(3))
def test_a_random_move_changes_only_discrete_variables_and_keeps_an_order_whole(seed):
    variables = [Permutation(4), Real(0, 1), Choice(range(3)), Integer(-2, [5, 5])]
    box, points = (
        Box.of(Problem(None, variables=variables)),
        np.tile([2, 0, 3, 1, 0.3, 1, 0, 4], (200, 1)),
    )
    moves = Moves.of(box)
    move = moves.draw(np.random.default_rng(seed).random((200, UNIFORMS_PER_MOVE)))
    made = moves.apply(points, move, box.lower, box.upper)
    assert (made != points).any(axis=1).all() and (made[:, 4] == 0.3).all()
    assert (np.sort(made[:, :4]) == np.arange(4)).all() and set(made[:, 5]) == {0, 1, 2}


def test_an_order_ends_where_no_simple_move_gains():
    flows, distances = np.random.default_rng(0).uniform(size=(2, 25, 25))

    def cost(order, xp=jnp):
        return (flows * xp.asarray(distances)[order][:, order]).sum()

    result = minimize(Problem(cost, variables=Permutation(25)), max_evals=40_000, runs=4)
    for order, fun in zip(result.x.tolist(), result.fun, strict=True):
        assert min(cost(np.array(each), np) for each in list_neighbours(order)) > fun - 1e-9


@pytest.mark.parametrize("make", [discrete_fronts.round_trip, discrete_fronts.knapsack])
def test_a_discrete_front_is_nearly_the_exact_one(make):
    problem, exact = make(9 if make is discrete_fronts.round_trip else 50)
    corner = exact.max(axis=0) + 0.1 * np.ptp(exact, axis=0)
    found = pareto.hypervolume(pareto.minimize(problem), corner)
    assert 0.98 < found / moocore.hypervolume(exact, ref=corner) < 1 + 1e-9


@pytest.mark.parametrize("algorithm", [None, pso(), cmaes()], ids=["default", "pso", "cmaes"])
def test_a_count_is_searched_by_its_logarithm(algorithm):
    variables = {"n": Integer(1, 10**6, log=True), "y": Real(0, 1)}
    problem = Problem(lambda x: jnp.log(x["n"] / 7) ** 2 + (x["y"] - 0.5) ** 2, variables=variables)
    result = minimize(problem, algorithm, max_evals=1500, log=True)
    counts = result.log.to_pandas()["n"]
    assert result.x["n"] == 7 and (counts % 1 == 0).all() and counts.between(1, 1e6).all()
    assert (counts[:8] < 1e4).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((0, 9, True), "above zero"), ((1, None, True), "finite"), ((1, 9, "yes"), "True or False")],
)
def test_a_count_without_a_logarithm_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=f"Integer: .*{message}"):
        Integer(*arguments)
