"""Saving a batch as it goes, and resuming it. `docs/files.md` has the format."""

import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpso._black_box.calls import Calls, EarlierCalls
from jaxpso._black_box.journal import Journal
from jaxpso._core import files
from jaxpso._core.warn import warn
from jaxpso._engine.batch import Extent, Snapshot
from jaxpso._engine.requests import Mode
from jaxpso._engine.task import Task
from jaxpso._files import archive, larger_budget, migrations
from jaxpso._files.identity import digest, find_differences, identify_task
from jaxpso._files.saved_runs import decode_runs, encode_runs
from jaxpso._files.witness import Witness
from jaxpso._jax import cluster
from jaxpso._problem.objectives import SeveralObjectives
from jaxpso._problem.traced import Traced

# Settings that change the rounding, but not what the study is.
_CIRCUMSTANCES = "versions", "device", "devices", "compiler", "chunk_size"
_EFFORT = "max_evals", "workers", "stops_when_confirmed"
_NOT_COMPARED = *_CIRCUMSTANCES, "problem", "program", "constants", *_EFFORT[1:]
# The interval between saves is the job's age divided by `_SAVES_PER_AGE`, within these seconds.
_SAVES_PER_AGE, _SHORTEST_INTERVAL, _LONGEST_INTERVAL = 10, 0.5, 30
# It is also at least this many times as long as the last save took.
_INTERVAL_PER_COST = 20
# A journal's header has a digest of these settings, in this order.
_OF_THE_FUNCTIONS = (
    "lower",
    "upper",
    "variables",
    "args",
    "tables",
    "data",
    "random",
    "points",
    "black_box",
)


