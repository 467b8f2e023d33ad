"""Evaluations as they are journalled and logged."""

from typing import NamedTuple

import numpy as np

from jaxpso._black_box.auxiliary import FlatAux, stack
from jaxpso._black_box.readings import narrow_values
from jaxpso._core.layout import Array, precision
from jaxpso._engine.record import Record
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.tolerances import Tolerances
from jaxpso._problem.values import ValueLayouts, Values


class Entries(NamedTuple):
    """Some evaluations. Every array has a row for each.

    Attributes:
        runs: the index of its run, counted through all the instances.
        numbers: its number within its run, from 1.
        points: flat points.
        values: the objective, the inequalities and the equalities. A black box's call that failed
            before any had shown the constraints has only the first.
        aux: whatever else the functions gave.
        seconds: how long a black box took; zero for traced functions.
    """

    runs: np.ndarray
    numbers: np.ndarray
    points: np.ndarray
    values: np.ndarray
    aux: FlatAux
    seconds: np.ndarray

    @classmethod
    def none(cls, variables: int) -> "Entries":
        """No evaluations at all."""
        whole = np.zeros(0, int)
        points, values = np.zeros((0, variables), np.float32), np.zeros((0, 1), np.float32)
        return cls(whole, whole, points, values, {}, np.zeros(0))

    def rows(self, which: slice | np.ndarray) -> "Entries":
        """Return some of them."""
        aux = {name: array[which] for name, array in self.aux.items()}
        runs, numbers, points, values = (array[which] for array in self[:4])
        return Entries(runs, numbers, points, values, aux, self.seconds[which])

    def widen(self, width: int) -> np.ndarray:
        """Return the `values`, padded with NaN to `width` columns."""
        missing = width - self.values.shape[1]
        if not missing:
            return self.values
        return np.pad(self.values, ((0, 0), (0, missing)), constant_values=np.nan)

    def as_values(self, layouts: ValueLayouts) -> Values:
        """Return the `values` split by kind, with a column for each evaluation."""
        return layouts.split(self.widen(layouts.width).T)


def join_entries(pieces: list[Entries], width: int) -> Entries:
    """Return one or more pieces as one, whose values have `width` columns."""
    runs, numbers, points, _, aux, seconds = zip(*pieces, strict=True)
    return Entries(
        runs=np.concatenate(runs),
        numbers=np.concatenate(numbers),
        points=np.concatenate(points),
        values=np.concatenate([piece.widen(width) for piece in pieces]),
        aux=stack(aux, [len(each) for each in runs]),
        seconds=np.concatenate(seconds),
    )


def judge_entries(problem: FlatProblem, records: Record, entries: Entries) -> Array:
    """Return each evaluation's violation, in the precision and by the tolerances of its own run."""
    inequality, equality = (np.asarray(a, precision()).reshape(-1, 1) for a in problem.tolerances)
    tolerances = Tolerances(
        inequality, records.gauge.tolerance[entries.runs].T if records.gauge else equality
    )
    values = entries.as_values(problem.constraints)
    with np.errstate(over="ignore", invalid="ignore"):
        return tolerances.judge(narrow_values(values)._replace(objective=values.objective))
