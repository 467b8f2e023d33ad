"""The default solver in a batch: in lock step for an accelerator, and in turn on a CPU."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DISC, ready

import jaxpso
from jaxpso._core.batching import count_over_batch
from jaxpso._engine.batch import take
from jaxpso._engine.evaluator import Inline
from jaxpso._engine.loop import advance_run
from jaxpso._engine.plan import Batching, Plan
from jaxpso._engine.run import begin
from jaxpso._jax.in_turn import run_one_by_one


@pytest.mark.slow
def test_in_lock_step_each_run_is_the_same_whatever_shares_its_batch_and_however_it_is_cut():
    task, functions = ready(DISC, jaxpso.hybrid(size=10), 3500)
    plan = Plan.for_xla(task, functions, "gpu", 3)
    assert plan.batching == Batching.LOCK_STEP
    start = jax.jit(jax.vmap(lambda seed: begin(task, jax.random.key(seed))))

    @jax.jit
    def advance(runs, steps):
        return jax.vmap(lambda run: advance_run(task, Inline(task, functions), plan, run, steps))(
            runs
        )

    whole, cut = advance(start(np.array([0, 1, 2])), np.inf), start(np.array([2, 7, 0]))
    while cut.running.any():
        cut = advance(cut, 40.0)
    chex.assert_trees_all_equal(take(whole, [0, 2]), take(cut, [2, 0]))
    np.testing.assert_allclose(whole.record.point, [[0.6, 0.8]] * 3, atol=1e-7)
    assert ((whole.record.evals > 3490) & (whole.record.evals <= 3500)).all()
    assert (whole.search.schedule.charges[:, :4] > 0).all()  # Every explorer has had a turn.


def test_counts_and_turns_reach_through_nested_batches():
    table = np.arange(6.0).reshape(2, 3)
    counts = jax.vmap(jax.vmap(lambda a: count_over_batch(jnp.stack([a > 0, a > 3]))))(table)
    np.testing.assert_array_equal(counts, np.broadcast_to([5, 2], (2, 3, 2)))

    # In turn, each run is counted alone.
    def power(a, b):
        return run_one_by_one(lambda a: a**b + count_over_batch(a >= 0), a)

    found = jax.vmap(jax.vmap(power, (0, None)))(table, np.array([2.0, 3.0]))
    np.testing.assert_allclose(found, table ** np.array([[2], [3]]) + 1)
