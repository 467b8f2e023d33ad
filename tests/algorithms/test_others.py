"""Other libraries' algorithms: evosax's, and solvers with a loop of their own."""

import itertools
import threading

import evosax.algorithms
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rules import Recorder, awkward
from support import DISC, python

import jaxpso
from jaxpso import Evaluation, Problem
from jaxpso._solvers.adapters.evosax import _convert_ranks


@pytest.mark.parametrize("name", ["CMA_ES", "DifferentialEvolution", "PSO"])
def test_evosax_solves_a_constrained_problem(name):
    algorithm = jaxpso.from_evosax(getattr(evosax.algorithms, name), size=20)
    found = jaxpso.minimize(DISC, algorithm, runs=3, max_evals=4000)
    assert found.feasible.all() and np.median(found.fun) < 16.01


def test_a_generation_gets_its_own_ranks_and_remembered_points_lie_between():
    fitness = _convert_ranks(jnp.array([4, 1, 2, 0, 3, 6, 5]), size=3)
    assert fitness[:3].tolist() == [2, 0, 1]
    assert np.argsort(fitness).tolist() == [3, 1, 2, 4, 0, 6, 5]


def test_evosaxs_settings_are_checked_and_swept():
    def found_with(deviation):
        algorithm = jaxpso.from_evosax(evosax.algorithms.SimpleES, size=8, std_init=deviation)
        return jaxpso.solve(DISC, algorithm, key=0, max_evals=8).x

    narrow, wide = jax.vmap(found_with)(jnp.array([0, 1.0]))
    assert abs(narrow).max() <= 1 and not np.allclose(narrow, wide)
    with pytest.raises(ValueError, match="did you mean 'std_init'"):
        jaxpso.from_evosax(evosax.algorithms.CMA_ES, std_int=1)
    with pytest.raises(TypeError, match="kind must be a class from evosax"):
        jaxpso.from_evosax("CMA_ES")


def test_evosax_is_optional():
    assert python("-c", "import sys, jaxpso; print('evosax' in sys.modules)").stdout == "False\n"


def random_search(evaluate, lower, upper, seed):
    random = np.random.default_rng(seed)
    while True:
        try:
            evaluate(random.uniform(lower - 0.5, upper + 0.5))
        except Exception:
            continue


@pytest.mark.parametrize("xp", [np, jnp], ids=["a black box", "traced"])
def test_an_external_solver_is_kept_to_the_rules_and_ended(xp, precision):
    recorder, threads = Recorder(), threading.active_count()
    problem = awkward(xp, recorder)
    problem = jaxpso.black_box(problem) if xp is np else problem
    found = jaxpso.minimize(problem, jaxpso.external(random_search), max_evals=600)
    feasible, _ = recorder.check(found, 600)
    assert found.evals == 600 and found.first_feasible_evals == feasible[0] + 1
    assert threading.active_count() == threads


def test_it_sees_values_and_stops_exactly_at_a_target_or_when_it_returns():
    seen = []

    def along_a_ray(evaluate, lower, upper, seed):
        seen.extend(evaluate(np.array([0.6, 0.8]) * share) for share in np.arange(1, 7) / 4)

    algorithm = jaxpso.external(along_a_ray)
    whole = jaxpso.minimize(DISC, algorithm, history=True)
    assert (whole.reason, whole.evals) == ("converged", 6) and whole.history.evals[-1] == 6
    assert seen[-1].objective == pytest.approx(3.5**2) and seen[-1].violation == pytest.approx(1.25)
    assert seen[0].inequality.shape == (1,) and seen[0].equality.shape == (0,)
    early = jaxpso.minimize(DISC, algorithm, target=4.6**2)
    assert (early.reason, early.evals, len(seen)) == ("target", 2, 7)


def test_rows_are_cut_at_the_budget_and_runs_have_their_own_seeds():
    seeds = []

    def in_rows(evaluate, lower, upper, seed):
        seeds.append(seed)
        while True:
            assert evaluate(np.zeros((300, 2))).objective.shape == (300,)

    found = jaxpso.compare({"rows": jaxpso.external(in_rows)}, DISC, runs=3, max_evals=700)
    assert (found.results["problem"]["rows"].evals == 700).all() and len(set(seeds)) == 3


def test_patience_and_a_time_limit_end_it():
    def stuck(evaluate, lower, upper, seed):
        while True:
            evaluate(lower)

    idle = jaxpso.minimize(DISC, jaxpso.external(stuck), patience=30)
    assert (idle.reason, idle.evals) == ("converged", 31)
    timed = jaxpso.minimize(DISC, jaxpso.external(stuck), max_evals=10**9, time_limit=0.5)
    assert timed.reason == "time_limit" and timed.evals > 0


def test_a_checkpoint_keeps_finished_runs_and_starts_the_others_again(tmp_path):
    calls = itertools.count()

    def simulate(x):
        if next(calls) == 70:
            raise OSError("no licence")
        return Evaluation(x @ x, inequality=0.5 - x[0])

    problem, algorithm = (
        jaxpso.black_box(Problem(simulate, [-1, -1], 1)),
        jaxpso.external(random_search),
    )
    options = {"runs": 2, "max_evals": 50}
    with pytest.raises(OSError, match="no licence"):
        jaxpso.minimize(problem, algorithm, checkpoint=tmp_path / "c", **options)
    resumed = jaxpso.minimize(problem, algorithm, checkpoint=tmp_path / "c", **options)
    assert next(calls) < 71 + 55
    np.testing.assert_array_equal(resumed.x, jaxpso.minimize(problem, algorithm, **options).x)


def test_mistakes_are_refused():
    algorithm = jaxpso.external(lambda evaluate, lower, upper, seed: evaluate([0, 0, 0]))
    with pytest.raises(ValueError, match=r"flat point of shape \(2,\)"):
        jaxpso.minimize(DISC, algorithm)
    for front_door in jaxpso.solve, jaxpso.init:
        with pytest.raises(TypeError, match="use minimize or compare"):
            front_door(DISC, algorithm, key=0)
    with pytest.raises(ValueError, match="x0 cannot reach"):
        jaxpso.minimize(DISC, algorithm, x0=[0, 0])
    with pytest.raises(TypeError, match=r"solver\(evaluate, lower, upper, seed\)"):
        jaxpso.external(lambda evaluate: None)
