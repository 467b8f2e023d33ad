"""Saving a batch as it goes, and resuming it. `docs/files.md` has the format."""

import hashlib
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpso._batch import cluster
from jaxpso._batch.book import Book
from jaxpso._core import archive, files
from jaxpso._core.layout import label
from jaxpso._core.problem import Problem
from jaxpso._core.values import Values
from jaxpso._run.task import Task
from jaxpso._run.transitions import Run

# Settings that change the rounding, but not what the study is.
_CIRCUMSTANCES = "versions", "device", "devices"


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf) if isinstance(leaf, _DATA) else np.asarray(type(leaf).__name__)
        if array.dtype.kind in "biuf":
            array = array.astype("<f8")
        content = str(array.tolist()).encode() if array.dtype == object else array.tobytes()
        digest.update(f"{label(path)}{array.shape}".encode() + content)
    return digest.hexdigest()[:16]


_DATA = str | bytes | int | float | complex | np.generic | np.ndarray | jax.Array


def _identity(problem: Problem, task: Task) -> dict[str, Any]:
    """What, beyond the settings, makes this study this one."""
    constraints = task.constraints
    assert constraints is not None
    layouts = constraints.inequality, constraints.equality
    return {
        "lower": _digest(problem.lower),
        "upper": _digest(problem.upper),
        "integer": list(task.box.integers),
        "args": _digest(problem.args),
        "inequality_tol": float(problem.inequality_tol),
        "equality_tol": float(problem.equality_tol),
        "constraints": _digest([layout.names("") for layout in layouts]),
        "black_box": problem._calling is not None,
        "x0": _digest(task.x0),
    }


def _differences(saved: Any, now: Any, name: str = "") -> Iterator[str]:
    """What differs. A setting that a later release has added is not in `saved`, and is ignored."""
    if isinstance(saved, dict) and isinstance(now, dict) and saved.get("type") == now.get("type"):
        for key in saved:
            yield from _differences(saved[key], now.get(key), f"{name}.{key}" if name else key)
    elif saved != now:
        shown = (item["type"] if isinstance(item, dict) else item for item in (saved, now))
        hashed = name in ("lower", "upper", "args", "constraints", "x0")
        yield name if hashed else "{} (saved {}, now {})".format(name, *shown)


def _by_name(tree: Any) -> dict[str, np.ndarray]:
    return {label(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def _from_names(named: dict[str, np.ndarray], like: Any) -> Any:
    def find(path: Any, leaf: Any) -> np.ndarray:
        return np.array(named[label(path)], leaf.dtype)

    return jax.tree.map_with_path(find, like)


class Checkpoint:
    """One file, which the first process alone reads and writes.

    Args:
        path: where it is.
        problem, task, settings: the study that it must belong to.
        points: where to compare the functions' values, as columns, if the file is new.
        evaluate: gives the values at such points.
    """

    def __init__(
        self,
        path: Path,
        problem: Problem,
        task: Task,
        settings: dict[str, Any],
        points: np.ndarray,
        evaluate: Callable[[np.ndarray], Values],
    ) -> None:
        self._path = path
        self._settings = settings | _identity(problem, task)
        self._points, self._evaluate = points, evaluate
        self._values: np.ndarray | None = None
        self._opened = self._saved = time.monotonic()
        self._cost = 0.0

    def _witness(self) -> np.ndarray:
        if self._values is None:
            self._values = np.vstack(self._evaluate(self._points))
        return self._values

    def resume(self, like: Run) -> Book | None:
        """The saved batch, or `None` if there is no file. `like` has the shapes of a run."""
        return cluster.on_first(lambda: self._read(like) if self._path.exists() else None)

    def _read(self, like: Run) -> Book:
        try:
            stored, settings = archive.read(self._path, "checkpoint")
        except ValueError as error:
            raise ValueError(f"checkpoint {error}") from error
        circumstances = {name: settings.pop(name) for name in _CIRCUMSTANCES}
        del settings["problem"]
        differences = list(_differences(settings, self._settings))
        if not differences:
            self._points = stored["witness"]["points"]
            if not self._recognises(stored["witness"]["values"]):
                differences = ["the functions' values at a saved point"]
        if differences:
            raise ValueError(
                f"checkpoint {str(self._path)!r} is of another study; these differ: "
                + "; ".join(differences)
            )
        if changes := list(_differences(circumstances, self._settings)):
            warnings.warn(
                f"checkpoint {str(self._path)!r} goes on, but may round differently from a run"
                f" never stopped: {'; '.join(changes)}",
                stacklevel=1,
            )
        files.remove_drafts(self._path)
        flying = {chunk: _from_names(named, like) for chunk, named in stored["flying"].items()}
        ledgers = _from_names(stored["ledgers"], like.ledger)
        return Book(int(stored["lanes"]), ledgers, np.array(stored["finished"]), flying)

    def _recognises(self, saved: np.ndarray) -> bool:
        """Whether the functions still give the saved values, but for rounding or noise."""
        # Far looser than rounding, since another machine may compute them.
        size = np.where(np.isfinite(saved), abs(saved), 0).max(axis=1, keepdims=True)
        rounding = float(np.finfo(saved.dtype).eps) ** 0.6 * size
        if np.isclose(self._witness(), saved, rtol=0, atol=rounding, equal_nan=True).all():
            return True
        again = [self._witness(), *(np.vstack(self._evaluate(self._points)) for _ in range(3))]
        noise = np.nan_to_num(np.ptp(again, axis=0), posinf=0)
        return bool(
            np.isclose(again[0], saved, rtol=0, atol=rounding + 20 * noise, equal_nan=True).all()
        )

    def is_due(self) -> bool:
        """Often at first, then twice a minute, and never for more than a twentieth of the time."""
        now = time.monotonic()
        return now - self._saved > max(0.5, 20 * self._cost, min((now - self._opened) / 10, 30))

    def save(self, book: Book) -> None:
        """Replace the file. A full disk must not end the work: the last good file then stays."""
        if not cluster.is_first():
            return
        witness = {"points": self._points, "values": self._witness()}
        start = time.monotonic()
        stored = {
            "lanes": book.lanes,
            "finished": book.finished,
            "ledgers": _by_name(book.ledgers),
            "flying": {chunk: _by_name(runs) for chunk, runs in book.flying.items()},
            "witness": witness,
        }
        try:
            archive.write(self._path, "checkpoint", stored, self._settings)
        except OSError as error:
            warnings.warn(f"checkpoint not saved, so the last one stays: {error}", stacklevel=1)
        self._saved = time.monotonic()
        self._cost = self._saved - start
