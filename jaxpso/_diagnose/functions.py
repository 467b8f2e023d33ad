"""The checks of traced functions that come before any search."""

from typing import Any

import numpy as np

from jaxpso._core import checks
from jaxpso._core.layout import precision
from jaxpso._core.warn import warn
from jaxpso._jax.costs import Costs
from jaxpso._jax.dtypes import read_global_precision
from jaxpso._jax.indices import Access, find_index_past_the_end
from jaxpso._jax.program import Trace
from jaxpso._problem.args import Args
from jaxpso._problem.box import Box
from jaxpso._problem.instances import InstanceData
from jaxpso._problem.problem import Problem
from jaxpso._problem.traced import Traced, trace_functions

_POINTS_FOR_THE_INDEX_CHECK = 16
_LONGEST_WITHOUT_A_WARNING = 3000


def trace_and_check(problem: Problem, instances: InstanceData | None = None) -> Traced:
    """Trace a problem's functions as they are now, and refuse the mistakes that the trace shows.

    If there are `instances`, `problem` is the first of them.
    """
    varied = instances.varied if instances else {}
    functions, trace = trace_functions(problem, varied)
    if problem.random and not trace.uses_last_input():
        warn("random=True, but the problem's functions do not use their key: draw from that one")
    has_whole_args = Args(problem.args, varied).has_whole_numbers
    _check_indices(problem, trace, list(functions.args.values()), has_whole_args)
    _refuse_callbacks_in_another_precision(functions.costs)
    _warn_if_long(functions.costs.length)
    return functions


def _check_indices(problem: Problem, trace: Trace, inputs: list[Any], in_args_too: bool) -> None:
    """Refuse an index past the end that is a constant, or comes from `args`."""

    def draw_points() -> np.ndarray:
        box, random = Box.of(problem), np.random.default_rng(0)
        shares = random.uniform(size=(_POINTS_FOR_THE_INDEX_CHECK, box.size))
        if checks.is_traced(box):
            return np.where(box.integer, 1, shares).astype(precision())
        lower = np.where(box.open, np.maximum(box.lower, box.centre - box.spread), box.lower)
        upper = np.where(box.open, np.minimum(box.upper, box.centre + box.spread), box.upper)
        rows = (lower + shares * (upper - lower)).astype(precision())
        return np.clip(np.where(box.integer, rows.round(), rows), box.lower, box.upper)

    if access := find_index_past_the_end(trace.jaxpr, inputs, False, draw_points):
        raise IndexError(f"the problem's functions use {_describe(access)}")
    if in_args_too and (access := find_index_past_the_end(trace.jaxpr, inputs, True, draw_points)):
        raise IndexError(f"args make the problem's functions use {_describe(access)}")


def _describe(access: Access) -> str:
    harm = "drop or misplace the write" if access.is_write else "read another element"
    return (
        f"index {access.position} on an axis of length {access.length}, where JAX would silently"
        f" {harm}. Indices count from 0 to {access.length - 1}: a formula's x1 is x[0]."
        ' If it is meant, give .at[...] a mode, such as mode="clip" or mode="drop"'
    )


def _refuse_callbacks_in_another_precision(costs: Costs) -> None:
    """XLA runs a callback in a thread of its own, where JAX would round float64 to float32."""
    if costs.needs_a_callback and precision().itemsize > read_global_precision().itemsize:
        raise ValueError(
            "the problem's functions hold a callback, which JAX can give float64 only after"
            ' jax.config.update("jax_enable_x64", True). Set that, or use jaxpso.black_box(problem)'
        )


def _warn_if_long(length: int) -> None:
    if length > _LONGEST_WITHOUT_A_WARNING:
        warn(
            f"the problem's functions trace to {length:,} operations, so they are slow to compile."
            " JAX writes a Python loop out in full. Write a loop over data with arrays, as in"
            " jnp.log(density(data)).sum(), or with jax.vmap, and one over steps with jax.lax.scan"
        )
