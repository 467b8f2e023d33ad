"""The checks of the arguments that `minimize`, `solve` and `init` share."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import checks
from jaxpso._core.layout import precision

# Without x64 the counter has 32 bits. Half its range leaves room to add the cost of a request.
_MOST_EVALS_IN_FLOAT32 = np.iinfo(np.int32).max // 2
_MOST_EVALS_IN_FLOAT64 = np.iinfo(np.int32).max * 2**15


def read_budget(max_evals: Any) -> int:
    """A budget that the counter of evaluations can hold."""
    max_evals = checks.count("max_evals", max_evals)
    most = _MOST_EVALS_IN_FLOAT32 if precision() == np.float32 else _MOST_EVALS_IN_FLOAT64
    if max_evals > most:
        raise ValueError(f"max_evals must be at most {most} in {precision()}, got {max_evals}")
    return max_evals


def read_level(argument: str, level: Any) -> Any:
    """A value of the objective to watch for. `None` becomes one that no run reaches."""
    if level is None:
        return -math.inf
    if isinstance(level, float) and math.isinf(level):
        return float(level)
    return checks.number(argument, level)


def read_key(argument: str, seed: Any) -> jax.Array:
    """A JAX key, from a key of either style or from a whole number."""
    if isinstance(seed, jax.Array | np.ndarray):
        if checks.is_key(seed) and seed.shape == ():
            return jnp.asarray(seed)
        if seed.dtype == np.uint32 and seed.shape == (2,):
            return jax.random.wrap_key_data(seed)  # type: ignore[arg-type]
        if seed.shape == () and jnp.issubdtype(seed.dtype, jnp.integer):
            return jax.random.key(seed)
    elif isinstance(seed, int | np.integer) and not isinstance(seed, bool):
        # Without x64, JAX would silently drop a seed's upper half.
        bits = 32 if precision() == np.float32 else 63
        if not -(2 ** (bits - 1)) <= seed < 2**bits:
            raise ValueError(f"{argument} must fit in {bits} bits in {precision()}, got {seed}")
        return jax.random.key(int(seed))
    raise TypeError(f"{argument} must be a whole number or one JAX key, got {seed!r}")
