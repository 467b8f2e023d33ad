"""The tolerances to which a descent meets equalities for which the user gave none.

Each is a tiny share of the size of the equality's terms, which its gradient shows. So it does not
depend on the equality's units, nor on how generous the bounds are.
"""

import jax
import jax.numpy as jnp

from jaxpso._core.accuracy import Accuracy
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.tolerances import WIDEST_EQUALITY_TOL
from jaxpso._solvers.sqp.state import Sqp

# A tolerance is this share of the terms, or so many of their roundings if that is more.
_SHARE_OF_TERMS, _ROUNDINGS = 1e-12, 8
# A function that is computed less exactly may miss by this many times its noise. That is limited to
# a share of its terms, or so many of their roundings if that is more.
_NOISES = 2
_MOST_SHARE_OF_TERMS, _MOST_ROUNDINGS = 1e-5, 500
# Where the variables are zero, constants inside the function still round.
_LEAST_SHARE_OF_SIZE = 1e-6


def _slopes(problem: FlatProblem, sqp: Sqp) -> jax.Array:
    return abs(sqp.jacobian[1 + problem.counts[0] :])


def _most_for_noise(problem: FlatProblem, sqp: Sqp) -> jax.Array:
    box = problem.box
    sizes = jnp.maximum(abs(sqp.point), _LEAST_SHARE_OF_SIZE * box.sizes(sqp.point))
    sizes = jnp.minimum(sizes, box.upper - box.lower) * ~box.integer
    share = max(_MOST_SHARE_OF_TERMS, _MOST_ROUNDINGS * Accuracy.epsilon)
    return share * _slopes(problem, sqp) @ sizes


def find_tolerances(problem: FlatProblem, sqp: Sqp, point: jax.Array) -> jax.Array:
    """Give the tolerances at a point near the iterate; NaN where no real variable shows a slope."""
    box, slopes = problem.box, _slopes(problem, sqp)
    real, whole = (slopes @ (abs(point) * mask) for mask in (~box.integer, box.integer))
    # The terms may all vanish at the solution, as those of `x[0] = 0` do.
    least = Accuracy.epsilon * slopes @ (box.sizes(point) * ~box.integer)
    tolerance = jnp.minimum(
        _SHARE_OF_TERMS * real + _ROUNDINGS * Accuracy.epsilon * whole, WIDEST_EQUALITY_TOL
    )
    tolerance = jnp.maximum(tolerance, _ROUNDINGS * Accuracy.epsilon * real)
    tolerance += jnp.minimum(least, WIDEST_EQUALITY_TOL)
    noise = _NOISES * sqp.noise[1 + problem.counts[0] :]
    tolerance = jnp.maximum(tolerance, jnp.minimum(noise, _most_for_noise(problem, sqp)))
    tolerance = jnp.maximum(tolerance, problem.least_equality_tol)
    return jnp.where((least > 0) & (least < jnp.inf), tolerance, jnp.nan)


def pose_at_iterate(problem: FlatProblem, sqp: Sqp) -> FlatProblem:
    """Return the problem with the descent's own tolerances, if it `measures_equalities`."""
    if problem.least_equality_tol is None:
        return problem
    own = find_tolerances(problem, sqp, sqp.point)
    return problem.set_equality_tol(jnp.where(jnp.isnan(own), problem.tolerances.equality, own))


def count_misses_as_noise(problem: FlatProblem, sqp: Sqp) -> Sqp:
    """Return the state of a stalled descent, which takes the equalities' slight misses
    for their noise.
    """
    rows = slice(1 + problem.counts[0], None)
    misses = abs(sqp.values[rows])
    is_slight = (misses > problem.tolerances.equality) & (misses <= _most_for_noise(problem, sqp))
    return sqp._replace(noise=sqp.noise.at[rows].max(jnp.where(is_slight, misses, 0)))
