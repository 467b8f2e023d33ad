"""The default solver pays for no point of a black box twice, and spends all that it is given."""

import itertools

import chex
import numpy as np
import pytest

import jaxpso
from jaxpso import Evaluation, Problem, black_box, minimize, pareto
from jaxpso._black_box.memory import Memory
from jaxpso._problem import lattice
from jaxpso._problem.box import Box
from jaxpso.variables import Choice, Integer, Permutation, Real

GRID = {"n": Integer(0, [4, 5]), "option": Choice([1.0, 2.5, 4.0]), "order": Permutation(3)}
POINTS_OF_THE_GRID = 5 * 6 * 3 * 6


def flatten(x):
    return tuple(np.hstack([x[name] for name in sorted(x)]).tolist())


def rough(x):
    return float(np.sin(np.array(flatten(x)) @ np.arange(3, 3 + len(flatten(x))) * 12.9898))


def record(function, variables, **calling):
    calls = []

    def call(x):
        calls.append(flatten(x))
        return function(x)

    return black_box(Problem(call, variables=variables), **calling), calls


def least_on_the_grid():
    parts = itertools.product(range(5), range(6), [1, 2.5, 4], itertools.permutations(range(3)))
    return min(rough({"n": [a, b], "option": c, "order": d}) for a, b, c, d in parts)


@pytest.mark.parametrize("budget", [POINTS_OF_THE_GRID, 5000, None])
def test_a_finite_space_is_exhausted(budget):
    problem, calls = record(rough, GRID)
    result = minimize(problem, max_evals=budget)
    assert len(set(calls)) == POINTS_OF_THE_GRID and result.fun == least_on_the_grid()
    # The one call more checks the best point.
    assert result.evals == len(calls) == min(POINTS_OF_THE_GRID + 1, budget or np.inf)


def test_the_models_exhaust_a_small_space():
    problem, calls = record(rough, {"n": Integer(0, [3, 2]), "option": Choice([1.0, 2.0])})
    assert minimize(problem, max_evals=24).evals == len(set(calls)) == 24


@pytest.mark.parametrize(
    "variables",
    [
        {"n": Integer(-20, [20] * 3)},
        {"n": Integer(0, [9, 9]), "x": Real(0, 1)},
        {"x": Real(1, [2] * 3)},
    ],
    ids=["integers", "mixed", "a corner"],
)
def test_the_whole_budget_goes_to_different_points(variables):
    problem, calls = record(lambda x: float(np.sum(np.square(flatten(x)))), variables)
    result = minimize(problem, max_evals=3001, log=True)
    assert result.evals == len(calls) == 3001 and len(set(calls)) == 3000
    assert result.log.to_pandas().evals.tolist() == list(range(1, 3002))


def test_a_front_pays_for_no_point_twice():
    problem, calls = record(lambda x: [rough(x), sum(flatten(x))], GRID)
    front = pareto.minimize(problem, max_evals=3000)
    assert front.evals == len(calls) == len(set(calls)) == POINTS_OF_THE_GRID


def test_the_first_feasible_call_has_its_own_number():
    def needle(x):
        return Evaluation(0.0, float(flatten(x) != (3, 4, 2.5, 2, 0, 1)))

    problem, calls = record(needle, GRID)
    result = minimize(problem, max_evals=3000)
    assert result.first_feasible_evals == 1 + calls.index((3, 4, 2.5, 2, 0, 1))


def test_calls_that_all_fail_are_not_repeated():
    problem, calls = record(lambda x: np.nan, GRID)
    assert minimize(problem, max_evals=3000).reason == "failed"
    assert len(calls) == len(set(calls)) == POINTS_OF_THE_GRID


def test_a_run_ends_once_its_precondition_admits_no_new_point():
    variables = {"n": Integer(0, [30, 30])}
    problem, calls = record(rough, variables, precondition=lambda x: x["n"].sum() - 3)
    assert minimize(problem, max_evals=3000).reason == "converged"
    assert len(calls) - 1 == len(set(calls)) == 10


def test_the_memory_outlasts_a_checkpoint(tmp_path):
    variables = {"n": Integer(-9, [9] * 3)}
    problem, _ = record(lambda x: float(np.sum(x["n"] ** 2)), variables)
    whole = minimize(problem, max_evals=2600, log=True)
    options = {"checkpoint": tmp_path / "c", "log": True}
    for stop in 700, 1900:
        minimize(problem, max_evals=2600, callback=lambda p, stop=stop: p.evals > stop, **options)
    resumed = minimize(problem, max_evals=2600, **options)
    columns = ["n[0]", "n[1]", "n[2]"]
    chex.assert_trees_all_equal(*(r.log.to_pandas()[columns].to_numpy() for r in (resumed, whole)))

    longer = minimize(problem, max_evals=3000, **options).log.to_pandas()
    assert len(longer) == 3000 and longer.duplicated(columns).sum() == 2


def test_a_papers_algorithm_still_pays_for_every_point():
    problem, calls = record(rough, {"n": Integer(0, 3)})
    assert minimize(problem, jaxpso.pso(size=10), max_evals=200).evals == len(calls) == 200


@pytest.mark.parametrize("seed", range(3))
def test_a_memory_answers_as_the_function_would(seed):
    random, memory, seen = np.random.default_rng(seed), Memory(), set()
    for _ in range(20):
        points = random.integers(-2, 3, (9, 2)) * random.choice([-1.0, 1.0])
        values, is_new = points @ [[1, 2], [10, 3]], memory.find_new(points)
        assert sorted(map(tuple, points[is_new])) == sorted(set(map(tuple, points)) - seen)
        np.testing.assert_array_equal(memory.recall(points, is_new, values[is_new]), values)
        memory.add(points[is_new], values[is_new])
        seen |= set(map(tuple, points))
        memory = Memory.from_saved(Memory.as_saved({0: memory}))[0]


def test_nearby_points_are_points_of_the_box():
    box = Box.of(Problem(None, variables=GRID))
    every = lattice.list_points(box)
    assert len(np.unique(every, axis=0)) == lattice.count_points(box) == POINTS_OF_THE_GRID
    for reach in 0.001, 1:
        nearby = lattice.perturb(box, every, reach, np.random.default_rng(0))
        assert set(map(tuple, nearby)) <= set(map(tuple, every)) and (nearby != every).any()
