"""The default solver on a small budget."""

import math

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import jaxpso
from jaxpso import Evaluation, Problem, black_box, minimize
from jaxpso._solvers.models.fit import Models
from jaxpso.variables import Log, Real


def disc(x):
    return Evaluation(((x - np.array([3, 4])) ** 2).sum(), x @ x - 1)


DISC = Problem(disc, [-2, -2], 2)


@pytest.mark.parametrize(
    "problem",
    [
        black_box(DISC),
        pytest.param(DISC, marks=pytest.mark.slow),
        pytest.param(black_box(DISC.replace(integer=[True, False])), marks=pytest.mark.slow),
    ],
    ids=["black box", "traced", "integers"],
)
def test_any_budget_is_accepted(problem):
    for budget in 1, 2, 3, 10, 49, 70:
        result = minimize(problem, max_evals=budget)
        assert max(budget - 8, 0) < result.evals <= budget and np.isfinite(result.fun)
    assert result.feasible


def test_a_quadratic_programme_takes_few_calls(precision):
    result = minimize(black_box(DISC), max_evals=15, runs=5)
    np.testing.assert_allclose(result.fun, 16, atol=1e-7 if precision == "float64" else 1e-3)
    assert result.feasible.all()


@pytest.mark.parametrize(("name", "calls"), [("g05", 40), ("g07", 70), ("g10", 90)])
def test_published_optima_are_reached(name, calls):
    problem = jaxpso.suites.get(name)
    target = problem.optimum + 1e-3 * abs(problem.optimum)
    assert minimize(black_box(problem), max_evals=calls, target=target).reason == "target"


def test_a_good_start_is_refined_first():
    calls = []

    def ripples(x):
        calls.append(x)
        return float(np.sum((x - 1) ** 2 - np.cos(3 * (x - 1))))

    result = minimize(
        black_box(Problem(ripples, [-5] * 4, 5)), x0=[1.2, 0.9, 1.1, 0.8], max_evals=40
    )
    assert calls[0].tolist() == [1.2, 0.9, 1.1, 0.8] and abs(np.array(calls[:15]) - 1).max() < 1.5
    assert result.fun == pytest.approx(-4, abs=1e-6)


def test_a_bound_is_called_only_at_the_end_of_a_descent_to_it():
    def entropy(x):
        return x[0] * math.log(x[0]) + x[1]

    result = minimize(black_box(Problem(entropy, [0, 0], 10)), max_evals=150)
    assert result.fun == pytest.approx(-1 / math.e, abs=1e-9) and result.x[1] == 0


@pytest.mark.parametrize(
    "problem",
    [
        Problem(lambda x: np.sum((x - [300, -0.01]) ** 2), [-np.inf] * 2, np.inf),
        Problem(lambda x: np.sum((x - [3, 1]) ** 2), [-1e6, 1], [1e6, 1]),
        Problem(
            lambda x: (math.log10(x[0]) + 9) ** 2 + x[1] ** 2,
            variables=(Log(1e-12, 1), Real(-1, 1)),
        ),
        Problem(lambda x: np.nan if x[0] < 0.5 else np.sum((x - 0.8) ** 2), [-1, -1], 1),
        Problem(lambda x: 1e30 * np.sum((x - 0.5) ** 2) ** 3, [-1, -1], 1),
        Problem(lambda x: 0.0, [-1, -1], 1),
    ],
    ids=["open", "wide and fixed", "log", "failures", "huge", "constant"],
)
def test_awkward_functions_and_boxes(problem):
    assert minimize(black_box(problem), max_evals=200).fun < 1e-6


def test_ask_and_tell_is_the_same_run():
    state = jaxpso.init(Problem(None, [-2, -2], 2), key=0, max_evals=15)
    while not state.done:
        rows = [disc(x) for x in np.asarray(jaxpso.ask(state))]
        state = jaxpso.tell(state, Evaluation(*np.transpose([row[:2] for row in rows])))
    stepped = jaxpso.init(black_box(DISC), key=0, max_evals=15)
    while not stepped.done:
        stepped = jaxpso.step(stepped)
    np.testing.assert_array_equal(state.result.x, stepped.result.x)
    with pytest.raises(AttributeError, match="only a swarm has velocities"):
        _ = state.velocity


@pytest.mark.parametrize("seed", range(5))
def test_models_recover_polynomials_and_know_when_they_have(seed):
    random = np.random.default_rng(seed)
    slope, hessian = random.normal(size=4), random.normal(size=(4, 4))

    def changes(steps):
        quadratic = steps @ slope + ((steps @ hessian) * steps).sum(axis=1)
        return np.column_stack([steps @ slope, steps**2 @ slope, quadratic])

    steps, others = random.uniform(-0.3, 0.3, (2, 20, 4))
    models = Models(steps, changes(steps), 0.3, 1e-16)
    np.testing.assert_allclose(models.changes(others), changes(others), atol=1e-8)
    np.testing.assert_allclose(
        models.jacobian(others[0])[2], slope + (hessian + hessian.T) @ others[0], atol=1e-8
    )
    assert models.errors(others).max() < 1e-5
    # Six points show a linear function, but not a quadratic.
    errors = Models(steps[:6], changes(steps[:6]), 0.3, 1e-16).errors(others).max(axis=0)
    assert errors[0] < 1e-5 and errors[2] > 1e-2


def test_the_simulator_keeps_its_own_number_of_blas_threads():
    def simulate(x):
        seen.update(each["num_threads"] for each in blas.info())
        return x @ x

    import scipy.linalg  # noqa: F401

    blas, seen = ThreadpoolController().select(user_api="blas"), set()
    with blas.limit(limits=2):
        before = {each["num_threads"] for each in blas.info()}
        jaxpso.minimize(jaxpso.black_box(jaxpso.Problem(simulate, [-1, -1], 2)), max_evals=8)
    assert seen == before
