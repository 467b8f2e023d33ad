"""Bounds that bind, pinch or are missing, and variables and functions of any size."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import SWARMS

import jaxpso
from jaxpso import Evaluation, Problem

WRAPS = pytest.mark.parametrize("wrap", [lambda p: p, jaxpso.black_box], ids=["jax", "black box"])


@pytest.mark.slow
@WRAPS
def test_optima_on_bounds_are_reached_exactly(wrap, precision):
    """Pushed hard, not pushed at all, and where the slope is infinite."""

    def objective(x):
        return 1e3 + 7 * x[0] - x[1] + (x[2] - 2) ** 2 * 1e3 + x[3] ** 0.5 + (x[4] - 0.3) ** 2

    problem = Problem(objective, [-0.75, 0, 0, 0, 0], [1, 3.25, 2, 1, 1])
    result = jaxpso.minimize(wrap(problem), runs=3, max_evals=4000)
    np.testing.assert_array_equal(result.x[:, :4], [[-0.75, 3.25, 2, 0]] * 3)


def plants(x, data):
    amount, on = x[:5], x[5:]
    cost = data["fixed"] @ on + data["price"] @ amount + data["bend"] @ amount**2
    limits = [amount - data["most"] * on, data["least"] * on - amount, on.sum() - 3]
    return Evaluation(cost, [*limits, data["demand"] - amount.sum()])


def by_enumeration(data):
    def cost_of(on):
        found = optimize.minimize(
            lambda a: plants(np.r_[a, on], data).objective,
            data["most"] * on,
            bounds=optimize.Bounds(data["least"] * on, data["most"] * on),
            constraints={"type": "ineq", "fun": lambda a: a.sum() - data["demand"]},
            method="SLSQP",
            tol=1e-12,
        )
        return found.fun

    choices = [np.array(on) for on in itertools.product([0, 1], repeat=5) if sum(on) <= 3]
    return min(cost_of(on) for on in choices if data["most"] @ on >= data["demand"])


@pytest.mark.slow
@WRAPS
@pytest.mark.parametrize("seed", range(4))
def test_on_off_models_match_enumeration(seed, wrap):
    random = np.random.default_rng(seed)
    data = {name: random.uniform(1, 9, 5) for name in ("fixed", "price", "bend", "least")}
    data |= {"most": data["least"] + random.uniform(0, 9, 5) * (random.random(5) < 0.7)}
    data |= {"demand": 0.3 * data["most"].sum(), "bend": data["bend"] * (seed % 2) / 10}
    problem = Problem(
        plants, np.zeros(10), [20] * 5 + [1] * 5, integer=np.arange(10) > 4, args=data
    )
    best = by_enumeration(data)
    result = jaxpso.minimize(wrap(problem), runs=2, max_evals=30_000, target=best * (1 + 1e-8))
    assert (result.reason == "target").all()
    assert (result.x[:, :5][result.x[:, 5:] == 0] == 0).all()


@pytest.mark.slow
@WRAPS
@pytest.mark.parametrize("value", [0.0, 2.0, 0.1, -np.pi])
def test_inequalities_may_pinch_a_variable_or_a_sum(value, wrap):
    def pinched(x):
        rows = [x[0] - value, 3 * (value - x[0]), x[1] - 2 * x[2], 2 * x[2] - x[1]]
        return Evaluation(((x - 1) ** 2).sum(), rows)

    result = jaxpso.minimize(wrap(Problem(pinched, [-5] * 3, 5)), runs=3, max_evals=600)
    assert result.feasible.all() and (result.x[:, 0] == value).all()
    np.testing.assert_allclose(result.fun, (value - 1) ** 2 + 0.2, rtol=1e-8)


@pytest.mark.parametrize("name", [*SWARMS, pytest.param("hybrid", marks=pytest.mark.slow)])
def test_every_algorithm_travels_where_there_is_no_bound(name):
    seen, centre = [], np.array([3e4, -250.0, 0.0, 7.0])

    def objective(x):
        seen.append(x)
        return ((x - centre) ** 2 / np.array([1e6, 1e2, 1, 1])).sum(axis=1)

    problem = Problem(
        objective, [None, -1e30, 1, 0], [np.inf, 1e20, None, 1e308], integer=[0, 0, 0, 1]
    )
    algorithm = getattr(jaxpso, name)(size=20)
    result = jaxpso.minimize(jaxpso.black_box(problem, vectorized=True), algorithm, max_evals=8000)
    np.testing.assert_allclose(result.x, [3e4, -250, 1, 7], rtol=0.02)
    seen = np.concatenate(seen)
    assert np.isfinite(seen).all() and (seen[:, 2] >= 1).all() and abs(seen[:20]).max() < 10


def test_a_search_with_no_bounds_starts_around_x0_and_evaluates_it_exactly():
    x0 = np.array([[1e6 + 0.1, 1e-6], [1.1e6, 3e-6]])
    state = jaxpso.init(Problem(None, [None, None], None), jaxpso.pso(), key=0, x0=x0)
    points = np.asarray(jaxpso.ask(state))
    assert (points[:2] == x0).all() and (abs(points / x0[0] - 1) < 6).all()


@pytest.mark.slow
def test_an_unbounded_problem_is_said_to_be():
    problem = Problem(lambda x: x[0] ** 2 - x[1], [-1, 0], [1, None])
    result = jaxpso.minimize(problem, max_evals=5000)
    assert result.reason == "unbounded" and "x[1]" in str(result)


def disguised(x, a):
    """A bent valley in a ball, on a plane: its variables and functions shifted and rescaled."""
    z = (x - a["shift"]) / a["scale"]
    cost = (z[0] - 3) ** 2 + 5 * (z[1] - z[0] ** 2 / 4) ** 2 + (z[2] + 2) ** 4 + z[3] ** 2 + 1
    ball, plane = z @ z - 6, z.sum() - 1
    return Evaluation(a["cost"] * cost, a["ball"] * ball, plane)


PLAIN = {"shift": np.zeros(4), "scale": np.ones(4), "cost": 1.0, "ball": 1.0}


@pytest.fixture(scope="module")
def plain_answer():
    rules = [
        {"type": "ineq", "fun": lambda z: -disguised(z, PLAIN).inequality},
        {"type": "eq", "fun": lambda z: disguised(z, PLAIN).equality},
    ]
    cost = lambda z: disguised(z, PLAIN).objective  # noqa: E731
    return optimize.minimize(cost, np.zeros(4), constraints=rules, tol=1e-14)


@pytest.mark.slow
@WRAPS
@pytest.mark.parametrize(
    "change", ["shift", "scale", "functions", "bounds", "scale, no bounds", "shift, no bounds"]
)
def test_the_answer_does_not_depend_on_units_or_on_idle_bounds(change, wrap, plain_answer):
    for seed in range(8 if wrap is not jaxpso.black_box else 3):
        random, a, reach = np.random.default_rng(seed), dict(PLAIN), np.full((2, 4), 5.0)
        if "shift" in change:
            a["shift"] = random.choice([-1, 1], 4) * 10 ** random.uniform(0, 6, 4)
        if "scale" in change:
            a["scale"] = 10 ** random.permutation(
                np.linspace(*((-4, 4) if "," in change else (-6, 6)), 4)
            )
        if change == "functions":
            a["cost"], a["ball"] = 10 ** random.uniform(-6, 6, 2)
        if "bounds" in change:
            reach = (
                random.choice([5, 1e3, 1e6, 1e12, 1e20, np.inf], (2, 4))
                if change == "bounds"
                else reach * np.inf
            )
        bounds = a["shift"] + a["scale"] * reach * [[-1], [1]]
        problem = Problem(disguised, *bounds, args=a, equality_tol=1e-7)
        result = jaxpso.minimize(wrap(problem), seed=seed, max_evals=3000)
        # A million from the origin, the aim inside the ball costs about a millionth.
        assert result.feasible and result.fun / a["cost"] == pytest.approx(plain_answer.fun, 3e-6)
        np.testing.assert_allclose((result.x - a["shift"]) / a["scale"], plain_answer.x, atol=2e-3)


@WRAPS
@pytest.mark.parametrize("sizes", [(1e8, 1, 1), (1e-8, 1, 1), (1e-4, 1e4, 1), (1e6, 1e-2, 1e3)])
def test_variables_of_very_different_sizes_with_no_bounds(sizes, wrap):
    def objective(x):
        z = x / np.array(sizes)
        return (z[0] - 3) ** 2 + (z[1] - z[0]) ** 2 + (z[2] + z[1]) ** 2 + 1

    result = jaxpso.minimize(wrap(Problem(objective, [None] * 3, None)), runs=2, max_evals=2000)
    np.testing.assert_allclose(result.x / np.array(sizes), [[3, 3, -3]] * 2, rtol=1e-4)


def test_traced_bounds_may_be_infinite():

    def least(upper):
        problem = Problem(lambda x: ((x - 40) ** 2).sum(), [None, 0.0], [None, upper])
        return jaxpso.solve(problem, jaxpso.pso(size=20), key=0, max_evals=4000).x

    found = jax.jit(jax.vmap(least))(jnp.array([5, np.inf]))
    np.testing.assert_allclose(found, [[40, 5], [40, 40]], atol=1e-3)


@pytest.mark.parametrize("name", ["pso", "hybrid"])
def test_patience_stops_a_run_that_has_no_more_to_gain(name):
    for offset in 0.0, 5.0:
        problem = Problem(lambda x, c=offset: ((x - 1) ** 2).sum() + c, [-5] * 3, 5)
        result = jaxpso.minimize(problem, getattr(jaxpso, name)(), patience=2000, history=True)
        assert result.reason == "converged" and result.fun < offset + 1e-8
        assert 2000 < result.evals < 25_000 and result.settings["patience"] == 2000


@pytest.mark.slow
def test_a_black_box_is_not_called_on_a_bound_that_its_optimum_is_away_from():
    problem = Problem(lambda x: sum(a - 0.01 * math.log(a) for a in x), [0] * 3, 9)
    result = jaxpso.minimize(jaxpso.black_box(problem), max_evals=3000)
    np.testing.assert_allclose(result.x, 0.01, rtol=1e-5)
