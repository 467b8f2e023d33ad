import inspect
import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, rosen

from jaxpso import differential_evolution
from jaxpso._core.layout import enable_x64

BOX = [(-2, 2)] * 2


def distance(x, point=(2, 1)):
    return (x[0] - point[0]) ** 2 + (x[1] - point[1]) ** 2


def test_the_parameters_are_scipys_in_order():
    theirs = list(inspect.signature(scipy.optimize.differential_evolution).parameters)
    assert list(inspect.signature(differential_evolution).parameters)[: len(theirs)] == theirs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        (LinearConstraint([[1, 1]], ub=1), [1, 0]),
        (NonlinearConstraint(lambda x: x @ x, 0, np.inf), [2, 1]),
        ([{"type": "ineq", "fun": lambda x, top: top - x[0], "args": (0.5,)}], [0.5, 1]),
        (NonlinearConstraint(lambda x: [x[0], x[1] - x[0]], [-1, 0], [1, 0]), [1, 1]),
        (
            ({"type": "eq", "fun": lambda x: x[0] + x[1]}, Bounds([-1, -np.inf], [0.2, np.inf])),
            [0.2, -0.2],
        ),
    ],
)
def test_constraints_of_every_kind_in_float64(constraints, expected):
    with enable_x64(False):
        found = differential_evolution(
            distance, Bounds(-2, [2, 2]), constraints=constraints, maxiter=15, rng=0
        )
    assert isinstance(found, OptimizeResult) and found.success and found.maxcv <= 1e-6
    assert found.x.dtype == np.float64
    np.testing.assert_allclose(found.x, expected, atol=1e-5)


@pytest.mark.slow
def test_args_and_integrality_and_the_count_of_calls():
    calls = []

    def counted(x, point):
        calls.append(x)
        return distance(x, point)

    found = differential_evolution(
        counted, BOX, ((0.7, 0.7),), integrality=[1, 0], x0=[0.4, 0], rng=0
    )
    np.testing.assert_allclose(found.x, [1, 0.7], atol=1e-6)
    assert found.nfev == len(calls) < 10_000
    assert found.message == "Optimization terminated successfully."


def test_an_infeasible_problem_is_no_success():
    impossible = LinearConstraint([[1, 1], [1, 0]], lb=[5, -np.inf])
    found = differential_evolution(distance, BOX, constraints=impossible, maxiter=15, rng=0)
    assert not found.success and found.message.startswith("No feasible point")
    np.testing.assert_allclose(found.constr, [[1, 0]], atol=1e-6)


@pytest.mark.slow
def test_vectorized_functions_workers_and_seeds_give_the_same_run():
    options = [{}, {"vectorized": True}, {"workers": map}, {"workers": 2}]
    found = [differential_evolution(rosen, BOX, maxiter=15, seed=1, **more).x for more in options]
    np.testing.assert_allclose(found, np.ones((4, 2)), atol=1e-4)
    assert (np.array(found) == found[0]).all()


@pytest.mark.parametrize(
    "callback", [lambda intermediate_result: True, lambda x, convergence: True]
)
def test_both_styles_of_callback_can_stop_it(callback):
    found = differential_evolution(rosen, BOX, maxiter=15, callback=callback, rng=0)
    assert (found.nit, found.success) == (1, False)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"bounds": [(0, np.inf)]}, ValueError, "bounds"),
        ({"constraints": rosen}, TypeError, "constraints"),
        ({"constraints": {"type": "inequality", "fun": rosen}}, ValueError, "eq, ineq"),
        ({"constraints": LinearConstraint([[1, 1, 1]], 0, 1)}, ValueError, "3 columns"),
        ({"constraints": NonlinearConstraint(lambda x: x, [0] * 3, 1)}, ValueError, "lb and ub"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        differential_evolution(rosen, **{"bounds": BOX, "maxiter": 15} | options)


def test_args_seeding_and_workers_follow_scipys_habits():
    def run(**options):
        np.random.seed(0)
        limit = NonlinearConstraint(lambda x: x[0] + x[1], -np.inf, 1)
        return differential_evolution(
            bounds=BOX, constraints=limit, maxiter=15, **options
        ).population

    def pickling(function, points):
        return map(pickle.loads(pickle.dumps(function)), points)

    first = run(func=rosen, args=None, workers=pickling)
    assert (first == run(func=lambda x, a, b: a * rosen(x) + b, args=np.array([1.0, 0.0]))).all()


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 3])
def test_it_stops_when_done_on_fewer_calls_than_scipy(offset):
    ours, theirs = (
        solver(lambda x: rosen(x) + offset, BOX, rng=1)
        for solver in (differential_evolution, scipy.optimize.differential_evolution)
    )
    assert ours.success and ours.fun <= theirs.fun + 1e-12 and ours.nfev < 1.5 * theirs.nfev
    assert (ours.population[0] == ours.x).all() and ours.population_energies[0] == ours.fun
    np.testing.assert_allclose(ours.jac, 0, atol=1e-4)


