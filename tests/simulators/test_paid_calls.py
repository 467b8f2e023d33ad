"""No call that has been paid for is lost, however a sitting ends."""

import errno
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import chex
import numpy as np
import pytest
from support import DISC, python, so_far

import jaxpso
from jaxpso._black_box import journal
from jaxpso._files.checkpoint import Checkpoint

BUDGET = 120


class Simulator:
    """A bowl within a disc. Its `trouble` is called in place of the call with that number."""

    def __init__(self):
        self.calls, self.troubles = [], {}

    def __call__(self, x):
        self.troubles.pop(len(self.calls), lambda: None)()
        self.calls.append(tuple(x))
        objective = float(np.sum((x - [3, 4]) ** 2) + np.sin(3 * x[0]))
        return jaxpso.Evaluation(objective, x @ x - 1, aux={"x1": x[1], "note": f"{x[0]:.2f}"})

    def run(self, algorithm=None, calling=None, max_evals=BUDGET, **options):
        problem = jaxpso.black_box(jaxpso.Problem(self, [-2, -2], 2), **calling or {})
        return jaxpso.minimize(problem, algorithm, max_evals=max_evals, **options)


def raising(error):
    def trouble():
        raise error

    return trouble


def random_walk(evaluate, lower, upper, seed):
    random = np.random.default_rng(seed)
    while True:
        evaluate(random.uniform(lower, upper, (3, 2)))


ALGORITHMS = {
    "hybrid": jaxpso.hybrid(),
    "pso": jaxpso.pso(size=20),
    "external": jaxpso.external(random_walk),
}


def assert_same(result, expected):
    np.testing.assert_array_equal(result.aux["note"], expected.aux["note"])
    for name in "x", "fun", "inequality", "evals", "status", "first_feasible_evals":
        np.testing.assert_array_equal(getattr(result, name), getattr(expected, name))


@pytest.mark.parametrize("name", ALGORITHMS)
def test_sittings_that_end_at_random_calls_repeat_nothing_but_their_checks(
    name, tmp_path, monkeypatch
):
    algorithm, simulator, now = ALGORITHMS[name], Simulator(), time.monotonic
    expected = Simulator().run(algorithm, runs=2, log=True)
    skipped, append = [0.0], journal.Journal._append
    monkeypatch.setattr(time, "monotonic", lambda: now() + skipped[0])

    def full(self, record):
        monkeypatch.setattr(journal.Journal, "_append", append)
        raise OSError(errno.ENOSPC, "No space left on device")

    means = [
        raising(RuntimeError("the licence server is down")),
        raising(KeyboardInterrupt()),
        lambda: skipped.append(skipped.pop() + 1000),  # The time limit passes.
        lambda: monkeypatch.setattr(journal.Journal, "_append", full),
    ] * 2
    stops = 5 * np.random.default_rng(0).choice(range(1, 45), len(means), replace=False)
    simulator.troubles = dict(zip(stops.tolist(), means, strict=True))
    options = {"runs": 2, "checkpoint": tmp_path / "c", "time_limit": 900, "log": True}
    for sittings in range(1, 20):  # noqa: B007
        try:
            result = simulator.run(algorithm, **options)
        except (RuntimeError, KeyboardInterrupt, OSError):
            continue
        if set(result.reason) == {"max_evals"}:
            break

    assert sittings == len(means) + 1
    # Each later sitting checks the functions twice. A call that could not be written is made again.
    assert len(simulator.calls) == 2 * BUDGET + 2 * len(means) + 2
    assert_same(result, expected)
    without_seconds = (each.log.to_pandas().drop(columns="seconds") for each in (result, expected))
    assert next(without_seconds).equals(next(without_seconds))


KILLED = """
import os, sys, jax, numpy as np, jaxpso
jax.config.update("jax_enable_x64", True)
folder, last, number = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])

def simulate(x, calls=[]):
    calls.append(x)
    if len(calls) == last:
        os.kill(os.getpid(), number)
    with open(f"{folder}/calls", "a") as file:
        print(x.tolist(), file=file)
    return jaxpso.Evaluation(float(np.sum((x - 3) ** 4)), x @ x - 1)

problem = jaxpso.black_box(jaxpso.Problem(simulate, [-2, -2], 2))
print(jaxpso.minimize(problem, max_evals=60, checkpoint=f"{folder}/saved").x.tolist())
"""


