"""Problems as people first write them: they work, or the error shows the remedy."""

import types
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import made_result

import jaxpso
from jaxpso import Evaluation, Problem, black_box

SWARM = {"algorithm": jaxpso.pso(size=20), "max_evals": 4000}
INF = np.inf


def sphere(x):
    return (x**2).sum()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[3],
        lambda x: x[-4],
        lambda x: sum(x[i] for i in range(1, 4)),
        lambda x: x[np.array([1, 3])].sum(),
        lambda x: x[jnp.arange(3) + 1].sum(),
        lambda x: (2 * x).reshape(1, 3)[:, 3].sum(),
        jax.jit(lambda x: x[3]),
        lambda x: jax.lax.fori_loop(0, 2, lambda i, total: total + x[3], 0.0),
    ],
)
def test_a_constant_index_past_the_end_is_refused(function):
    problem = Problem(sphere, [0] * 3, 1, inequality=function)
    for call in jaxpso.minimize, lambda problem: jaxpso.solve(problem, key=0):
        with pytest.raises(IndexError, match=r"index (3|-4) on an axis of length 3.*from 0 to 2"):
            call(problem)


def test_indices_that_are_meant_pass():
    def objective(x):
        padded = x.at[np.array([0, 5])].get(mode="fill", fill_value=0)
        return (
            x[-3] + x[1:9].sum() + padded.sum() + x[x[0].astype(int) + 7] + x[np.array([-1, 2])][1]
        )

    assert jaxpso.init(Problem(objective, [0] * 3, 1), jaxpso.pso(), key=0).result.evals == 0


SIZES = [4.0, 1.6, 2.5]


@pytest.mark.parametrize(
    "lookup",
    [
        lambda x: jnp.array(SIZES)[x],
        lambda x: np.array(SIZES)[x],
        lambda x: SIZES[x],
        lambda x: SIZES[int(x)],
        lambda x: dict(enumerate(SIZES))[x],
        lambda x: jnp.take(jnp.array(SIZES), x),
    ],
)
def test_a_lookup_by_an_integer_variable_is_shown_how(lookup):
    with pytest.raises(TypeError, match=r"jnp.asarray\(table\)\[x.astype\(int\)\]"):
        jaxpso.minimize(Problem(lookup, 0, 2, integer=True))


@pytest.mark.parametrize(("table", "error"), [(SIZES, TypeError), (np.array(SIZES), IndexError)])
def test_a_black_box_is_shown_too(table, error):
    with pytest.raises(error, match=r"table\[int\(x\)\]"):
        jaxpso.minimize(black_box(Problem(lambda x: table[x], 0, 2, integer=True)), **SWARM)


FRAME = pd.DataFrame({"t": [0.0, 1, 2], "y": [0.0, 2, 4]})
LINE = optimize.LinearConstraint([[1]], 0, 1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jaxpso.minimize(sphere, [(0, 1)]), "Problem.*differential_evolution"),
        (lambda: jaxpso.minimize(sphere, [0], bounds=[(0, 1)]), "Problem.*differential_evolution"),
        (lambda: Problem(sphere, [(0, 1), (0, 1)]), r"not pairs.*zip\(\*bounds\)"),
        (lambda: Problem(sphere, optimize.Bounds(0, 1)), "differential_evolution"),
        (lambda: Problem(sphere, bounds=[(0, 1)]), "takes no bounds"),
        (lambda: Problem(sphere, 0, 1, constraints=LINE), "inequality=g"),
        (lambda: Problem(sphere, 0, 1, inequality=[LINE]), "not SciPy's.*differential_evolution"),
        (lambda: Problem(sphere, 0, 1, equality={"type": "eq", "fun": sphere}), "not SciPy's"),
        (lambda: jaxpso.minimize(Problem(lambda a, b: a, [0, 0], 1)), r"objective.*\(a, b\).*\*x"),
        (lambda: Problem(sphere, 0, 1, args=3).evaluate(np.ones(1)), r"f\(x, args\), since"),
        (
            lambda: jaxpso.minimize(Problem(lambda x, d: (x * d["t"]).sum(), 0, 1, args=FRAME)),
            "args, a DataFrame.*to_numpy",
        ),
        (
            lambda: jaxpso.minimize(
                Problem(lambda x, d: d["f"].t @ x, [0] * 3, 1, args={"f": FRAME})
            ),
            r"args\['f'\], a DataFrame",
        ),
    ],
)
def test_the_error_shows_the_remedy(call, words):
    with pytest.raises(TypeError, match=words):
        call()


