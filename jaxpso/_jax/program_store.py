"""Compiled programs on disk, under a key that is known without tracing them.

It is used only where JAX's own cache is on, and lives in its folder.
"""

import contextlib
import functools
import hashlib
import pickle
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import llvmlite

from jaxpso._core import files
from jaxpso._fused.machine import describe_host

T = TypeVar("T")

_CHECKSUM_BYTES = 32
# JAX's settings that change what a program computes.
_SETTINGS = "jax_enable_x64", "jax_threefry_partitionable"


def _open_folder() -> Path | None:
    """Return the store's folder, if it may be used.

    Its files are code, so nobody else may write them.
    """
    settings = jax.config.values
    cache = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    if not cache or "://" in str(cache):
        return None
    folder = Path(cache) / "jaxpso-programs"
    with contextlib.suppress(OSError):
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if files.is_private(folder.parent):
            folder.mkdir(mode=0o700, exist_ok=True)
            return folder if files.is_private(folder) else None
    return None


@functools.cache
def _digest_environment() -> str:
    """Return a digest of our source, of the libraries' versions, and of the processor."""
    whole = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        whole.update(source.read_bytes())
    versions = jax.__version__, llvmlite.__version__, platform.python_version()
    whole.update(f"{versions}{describe_host()}".encode())
    return whole.hexdigest()


def _find_path(description: str | None) -> Path | None:
    """Return the file for something of this description, if it is to be stored."""
    if description is None or (folder := _open_folder()) is None:
        return None
    settings = [jax.config.values.get(name) for name in _SETTINGS]
    key = f"{_digest_environment()}{settings}{description}"
    return folder / hashlib.sha256(key.encode()).hexdigest()


def _read(path: Path | None) -> Any:
    """Return what a file holds, or `None` if it is missing or damaged."""
    with contextlib.suppress(Exception):
        content = path.read_bytes() if path else b""
        checksum, data = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum == hashlib.sha256(data).digest():
            return pickle.loads(data)
    return None


def _write(path: Path | None, content: Any) -> None:
    """Store something, if that can be done: a full disk only costs the next process some time."""
    if path is None:
        return
    with contextlib.suppress(Exception):
        data = pickle.dumps(content)
        with files.replace_atomically(path) as file:
            file.write(hashlib.sha256(data).digest() + data)


def load_or_compute(description: str | None, compute: Callable[[], T]) -> T:
    """Return a value that can be pickled: from the store, or else computed and stored."""
    path = _find_path(description)
    found = _read(path)
    if found is None:
        found = compute()
        _write(path, found)
    return found
