"""`pareto.minimize` and `pareto.solve`: the rules of every run, and all that a job may have."""

import functools
import re

import chex
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from fronts import HYPERBOLA, MAKERS, POINTS, RandomSearch, dominates, kept
from support import computing_in, python, so_far

import jaxpso
from jaxpso import pareto
from jaxpso.variables import Choice, Integer, Log, Permutation, Real, Simplex

slow = pytest.mark.slow
EVERY = [pytest.param(pareto.hybrid, marks=slow), pareto.mopso, pareto.nsga2, RandomSearch]
minimize = functools.partial(pareto.minimize, points=POINTS, max_evals=600)


def awkward(xp, x):
    """One objective is NaN in a part of the box, and the other is minus infinity in another."""
    first = xp.where(x[1] > 3.5, xp.nan, x[0])
    return jaxpso.Evaluation([first, xp.where(x[0] > 3.5, -xp.inf, x[1])], 1 - x[0] * x[1])


def check_rules(front, budget=600):
    calls, rows = front.log.to_pandas(), kept(front)
    called = calls[["x[0]", "x[1]"]].to_numpy()
    assert front.evals <= budget and ((called >= 0) & (called <= 4)).all()
    assert front.fun.shape == (POINTS, 2) and len(rows) > POINTS // 3
    assert (
        (np.asarray(front.x)[:, None] == called.astype(front.x.dtype)).all(axis=2).any(axis=1).all()
    )
    np.testing.assert_array_equal(front.fun, front.x)
    assert (rows <= 3.5).all() and (rows.prod(axis=1) >= 1 - 1e-6).all()
    assert not dominates(rows, rows).any() and (np.diff(rows[:, 0]) > 0).all()
    assert not front.violation[front.kept].any()


@pytest.mark.parametrize("make", EVERY)
def test_the_rules_of_every_run_hold_and_nan_loses(make, precision):
    problem = jaxpso.Problem(functools.partial(awkward, jnp), [0, 0], [4, 4])
    check_rules(minimize(problem, make(), log=True))


@pytest.mark.parametrize("make", EVERY)
def test_they_hold_for_a_black_box_whose_first_calls_fail(make):
    calls = []

    def simulate(x):
        calls.append(x)
        return np.nan if len(calls) < 130 or len(calls) % 7 == 0 else awkward(np, x)

    front = minimize(jaxpso.black_box(jaxpso.Problem(simulate, [0, 0], [4, 4])), make(), log=True)
    check_rules(front)
    assert len(calls) == front.evals == len(front.log.rows)


@pytest.mark.parametrize("make", EVERY)
def test_with_nothing_feasible_it_says_so_and_holds_the_least_violating_point(make):
    front = minimize(HYPERBOLA.replace(args=20.0), make(), log=True)
    assert not front.feasible and not front.kept.any()
    assert front.violation[0] == front.log.to_pandas().violation.min() >= 4
    assert "No feasible point was found" in str(front) and len(front.to_pandas()) == 1
    assert pareto.hypervolume(front, [9, 9]) == 0


def test_a_black_box_that_never_gives_values_has_an_empty_front():
    front = minimize(
        jaxpso.black_box(jaxpso.Problem(lambda x: np.nan, 0, 1)), pareto.nsga2(), max_evals=36
    )
    assert front.evals == 36 and "every point gave NaN" in str(front)


@pytest.mark.parametrize("make", [pytest.param(pareto.hybrid, marks=slow), *MAKERS[1:]])
def test_rescaling_an_objective_changes_nothing(make):
    def run(scales):
        problem = jaxpso.Problem(
            lambda x, s: s * jnp.array([x @ x, (x - 1) @ (x - 1)]),
            [-2, -2],
            [2, 2],
            inequality=lambda x, s: x[0] - x[1] + 0.2,
            args=np.array(scales),
        )
        return minimize(problem, make(), max_evals=2000)

    np.testing.assert_array_equal(run([1.0, 1.0]).x, run([2.0**-40, 2.0**50]).x)


@pytest.mark.parametrize("make", EVERY)
def test_runs_of_instances_are_those_of_solve_under_vmap(make):
    areas, key = np.array([1.0, 4.0]), jax.random.key(3)
    fronts = minimize(HYPERBOLA, make(), seed=key, runs=3, instances=areas)
    assert fronts.kept.shape == (2, 3, POINTS) and list(fronts.fun) == ["mass", "cost"]
    np.testing.assert_allclose(fronts.aux, fronts.x.sum(axis=-1))
    assert (kept(fronts[1, 2]).prod(axis=1) >= 4 - 1e-12).all()

    def solve(run):
        own = jax.random.fold_in(key, run)
        return pareto.solve(
            HYPERBOLA.replace(args=4.0), make(), key=own, points=POINTS, max_evals=600
        )

    mapped = jax.jit(jax.vmap(solve))(jnp.arange(3))
    assert list(mapped.fun) == ["mass", "cost"]
    volumes = [pareto.hypervolume(each, [5, 5]) for each in (mapped, fronts[1])]
    np.testing.assert_allclose(*volumes, rtol=0.02 if make is pareto.hybrid else 1e-9)


