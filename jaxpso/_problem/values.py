"""The values of a problem's functions, as flat arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import checks
from jaxpso._core.key_order import KeyOrder, map_in_order
from jaxpso._core.layout import Layout, choose_array_module
from jaxpso._problem import objectives


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Evaluation:
    """The values of a problem's functions. It unpacks as `objective, inequality, equality`.

    An objective returns one where a single simulation gives everything. `tell` takes one whose
    arrays have a leading axis over the points that were asked for.

    Attributes:
        objective: the value to minimise.
        inequality: values that should be at most zero, in any structure.
        equality: values that should be zero, in any structure.
        aux: whatever else was computed, for `result.aux` and the log: a pytree of arrays. A black
            box's may hold text too.
    """

    objective: Any
    inequality: Any = None
    equality: Any = None
    aux: Any = None

    def __getitem__(self, index: int | slice) -> Any:
        return (self.objective, self.inequality, self.equality)[index]


class Values(NamedTuple):
    """Flat function values. Several points, or a Jacobian's variables, lie along a last axis.

    Several objectives lie along a first axis, as constraints do. A single one has no such axis.
    """

    objective: Any
    inequality: Any
    equality: Any

    @classmethod
    def of_rows(cls, rows: Any, inequalities: int, objectives: int = 1) -> "Values":
        """From one array whose rows are the objectives, the inequalities and the equalities."""
        objective = rows[:objectives] if objectives > 1 else rows[0]
        split = objectives + inequalities
        return cls(objective, rows[objectives:split], rows[split:])


Evaluate = Callable[[jax.Array], Values]


_NONE, _NO_ORDER = Layout.of(None), KeyOrder()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ValueLayouts:
    """The layouts of a problem's constraints, and of its objectives if it has several.

    `order` is that of the pair of the inequalities and the equalities.
    """

    inequality: Layout = _NONE
    equality: Layout = _NONE
    objective: Layout | None = None
    order: KeyOrder = _NO_ORDER

    @classmethod
    def unknown(cls, for_a_front: bool) -> "ValueLayouts":
        """Return what stands in for a black box's layouts until a call has shown them."""
        return cls(objective=Layout.of(np.zeros(objectives.FEWEST)) if for_a_front else None)

    @property
    def objectives(self) -> int:
        """The number of objectives."""
        return self.objective.size if self.objective else 1

    @property
    def width(self) -> int:
        """The number of values at one point."""
        return self.objectives + self.inequality.size + self.equality.size

    def split(self, rows: Any) -> Values:
        """Return the `Values` in one array that has a row for each objective and constraint."""
        return Values.of_rows(rows, self.inequality.size, self.objectives)

    def unflatten(self, inequality: Any, equality: Any) -> tuple[Any, Any]:
        """Return both kinds of constraint as the user gave them, from numbers along a last axis."""
        trees = self.inequality.unflatten(inequality), self.equality.unflatten(equality)
        return self.order.restore(trees)

    def names(self) -> list[str]:
        """Return a name for each inequality, and then for each equality."""
        return [*self.inequality.names("inequality"), *self.equality.names("equality")]

    def __str__(self) -> str:
        return f"inequality: {self.inequality}, equality: {self.equality}"


def check_numbers(kind: str, leaf: Any) -> Any:
    """Return what a function of this kind has given, as an array of real numbers."""
    array = leaf if checks.is_traced(leaf) else np.asarray(leaf)
    if array.dtype == bool:
        raise TypeError(
            f"{kind} must give numbers, not booleans: write g(x), not g(x) <= 0"
            + ("; or for a chance constraint, failed - risk" if kind == "inequality" else "")
        )
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        got = array.dtype if checks.is_traced(leaf) else repr(leaf)
        raise TypeError(f"{kind} must give real numbers, got {got}")
    return array


def flatten_evaluation(
    evaluation: Evaluation, batch: tuple[int, ...] = (), for_a_front: bool = False
) -> tuple[Values, ValueLayouts]:
    """Checked, flat values: in float64 unless traced. The axis `batch` moves from first to last.

    For a front there must be several objectives, unless one number marks a failure.
    """
    trees = {
        kind: jax.tree.map(lambda leaf, kind=kind: check_numbers(kind, leaf), tree)
        for kind, tree in zip(Values._fields, evaluation[:], strict=True)
    }
    layouts = {kind: Layout.of(tree, len(batch)) for kind, tree in trees.items()}
    for kind, tree in trees.items():
        if any(leaf.shape[: len(batch)] != batch for leaf in jax.tree.leaves(tree)):
            raise ValueError(
                f"{kind} must have a leading axis of {batch[0]}, one entry for each point;"
                f" got {Layout.of(tree)}"
            )
    flat = [layouts[kind].flatten(trees[kind], batch).T for kind in trees]
    objectives.check_count(layouts["objective"], flat[0], for_a_front)
    xp, objective = choose_array_module(flat), flat[0] if for_a_front else flat[0][0]
    values = Values(xp.asarray(objective), xp.asarray(flat[1]), xp.asarray(flat[2]))
    several = layouts["objective"] if for_a_front else None
    order = KeyOrder.of((evaluation.inequality, evaluation.equality))
    return values, ValueLayouts(layouts["inequality"], layouts["equality"], several, order)


class NearbyModel(NamedTuple):
    """The functions near the answer, or a fit to them.

    Attributes:
        evaluate: gives the values at points, which are columns.
        error: the relative error of those values.
    """

    evaluate: Callable[[np.ndarray], Values]
    error: float


def unmask(tree: Any) -> Any:
    """Return the tree, with NaN in place of every masked value, which NumPy would read as
    a number.
    """

    def filled(leaf: Any) -> Any:
        has_masked_numbers = np.ma.is_masked(leaf) and leaf.dtype.kind in "iuf"
        return leaf.astype(float).filled(np.nan) if has_masked_numbers else leaf

    return map_in_order(filled, tree)
