"""Saving a batch as it goes, and resuming it. `docs/files.md` has the format."""

import hashlib
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpso._base import checks, files
from jaxpso._base.layout import label
from jaxpso._batch import cluster, saved_runs
from jaxpso._batch.batch import Plan, Snapshot
from jaxpso._problem.problem import Problem
from jaxpso._problem.values import Constraints
from jaxpso._results import archive
from jaxpso._run.task import Task

# Settings that change the rounding, but not what the study is.
_CIRCUMSTANCES = "versions", "device", "devices", "chunk_size", "revisions"
_NOT_COMPARED = *_CIRCUMSTANCES, "problem", "program"


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(tree):
        if checks.is_key(leaf):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf) if isinstance(leaf, _DATA) else np.asarray(type(leaf).__name__)
        digest.update(f"{label(path)}{array.shape}".encode())
        if array.dtype == object:
            digest.update(str(array.tolist()).encode())
            continue
        for piece in np.array_split(array.reshape(-1), 1 + array.nbytes // 2**22):
            digest.update((piece.astype("<f8") if piece.dtype.kind in "biuf" else piece).tobytes())
    return digest.hexdigest()[:16]


_DATA = str | bytes | int | float | complex | np.generic | np.ndarray | jax.Array


def identity(problem: Problem, task: Task, plan: Plan) -> dict[str, Any]:
    """The figures that, with the settings, tell one study from another."""
    constraints = task.problem.constraints or Constraints()
    layouts = constraints.inequality, constraints.equality
    return {
        "lower": _digest(problem.lower),
        "upper": _digest(problem.upper),
        "integer": list(task.problem.box.integers),
        "args": _digest(problem.args),
        "data": _digest(plan.instances and plan.instances.varied),
        "inequality_tol": np.asarray(task.problem.tolerances.inequality).tolist(),
        "equality_tol": np.asarray(task.problem.tolerances.equality).tolist(),
        "constraints": _digest([layout.names("") for layout in layouts]),
        "black_box": problem._calling is not None,
        "x0": _digest(task.search.x0),
    }


def _differences(saved: Any, now: Any, name: str = "") -> Iterator[str]:
    """The settings that differ. One that a later release added is not saved, and is ignored."""
    if isinstance(saved, dict) and isinstance(now, dict) and saved.get("type") == now.get("type"):
        for key in saved:
            yield from _differences(saved[key], now.get(key), f"{name}.{key}" if name else key)
    elif saved != now:
        shown = (item["type"] if isinstance(item, dict) else item for item in (saved, now))
        hashed = name in ("lower", "upper", "args", "constraints", "x0")
        hashed, name = (True, "instances") if name == "data" else (hashed, name)
        yield name if hashed else "{} (saved {}, now {})".format(name, *shown)


class Checkpoint:
    """One file, which the first process alone reads and writes.

    Args:
        path: where it is.
        settings: the settings and the `identity` of the study that it must belong to.
        functions, runner, key: the study's.
    """

    def __init__(
        self, path: Path, settings: dict[str, Any], functions: Any, runner: Any, key: jax.Array
    ) -> None:
        self._path, self._runner, self._key = path, runner, key
        self._program, self._numbers = functions.signature()
        revisions = runner.task.search.revisions
        self._settings = settings | {"program": self._program, "revisions": revisions}
        self._points, self._values = runner.sample_points(), np.zeros(0)
        self._circumstances: dict[str, Any] = {}
        self._opened = self._saved = time.monotonic()
        self._cost = 0.0

    def _sample(self) -> np.ndarray:
        if not self._values.size:
            self._values = np.vstack(self._runner.values(self._points))
        return self._values

    def resume(self) -> Snapshot | None:
        """The saved batch, or `None` if there is no file."""
        return cluster.on_first(lambda: self._read() if self._path.exists() else None)

    def _read(self) -> Snapshot:
        name, task = f"checkpoint {str(self._path)!r}", self._runner.task
        stored, settings, version = archive.read(self._path, "checkpoint", name)
        with archive.refusing_damage(name, "checkpoint"):
            if version == 1:
                saved_runs.from_format_1(stored, settings)
                settings.update(instances=None, data=_digest(None))
            self._circumstances = {each: settings[each] for each in _CIRCUMSTANCES}
            compared = [each for each in self._settings if each not in _NOT_COMPARED]
            differences = list(_differences({k: settings[k] for k in compared}, self._settings))
            if not differences:
                runs = (settings["runs"] or 1) * (settings["instances"] or 1)
                revisions = settings["revisions"]
                snapshot = saved_runs.decode(
                    stored, revisions, task, self._key, runs, settings["runs"] or 1
                )
                shape = 1 + sum(task.problem.counts), self._points.shape[1]
                points, values = (
                    saved_runs.fitting(stored["sample"], part, size, self._points.dtype)
                    for part, size in (("points", self._points.shape), ("values", shape))
                )
                rounding = float(np.finfo(values.dtype).eps) ** 0.6
                if settings["program"] == self._program and not np.allclose(
                    stored["numbers"].reshape(self._numbers.shape), self._numbers, rounding, 0
                ):
                    differences = ["a number or an array in the functions"]
        if not differences:
            self._points = points
            differences = (
                [] if self._recognises(values) else ["the functions' values at a saved point"]
            )
        if differences:
            raise ValueError(f"{name} is of another study; these differ: {'; '.join(differences)}")
        files.remove_drafts(self._path)
        return snapshot

    def start(self, snapshot: Snapshot, chunk_size: int) -> None:
        """Save a batch that is about to go on, in chunks of this size."""
        self._settings["chunk_size"] = chunk_size
        saved, self._circumstances = self._circumstances, {}
        changes = list(_differences(saved | {"revisions": {}}, self._settings)) if saved else []
        if saved and len(snapshot.indices) and saved["revisions"] != self._settings["revisions"]:
            changes.append("the search has changed, and keeps only its particles and best points")
        if changes:
            warnings.warn(
                f"checkpoint {str(self._path)!r} goes on, but its bits may differ from those of a"
                f" run never stopped: {'; '.join(changes)}",
                stacklevel=1,
            )
        self.save(snapshot)

    def _recognises(self, saved: np.ndarray) -> bool:
        """Whether the functions still give the saved values, but for rounding or noise."""
        # Far looser than rounding, since another machine may compute them.
        size = np.where(np.isfinite(saved), abs(saved), 0).max(axis=1, keepdims=True)
        rounding = float(np.finfo(saved.dtype).eps) ** 0.6 * size
        if np.isclose(self._sample(), saved, rtol=0, atol=rounding, equal_nan=True).all():
            return True
        again = [self._sample(), *(np.vstack(self._runner.values(self._points)) for _ in range(3))]
        noise = np.nan_to_num(np.ptp(again, axis=0), posinf=0)
        return bool(
            np.isclose(again[0], saved, rtol=0, atol=rounding + 20 * noise, equal_nan=True).all()
        )

    def is_due(self) -> bool:
        """Often at first, then twice a minute, and never for more than a twentieth of the time."""
        now = time.monotonic()
        return now - self._saved > max(0.5, 20 * self._cost, min((now - self._opened) / 10, 30))

    def save(self, snapshot: Snapshot) -> None:
        """Replace the file. A full disk must not end the work: the last good file then stays."""
        if not cluster.is_first():
            return
        sample = {"points": self._points, "values": self._sample()}
        start = time.monotonic()
        stored = saved_runs.encode(snapshot) | {"sample": sample, "numbers": self._numbers}
        try:
            archive.write(self._path, "checkpoint", stored, self._settings)
        except OSError as error:
            warnings.warn(f"checkpoint not saved, so the last one stays: {error}", stacklevel=1)
        self._saved = time.monotonic()
        self._cost = self._saved - start