@pytest.mark.parametrize("wrap", [lambda problem: problem, black_box])
def test_an_objective_that_returns_nothing_is_said_to(wrap):
    with pytest.raises(ValueError, match="returned None"):
        jaxpso.minimize(wrap(Problem(lambda x: None, 0, 1)), **SWARM)


def test_other_objects_in_args_reach_the_functions_as_they_are():
    def objective(x, args):
        return sphere(x * args["data"].t.to_numpy() - args["data"].y.to_numpy() * args["by"].gain)

    args = {"data": FRAME, "by": types.SimpleNamespace(gain=1.5)}
    assert jaxpso.minimize(Problem(objective, 0, 9, args=args), **SWARM).x == pytest.approx(3)


@pytest.mark.parametrize(
    ("lower", "upper", "expected"),
    [
        ([0, None], None, ([0, -INF], [INF, INF])),
        ([None, None], (None, 1), ([-INF, -INF], [INF, 1])),
        (
            {"a": None, "b": 0},
            {"a": [1, 2], "b": None},
            ({"a": [-INF] * 2, "b": 0}, {"a": [1, 2], "b": INF}),
        ),
        ({"a": None, "b": 0}, 1, ({"a": None, "b": 0}, {"a": None, "b": 1})),
        (
            {"a": (None, None), "b": 0},
            None,
            ({"a": (None, None), "b": 0}, {"a": (None, None), "b": INF}),
        ),
    ],
)
def test_none_is_no_bound_or_no_variable(lower, upper, expected):
    problem = Problem(sphere, lower, upper)
    assert jax.tree.map(np.ndarray.tolist, (problem.lower, problem.upper)) == expected


def test_a_model_with_empty_leaves_can_be_solved_and_saved(tmp_path):
    model = {"layers": [{"weight": np.zeros(2), "bias": None}, None], "depth": np.zeros(())}
    lower, upper = (jax.tree.map(lambda a, by=by: a + by, model) for by in (-3, 3))
    integer = jax.tree.map(lambda a: a.ndim == 0, model)
    problem = Problem(
        lambda m: sphere(m["layers"][0]["weight"] - 1) + (m["depth"] - 1.8) ** 2,
        lower,
        upper,
        integer=integer,
    )
    result = jaxpso.minimize(problem, x0=model, **SWARM)
    assert result.x["layers"][1] is None and result.x["depth"] == 2 and "depth" in str(result)
    result.save(tmp_path / "r")
    chex.assert_trees_all_equal(jaxpso.load(tmp_path / "r"), result, strict=True)


def test_pulls_may_be_negative():
    algorithm = jaxpso.pso(size=20, inertia=-0.2, cognitive=-0.05, social=3.0)
    assert jaxpso.minimize(Problem(sphere, [-5] * 3, 5), algorithm, max_evals=4000).fun < 1e-4


def blend(x):
    equality = {"mass": x[0] - 2, "traces": [x[1] - 4e-5, x[2:] - 0.5]}
    return Evaluation(x.sum(), inequality=[1 - x[0], -x[1]], equality=equality)


@pytest.mark.parametrize("wrap", [lambda problem: problem, black_box])
def test_each_constraint_may_have_its_own_tolerance(wrap, tmp_path):
    tolerances = {"mass": 0.1, "traces": [1e-8, np.array([1e-3, 0])]}
    problem = Problem(blend, [0] * 4, 3, equality_tol=tolerances, inequality_tol=np.array([0.5, 0]))
    result = jaxpso.minimize(wrap(problem), runs=2, max_evals=300, checkpoint=tmp_path / "c")
    np.testing.assert_allclose(result.x, [[1.9, 3.999e-5, 0.499, 0.5]] * 2, rtol=1e-5)
    assert result.feasible.all() and result[1].equality_tol["traces"][1].tolist() == [1e-3, 0]
    result.save(tmp_path / "r")
    chex.assert_trees_all_equal(jaxpso.load(tmp_path / "r"), result, strict=True)


