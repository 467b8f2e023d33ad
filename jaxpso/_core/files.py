"""Writing files so that a crash or a full disk leaves the last good one."""

import contextlib
import functools
import glob
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from jaxpso._core import checks


def as_path(argument: str, path: Any) -> Path:
    """Return an absolute path, which stays valid if a simulator changes the working directory."""
    checks.instance(argument, path, str | os.PathLike, "a path")
    return Path(path).expanduser().absolute()


def check_writable(argument: str, path: Any) -> Path:
    """Find out now, not after the work, whether a file can be written at `path`."""
    path = as_path(argument, path)
    if path.is_dir():
        raise ValueError(f"{argument} must be a file, but {str(path)!r} is a directory")
    try:
        # Not `tempfile`: on Windows it mistakes a denied permission for a name that is in use, and
        # retries for hours.
        draft = _name_draft(path)
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise ValueError(f"{argument} {str(path)!r} cannot be written: {error.strerror}") from error
    return path


def _name_draft(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")


def open_like(path: Path, mode: str, model: Path) -> IO[bytes]:
    """Open a file for writing, with the group and the permissions of a `model`, if that exists."""
    if not model.exists():
        return path.open(mode)
    # Nobody else can open it before it has its permissions.
    file = open(path, mode, opener=functools.partial(os.open, mode=0o600))  # noqa: SIM115
    copy_permissions(model, path)
    return file


def copy_permissions(model: Path, path: Path) -> None:
    """Give a file the group and the mode of a `model`, as far as its file system allows."""
    with contextlib.suppress(OSError, AttributeError):  # Windows has no groups.
        os.chown(path, -1, model.stat().st_gid)
    with contextlib.suppress(OSError):
        shutil.copymode(model, path)


def is_private(folder: Path) -> bool:
    """Whether a folder is the user's own, and nobody else may write into it."""
    if not hasattr(os, "getuid"):  # Windows keeps a user's folders private by other means.
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def is_csv(path: Any) -> bool:
    """Whether a file's name says that it holds CSV."""
    return Path(path).suffix.lower() == ".csv"


@contextlib.contextmanager
def replace_atomically(path: Path) -> Iterator[IO[bytes]]:
    """A file to write, which takes the place of `path` only once it is whole and on the disk.

    It keeps the mode of the file that it replaces.
    """
    path = path.resolve()
    draft = _name_draft(path)
    try:
        with open_like(draft, "wb", path) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def remove_drafts(path: Path) -> None:
    """Remove what killed processes left while they were replacing `path`."""
    for draft in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.partial"):
        draft.unlink(missing_ok=True)
