"""The format of saved files: an `.npz` archive of plain arrays, with a JSON header.

`docs/files.md` specifies it. Every release must read every earlier `FORMAT`.
"""

import contextlib
import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxpso._core import files
from jaxpso._core.layout import format_path
from jaxpso._core.version import __version__

FORMAT = 4
_HEADER = "header"


def list_versions() -> dict[str, str]:
    """Return the versions on which a run's bits depend."""
    return {
        "jaxpso": __version__,
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "numpy": np.__version__,
    }


def _list_children(node: Any) -> tuple[list[tuple[Any, Any]], Any]:
    """Return one level of a pytree."""
    return jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)


def _is_array(node: Any) -> bool:
    return jax.tree_util.all_leaves([node])


def _encode(node: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """Return a node's structure as JSON. Its arrays go into `arrays`, named after their paths."""
    if node is None:
        return None
    if _is_array(node):
        name = "".join(c if c.isalnum() or c in "._[]" else "_" for c in name)
        while name in arrays or name == _HEADER:
            name += "_"
        array = np.asarray(node)
        texts: dict[str, list[str]] = {}
        if array.dtype == object:
            array, texts = _number_texts(name, array)
        arrays[name] = array
        return {"array": name, "shape": array.shape, "dtype": array.dtype.name} | texts

    def child(step: Any, value: Any) -> Any:
        suffix = f"[{step}]" if type(node) in (list, tuple) else f".{step}"
        return _encode(value, (name + suffix).removeprefix("."), arrays)

    if type(node) is dict and all(map(_is_plain_key, node)):
        return {"dict": [[key, child(key, value)] for key, value in node.items()]}
    if type(node) in (list, tuple):
        return {type(node).__name__: [child(index, value) for index, value in enumerate(node)]}
    children = [
        [format_path(path), child(format_path(path), value)]
        for path, value in _list_children(node)[0]
    ]
    return {"other": children, "type": type(node).__qualname__}


def _number_texts(name: str, array: np.ndarray) -> tuple[np.ndarray, dict[str, list[str]]]:
    """Return an array of texts as their numbers, and the list of the different texts."""
    if not all(isinstance(each, str) for each in array.flat):
        raise TypeError(f"{name} holds Python objects, which a saved file could not give back")
    numbers: dict[str, int] = {}
    places = [numbers.setdefault(text, len(numbers)) for text in array.flat]
    return np.array(places, np.uint32).reshape(array.shape), {"texts": list(numbers)}


def _is_plain_key(key: Any) -> bool:
    """Whether JSON can hold this key of a dict."""
    plain = type(key) in (str, int, float, bool)
    return plain or (type(key) is tuple and all(map(_is_plain_key, key)))


def _restore_key(stored: Any) -> Any:
    """Return a key as it was before JSON turned its tuples into lists."""
    return tuple(map(_restore_key, stored)) if isinstance(stored, list) else stored


class _Refusal(Exception):
    """The reason why an undamaged file cannot be read."""


def _decode(spec: Any, arrays: Any, like: Any) -> Any:
    """Return the inverse of `_encode`.

    A custom pytree node is rebuilt from an example in `like`.
    """
    match spec:
        case None:
            return None
        case {"array": name}:
            array = arrays[name]
            found = {"shape": list(array.shape), "dtype": array.dtype.name}
            if any(spec.get(key, value) != value for key, value in found.items()):
                raise ValueError(f"{name} is not the array that was saved")
            return np.array(spec["texts"], object)[array, ...] if "texts" in spec else array
        case {"dict": items}:
            return {_restore_key(key): _decode(value, arrays, like) for key, value in items}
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
        children, structure = _list_children(example)
        if (
            type(example).__qualname__ == kind
            and [format_path(path) for path, _ in children] == names
        ):
            return structure.unflatten(_decode(value, arrays, like) for _, value in spec["other"])
        candidates += [child for _, child in children]
    raise _Refusal(f"like: the file holds a {kind} of {names}; pass an example of one as like=")


def write(path: str | os.PathLike[str], kind: str, tree: Any, settings: dict[str, Any]) -> None:
    """Save a pytree of arrays atomically."""
    arrays: dict[str, Any] = {}
    header = {
        "format": FORMAT,
        "kind": kind,
        "written_by": list_versions(),
        "settings": settings,
        "structure": _encode(tree, "", arrays),
    }
    arrays[_HEADER] = np.array(json.dumps(header))
    with files.replace_atomically(files.as_path("path", path)) as file:
        np.savez(file, **arrays)


def read(path: Any, kind: str, name: str, like: Any = None) -> tuple[Any, dict[str, Any], int]:
    """Return the pytree, the settings and the format of a file. Errors call the file by `name`."""
    with files.as_path("path", path).open("rb") as file, refuse_damage(name, kind):
        arrays: Any = np.lib.npyio.NpzFile(file, allow_pickle=False)
        if member := arrays.zip.testzip():
            raise zipfile.BadZipFile(f"bad checksum for {member}")
        header = json.loads(arrays[_HEADER].item())
        if (version := header["format"]) > FORMAT:
            raise _Refusal(f"{name} has format {version}, newer than {FORMAT}: upgrade jaxpso")
        if header["kind"] != kind:
            raise _Refusal(f"{name} is a {header['kind']}, not a {kind}")
        return _decode(header["structure"], arrays, like), header["settings"] | {}, version


def read_settings(path: Path, kind: str) -> dict[str, Any]:
    """Return a file's settings, without reading its arrays."""
    with path.open("rb") as file, refuse_damage(f"{kind} {str(path)!r}", kind):
        arrays: Any = np.lib.npyio.NpzFile(file, allow_pickle=False)
        return json.loads(arrays[_HEADER].item())["settings"] | {}


@contextlib.contextmanager
def refuse_damage(name: str, kind: str) -> Iterator[None]:
    """Turn any error in reading a file's contents into a ValueError of one sentence."""
    try:
        yield
    except _Refusal as refusal:
        raise ValueError(*refusal.args) from None
    except MemoryError:
        raise
    except Exception as error:
        cause = (
            f"it lacks {error}" if isinstance(error, KeyError) else str(error).partition("\n")[0]
        )
        raise ValueError(f"{name} is damaged, or not a jaxpso {kind}: {cause}") from error


def name_leaves(tree: Any) -> list[str]:
    """Name each leaf. A user's keys may make two paths look alike, such as `1` and `"1"`."""
    names: list[str] = []
    for path, _ in jax.tree.leaves_with_path(tree):
        name = format_path(path)
        names.append(f"{name} {len(names)}" if name in names else name)
    return names


def read_array(named: dict[str, np.ndarray], name: str, shape: tuple[int, ...], dtype: Any) -> Any:
    """Copy the array with this name, which must have this shape and type."""
    array = named[name]
    if array.shape != shape or array.dtype != dtype:
        raise ValueError(f"{name} is {array.dtype} {array.shape}, not {dtype} {shape}")
    return np.array(array)
