"""What a `Result` and a `Front` have in common: leading axes over runs, and why each stopped."""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import Any, Self, TypeVar

import jax
import numpy as np

from jaxpso._core import checks, files
from jaxpso._core.key_order import KeyOrder
from jaxpso._engine.status import Status
from jaxpso._files import archive
from jaxpso._results.chosen import Chosen
from jaxpso._results.log import EvaluationLog
from jaxpso._results.table import Table

T = TypeVar("T")

# The fields whose dicts keep the order in which the user wrote them.
WRITTEN_BY_THE_USER = "x", "inequality", "equality", "aux"

UNBOUNDED = "The problem is unbounded: a variable with no bound ran off towards infinity."
NOTHING_EVALUATED = "No feasible point was found: nothing has been evaluated yet."
NOTHING_FINITE = "No feasible point was found: every point gave NaN or an infinite objective."


class Runs:
    """One run or many. A subclass is a dataclass and a pytree, with these fields among others."""

    x: Any
    fun: Any
    evals: Any
    status: Any
    settings: dict[str, Any]
    log: EvaluationLog | None
    _by_instance: bool
    _chosen: Chosen | None

    _ADVICE_ON_INDEXING = ""  # Ends the error for indexing a single run.

    @property
    def choices(self) -> dict[str, Any]:
        """The name of the option that each named `Choice` took; an array for several runs."""
        return self._chosen.names() if self._chosen else {}

    @property
    def reason(self) -> Any:
        """Why the run stopped, such as `"max_evals"` or `"target"`; an array for several runs."""
        words = np.array([status.name.lower() for status in Status])[np.asarray(self.status)]
        return words if words.ndim else str(words)

    @property
    def _x_with_names(self) -> Any:
        """`x` as tables show it: with the name of each option that has one."""
        return self._chosen.with_names(self.x) if self._chosen else self.x

    @property
    def _x_without_objects(self) -> Any:
        """`x` as JAX and files can hold it: with `None` for each option that is an object."""
        # JAX may rebuild a pytree with a placeholder of any type for `_chosen`.
        return self._chosen.without_objects(self.x) if isinstance(self._chosen, Chosen) else self.x

    def _check_has_several(self) -> None:
        if not np.ndim(self.evals):
            raise TypeError(
                f"this {type(self).__name__} is a single run; minimize(..., runs=n) gives several"
                + self._ADVICE_ON_INDEXING
            )

    def __len__(self) -> int:
        self._check_has_several()
        return len(self.evals)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        self._check_has_several()
        log = None
        if checks.traced((self, index if isinstance(index, tuple | jax.Array) else None)):
            picked = jax.tree.map(lambda a: jax.numpy.asarray(a)[index], self)
        else:
            # In NumPy, which compiles nothing and, unlike JAX, refuses an index out of range.
            picked = in_numpy(jax.tree.map(lambda a: np.asarray(a)[index], self))
            log = self.log and self.log.of_runs(index)
        first = index[0] if isinstance(index, tuple) and index else index
        keeps_first_axis = isinstance(first, slice) or first is ... or np.ndim(first) == 1
        by_instance = self._by_instance and keeps_first_axis and np.ndim(picked.evals) > 0
        settings = self.settings
        if self._by_instance and settings:
            settings = settings | {"instances": len(picked) if by_instance else None}
        return dataclasses.replace(picked, settings=settings, log=log, _by_instance=by_instance)

    def _save(self, path: str | os.PathLike[str], names: Sequence[str]) -> None:
        """Write the fields with these names, and the rest that `jaxpso.load` needs."""
        if files.is_csv(target := files.as_path("path", path)):
            with files.replacing(target) as file:
                file.write(self._rows().to_csv().encode())
            return
        fields, settings = {name: getattr(self, name) for name in names}, dict(self.settings)
        fields["x"] = self._x_without_objects
        for name in "history", "standard_error":  # Named tuples, which a file holds as dicts.
            if fields.get(name):
                fields[name] = fields[name]._asdict()
        if self._chosen:
            fields["chosen"], settings["choices"] = self._chosen.as_saved()
        fields["by_instance"] = self._by_instance
        fields["log"] = self.log and self.log.as_saved()
        archive.write(path, "result", fields, settings)

    def _rows(self) -> Table:
        """A table with a row for each of its points."""
        raise NotImplementedError

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        if self._printable():
            return str(self._table())
        return f"{type(self).__name__}(x={self.x}, fun={self.fun})"

    def _repr_html_(self) -> str | None:
        return self._table().to_html() if self._printable() else None

    def _printable(self) -> bool:
        """False for tracers, and for whatever `jax.tree.map` may have put in place of arrays."""
        fields = *jax.tree.leaves(self.fun), self.evals, self.status
        arrays = all(isinstance(a, np.ndarray | np.generic | jax.Array) for a in fields)
        return arrays and not checks.traced(self) and self.status.dtype.kind == "i"


def in_the_users_order(order: KeyOrder, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields that are `WRITTEN_BY_THE_USER`, in the `order` of a list of them."""
    trees = order.restore([fields[name] for name in WRITTEN_BY_THE_USER])
    return dict(zip(WRITTEN_BY_THE_USER, trees, strict=True))


def in_numpy(tree: T) -> T:
    """A concrete result in NumPy, where a single number is a scalar and not an array.

    A variable that is one whole number becomes Python's `int`, as a black box got it.
    """

    def converted(path: Any, leaf: Any) -> Any:
        value = np.asarray(leaf)[()]
        is_a_variable = path[:1] == (jax.tree_util.GetAttrKey("x"),)
        return value.item() if is_a_variable and isinstance(value, np.integer | np.bool_) else value

    return jax.tree.map_with_path(converted, tree)
