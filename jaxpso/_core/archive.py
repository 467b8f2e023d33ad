"""The format of saved files: an `.npz` archive of plain arrays, with a JSON header.

`docs/files.md` specifies it. Every release must read every earlier `FORMAT`.
"""

import json
import os
import zipfile
import zlib
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxpso._core import files
from jaxpso._core.layout import label
from jaxpso._core.version import __version__

FORMAT = 1
_HEADER = "header"


def versions() -> dict[str, str]:
    """The versions on which a run's bits depend."""
    return {
        "jaxpso": __version__,
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "numpy": np.__version__,
    }


def place(array: Any) -> Any:
    """A JAX array, unless JAX would round it: float64 stays in NumPy while x64 is off."""
    array = np.asarray(array)
    exact = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jax.device_put(array) if exact else array


def _children(node: Any) -> tuple[list[tuple[Any, Any]], Any]:
    """One level of a pytree."""
    return jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)


def _is_array(node: Any) -> bool:
    return jax.tree_util.all_leaves([node])


def _encode(node: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """A node's structure as JSON. Its arrays go into `arrays`, named after their paths."""
    if node is None:
        return None
    if _is_array(node):
        name = "".join(c if c.isalnum() or c in "._[]" else "_" for c in name)
        while name in arrays or name == _HEADER:
            name += "_"
        arrays[name] = np.asarray(node)
        return {"array": name}

    def child(step: Any, value: Any) -> Any:
        suffix = f"[{step}]" if type(node) in (list, tuple) else f".{step}"
        return _encode(value, (name + suffix).removeprefix("."), arrays)

    if type(node) is dict and all(map(_is_plain_key, node)):
        return {"dict": [[key, child(key, value)] for key, value in node.items()]}
    if type(node) in (list, tuple):
        return {type(node).__name__: [child(index, value) for index, value in enumerate(node)]}
    children = [[label(path), child(label(path), value)] for path, value in _children(node)[0]]
    return {"other": children, "type": type(node).__qualname__}


def _is_plain_key(key: Any) -> bool:
    plain = type(key) in (str, int, float, bool)
    return plain or (type(key) is tuple and all(map(_is_plain_key, key)))


def _key(stored: Any) -> Any:
    return tuple(map(_key, stored)) if isinstance(stored, list) else stored


class _NoExample(ValueError):
    """The file is sound, but holds a kind of pytree that only its owner can rebuild."""


def _decode(spec: Any, arrays: Any, like: Any) -> Any:
    match spec:
        case None:
            return None
        case {"array": name}:
            return arrays[name]
        case {"dict": items}:
            return {_key(key): _decode(value, arrays, like) for key, value in items}
        case {"list": items}:
            return [_decode(item, arrays, like) for item in items]
        case {"tuple": items}:
            return tuple(_decode(item, arrays, like) for item in items)
    kind, names = spec["type"], [name for name, _ in spec["other"]]
    candidates = [like]
    while candidates:
        example = candidates.pop()
        if example is None or _is_array(example):
            continue
        children, structure = _children(example)
        if type(example).__qualname__ == kind and [label(path) for path, _ in children] == names:
            return structure.unflatten(_decode(value, arrays, like) for _, value in spec["other"])
        candidates += [child for _, child in children]
    raise _NoExample(f"like: the file holds a {kind} of {names}; pass an example of one as like=")


def write(path: str | os.PathLike[str], kind: str, tree: Any, settings: dict[str, Any]) -> None:
    """Save a pytree of arrays atomically."""
    arrays: dict[str, Any] = {}
    header = {
        "format": FORMAT,
        "kind": kind,
        "written_by": versions(),
        "settings": settings,
        "structure": _encode(tree, "", arrays),
    }
    arrays[_HEADER] = np.array(json.dumps(header))
    with files.replacing(files.as_path("path", path)) as file:
        np.savez(file, **arrays)


def read(path: str | os.PathLike[str], kind: str, like: Any = None) -> tuple[Any, dict[str, Any]]:
    """The pytree and the settings in a file. A ValueError says why it cannot be read."""
    name = repr(str(path))
    with files.as_path("path", path).open("rb") as file:
        try:
            arrays = np.lib.npyio.NpzFile(file, allow_pickle=False)
            header = json.loads(arrays[_HEADER].item())
            if header["format"] > FORMAT:
                refusal = f"has format {header['format']}, newer than {FORMAT}: upgrade jaxpso"
            elif header["kind"] != kind:
                refusal = f"is a {header['kind']}, not a {kind}"
            else:
                if arrays.zip is not None and (member := arrays.zip.testzip()):
                    raise zipfile.BadZipFile(f"bad checksum for {member}")
                return _decode(header["structure"], arrays, like), header["settings"]
        except _NoExample:
            raise
        except _DAMAGE as error:
            raise ValueError(f"{name} is damaged, or not a jaxpso {kind}: {error}") from error
    raise ValueError(f"{name} {refusal}")


# What zipfile, NumPy and json raise for bytes that are not what they should be.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)
