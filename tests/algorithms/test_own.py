"""An algorithm of one's own works under every front door, or is refused in a sentence."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rules import Recorder, awkward
from support import DISC

import jaxpso
from jaxpso import Evaluation, Problem
from jaxpso.swarm import static


class Shrinking(jaxpso.Algorithm):
    """Samples ever closer around its best point, with one row fewer each time, down to two.

    Its state has a key, a Python number that becomes a float, and the space itself. Its inactive
    rows are the disc's optimum, so that a result would show if they counted.
    """

    size: int = static(12)
    decay: float = 0.9

    def init(self, space, key):
        best = {"x": (space.lower + space.upper) / 2, "violation": jnp.inf, "objective": jnp.inf}
        return {"space": space, "key": key, "best": best, "radius": 1, "rows": self.size}

    def ask(self, state, key):
        noise = jax.random.normal(key, (self.size, state["space"].variables))
        points = state["best"]["x"] + state["radius"] * noise
        decoy = jnp.resize(jnp.array([0.6, 0.8 - 1e-12]), points.shape[1])
        return jnp.where((jnp.arange(self.size) < state["rows"])[:, None], points, decoy), state

    def tell(self, state, points, values):
        new = {"x": points, "violation": values.violation, "objective": values.objective}
        both = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), state["best"], new)
        first = jnp.lexsort((both["objective"], both["violation"]))[0]
        return state | {
            "key": jax.random.split(state["key"])[0],
            "best": jax.tree.map(lambda a: a[first], both),
            "radius": state["radius"] * self.decay,
            "rows": jnp.maximum(state["rows"] - 1, 2),
        }

    def active(self, state):
        return state["rows"]

    def report(self, state):
        return {"rows": state["rows"], "best": state["best"]["x"]}


BUDGET = {"max_evals": 200}
EVALS = sum(range(2, 13)) + 2 * 61  # Whole generations: 12, 11, ..., 2, 2, ...


@pytest.fixture(scope="module")
def runs():
    return jaxpso.minimize(DISC, Shrinking(), runs=3, history=True, **BUDGET)


def test_only_active_rows_count_and_reports_reach_the_history(runs):
    assert (runs.evals == EVALS).all() and runs.feasible.all()
    assert ((runs.fun > 16 + 1e-9) & (runs.fun < 16.5)).all()
    evals, handler = runs.history.evals, runs.history.handler
    np.testing.assert_array_equal(runs.history.report["rows"][evals == 12 + 11], 10)
    np.testing.assert_array_equal(runs.history.report["best"][:, -1], runs.x)
    assert handler == {}


@pytest.mark.slow
def test_every_front_door_makes_the_same_run(runs):
    key, calls = jax.random.fold_in(jax.random.key(0), 0), []
    stepped = jaxpso.init(DISC, Shrinking(), key=key, **BUDGET)
    while not stepped.done:
        stepped = jaxpso.step(stepped)
    asked = jaxpso.init(Problem(None, [-2, -2], 2), Shrinking(), key=key, **BUDGET)
    while not asked.done:
        asked = jaxpso.tell(asked, jax.vmap(DISC.evaluate)(jaxpso.ask(asked)))
    counted = DISC.replace(objective=lambda x, args: calls.append(x) or DISC.objective(x, args))
    found = [
        stepped.result,
        asked.result,
        jaxpso.solve(DISC, Shrinking(), key=key, **BUDGET),
        jaxpso.minimize(jaxpso.black_box(counted), Shrinking(), **BUDGET),
    ]
    for each in found:
        chex.assert_trees_all_close((each.x, each.evals), (runs.x[0], EVALS), atol=1e-9)
    assert len(calls) == EVALS and stepped.generation == 72 and stepped.position.shape == (12, 2)
    assert not hasattr(stepped, "velocity")


def test_a_numeric_field_is_swept_under_vmap():
    def found_with(decay):
        return jaxpso.solve(DISC, Shrinking(decay=decay), key=jax.random.key(1), **BUDGET).x

    decays = jnp.array([0.5, 0.9])
    swept = jax.jit(jax.vmap(found_with))(decays)
    chex.assert_trees_all_close(swept[1], found_with(0.9), atol=1e-9)
    assert not np.allclose(*swept)


def test_a_checkpoint_resumes_to_the_same_bits_and_the_result_saves(runs, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxpso._jobs.compiled_runner.SEGMENT_SECONDS", 0)
    options = {"runs": 3, "history": True, "checkpoint": tmp_path / "c", **BUDGET}
    cut = jaxpso.minimize(DISC, Shrinking(), callback=lambda so_far: so_far.evals > 90, **options)
    assert 0 < cut.evals.max() < EVALS
    resumed = jaxpso.minimize(DISC, Shrinking(), **options)
    resumed.save(tmp_path / "r")
    chex.assert_trees_all_equal(resumed, runs, jaxpso.load(tmp_path / "r"), strict=True)


def test_an_edit_to_a_method_is_seen_and_refuses_a_checkpoint(tmp_path):
    place = [0.25]

    class Fixed(Shrinking):
        def ask(self, state, key):
            return jnp.full((self.size, 2), place[0]), state

    assert jaxpso.minimize(DISC, Fixed(), checkpoint=tmp_path / "c", **BUDGET).x[0] == 0.25
    place[0] = 0.5
    assert jaxpso.minimize(DISC, Fixed(), **BUDGET).x[0] == 0.5
    with pytest.raises(ValueError, match="the code of the algorithm"):
        jaxpso.minimize(DISC, Fixed(), checkpoint=tmp_path / "c", **BUDGET)


@pytest.mark.parametrize("make", [jaxpso.lshade, jaxpso.cmaes, Shrinking])
def test_the_rules_of_every_run_hold(make, precision):
    recorder = Recorder()
    problem = jaxpso.black_box(awkward(np, recorder))
    recorder.check(jaxpso.minimize(problem, make(), max_evals=400), 400)


def test_tell_gets_points_as_evaluated_and_infinity_for_failures():
    class Spy(jaxpso.Algorithm):
        def init(self, space, key):
            assert (space.variables, space.inequalities, space.equalities) == (2, 1, 0)
            assert space.integer.tolist() == [False, True] and space.max_evals == 3
            return {
                "points": jnp.zeros((3, 2)),
                "objective": jnp.zeros(3),
                "violation": jnp.zeros(3),
            }

        def ask(self, state, key):
            return jnp.array([[0, 0], [9.0, 0.6], [-0.5, jnp.nan]]), state

        def tell(self, state, points, values):
            return {"points": points, "objective": values.objective, "violation": values.violation}

        def report(self, state):
            return state

    problem = Problem(
        lambda x: jnp.sqrt(x[0]), [-1, -2], [4, 2], inequality=lambda x: x[1], integer=[False, True]
    )
    report = jaxpso.minimize(problem, Spy(), max_evals=3, x0=[1, -1], history=True).history.report
    assert report["points"][-1].tolist() == [[1, -1], [4, 1], [-0.5, 2]]
    assert report["objective"][-1].tolist() == [1, 2, np.inf]
    assert report["violation"][-1].tolist() == [0, 1, np.inf]


def test_no_active_rows_end_the_run_and_dear_functions_skip_the_inactive():
    class Ending(Shrinking):
        def active(self, state):
            return jnp.where(state["rows"] > 9, state["rows"], 0)

    dear = Problem(lambda x: ((x[0] - jnp.linspace(0, 1, 5000)) ** 2).mean(), [-2, -2], 2)
    found = jaxpso.minimize(dear, Ending(), runs=2, **BUDGET)
    assert (found.reason == "converged").all() and (found.evals == 12 + 11 + 10).all()
    np.testing.assert_allclose(found.fun, jax.vmap(dear.objective)(found.x))


def test_a_variable_with_no_bound_has_finite_ones_in_the_space():
    far = Problem(
        lambda x: (x[0] / 1e5 - 1) ** 2 + (x[1] + 3) ** 2, [-np.inf, -np.inf], [np.inf, 0]
    )
    np.testing.assert_allclose(
        jaxpso.minimize(far, jaxpso.lshade(), max_evals=6000).x, [1e5, -3], 1e-5
    )


def test_whole_generations_may_fail_before_a_black_box_shows_its_constraints():
    calls = []

    def simulate(x):
        calls.append(x)
        return np.nan if len(calls) <= 30 else Evaluation(x @ x, inequality=[0.5 - x[0], x[1]])

    weighted = jaxpso.constraints.FeasibilityRule(measure=jaxpso.constraints.Sum(weights=[1, 2]))
    algorithm = jaxpso.lshade(size=12, handler=weighted)
    found = jaxpso.minimize(
        jaxpso.black_box(Problem(simulate, [-1, -1], 1)), algorithm, max_evals=900
    )
    assert found.evals == len(calls) and found.fun == pytest.approx(0.25, abs=0.01)
    assert len(np.unique(calls[:36], axis=0)) == 36


def with_method(name, method):
    return type("Mine", (Shrinking,), {name: method})()


@pytest.mark.parametrize(
    ("name", "method", "words"),
    [
        (
            "tell",
            lambda s, state, *_: state | {"radius": jnp.ones(3)},
            r"Mine.tell changed the shape of state\['radius'\] from \(\) to \(3,\)",
        ),
        ("tell", lambda s, state, *_: state | {"new": 1}, r"Mine.tell .* adds state\['new'\]"),
        ("tell", lambda s, state, *_: None, r"Mine.tell .* lacks state\['best'\]"),
        (
            "ask",
            lambda s, state, key: (jnp.zeros((2, 12)), state),
            r"Mine.ask .* \(12, 2\).*shape \(2, 12\)",
        ),
        (
            "ask",
            lambda s, state, key: (state, jnp.zeros((12, 2))),
            "Mine.ask .* got points of dict",
        ),
        (
            "ask",
            lambda s, state, key: jnp.zeros((12, 2)),
            r"Mine.ask must return \(points, state\)",
        ),
        ("init", lambda s, space, key: {"name": "mine"}, r"Mine.init .* state\['name'\] is a str"),
        ("active", lambda s, state: jnp.ones(12, bool), "Mine.active must return one number"),
        ("report", lambda s, state: state["rows"], "Mine.report must return a dict"),
    ],
)
def test_a_mistake_is_refused_with_its_method_and_leaf(name, method, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxpso.minimize(DISC, with_method(name, method), history=True, **BUDGET)


def test_a_swarm_reports_without_changing_its_run():
    plain, reporting = (
        jaxpso.minimize(DISC, jaxpso.pso(report=report), history=True, max_evals=5000)
        for report in (None, jaxpso.swarm.Diversity())
    )
    diversity = reporting.history.report["diversity"]
    # The mean distance of a uniform point from the middle of a unit square.
    assert diversity[0] == pytest.approx((2**0.5 + np.arcsinh(1)) / 6, rel=0.15)
    assert diversity[-1] < diversity[0] / 3 and plain.x == pytest.approx(reporting.x)


def test_the_plots_draw_reports_and_an_algorithms_points(runs):
    ax = jaxpso.plots.report({"mine": runs}, "best")
    assert [line.get_label() for line in ax.lines] == ["mine [0]", "mine [1]"]
    assert ax.lines[1].get_ydata()[-1] == np.median(runs.x[:, 1])
    with pytest.raises(ValueError, match="did you mean 'rows'"):
        jaxpso.plots.report(runs, "row")
    state = jaxpso.step(jaxpso.init(DISC, Shrinking(), key=0, **BUDGET))
    assert len(jaxpso.plots.plane(DISC, state).collections[-2].get_offsets()) == 11


class Stepping(jaxpso.Algorithm):
    """Steps from the origin by whatever its `step` gives. Its size is a plain field."""

    size: int = 4
    other: object = 2
    step: object = lambda self, key: jax.random.normal(key, (self.size, 2))

    def init(self, space, key):
        return jnp.zeros(2)

    def ask(self, state, key):
        return state + self.step(self, key), state

    def tell(self, state, points, values):
        return state


def test_a_size_need_not_be_declared_static():
    assert jaxpso.minimize(DISC, Stepping(size=5), max_evals=12).evals == 10


@pytest.mark.parametrize(
    ("algorithm", "remedy"),
    [
        (Stepping(step=lambda self, key: jnp.ones((4, self.other))), "swarm.static"),
        (Stepping(step=lambda self, key: 1 if self.other > 1 else 0), "jnp.where"),
        (Stepping(step=lambda self, key: setattr(self, "key", key)), "keep that in the state"),
        (Stepping(4, jaxpso.swarm.Ramp(1, 0), lambda self, key: self.other * 2), "call a Ramp"),
    ],
)
def test_a_usual_mistake_in_a_method_is_told_its_remedy(algorithm, remedy):
    with pytest.raises(Exception, match=f"In Stepping.ask: .*{remedy}"):
        jaxpso.minimize(DISC, algorithm, **BUDGET)


def test_random_numbers_that_tracing_freezes_are_refused():
    frozen = Stepping(step=lambda self, key: np.random.normal(size=(4, 2)))
    with pytest.raises(ValueError, match=r"Stepping\.ask draws from NumPy's"):
        jaxpso.minimize(DISC, frozen, **BUDGET)
