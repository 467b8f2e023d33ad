"""The constraints' tolerances: one for each kind, or one for each constraint."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._core import checks
from jaxpso._core.feasibility import mark_failures
from jaxpso._core.kernels import add_excesses
from jaxpso._core.layout import Layout, choose_array_module, format_path
from jaxpso._problem.values import ValueLayouts, Values

WIDEST_EQUALITY_TOL = 1e-4
"""The tolerance of the CEC suites. A run that measures its own starts from no more."""


class Tolerances(NamedTuple):
    """How far a constraint may miss and still be met: for each kind a number, or a flat array."""

    inequality: Any
    equality: Any

    def excess(self, values: Values) -> tuple[jax.Array, jax.Array]:
        """Return by how much each inequality and equality exceeds its tolerance. NaN stays NaN."""

        def exceed(rows: jax.Array, tolerance: Any) -> jax.Array:
            is_by_row = 0 < np.ndim(tolerance) < rows.ndim
            limits = tolerance[:, None] if is_by_row else tolerance
            return choose_array_module((rows, limits)).maximum(rows - limits, 0)

        inequality = exceed(values.inequality, self.inequality)
        return inequality, exceed(abs(values.equality), self.equality)

    def judge(self, values: Values) -> jax.Array:
        """Return each point's total violation, which is infinite only if the point has failed."""
        return mark_failures(add_excesses(*self.excess(values)), values.objective)

    def flatten(self, constraints: ValueLayouts) -> "Tolerances":
        """Give the user's tolerances as numbers or flat arrays, given the constraints' layouts."""

        def flat(kind: str, given: Any) -> Any:
            layout = getattr(constraints, kind)
            if given is None:
                return WIDEST_EQUALITY_TOL
            if is_number(given):
                return given
            pieces = _spread(f"{kind}_tol", given, layout.unflatten(np.zeros(layout.size)))
            return choose_array_module(pieces).concatenate([np.zeros(0), *pieces])

        return Tolerances(*map(flat, self._fields, self))


def is_number(tolerance: Any) -> bool:
    """Whether one number stands for every constraint."""
    return isinstance(tolerance, int | float) or getattr(tolerance, "shape", None) == ()


def read_tolerance(argument: str, given: Any) -> Any:
    """Return a tolerance as the user typed it, with every number checked."""

    def read(leaf: Any) -> Any:
        if checks.is_traced(leaf) or not np.ndim(leaf):
            return checks.number(argument, leaf, low=0)
        array = checks.reals(argument, leaf)
        for extreme in array.min(initial=0), array.max(initial=0):
            checks.number(argument, extreme, low=0)
        return array

    return jax.tree.map(read, given, is_leaf=lambda node: node is None)


def _spread(name: str, given: Any, values: Any) -> list[Any]:
    """Flat pieces of the tolerance, one number for each of the constraints' `values`."""
    xp = choose_array_module(given)
    if is_number(given):
        return [xp.full(Layout.of(values).size, given)]
    if isinstance(values, np.ndarray):
        if not isinstance(given, dict) and Layout.of(given).size == values.size:
            array = xp.asarray(given)
            if array.shape == values.shape or array.size == 1:
                return [array.ravel()]
    elif values is not None:
        listed = list(given) if hasattr(given, "shape") else given
        if isinstance(values, list | tuple) and type(listed) in (list, tuple):
            values, listed = list(values), list(listed)
        ours, theirs = (
            {format_path(path): child for path, child in _list_children(tree)}
            for tree in (values, listed)
        )
        if ours.keys() == theirs.keys():
            pieces = (_spread(f"{name} at {key}", theirs[key], ours[key]) for key in ours)
            return [piece for some in pieces for piece in some]
    raise ValueError(
        f"{name} must be one number, or be shaped like the constraints' values, which have"
        f" {Layout.of(values)}; got {Layout.of(given)}"
    )


def _list_children(node: Any) -> list[tuple[Any, Any]]:
    return jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
