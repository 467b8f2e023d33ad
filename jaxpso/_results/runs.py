"""What a `Result` and a `Front` have in common: leading axes over runs, and why each stopped."""

import dataclasses
import enum
import os
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np

from jaxpso._core import checks, files
from jaxpso._core.key_order import KeyOrder
from jaxpso._engine.record import History
from jaxpso._engine.status import Status
from jaxpso._files import archive
from jaxpso._problem.values import Evaluation, Values
from jaxpso._results.chosen import Chosen
from jaxpso._results.log import EvaluationLog
from jaxpso._results.table import Table

T = TypeVar("T")
R = TypeVar("R", bound="Runs")

# The fields whose dicts keep the order in which the user wrote them.
_WRITTEN_BY_THE_USER = "x", "fun", "inequality", "equality", "aux"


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

    _LEAVES: ClassVar[list[str]]  # The fields that are in its pytree, and in its files.
    _ADVICE_ON_INDEXING = ""  # Ends the error for indexing a single run.

    @property
    def choices(self) -> dict[str, Any]:
        """The name of the option that each named `Choice` took; an array for several runs."""
        return self._chosen.names() if self._chosen else {}

    @property
    def reason(self) -> Any:
        """Why the run stopped, such as `"max_evals"` or `"target"`; an array for several runs."""
        return name_codes(Status, self.status)

    @property
    def _x_with_names(self) -> Any:
        """`x` as tables show it: with the name of each option that has one."""
        return self._chosen.insert_names(self.x) if self._chosen else self.x

    @property
    def _x_without_objects(self) -> Any:
        """`x` as JAX and files can hold it: with `None` for each option that is an object."""
        # JAX may rebuild a pytree with a placeholder of any type for `_chosen`.
        return self._chosen.drop_objects(self.x) if isinstance(self._chosen, Chosen) else self.x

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
        if checks.is_traced((self, index if isinstance(index, tuple | jax.Array) else None)):
            picked = jax.tree.map(lambda a: jax.numpy.asarray(a)[index], self)
        else:
            # In NumPy, which compiles nothing and, unlike JAX, refuses an index out of range.
            picked = convert_to_numpy(jax.tree.map(lambda a: np.asarray(a)[index], self))
            log = self.log and self.log.of_runs(index)
        first = index[0] if isinstance(index, tuple) and index else index
        keeps_first_axis = isinstance(first, slice) or first is ... or np.ndim(first) == 1
        by_instance = self._by_instance and keeps_first_axis and np.ndim(picked.evals) > 0
        settings = self.settings
        if self._by_instance and settings:
            settings = settings | {"instances": len(picked) if by_instance else None}
        return dataclasses.replace(picked, settings=settings, log=log, _by_instance=by_instance)

    def _save(self, path: str | os.PathLike[str]) -> None:
        """Write its arrays, and the rest that `jaxpso.load` needs."""
        if files.is_csv(target := files.as_path("path", path)):
            with files.replace_atomically(target) as file:
                file.write(self._rows().to_csv().encode())
            return
        fields, settings = {name: getattr(self, name) for name in self._LEAVES}, dict(self.settings)
        fields["x"] = self._x_without_objects
        # A file holds these two as dicts.
        if history := fields["history"]:
            fields["history"] = history._asdict()
        if errors := fields.get("standard_error"):
            fields["standard_error"] = Values(*errors[:])._asdict()
        if self._chosen:
            fields["chosen"], settings["choices"] = self._chosen.as_saved()
        fields["by_instance"] = self._by_instance
        fields["log"] = self.log and self.log.as_saved()
        archive.write(path, "result", fields, settings)

    @classmethod
    def _from_saved(cls, fields: dict[str, Any], settings: dict[str, Any]) -> Self:
        """Undo `_save`, but for the settings and the log."""
        fields["_by_instance"] = bool(fields.pop("by_instance"))
        if "chosen" in fields:
            fields["_chosen"] = Chosen.from_saved(fields.pop("chosen"), settings.pop("choices"))
        for name, kind in ("history", History), ("standard_error", Evaluation):
            if fields.get(name):
                fields[name] = kind(**fields[name])
        found = cls(**fields)
        found._check_shapes()
        return found

    def _check_shapes(self) -> None:
        """Refuse arrays from a file that do not fit each other."""
        raise NotImplementedError

    def _rows(self) -> Table:
        """Return a table with a row for each of its points."""
        raise NotImplementedError

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        if self._is_printable():
            return str(self._table())
        return f"{type(self).__name__}(x={self.x}, fun={self.fun})"

    def _repr_html_(self) -> str | None:
        return self._table().to_html() if self._is_printable() else None

    def _is_printable(self) -> bool:
        """False for tracers, and for whatever `jax.tree.map` may have put in place of arrays."""
        fields = *jax.tree.leaves(self.fun), self.evals, self.status
        arrays = all(isinstance(a, np.ndarray | np.generic | jax.Array) for a in fields)
        return arrays and not checks.is_traced(self) and self.status.dtype.kind == "i"


def register_pytree(cls: type[R]) -> type[R]:
    """Make a dataclass of `Runs` a pytree, whose dicts keep the order that the user gave them."""
    every = (field.name for field in dataclasses.fields(cls))  # type: ignore[arg-type]
    cls._LEAVES = [
        name for name in every if name not in ("settings", "log") and not name.startswith("_")
    ]
    names = *cls._LEAVES, "_chosen"

    def flatten(runs: R) -> tuple[list[Any], tuple[bool, KeyOrder]]:
        fields = {name: getattr(runs, name) for name in names} | {"x": runs._x_without_objects}
        order = KeyOrder.of([fields[name] for name in _WRITTEN_BY_THE_USER])
        return [(jax.tree_util.GetAttrKey(name), fields[name]) for name in names], (
            runs._by_instance,
            order,
        )

    def unflatten(constants: Any, leaves: Iterable[Any]) -> R:
        (by_instance, order), fields = constants, dict(zip(names, leaves, strict=True))
        trees = order.restore([fields[name] for name in _WRITTEN_BY_THE_USER])
        fields |= dict(zip(_WRITTEN_BY_THE_USER, trees, strict=True))
        if isinstance(chosen := fields["_chosen"], Chosen):
            fields["x"] = chosen.insert_objects(fields["x"])
        return cls(**fields | {"_by_instance": by_instance})

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def name_codes(kind: type[enum.IntEnum], codes: Any) -> Any:
    """Return the name of a code in lower case, or an array of them. The codes count from zero."""
    words = np.array([each.name.lower() for each in kind])[np.asarray(codes)]
    return words if words.ndim else str(words)


def convert_to_numpy(tree: T) -> T:
    """Return a concrete result in NumPy, where a single number is a scalar and not an array.

    A variable that is one whole number becomes Python's `int`, as a black box got it.
    """

    def converted(path: Any, leaf: Any) -> Any:
        value = np.asarray(leaf)[()]
        is_a_variable = path[:1] == (jax.tree_util.GetAttrKey("x"),)
        return value.item() if is_a_variable and isinstance(value, np.integer | np.bool_) else value

    return jax.tree.map_with_path(converted, tree)
