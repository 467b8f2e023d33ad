"""Gomory's mixed-integer cuts, which tighten a relaxation before it is branched on.

An on/off variable that switches a flow gives a very weak relaxation, in which it is only as far on
as the flow needs. The cuts take the places of the tableau's unused rows.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._solvers.integers.simplex import Bounds, Tableau

# A value that is nearer than this to a whole number gives a cut that rounding could spoil.
_LEAST_FRACTION = 0.02
# A cut must move some variable by at least this much.
_LEAST_DEPTH = 1e-4


def add_cuts(
    tableau: Tableau, bounds: Bounds, integers: np.ndarray
) -> tuple[Tableau, Bounds, jax.Array]:
    """Cut off an optimal tableau's point, once for each fractional integer that has room.

    Returns the tableau, the bounds, and whether there was any cut.
    """
    nonbasic_values, basic_values, _ = tableau.values(bounds)
    is_integer = jnp.asarray(np.isin(np.arange(len(bounds.lower)), integers))
    fractions = basic_values - jnp.floor(basic_values)

    # A basic variable falls at these rates as the nonbasic ones leave their bounds.
    rates = -tableau.entries * tableau.directions[:, None]
    remainders = rates - jnp.floor(rates)
    if_integer = jnp.minimum(remainders / fractions, (1 - remainders) / (1 - fractions))
    if_real = jnp.maximum(rates / fractions, -rates / (1 - fractions))
    weights = jnp.where(is_integer[tableau.nonbasic, None], if_integer, if_real)
    weights = jnp.where(tableau.can_move(bounds)[:, None], weights, 0)

    # The weighted sum of those distances from the bounds must reach one.
    depths = 1 / weights.max(axis=0)
    is_cut = is_integer[tableau.basic] & (abs(fractions - 0.5) < 0.5 - _LEAST_FRACTION)
    is_cut &= (depths > _LEAST_DEPTH) & (depths < jnp.inf)
    is_unused = ((bounds.lower == -jnp.inf) & (bounds.upper == jnp.inf))[tableau.basic]
    counts, turns = (jnp.cumsum(each, dtype=jnp.int32) for each in (is_cut, is_unused))
    sources = jnp.minimum(jnp.searchsorted(counts, turns), len(counts) - 1)
    is_filled = is_unused & (turns <= counts[-1])

    rows = (weights * depths * tableau.directions[:, None])[:, sources]
    least = jnp.where(
        is_filled, depths[sources] + nonbasic_values @ rows, bounds.lower[tableau.basic]
    )
    return (
        tableau._replace(entries=jnp.where(is_filled, rows, tableau.entries)),
        bounds._replace(lower=bounds.lower.at[tableau.basic].set(least)),
        is_filled.any(),
    )
