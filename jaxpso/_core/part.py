"""`Part`: a frozen dataclass that is also a pytree, with its settings checked."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, Self, dataclass_transform

import jax
import numpy as np

from jaxpso._core import checks


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _CompiledIn:
    """Text or a function among the settings: part of the program, not an input to it."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _CompiledIn) and (
            self.value is other.value or (self.value == other.value) is True
        )

    def __hash__(self) -> int:
        # A callable object need not be hashable, and equality decides anyway.
        return hash(type(self.value))


_PLAIN = float, type(None), np.ndarray
# The generations at which `describe_part` samples a schedule: 0, 2, 8, 26, ...
_SAMPLED_GENERATIONS = tuple(3**power - 1 for power in range(13))


def _is_atomic(node: Any) -> bool:
    """Whether `_map` treats a node as one leaf."""
    return isinstance(node, Part | _CompiledIn)


def _hide(leaf: Any) -> Any:
    """Text or a function as a `_CompiledIn`, so that JAX does not take it for an array."""
    constant = isinstance(leaf, str) or (callable(leaf) and not isinstance(leaf, Part))
    return _CompiledIn(leaf) if constant else leaf


def _reveal(leaf: Any) -> Any:
    """Return the inverse of `_hide`."""
    return leaf.value if isinstance(leaf, _CompiledIn) else leaf


def _map(function: Callable[[Any], Any], tree: Any) -> Any:
    # A fast path: this is called often, and most fields are single leaves.
    if isinstance(tree, _PLAIN) or _is_atomic(tree):
        return function(tree)
    return jax.tree.map(function, tree, is_leaf=_is_atomic)


@jax.tree_util.register_static
class FixedCount(int):
    """A whole number that is compiled in, in a field whose other values are inputs."""


def static(default: Any = dataclasses.MISSING) -> Any:
    """Return a field that is compiled in, such as a size or a switch. It must be hashable."""
    return dataclasses.field(default=default, metadata={"static": True})


def whole(default: Any = dataclasses.MISSING, *, least: int = 1) -> Any:
    """Return a static field that holds a whole number."""
    check = functools.partial(checks.count, least=least)
    return dataclasses.field(default=default, metadata={"static": True, "check": check})


def setting(
    default: Any = dataclasses.MISSING,
    *,
    low: float = -math.inf,
    high: float = math.inf,
    varies: bool = True,
) -> Any:
    """Return a numeric field in `[low, high]`. If it `varies`, it may be a schedule instead."""

    def check(name: str, value: Any) -> Any:
        if (value is None and default is None) or (varies and callable(value)):
            return value
        return checks.number(name, value, low, high)

    return dataclasses.field(default=default, metadata={"check": check})


@dataclass_transform(frozen_default=True)
class Part:
    """The base of handlers, moves and every other replaceable part.

    A subclass becomes a frozen dataclass and a pytree. Its numeric fields are leaves, so a new
    value compiles nothing and `jax.vmap` sweeps them. Text, functions and fields declared with
    `static` are compiled in.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in getattr(cls, "__dataclass_fields__", ()):
            # The inherited default would silently win.
            if name in vars(cls) and name not in inspect.get_annotations(cls):
                raise TypeError(f"{name} is a field: override it as `{name}: Any = ...`")
        init = "__init__" not in vars(cls)
        dataclasses.dataclass(init=init, frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        free = [field.name for field in fields if field.name not in fixed]

        def flatten(part: Part) -> tuple[list[Any], tuple[Any, ...]]:
            children = [
                (jax.tree_util.GetAttrKey(name), _map(_hide, getattr(part, name))) for name in free
            ]
            return children, tuple(getattr(part, name) for name in fixed)

        def unflatten(constants: Any, children: Any) -> Part:
            # JAX rebuilds pytrees around placeholders, which the checks would refuse.
            part = object.__new__(cls)
            vars(part).update(zip(fixed, constants, strict=True))
            vars(part).update(zip(free, (_map(_reveal, child) for child in children), strict=True))
            return part

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if check := field.metadata.get("check"):
                vars(self)[field.name] = check(field.name, getattr(self, field.name))

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        for name in changes:
            checks.known("argument", name, names)
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        shown = (f"{field.name}={_show(getattr(self, field.name))}" for field in fields)
        return f"{type(self).__name__}({', '.join(shown)})"


def _show(value: Any) -> str:
    """Like `repr`, but the same in every process: no memory address."""
    if callable(value) and not isinstance(value, Part):
        return f"<{getattr(value, '__qualname__', type(value).__qualname__)}>"
    return repr(value)


def describe_part(value: Any) -> Any:
    """Return a part's settings as JSON values.

    A schedule is described by a sample of its values.
    """
    if isinstance(value, tuple | list):
        return [describe_part(item) for item in value]
    if not isinstance(value, Part):
        plain = value is None or isinstance(value, str | int | float | np.ndarray | jax.Array)
        return np.asarray(value).tolist() if plain else _show(value)
    described = {"type": type(value).__qualname__}
    for field in dataclasses.fields(value):  # type: ignore[arg-type]
        item = getattr(value, field.name)
        if "check" in field.metadata and callable(item) and not isinstance(item, Part):
            item = [f"{float(item(np.int32(at))):.6g}" for at in _SAMPLED_GENERATIONS]
        described[field.name] = describe_part(item)
    return described


def holds_users_code(value: Any) -> bool:
    """Whether a part, or any of its settings, is a function or of a class outside jaxpso."""
    if type(value) in (tuple, list):
        return any(map(holds_users_code, value))
    if not isinstance(value, Part):
        return callable(value)
    own = type(value).__module__.startswith("jaxpso.")
    return not own or holds_users_code(list(vars(value).values()))
