"""What one descent hands to the next. Neighbouring subproblems have nearly the same Hessian."""

from typing import NamedTuple

import jax

from jaxpso._core.batching import select
from jaxpso._solvers.sqp.state import Sqp

# The largest entry of a smooth function's Hessian, as a multiple of its initial slope. Tuned.
_MOST_CURVATURE = 1e5


def is_at_a_kink(sqp: Sqp) -> jax.Array:
    """Whether a descent's Hessian has a curvature that a smooth function would not give it."""
    return ~(sqp.hessian.max() < _MOST_CURVATURE * sqp.initial_slope)


class WarmStart(NamedTuple):
    """Some fields of `Sqp`. It `needs_reset` if there is nothing to hand over."""

    hessian: jax.Array
    variable_scale: jax.Array
    constraint_scale: jax.Array
    initial_slope: jax.Array
    needs_reset: jax.Array

    @classmethod
    def of(cls, sqp: Sqp) -> "WarmStart":
        """The warm start from a finished descent. A Hessian from a kink is of no use elsewhere."""
        taken = cls(*(getattr(sqp, name) for name in cls._fields))
        return taken._replace(needs_reset=sqp.needs_reset | is_at_a_kink(sqp))

    def given_to(self, new: Sqp, is_wanted: jax.Array) -> Sqp:
        """A new descent's state, warm-started if that `is_wanted` and is possible."""
        return select(is_wanted & ~self.needs_reset, new._replace(**self._asdict()), new)
