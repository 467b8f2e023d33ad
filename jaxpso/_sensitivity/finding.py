"""What the optimality conditions can show of a point."""

import enum

import jax
import jax.numpy as jnp

from jaxpso._core.batching import choose_first


class Finding(enum.IntEnum):
    """The codes in `Optimality.status`, whose `reason` is the name in lower case.

    Attributes:
        CONVERGED: the point is at a smooth, isolated minimum.
        NOT_ISOLATED: it is at a minimum that has no curvature in some direction.
        INFEASIBLE: it violates a constraint, or the functions have failed there.
        NOT_FINITE: a first or second derivative is infinite or NaN.
        KINK: the gradient jumps beside it.
        NOT_A_MINIMUM: the gradient vanishes, but at a saddle or an inflection.
        UNCONVERGED: the search has ended short of a minimum.
    """

    CONVERGED = 0
    NOT_ISOLATED = 1
    INFEASIBLE = 2
    NOT_FINITE = 3
    KINK = 4
    NOT_A_MINIMUM = 5
    UNCONVERGED = 6


def choose_finding(cases: dict[Finding, jax.Array]) -> jax.Array:
    """Return the code of the first finding that holds, or else that of `CONVERGED`."""
    coded = [(holds, jnp.int32(finding)) for finding, holds in cases.items()]
    return choose_first(*coded, otherwise=jnp.int32(Finding.CONVERGED))


def is_converged(status: jax.Array) -> jax.Array:
    """Whether the point has a derivative."""
    return status == Finding.CONVERGED.value


def is_stationary(status: jax.Array) -> jax.Array:
    """Whether the objective can fall no further nearby, and so has a derivative."""
    return status <= Finding.NOT_ISOLATED.value
