"""Random functions: common keys, honest reports, and closed forms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpso
from experiments import random_problems
from experiments.chance import linear_chance, newsvendor
from jaxpso import Evaluation, Problem, black_box, minimize
from jaxpso._solvers.random.confidence import Moments


def noisy_disc(x, centre, key):
    """In the mean: the squared distance from a centre, plus 2, within the unit disc."""
    noise = (
        key.normal(size=3) if isinstance(key, np.random.Generator) else jax.random.normal(key, (3,))
    )
    return Evaluation(((x - centre - noise[:2]) ** 2).sum(), {"rim": x @ x - 1 + 0.1 * noise[2]})


CENTRE = np.array([3.0, 4.0])
DISC = Problem(noisy_disc, [-2, -2], 2, args=CENTRE, random=True)


def true_objective(x):
    return ((np.asarray(x) - CENTRE) ** 2).sum(axis=-1) + 2


@pytest.mark.parametrize("seed", range(3))
def test_moments_of_pieces_are_those_of_the_whole(seed):
    random = np.random.default_rng(seed)
    samples, moments = 1e6 + random.normal(size=(2, 40)), Moments.none(2)
    for start, count in (0, 1), (1, 16), (17, 7), (24, 16):
        moments = moments.add_samples(jnp.array(np.roll(samples, -start, axis=1)[:, :16]), count)
    np.testing.assert_allclose(moments.mean, samples.mean(axis=1))
    np.testing.assert_allclose(moments.deviation, samples.std(axis=1, ddof=1))


@pytest.mark.parametrize(
    "algorithm",
    [
        jaxpso.hybrid(),
        jaxpso.pso(size=10),
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in (jaxpso.psoepc(size=10), jaxpso.cmaes(), jaxpso.lshade())
        ),
    ],
    ids=["hybrid", "pso", "psoepc", "cmaes", "lshade"],
)
def test_reports_are_honest_under_any_algorithm(algorithm):
    result = minimize(DISC, algorithm, max_evals=40_000, runs=60, history=True)
    truth, x = true_objective(result.x), np.asarray(result.x)
    assert (result.evals == 40_000).all() and np.median(truth) < 18.5
    # Each error, over its standard error, is standard normal.
    assert (
        stats.kstest((result.fun - truth) / result.standard_error.objective, "norm").pvalue > 1e-3
    )
    assert (
        result.feasible.sum() >= 48
        and ((x**2).sum(axis=1) > 1)[np.asarray(result.feasible)].sum() <= 3
    )
    np.testing.assert_array_equal(result.history.fun[:, -1], result.fun)


@pytest.mark.slow
def test_a_newsvendor_and_a_chance_constraint(precision):
    for known, most_gap in (newsvendor(7, 3), 0.002), (linear_chance(4, seed=7), 0.02):
        result = minimize(known.problem, max_evals=known.budget, runs=4)
        gaps = 1 - known.objective(np.asarray(result.x, float)) / known.problem.optimum
        assert result.feasible.all() and gaps.min() > -1e-6 and gaps.max() < most_gap


@pytest.mark.slow
def test_a_jump_beside_a_slope_does_not_mislead_the_gradient():
    # The mean is -x + 4 P(noise < x), whose least is where the normal density is a quarter.
    problem = Problem(lambda x, key: 4 * (jax.random.normal(key) < x) - x, -3, 0.5, random=True)
    least = -np.sqrt(-2 * np.log(np.sqrt(2 * np.pi) / 4))
    np.testing.assert_allclose(minimize(problem, max_evals=200_000, x0=-2.0).x, least, atol=0.1)


def test_compared_points_share_their_keys_and_the_answer_gets_fresh_ones():
    calls = []

    def simulate(x, random):
        calls.append((tuple(x), random.random()))
        return float(x @ x) + calls[-1][1]

    problem = black_box(Problem(simulate, [-1, -1], 1, random=True))
    result = minimize(problem, jaxpso.pso(size=5), max_evals=2000)
    assert len(calls) == result.evals == 2000
    first_points = list(dict.fromkeys(x for x, _ in calls))[:5]
    assert len({next(noise for x, noise in calls if x == each) for each in first_points}) == 1
    last = [noise for x, noise in calls[-200:] if x == tuple(result.x.tolist())]
    assert len(set(last)) == 200 and not set(last) & {noise for _, noise in calls[:1500]}
    assert abs(result.fun - result.x @ result.x - 0.5) < 4 * result.standard_error.objective


@pytest.mark.slow
def test_a_black_box_resumes_goes_on_and_is_refined(tmp_path):
    problem, options = black_box(DISC), {"max_evals": 3000, "checkpoint": tmp_path / "c"}
    minimize(problem, callback=lambda progress: progress.evals > 1000, **options)
    resumed = minimize(problem, **options)
    chex.assert_trees_all_equal(resumed, minimize(problem, max_evals=3000))
    longer = minimize(problem, max_evals=12_000, checkpoint=tmp_path / "c")
    assert longer.evals == 12_000 and true_objective(longer.x) < 18.7
    assert longer.standard_error.objective < resumed.standard_error.objective
    assert jaxpso.refine(problem, longer, max_evals=1000).evals == 13_000


@pytest.mark.slow
def test_the_other_front_doors(tmp_path):
    options = {"max_evals": 20_000, "runs": 2, "instances": np.array([CENTRE, -CENTRE])}
    minimize(DISC, checkpoint=tmp_path / "c", callback=lambda _: True, **options)
    result = minimize(DISC, checkpoint=tmp_path / "c", **options)
    chex.assert_trees_all_equal(result, minimize(DISC, **options))
    np.testing.assert_allclose(result.x[:, 0], [[0.6, 0.8], [-0.6, -0.8]], atol=0.05)
    result.save(tmp_path / "result.npz")
    chex.assert_trees_all_equal(jaxpso.load(tmp_path / "result.npz"), result)
    assert "standard error" in repr(result[0][0])
    np.testing.assert_allclose(jaxpso.optimality(DISC, result).inequality["rim"], 4, rtol=0.03)
    np.testing.assert_allclose(jaxpso.refine(DISC, result, max_evals=20_000).x, result.x, atol=0.05)
    assert jaxpso.plots.plane(DISC, result[0], resolution=10).collections

    state = jaxpso.init(DISC, key=jax.random.fold_in(jax.random.key(0), 0), max_evals=20_000)
    while not state.done:
        state = jaxpso.step(state)
    np.testing.assert_allclose(state.result.x, result.x[0, 0], atol=0.02)


def test_ask_and_tell_takes_samples_from_anywhere():
    random, problem = np.random.default_rng(0), Problem(None, [-2, -2], 2, random=True)
    state = jaxpso.init(problem, jaxpso.pso(size=10), key=0, max_evals=10_000)
    while not state.done:
        x = np.asarray(jaxpso.ask(state))
        state = jaxpso.tell(
            state, Evaluation(((x - 1) ** 2).sum(axis=1) + 0.1 * random.normal(size=len(x)))
        )
    assert (
        abs(state.result.x - 1).max() < 0.3
        and state.result.fun > -4 * state.result.standard_error.objective
    )


@pytest.mark.slow
def test_a_target_is_not_reached_by_luck():
    result = minimize(DISC, max_evals=40_000, runs=60, target=17.5)
    assert (result.reason == "target").sum() <= 1
    assert (minimize(DISC, max_evals=40_000, runs=60, target=30).evals < 20_000).mean() > 0.9


def test_a_rare_failure_that_no_sample_shows_is_not_ruled_out():
    def fails(x, key):
        return (jax.random.uniform(key) < x) - 1e-4

    problem = Problem(lambda x, key: x, 0.0005, 1, inequality=fails, random=True)
    result = minimize(problem, max_evals=2000, runs=20)
    assert not result.feasible.any() and "95% confidence" in repr(result)


@pytest.mark.slow
def test_a_derivative_is_that_of_the_last_sample():
    def solved(centre):
        result = jaxpso.solve(DISC.replace(args=centre), key=0, max_evals=50_000)
        return jnp.append(result.x, result.fun)

    # x is the centre's direction, and the least value is (|centre| - 1) ** 2 + 2.
    direction = CENTRE / 5
    expected = np.vstack([(np.eye(2) - np.outer(direction, direction)) / 5, 8 * direction])
    np.testing.assert_allclose(jax.jacrev(solved)(CENTRE), expected, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [jaxpso.hybrid(), jaxpso.pso()], ids=["hybrid", "pso"])
def test_it_lowers_for_accelerators_with_no_callback(algorithm):
    def solved(key):
        return jaxpso.solve(DISC, algorithm, key=key, max_evals=50_000).x

    traced = jax.jit(jax.vmap(solved)).trace(jax.random.split(jax.random.key(0), 8))
    for platform in "cuda", "tpu":
        assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (
            lambda: minimize(Problem(lambda x: x, 0, 1, random=True)),
            r"called as f\(x, key\), since random=True",
        ),
        (lambda: minimize(Problem(lambda x, key: x, 0, 1)), "pass random=True"),
        (
            lambda: minimize(black_box(Problem(lambda x, rng: x, 0, 1)), jaxpso.pso()),
            "pass random=True",
        ),
        (
            lambda: minimize(DISC, max_evals=50),
            "max_evals must be at least .* for random functions",
        ),
        (lambda: minimize(DISC, patience=50), "patience cannot be used with random=True"),
        (lambda: minimize(DISC, jaxpso.external(lambda *_: None)), "external solver"),
        (lambda: black_box(DISC, vectorized=True), "vectorized cannot be used with random=True"),
        (lambda: DISC.evaluate(np.zeros(2)), "key must be given"),
    ],
)
def test_mistakes_get_a_sentence(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()


def test_a_function_that_draws_from_another_key_gets_a_warning():
    problem = Problem(lambda x, key: x + jax.random.normal(jax.random.key(0)), 0, 1, random=True)
    with pytest.warns(UserWarning, match="do not use their key"):
        jaxpso.init(problem, jaxpso.pso(), key=0)


def test_one_more_evaluation_does_not_replace_an_estimate_by_a_single_sample(tmp_path):
    problem = Problem(lambda x, key: x**2 + jax.random.normal(key), -1, 1, random=True)
    first, second = (
        minimize(problem, jaxpso.pso(size=5), max_evals=budget, checkpoint=tmp_path / "c")
        for budget in (2000, 2001)
    )
    assert second.evals == 2001 and second.fun == first.fun
    assert second.standard_error.objective == first.standard_error.objective > 0.01


def test_a_sure_constraint_whose_range_is_one_is_not_taken_for_a_chance_constraint():
    problem = Problem(
        lambda x, key: Evaluation(jax.random.normal(key) / 100 - x, x - 0.5), 0, 1, random=True
    )
    result = minimize(problem, jaxpso.pso(size=5), max_evals=5000, x0=[0.0, 1.0])
    assert result.feasible and 0.499 < result.x <= 0.5


@pytest.mark.parametrize("name", ["curved valley", "stocks"])
def test_steps_find_their_own_scale_in_a_generous_box(name):
    known = random_problems.PROBLEMS[name]
    result = minimize(known.as_problem(is_wide=True), max_evals=40_000, runs=5)
    assert max(map(known.measure_gap, result.x)) < 0.02


def test_steps_find_their_own_scale_in_many_variables():
    centre = np.linspace(-1, 2, 60)
    problem = Problem(
        lambda x, key: ((x - centre - jax.random.normal(key, (60,))) ** 2).sum(),
        [-1e4] * 60,
        1e4,
        random=True,
    )
    np.testing.assert_allclose(minimize(problem, max_evals=50_000).x, centre, atol=0.05)


@pytest.mark.parametrize("is_whole", [False, True])
def test_a_start_that_the_search_loses_is_still_the_answer(is_whole):
    def needle(x, key):
        return ((x - 9) ** 2).sum() / 100 - 30 * (x == 1).all() + jax.random.normal(key)

    problem = Problem(needle, [-20] * 4, 20, random=True, integer=is_whole)
    assert (minimize(problem, max_evals=20_000, runs=4, x0=np.ones(4)).x == 1).all()


def test_a_small_risk_is_met_on_the_advised_budget():
    def one_day(stock, key):
        demand = 50 + 5 * jax.random.normal(key)
        return Evaluation(stock - 3 * jnp.minimum(stock, demand), (demand > stock) - 0.002)

    result = minimize(Problem(one_day, 0, 1000, random=True), max_evals=50_000, runs=20)
    least = stats.norm.isf(0.002, 50, 5)
    assert result.feasible.sum() >= 17 and least < np.median(result.x) < 1.15 * least
