"""The lock that gives a checkpoint, and its journal, to one live job at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from jaxpso._jax import cluster


@contextlib.contextmanager
def hold_lock(path: Path | None) -> Iterator[None]:
    """Hold the lock of any checkpoint at `path`. The system frees it if the process is killed."""
    if path is None:
        yield
        return
    import filelock  # It is slow to import.

    target = path.resolve()
    file = target.with_name(f".{target.name}.jaxpso-lock")
    lock = filelock.FileLock(file, blocking=False)

    def acquire() -> None:
        try:
            lock.acquire()
        except filelock.Timeout:
            raise ValueError(
                f"checkpoint {str(path)!r} is in use by another job that is still running: wait"
                " for that one, or give this one a file of its own"
            ) from None

    cluster.on_first(acquire)
    try:
        yield
    finally:
        if lock.is_locked:
            with contextlib.suppress(OSError):  # Windows removes it on release.
                file.unlink()
        lock.release()
