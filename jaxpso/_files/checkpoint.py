"""Saving a batch as it goes, and resuming it. `docs/files.md` has the format."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpso._black_box import agreement
from jaxpso._black_box.calls import EarlierCalls
from jaxpso._black_box.functions import BlackBox
from jaxpso._black_box.journal import Journal
from jaxpso._black_box.loop import precondition_of
from jaxpso._core import files
from jaxpso._core.warn import warn
from jaxpso._engine.record import Record
from jaxpso._engine.requests import Mode
from jaxpso._engine.task import Task
from jaxpso._files import archive, larger_budget, saved_runs
from jaxpso._files.identity import (
    Signature,
    differences,
    digest,
    identity_of_functions,
    identity_of_outline,
)
from jaxpso._jobs import cluster
from jaxpso._jobs.batch import Plan, Snapshot, take
from jaxpso._jobs.runner import Runner
from jaxpso._problem.objectives import SeveralObjectives
from jaxpso._problem.problem import Problem
from jaxpso._problem.traced import Traced
from jaxpso._results.log_of_runs import best_calls
from jaxpso._solvers.adapters.external import ExternalSearch

# Settings that change the rounding, but not what the study is.
_CIRCUMSTANCES = "versions", "device", "devices", "compiler", "chunk_size", "revisions"
_NOT_COMPARED = *_CIRCUMSTANCES, "problem", "program", "constants", "workers"
# By default an accelerator multiplies float32 matrices to 8 or 11 bits, and each in its own way.
_ROUNDING_OF_REDUCED_PRODUCTS = 2.0**-6
# The interval between saves is the job's age divided by `_SAVES_PER_AGE`, within these seconds.
_SAVES_PER_AGE, _SHORTEST_INTERVAL, _LONGEST_INTERVAL = 10, 0.5, 30
# It is also at least this many times as long as the last save took.
_INTERVAL_PER_COST = 20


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
        self._opened = self._saved = time.monotonic()
        self._cost = 0.0
        self.exists, self.earlier_calls = cluster.on_first(self._open)

    def _open(self) -> tuple[bool, EarlierCalls | None]:
        if not self._path.exists():
            return False, None
        self._stored, self._earlier, self._version = archive.read(
            self._path, "checkpoint", self._name
        )
        with archive.refusing_damage(self._name, "checkpoint"):
            self._bring_up_to_date(self._stored, self._earlier, self._version)
            changes = self._changes()
        if self._earlier.get("points") and not self._settings["points"]:
            raise SeveralObjectives(f"{self._name} is of a front: use jaxpso.pareto.minimize")
        self._refuse(changes)
        with archive.refusing_damage(self._name, "checkpoint"):
            return True, EarlierCalls.in_file(self._stored) if self._settings["black_box"] else None

    def _changes(self) -> list[str]:
        """The settings that differ from the file's, and so make this another study."""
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
        return list(differences({each: saved[each] for each in now if each not in ignored}, now))

    def resume(
        self,
        settings: dict[str, Any],
        functions: Traced | BlackBox,
        runner: Runner,
        journal: Journal,
        key: jax.Array,
        plan: Plan,
        task_for: Callable[[int, int | None], Task],
    ) -> Snapshot | None:
        """The saved batch, or `None` if there is no file.

        Args:
            settings: those that were not yet known when the file was opened.
            functions, runner, journal, key, plan: the study's.
            task_for: makes the study's task for another `max_evals`, and other `workers`.
        """
        self._runner, self._journal, self._key, self._plan = runner, journal, key, plan
        self._calls_are_free = isinstance(functions, Traced) and not functions.costs.has_effects
        self._signature = Signature.of(functions)
        self._settings = self._settings | settings
        self._settings |= {
            "program": self._signature.program,
            "constants": self._signature.digest,
            "revisions": runner.task.search.revisions(),
        }
        calls = runner.calls
        self._precondition = calls and precondition_of(runner.task, calls.functions_of(0))
        self._points, self._values = runner.sample_points(), np.zeros(0)
        return cluster.on_first(lambda: self._read(task_for) if self.exists else None)

    def _sample(self) -> np.ndarray:
        if not self._values.size:
            self._values = self._evaluate(self._points)
        return self._values

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        return np.vstack(self._runner.values(points))

    def _read(self, task_for: Callable[[int, int | None], Task]) -> Snapshot:
        stored, settings, task = self._stored, self._earlier, self._runner.task
        del self._stored
        with archive.refusing_damage(self._name, "checkpoint"):
            self._circumstances = {each: settings[each] for each in _CIRCUMSTANCES}
            effort = settings["max_evals"], settings.get("workers")
        has_same_effort = effort == (self._settings["max_evals"], self._settings.get("workers"))
        earlier = task if has_same_effort else task_for(*effort)
        if earlier.users_code and settings.get("parts") == earlier.users_code.outline:
            settings["parts"] = self._settings["parts"]  # A budget may be a constant in that code.
        with archive.refusing_damage(self._name, "checkpoint"):
            changes = self._changes()
        self._refuse(changes)

        seeds, dtype = settings["runs"] or 1, self._points.dtype
        with archive.refusing_damage(self._name, "checkpoint"):
            runs = seeds * (settings["instances"] or 1)
            snapshot = saved_runs.decode(
                stored, settings["revisions"], earlier, self._key, runs, seeds
            )
            # A saved sample may have more points than a smaller search asks for at once.
            count = stored["sample"]["points"].shape[1]
            shapes = (len(self._points), count), (task.problem.constraints.width, count)
            self._points = saved_runs.fitting(stored["sample"], "points", shapes[0], dtype)
            values = saved_runs.fitting(stored["sample"], "values", shapes[1], dtype)
            is_edited = self._is_edited(stored, settings)
            has_other_bits = settings["constants"] not in (None, self._signature.digest)
        self._refuse(["a number or an array in the functions"] * is_edited)
        first_instance = take(snapshot.records, slice(seeds))
        if not self._recognises(values, first_instance):
            self._refuse(["the functions' values at a saved point"])
        if not self._has_same_precondition(stored, first_instance):
            self._refuse(["the precondition"])
        if self._runner.calls and not self._gives_its_best_values(values, snapshot.records):
            self._refuse(["the functions' values at the best point"])
        if has_other_bits and settings["program"] == self._signature.program:
            warn(
                f"{self._name} goes on, but an array in the functions has changed in its last bits"
            )
        files.remove_drafts(self._path)
        if has_same_effort:
            return snapshot
        if settings["revisions"] == earlier.search.revisions():
            self._circumstances["revisions"] = self._settings["revisions"]
        mode = Mode(exact_jacobians=self._runner.calls is None)
        return larger_budget.adapted(task, earlier, snapshot, self._key, self._plan, mode)

    def _bring_up_to_date(
        self, stored: dict[str, Any], settings: dict[str, Any], version: int
    ) -> None:
        """Give an older file what it lacks, in place."""
        if version < 2:
            saved_runs.from_format_1(stored, settings)
            settings.update(instances=None, data=digest(None))
        if version < 3:
            stored.update(sums=None)
            settings.update(constants=None, variables=None, precondition=False, random=False)
            settings.update(points=None, objectives=None, tables=self._settings["tables"])
        if version < 4:
            settings.update(objects=self._settings["objects"], compiler="xla")

    def _refuse(self, changes: list[str]) -> None:
        if changes:
            raise ValueError(
                f"{self._name} is of another study; these differ: {'; '.join(changes)}"
            )

    def _is_edited(self, stored: dict[str, Any], settings: dict[str, Any]) -> bool:
        """Whether the functions have the same operations as they had, but other constants."""
        if settings["program"] != self._signature.program:
            return False
        if not self._signature.has_numbers(stored["numbers"], self._rounding):
            return True
        is_same = settings["constants"] in (None, self._signature.digest)
        return not is_same and not self._signature.has_sums(stored["sums"])

    @property
    def _rounding(self) -> float:
        return agreement.relative_tolerance(self._points.dtype)

    @property
    def _rounding_of_values(self) -> float:
        """The same for the functions' values, which an accelerator may have computed."""
        devices = {self._settings["device"], self._circumstances["device"]}
        is_reduced = devices != {"cpu"} and self._points.dtype == np.float32
        return _ROUNDING_OF_REDUCED_PRODUCTS if is_reduced else self._rounding

    def _recognises(self, saved: np.ndarray, records: Record) -> bool:
        """Whether the functions give the saved values: at the sample, and at the best points."""
        size = _finite_magnitudes(saved).max(axis=1, keepdims=True)
        if not self._gives(saved, self._points, self._sample(), size):
            return False
        started = np.flatnonzero(np.isfinite(records.violation))
        if records.errors or not (self._calls_are_free and len(started)):
            return True
        ranked = started[np.lexsort((records.objective[started], records.violation[started]))]
        # As many as the sample has, which compiles nothing more.
        best = take(records, np.resize(ranked, self._points.shape[1]))
        saved = np.column_stack(best.values).T
        size = np.maximum(size, _finite_magnitudes(saved))
        return self._gives(saved, best.point.T, self._evaluate(best.point.T), size)

    def _gives_its_best_values(self, sample: np.ndarray, records: Record) -> bool:
        """Whether a black box gives the saved values at the best point of each instance."""
        calls, task = self._runner.calls, self._runner.task
        assert calls is not None
        if task.search.is_random:
            return True
        for run, point, saved in best_calls(task.problem, records, self._journal, self._plan):
            again = functools.partial(calls.call_again, run, point)
            size = np.maximum(_finite_magnitudes(sample[:, 0]), _finite_magnitudes(saved))
            if not agreement.agree(saved, again(), self._rounding * size, again):
                return False
        return True

    def _has_same_precondition(self, stored: dict[str, Any], records: Record) -> bool:
        """Whether any precondition has its saved values, and is met at the runs' saved points."""
        if not self._precondition:
            return True
        saved, now = stored["precondition"], self._precondition.sample_values
        if saved.shape != now.shape:
            return False
        size = _finite_magnitudes(saved).max(axis=0)
        points = records.point
        if records.front:
            points = records.front.points.swapaxes(1, 2)[records.front.kept]
        evaluated = points[np.isfinite(points).all(axis=1)]
        is_alike = np.isclose(saved, now, rtol=0, atol=self._rounding * size).all()
        return bool(is_alike) and all(map(self._precondition.is_met, evaluated))

    def _gives(self, saved: np.ndarray, points: np.ndarray, now: np.ndarray, size: Any) -> bool:
        """Whether the values `now` at some points are as saved, but for rounding or noise."""
        tolerance = self._rounding_of_values * size
        return agreement.agree(saved, now, tolerance, lambda: self._evaluate(points))

    def how_it_was_run(self) -> dict[str, Any]:
        """The file's device and compiler, which a result keeps if nothing is left to do."""
        return {name: self._circumstances[name] for name in ("device", "devices", "compiler")}

    def start(self, snapshot: Snapshot, chunk_size: int, of_the_runner: dict[str, Any]) -> None:
        """Save a batch that is about to go on, in chunks of this size, and with these settings."""
        self._settings |= of_the_runner
        # Fused code takes each run by itself, whatever shares its chunk.
        self._settings["chunk_size"] = 1 if self._settings["compiler"] == "fused" else chunk_size
        saved, self._circumstances = self._circumstances, {}
        changes = list(differences(saved | {"revisions": {}}, self._settings)) if saved else []
        if saved and len(snapshot.indices) and saved["revisions"] != self._settings["revisions"]:
            changes.append("the search has changed, and keeps only its particles and best points")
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
        if not self._runner.can_be_saved:
            return
        start, calls = time.monotonic(), self._runner.calls
        of_calls: dict[str, Any] = {"calls": calls.as_saved()} if calls else {}
        if self._precondition:
            of_calls["precondition"] = self._precondition.sample_values
        if cluster.exchange(cluster.is_first() and self._write(snapshot, of_calls))[0]:
            self._journal.note_checkpoint(snapshot.records.evals)
        self._saved = time.monotonic()
        self._cost = self._saved - start

    def _write(self, snapshot: Snapshot, of_calls: dict[str, Any]) -> bool:
        sample = {"points": self._points, "values": self._sample()}
        signature = {"numbers": self._signature.numbers, "sums": self._signature.sums}
        try:
            stored = saved_runs.encode(snapshot) | {"sample": sample} | signature | of_calls
            archive.write(self._path, "checkpoint", stored, self._settings)
        except (OSError, MemoryError) as error:
            warn(f"checkpoint not saved, so the last one stays: {error}", result_at_stake=True)
            return False
        return True


def _finite_magnitudes(values: np.ndarray) -> np.ndarray:
    """Their absolute values, with zero for any that is not finite."""
    return np.where(np.isfinite(values), abs(values), 0)


def open_checkpoint(
    path: Path | None,
    settings: dict[str, Any],
    problem: Problem,
    outline: Task,
    plan: Plan,
    log: bool,
) -> tuple[Checkpoint | None, Journal]:
    """The checkpoint, if there is to be one, and the journal beside it."""
    keeps_aux = bool(problem._front_size)
    if path is None:
        return None, Journal(keeps_all=log, keeps_aux=keeps_aux)
    functions = identity_of_functions(problem, plan)
    checkpoint = Checkpoint(path, settings | functions | identity_of_outline(outline))
    # An external solver's state cannot be saved, so it is given all its calls again.
    is_replayed = isinstance(outline.search, ExternalSearch) and not problem._is_traced
    known_to_all_formats = {name: each for name, each in functions.items() if name != "objects"}
    study = digest(repr((known_to_all_formats, settings["seed"], settings["algorithm"], plan.runs)))
    return checkpoint, Journal(path, study, checkpoint.exists, log or is_replayed, keeps_aux)