class Checkpoint:
    """One file, which the first process alone reads and writes.

    Making one opens the file, and refuses that of another study before any call is paid for.

    Args:
        path: where it is.
        settings: the settings and the identity of the study, as far as they are known by then.

    Attributes:
        exists: whether there is a file.
        earlier_calls: what it has of a black box's calls.
    """

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self._path, self._settings = path, settings
        self._name = f"checkpoint {str(path)!r}"
        self._circumstances: dict[str, Any] = {}
        self._has_lost_parts = False
        self._opened = self._saved = time.monotonic()
        self._cost = 0.0
        self.exists, self.earlier_calls = cluster.on_first(self._open)

    def _open(self) -> tuple[bool, EarlierCalls | None]:
        if not self._path.exists():
            return False, None
        self._stored, self._earlier, self._version = archive.read(
            self._path, "checkpoint", self._name
        )
        with archive.refuse_damage(self._name, "checkpoint"):
            migrations.upgrade_checkpoint(
                self._stored, self._earlier, self._version, self._settings
            )
            changes = self._list_changes()
        if self._earlier.get("points") and not self._settings["points"]:
            raise SeveralObjectives(f"{self._name} is of a front: use jaxpso.pareto.minimize")
        self._refuse(changes)
        with archive.refuse_damage(self._name, "checkpoint"):
            return True, EarlierCalls.in_file(self._stored) if self._settings["black_box"] else None

    def _list_changes(self) -> list[str]:
        """Return the settings that differ from the file's, and so make this another study."""
        saved, now, ignored = dict(self._earlier), self._settings, set(_NOT_COMPARED)
        if saved["versions"] != now["versions"] or self._version < 3:
            ignored.add("parts")  # Another release traces the same code to other operations.
        if saved["max_evals"] < now["max_evals"]:
            ignored.add("max_evals")
            # A `patience` is never more than the budget.
            if saved["patience"] == saved["max_evals"] <= (now["patience"] or 0):
                ignored.add("patience")
        # Only the default solver has the setting `solver`, and a swarm's file lacks it.
        saved = {"solver": None} | saved
        return list(
            find_differences({each: saved[each] for each in now if each not in ignored}, now)
        )

    def open_journal(self, keeps_all: bool, keeps_aux: bool) -> Journal:
        """Open the journal that lies beside it."""
        settings = self._settings
        functions = {name: settings[name] for name in _OF_THE_FUNCTIONS}
        study = digest(repr((functions, settings["seed"], settings["algorithm"], settings["runs"])))
        self._journal = Journal(self._path, study, self.exists, keeps_all, keeps_aux)
        return self._journal

    def resume(
        self,
        settings: dict[str, Any],
        task: Task,
        functions: Traced | Calls,
        key: jax.Array,
        extent: Extent,
        task_for: Callable[..., Task],
    ) -> Snapshot | None:
        """Return the saved batch, or `None` if there is no file.

        Args:
            settings: those that were not yet known when the file was opened.
            task, functions, key, extent: the study's.
            task_for: makes the study's task for other values of the `_EFFORT`.
        """
        self._task, self._key, self._extent = task, key, extent
        self._witness = Witness(task, functions, self._journal, extent)
        self._settings = self._settings | settings | identify_task(task) | self._witness.describe()
        return cluster.on_first(lambda: self._read(task_for) if self.exists else None)

    def _read(self, task_for: Callable[..., Task]) -> Snapshot:
        stored, settings, task = self._stored, self._earlier, self._task
        del self._stored
        with archive.refuse_damage(self._name, "checkpoint"):
            self._circumstances = {each: settings[each] for each in _CIRCUMSTANCES}
            effort = [settings.get(name) for name in _EFFORT]
        has_same_effort = effort == [self._settings.get(name) for name in _EFFORT]
        earlier = task if has_same_effort else task_for(*effort)
        if earlier.users_code and settings.get("parts") == earlier.users_code.outline:
            settings["parts"] = self._settings["parts"]  # A budget may be a constant in that code.
        with archive.refuse_damage(self._name, "checkpoint"):
            changes = self._list_changes()
        self._refuse(changes)

        with archive.refuse_damage(self._name, "checkpoint"):
            snapshot, self._has_lost_parts = decode_runs(
                stored, self._version, earlier, self._key, self._extent
            )
            self._witness.read(stored, settings, self._settings["device"])
        self._refuse(list(itertools.islice(self._witness.find_changes(snapshot.records), 1)))
        if self._witness.has_other_bits:
            warn(
                f"{self._name} goes on, but an array in the functions has changed in its last bits"
            )

        files.remove_drafts(self._path)
        if has_same_effort:
            return snapshot
        mode = Mode(exact_jacobians=self._witness.calls is None)
        return larger_budget.adapt_snapshot(task, earlier, snapshot, self._key, self._extent, mode)

    def _refuse(self, changes: list[str]) -> None:
        if changes:
            raise ValueError(
                f"{self._name} is of another study; these differ: {'; '.join(changes)}"
            )

    def recall_circumstances(self) -> dict[str, Any]:
        """Return the file's device and compiler, which a result keeps if nothing is left to do."""
        return {name: self._circumstances[name] for name in ("device", "devices", "compiler")}

    def start(self, snapshot: Snapshot, chunk_size: int, of_the_runner: dict[str, Any]) -> None:
        """Save a batch that is about to go on, in chunks of this size, and with these settings."""
        self._settings |= of_the_runner
        # Fused code takes each run by itself, whatever shares its chunk.
        self._settings["chunk_size"] = 1 if self._settings["compiler"] == "fused" else chunk_size
        saved, self._circumstances = self._circumstances, {}
        changes = list(find_differences(saved, self._settings))
        if saved and self._has_lost_parts:
            changes.append("the search has changed, and some of its parts start anew")
        if changes:
            warn(
                f"{self._name} goes on, but its bits may differ from those of a run never stopped:"
                f" {'; '.join(changes)}"
            )
        self.save(snapshot)

    def is_due(self) -> bool:
        """Often at first, then twice a minute, and never for more than a twentieth of the time."""
        now = time.monotonic()
        by_age = min((now - self._opened) / _SAVES_PER_AGE, _LONGEST_INTERVAL)
        return now - self._saved > max(_SHORTEST_INTERVAL, _INTERVAL_PER_COST * self._cost, by_age)

    def save(self, snapshot: Snapshot) -> None:
        """Replace the file. A full disk must not end the work: the last good file then stays."""
        calls = self._witness.calls
        if calls and not calls.can_be_saved:
            return
        start, of_calls = time.monotonic(), {"calls": calls.as_saved()} if calls else {}
        if cluster.exchange(cluster.is_first() and self._write(snapshot, of_calls))[0]:
            self._journal.note_checkpoint(np.asarray(snapshot.records.evals))
        self._saved = time.monotonic()
        self._cost = self._saved - start

    def _write(self, snapshot: Snapshot, of_calls: dict[str, Any]) -> bool:
        testimony = self._witness.as_saved()
        try:
            stored = encode_runs(snapshot) | testimony | of_calls
            archive.write(self._path, "checkpoint", stored, self._settings)
        except (OSError, MemoryError) as error:
            warn(f"checkpoint not saved, so the last one stays: {error}", result_at_stake=True)
            return False
        return True
