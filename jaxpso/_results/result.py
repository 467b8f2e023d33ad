"""`Result`, and how one is saved and read."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpso._core.feasibility import find_best
from jaxpso._core.key_order import KeyOrder
from jaxpso._core.layout import Layout, choose_array_module
from jaxpso._engine.record import History
from jaxpso._jax import compat
from jaxpso._jax.dtypes import use_precision
from jaxpso._problem.values import Evaluation
from jaxpso._results.chosen import Chosen
from jaxpso._results.log import EvaluationLog
from jaxpso._results.report import Summary, describe, summarise, tabulate_runs
from jaxpso._results.runs import Runs, register_pytree
from jaxpso._results.table import Table


@register_pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(Runs):
    """The best point that a run evaluated, by the feasibility rule. It is a pytree.

    From `minimize(..., runs=n)` every field has a leading axis of `n`. Then `result[i]` and
    `result.best` are single runs, and `result.summary()` gives the statistics. With
    `instances`, an axis over those comes first: `result[i]` is one instance's result, `result.best`
    holds each one's best run, and the summary has a row for each.

    Attributes:
        x, fun: the best point, and its objective.
        inequality, equality: the constraints' values there, in the user's own structure.
        violation: the sum of what exceeds the tolerances. Infinite if no point had finite values.
        feasible: whether that is zero.
        evals: evaluations used.
        status: why the run stopped, as a `Status` code; `reason` gives it in words.
        first_feasible_evals: evaluations up to the first feasible point, or 0 if there was none.
        first_feasible_fun: that point's objective, or NaN.
        milestone_evals: evaluations until the run first held a feasible point at or below the
            `milestone` given to `minimize`, or 0 if it never did.
        inequality_tol, equality_tol: the tolerances that `violation` allows: a number, or one for
            each constraint, in its structure.
        history: a `History`, if one was asked for.
        settings: the algorithm, seed, budget and versions, as `minimize` recorded them. They are
            not part of the pytree, so a JAX transformation drops them.
        aux: the `aux` of the functions' `Evaluation` at the best point, if they give one.
        standard_error: for random functions, an `Evaluation` of the standard errors of `fun` and of
            the constraints. `feasible` then means with 95% confidence.
        log: a `Table` of every evaluation, if one was asked for. It is not part of the pytree.
    """

    x: Any
    fun: Any
    inequality: Any
    equality: Any
    violation: Any
    feasible: Any
    evals: Any
    status: Any
    first_feasible_evals: Any
    first_feasible_fun: Any
    milestone_evals: Any
    inequality_tol: Any
    equality_tol: Any
    history: History | None = None
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    aux: Any = None
    log: EvaluationLog | None = None
    standard_error: Evaluation | None = None
    _by_instance: bool = False  # Whether the first axis is over instances.
    _instances: tuple[Any, ...] = ()  # Their data, if known. It is neither saved nor a leaf.
    _chosen: Chosen | None = None

    @property
    def best(self) -> "Result":
        """The best run, by the feasibility rule; of each instance, if there are several."""
        xp, shape = choose_array_module(self), np.shape(self.fun)
        run_axes = len(shape) - self._by_instance
        if run_axes == 0:
            return self
        rows, runs = (shape[0], shape[1:]) if self._by_instance else (1, shape)
        fun, violation = (xp.asarray(a).reshape(rows, -1) for a in (self.fun, self.violation))
        first = find_best(violation, xp.where(xp.isfinite(fun), fun, xp.inf))
        if not self._by_instance:
            return self[xp.unravel_index(first[0], runs)]
        best = self[np.arange(rows), *xp.unravel_index(first, runs)]
        return dataclasses.replace(best, _instances=self._instances)

    def summary(self) -> Summary:
        """The papers' figures over the runs, as attributes. It prints as a table."""
        return summarise(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result atomically, as an `.npz` archive that `jaxpso.load` reads.

        A name that ends in `.csv` gets a table instead, with a row for each run.
        """
        self._save(path)

    def _check_shapes(self) -> None:
        for name in self._LEAVES:
            has_text = any(a.dtype.kind in "UO" for a in jax.tree.leaves(getattr(self, name)))
            if has_text and name != "aux":
                raise ValueError(f"{name} holds text")
            if not _fits_runs(self, name):
                raise ValueError(f"{name} does not have the shape of its runs, {self.fun.shape}")

    def _rows(self) -> Table:
        return tabulate_runs(self)

    def _table(self) -> Table:
        return self.summary()._abridged() if np.ndim(self.fun) else describe(self)


# The fields that may be pytrees. Each of the others is one array, or a tolerance.
_TREES = "x", "inequality", "equality", "history", "aux", "standard_error"


def make_zero_point(result: Result) -> Any:
    """Zeros in the shape of one run's `x`."""
    layout = Layout.of(result._x_without_objects, skip=np.ndim(result.fun))
    return KeyOrder.of(result._x_without_objects).restore(layout.unflatten(np.zeros(layout.size)))


def _fits_runs(result: Result, name: str) -> bool:
    """Whether this field's arrays begin with the axes of the runs, and have no wrong ones after."""
    field, runs = getattr(result, name), result.fun.shape

    def begins_with(axes: tuple[int, ...]) -> bool:
        return all(a.shape[: len(axes)] == axes for a in jax.tree.leaves(field))

    if name == "history" and field:
        samples = (*runs, field.evals.shape[-1])
        main = field.evals, field.fun, field.violation
        return begins_with(samples) and all(a.shape == samples for a in main)
    if name.endswith("_tol"):
        constraints = getattr(result, name.removesuffix("_tol"))
        one_for_all, one_for_each = (runs,), Layout.of(constraints).shapes
        return begins_with(runs) and Layout.of(field).shapes in (one_for_all, one_for_each)
    if name == "x" and not (jax.tree.leaves(field) or result._chosen):
        return False
    return begins_with(runs) if name in _TREES else field.shape == runs


Function = TypeVar("Function", bound=Callable[..., Any])


def follow_precision_of_result(function: Function) -> Function:
    """Decorate `f(problem, result, ...)`. Under a transformation it follows the JAX program."""

    @functools.wraps(function)
    def following(problem: Any, result: Any, **options: Any) -> Any:
        if not isinstance(result, Result) or compat.is_under_a_transformation():
            return function(problem, result, **options)
        with use_precision(np.asarray(result.fun).dtype):
            return function(problem, result, **options)

    return following  # type: ignore[return-value]