def test_a_history_has_the_front_at_each_sample_and_an_algorithms_report():
    front = minimize(HYPERBOLA, RandomSearch(), history=True)
    volumes = pareto.hypervolume(front.history.fun, [4, 4])
    assert volumes[0] < volumes[-1] == pytest.approx(pareto.hypervolume(front, [4, 4]))
    assert (front.history.report["ideal"][-1] <= kept(front).min(axis=0)).all()


def test_starting_points_are_evaluated_and_a_population_may_differ_from_the_front():
    front = minimize(HYPERBOLA, pareto.nsga2(size=7), x0=[[1.0, 1.0]], max_evals=7)
    assert front.kept.shape == (POINTS,) and [1, 1] in kept(front).tolist()
    assert minimize(HYPERBOLA, pareto.nsga2(size=40)).kept.sum() >= POINTS - 2


@pytest.mark.parametrize("make", EVERY)
@pytest.mark.parametrize("is_traced", [True, False])
def test_a_checkpoint_goes_on_to_the_same_bits_and_to_a_larger_budget(make, is_traced, tmp_path):
    problem = HYPERBOLA if is_traced else jaxpso.black_box(HYPERBOLA)
    run, path = functools.partial(minimize, problem, make(), runs=2), tmp_path / "run.npz"
    stopped = run(checkpoint=path, callback=lambda progress: progress.best.evals.sum() > 100)
    assert is_traced or stopped.evals.sum() < 1200
    resumed, whole = run(checkpoint=path), run()
    chex.assert_trees_all_equal(resumed, whole)
    np.testing.assert_array_equal(resumed.aux, resumed.x.sum(axis=-1))
    longer = run(checkpoint=path, max_evals=1200)
    assert (longer.evals > 1100).all()
    np.testing.assert_array_equal(longer.aux, longer.x.sum(axis=-1))
    with pytest.raises(ValueError, match=r"points \(saved 12, now 5\)"):
        run(checkpoint=path, points=5, max_evals=1200)


def test_a_generation_that_is_cut_short_still_counts():
    calls = []

    def simulate(x):
        calls.append(x)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return [x, 1 - x]

    front = so_far(minimize, jaxpso.black_box(jaxpso.Problem(simulate, 0, 1)), pareto.mopso())
    assert front.reason == "interrupted"
    np.testing.assert_array_equal(kept(front)[:, 0], sorted(calls[:5]))


@slow
def test_workers_and_a_precondition():
    def simulate(x):
        assert x[0] * x[1] >= 1
        return {"mass": x[0], "cost": x[1]} if x[0] < 1 else {"cost": x[1], "mass": x[0]}

    problem = jaxpso.Problem(simulate, [0, 0], [4, 4])
    front = minimize(
        jaxpso.black_box(problem, workers=2, precondition=lambda x: 1 - x[0] * x[1]), max_evals=1500
    )
    np.testing.assert_array_equal(front.fun["mass"], front.x[:, 0])
    np.testing.assert_allclose(kept(front).prod(axis=1), 1, atol=1e-4)


@slow
def test_runs_spread_over_devices_are_the_same_runs():
    program = (
        "import jax; jax.config.update('jax_enable_x64', True); from fronts import *;"
        "front = pareto.minimize(HYPERBOLA, pareto.nsga2(), runs=4, points=12, max_evals=600);"
        "print(front.settings['devices'], *pareto.hypervolume(front, [4, 4]))"
    )
    devices, *volumes = python(
        "-c", program, JAX_NUM_CPU_DEVICES="2", JAXPSO_COMPILER="xla"
    ).stdout.split()
    expected = pareto.hypervolume(minimize(HYPERBOLA, pareto.nsga2(), runs=4), [4, 4])
    assert devices == "2"
    np.testing.assert_allclose(np.array(volumes, float), expected)


