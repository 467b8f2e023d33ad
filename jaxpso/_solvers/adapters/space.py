"""What an `Algorithm` is told: the search space, and the values at its points."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.feasibility import restore_infinity
from jaxpso._core.layout import choose_array_module
from jaxpso._core.part import Part, static
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso.constraints import Handler, Score

# A variable with no bound is searched on an `asinh` scale, to this many spreads from its centre.
_REACH_WITHOUT_A_BOUND = math.asinh(1e9)


class Space(Part):
    """The problem, as far as an algorithm may know it. It is a pytree, so a state may hold it.

    Attributes:
        lower, upper: flat bounds, always finite. A variable with no bound is given on an `asinh`
            scale, which is linear near its start and reaches a billion times as far. A `Log` is
            given by its logarithm, as is an `Integer` with `log=True`, which then counts as real.
            A `Choice` is given by an index. A `Permutation` has a variable for each entry, and is
            their ranks.
        inequality_tol, equality_tol: one tolerance for each constraint. If the problem has no
            `equality_tol`, the run measures one, and updates any space that the state holds.
        max_evals: the run's budget.
        objectives: their number; more than one only under `jaxpso.pareto`.
    """

    lower: jax.Array
    upper: jax.Array
    inequality_tol: jax.Array
    equality_tol: jax.Array
    max_evals: int = static()
    _integers: tuple[int, ...] = static()
    objectives: int = static(1)

    @property
    def variables(self) -> int:
        """The number of variables."""
        return self.lower.shape[-1]

    @property
    def inequalities(self) -> int:
        """The number of inequality constraints."""
        return self.inequality_tol.shape[-1]

    @property
    def equalities(self) -> int:
        """The number of equality constraints."""
        return self.equality_tol.shape[-1]

    @property
    def integer(self) -> np.ndarray:
        """Which variables are rounded to whole numbers."""
        return np.isin(np.arange(self.variables), self._integers)


def widen_bounds(space: Space) -> tuple[jax.Array, jax.Array]:
    """Return the bounds, with an integer's widened by a half, so that all its values are
    as likely.
    """
    return space.lower - space.integer / 2, space.upper + space.integer / 2


def make_space(problem: FlatProblem, max_evals: int) -> Space:
    """Return the space of a problem."""
    box = problem.box
    lower, upper = jnp.asarray(box.lower), jnp.asarray(box.upper)
    if not box.is_linear:
        reach = jnp.where(box.open, _REACH_WITHOUT_A_BOUND, jnp.inf)
        lower = jnp.maximum(box.positions(lower[:, None])[:, 0], -reach)
        upper = jnp.minimum(box.positions(upper[:, None])[:, 0], reach)
    inequality_tol = jnp.full(problem.counts[0], problem.tolerances.inequality, float)
    equality_tol = jnp.full(problem.counts[1], problem.tolerances.equality, float)
    integers = tuple(sorted(set(box.integers) - set(box.places.logs)))
    return Space(
        lower, upper, inequality_tol, equality_tol, max_evals, integers, problem.objectives
    )


def update_tolerances(problem: FlatProblem, state: Any) -> Any:
    """Give an algorithm's state, in which any `Space` has the problem's present `equality_tol`."""

    def is_a_space(node: Any) -> bool:
        return isinstance(node, Space)

    def updated(node: Any) -> Any:
        tolerance = jnp.full(problem.counts[1], problem.tolerances.equality, float)
        return node.replace(equality_tol=tolerance) if is_a_space(node) else node

    return jax.tree.map(updated, state, is_leaf=is_a_space)


class PointValues(NamedTuple):
    """The functions' values, with a row for each point.

    Everything is infinite for a point that failed, or was not evaluated.

    Attributes:
        objective: the value to minimise; for a front, with a column for each objective.
        violation: the sum of the excesses; zero for a feasible point.
        inequality, equality: the constraints' values, with a column for each constraint.
        inequality_excess, equality_excess: by how much each is beyond its tolerance, or zero.
    """

    objective: Any
    violation: Any
    inequality: Any
    equality: Any
    inequality_excess: Any
    equality_excess: Any

    def score(self, handler: Handler | None = None) -> Score:
        """What a handler compares: the objective, and the violation by its own `measure`."""
        if self.objective.ndim > self.violation.ndim:
            raise TypeError("algorithm: a handler compares one objective, but there are several")
        if handler is None:
            return Score(self.objective, self.violation)
        excesses = (jnp.moveaxis(a, -1, 0) for a in (self.inequality_excess, self.equality_excess))
        measured = Score(self.objective, handler.measure(*excesses))
        is_valid = measured.valid & jnp.isfinite(measured.total)
        return jax.tree.map(lambda array: jnp.where(is_valid, array, jnp.inf), measured)


def make_point_values(problem: FlatProblem, values: Values) -> PointValues:
    """`Values`, which have a column for each point, as rows. NumPy arrays stay NumPy arrays."""
    xp = choose_array_module(values)
    inequality, equality = values.inequality.T, values.equality.T
    inequality_excess, equality_excess = (rows.T for rows in problem.tolerances.excess(values))
    violation = problem.tolerances.judge(values)
    is_valid = restore_infinity(violation) < xp.inf
    by_point = values.objective, violation
    by_constraint = inequality, equality, inequality_excess, equality_excess
    return PointValues(
        *(xp.where(is_valid, array, xp.inf).T for array in by_point),
        *(xp.where(is_valid[:, None], array, xp.inf) for array in by_constraint),
    )
