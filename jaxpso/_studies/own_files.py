"""Which files in a study's folder are its own. It never overwrites or deletes any other."""

import contextlib
import hashlib
import itertools
import json
from collections.abc import Iterator
from pathlib import Path

from jaxpso._core import files
from jaxpso._core.warn import warn

CHECKPOINTS = "checkpoints"
_LIST = ".jaxpso-files.json"


class OwnFiles:
    """A list of the files that studies have written in a folder, with a checksum of each.

    A file that has been edited since is the user's.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._list = folder, folder / CHECKPOINTS / _LIST
        self._checksums: dict[str, str] = {}
        with contextlib.suppress(OSError, ValueError, TypeError):  # Then no file counts as its own.
            self._checksums = dict(json.loads(self._list.read_bytes()))

    def _compute_checksum(self, name: str) -> str:
        with (self._folder / name).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def _is_own(self, name: str) -> bool:
        is_listed = name in self._checksums and (self._folder / name).is_file()
        return is_listed and self._compute_checksum(name) == self._checksums[name]

    def _is_free(self, name: str) -> bool:
        path = self._folder / name
        return not (path.exists() or path.is_symlink()) or self._is_own(name)

    def note(self, name: str) -> None:
        """Count a file as its own, as it now is."""
        self._checksums[name] = self._compute_checksum(name)
        self._list.parent.mkdir(exist_ok=True)
        with files.replace_atomically(self._list) as file:
            file.write(json.dumps(self._checksums).encode())

    def remove(self, name: str) -> None:
        """Delete the file of this name, and any written in its place, if they are its own."""
        for each in itertools.islice(choose_names(name), len(self._checksums) + 1):
            if self._is_own(each):
                (self._folder / each).unlink()

    @contextlib.contextmanager
    def write(self, name: str) -> Iterator[Path]:
        """The path at which to write this file. It has another name if the user's is in the way."""
        free = next(filter(self._is_free, choose_names(name)))
        if free != name:
            path = str(self._folder / name)
            warn(f"{path!r} may not be the study's own, so it stays: see {free!r} beside it")
        yield self._folder / free
        self.note(free)


def choose_names(name: str) -> Iterator[str]:
    """Return a name, and then others that may take its place: `paper.tex`, `paper.2.tex`,
    and so on.
    """
    path = Path(name)
    yield name
    yield from (f"{path.stem}.{number}{path.suffix}" for number in itertools.count(2))
