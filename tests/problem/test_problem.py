import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DISC, computing_in, python

import jaxpso
from jaxpso import Evaluation, Problem, constraints, swarm
from jaxpso._core.layout import Layout
from jaxpso._problem.box import Box


def never(x):
    raise AssertionError("called")


def test_building_a_problem_calls_nothing_and_keeps_its_arguments():
    problem = Problem(
        never, [0, 1], 3, inequality=never, integer=[True, False], name="n", optimum=2
    )
    assert (problem.objective, problem.inequality, problem.equality) == (never, never, None)
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([0, 1], [3, 3])
    assert (problem.integer.tolist(), problem.name, problem.optimum) == ([True, False], "n", 2)
    assert (problem.inequality_tol, problem.equality_tol) == (0, None)


@pytest.mark.parametrize(
    ("lower", "upper", "shapes"),
    [
        (0, 1, ()),
        ((0, 0, 0), 1, (3,)),
        (0, [[1, 2], [3, 4]], (2, 2)),
        ({"a": [0, 0], "b": 0}, 1, {"a": (2,), "b": ()}),
        ({"a": 0, "b": 0}, {"a": [1, 2], "b": 5}, {"a": (2,), "b": ()}),
        ([np.zeros(2), np.zeros(3)], 1, [(2,), (3,)]),
    ],
)
def test_bounds_take_the_structure_that_was_typed(lower, upper, shapes):
    problem = Problem(never, lower, upper)
    assert jax.tree.map(np.shape, problem.lower) == jax.tree.map(np.shape, problem.upper) == shapes


def test_a_problem_is_a_pytree_whose_text_arguments_stay_text():
    problem = DISC.replace(args={"scale": 2.0, "mode": "fast"}, integer=[True, False], name="disc")
    doubled = jax.jit(lambda p: jax.tree.map(lambda a: 2 * a, p))(problem)
    assert doubled.args == {"scale": 4, "mode": "fast"}
    assert (doubled.upper.tolist(), doubled.integer.tolist()) == ([4, 4], [True, False])


def sphere(x):
    return (x**2).sum()


def attempt(*arguments, algorithm=None, **keywords):
    return lambda: jaxpso.minimize(Problem(*arguments, **keywords), algorithm)


