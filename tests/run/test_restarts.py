import jax
import jax.numpy as jnp
import pytest
from support import DISC

import jaxpso
from jaxpso._core.feasibility import Quality
from jaxpso._problem.box import Box
from jaxpso._solvers.default.explorers.swarm import SwarmProgress, is_stale


@pytest.mark.parametrize(("best", "stale"), [(1.0, True), (5.0, False)])
def test_a_swarm_that_only_polishes_starts_anew_unless_it_holds_the_best(best, stale):
    swarm = jaxpso.init(DISC, jaxpso.pso(), key=0)._run.search
    swarm = swarm._replace(personal_best=0 * swarm.personal_best)
    progress = SwarmProgress.at_start()
    for generation in range(1000, 1200, 20):
        swarm, found = swarm._replace(generation=generation), Quality(0.0, 5 - 1e-6 * generation)
        runs_best = Quality(0.0, min(found.objective, best))
        progress = jax.jit(SwarmProgress.after)(progress, found, jnp.int32(generation), runs_best)
    assert is_stale(Box.of(DISC), swarm, progress, runs_best) == stale