def test_a_report_of_misses_uses_each_tolerance():
    pair = {"a": np.array([3.0]), "b": np.array([3.0])}
    result = made_result([1], 1.0, inequality=pair, inequality_tol=pair | {"b": np.array([2.0])})
    assert "b by 1\n" in str(result[0])
    assert "a by" not in str(result[0])


@pytest.mark.parametrize(
    "wrong",
    [{"mass": 0.1}, {"mass": 1, "traces": [1, [1, 2, 3]]}, [1, 2], {"mass": -1, "traces": 1}],
)
def test_a_tolerance_of_another_shape_is_refused(wrong):
    with pytest.raises(ValueError, match="equality_tol"):
        jaxpso.minimize(Problem(blend, [0] * 4, 3, equality_tol=wrong))


def said(problem, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jaxpso.minimize(problem, **options or SWARM)
    assert all(each.filename == __file__ for each in caught)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("wrap", [lambda problem: problem, black_box])
@pytest.mark.parametrize(
    ("equality", "is_wide"),
    [
        (lambda x: x[1] - 2e-6, True),
        (lambda x: x[1] - 3e-5 * x[0], True),
        (lambda x: 2e-4 * x[0] + 1e-4 * x[2] - 3e-4, True),
        (lambda x: x[1] - x[2], False),
        (lambda x: x[1] - x[2] ** 2, False),
        (lambda x: x[0] * x[1], False),
        (lambda x: x[1] + x[2] - 0.1, False),
    ],
)
def test_a_band_that_is_wide_beside_its_equality_is_named_alone(equality, is_wide, wrap):
    problem = Problem(
        lambda x: x[0] + x[1] - 0.5 * x[2] * (1 - 1e4 * x[2]),
        [0] * 3,
        [2, 1, 1],
        equality=lambda x: {"mass": x[0] - 1, "other": equality(x)},
        equality_tol=1e-4,
    )
    messages = said(wrap(problem), algorithm=jaxpso.psoepc(size=20), max_evals=4000)
    assert len(messages) == is_wide
    assert all("equality_tol" in m and "other" in m and "mass" not in m for m in messages)


def test_a_tolerance_below_the_rounding_is_said_once(precision):
    problem = Problem(sphere, [1e3, 1e3], 1e4, equality=lambda x: {"area": x[0] * x[1] - 2e7})
    problem = problem.replace(equality_tol=1e-4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jaxpso.compare(
            {"a": SWARM["algorithm"], "b": jaxpso.pso(size=20, inertia=0.5)},
            problem,
            runs=1,
            max_evals=4000,
        )
    assert len(caught) == (precision == "float32")
    assert all("area" in str(w.message) and "jax_enable_x64" in str(w.message) for w in caught)


@pytest.mark.parametrize("name", ["g03", "g05", "g11", "g13", "tp1", "tp2"])
def test_sound_problems_raise_no_doubt_at_their_optima(name):
    options = {
        "algorithm": jaxpso.pso(size=1),
        "max_evals": 1,
        "x0": jaxpso.suites.best_known(name),
    }
    assert said(jaxpso.suites.get(name), **options) == []


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxpso.Problem(jnp.sum, [0, 0], 1, workers=2),
        lambda: jaxpso.minimize(jaxpso.Problem(jnp.sum, [0, 0], 1), workers=2),
        lambda: jaxpso.pareto.minimize(jaxpso.Problem(jnp.abs, [0, 0], 1), workers=2),
    ],
)
def test_an_option_of_a_black_box_is_pointed_there(call):
    with pytest.raises(TypeError, match=r"black_box\(problem, workers=...\)"):
        call()


def test_a_key_before_the_args_is_told_the_order():
    def swapped(x, key, args):
        return x + jax.random.normal(key)

    with pytest.raises(TypeError, match=r"f\(x, args, key\)"):
        jaxpso.minimize(jaxpso.Problem(swapped, 0, 1, args={"mass": 1.0}, random=True))
