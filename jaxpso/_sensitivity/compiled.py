"""The dense analysis inside a user's program: as fused code on a CPU, and otherwise under XLA.

It is hundreds of small operations, which XLA takes several times as long to compile and to run.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import jax

from jaxpso._core import machine
from jaxpso._engine.plan import can_fuse_on, should_fuse_functions
from jaxpso._fused.custom_call import call_from_xla
from jaxpso._fused.nodes import Unsupported
from jaxpso._fused.program import Launch
from jaxpso._jax import deferred
from jaxpso._jax.cache import Cache, as_words
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.traced import Traced
from jaxpso._sensitivity.analysis import analyse_densely
from jaxpso._sensitivity.conditions import Conditions
from jaxpso._solvers.sqp.limits import estimate_factorisation

# Beyond this, XLA's products of matrices are faster.
_MOST_VARIABLES_TO_FUSE = 200
_LEAST_POINTS_FOR_A_THREAD = 8


def analyse_when_lowered(
    problem: FlatProblem, functions: Traced, point: jax.Array, is_feasible: jax.Array
) -> Conditions:
    """`analyse_densely`, in the way that suits the platform and the batch that it comes to have."""
    arguments = problem, functions, point, is_feasible
    if functions.costs.has_effects or not deferred.is_possible(arguments):
        return analyse_densely(*arguments)
    shapes = jax.eval_shape(Conditions.blank, problem)
    work = estimate_factorisation(problem) + problem.box.size * functions.work
    return deferred.defer(_analyse_batch, shapes, jax.lax.stop_gradient(arguments), work)


def _analyse_batch(
    platform: str, is_portable: bool, arguments: Any, axes: Sequence[deferred.Axis]
) -> Conditions:
    batch, (problem, functions, *others), every = deferred.spread_over_batch(arguments, axes)
    is_small = problem.box.size <= _MOST_VARIABLES_TO_FUSE and should_fuse_functions(functions)
    if platform == "cpu" and can_fuse_on(platform) and is_small and not is_portable:
        with contextlib.suppress(Unsupported):
            fused = Cache(problem, functions).fuse(analyse_densely, *others)
            arrays = as_words(jax.tree.leaves(every))
            threads = min(machine.count_cores(), 1 + math.prod(batch) // _LEAST_POINTS_FOR_A_THREAD)
            launch = Launch(fused.program, batch, [each.shape for each in arrays], threads=threads)
            return fused.rebuild(call_from_xla(launch, arrays))
    return deferred.map_over_batch(
        lambda own: analyse_densely(*own), arguments, axes, in_turn=platform == "cpu"
    )
