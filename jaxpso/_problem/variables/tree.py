"""A tree of kinds: between the user's `x`, and a tree of coordinates with the same structure."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxpso._core.key_order import map_in_order
from jaxpso._core.layout import Layout, choose_array_module, name_leaf
from jaxpso._problem.variables.choice import Choice
from jaxpso._problem.variables.kinds import (
    Integer,
    Kind,
    Permutation,
    Real,
    Simplex,
    WholeNumbers,
)


def _is_kind(node: Any) -> bool:
    return isinstance(node, Kind)


def list_named_kinds(variables: Any) -> list[tuple[str, Any]]:
    """Return each leaf of the tree, with its name as tables have it."""
    leaves = jax.tree.leaves_with_path(variables, is_leaf=_is_kind)
    return [(name_leaf(path, "x"), kind) for path, kind in leaves]


def find_structure(variables: Any) -> Any:
    """Return the tree's structure, down to its kinds."""
    return jax.tree.structure(variables, is_leaf=_is_kind)


def find_bounds(variables: Any) -> tuple[Any, Any, Any]:
    """Return the coordinates' lower and upper bounds, and which are integers."""
    if not (named := list_named_kinds(variables)):
        raise ValueError("variables is empty: a problem needs at least one variable")
    for name, kind in named:
        if not _is_kind(kind):
            raise TypeError(
                f"variables must hold kinds from jaxpso.variables, such as Real(0, 1), but {name}"
                f" is {getattr(kind, '__name__', None) or repr(kind)}"
            )
    lower, upper = zip(*(kind._bounds() for _, kind in named), strict=True)
    integer = [
        np.full(a.shape, kind._is_integer) for a, (_, kind) in zip(lower, named, strict=True)
    ]
    as_tree = find_structure(variables).unflatten
    return as_tree(lower), as_tree(upper), as_tree(integer)


def decode_coordinates(variables: Any, coordinates: Any) -> Any:
    """Return the user's `x`. Without `variables`, that is the coordinates."""
    if variables is None:
        return coordinates
    return jax.tree.map(
        lambda kind, own: kind._value(own), variables, coordinates, is_leaf=_is_kind
    )


def as_in_python(variables: Any, coordinates: Any) -> Any:
    """`decode_coordinates` for one concrete point, with each option as it was typed, and
    Python's `int`.
    """

    def value(kind: Kind, own: Any) -> Any:
        if isinstance(kind, Choice) and kind._as_typed:
            return kind._as_typed.objects_at(kind._index(own))
        if not isinstance(kind, Choice | WholeNumbers) or _holds_objects(kind):
            return kind._value(own)
        return jax.tree.map(lambda a: a if np.ndim(a) else a.item(), kind._value(own))

    if variables is None:
        return coordinates
    return jax.tree.map(value, variables, coordinates, is_leaf=_is_kind)


def _holds_objects(kind: Kind) -> bool:
    return isinstance(kind, Choice) and kind._table is None


def copy_of(variables: Any, x: Any) -> Any:
    """Return a copy of a point, since NumPy code may write into it.

    An option that is an object stays.
    """

    def copy_arrays(tree: Any) -> Any:
        return map_in_order(lambda a: a.copy() if isinstance(a, np.ndarray) else a, tree)

    def copy_value(kind: Kind, value: Any) -> Any:
        return value if _holds_objects(kind) else copy_arrays(value)

    if variables is None or not _has_structure(variables, x):
        return copy_arrays(x)
    return jax.tree.map(copy_value, variables, x, is_leaf=_is_kind)


def use_whole_integers(variables: Any) -> Any:
    """Return the tree in which an `Integer` gives integers, as a black box gets them, and
    not floats.
    """
    return jax.tree.map(
        lambda kind: WholeNumbers() if isinstance(kind, Integer) else kind,
        variables,
        is_leaf=_is_kind,
    )


def use_named_options(variables: Any, x: Any) -> Any:
    """`x`, with the option itself wherever it has the name of one."""

    def value(kind: Kind, given: Any) -> Any:
        if isinstance(kind, Choice) and isinstance(given, str):
            return kind._value(kind._coordinates("x", given))
        return given

    if variables is None or not _has_structure(variables, x):
        return x
    return jax.tree.map(value, variables, x, is_leaf=_is_kind)


