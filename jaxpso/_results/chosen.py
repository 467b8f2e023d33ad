"""Which option each `Choice` variable of a result has taken, where the options have names."""

import ast
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._core import checks
from jaxpso._core.key_order import KeyOrder
from jaxpso._core.part import Part, static
from jaxpso._problem.variables.choice import Choice, Listed
from jaxpso._problem.variables.tree import find_structure, list_named_kinds


class _ChoiceEntry(NamedTuple):
    """A `Choice`: its name in tables, its index among the variables, and its options."""

    name: str
    place: int
    listed: Listed


class Chosen(Part):
    """The options taken by the `Choice` variables whose options have names.

    An option may be any Python object, which JAX cannot hold as a leaf. So a result's pytree has
    the option's index, and the object is put back into `x` when the result is rebuilt.

    Attributes:
        indices: for each entry, the index of the option that each run took.
        entries: the choices.
        structure: the pytree structure of `x`, with one leaf for each variable.
    """

    indices: tuple[Any, ...]
    entries: tuple[_ChoiceEntry, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, variables: Any, coordinates: Any) -> "Chosen | None":
        """Return the options that these coordinates select; `None` if no choice has names."""
        pairs = enumerate(
            zip(list_named_kinds(variables), jax.tree.leaves(coordinates), strict=False)
        )
        found = {
            _ChoiceEntry(name, place, kind._listed): kind._index(own)
            for place, ((name, kind), own) in pairs
            if isinstance(kind, Choice) and kind._listed.names
        }
        return (
            cls(tuple(found.values()), tuple(found), find_structure(variables)) if found else None
        )

    @property
    def is_concrete(self) -> bool:
        """False for tracers, and for whatever `jax.tree.map` may have put in place of indices."""
        kinds = (getattr(getattr(index, "dtype", None), "kind", None) for index in self.indices)
        return set(kinds) == {"i"} and not checks.is_traced(self.indices)

    def names(self) -> dict[str, Any]:
        """Return the name of each choice's option; for several runs, an array of names."""
        pairs = zip(self.entries, self.indices, strict=True)
        return {entry.name: entry.listed.names_at(index) for entry, index in pairs}

    def drop_objects(self, x: Any) -> Any:
        """`x` with `None` for every option that is an object."""
        return self._replace_options(
            x, {each.place: None for each in self.entries if each.listed.objects}
        )

    def insert_objects(self, x: Any) -> Any:
        """Return the inverse of `drop_objects`.

        While the indices are traced, `x` stays as it is.
        """
        if not self.is_concrete:
            return x
        pairs = zip(self.entries, self.indices, strict=True)
        return self._replace_options(
            x, {each.place: each.listed.objects_at(i) for each, i in pairs if each.listed.objects}
        )

    def insert_names(self, x: Any) -> Any:
        """`x` with each option's name in its place."""
        places = (entry.place for entry in self.entries)
        return self._replace_options(x, dict(zip(places, self.names().values(), strict=True)))

    def _replace_options(self, x: Any, by_place: dict[int, Any]) -> Any:
        if not by_place:
            return x
        values = dict(enumerate(self.structure.flatten_up_to(x))) | by_place
        return KeyOrder.of(x).restore(self.structure.unflatten(values.values()))

    def as_saved(self) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Return its arrays, and the rest as JSON."""
        outline = self.structure.unflatten([np.zeros(0)] * self.structure.num_leaves)
        entries = [
            {
                "name": name,
                "place": place,
                "names": listed.names,
                "literals": listed.objects and [_write_literal(each) for each in listed.objects],
            }
            for name, place, listed in self.entries
        ]
        return {"indices": self.indices, "outline": outline}, entries

    @classmethod
    def from_saved(cls, arrays: dict[str, Any], entries: list[dict[str, Any]]) -> "Chosen":
        """Return the inverse of `as_saved`.

        An object that is no Python literal comes back as its name.
        """
        read = []
        for entry, index in zip(entries, arrays["indices"], strict=True):
            names, objects = tuple(entry["names"]), None
            if literals := entry["literals"]:
                pairs = zip(names, literals, strict=True)
                objects = tuple(ast.literal_eval(text) if text else name for name, text in pairs)
            if index.dtype.kind != "i" or not np.isin(index, range(len(names))).all():
                raise ValueError(f"{entry['name']} has an option that is not among its own")
            read.append(_ChoiceEntry(entry["name"], entry["place"], Listed(names, objects)))
        return cls(arrays["indices"], tuple(read), jax.tree.structure(arrays["outline"]))


def _write_literal(option: Any) -> str | None:
    """Return the option as a Python literal, which is read without running code; or else `None`."""
    try:
        return repr(option) if ast.literal_eval(repr(option)) == option else None
    except (ValueError, SyntaxError, TypeError):
        return None
