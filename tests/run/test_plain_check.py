"""Answers are checked against the user's own functions, and no check can lose them."""

import itertools
import runpy
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DISC, ROOT, flat_and_traced, so_far

import jaxpso
from jaxpso import Problem
from jaxpso._diagnose import answer
from jaxpso._diagnose.plain_calls import find_disagreement
from jaxpso._engine.evaluator import call_functions
from jaxpso._jobs import job
from jaxpso._jobs.pareto import mark_as_front

SWARM = {"algorithm": jaxpso.pso(size=20), "max_evals": 200}


def two_faced(x):
    """It is 1 higher for a number than for a traced value."""
    return x @ x + (not isinstance(x, jax.core.Tracer))


def stepped(problem):
    state = jaxpso.init(problem, key=0, **SWARM)
    while not state.done:
        state = jaxpso.step(state)
    return state.result


FRONT_DOORS = {
    "minimize": lambda problem: jaxpso.minimize(problem, runs=3, **SWARM).best,
    "solve": lambda problem: jaxpso.solve(problem, key=0, **SWARM),
    "step": stepped,
    "refine": lambda problem: jaxpso.refine(problem, jaxpso.minimize(DISC, **SWARM)),
}


@pytest.mark.parametrize("door", FRONT_DOORS)
def test_a_difference_is_an_error_with_both_values_a_cause_and_the_result(door):
    with pytest.raises(ValueError, match="do not trust this result") as caught:
        FRONT_DOORS[door](Problem(two_faced, [1, 1], 2))
    fun = float(caught.value.result.best.fun)
    assert f"the objective is {fun + 1:.9g}, not {fun:.9g}" in str(caught.value)
    assert "treats a traced value otherwise" in str(caught.value)


def test_a_constraint_is_named_and_randomness_is_recognised():
    random = np.random.default_rng(0)
    problem = Problem(jnp.sum, [1, 1], 2, inequality=lambda x: {"risk": x[0] - random.normal()})
    with pytest.raises(ValueError, match=r"risk is .* random or keep a state"):
        jaxpso.minimize(problem, **SWARM)


def test_a_finished_checkpoint_is_checked_too(tmp_path):
    for _ in range(2):
        with pytest.raises(ValueError, match="do not trust"):
            jaxpso.minimize(Problem(two_faced, [1, 1], 2), checkpoint=tmp_path / "c", **SWARM)


def test_a_warning_that_is_an_error_loses_no_result():
    wire = Problem(lambda r: r, 0, 0.1, equality=lambda r: r**2 - 1e-5, equality_tol=1e-4)
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("error")
        found = jaxpso.minimize(wire, **SWARM)
    assert found.evals == 200 and "equality_tol is wide" in str(shown[0].message)


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
@pytest.mark.parametrize("check", [(answer, "find_disagreement"), (job, "warn_of_scales")])
def test_a_check_that_fails_loses_no_result(check, error, monkeypatch):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(*check, fail)
    assert so_far(jaxpso.minimize, DISC, error=error, **SWARM).evals == 200


def test_a_black_box_gets_no_extra_call():
    calls = itertools.count()
    problem = jaxpso.black_box(Problem(lambda x: x @ x + 0 * next(calls), [1, 1], 2))
    assert jaxpso.minimize(problem, **SWARM).evals == next(calls)


def known_problems():
    for path in sorted((ROOT / "problems").glob("*.py")):
        problem = runpy.run_path(str(path))["problem"]
        is_a_front = path.stem in ("stiff_welded_beam", "two_bar_truss")
        yield path.stem, mark_as_front(problem, 10) if is_a_front else problem
    for name in jaxpso.suites.names():
        yield name, jaxpso.suites.get(name)


@pytest.mark.slow
def test_it_is_silent_on_the_designs_and_the_suites(precision):
    for name, problem in known_problems():
        flat, functions = flat_and_traced(problem)
        shares = np.random.default_rng(0).uniform(size=(flat.box.size, 3))
        lower, upper = flat.box.search_bounds()
        points = np.asarray(flat.box.points(lower + shares * (upper - lower)), precision)
        values = jax.device_get(call_functions(functions, points))
        for column in range(3):
            own = jax.tree.map(lambda rows, column=column: rows[..., column], values)
            assert not find_disagreement(problem, flat, functions, points[:, column], own), name