def encode_values(argument: str, variables: Any, x: Any) -> Any:
    """Return the coordinates of a user's point, of several along leading axes, or of a
    list of points.
    """
    if variables is None:
        return x
    if isinstance(variables, dict) and hasattr(x, "to_dict") and np.ndim(x) == 1:
        x = x.to_dict()  # A row of a DataFrame.
    is_a_list = type(x) in (list, tuple) and x and not _is_kind(variables)
    if is_a_list and all(_has_structure(variables, each) for each in x):
        points = [_of_one_tree(argument, variables, each) for each in x]
        if len({Layout.of(point) for point in points}) == 1:
            return jax.tree.map(lambda *each: choose_array_module(each).stack(each), *points)
    return _of_one_tree(argument, variables, x)


def _has_structure(variables: Any, x: Any) -> bool:
    try:
        find_structure(variables).flatten_up_to(x)
    except (TypeError, ValueError):
        return False
    return True


def _of_one_tree(argument: str, variables: Any, x: Any) -> Any:
    structure, named = find_structure(variables), list_named_kinds(variables)
    try:
        values = structure.flatten_up_to(x)
    except (TypeError, ValueError):
        names = ", ".join(name for name, _ in named)
        raise ValueError(
            f"{argument} must have the structure of variables, with {names}; got {x!r}"
        ) from None
    return structure.unflatten(
        kind._coordinates(argument if name == "x" else f"{argument} at {name}", value)
        for (name, kind), value in zip(named, values, strict=True)
    )


def drop_bounds(variables: Any) -> Any:
    """Return the tree with only what `decode_coordinates` needs, so that no bound is
    handed to a program twice.
    """

    def stripped(kind: Kind) -> Kind:
        if isinstance(kind, Choice):
            return kind._without_types()
        return Kind() if isinstance(kind, Real) else kind

    return jax.tree.map(stripped, variables, is_leaf=_is_kind)


def has_whole_options(variables: Any) -> bool:
    """Whether some option holds an integer."""
    return any(np.issubdtype(leaf.dtype, np.integer) for leaf in jax.tree.leaves(variables))


def use_float_options(variables: Any) -> Any:
    """Return the tree with floats for the whole numbers among its options."""
    return jax.tree.map(
        lambda kind: kind._with_floats() if isinstance(kind, Choice) else kind,
        variables,
        is_leaf=_is_kind,
    )


def has_objects(variables: Any) -> bool:
    """Whether some options are not numbers."""
    return any(_holds_objects(kind) for _, kind in list_named_kinds(variables))


def refuse_objects(variables: Any) -> None:
    """Refuse options that traced functions cannot be given."""
    for name, kind in list_named_kinds(variables):
        if isinstance(kind, Choice) and kind._listed.objects is not None:
            raise TypeError(
                f"variables: JAX cannot trace the options of {name}, since they are not numbers,"
                " arrays or pytrees of them, all laid out alike. Give each option as its numbers,"
                ' as in Choice({"steel": 7850.0, "pine": 500.0}), or use jaxpso.black_box(problem)'
            )


@dataclasses.dataclass(frozen=True)
class Places:
    """Where each kind of variable lies in a flat point.

    Attributes:
        logs: the indices of those that are searched by their logarithms, integers among them.
        choices: their indices.
        permutations, simplices: the range of indices of each.
    """

    logs: tuple[int, ...] = ()
    choices: tuple[int, ...] = ()
    permutations: tuple[range, ...] = ()
    simplices: tuple[range, ...] = ()

    @classmethod
    def of(cls, variables: Any, layout: Layout) -> "Places":
        """Return the places of these `variables`, whose coordinates have this `layout`."""
        if variables is None:
            return cls()
        kinds = [kind for _, kind in list_named_kinds(variables)]
        found = list(zip(kinds, layout.spans, strict=True))

        def ranges_of(wanted: type) -> tuple[range, ...]:
            return tuple(span for kind, span in found if isinstance(kind, wanted))

        return cls(
            logs=tuple(index for kind, span in found if kind._is_logarithmic for index in span),
            choices=tuple(span.start for span in ranges_of(Choice)),
            permutations=ranges_of(Permutation),
            simplices=ranges_of(Simplex),
        )

    @property
    def permuted(self) -> tuple[int, ...]:
        """The indices of all the permutations' entries."""
        return tuple(index for span in self.permutations for index in span)

    @property
    def unordered(self) -> tuple[int, ...]:
        """The indices of the coordinates that are only labels: choices, and permutations."""
        return (*self.choices, *self.permuted)
