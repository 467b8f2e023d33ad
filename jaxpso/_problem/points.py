"""Users' points, checked and flattened: starting points, and those of a result."""

from typing import Any

import jax
import numpy as np

from jaxpso._core import checks
from jaxpso._core.layout import Layout, choose_array_module, precision
from jaxpso._problem.bounds import as_arrays, refuse
from jaxpso._problem.box import Box
from jaxpso._problem.problem import Problem
from jaxpso._problem.variables.tree import encode_values


def read_points(argument: str, points: Any, box: Box, problem: Problem) -> Any:
    """Return one or several of the user's points, checked, as the columns of an array."""
    if problem.variables is None:
        tree = as_arrays(argument, points)
    else:
        tree = encode_values(argument, problem.variables, points)
    if type(tree) in (list, tuple) and {Layout.of(item) for item in tree} == {box.layout}:
        tree = jax.tree.map(lambda *leaves: choose_array_module(leaves).stack(leaves), *tree)
    first = next(iter(jax.tree.leaves(tree)), np.zeros(()))
    has_leading_axis = first.ndim > len(box.layout.shapes[0])
    batch = first.shape[:1] if has_leading_axis else ()
    expected = tuple(batch + shape for shape in box.layout.shapes)
    if Layout.of(tree) != Layout(box.layout.structure, expected) or batch == (0,):
        raise ValueError(
            f"{argument} must be shaped like x, which has {box.layout}, or have one more"
            f" leading axis; got {Layout.of(tree)}"
        )
    rows = box.layout.flatten(tree, batch).reshape(-1, box.size)
    if not checks.is_traced((rows, box)):
        lower, upper = box.layout.flatten(problem.lower), box.layout.flatten(problem.upper)
        for row in rows:
            # A point typed on a bound may have been rounded to the working precision since.
            with np.errstate(over="ignore"):
                low, here, high = (part.astype(precision()) for part in (lower, row, upper))
            refuse(np.isinf(here), box.layout, f"{argument} must be finite, but is {{}}", row)
            message = f"{argument} must be within bounds, but {{}} is outside [{{}}, {{}}]"
            refuse(~((low <= here) & (here <= high)), box.layout, message, row, lower, upper)
            message = f"{argument} must be whole for an integer variable, but is {{}}"
            refuse(box.integer & (row != np.round(row)), box.layout, message, row)
    xp = choose_array_module((rows, box))
    return xp.clip(rows, box.lower, box.upper).astype(precision()).T


def read_result(result: Any, box: Box) -> Any:
    """Return the best point of each of a result's runs, as the rows of an array."""
    runs, x = np.shape(result.fun), encode_values("result.x", box.variables, result.x)
    if (found := Layout.of(x, len(runs))) != box.layout:
        raise ValueError(f"result is of another problem: its x has {found}, not {box.layout}")
    return box.layout.flatten(x, runs).reshape(-1, box.size).astype(precision())
