"""The CEC 2020 real-world problems, against the values of the organisers' program."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import computing_in

from jaxpso import suites

VALUES = json.loads((Path(__file__).parents[1] / "data" / "cec2020-values.json").read_text())
NAMES = tuple(f"rc{number:02}" for number in (*range(1, 24), *range(25, 34), *range(44, 51)))
CORRECTED = {"rc13": 26887.422211, "rc18": 6059.714335, "rc28": 16958.2023, "rc30": 2.65855917}
INTEGERS = {
    "rc08": [1],
    "rc09": [2],
    "rc10": [2],
    "rc11": [4, 5],
    "rc12": [3, 4, 5, 6],
    "rc13": [3, 4],
    "rc14": [0, 1, 2],
    "rc18": [0, 1],
    "rc22": range(9),
    "rc26": range(22),
    "rc28": [2],
    "rc30": [0, 2],
}


def evaluate(name, x):
    return jax.jit(suites.get(name).evaluate)(np.array(x, dtype=float))


def flat(evaluation):
    return jnp.hstack([part for part in evaluation if part is not None])


def test_the_suite_has_the_39_problems_in_order():
    assert suites.names("cec2020") == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_bounds_integers_optimum_and_budget(name):
    problem, listed = suites.get(name), VALUES[name]
    np.testing.assert_array_equal(problem.lower, listed["lower"])
    np.testing.assert_array_equal(problem.upper, listed["upper"])
    declared = [] if problem.integer is None else np.flatnonzero(problem.integer).tolist()
    assert declared == list(INTEGERS.get(name, []))
    assert problem.optimum == CORRECTED.get(name, listed["listed_best"])
    assert problem._budget == listed["budget"]
    assert (problem.inequality_tol, problem.equality_tol) == (0, 1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_values_agree_with_the_organisers_under_jit(name):
    listed = VALUES[name]
    for found, key in zip(evaluate(name, listed["x"]), "fgh", strict=True):
        if listed[key] == []:
            assert found is None
        else:
            assert found.shape == np.shape(listed[key])
            assert found.tolist() == pytest.approx(listed[key], rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("name", NAMES)
def test_a_batch_traces_in_float32(name):
    points = jax.ShapeDtypeStruct((3, len(VALUES[name]["x"])), np.float32)
    with computing_in("float32"):
        found = jax.eval_shape(jax.vmap(suites.get(name).evaluate), points)
    assert all(part.dtype == np.float32 and len(part) == 3 for part in jax.tree.leaves(found))


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("rc13", [38.79193231951837, 27, 45, 78, 33]),
        ("rc18", [13, 7, 42.0984455958549, 176.6365958424394]),
        ("rc30", [9, 1.22304101, 36]),
        ("rc33", [1] * 30),
    ],
)
def test_a_known_solution_is_feasible_and_gives_the_optimum(name, x):
    found = evaluate(name, x)
    assert float(found.objective) == pytest.approx(suites.get(name).optimum, rel=1e-8)
    assert np.max(found.inequality) <= 1e-6


def test_halves_round_away_from_zero():
    objective = suites.get("rc08").objective
    assert [objective(np.array([0, y])) for y in (-0.5, -0.49, 0.49, 0.5)] == [-1, 0, 0, 1]


@pytest.mark.parametrize("teeth", [[14, 17, 14, 124], [48, 17, 14, 48], [48, 17, 48, 48]])
def test_rc22_marks_gears_that_form_no_triangle(teeth):
    assert evaluate("rc22", [20, 20, *teeth, 1, 1, 1]).inequality[7] == 1e6


def test_rc26_marks_the_stresses_of_a_stage_with_no_centre_distance():
    found = evaluate("rc26", [20] * 8 + [1] * 4 + [3, 4, 3, 5, 6] + [3] * 5)
    assert np.flatnonzero(found.inequality == 1e6).tolist() == [1, 5]
    assert np.isfinite(flat(found)).all()


def test_rc28_changes_formula_for_balls_above_an_inch():
    below, above = (
        evaluate("rc28", [125, ball, *VALUES["rc28"]["x"][2:]]).objective
        for ball in (25.4, 25.4 + 1e-9)
    )
    assert float(above / below) == pytest.approx(3.647 / 25.4**0.4, rel=1e-8)


def test_rc44_has_finite_slopes_with_turbines_that_coincide_or_feel_no_wake():
    x = np.array(VALUES["rc44"]["x"])
    x[:4] = 40
    slopes = jax.jit(jax.grad(lambda x: flat(suites.get("rc44").evaluate(x)).sum()))(x)
    assert np.isfinite(slopes).all()
