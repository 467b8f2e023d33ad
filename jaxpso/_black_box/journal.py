"""The journal: a file beside a checkpoint, to which evaluations are added as they finish.

Each line is a checksum and a record in JSON, so a line that is cut short spoils no other.
`docs/files.md` has the format.
"""

import base64
import contextlib
import json
import os
import threading
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpso._black_box.entries import Entries
from jaxpso._core import files

# A written record survives a crash of the process, and a synced one a crash of the machine. Syncing
# would slow cheap calls down, so it waits until the unsynced calls have taken this long together.
_SECONDS_OF_CALLS_TO_SYNC = 0.01
_MOST_SECONDS_UNSYNCED = 1.0
# Without a log, calls are remembered until they take this much memory, in case of an exception.
_MOST_BYTES_REMEMBERED, _BYTES_OF_A_PIECE = 2**26, 1200
# The first line begins with a checksum and this, of which a crash may leave only a part.
_CHECKSUM_DIGITS, _START_OF_A_HEADER = 8, b' {"study":"'


class Journal:
    """The evaluations that are not yet in the checkpoint; or all of them, for a log.

    Args:
        checkpoint: the file beside which it lies; `None` to keep no file.
        study: a digest of the study's settings.
        has_checkpoint: whether the checkpoint exists.
        keeps_all: whether nothing is ever dropped. A file that has once kept all goes on doing so.
        keeps_aux: whether to keep all from the first entry that has an `aux`, as a front needs.

    A file of another study is refused, and left as it is. But if its checkpoint once existed and
    now does not, the user has deleted that in order to start again, and the file is discarded.

    Attributes:
        path: its file.
        entries: those that it holds.
        is_damaged: whether its file had a spoilt line other than a last one, which a crash may cut.
    """

    def __init__(
        self,
        checkpoint: Path | None = None,
        study: str = "",
        has_checkpoint: bool = False,
        keeps_all: bool = False,
        keeps_aux: bool = False,
    ) -> None:
        suffix = f".calls{jax.process_index() or ''}"
        path = checkpoint.with_name(checkpoint.name + suffix) if checkpoint else None
        self.path, self._checkpoint, self._study = path, checkpoint, study
        self._has_checkpoint, self._keeps_all = has_checkpoint, keeps_all
        self._keeps_aux = keeps_aux
        self.entries: list[Entries] = []
        self._earlier: dict[int, list[Entries]] = {}
        self.is_damaged = False
        self._paid: list[Entries] | None = []
        self._bytes_paid = 0
        self._file: Any = None
        self._lock = threading.Lock()
        self._synced, self._unsynced_seconds = time.monotonic(), 0.0
        if path is not None and path.exists():
            self._read(path)

    @property
    def is_kept(self) -> bool:
        """Whether added entries are kept at all, in memory or in a file."""
        return self._keeps_all or self.path is not None

    @property
    def is_a_log(self) -> bool:
        """Whether it keeps every entry."""
        return self._keeps_all

    def _read(self, path: Path) -> None:
        lines = list(_read_records(path))
        records = [record for record in lines if record]
        # After a crash, the next line is a header.
        following = [*lines[1:], {"study": None}]
        self.is_damaged = any(
            not a and "study" not in b for a, b in zip(lines, following, strict=False)
        )
        headers = [record for record in records if "study" in record]
        is_abandoned = not self._has_checkpoint and any(h["has_checkpoint"] for h in headers)
        if is_abandoned or (not records and _is_cut_short_in_its_header(path)):
            path.unlink()
            return
        if not headers or any(header["study"] != self._study for header in headers):
            cause = "holds the calls of another study" if headers else "cannot be read as a journal"
            raise ValueError(
                f"checkpoint: {str(path)!r} {cause}. It is left as it is: move it away, or give the"
                " checkpoint another name"
            )
        self._keeps_all |= any(header["keeps_all"] for header in headers)
        self.entries = [_decode(record) for record in records if "runs" in record]
        self._keeps_all |= self._keeps_aux and any(piece.aux for piece in self.entries)
        self._paid = list(self.entries)
        for piece in self.entries:
            self._earlier.setdefault(int(piece.runs[0]), []).append(piece)

    def earlier(self, run: int) -> dict[int, Entries]:
        """Return a run's calls that were in the file, by their numbers.

        They are given only once.
        """
        return {
            number: piece.rows(slice(row, row + 1))
            for piece in self._earlier.pop(run, [])
            for row, number in enumerate(piece.numbers.tolist())
        }

    def add(self, piece: Entries) -> None:
        """Keep some entries. They are in the file when this returns."""
        self._keeps_all |= self._keeps_aux and bool(piece.aux)
        self._remember(piece)
        if not self.is_kept:
            return
        with self._lock:
            self.entries.append(piece)
            self._unsynced_seconds += float(piece.seconds.sum())
            if self.path is not None:
                try:
                    self._append(_encode(piece))
                except OSError as error:
                    self._close_file()
                    raise OSError(error.errno, error.strerror or str(error), self.path) from error

    def _remember(self, piece: Entries) -> None:
        if self._paid is None or self._keeps_all:
            return
        arrays = piece.points, piece.values, *piece.aux.values()
        self._bytes_paid += _BYTES_OF_A_PIECE + sum(map(_count_bytes, arrays))
        self._paid.append(piece)
        if self._bytes_paid > _MOST_BYTES_REMEMBERED:
            self._paid = None

    def recall_paid_calls(self) -> bool:
        """Make `entries` all the calls that it has known, if it still has them, and say whether."""
        if self._paid and not self._keeps_all:
            self.entries = self._paid
        return bool(self.entries) and (self._keeps_all or self._paid is not None)

    def _append(self, record: dict[str, Any]) -> None:
        assert self.path is not None
        assert self._checkpoint is not None
        if self._file is None:
            self._file = files.open_like(self.path, "ab", self._checkpoint)
            # The new line ends any record that a crash cut short.
            self._file.write(b"\n" + _format_line(self._make_header()))
        self._file.write(_format_line(record))
        self._file.flush()
        now = time.monotonic()
        is_overdue = now - self._synced > _MOST_SECONDS_UNSYNCED
        if is_overdue or self._unsynced_seconds >= _SECONDS_OF_CALLS_TO_SYNC:
            os.fsync(self._file.fileno())
            self._synced, self._unsynced_seconds = now, 0.0

    def _make_header(self) -> dict[str, Any]:
        return {
            "study": self._study,
            "has_checkpoint": self._has_checkpoint,
            "keeps_all": self._keeps_all,
        }

    def note_checkpoint(self, evals: np.ndarray) -> None:
        """Drop what a new checkpoint holds, given each run's `evals` in it."""
        if self.path is None or self._checkpoint is None:
            return
        files.copy_permissions(self._checkpoint, self.path)
        with self._lock, contextlib.suppress(OSError):  # An untrimmed file still works.
            had_checkpoint, self._has_checkpoint = self._has_checkpoint, True
            if self._keeps_all:
                if not had_checkpoint:
                    self._append(self._make_header())
                return
            self.entries = [e for e in self.entries if (e.numbers > evals[e.runs]).any()]
            self._close_file()
            if not self.entries:
                self.path.unlink(missing_ok=True)
                return
            with files.replace_atomically(self.path) as file:
                file.writelines(
                    map(_format_line, [self._make_header(), *map(_encode, self.entries)])
                )

    def _close_file(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with contextlib.suppress(OSError):
                file.close()

    def close(self) -> None:
        """Let go of the file."""
        with self._lock:
            self._close_file()


def _format_line(record: dict[str, Any]) -> bytes:
    text = json.dumps(record, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _read_records(path: Path) -> Iterator[dict[str, Any]]:
    """Return each line's record, which is empty if its checksum is wrong."""
    with path.open("rb") as file:
        for line in filter(None, map(bytes.strip, file)):
            checksum, _, text = line.partition(b" ")
            yield json.loads(text) if text and checksum == b"%08x" % zlib.crc32(text) else {}


def _is_cut_short_in_its_header(path: Path) -> bool:
    """Whether a file is all that a crash has left of a journal's first line."""
    line = path.read_bytes().strip()
    checksum, rest = line[:_CHECKSUM_DIGITS], line[_CHECKSUM_DIGITS:][: len(_START_OF_A_HEADER)]
    is_hexadecimal = all(digit in b"0123456789abcdef" for digit in checksum)
    return b"\n" not in line and is_hexadecimal and _START_OF_A_HEADER.startswith(rest)


def _count_bytes(array: np.ndarray) -> int:
    return sum(map(len, array.flat)) if array.dtype == object else array.nbytes


def _encode(piece: Entries) -> dict[str, Any]:
    def text(array: np.ndarray) -> list[Any]:
        if array.dtype == object:
            return ["text", array.shape, array.ravel().tolist()]
        return [array.dtype.str, array.shape, base64.b64encode(array.tobytes()).decode()]

    arrays = {name: text(array) for name, array in piece._asdict().items() if name != "aux"}
    return arrays | {"aux": {name: text(array) for name, array in piece.aux.items()}}


def _decode(record: dict[str, Any]) -> Entries:
    def array(dtype: str, shape: list[int], data: Any) -> np.ndarray:
        if dtype == "text":
            return np.array(data, object).reshape(shape)
        return np.frombuffer(base64.b64decode(data), dtype).reshape(shape)

    arrays: dict[str, Any] = {n: array(*record[n]) for n in Entries._fields if n != "aux"}
    return Entries(**arrays, aux={name: array(*text) for name, text in record["aux"].items()})