def run(**keywords):
    return lambda: jaxpso.minimize(DISC, **keywords)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (attempt(sphere, [0, 2], [1, 1]), ValueError, r"lower is above upper.*x\[1\]"),
        (attempt(sphere, {"w": np.nan}, 1), ValueError, "lower must be finite.* at w"),
        (attempt(sphere, 0, [1, -np.inf]), ValueError, "upper must be finite, or inf"),
        (attempt(sphere, 1e307, 1e308), ValueError, "lower and upper.*overflow"),
        (attempt(sphere, [0, 0], [1, 1, 1]), ValueError, "lower and upper disagree"),
        (attempt(sphere, {"a": 0}, {"b": 1}), ValueError, "lower and upper disagree"),
        (attempt(sphere, [[0, 0], [0]], 1), ValueError, "lower is ragged"),
        (attempt(sphere, [], []), ValueError, "empty"),
        (attempt(sphere, "0", 1), TypeError, "lower must be real"),
        (attempt(3, 0, 1), TypeError, "objective must be one function"),
        (attempt(None, 0, 1), ValueError, "objective is None"),
        (attempt(sphere, 0, 1, inequality=[sphere]), TypeError, "inequality must be one function"),
        (attempt(lambda x: x, [0, 0], 1), ValueError, "objective must give one number"),
        (attempt(lambda x: None, 0, 1), ValueError, "objective must give one number"),
        (attempt(lambda x: x * 1j, 0, 1), TypeError, "objective must give real"),
        (attempt(sphere, 0, 1, inequality=lambda x: x < 1), TypeError, "inequality.*booleans"),
        (attempt(sphere, 0, 1, equality=lambda x: None), TypeError, "equality returned None"),
        (attempt(lambda x: Evaluation(x, x), 0, 1, inequality=sphere), ValueError, "twice"),
        (attempt(lambda x: np.sin(x), 0, 1), TypeError, "black_box"),
        (attempt(lambda x: x if x > 0 else 0, 0, 1), TypeError, "black_box"),
        (attempt(sphere, 0, 1, equality_tol=-1), ValueError, "equality_tol"),
        (attempt(sphere, [0, 0], 1, integer=[True]), ValueError, "integer must be shaped"),
        (attempt(sphere, [0, 0], 1, integer=[0, 2]), TypeError, "integer must be booleans"),
        (attempt(sphere, 0.2, 0.8, integer=True), ValueError, "integer: no whole number"),
        (
            run(algorithm=jaxpso.pso(), max_evals=49),
            ValueError,
            "max_evals must be at least the swarm's size",
        ),
        (run(patience=0), ValueError, "patience must be at least 1"),
        (run(runs=0), ValueError, "runs must be at least 1"),
        (run(runs=2.5), ValueError, "runs must be a whole number"),
        (run(runs=10**12), ValueError, "runs=.* beyond memory"),
        (run(seed=0.5), TypeError, "seed"),
        (run(seed=2**70), ValueError, "seed"),
        (run(target=np.nan), ValueError, "target"),
        (run(time_limit=-1), ValueError, "time_limit"),
        (run(callback=3), TypeError, "callback"),
        (run(x0=[3, 0]), ValueError, r"x0 must be within bounds.*x\[0\]"),
        (run(x0=[np.nan, 0]), ValueError, "x0 must be within bounds"),
        (run(x0=[0, 0, 0]), ValueError, "x0 must be shaped like x"),
        (run(x0=np.zeros((51, 2))), ValueError, "x0 has 51 points"),
        (run(algorithm=jaxpso.pso), TypeError, "algorithm.*call it first"),
        (run(algorithm="pso"), TypeError, "algorithm must be"),
        (lambda: jaxpso.psoepc(size=3), ValueError, "size must be at least 4 for the mutation"),
        (lambda: jaxpso.ipso(size=7), ValueError, "size must be at least 8 for the topology"),
        (lambda: jaxpso.pso(inertia="high"), TypeError, "inertia"),
        (lambda: jaxpso.pso(topolgy=None), ValueError, "did you mean 'topology'"),
        (lambda: jaxpso.pso(topology=swarm.Star), TypeError, "topology.*call it first"),
        (lambda: jaxpso.deps(variant="depz"), ValueError, "did you mean 'deps'"),
        (lambda: swarm.Differential(rate=1.5), ValueError, r"rate .* in \[0, 1\]"),
        (lambda: constraints.StochasticRanking(-0.1), ValueError, "probability"),
        (lambda: constraints.EquivalentPenalty(1.5), ValueError, "priority"),
        (lambda: constraints.Sum(weights=[1, -1]), ValueError, "weights"),
        (lambda: jaxpso.suites.get("g7"), ValueError, "did you mean 'g07'"),
        (lambda: jaxpso.solve(jaxpso.black_box(DISC), key=0), TypeError, "use minimize"),
        (jax.jit(lambda: jaxpso.minimize(DISC)), TypeError, "jaxpso.solve"),
        (
            lambda: jax.grad(lambda a: attempt(lambda x: a * x, 0, 1)().fun)(1.0),
            TypeError,
            "jaxpso.solve",
        ),
    ],
)
def test_bad_input_names_the_argument_and_the_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6))
def test_float32_bounds_never_lie_outside_the_ones_given(lower, share):
    upper = lower + share * max(1, abs(lower))
    with computing_in("float32"):
        box = Box.of(Problem(never, lower, upper))
    assert box.lower.dtype == np.float32
    assert lower <= float(box.lower[0]) <= float(box.upper[0]) <= upper


def test_flattening_and_naming_follow_the_users_structure():
    tree = {"beam": {"width": np.array(1.0)}, "bars": np.array([[2.0, 3.0]])}
    layout = Layout.of(tree)
    assert dict(zip(layout.names("x"), layout.flatten(tree), strict=True)) == {
        "beam.width": 1,
        "bars[0, 0]": 2,
        "bars[0, 1]": 3,
    }
    assert layout.unflatten(jnp.zeros((7, 3)))["bars"].shape == (7, 1, 2)


def test_importing_changes_no_setting_and_starts_no_backend():
    program = """
import jax
before = dict(jax.config.values)
import jaxpso
jaxpso.suites.get("g07"), jaxpso.hybrid()
assert before == {name: jax.config.values[name] for name in before}
jax.config.update("jax_num_cpu_devices", 3)  # Refused once a backend has started.
assert len(jax.devices("cpu")) == 3
"""
    finished = python("-c", program)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("x0", [{"weights": np.zeros((2, 2)), "bias": 0.0}, np.zeros((2, 3))])
def test_single_numbers_as_bounds_take_the_structure_of_x0(x0):
    problem = Problem(lambda x: sum(jnp.sum((a - 1) ** 2) for a in jax.tree.leaves(x)), -3, 3)
    found = jaxpso.minimize(problem, x0=x0, max_evals=200)
    assert jax.tree.map(np.shape, found.x) == jax.tree.map(np.shape, x0) and found.fun < 1e-9