@pytest.mark.slow
def test_a_killed_process_loses_no_call(tmp_path):
    (tmp_path / "once").mkdir()
    expected = python("-c", KILLED, tmp_path / "once", 0, 0).stdout
    for last, number in (17, signal.SIGKILL), (23, signal.SIGTERM):
        assert python("-c", KILLED, tmp_path, last, int(number)).returncode == -number
    assert python("-c", KILLED, tmp_path, 0, 0).stdout == expected != ""
    # Each later sitting checks the functions at the first point, and at the best.
    assert len((tmp_path / "calls").read_text().splitlines()) == 60 + 2 * 2


def test_a_record_that_is_cut_short_costs_that_record_alone(tmp_path):
    simulator, beside = Simulator(), tmp_path / "c.calls"
    simulator.troubles[15] = raising(RuntimeError())
    with pytest.raises(RuntimeError):
        simulator.run(ALGORITHMS["pso"], checkpoint=tmp_path / "c")
    lines = beside.read_bytes().splitlines(keepends=True)
    lines[5], lines[-1] = lines[5].replace(b"A", b"B", 1), lines[-1][:-40]
    beside.write_bytes(b"".join(lines))
    result = simulator.run(ALGORITHMS["pso"], checkpoint=tmp_path / "c")
    assert len(simulator.calls) == BUDGET + 2 + 2
    assert_same(result, Simulator().run(ALGORITHMS["pso"]))
    assert not beside.exists()


def test_a_call_is_saved_before_the_next_begins_and_by_appending(tmp_path):
    simulator, sizes = Simulator(), []
    for call in range(2, 19):
        simulator.troubles[call] = lambda: sizes.append((tmp_path / "c.calls").stat().st_size)
    simulator.run(ALGORITHMS["pso"], checkpoint=tmp_path / "c", max_evals=20, log=True)
    growth = np.diff(sizes)
    assert growth.min() > 0 and growth.max() < 1.1 * growth.min()


def test_deleting_the_checkpoint_starts_again(tmp_path):
    simulator = Simulator()
    simulator.run(ALGORITHMS["pso"], checkpoint=tmp_path / "c", max_evals=20, log=True)
    (tmp_path / "c").unlink()
    result = simulator.run(ALGORITHMS["pso"], checkpoint=tmp_path / "c", max_evals=20, log=True)
    assert (len(simulator.calls), len(result.log.rows)) == (40, 20)


def test_another_study_is_refused_before_any_call(tmp_path):
    simulator = Simulator()
    simulator.run(ALGORITHMS["pso"], checkpoint=tmp_path / "c", max_evals=40)
    for change, named in ({"seed": 1}, "seed"), ({"max_evals": 20}, "max_evals"):
        with pytest.raises(ValueError, match=f"these differ: {named}"):
            simulator.run(
                ALGORITHMS["pso"], checkpoint=tmp_path / "c", **{"max_evals": 40} | change
            )
    assert len(simulator.calls) == 40


def test_first_calls_that_fail_are_not_made_again(tmp_path):
    def run(calls, stop=None, **options):
        def simulate(x):
            if len(calls) == stop:
                raise RuntimeError
            calls.append(x)
            return jaxpso.Evaluation(x[0], {"g": -x[1]}) if x[0] > 1.9 else np.nan

        problem = jaxpso.black_box(jaxpso.Problem(simulate, [-2, -2], 2))
        return jaxpso.minimize(problem, jaxpso.pso(size=4), max_evals=200, seed=3, **options)

    once, calls = [], []
    expected = run(once)
    first_sound = next(place for place, x in enumerate(once) if x[0] > 1.9)
    assert first_sound > 5
    for stop in 5, first_sound + 1:
        with pytest.raises(RuntimeError):
            run(calls, stop, checkpoint=tmp_path / "c")
    chex.assert_trees_all_equal(run(calls, checkpoint=tmp_path / "c"), expected)
    assert len(calls) == 200 + 2


def test_what_the_workers_finished_beside_a_failure_is_kept(tmp_path):
    simulator = Simulator()
    simulator.troubles[30] = raising(RuntimeError())
    with ThreadPoolExecutor(4) as pool:
        options = {"calling": {"executor": pool, "workers": 4}, "runs": 3, "max_evals": 40}
        with pytest.raises(RuntimeError):
            simulator.run(checkpoint=tmp_path / "c", **options)
        assert_same(simulator.run(checkpoint=tmp_path / "c", **options), Simulator().run(**options))
    assert len(simulator.calls) <= 3 * 40 + 1 + 3