@pytest.mark.parametrize("make", [pytest.param(pareto.hybrid, marks=slow), *MAKERS[1:]])
def test_every_kind_of_variable_works_and_a_front_saves_and_loads(make, tmp_path):
    variables = {
        "metal": Choice({"steel": 1.0, "=foam": 9.0, "alloy": 2.0}),
        "size": Log(1e-3, 1e3),
        "bolts": Integer(1, 5),
        "order": Permutation(3),
        "mix": Simplex(2),
        "spare": Real(-1, 1),
    }

    def objectives(x):
        waste = x["metal"] + x["bolts"] + x["order"][0] + x["mix"][0] + x["spare"] ** 2
        return {"weight": waste + jnp.log10(x["size"]), "price": waste - jnp.log10(x["size"])}

    front = minimize(
        jaxpso.Problem(objectives, variables=variables),
        make(),
        max_evals=4000,
        log=True,
        history=True,
    )
    frame = front.to_pandas()
    assert list(frame.columns[:2]) == ["weight", "price"] and len(frame) == front.kept.sum()
    assert frame.metal.mode()[0] == "steel" and (np.sort(front.x["order"]) == [0, 1, 2]).all()
    tolerance = 1e-6 if make is pareto.hybrid else 1
    assert np.median(frame.weight + frame.price) == pytest.approx(4, abs=tolerance)

    front.save(tmp_path / "front.npz")
    loaded = jaxpso.load(tmp_path / "front.npz")
    chex.assert_trees_all_equal(loaded, front)
    assert (
        str(loaded) == str(front)
        and loaded.log == front.log
        and list(loaded.fun) == list(front.fun)
    )


def changing(x):
    return [x, 1 - x] if x < 0.9 else [x, 1 - x, 0]


def one_later(x):
    return [x, 1 - x] if x < 0.9 else x


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        (lambda x: x, {}, "objective must give 2 to 5 numbers.*use jaxpso.minimize"),
        (lambda x: np.nan, {}, "objective must give 2 to 5 numbers"),
        (lambda x: [x] * 6, {}, "objective must give 2 to 5 numbers.*got 6"),
        (changing, {"x0": 0.5}, "same objectives at every point: it gave 2 .* and now 3"),
        (one_later, {"x0": 0.5}, "objective must give 2 to 5 numbers"),
        (lambda x: [x, -x], {"points": 1}, "points must be at least 2"),
        (lambda x: [x, -x], {"points": 10**10}, "points=10000000000 is beyond memory"),
        (lambda x: [x, -x], {"target": 0}, "target cannot be used with several"),
        (lambda x: [x, -x], {"patience": 9}, "patience cannot be used with several"),
        (lambda x: [x, -x], {"algorithm": jaxpso.pso()}, "algorithm is for one objective"),
        (lambda x: [x, -x], {"algorithm": jaxpso.cmaes()}, "algorithm is for one objective"),
        (lambda x: [x, -x], {"algorithm": pareto.nsga2}, "call it first"),
    ],
)
def test_a_mistake_is_refused_by_name(objective, options, message):
    problem = jaxpso.Problem(objective, 0, 1)
    problem = jaxpso.black_box(problem) if objective in (changing, one_later) else problem
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(problem, **{"algorithm": pareto.mopso()} | options)


def test_the_doors_for_one_objective_point_here():
    with pytest.raises(ValueError, match=r"use jaxpso\.pareto\.minimize"):
        jaxpso.minimize(HYPERBOLA)
    with pytest.raises(TypeError, match=r"use jaxpso\.pareto\.minimize"):
        jaxpso.minimize(jaxpso.suites.get("g06"), pareto.nsga2())


def test_random_functions_and_derivatives_are_refused():
    with pytest.raises(ValueError, match="random=True cannot be used with several"):
        minimize(jaxpso.Problem(lambda x, key: x * jax.random.normal(key, (2,)), 0, 1, random=True))

    def least_mass(area):
        return pareto.solve(HYPERBOLA.replace(args=area), pareto.nsga2(), key=0, points=4).fun[
            "mass"
        ][0]

    with pytest.raises(NotImplementedError, match="has no derivative"):
        jax.grad(least_mass)(1.0)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("make", [pytest.param(pareto.hybrid, marks=slow), *MAKERS[1:]])
def test_it_lowers_with_no_callback_and_no_64_bit_arithmetic(make, platform):
    with computing_in("float32"):
        problem = jaxpso.suites.get("mw7")
        run = jax.jit(jax.vmap(lambda key: pareto.solve(problem, make(), key=key, history=True)))
        text = jax.export.export(run, platforms=[platform])(
            np.zeros((4, 2), np.uint32)
        ).mlir_module()
    assert "stablehlo.while" in text and not re.search(r"custom_call @\w*callback", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general %" in line)
    assert not re.search(r"tensor<[\dx]*f64>", text)


@slow
@pytest.mark.parametrize("make", MAKERS)
def test_memory_grows_no_faster_than_the_points(make):
    def bytes_for(points):
        run = jax.jit(lambda key: pareto.solve(HYPERBOLA, make(), key=key, points=points))
        return run.lower(jax.random.key(0)).compile().memory_analysis().temp_size_in_bytes

    # All pairs at once would take 100 times as much. XLA shares buffers differently at each size.
    assert bytes_for(10_000) < 20 * bytes_for(1000)
