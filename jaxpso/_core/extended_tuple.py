"""Named tuples with more fields than they unpack into, so that adding one breaks no program."""

from typing import Any, ClassVar, Self

import jax


class ExtendedTuple:
    """Mixed into a subclass of a named tuple, whose `_extra` fields are attributes only.

    The subclass is a pytree of all its fields. Its `__new__` sets the extra ones.
    """

    _fields: ClassVar[tuple[str, ...]]
    _extra: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        def flatten(node: ExtendedTuple) -> tuple[list[Any], None]:
            names = *cls._fields, *cls._extra
            return [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in names], None

        def unflatten(_: None, children: Any) -> ExtendedTuple:
            return cls(*children)

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _asdict(self) -> dict[str, Any]:
        extra = {name: getattr(self, name) for name in self._extra}
        return {name: getattr(self, name) for name in self._fields} | {
            name: value for name, value in extra.items() if value is not None
        }

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self._asdict().items())
        return f"{type(self).__name__}({shown})"
