"""The primitives that are written in simpler ones, in JAX, so that every target gets them.

A rewrite takes the primitive's inputs, and its parameters as keywords. It gets a random key as two
words along a last axis.
"""

from collections.abc import Callable
from typing import Any

from jaxpso._fused.rewrites import elementary, lapack, linear_algebra, loops, ordering, random

REWRITES: dict[str, Callable[..., Any]] = {
    **elementary.REWRITES,
    **lapack.REWRITES,
    **linear_algebra.REWRITES,
    **loops.REWRITES,
    **ordering.REWRITES,
    **random.REWRITES,
}