def test_a_budget_that_runs_out_is_no_success_and_a_function_may_polish():
    rough = differential_evolution(rosen, BOX, maxiter=15, polish=False, rng=0)
    assert (rough.success, rough.nit) == (False, 15) and rough.message.startswith("Maximum number")
    polished = differential_evolution(rosen, BOX, maxiter=15, polish=scipy.optimize.minimize, rng=0)
    assert polished.fun < 1e-9 < rough.fun and polished.nfev > rough.nfev
    with pytest.raises(ValueError, match="must be an OptimizeResult"):
        differential_evolution(rosen, BOX, maxiter=15, polish=lambda *given, **options: None)


@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "best9bin"},
        {"mutation": (0.5, 2)},
        {"init": "grid"},
        {"init": np.zeros((6, 3))},
        {"bounds": [(None, 1)]},
        {"x0": [0, 9]},
        {"func": lambda x: x},
        {"func": np.sum, "vectorized": True, "updating": "deferred"},
    ],
)
def test_wrong_arguments_raise_what_scipy_raises(options):
    options = {"func": rosen, "bounds": BOX, "maxiter": 15} | options
    with pytest.raises(Exception) as theirs:
        scipy.optimize.differential_evolution(**options)
    with pytest.raises(theirs.type):
        differential_evolution(**options)


def test_a_function_with_no_values_is_said_to_have_none():
    with pytest.raises(ValueError, match="returned None"):
        differential_evolution(lambda x: None, BOX, maxiter=15)
    assert "no finite value" in differential_evolution(lambda x: np.nan, BOX, maxiter=15).message


@pytest.mark.slow
def test_it_does_not_stop_in_a_poor_basin_before_it_has_scanned():
    def schwefel(x):
        return 418.98288727 * len(x) - x @ np.sin(np.sqrt(abs(x)))

    ends = [differential_evolution(schwefel, [(-500, 500)] * 4, rng=seed).fun for seed in range(4)]
    assert np.median(ends) < 1e-5


@pytest.mark.slow
def test_the_constraints_come_first_and_the_objective_may_need_them():
    def cost(x):
        return (x[1] - 1) ** 2 - math.log(x[0] - x[1]) - math.log(4 - x[0] - x[1])

    inside = LinearConstraint([[1, -1], [-1, -1]], [1e-6, 1e-6 - 4], np.inf)
    found = differential_evolution(cost, [(0, 4)] * 2, constraints=inside, rng=0)
    assert found.fun == pytest.approx(cost([2, (3 - 5**0.5) / 2]), abs=1e-6)
    with pytest.raises(ZeroDivisionError):
        differential_evolution(lambda x: 1 / 0, [(0, 4)] * 2, constraints=inside, rng=0)


def test_keep_feasible_keeps_the_objective_from_infeasible_points():
    radii = []
    disc = NonlinearConstraint(lambda x: x @ x, 0, 1, keep_feasible=True)
    found = differential_evolution(
        lambda x: radii.append(x @ x) or distance(x), BOX, constraints=disc, rng=0
    )
    assert max(radii) <= 1 and found.nfev == len(radii)
    assert found.fun == pytest.approx((5**0.5 - 1) ** 2, abs=1e-5)


@pytest.mark.slow
def test_functions_that_disagree_with_themselves_are_told_so():
    last, random = [0.0], np.random.default_rng(0)
    stale = NonlinearConstraint(lambda x: last[-1], 0, 1)
    with pytest.warns(UserWarning, match="constraint 0 disagrees with itself"):
        differential_evolution(
            lambda x: last.append(x @ x) or x.sum(), BOX, constraints=stale, maxiter=15, rng=0
        )
    with pytest.warns(UserWarning, match="that fresh value, and not the luckiest"):
        differential_evolution(lambda x: x @ x + random.normal(), BOX, maxiter=15, rng=0)