@pytest.mark.parametrize(
    ("name", "budgets"),
    [
        ("hybrid", [7, 30, 60]),
        pytest.param("hybrid", [30, 700, 3000], marks=pytest.mark.slow),
        ("pso", [40, 100]),
        ("external", [40, 100]),
    ],
)
def test_a_larger_budget_goes_on(name, budgets, tmp_path):
    simulator, last = Simulator(), None
    for sitting, budget in enumerate(budgets):
        options = {"checkpoint": tmp_path / "c", "history": True, "log": True}
        result = simulator.run(ALGORITHMS[name], max_evals=budget, **options)
        # Each later sitting checks the functions at the first point and at the best.
        assert len(simulator.calls) - 2 * sitting == result.evals == len(result.log.rows)
        assert max(budget - 50, 0.9 * budget) < result.evals <= budget
        assert last is None or (result.violation, result.fun) <= (last.violation, last.fun)
        assert (np.diff(result.history.evals) >= 0).all() and result.history.fun[-1] == result.fun
        assert result.aux["x1"] == result.x[1]
        last = result
    assert len(set(simulator.calls[: budgets[0] + 20])) >= budgets[0] + 20 - 3 * (len(budgets) - 1)


def test_a_swarm_that_does_not_look_at_its_budget_goes_on_as_one_run(tmp_path):
    options = {"runs": 3, "checkpoint": tmp_path / "c"}
    jaxpso.minimize(DISC, jaxpso.pso(), max_evals=500, **options)
    longer = jaxpso.minimize(DISC, jaxpso.pso(), max_evals=1000, **options)
    chex.assert_trees_all_close(longer, jaxpso.minimize(DISC, jaxpso.pso(), max_evals=1000, runs=3))


@pytest.mark.slow
@pytest.mark.parametrize("runs", [None, 9])
def test_the_default_solver_goes_on_with_traced_functions(runs, tmp_path):
    problem = jaxpso.suites.get("g07")
    for budget in 60, 75, 4000:
        result = jaxpso.minimize(problem, max_evals=budget, runs=runs, checkpoint=tmp_path / "c")
        assert np.all(budget - 50 < result.evals) and np.all(result.evals <= budget)
    np.testing.assert_allclose(result.fun, problem.optimum, atol=1e-6)


def test_a_journal_from_before_the_first_checkpoint_notices_an_edit(tmp_path, monkeypatch):
    def run(shift):
        problem = jaxpso.black_box(jaxpso.Problem(lambda x: x @ x + shift, [-1, -1], 1))
        return jaxpso.minimize(problem, jaxpso.pso(size=4), max_evals=8, checkpoint=tmp_path / "c")

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "start", lambda *details: signal.raise_signal(signal.SIGINT))
        run(shift=-100)
    with pytest.raises(ValueError, match=r"no longer give the values in .*c\.calls"):
        run(shift=0)
    result = run(shift=-100)
    assert result.fun == pytest.approx(result.x @ result.x - 100)


@pytest.mark.slow
def test_an_interrupted_refinement_keeps_what_it_has_paid_for():
    calls, last = [], np.inf

    def simulator(x):
        if len(calls) == last:
            raise KeyboardInterrupt
        calls.append(x)
        cost = len(x["metal"]) + (x["size"] ** 2).sum()
        return jaxpso.Evaluation(cost, x["size"][0] - 2, aux={"note": repr(float(cost))})

    variables = {
        "metal": jaxpso.variables.Choice(["tin", "gold"]),
        "size": jaxpso.variables.Real([-1, -1], 1),
    }
    problem = jaxpso.black_box(jaxpso.Problem(simulator, variables=variables))
    rough = jaxpso.minimize(problem, jaxpso.pso(size=4), max_evals=8, runs=2)
    last = len(calls) + 8
    refined = so_far(jaxpso.refine, problem, rough)
    assert list(refined.reason) == ["interrupted"] * 2 and refined.feasible.all()
    assert refined.fun[0] < rough.fun[0] and refined.fun[1] == rough.fun[1]
    assert list(refined.x["metal"]) == list(rough.x["metal"])
    assert (refined.x["size"][1] == rough.x["size"][1]).all()
    assert [float(note) for note in refined.aux["note"]] == refined.fun.tolist()
