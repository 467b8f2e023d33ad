"""The coordinates in which a descent works, where they are not the problem's own.

A descent leaves out choices and permutations, which stay fixed, and works on the logarithms of some
positive variables. So the rest of its code sees only a plain box of real and integer variables.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.layout import Layout
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.variables.tree import Places


def needs_a_frame(box: Box) -> bool:
    """Whether a descent's coordinates may differ from the problem's."""
    return bool(box.places.unordered or box.logarithmic)


def list_free_variables(box: Box) -> np.ndarray:
    """Return the indices of a descent's variables.

    If it can move none, it gets the first, fixed.
    """
    indices = np.flatnonzero(~box.mask(box.places.unordered))
    return indices if len(indices) else np.zeros(1, int)


class Frame(NamedTuple):
    """One descent's coordinates.

    Attributes:
        start: its starting point, `scaled`. It has all the variables, and supplies the fixed ones.
        is_logarithmic: whether the box's `wide` variables are on a logarithmic scale. A `Log`
            always is, and an integer never is.
    """

    start: jax.Array
    is_logarithmic: Any

    def _by_logarithm(self, box: Box) -> jax.Array:
        return (box.mask(box.places.logs) & ~box.integer) | (
            box.mask(box.wide) & self.is_logarithmic
        )

    def scaled(self, box: Box, point: jax.Array) -> jax.Array:
        """Return a point of the problem, with its logarithmic variables as `1 + log(x / lower)`.

        That is at least one, so its rounding is never finer than the relative rounding of `x`.
        """
        if not box.logarithmic:
            return point
        return jnp.where(self._by_logarithm(box), 1 + jnp.log(point) - jnp.log(box.lower), point)

    def scale_box(self, box: Box) -> Box:
        """Return the box of all the variables, `scaled`."""
        if not box.logarithmic:
            return box
        bounds = {
            name: self.scaled(box, getattr(box, name)) for name in ("lower", "upper", "centre")
        }
        places = Places((), box.places.choices, box.places.permutations, box.places.simplices)
        return box.replace(**bounds, places=places, wide=())

    def problem(self, whole: FlatProblem) -> FlatProblem:
        """Return the problem that the descent sees."""
        if not needs_a_frame(whole.box):
            return whole
        box, indices = self.scale_box(whole.box), list_free_variables(whole.box)
        is_held = box.mask(box.places.unordered)
        lower, upper = (jnp.where(is_held, self.start, bound) for bound in (box.lower, box.upper))
        own = Box(
            lower=lower[indices],
            upper=upper[indices],
            centre=box.centre[indices],
            spread=box.spread[indices],
            integers=tuple(np.flatnonzero(box.integer[indices]).tolist()),
            layout=Layout.of(np.zeros(len(indices))),
            closed=box.closed,
        )
        return whole.replace(box=own)

    def point(self, box: Box, own: jax.Array) -> jax.Array:
        """Return the problem's point for one of the descent's."""
        point = self.start.at[list_free_variables(box)].set(own) if box.places.unordered else own
        if not box.logarithmic:
            return point
        unscaled = jnp.clip(jnp.exp(point - 1 + jnp.log(box.lower)), box.lower, box.upper)
        unscaled = jnp.where(point <= 1, box.lower, unscaled)
        unscaled = jnp.where(point >= self.scaled(box, box.upper), box.upper, unscaled)
        return jnp.where(self._by_logarithm(box), unscaled, point)

    def derivatives(self, box: Box, own: jax.Array) -> jax.Array:
        """For each of the descent's coordinates, the derivative of the problem's variable by it."""
        return jnp.where(self._by_logarithm(box), self.point(box, own), 1)[list_free_variables(box)]
