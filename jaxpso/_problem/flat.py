"""A problem as flat arrays: all that a search may know of it."""

import dataclasses
from typing import Any

import numpy as np

from jaxpso._core.key_order import KeyOrder
from jaxpso._core.layout import Layout, choose_array_module
from jaxpso._core.part import Part, static
from jaxpso._problem.box import Box
from jaxpso._problem.tolerances import Tolerances, is_number
from jaxpso._problem.values import ValueLayouts


class FlatProblem(Part):
    """A problem without its functions, its name or its optimum.

    Attributes:
        box: its bounds, and its kinds of variable.
        tolerances: for each kind of constraint a number, or a flat array.
        constraints: the layouts of its constraints, and of its objectives if it has several.
        edges: the number of a precondition's values that the search sees as extra inequalities.
        measures_equalities: whether it has equalities for which the user gave no tolerance. A run
            then puts its own in `tolerances`.
        least_equality_tol: for such equalities, the least tolerances that a search may give them.
        x0: the user's starting points as columns, or `None`.
        knows_constraints: false for a black box that has yet to show them. It then has none.
    """

    box: Box
    tolerances: Tolerances
    constraints: ValueLayouts = static()
    edges: int = static(0)
    measures_equalities: bool = static(False)
    least_equality_tol: Any = None
    x0: Any = None
    knows_constraints: bool = static(True)

    @classmethod
    def of(cls, box: Box, tolerances: Tolerances, constraints: ValueLayouts) -> "FlatProblem":
        """Return the problem with these constraints. The tolerances are as the user gave them."""
        measures = tolerances.equality is None and constraints.equality.size > 0
        return cls(box, tolerances.flatten(constraints), constraints, 0, measures)

    @classmethod
    def unconstrained(
        cls, box: Box, tolerances: Tolerances, for_a_front: bool = False
    ) -> "FlatProblem":
        """Return the problem as far as it is known before a black box has shown its constraints."""
        numbers = (given if is_number(given) else 0.0 for given in tolerances)
        return cls(
            box, Tolerances(*numbers), ValueLayouts.unknown(for_a_front), knows_constraints=False
        )

    def drop_names(self) -> "FlatProblem":
        """Return the problem with flat layouts, so that it shares programs with others of
        its sizes.
        """
        variables, inequality, equality = (
            Layout.of(np.zeros(n)) for n in (self.box.size, *self.counts)
        )
        objective = self.constraints.objective and Layout.of(np.zeros(self.objectives))
        return self.replace(
            box=self.box.replace(layout=variables, variables=None, order=KeyOrder()),
            constraints=ValueLayouts(inequality, equality, objective),
        )

    def set_equality_tol(self, tolerance: Any) -> "FlatProblem":
        """Return the problem with these tolerances for its equalities."""
        return self.replace(tolerances=self.tolerances._replace(equality=tolerance))

    def add_edges(self) -> "FlatProblem":
        """Return the problem as its search sees it, with the `edges` among the inequalities."""
        return self.add_inequalities(self.edges) if self.edges else self

    def add_inequalities(self, more: int) -> "FlatProblem":
        """Return the problem with `more` inequalities after its own. They have no tolerance."""
        count, xp = self.counts[0], choose_array_module(self.tolerances)
        tolerance = xp.pad(xp.full(count, self.tolerances.inequality, float), (0, more))
        constraints = dataclasses.replace(
            self.constraints, inequality=Layout.of(np.zeros(count + more))
        )
        tolerances = self.tolerances._replace(inequality=tolerance)
        return self.replace(tolerances=tolerances, constraints=constraints, edges=0)

    @property
    def starting_points(self) -> int:
        """The number of points in `x0`."""
        return 0 if self.x0 is None else self.x0.shape[1]

    @property
    def objectives(self) -> int:
        """The number of objectives."""
        return self.constraints.objectives

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of inequalities and of equalities."""
        return self.constraints.inequality.size, self.constraints.equality.size
