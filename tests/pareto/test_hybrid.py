"""The default solver on fronts that are known in closed form, and NSGA-II beside pymoo's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fronts import HYPERBOLA, POINTS, gaps, kept
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.mutation.pm import PM
from pymoo.optimize import minimize as pymoo_minimize
from pymoo.problems import get_problem
from scipy.spatial.distance import cdist, pdist
from scipy.stats import mannwhitneyu
from support import ready

import jaxpso
from jaxpso import pareto
from jaxpso._engine.evaluator import Inline
from jaxpso._engine.loop import advance_run
from jaxpso._engine.plan import Plan
from jaxpso._engine.run import begin
from jaxpso._results.from_records import make_front

slow = pytest.mark.slow


def is_even(rows):
    return gaps(rows).max() < 1.5 * gaps(rows).min()


def check_hyperbola(front, tolerance=1e-8):
    rows = kept(front)
    assert len(rows) == POINTS and is_even(rows)
    np.testing.assert_allclose(rows.prod(axis=1), 1, atol=tolerance)
    np.testing.assert_allclose(rows[[0, -1]], [[0.25, 4], [4, 0.25]], atol=tolerance)


@pytest.mark.parametrize(
    "precision", ["float64", pytest.param("float32", marks=slow)], indirect=True
)
def test_its_points_are_on_the_front_evenly_spread_and_include_the_ends(precision):
    front = pareto.minimize(HYPERBOLA, points=POINTS, max_evals=3000)
    check_hyperbola(front, 1e-7 if precision == "float64" else 5e-3)


@slow
def test_the_same_in_lock_step_as_on_an_accelerator():
    problem = HYPERBOLA._with(_front_size=POINTS)
    task, functions = ready(problem, None, 3000)
    plan = Plan.for_xla(task, functions, "gpu", 3)

    def run(key):
        return advance_run(task, Inline(task, functions), plan, begin(task, key)).record

    for front in make_front(task, jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 3))):
        check_hyperbola(front, 1e-7)


@slow
@pytest.mark.parametrize("kind", ["inequality", "equality"])
def test_a_concave_front_with_objectives_of_very_different_sizes(kind):
    sizes, limit = np.array([1e-9, 3e12]), {kind: lambda x: 1 - x @ x, "equality_tol": 1e-9}
    problem = jaxpso.Problem(lambda x: sizes * x, [0, 0], [2, 2], **limit)
    rows = kept(pareto.minimize(problem, points=POINTS, max_evals=3000)) / sizes
    assert len(rows) == POINTS and is_even(rows)
    np.testing.assert_allclose(np.linalg.norm(rows, axis=1), 1, atol=1e-8)
    np.testing.assert_allclose(rows[[0, -1]], [[0, 1], [1, 0]], atol=1e-7)


@slow
def test_a_front_in_pieces_has_every_piece_and_nearly_all_their_ends():
    """ZDT3, whose five pieces end at published values of the first variable."""

    def objectives(x):
        g = 1 + 9 * x[1:].mean()
        return [x[0], g - jnp.sqrt(g * x[0]) - x[0] * jnp.sin(10 * jnp.pi * x[0])]

    fronts = pareto.minimize(jaxpso.Problem(objectives, [0] * 4, [1] * 4), points=30, runs=8)
    starts = np.array([0, 0.182229, 0.409314, 0.618397, 0.823332])
    ends = np.array([0.083002, 0.257762, 0.453882, 0.652512, 0.851833])
    along = np.asarray(fronts.x)[:, :, :1]
    assert fronts.kept.all() and np.median(abs(fronts.x[:, :, 1:]).max(axis=(1, 2))) < 1e-7
    is_in_piece = (along > starts - 2e-3) & (along < ends + 1e-4)
    assert is_in_piece.any(axis=1).all() and is_in_piece.any(axis=2).mean() > 0.99
    assert (abs(along - ends).min(axis=1) < 1e-4).mean() >= 0.8


@slow
def test_a_front_behind_a_wide_infeasible_band():
    def design(x):
        radius = 1 + ((x[1:] - 0.3) ** 2).sum()
        wall = (radius - 1.01) * (3 - radius)
        return jaxpso.Evaluation(radius * jnp.array([jnp.cos(x[0]), jnp.sin(x[0])]), wall)

    problem = jaxpso.Problem(design, [0] + [-3] * 5, [np.pi / 2] + [3] * 5)
    rows = kept(pareto.minimize(problem, points=POINTS, max_evals=10_000))
    np.testing.assert_allclose(np.linalg.norm(rows, axis=1), 1, atol=1e-7)
    assert len(rows) == POINTS and is_even(rows)


@slow
@pytest.mark.parametrize("count", [3, 5])
def test_more_objectives_lie_on_a_sphere_and_cover_it(count):
    problem = jaxpso.Problem(lambda x: x, [0] * count, [2] * count, inequality=lambda x: 1 - x @ x)
    rows = kept(pareto.minimize(problem, points=30))
    np.testing.assert_allclose(np.linalg.norm(rows, axis=1), 1, atol=1e-7)
    assert len(rows) == 30 and cdist(np.eye(count), rows).min(axis=1).max() < 1e-4
    sphere = abs(np.random.default_rng(0).normal(size=(2000, count)))
    holes = cdist(sphere / np.linalg.norm(sphere, axis=1, keepdims=True), rows).min(axis=1)
    assert holes.max() < 1.6 * pdist(rows).min()


@slow
def test_objectives_that_agree_have_a_front_of_one_place():
    problem = jaxpso.Problem(lambda x: [x @ x, 2 * x @ x + 1], [-1, -1], [2, 2])
    rows = kept(pareto.minimize(problem, points=POINTS, max_evals=3000))
    np.testing.assert_allclose(rows, [[0, 1]] * len(rows), atol=1e-12)


def test_whole_numbers_alone_give_every_undominated_point():
    problem = jaxpso.Problem(
        lambda x: x, [0, 0], [12, 12], inequality=lambda x: 12 - x[0] * x[1], integer=True
    )
    expected = [[1, 12], [2, 6], [3, 4], [4, 3], [6, 2], [12, 1]]
    assert kept(pareto.minimize(problem, points=POINTS, max_evals=10_000)).tolist() == expected


@slow
@pytest.mark.parametrize("budget", [1, 7, 60])
def test_any_budget_is_accepted_and_kept_to(budget):
    front = pareto.minimize(HYPERBOLA, points=POINTS, max_evals=budget)
    assert budget - 2 <= front.evals <= budget and front.evals > 0


@slow
@pytest.mark.parametrize("name", ["mw3", "mw14"])
def test_nsga2_is_as_good_as_pymoos(name):
    problem, runs, options = jaxpso.suites.get(name), 15, {"points": 40, "max_evals": 4000}
    reference = 1.5 * problem.optimum.max(axis=0)
    ours = pareto.hypervolume(
        pareto.minimize(problem, pareto.nsga2(), runs=runs, **options), reference
    )
    theirs = []
    for seed in range(runs):
        algorithm = NSGA2(40, crossover=SBX(eta=20, prob=0.9), mutation=PM(prob=1.0, eta=20))
        found = pymoo_minimize(get_problem(name), algorithm, ("n_eval", 4000), seed=seed)
        theirs.append(0 if found.F is None else pareto.hypervolume(found.F, reference))
    assert mannwhitneyu(ours, theirs).pvalue > 0.01
    assert np.median(ours) == pytest.approx(np.median(theirs), rel=0.1)


def test_a_front_is_found_behind_many_local_ones():
    def rugged(x):
        offsets, angle = x[1:] - 0.3, x[0] * jnp.pi / 2
        radius = 1 + 100 * (1 + offsets**2 - jnp.cos(20 * jnp.pi * offsets)).sum()
        return [radius * jnp.cos(angle), radius * jnp.sin(angle)]

    # The true front is a quarter of the unit circle, and the nearest local one is twice as large.
    fronts = pareto.minimize(jaxpso.Problem(rugged, [0] * 10, 1), max_evals=25_000, runs=7)
    assert np.median(pareto.hypervolume(fronts, [2, 2])) > 0.99 * (4 - np.pi / 4)