@pytest.mark.slow
def test_it_is_the_same_at_any_scale_of_the_objective():
    def rugged(x, scale):
        return scale * (21 + np.sum((x - 1.3) ** 2 - 10 * np.cos(2 * np.pi * (x - 1.3))))

    runs = [differential_evolution(rugged, BOX, (2.0**power,), rng=0) for power in (0, -60, 60)]
    assert all(run.nfev == runs[0].nfev and (run.x == runs[0].x).all() for run in runs)


@pytest.mark.slow
def test_it_does_not_stop_early_on_a_minimax_problem():
    times = np.linspace(0, 1, 101)
    basis, wanted, ones = np.vander(times, 5), np.exp(2 * times), np.ones((101, 1))
    rows, limits = np.block([[basis, -ones], [-basis, -ones]]), np.hstack([wanted, -wanted])
    least = scipy.optimize.linprog([0] * 5 + [1], rows, limits, bounds=(-20, 20)).fun
    found = differential_evolution(lambda c: abs(basis @ c - wanted).max(), [(-20, 20)] * 5, rng=0)
    assert found.fun < 1.01 * least


def test_a_comparison_is_refused():
    with pytest.raises(TypeError, match="not booleans"):
        differential_evolution(rosen, BOX, constraints={"type": "ineq", "fun": lambda x: x[0] > 1})


def test_the_users_own_jax_code_keeps_its_precision():
    types = set()
    with enable_x64(False):
        differential_evolution(lambda x: types.add(jnp.asarray(x).dtype) or x @ x, BOX, maxiter=15)
    assert types == {np.dtype("float32")}


def test_workers_take_a_function_that_cannot_be_imported():
    found = differential_evolution(lambda x: (x - 1) @ (x - 1), BOX, maxiter=15, workers=2, rng=0)
    np.testing.assert_allclose(found.x, 1, atol=1e-6)


@pytest.mark.slow
def test_a_tank_of_least_surface_takes_few_calls():
    volume = NonlinearConstraint(lambda x: np.pi * x[0] ** 2 * x[1], 2 * np.pi, np.inf)
    arguments = lambda x: 2 * np.pi * x[0] * x.sum(), [(0.1, 5), (0.1, 10)]
    ours, theirs = (
        [solver(*arguments, constraints=volume, rng=seed) for seed in range(3)]
        for solver in (differential_evolution, scipy.optimize.differential_evolution)
    )
    np.testing.assert_allclose([each.fun for each in ours], 6 * np.pi)
    assert sum(each.nfev for each in ours) < 1.5 * sum(each.nfev for each in theirs)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": [(-2, 2), (1, 1), (-2, 2)]},
        {"bounds": BOX, "init": np.random.default_rng(0).uniform(-2, 2, (6, 2))},
    ],
)
def test_the_budget_is_scipys(options):
    theirs = scipy.optimize.differential_evolution(rosen, maxiter=5, tol=0, polish=False, **options)
    ours = differential_evolution(rosen, maxiter=5, tol=0, rng=0, **options)
    assert theirs.nfev / 2 < ours.nfev <= theirs.nfev


def test_a_vectorised_constraint_with_a_row_for_each_point_is_refused_as_in_scipy():
    transposed = NonlinearConstraint(lambda x: x.T, [1, 2], np.inf)
    with pytest.raises(RuntimeError, match=r"shape \(M, S\)"):
        differential_evolution(distance, BOX, constraints=transposed, vectorized=True, rng=0)


@pytest.mark.parametrize(
    "arguments",
    [
        {"bounds": [(3, -3), (-3, 3)], "polish": False, "maxiter": 100},
        {"tol": -1},
        {"x0": [3.4, 0], "integrality": [True, False]},
        {"x0": [7, 0], "integrality": [True, False]},
        {"x0": [0, 3.1]},
    ],
    ids=str,
)
def test_it_takes_and_refuses_what_scipy_does(arguments):
    def outcome(solve):
        try:
            found = solve(
                distance, **{"bounds": [(-3, 3)] * 2, "maxiter": 30, "rng": 0} | arguments
            )
        except ValueError:
            return "refused"
        return found.x.round(3).tolist()

    assert outcome(differential_evolution) == outcome(scipy.optimize.differential_evolution)


def test_a_callable_polish_gets_the_function_itself():
    def polish(function, x0, **options):
        assert function is distance
        return scipy.optimize.minimize(function, x0, args=((1, 0),), method="SLSQP", **options)

    found = differential_evolution(distance, BOX, args=((1, 0),), polish=polish, maxiter=5, rng=0)
    assert found.fun < 1e-10
