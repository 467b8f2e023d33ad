"""What a black box gives for a failed call, and values that float32 cannot hold."""

import numpy as np
import pytest
from support import computing_in

import jaxpso
from jaxpso import Evaluation, Problem, black_box

SWARM = {"algorithm": jaxpso.pso(size=5), "max_evals": 500}


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_masked_value_is_a_failed_point(vectorized):
    def simulate(x):
        root = np.ma.sqrt(x[..., :1]).sum(axis=-1)
        return Evaluation(x[..., 0] + x[..., 1] ** 2, inequality=root - 2)

    found = jaxpso.minimize(
        black_box(Problem(simulate, [-1, -1], 1), vectorized=vectorized), **SWARM
    )
    assert found.feasible and 0 <= found.fun < 0.01


@pytest.mark.parametrize("failures", [1, 5, 12])
@pytest.mark.parametrize(
    ("algorithm", "budget"), [(jaxpso.psoepc(size=5), 500), (jaxpso.hybrid(size=5), 80)]
)
def test_a_bare_nan_may_come_before_the_constraints_are_known(failures, algorithm, budget):
    calls = []

    def simulate(x):
        calls.append(x)
        limits = {"left": 0.5 - x[0], "box": x - 0.9}
        return np.nan if len(calls) <= failures else Evaluation(x @ x, inequality=limits)

    found = jaxpso.minimize(black_box(Problem(simulate, [-1, -1], 1)), algorithm, max_evals=budget)
    assert found.feasible and found.fun == pytest.approx(0.25, abs=0.02)
    assert found.evals == len(calls) and found.inequality["box"].shape == (2,)


def test_tell_takes_a_whole_generation_of_bare_failures():
    state = jaxpso.init(Problem(None, [-1, -1], 1), key=0, **SWARM)
    state = jaxpso.tell(state, Evaluation(np.full(5, np.nan)))
    while not state.done:
        x = np.asarray(jaxpso.ask(state))
        state = jaxpso.tell(state, Evaluation(np.ma.sqrt(x[:, 1]), inequality=0.5 - x))
    assert state.result.feasible and state.result.fun == pytest.approx(0.5**0.5, abs=0.02)


@pytest.mark.parametrize(
    ("objective", "words"),
    [
        (lambda x: 1e9 + x @ x, "varies too little"),
        (lambda x: 1e50 * (x @ x), "infinite"),
        (lambda x: 1e-50 * (x @ x), "zero"),
    ],
)
def test_values_that_float32_would_lose_are_refused(objective, words):
    with computing_in("float32"), pytest.raises(ValueError, match=f"{words}.*jax_enable_x64"):
        jaxpso.minimize(black_box(Problem(objective, [-1, -1], 1)), **SWARM)


@pytest.mark.slow
def test_refinement_keeps_the_other_runs_where_all_of_one_runs_calls_fail():
    problem = Problem(lambda x: Evaluation(x @ x, x[0] - 2), [-1, -1], 1)
    rough = jaxpso.minimize(black_box(problem), jaxpso.pso(size=4), max_evals=8, runs=2)

    def failing(x):
        return np.nan if abs(x - rough.x[0]).max() < 1e-2 else problem.objective(x)

    refined = jaxpso.refine(black_box(problem.replace(objective=failing)), rough, max_evals=30)
    assert refined.feasible.tolist() == [False, True] and refined.fun[1] < 1e-9
    assert jaxpso.Status.INTERRUPTED not in refined.status.tolist()
