"""The tolerances of equalities for which the user gave none. Each run measures its own.

They begin as a share of each equality's typical size at the run's first points. A local solver then
gives better ones with each of its trials, from the size of the equality's terms there. The record
keeps those with which its best point came, and judges the explorers' points by them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.layout import choose_array_module
from jaxpso._problem.tolerances import WIDEST_EQUALITY_TOL

# The typical sizes come from the requests that begin within this many evaluations.
_EVALS_TO_MEASURE = 20
# For a search that can end on an equality: the tolerance is this share of the typical size, or so
# many roundings if that is more.
_SHARE_OF_SIZE, _ROUNDINGS_IN_A_TOLERANCE = 1e-9, 100
# What is left when terms of about one cancel: at most so many roundings, in steps of this share.
_ROUNDINGS_LEFT, _STEP_OF_ROUNDING = 64, 1 / 16


class Gauge(NamedTuple):
    """What a run knows of its equalities' sizes.

    Attributes:
        tolerance: for each equality.
        typical: the magnitude of each at the first points; NaN if it has shown only rounding.
        is_local: whether the best point is feasible by tolerances that a local solver gave with it.
    """

    tolerance: jax.Array
    typical: jax.Array
    is_local: jax.Array

    @classmethod
    def unmeasured(cls, count: int) -> "Gauge":
        """Return the gauge of a run that has evaluated nothing."""
        widest, unknown = (jnp.full(count, each, float) for each in (WIDEST_EQUALITY_TOL, jnp.nan))
        return cls(widest, unknown, jnp.asarray(False))

    @property
    def least_tolerance(self) -> jax.Array:
        """An equality that has held at every point, but for rounding, may go on doing so."""
        xp = choose_array_module(self)
        return (
            xp.isnan(self.typical).astype(self.typical.dtype) * _ROUNDINGS_LEFT * Accuracy.epsilon
        )

    def is_measuring(self, evals: jax.Array) -> jax.Array:
        """Whether the next values, after so many evaluations, count towards the typical sizes."""
        return (evals < _EVALS_TO_MEASURE) | choose_array_module(self).isnan(self.typical).any()

    def measure(self, rows: jax.Array, evals: jax.Array, is_strict: bool) -> "Gauge":
        """Give the gauge once it has seen the equalities' values at some points, which are columns.

        `is_strict` is for a search that can end on an equality.
        """
        sizes, epsilon = abs(rows), Accuracy.epsilon
        is_rounding = (sizes < _ROUNDINGS_LEFT * epsilon) & (
            sizes % (_STEP_OF_ROUNDING * epsilon) == 0
        )
        logarithms = jnp.where(is_rounding | jnp.isinf(sizes), jnp.nan, jnp.log10(sizes))
        # A whole power of ten, so that runs with other seeds have the same tolerance. A size from a
        # tenth on counts as one, as it does in the papers.
        power = jnp.floor(jnp.nanmean(logarithms, axis=1))
        seen = 10 ** jnp.where(power == -1, 0, power)
        is_open = (evals < _EVALS_TO_MEASURE) | jnp.isnan(self.typical)
        measured = self._replace(
            typical=jnp.where(is_open, jnp.fmax(self.typical, seen), self.typical)
        )
        tolerance = WIDEST_EQUALITY_TOL * jnp.minimum(measured.typical, 1)
        if is_strict:
            share = max(_SHARE_OF_SIZE, _ROUNDINGS_IN_A_TOLERANCE * epsilon)
            tolerance = jnp.minimum(tolerance, share * measured.typical)
        tolerance = jnp.fmax(tolerance, measured.least_tolerance)
        changes = is_open & ~self.is_local
        return measured._replace(tolerance=jnp.where(changes, tolerance, self.tolerance))

    def adopt(self, local: jax.Array | None) -> "Gauge":
        """Return the gauge for points that come with these `local` tolerances, or with
        NaN, or none.
        """
        if local is None:
            return self._replace(is_local=jnp.asarray(False))
        is_known = jnp.isfinite(local)
        tolerance = jnp.where(is_known, local, self.tolerance)
        return self._replace(tolerance=tolerance, is_local=is_known.any())

    def narrow(self, local: jax.Array) -> "Gauge":
        """Narrow a best point's tolerances to `local` ones that were found elsewhere.

        Tolerances from far away may be much too wide, so they stay only if they are narrower, or
        were measured at the point itself.
        """
        narrower = jnp.fmin(self.tolerance, local)
        return self._replace(tolerance=jnp.where(self.is_local, self.tolerance, narrower))
